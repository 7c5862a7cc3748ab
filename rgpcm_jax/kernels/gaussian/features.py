"""The fast E-step: two matrix products with the features f(x) = [1, x, x_i x_j].

A log-density is linear in f(x), and the statistics are Σ z f(x). The features belong to the rows
alone, so under `vmap` all starts share them and the products become two large ones. The price is
cancellation for a tight cluster far from the origin, which `health.examine` watches for.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum, weighted_features
from rgpcm_jax.kernels.block import Contribution, Density
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks
from rgpcm_jax.kernels.gaussian.moments import to_moments
from rgpcm_jax.kernels.gaussian.small import batch_last, pack, packed_product, positions, take
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Moments, Sums

# Beyond this many columns, a chunk's features outgrow the processor's cache.
FEATURE_COLUMNS = 64

Packed = Float[Array, "G F"]  # a number for each component and feature


def features(x: Float[Array, "p n"], diagonal: bool) -> Float[Array, "F n"]:
    """Return [1, x, x_i x_j for i ≤ j], with only the squares for a diagonal model."""
    ones = jnp.ones_like(x[:1])
    if diagonal:
        return jnp.concatenate([ones, x, x * x])
    extended = jnp.concatenate([ones, x])
    i, j = np.triu_indices(len(extended))
    return take(extended, i) * take(extended, j)


def square(params: GaussianParams) -> Packed:
    """Return L′L in packed form, where L = B^−½ D′ [−μ, I]."""
    root = _root(params)
    return pack(einsum("gik,gjk->gij", root, root), axis=1)


def _unrolled_square(params: GaussianParams) -> Packed:
    """The same with its sums written out, which is quicker for many small matrices on a CPU."""
    return batch_last(lambda root: packed_product(root, root))(_root(params).T).T


def _root(params: GaussianParams) -> Float[Array, "G p+1 p"]:
    """Return L′ = [−μ, I]′ D B^−½."""
    assert params.axes is not None
    g, p = params.means.shape
    scaled = params.axes * lax.rsqrt(params.eigenvalues)[:, None, :]
    offset = -(params.means[:, :, None] * scaled).sum(1, keepdims=True)
    return jnp.concatenate([offset, jnp.broadcast_to(scaled, (g, p, p))], axis=1)


Square = Callable[[GaussianParams], Packed]


def coefficients(params: GaussianParams, peaks: Peaks, square: Square = square) -> Packed:
    """Write log π φ(x) = log peak − ½ ‖L [1, x]‖² in terms of f(x)."""
    if params.axes is None:
        linear = params.means / params.eigenvalues
        constant = peaks - 0.5 * (linear * params.means).sum(1)
        return jnp.concatenate([constant[:, None], linear, -0.5 / params.eigenvalues], axis=1)
    i, j = np.triu_indices(params.means.shape[1] + 1)
    factor = np.where(i == j, -0.5, -1.0).astype(params.means.dtype)[None]
    return factor * square(params) + jnp.where((j == 0)[None], peaks[:, None], 0)


def density(
    params: GaussianParams, peaks: Peaks, square: Square, product: Callable, series: bool
) -> Density:
    """Build the E-step. Its sums are Σ z f(x)."""
    coefficient = coefficients(params, peaks, square)

    def contribution(cells: Cells) -> Contribution:
        f = features(cells.x, params.axes is None)
        log_joint = einsum("gf,fn->gn", coefficient, f)
        return Contribution(log_joint, partial(product, f), series=series)

    return contribution


def moments(sums: Packed, params: GaussianParams) -> tuple[Moments, float]:
    """Split Σ z f(x) into the counts and the first and second sums, which are about the origin."""
    p = params.means.shape[1]
    second = sums[:, 1 + p :]
    if params.axes is not None:
        second = take(second, positions(p), axis=1)
    return to_moments(Sums(sums[:, 0], sums[:, 1 : 1 + p], second), None), 0.0


def _plain_product(f: Float[Array, "F n"], z: Float[Array, "G n"]) -> Packed:
    """`weighted_features` without its transposes, which pay only under the engine's options."""
    return einsum("gn,fn->gf", z, f)


def _accelerator_density(params: GaussianParams, peaks: Peaks) -> Density:
    """Keep the rows on the last axis. Under `vmap`, XLA would transpose there and back."""
    plain = density(params, peaks, square, _plain_product, series=False)

    def contribution(cells: Cells) -> Contribution:
        part = plain(cells)
        return part._replace(log_joint=with_layout_constraint(part.log_joint, Layout((0, 1))))

    return contribution


def _form(name: str, square: Square, product: Callable) -> Form:
    return Form(
        name, partial(density, square=square, product=product, series=True), moments, fast=True
    )


FORM = _form("features", square, weighted_features)
PLAIN_FORM = _form("plain features", square, _plain_product)
UNROLLED_FORM = _form("unrolled features", _unrolled_square, weighted_features)
ACCELERATOR_FORM = Form("accelerator features", _accelerator_density, moments, fast=True)
