"""The fast E-step: two matrix products with the features f(x) = [1, x, x_i x_j].

A log-density is linear in f(x), and the statistics are Σ z f(x). The features belong to the rows
alone, so under `vmap` all starts share them and the products become two large ones. The price is
cancellation for a tight cluster far from the origin, which `health.py` watches for.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.estep.elementary import exp_nonpositive, log_from_one
from rgpcm_jax.kernels.estep.posterior import log_peaks, posterior
from rgpcm_jax.kernels.small import (
    UNROLLED_COLUMNS,
    batch_last,
    pack,
    packed_product,
    positions,
    take,
)
from rgpcm_jax.kernels.types import Params, Rows, Scalar, Statistics

Packed = tuple[Float[Array, "G F"], Scalar | None, Scalar]

# The second product is quicker on transposed features, until there are too many to copy.
TRANSPOSED_FEATURES = 128


def features(x: Float[Array, "p n"], diagonal: bool) -> Float[Array, "F n"]:
    """[1, x, x_i x_j for i ≤ j], or only the squares for a diagonal model."""
    ones = jnp.ones_like(x[:1])
    if diagonal:
        return jnp.concatenate([ones, x, x * x])
    extended = jnp.concatenate([ones, x])
    i, j = np.triu_indices(len(extended))
    return take(extended, i) * take(extended, j)


def coefficients(params: Params) -> Float[Array, "G F"]:
    """log π φ(x) = log peak − ½ ‖L [1, x]‖² with L = B^−½ D′ [−μ, I], as coefficients of f(x)."""
    p = params.means.shape[1]
    if params.eigenvectors is None:
        linear, quadratic = params.means / params.eigenvalues, -0.5 / params.eigenvalues
        constant = log_peaks(params) - 0.5 * (linear * params.means).sum(1)
        return jnp.concatenate([constant[:, None], linear, quadratic], axis=1)
    whitening = params.eigenvectors * lax.rsqrt(params.eigenvalues)[:, None, :]
    offset = -(params.means[:, :, None] * whitening).sum(1, keepdims=True)
    root = jnp.concatenate([offset, whitening], axis=1)
    if p <= UNROLLED_COLUMNS:
        square = _small_square(root.T).T
    else:
        square = pack(einsum("gik,gjk->gij", root, root), axis=1)
    i, j = np.triu_indices(p + 1)
    factor = np.where(i == j, -0.5, -1.0).astype(square.dtype)[None]
    return factor * square + jnp.where((j == 0)[None], log_peaks(params)[:, None], 0)


@batch_last
def _small_square(root: Float[Array, "p q B"]) -> Float[Array, "F B"]:
    return packed_product(root, root)


def feature_sums(params: Params, coefficient: Float[Array, "G F"], rows: Rows) -> Packed:
    """One chunk's statistics, about the origin and packed as the features are."""
    f = features(rows.x, params.eigenvectors is None)
    z = posterior(einsum("gf,fn->gn", coefficient, f), params, rows, exp_nonpositive, log_from_one)
    if len(f) <= TRANSPOSED_FEATURES:
        return einsum("gn,nf->gf", z.components, f.T), *z.totals(rows)
    return einsum("fn,gn->fg", f, z.components).T, *z.totals(rows)


def unpack(packed: Packed, params: Params) -> Statistics:
    """Name the parts of Σ z f(x)."""
    sums, p = packed[0], params.means.shape[1]
    squares = sums[:, 1 + p :]
    if params.eigenvectors is not None:
        squares = take(squares, positions(p), axis=1)
    return Statistics(sums[:, 0], sums[:, 1 : 1 + p], squares, *packed[1:])
