"""The fast E-step: two matrix products with the features f(x) = [1, x, x_i x_j].

A log-density is linear in f(x), and the statistics are Σ z f(x). The features belong to the rows
alone, so under `vmap` all starts share them and the products become two large ones. The price is
cancellation for a tight cluster far from the origin, which `health.py` watches for.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.estep import student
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
from rgpcm_jax.kernels.types import Mixture, Rows, Statistics, Tails

# The second product is quicker on transposed features, until there are too many to copy.
TRANSPOSED_CELLS = 6000


def features(x: Float[Array, "p n"], diagonal: bool) -> Float[Array, "F n"]:
    """[1, x, x_i x_j for i ≤ j], or only the squares for a diagonal model."""
    ones = jnp.ones_like(x[:1])
    if diagonal:
        return jnp.concatenate([ones, x, x * x])
    extended = jnp.concatenate([ones, x])
    i, j = np.triu_indices(len(extended))
    return take(extended, i) * take(extended, j)


def coefficients(params: Mixture) -> Float[Array, "G F"]:
    """log π φ(x) = log peak − ½ ‖L [1, x]‖² with L = B^−½ D′ [−μ, I], as coefficients of f(x).

    For t components the peak is left out, which leaves −½ of the squared distance.
    """
    p = params.means.shape[1]
    peaks = log_peaks(params) if params.degrees_of_freedom is None else 0 * params.weights
    if params.eigenvectors is None:
        linear, quadratic = params.means / params.eigenvalues, -0.5 / params.eigenvalues
        constant = peaks - 0.5 * (linear * params.means).sum(1)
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
    return factor * square + jnp.where((j == 0)[None], peaks[:, None], 0)


@batch_last
def _small_square(root: Float[Array, "p q B"]) -> Float[Array, "F B"]:
    return packed_product(root, root)


def feature_sums(params: Mixture, coefficient: Float[Array, "G F"], rows: Rows) -> Statistics:
    """One chunk's statistics about the origin, with all of Σ z u f(x) in `sums` until `unpack`."""
    f = features(rows.x, params.eigenvectors is None)
    return chunk_statistics(params, einsum("gf,fn->gn", coefficient, f), rows, partial(weigh, f))


def chunk_statistics(
    params: Mixture, product: Float[Array, "G n"], rows: Rows, sum_with: Callable[[Array], Array]
) -> Statistics:
    """From the product of coefficients and features, to sums of which the first is Σ z u."""
    if params.degrees_of_freedom is None:
        z = posterior(product, params, rows, exp_nonpositive, log_from_one)
        sums = sum_with(z.components)
        return Statistics(sums[:, 0], sums, sums[:, :0], z.totals(rows))
    t = student.density(params, jnp.maximum(-2 * product, 0), len(rows.x), log_from_one)
    z = posterior(t.log_joint, params, rows, exp_nonpositive, log_from_one)
    sums = sum_with(z.components * t.weights)
    tails = Tails(sums[:, 0], (z.components * t.score).sum())
    return Statistics(z.components.sum(1), sums, sums[:, :0], z.totals(rows), tails)


def weigh(f: Float[Array, "F n"], z: Float[Array, "G n"]) -> Float[Array, "G F"]:
    if f.size > TRANSPOSED_CELLS:
        return einsum("fn,gn->fg", f, z).T
    # The barrier keeps XLA from folding the transpose into the product, which halves its speed.
    return einsum("gn,nf->gf", z, lax.optimization_barrier(f.T))


def unpack(packed: Statistics, params: Mixture) -> Statistics:
    """Name the parts of Σ z u f(x)."""
    sums, p = packed.sums, params.means.shape[1]
    squares = sums[:, 1 + p :]
    if params.eigenvectors is not None:
        squares = take(squares, positions(p), axis=1)
    counts = sums[:, 0] if packed.tails is None else packed.counts
    return packed._replace(counts=counts, sums=sums[:, 1 : 1 + p], squares=squares)
