"""Random Gaussian mixtures of a given overlap (Maitra and Melnykov, 2010).

ω_j|i is the chance that a row of component i has a greater density under component j. The overlap
of a pair is ω_j|i + ω_i|j. It grows as all the covariances are scaled up together.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

# The least eigenvalue over the greatest, which is an eccentricity of 0.9.
LEAST_RATIO = 1 - 0.9**2
# The overlap is estimated from about this many misplaced rows, within these numbers of pairs.
MISPLACED = 10_000
FEWEST_DRAWS = 200_000
MOST_DRAWS = 10_000_000
LOG_WIDTHS = -15.0, 5.0


def random_mixture(
    p: int, g: int, overlap: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return (G, p) means, and (G, p, p) roots L of covariances L L′, for equal weights."""
    means = rng.random((g, p))
    axes = np.linalg.qr(rng.normal(size=(g, p, p))).Q
    log_variances = np.log(rng.uniform(LEAST_RATIO, 1, (g, 1, p)))
    if g == 1:
        return means, axes * np.exp(log_variances / 2)
    total = np.clip(MISPLACED / overlap, FEWEST_DRAWS, MOST_DRAWS)
    draws = rng.normal(size=(int(total / g / (g - 1)) + 1, p))
    while True:
        roots = axes * np.exp(log_variances / 2)
        overlap_at = _overlap_by_width(means, roots, draws)
        if overlap_at(LOG_WIDTHS[1]) > overlap:
            break
        log_variances *= 0.7  # shapes this unlike part the components, however near their means
    log_width = brentq(lambda at: overlap_at(at) - overlap, *LOG_WIDTHS, xtol=1e-4)
    return means, roots * np.exp(log_width)


def _overlap_by_width(
    means: np.ndarray, roots: np.ndarray, draws: np.ndarray
) -> Callable[[float], float]:
    """Return the mean overlap as a function of log s, where the roots are multiplied by s.

    For x = μ_i + s L_i e, twice the log of f_i / f_j is a quadratic in 1/s.
    """
    inverses = np.linalg.inv(roots)
    log_dets = 2 * np.linalg.slogdet(roots).logabsdet
    constant = []
    linear = []
    square = []
    for i in range(len(means)):
        others = np.arange(len(means)) != i
        spread = inverses[others] @ roots[i]
        apart = inverses[others] @ (means[i] - means[others])[..., None]
        lengths = np.array([((draws @ own.T) ** 2).sum(1) for own in spread])
        constant.append(lengths - (draws**2).sum(1) + (log_dets[others] - log_dets[i])[:, None])
        linear.append(2 * (spread.mT @ apart)[..., 0] @ draws.T)
        square.append((apart**2).sum(1))
    a, b, c = map(np.array, (constant, linear, square))

    def overlap_at(log_width: float) -> float:
        reach = np.exp(-log_width)
        return 2 * float(np.mean(a + reach * (b + reach * c) < 0))

    return overlap_at
