"""Each class's mean of an outcome, by the method of Bolck, Croon and Hagenaars (2004).

D_ts is the share of class t's responsibility that lies in rows labelled s. A row labelled s counts
in class t with the weight (D⁻¹)_st, which may be negative, and that undoes the errors of labelling.
"""

import numpy as np
from scipy.special import chdtrc

from rgpcm_jax.arrays import one_hot


def classification_shares(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix D, from responsibilities (n, G)."""
    counts = z.T * weights @ one_hot(z.argmax(1), z.shape[1]).T
    return counts / counts.sum(1, keepdims=True).clip(1e-300)


def class_means(
    y: np.ndarray, memberships: np.ndarray, weights: np.ndarray, surveyed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the class means (G, k) of outcomes (n, k), and their joint sandwich variance."""
    sizes = weights @ memberships
    shares = memberships / np.where(sizes > 0, sizes, np.nan)
    means = shares.T * weights @ y
    influence = (shares[..., None] * (y[:, None] - means)).reshape(len(y), -1)
    return means, influence.T * weights ** (1 + surveyed) @ influence


def wald_test(estimates: np.ndarray, variance: np.ndarray) -> tuple[float, int, float]:
    """Test that all estimates are 0. Return the statistic, degrees of freedom and p-value."""
    if not (np.isfinite(variance).all() and np.isfinite(estimates).all()):
        return np.nan, len(estimates), np.nan
    sd = np.sqrt(np.diag(variance).clip(1e-300))
    values, vectors = np.linalg.eigh(variance / np.outer(sd, sd))
    statistic = float(((estimates / sd @ vectors) ** 2 / values.clip(1e-12)).sum())
    return statistic, len(estimates), float(chdtrc(len(estimates), statistic))
