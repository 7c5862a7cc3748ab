"""Sum the statistics over chunks of rows, in one of the forms of the E-step."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from rgpcm_jax.kernels.estep import bands, features, linear
from rgpcm_jax.kernels.estep.direct import direct_statistics
from rgpcm_jax.kernels.moments import to_moments
from rgpcm_jax.kernels.types import Chunks, Mixture, Moments, Rows, Statistics

Form = Literal["direct", "features", "bands", "linear"]
View = Int[Array, ""] | None


def gather(form: Form, params: Mixture, chunks: Chunks, view: View = None) -> Statistics:
    """The E-step. `view` says which weights and values are this run's, if there are several."""
    if form == "direct":
        return _sum_chunks(partial(direct_statistics, params), chunks, view)
    if form == "features":
        summarise = partial(features.feature_sums, params, features.coefficients(params))
        return features.unpack(_sum_chunks(summarise, chunks, view), params)
    if form == "bands":
        p = params.means.shape[1]
        summarise = partial(
            bands.band_sums, params, bands.coefficients(features.coefficients(params), p)
        )
        return features.unpack(bands.as_features(_sum_chunks(summarise, chunks, view), p), params)
    assert chunks.squares is not None
    shared = linear.precision(params)
    summarise = partial(linear.linear_sums, params, linear.coefficients(params, shared))
    return linear.complete(_sum_chunks(summarise, chunks, view), shared, chunks.squares.sum(0))


def moments_from(form: Form, statistics: Statistics, params: Mixture) -> Moments:
    """The moments for the next M-step, from what `gather` gave for `params`."""
    if form == "linear":
        return linear.pooled_moments(statistics)
    return to_moments(statistics, params.means if form == "direct" else None)


def _sum_chunks(summarise: Callable[[Rows], Statistics], chunks: Chunks, view: View) -> Statistics:
    @jax.jit  # traced once, for both the shapes and the loop
    def one(k: Array) -> Statistics:
        pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        rows = jax.tree.map(lambda array: pick(array, k), chunks.rows)
        if view is not None:
            x = rows.x if rows.x.ndim == 2 else pick(rows.x, view)
            rows = rows._replace(x=x, weights=pick(rows.weights, view))
        return summarise(rows)

    def add(k: Array, total: Statistics) -> Statistics:
        return jax.tree.map(lax.add, total, one(k))

    first = jnp.int32(0)
    if chunks.used is None and len(chunks.rows.x) == 1:
        return one(first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, first))
    count = jnp.int32(len(chunks.rows.x)) if chunks.used is None else chunks.used
    return lax.fori_loop(first, count, add, zeros)
