"""The E-step of `run_em`: the fast form on centred rows, or the direct one where that loses digits.

The engine moves such a run to another program. A pure function has no host to do that, so it
branches.
"""

from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rgpcm_jax.kernels.algebra import batch_max, choose
from rgpcm_jax.kernels.block import Scalar
from rgpcm_jax.kernels.estep import Expectation, Reweigh, accumulate, expectation, pick
from rgpcm_jax.kernels.gaussian import bands, direct, features
from rgpcm_jax.kernels.gaussian.densities import Form
from rgpcm_jax.kernels.gaussian.health import loses_digits
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Moments
from rgpcm_jax.kernels.mixture import Components, Rows
from rgpcm_jax.kernels.single import kernel_of

# The most rows in a chunk. Fewer cost time, and more cost memory for each start.
CPU_CHUNK_ROWS = 4096
ACCELERATOR_CHUNK_ROWS = 65536
# A GPU pads its matrices to a multiple of this, in every product.
ALIGNMENT = 8


def centred(x: Float[Array, "p n"], weights: Array, origin: Array) -> Float[Array, "p n"]:
    """Subtract the origin. A row of weight 0 may hold anything, so its wild cells go there."""
    x = x - origin[:, None]
    tame = jnp.abs(x) < float(jnp.finfo(x.dtype).max) ** 0.25
    return jnp.where((weights[None] > 0) | tame, x, 0)


def mean_of(x: Float[Array, "p n"], weights: Array) -> Float[Array, " p"]:
    """Return the rows' mean. No result depends on the origin, so no derivative does either."""
    total = jnp.where(weights[None] > 0, x * weights[None], 0).sum(1)
    return lax.stop_gradient(total / weights.sum())


def in_chunks(
    x: Float[Array, "p n"], weights: Array, log_volume: Scalar | None, whole: bool = False
) -> Rows:
    """Cut the rows into equal chunks, padded with rows of weight 0, or keep them `whole`."""
    n = len(weights)
    count = 1 if whole else ceil(n / (CPU_CHUNK_ROWS if _on_cpu() else ACCELERATOR_CHUNK_ROWS))
    size = n if count == 1 else ALIGNMENT * ceil(n / count / ALIGNMENT)

    def cut(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count * size - n)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, size), -2, 0)

    log_noise = None if log_volume is None else jnp.broadcast_to(-log_volume, (count, size))
    return Rows((Cells(cut(x)),), cut(weights), None, log_noise)


class Guard(NamedTuple):
    running: Bool[Array, ""]  # a run that has stopped needs no digits
    floor: Scalar  # nor does a variance far below the lower bound


@jax.custom_jvp
def expect(chunks: Rows, guard: Guard, params: Components) -> Expectation:
    return expect_with(None, chunks, guard, params)


def expect_with(
    reweigh: Reweigh | None, chunks: Rows, guard: Guard, params: Components
) -> Expectation:
    fast = _in_form(_fast_form(params.blocks[0]), chunks, params, reweigh)
    (moments,) = fast.statistics.blocks
    assert isinstance(moments, Moments)
    lost = fast.health.losing_digits | _cancelled(moments, guard.floor)
    lost &= guard.running & ~fast.health.degenerate

    def redo() -> Expectation:
        exact = _in_form(direct.FORM, chunks, params, reweigh)
        return choose(lost, exact._replace(health=fast.health), fast)

    # Under `vmap` a branch on `lost` would always run, so branch on whether any run needs it.
    found = lax.cond(batch_max(lost), redo, lambda: fast)
    never = jnp.array(False)
    return found._replace(health=found.health._replace(losing_digits=never, imprecise=never))


@expect.defjvp
def _derivative(given: tuple, changes: tuple) -> tuple[Expectation, Expectation]:
    """Differentiate the direct form, whose derivative needs no guard."""
    return jax.jvp(lambda chunks, _, params: _in_form(direct.FORM, chunks, params), given, changes)


def _fast_form(params: GaussianParams) -> Form:
    if params.axes is not None and params.means.shape[1] > 2 * features.FEATURE_COLUMNS:
        return bands.FORM
    return features.PLAIN_FORM if _on_cpu() else features.ACCELERATOR_FORM


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _in_form(
    form: Form, chunks: Rows, params: Components, reweigh: Reweigh | None = None
) -> Expectation:
    block: GaussianParams = params.blocks[0]
    kernels = (kernel_of(form, block.degrees_of_freedom is not None),)
    totals = accumulate(kernels, params, partial(pick, chunks), len(chunks.weights), reweigh)
    return expectation(kernels, params, totals)


def _cancelled(moments: Moments, floor: Scalar) -> Bool[Array, ""]:
    """True if a new S_g, a difference of two sums, is too small beside its mean to be trusted."""
    scatter = moments.scatter
    variances = scatter if scatter.ndim == 2 else jnp.diagonal(scatter, 0, 1, 2)
    distance = (moments.means**2 / jnp.maximum(variances, floor)).sum(1)
    return (loses_digits(distance) & (moments.counts > 0)).any()
