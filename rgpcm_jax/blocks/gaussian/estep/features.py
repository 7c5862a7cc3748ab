"""The fast E-step: two matrix products with the features f(x) = [1, x, x_i x_j].

A log-density is linear in f(x), and the statistics are Σ z f(x). The features belong to the rows
alone, so under `vmap` all starts share them and the products become two large ones. The price is
cancellation for a tight cluster far from the origin, which `kernel.examine` watches for.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.estep.densities import Peaks, columns_of, t_density
from rgpcm_jax.blocks.gaussian.small import (
    UNROLLED_COLUMNS,
    batch_last,
    pack,
    packed_product,
    positions,
    take,
)
from rgpcm_jax.blocks.gaussian.types import Cells, GaussianParams, Sums, Tails
from rgpcm_jax.em.algebra import einsum, log_from_one, weighted_features
from rgpcm_jax.em.block import Contribution, Density, PerComponent


def features(x: Float[Array, "p n"], diagonal: bool) -> Float[Array, "F n"]:
    """Return [1, x, x_i x_j for i ≤ j], with only the squares for a diagonal model."""
    ones = jnp.ones_like(x[:1])
    if diagonal:
        return jnp.concatenate([ones, x, x * x])
    extended = jnp.concatenate([ones, x])
    i, j = np.triu_indices(len(extended))
    return take(extended, i) * take(extended, j)


def coefficients(params: GaussianParams, peaks: Peaks, fused: bool = False) -> Float[Array, "G F"]:
    """Write log π φ(x) = log peak − ½ ‖L [1, x]‖² with L = B^−½ D′ [−μ, I], in terms of f(x).

    For t components the peak is left out, which leaves −½ of the squared distance. A `fused`
    sum is one launch on an accelerator.
    """
    p = params.means.shape[1]
    peaks = peaks if params.degrees_of_freedom is None else jnp.zeros_like(peaks)
    if params.axes is None:
        linear, quadratic = params.means / params.eigenvalues, -0.5 / params.eigenvalues
        constant = peaks - 0.5 * (linear * params.means).sum(1)
        return jnp.concatenate([constant[:, None], linear, quadratic], axis=1)
    i, j = np.triu_indices(p + 1)
    whitening = params.axes if fused else params.axes * lax.rsqrt(params.eigenvalues)[:, None, :]
    offset = -(params.means[:, :, None] * whitening).sum(1, keepdims=True)
    root = jnp.concatenate([offset, jnp.broadcast_to(whitening, (len(offset), p, p))], axis=1)
    if fused:
        products = root[:, :, None] * root[:, None] / params.eigenvalues[:, None, None]
        square = pack(products.sum(3), 1)
    elif p <= UNROLLED_COLUMNS:
        square = _small_square(root.T).T
    else:
        square = pack(einsum("gik,gjk->gij", root, root), axis=1)
    factor = np.where(i == j, -0.5, -1.0).astype(square.dtype)[None]
    return factor * square + jnp.where((j == 0)[None], peaks[:, None], 0)


@batch_last
def _small_square(root: Float[Array, "p q B"]) -> Float[Array, "F B"]:
    return packed_product(root, root)


def density(params: GaussianParams, peaks: Peaks, fused: bool = False) -> Density:
    """Build the E-step. Its sums are about the origin, with all of Σ z u f(x) in `first`."""
    coefficient = coefficients(params, peaks, fused)

    def contribution(cells: Cells) -> Contribution:
        f = features(cells.x, params.axes is None)
        product = einsum("gf,fn->gn", coefficient, f)
        return from_product(params, peaks, product, partial(weighted_features, f))

    return contribution


def from_product(
    params: GaussianParams,
    peaks: Peaks,
    product: PerComponent,
    sum_with: Callable[[PerComponent], Array],
) -> Contribution:
    """Finish the E-step from coefficients × features. `sum_with` must give Σ z u first."""
    nu, p = params.degrees_of_freedom, columns_of(params)
    distances = jnp.maximum(-2 * product, 0)
    t = None if nu is None else t_density(peaks, nu, distances, p, log_from_one)

    def sums(z: PerComponent) -> Sums:
        totals = sum_with(z if t is None else z * t.weights)
        if t is None:
            return Sums(totals[:, 0], totals, totals[:, :0])
        return Sums(z.sum(1), totals, totals[:, :0], Tails(totals[:, 0], (z * t.score).sum()))

    return Contribution(product if t is None else t.log_joint, sums)


def unpack(packed: Sums, params: GaussianParams) -> Sums:
    """Split Σ z u f(x) into the counts and the first and second sums."""
    sums, p = packed.first, params.means.shape[1]
    second = sums[:, 1 + p :]
    if params.axes is not None:
        second = take(second, positions(p), axis=1)
    counts = sums[:, 0] if packed.tails is None else packed.counts
    return Sums(counts, sums[:, 1 : 1 + p], second, packed.tails)
