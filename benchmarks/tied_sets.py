"""Simulated tables whose values are tied, as questionnaires, assays and sensors tie them."""

from collections.abc import Callable

import numpy as np

Rng = np.random.Generator


def latent(n: int, p: int, g: int, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Standardised rows with a common factor, and their groups, five or more widths apart."""
    loadings, labels = rng.uniform(0, 0.75, p), rng.integers(g, size=n)
    within = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    while True:
        means = rng.normal(size=(g, p))
        apart = (means[:, None] - means)[np.triu_indices(g, 1)]
        distances = np.sqrt(np.sum(apart @ np.linalg.inv(within) * apart, axis=1))
        if g == 1 or distances.max() < 1.5 * distances.min():
            break
    means *= 0 if g == 1 else rng.uniform(5, 6) / distances.min()
    z = means[labels] + rng.multivariate_normal(np.zeros(p), within, n)
    return (z - z.mean(0)) / z.std(0), labels


def ratings(z: np.ndarray, rng: Rng) -> np.ndarray:
    """Five points, whose thresholds are a little uneven."""
    cuts = np.arange(1.5, 5) + rng.uniform(-0.2, 0.2, (z.shape[1], 4))
    return 1.0 + ((rng.uniform(3, 4) + 1.1 * z)[..., None] > cuts).sum(-1)


def means_of_ratings(z: np.ndarray, rng: Rng) -> np.ndarray:
    items = rng.uniform(3.2, 4) + z + rng.normal(0, 0.5, (rng.integers(3, 7), *z.shape))
    return np.clip(items.round(), 1, 5).mean(0)


def ceiling(z: np.ndarray, rng: Rng) -> np.ndarray:
    return np.minimum(80 + 12 * z, np.round(80 + 12 * rng.uniform(0.4, 1.2))).round(1)


def floor(z: np.ndarray, rng: Rng) -> np.ndarray:
    """A skewed assay with a limit of detection."""
    return np.exp(rng.uniform(0.2, 0.7) * np.maximum(z, -rng.uniform(0.4, 1.2)))


def zeros(z: np.ndarray, rng: Rng) -> np.ndarray:
    """Skewed amounts, of which some are 0 whatever they would have been."""
    return np.exp(rng.uniform(0.3, 0.8) * z) * (rng.random(z.shape) > rng.uniform(0.1, 0.3))


def counts(z: np.ndarray, rng: Rng) -> np.ndarray:
    """Poisson, by its quantiles, so that counting adds no noise of its own."""
    from scipy import stats

    return stats.poisson.ppf(stats.norm.cdf(z), rng.uniform(1, 6, z.shape[1]))


def rounding(z: np.ndarray, rng: Rng) -> np.ndarray:
    return 5 * np.round(20 + z / rng.uniform(0.5, 1) + rng.random(z.shape[1]))


def heaping(z: np.ndarray, rng: Rng) -> np.ndarray:
    """Whole years, of which many are given to the nearest five or ten."""
    x, step = 45 + 12 * z, rng.choice([5, 10])
    return np.where(
        rng.random(z.shape) < rng.uniform(0.3, 0.6), step * np.round(x / step), x.round()
    )


TYINGS: dict[str, Callable[[np.ndarray, Rng], np.ndarray]] = {
    tie.__name__.replace("_", " "): tie
    for tie in (ratings, means_of_ratings, ceiling, floor, zeros, counts, rounding, heaping)
}
