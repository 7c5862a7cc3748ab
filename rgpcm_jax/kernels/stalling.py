"""Tell that a run has stopped climbing, where its log-likelihood is noisy.

In float32, rounding can move log L by a hundred times the tolerance. One small change may then be
chance, in a run that is still rising. So a run must stay under its best log L for some iterations:
a few if they are all quiet, and many if they are not.
"""

from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np

from rgpcm_jax.kernels.block import A, Scalar

# A run has stalled after this many changes within the tolerance, or this many rises of mere noise.
QUIET_STEPS = 3
NOISY_STEPS = 30


class Stall(NamedTuple, Generic[A]):
    mark: A  # the log L to beat
    evidence: A  # since the mark was set

    @property
    def proven(self) -> A:
        """True once the run has gone long enough without beating its mark."""
        return self.evidence >= 1


def first_stall(dtype: np.dtype, shape: tuple[int, ...] = ()) -> Stall[Any] | None:
    """In float64 one iteration is evidence enough, and a run carries nothing."""
    if dtype == np.float64:
        return None
    return Stall(np.full(shape, -np.inf, dtype), np.zeros(shape, dtype))


def after_step(stall: Stall, before: Scalar, after: Scalar, tolerance: Scalar) -> Stall:
    quiet = jnp.abs(after - before) < tolerance
    futile = (after > before) & (tolerance > 0)
    more = jnp.where(quiet, 1 / QUIET_STEPS, jnp.where(futile, 1 / NOISY_STEPS, 0))
    climbed = after > stall.mark + tolerance
    return Stall(
        mark=jnp.where(climbed, after, stall.mark),
        evidence=jnp.where(climbed, 0, stall.evidence + more),
    )
