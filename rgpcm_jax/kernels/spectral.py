"""Turn covariance matrices into eigenvalues and axes, with derivatives that are always finite."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import matmul


@jax.custom_jvp
def spectrum(covariances: Float[Array, "G p p"]) -> tuple[Float[Array, "G p"], Array]:
    """Return rising eigenvalues and their axes. A root keeps the digits of columns in any units."""
    axes, widths, _ = jnp.linalg.svd(jnp.linalg.cholesky(covariances))
    return widths[:, ::-1] ** 2, axes[..., ::-1]


@spectrum.defjvp
def _derivative(given: tuple, changes: tuple) -> tuple[tuple, tuple]:
    """Axes of equal eigenvalues have no derivative. They get one that gives that of D Λ D′."""
    values, axes = spectrum(*given)
    change = matmul(matmul(axes.mT, (changes[0] + changes[0].mT) / 2), axes)
    gaps = values[:, None] - values[:, :, None]
    sums = values[:, None] + values[:, :, None]
    equal = jnp.abs(gaps) <= jnp.finfo(values.dtype).eps ** 0.5 * sums
    turns = change * (1 - jnp.eye(values.shape[1], dtype=values.dtype))[None]
    turns = turns / jnp.where(equal, sums, gaps)
    return (values, axes), (jnp.diagonal(change, 0, 1, 2), matmul(axes, turns))
