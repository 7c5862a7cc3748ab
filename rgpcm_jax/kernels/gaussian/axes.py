"""The solvers that turn the axes D_g towards an `Aim`, and give the variances along them."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rgpcm_jax.kernels.algebra import Tree, barrier, choose, einsum, epsilon
from rgpcm_jax.kernels.gaussian.rotations import rotate
from rgpcm_jax.kernels.gaussian.small import batch_last, dot, pack, packed_product, take
from rgpcm_jax.kernels.gaussian.types import Variances

Matrices = Float[Array, "G p p"]
Axes = Float[Array, "#G p p"]
Eigen = tuple[Variances, Matrices]

# Up to this many columns, warm-started Jacobi sweeps beat LAPACK.
JACOBI_COLUMNS = 16
# Up to this many, D′SD is quicker written out than as two matrix products.
FEW_COLUMNS = 8
# Beyond this many, LAPACK's `eigh` divides and conquers, which loses the small eigenvalues.
QR_COLUMNS = 25


class Aim(NamedTuple):
    """What a model asks of its axes. With only `matrices` given, they stay as they are."""

    matrices: Array  # (G or 1, p, p), or only their diagonals (G, p) if there are no axes
    principal: bool | Bool[Array, ""] = False  # make the axes their eigenvectors
    costs: Variances | None = None  # or turn common axes to lower Σ costs · variances


Solver = Callable[[Aim, Axes | None], tuple[Variances, Axes | None]]
# Eigenvectors come from one of these:
#   "library"    the platform's `eigh`, with the care that badly scaled columns need
#   "bare"       that `eigh` alone, in the fewest launches; `health.examine` says where it fails
#   "jacobi"     Jacobi's method from the last axes, until it converges
#   "one sweep"  one sweep of it, which leaves the rest to later iterations
Method = Literal["library", "bare", "jacobi", "one sweep"]


def turn(
    aim: Aim, last: Axes | None, method: Method, blanks: Array | None = None
) -> tuple[Variances, Axes | None]:
    """Return v = diag(D′ S D) and the new axes D. The first `blanks` columns are padding."""
    if last is None:
        return aim.matrices, None
    if aim.principal is False:
        variances, axes = rotated(aim.matrices, last, aim.costs, blanks=blanks)
    elif method in ("jacobi", "one sweep"):
        converge = method == "jacobi"
        variances, axes = rotated(aim.matrices, last, aim.costs, aim.principal, converge, blanks)
    else:
        variances, axes = (
            library_eigen(aim.matrices) if method == "library" else _bare(aim.matrices)
        )
        if aim.principal is not True:
            unturned = jnp.diagonal(aim.matrices, axis1=1, axis2=2), last
            variances, axes = choose(aim.principal, (variances, axes), unturned)
    if blanks is not None:
        variances = jnp.where(jnp.arange(variances.shape[1])[None] >= blanks, variances, 0)
    return variances, axes


def variances_along(scatter: Matrices, axes: Matrices) -> Variances:
    """Return diag(D_g′ S_g D_g)."""
    return (axes * einsum("gij,gjk->gik", scatter, axes)).sum(1)


@jax.custom_jvp
def library_eigen(scatter: Matrices) -> Eigen:
    """Decompose S = D Λ D′, with Λ rising and each eigenvalue accurate relative to its own size.

    `eigh` promises only an error that is small beside the greatest eigenvalue. It does far better
    if the columns come in order of falling variance, and Λ is then taken as diag(D′SD).
    """
    places, order = _by_falling_variance(scatter)
    along = partial(jnp.take_along_axis, mode="promise_in_bounds")
    ordered = along(along(scatter, order[:, :, None], 1), order[:, None, :], 2)
    axes = lax.platform_dependent(ordered, cpu=_each_graded, default=lambda s: _eigh(s)[1])
    axes = along(axes, places[:, :, None], 1)
    return variances_along(scatter, axes), axes


def _by_falling_variance(scatter: Matrices) -> tuple[Array, Array]:
    """Return each column's place, and each place's column. Counting is quicker than `argsort`."""
    p = scatter.shape[1]
    diagonal = jnp.diagonal(scatter, 0, 1, 2)
    own = diagonal[:, :, None]
    other = diagonal[:, None, :]
    earlier = np.tri(p, k=-1, dtype=bool)[None]
    places = jnp.where(earlier, other >= own, other > own).sum(2)
    return places, (places[:, None, :] == np.arange(p)[None, :, None]).argmax(2)


@library_eigen.defjvp
def _eigen_derivative(given: tuple, changes: tuple) -> tuple[Eigen, Eigen]:
    """dΛ = diag T and dD = D (T_ij / (λ_j − λ_i)), where T = D′ dS D.

    Axes whose eigenvalues are equal to rounding do not turn into each other. That keeps the
    derivative finite, and is exact where both eigenvalues are clipped to a bound.
    """
    (scatter,) = given
    (change,) = changes
    values, axes = library_eigen(scatter)
    t = einsum("gki,gkl,glj->gij", axes, (change + change.mT) / 2, axes)
    gaps = values[:, None, :] - values[:, :, None]
    sizes = _sizes(scatter, axes)
    distinct = jnp.abs(gaps) > 16 * epsilon(values) * (sizes[:, None, :] + sizes[:, :, None])
    turns = t * (distinct / jnp.where(distinct, gaps, 1))
    return (values, axes), (jnp.diagonal(t, 0, 1, 2), einsum("gik,gkj->gij", axes, turns))


def _sizes(scatter: Matrices, axes: Axes) -> Variances:
    """Return Σ_i D_ik² S_ii, to which the rounding error of the variance on axis k is relative."""
    return (axes**2 * jnp.abs(jnp.diagonal(scatter, 0, 1, 2))[:, :, None]).sum(1)


def _bare(scatter: Matrices) -> Eigen:
    return lax.platform_dependent(scatter, cpu=_each_eigh, default=_eigh)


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
    axes = _orthonormal(axes)
    scatter = _blanks_first(scatter, None if jacobi is None else blanks)
    if len(axes) < len(scatter):
        t = pack(einsum("ik,kgj->ijg", axes[0].T, einsum("gkl,lj->kgj", scatter, axes[0])))
    elif scatter.shape[-1] > FEW_COLUMNS:
        t = pack(einsum("gki,gkj->gij", axes, einsum("gkl,glj->gkj", scatter, axes)), 1).T
    else:
        t = _small_product(axes.transpose(1, 2, 0), scatter.transpose(1, 2, 0))
    rounding = None
    if converge and jacobi is not None:  # a singular T converges only to its rounding error
        rounding = 16 * epsilon(axes) * _sizes(scatter, axes).T
    jacobi = None if jacobi is None else jnp.full(len(axes), jacobi)
    variances, axes = batch_last(partial(rotate, len(scatter)))(
        axes.transpose(1, 2, 0), t, None if costs is None else costs.T, jacobi, rounding, blanks
    )
    return variances.T, axes.transpose(2, 0, 1)


@batch_last
def _small_product(axes: Float[Array, "p p B"], scatter: Float[Array, "p p B"]) -> Array:
    """Return D′SD in packed form."""
    i, j = np.indices(axes.shape[:2]).reshape(2, -1)
    axes, scatter = barrier((axes, scatter))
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


def _graded(scatter: Float[Array, "p p"]) -> Array:
    """Return LAPACK's eigenvectors of one matrix whose diagonal falls."""
    if len(scatter) <= QR_COLUMNS:
        return _eigh(scatter)[1]

    def by_svd(matrix: Array) -> Array:
        finite = jnp.where(jnp.isfinite(matrix), matrix, 0)
        return lax.linalg.svd(finite, algorithm=lax.linalg.SvdAlgorithm.QR)[0][:, ::-1]

    diagonal = jnp.diagonal(scatter)
    steep = ((diagonal > 0) & (diagonal < epsilon(scatter) ** 0.5 * diagonal[0])).any()
    return lax.cond(steep, by_svd, lambda matrix: _eigh(matrix)[1], scatter)


def _one_at_a_time(solve: Callable[[Array], Tree]) -> Callable[[Matrices], Tree]:
    """Apply `solve` to each matrix in one loop, which any `vmap` only makes longer.

    Batched LAPACK calls wait on XLA's thread pool from inside it, so that two at once can deadlock.
    A single matrix never does, and a loop over them is as fast.
    """

    @jax.custom_batching.custom_vmap
    def each(matrices: Matrices) -> Tree:
        return lax.map(solve, matrices)

    @each.def_vmap
    def _longer(size: int, _: list[bool], batch: Array) -> tuple[Tree, Tree]:
        found = each(lax.collapse(batch, 0, 2))
        found = jax.tree.map(lambda part: part.reshape(batch.shape[:2] + part.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return each


_each_eigh = _one_at_a_time(_eigh)
_each_graded = _one_at_a_time(_graded)


def _orthonormal(axes: Axes) -> Axes:
    """Undo the drift that rounding gives float32 axes over many rotations (Newton–Schulz)."""
    if axes.dtype == jnp.float64:
        return axes
    gram = einsum("gki,gkj->gij", axes, axes)
    return 1.5 * axes - 0.5 * einsum("gik,gkj->gij", axes, gram)
