"""The fast E-step for many columns, whose features would outgrow the processor's cache.

With y = [1, x], a log-density is y′Qy and the statistics are Σ z y y′. Both matrices are symmetric,
so only their upper triangles are worked on, in a few horizontal bands. Each band is one matrix
product for all the components, and together they take little over half of the full arithmetic.
"""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import Contribution, Density, PerComponent
from rgpcm_jax.kernels.gaussian import features
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks
from rgpcm_jax.kernels.gaussian.small import dot, positions, take
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Moments

BANDS = 8


def density(params: GaussianParams, peaks: Peaks) -> Density:
    """Build the E-step. Its sums are about the origin, with the bands end to end."""
    p = params.means.shape[1]
    packed = features.coefficients(params, peaks)
    table = positions(p + 1)
    upper = np.triu(np.ones((p + 1, p + 1), packed.dtype))
    bands = _bands(p)
    parts_of_q = [take(packed, table[a:b, a:], axis=1) * upper[None, a:b, a:] for a, b in bands]

    def contribution(cells: Cells) -> Contribution:
        y = jnp.concatenate([jnp.ones_like(cells.x[:1]), cells.x])
        terms = [
            dot(einsum("gij,jn->gin", q, y[a:]).swapaxes(0, 1), y[a:b, None])
            for q, (a, b) in zip(parts_of_q, bands, strict=True)
        ]
        by_row = lax.optimization_barrier(y.T)  # or XLA folds it into the products, and slows them

        def sum_with(z: PerComponent) -> Array:
            parts = [
                einsum("gin,nj->gij", z[:, None] * y[None, a:b], by_row[:, a:]) for a, b in bands
            ]
            return jnp.concatenate([part.reshape(len(z), -1) for part in parts], axis=1)

        return Contribution(sum(terms[1:], terms[0]), sum_with, series=True)

    return contribution


def moments(sums: Array, params: GaussianParams) -> tuple[Moments, float]:
    """Unpack the bands, whose entries on and above the diagonal are the sums of the features."""
    p = params.means.shape[1]
    kept = [np.triu(np.ones((b - a, p + 1 - a), bool)).ravel() for a, b in _bands(p)]
    return features.moments(take(sums, np.flatnonzero(np.concatenate(kept)), axis=1), params)


def _bands(p: int) -> list[tuple[int, int]]:
    return list(pairwise(np.unique(np.linspace(0, p + 1, BANDS + 1).astype(int)).tolist()))


FORM = Form("bands", density, moments, fast=True)
