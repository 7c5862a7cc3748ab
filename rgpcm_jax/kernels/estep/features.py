"""The fast E-step: two matrix products with the features f(x) = [1, x, x_i x_j].

A log-density is linear in f(x), and the statistics are Σ z f(x). The features belong to the rows
alone, so under `vmap` all starts share them and the products become two large ones. The price is
cancellation for a tight cluster far from the origin, which `health.py` watches for.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum, precisions
from rgpcm_jax.kernels.estep.posterior import log_peaks, posterior
from rgpcm_jax.kernels.types import Params, Rows, Scalar, Statistics

Packed = tuple[Float[Array, "F G"], Scalar | None, Scalar]


def features(x: Float[Array, "p n"], diagonal: bool) -> Float[Array, "F n"]:
    """[1, x, x_i x_j for i ≤ j], or only the squares for a diagonal model."""
    ones = jnp.ones_like(x[:1])
    if diagonal:
        return jnp.concatenate([ones, x, x * x])
    extended = jnp.concatenate([ones, x])
    i, j = np.triu_indices(len(extended))
    return _take(extended, i) * _take(extended, j)


def coefficients(params: Params) -> Float[Array, "G F"]:
    """log π φ(x) = (log peak − ½ μ′Pμ) + (Pμ)′x − ½ x′Px, as coefficients of the features."""
    g, p = params.means.shape
    if params.eigenvectors is None:
        linear, quadratic = params.means / params.eigenvalues, -0.5 / params.eigenvalues
    else:
        precision = precisions(params)
        linear = (precision * params.means[:, None, :]).sum(2)
        i, j = np.triu_indices(p)
        factor = jnp.asarray(np.where(i == j, -0.5, -1.0), precision.dtype)
        quadratic = factor[None] * _take(precision.reshape(g, p * p), i * p + j, axis=1)
    constant = log_peaks(params) - 0.5 * (linear * params.means).sum(1)
    return jnp.concatenate([constant[:, None], linear, quadratic], axis=1)


def feature_sums(params: Params, coefficient: Float[Array, "G F"], rows: Rows) -> Packed:
    """One chunk's statistics, about the origin and packed as the features are."""
    f = features(rows.x, params.eigenvectors is None)
    z = posterior(einsum("gf,fn->gn", coefficient, f), params, rows)
    return einsum("fn,gn->fg", f, z.components), *z.totals(rows)


def unpack(packed: Packed, params: Params) -> Statistics:
    """Name the parts of Σ z f(x)."""
    sums, (g, p) = packed[0].T, params.means.shape
    squares = sums[:, 1 + p :]
    if params.eigenvectors is not None:
        position = np.zeros((p, p), int)
        i, j = np.triu_indices(p)
        position[i, j] = position[j, i] = np.arange(len(i))
        squares = _take(squares, position.ravel(), axis=1).reshape(g, p, p)
    return Statistics(sums[:, 0], sums[:, 1 : 1 + p], squares, *packed[1:])


def _take(array: Array, index: np.ndarray, axis: int = 0) -> Array:
    return jnp.take(array, index.astype(np.int32), axis=axis, mode="clip")
