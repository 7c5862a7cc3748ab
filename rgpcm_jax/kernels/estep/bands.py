"""The fast E-step for many columns, whose features would outgrow the processor's cache.

With y = [1, x], a log-density is y′Qy and the statistics are Σ z y y′. Both matrices are symmetric,
so only their upper triangles are worked on, in a few horizontal bands. Each band is one matrix
product for all the components, and together they take little over half of the full arithmetic.
"""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.estep.features import chunk_statistics
from rgpcm_jax.kernels.small import dot, positions, take
from rgpcm_jax.kernels.types import Mixture, Rows, Statistics

BANDS = 8


def coefficients(packed: Float[Array, "G F"], p: int) -> list[Array]:
    """The bands of Q, from the coefficients of the features. Below its diagonal, Q is 0."""
    table, upper = positions(p + 1), np.triu(np.ones((p + 1, p + 1), packed.dtype))
    return [take(packed, table[a:b, a:], axis=1) * upper[None, a:b, a:] for a, b in _bands(p)]


def band_sums(params: Mixture, coefficient: list[Array], rows: Rows) -> Statistics:
    """One chunk's statistics about the origin, with the bands end to end in `sums`."""
    y, bands = jnp.concatenate([jnp.ones_like(rows.x[:1]), rows.x]), _bands(len(rows.x))
    terms = [
        dot(einsum("gij,jn->gin", q, y[a:]).swapaxes(0, 1), y[a:b, None])
        for q, (a, b) in zip(coefficient, bands, strict=True)
    ]
    by_row = lax.optimization_barrier(y.T)  # or XLA folds it into the products, and slows them

    def sum_with(z: Float[Array, "G n"]) -> Array:
        parts = [einsum("gin,nj->gij", z[:, None] * y[None, a:b], by_row[:, a:]) for a, b in bands]
        return jnp.concatenate([part.reshape(len(z), -1) for part in parts], axis=1)

    return chunk_statistics(params, sum(terms[1:], terms[0]), rows, sum_with)


def as_features(found: Statistics, p: int) -> Statistics:
    """Keep the entries on and above the diagonal, which are the sums of the features."""
    kept = [np.triu(np.ones((b - a, p + 1 - a), bool)).ravel() for a, b in _bands(p)]
    return found._replace(sums=take(found.sums, np.flatnonzero(np.concatenate(kept)), axis=1))


def _bands(p: int) -> list[tuple[int, int]]:
    return list(pairwise(np.unique(np.linspace(0, p + 1, BANDS + 1).astype(int)).tolist()))
