"""What most callers keep of the responsibilities. An accelerator sends back only that.

The same functions take NumPy's arrays and JAX's. Each array begins with an axis of mixtures.
"""

from typing import Generic, NamedTuple

import numpy as np

from rgpcm_jax.arrays import greatest
from rgpcm_jax.kernels.block import A

# This stands for a responsibility of 0 under a logarithm, in either precision.
TINY = 1e-30


class Verdicts(NamedTuple, Generic[A]):
    """A number of each kind for each row."""

    labels: A  # the most probable component or cluster
    certainty: A  # its probability
    entropy: A  # Σ −z log z
    log_density: A


def labels(z: A, log_density: A) -> A:
    return greatest(z)  # type: ignore[arg-type, return-value]


def verdicts(z: A, log_density: A, members: A | None = None) -> Verdicts[A]:
    """Judge by component or, given a matrix of (clusters, components), by cluster."""
    xp = z.__array_namespace__()
    if members is not None:
        z = members @ z
    entropy = -(z * xp.log(xp.maximum(z, TINY))).sum(-2)
    return Verdicts(labels(z, log_density), z.max(-2), entropy, log_density)


def by_label(labels: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Sum the values (mixtures, n) under each of `size` labels. Higher labels are left out."""
    places = np.arange(len(labels))[:, None] * (size + 1) + np.minimum(labels, size)
    weights = np.broadcast_to(values, labels.shape)
    sums = np.bincount(places.ravel(), weights.ravel(), len(labels) * (size + 1))
    return sums.reshape(-1, size + 1)[:, :size]
