"""Orientation rules: the axes D_g, and the variances along them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.mstep.eigenvalues import Variances, Weights
from rgpcm_jax.blocks.gaussian.mstep.rotations import flury, jacobi
from rgpcm_jax.blocks.gaussian.small import pack
from rgpcm_jax.em.algebra import einsum

Matrices = Float[Array, "G p p"]
Axes = Float[Array, "#G p p"]

# Up to this many columns, warm-started Jacobi sweeps beat LAPACK.
JACOBI_COLUMNS = 8


def pool(scatter: Matrices, weights: Weights) -> Float[Array, "1 p p"]:
    """W = Σ π_g S_g."""
    return (weights[:, None, None] * scatter).sum(0, keepdims=True)


def variances_along(scatter: Matrices, axes: Matrices) -> Variances:
    """diag(D_g′ S_g D_g)."""
    return (axes * einsum("gij,gjk->gik", scatter, axes)).sum(1)


def eigen(
    scatter: Matrices, previous: Matrices, blanks: Array | None = None
) -> tuple[Variances, Matrices]:
    """Eigenvalues in rising order, and their eigenvectors, which lie near `previous`."""
    p, scatter = scatter.shape[-1], _blanks_first(scatter, blanks)
    if p > JACOBI_COLUMNS or p == 1:
        axes = eigenvectors(scatter)
        return variances_along(scatter, axes), axes
    values, axes = jacobi(
        _orthonormal(previous).transpose(1, 2, 0), scatter.transpose(1, 2, 0), blanks
    )
    return values.T, axes.transpose(2, 0, 1)


def library_eigen(scatter: Matrices) -> tuple[Variances, Matrices]:
    """With the eigenvalues rising."""
    return lax.platform_dependent(scatter, cpu=lambda s: lax.map(_eigh_alone, s), default=_eigh)


def eigenvectors(scatter: Matrices) -> Matrices:
    return library_eigen(scatter)[1]


def rotate_common(
    scatter: Matrices,
    axes: Axes,
    eigenvalues: Variances,
    weights: Weights,
    blanks: Array | None = None,
) -> tuple[Variances, Axes]:
    """Improve the shared axes by one sweep of Flury's rotations, and give the variances too."""
    if scatter.shape[-1] == 1:
        return scatter[:, 0], axes[:1]
    costs = (weights[:, None] / eigenvalues).T
    d = _orthonormal(axes[:1])[0]
    t = einsum("ik,kgj->ijg", d.T, einsum("kgl,lj->kgj", scatter.swapaxes(0, 1), d))  # D′S_gD
    variances, axes = flury(d[..., None], pack(t)[..., None], costs[..., None], blanks)
    return variances[..., 0].T, axes.transpose(2, 0, 1)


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
