"""Orientation rules: the axes D_g, and the variances along them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.mstep.eigenvalues import Variances, Weights
from rgpcm_jax.kernels.mstep.rotations import flury, jacobi

Matrices = Float[Array, "G p p"]
Axes = Float[Array, "#G p p"]

# Up to this many columns, warm-started Jacobi sweeps beat LAPACK.
JACOBI_COLUMNS = 8


def pool(scatter: Matrices, weights: Weights) -> Float[Array, "1 p p"]:
    """W = Σ π_g S_g."""
    return (weights[:, None, None] * scatter).sum(0, keepdims=True)


def variances_along(scatter: Matrices, axes: Axes) -> Variances:
    """diag(D_g′ S_g D_g)."""
    return (axes * _images(scatter, axes)).sum(1)


def eigen(scatter: Matrices, previous: Matrices) -> tuple[Variances, Matrices]:
    """Eigenvalues in rising order, and their eigenvectors, which lie near `previous`."""
    p = scatter.shape[-1]
    if p > JACOBI_COLUMNS or p == 1:
        axes = eigenvectors(scatter)
        return variances_along(scatter, axes), axes
    previous = _orthonormal(previous)
    diagonal = jnp.diagonal(scatter, axis1=1, axis2=2)
    axes = jacobi(previous.T, _images(scatter, previous).T, diagonal.T).T
    values = variances_along(scatter, axes)
    order = _sorting_matrix(values)
    return (values[:, :, None] * order).sum(1), einsum("gik,gkj->gij", axes, order)


def eigenvectors(scatter: Matrices) -> Matrices:
    """The library routine, with the eigenvalues rising."""
    return lax.platform_dependent(scatter, cpu=lambda s: lax.map(_eigh_alone, s), default=_eigh)


def rotate_common(scatter: Matrices, axes: Axes, eigenvalues: Variances, weights: Weights) -> Axes:
    """Improve the axes that all components share, by one sweep of Flury's rotations."""
    if scatter.shape[-1] == 1:
        return axes
    axes = _orthonormal(axes)
    images = _images(scatter, axes).transpose(2, 0, 1)
    costs = (weights[:, None] / eigenvalues).T
    return flury(axes.T, images[..., None], costs[..., None]).T


def _eigh(scatter: Array) -> Array:
    # LAPACK takes ten times as long to give up on NaN as to solve a real problem.
    finite = jnp.where(jnp.isfinite(scatter), scatter, 0)
    return lax.linalg.eigh(finite, symmetrize_input=False)[0]


# Batched LAPACK calls wait on XLA's thread pool from inside it, so that two at once can deadlock.
# A single matrix never does, and a loop over them is as fast.
_eigh_alone = jax.custom_batching.sequential_vmap(_eigh)


def _images(scatter: Matrices, axes: Axes) -> Matrices:
    if len(axes) == 1:
        return einsum("gij,jk->gik", scatter, axes[0])
    return einsum("gij,gjk->gik", scatter, axes)


def _sorting_matrix(values: Variances) -> Matrices:
    """The permutation that sorts each row. Counting ranks is much faster than XLA's sort."""
    index = jnp.arange(values.shape[1], dtype=jnp.int32)
    mine, other = values[:, :, None], values[:, None, :]
    ahead = (other < mine) | ((other == mine) & (index[None, :] < index[:, None])[None])
    rank = ahead.sum(2, dtype=jnp.int32)
    return (rank[:, :, None] == index[None, None]).astype(values.dtype)


def _orthonormal(axes: Axes) -> Axes:
    """Undo the drift that rounding gives float32 axes over many rotations (Newton–Schulz)."""
    if axes.dtype == jnp.float64:
        return axes
    gram = einsum("gki,gkj->gij", axes, axes)
    return 1.5 * axes - 0.5 * einsum("gik,gkj->gij", axes, gram)
