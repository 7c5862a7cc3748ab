"""Orientation rules: the axes D_g, and the variances along them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rgpcm_jax.blocks.gaussian.mstep.eigenvalues import Variances, Weights
from rgpcm_jax.blocks.gaussian.mstep.rotations import rotate
from rgpcm_jax.blocks.gaussian.small import batch_last, dot, pack, packed_product, take
from rgpcm_jax.em.algebra import barrier, einsum, epsilon

Matrices = Float[Array, "G p p"]
Axes = Float[Array, "#G p p"]
Eigen = tuple[Variances, Matrices]

# Up to this many columns, warm-started Jacobi sweeps beat LAPACK.
JACOBI_COLUMNS = 16
# Up to this many, D′SD is quicker written out than as two matrix products.
FEW_COLUMNS = 8


def pool(scatter: Matrices, weights: Weights) -> Float[Array, "1 p p"]:
    """Return W = Σ π_g S_g."""
    return (weights[:, None, None] * scatter).sum(0, keepdims=True)


def variances_along(scatter: Matrices, axes: Matrices) -> Variances:
    """Return diag(D_g′ S_g D_g)."""
    return (axes * einsum("gij,gjk->gik", scatter, axes)).sum(1)


def eigen(solve: Callable[..., Eigen], scatter: Matrices, *hints: Array) -> Eigen:
    """Give `solve` the derivative of S = D Λ D′: dΛ = diag T and dD = D (T_ij / (λ_j − λ_i)).

    Here T = D′ dS D. Axes whose eigenvalues are equal to rounding do not turn into each other. That
    keeps the derivative finite, and is exact where both eigenvalues are clipped to a bound.
    """
    solver = jax.custom_jvp(lambda *arrays: solve(*arrays))  # which hides its keywords from JAX

    @solver.defjvp
    def derivative(arrays: tuple, changes: tuple) -> tuple[Eigen, Eigen]:
        values, axes = solver(*arrays)
        t = einsum("gki,gkl,glj->gij", axes, (changes[0] + changes[0].mT) / 2, axes)
        diffs = values[:, None, :] - values[:, :, None]
        distinct = jnp.abs(diffs) > 100 * epsilon(values) * jnp.abs(values).max(1)[:, None, None]
        turns = t * (distinct / jnp.where(distinct, diffs, 1))
        return (values, axes), (jnp.diagonal(t, 0, 1, 2), einsum("gik,gkj->gij", axes, turns))

    return solver(scatter, *hints)


def library_eigen(scatter: Matrices) -> Eigen:
    """Decompose with the platform's own solver. The eigenvalues are in ascending order."""
    solvers = {"cpu": lambda s: lax.map(_eigh_alone, s), "default": _eigh}
    return eigen(partial(lax.platform_dependent, **solvers), scatter)


def eigenvectors(scatter: Matrices) -> Matrices:
    return library_eigen(scatter)[1]


def rotated(
    scatter: Matrices,
    axes: Axes,
    costs: Variances | None = None,
    jacobi: Bool[Array, ""] | bool | None = None,
    converge: bool = False,
    blanks: Array | None = None,
) -> tuple[Variances, Axes]:
    """Improve the axes by the sweeps of `rotations.rotate`, and give the variances along them."""
    if scatter.shape[-1] == 1:
        return scatter[:, 0], axes
    axes, scatter = _orthonormal(axes), _blanks_first(scatter, None if jacobi is None else blanks)
    if len(axes) < len(scatter):
        t = pack(einsum("ik,kgj->ijg", axes[0].T, einsum("gkl,lj->kgj", scatter, axes[0])))
    elif scatter.shape[-1] > FEW_COLUMNS:
        t = pack(einsum("gki,gkj->gij", axes, einsum("gkl,glj->gkj", scatter, axes)), 1).T
    else:
        t = _small_product(axes.transpose(1, 2, 0), scatter.transpose(1, 2, 0))
    rounding = None
    if converge and jacobi is not None:  # a singular T converges only to its rounding error
        sizes = (axes**2 * jnp.abs(jnp.diagonal(scatter, 0, 1, 2))[:, :, None]).sum(1)
        rounding = 16 * epsilon(axes) * sizes.T
    jacobi = None if jacobi is None else jnp.full(len(axes), jacobi)
    variances, axes = batch_last(partial(rotate, len(scatter)))(
        axes.transpose(1, 2, 0), t, None if costs is None else costs.T, jacobi, rounding, blanks
    )
    return variances.T, axes.transpose(2, 0, 1)


@batch_last
def _small_product(axes: Float[Array, "p p B"], scatter: Float[Array, "p p B"]) -> Array:
    """Return D′SD in packed form."""
    (i, j), (axes, scatter) = np.indices(axes.shape[:2]).reshape(2, -1), barrier((axes, scatter))
    return packed_product(axes, dot(take(scatter, i, 1), take(axes, j, 1)).reshape(axes.shape))


def _blanks_first(scatter: Matrices, blanks: Array | None) -> Matrices:
    """Give the blank columns eigenvalues below all others, so that their axes stay in front."""
    if blanks is None:
        return scatter
    depth = 1 + jnp.abs(jnp.diagonal(scatter, 0, 1, 2)).sum(1)
    blank = jnp.diag((jnp.arange(scatter.shape[-1]) < blanks).astype(scatter.dtype))
    return scatter - depth[:, None, None] * blank[None]


def _eigh(scatter: Array) -> tuple[Array, Array]:
    # LAPACK takes ten times as long to give up on NaN as to solve a real problem.
    finite = jnp.where(jnp.isfinite(scatter), scatter, 0)
    axes, values = lax.linalg.eigh(finite, symmetrize_input=False)
    return values, axes


# Batched LAPACK calls wait on XLA's thread pool from inside it, so that two at once can deadlock.
# A single matrix never does, and a loop over them is as fast.
_eigh_alone = jax.custom_batching.sequential_vmap(_eigh)


def _orthonormal(axes: Axes) -> Axes:
    """Undo the drift that rounding gives float32 axes over many rotations (Newton–Schulz)."""
    if axes.dtype == jnp.float64:
        return axes
    gram = einsum("gki,gkj->gij", axes, axes)
    return 1.5 * axes - 0.5 * einsum("gik,gkj->gij", axes, gram)
