"""The rule behind bounds="auto", in working units. docs/method.md gives its reasons."""

from functools import cached_property

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.gaps import pooled_with_gaps
from rgpcm_jax.constraints import Pair
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import RANK_TOLERANCE, Sample
from rgpcm_jax.problem.ties import tally
from rgpcm_jax.starts import partitions
from rgpcm_jax.starts.base import one_hot

TRIES = 3
NOISE_SHARE = 0.1
REFERENCE_COMPONENTS = range(1, 10)


def fading(n: float, p: int, g: int) -> float:
    """About the relative error of an eigenvalue from n/G rows. The floor fades with it."""
    return min(1, 2 * np.sqrt(p * g / n))


def thinnest(
    raw: np.ndarray, whitened: np.ndarray, weights: np.ndarray, tried: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least positive eigenvalue of W under the best of the partitions `tried`, or 0 if none.

    Also gives the rank of that W, and the partition. The rows may be a stack of data sets.
    Partitions compare by det W, which depends on no scaling of the columns.
    """

    def residuals(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        z = one_hot(labels, tried.max() + 1)
        means = partitions.centroids(x, weights, labels, z.shape[-2])
        return (x - z.mT @ means) * np.sqrt(weights / weights.sum())[:, None]

    white = residuals(whitened, tried)
    spectra = np.maximum(np.linalg.eigvalsh(white.mT @ white), RANK_TOLERANCE**2)
    best = np.log(spectra).sum(-1).argmin(0)[None, ..., None]
    labels, spectrum = (np.take_along_axis(array, best, 0)[0] for array in (tried, spectra))
    ranks = np.minimum(rank, (spectrum > RANK_TOLERANCE**2).sum(-1))
    widths = np.linalg.svd(residuals(raw, labels), compute_uv=False)
    least = np.take_along_axis(widths, ranks[..., None] - 1, -1)[..., 0] ** 2
    return np.where(ranks > 0, least, 0), ranks, labels


def ceiling(ranges: np.ndarray) -> np.ndarray:
    """No group of rows has a variance above the square of half the bounding box's diagonal."""
    return ((ranges / 2) ** 2).sum(-1)


class AutoBounds:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.sample = problem, problem.sample
        self.rank = self.sample.rank

    def pairs(self, components: list[int]) -> dict[int, Pair]:
        if self.rank == self.problem.data.p:
            floors = {g: self._statistical_floor(g) for g in components}
        else:
            # Along a direction without spread, the floor alone sets the likelihood. It must then be
            # the same for every G, or it would choose G by itself.
            usual = [g for g in REFERENCE_COMPONENTS if g == 1 or 2 * g <= self.sample.n]
            floors = dict.fromkeys(components, min(map(self._statistical_floor, usual)))
        floors = {g: max(floor, self.least_floor) for g, floor in floors.items()}
        columns = self.problem.columns
        most = float(ceiling((columns.high - columns.low) / self.problem.data.unit))
        return {g: (floor, max(most, floor)) for g, floor in floors.items()}

    @cached_property
    def least_floor(self) -> float:
        """What the rounding of the data, and of the arithmetic, demands."""
        variances = self.sample.sd[self.sample.sd > 0] ** 2
        if not len(variances):
            return 1e-6
        eps = np.finfo(self.problem.data.dtype).eps
        # A covariance must stay well enough conditioned to be told from a singular one.
        singular = self.rank < len(variances)
        arithmetic = (
            10 * eps**0.75 * (variances.sum() if singular else len(variances) * variances.min())
        )
        return float(max(arithmetic, _rounding_floor(self.sample, self.problem.units.kinds)))

    def _statistical_floor(self, g: int) -> float:
        data, known = self.problem.data, self.problem.floors
        if g not in known:
            known[g] = self._least_variance(g) * fading(data.total_weight, data.p, g)
        return known[g]

    def _least_variance(self, g: int) -> float:
        """That of the best k-means partition."""
        sample, rng = self.sample, np.random.default_rng(g)
        if self.rank == 0:
            return 0.0
        kept = sample.inliers(NOISE_SHARE if g > 1 else 0, g)
        weights = sample.weights[kept]
        views = [sample.raw, sample.standardised, sample.whitened] if g > 1 else [sample.raw]
        tried = np.array([partitions.kmeans(view[kept], weights, g, rng, TRIES) for view in views])
        rows = sample.raw[kept], sample.whitened[kept]
        least, rank, best = thinnest(*rows, weights, tried, self.rank)
        if rank == 0:  # every cluster is a single point
            return self._least_variance(1) / 100 if g > 1 else 0.0
        if sample.data.n_gaps and rank == sample.data.p:
            # Filled gaps inflate the thinnest direction, so estimate it from the observed cells.
            labels = np.full(sample.n, -1)
            labels[kept] = best
            tol = 1e-3 if self.problem.rough else 1e-9
            return pooled_with_gaps(sample, labels, float(least) / 100, tol)[0]
        return float(least)


def _rounding_floor(sample: Sample, kinds: tuple[str, ...]) -> float:
    """h²/3 for the coarsest rounding step h.

    Gaussians of that variance on a grid of step h add up to a density that is flat within 0.3%.
    Narrower ones would peak on the grid, and so be rewarded for ties alone. An ordinal column
    has no density to peak.
    """
    varies = sample.sd > 0
    steps = np.array([_rounding_step(column, sample) for column in sample.values.T[varies]])
    steps[np.array(kinds)[varies] == "ordinal"] = 0
    variances = sample.sd[varies] ** 2
    # One floor serves all columns, so it must not blur away one that is recorded more finely.
    harmless = [h for h in steps if (h**2 / 3 <= variances[steps < h / 2] / 2).all()]
    return max(harmless, default=0.0) ** 2 / 3


def _rounding_step(column: np.ndarray, sample: Sample) -> float:
    """The typical distance between a column's values if they are mostly tied, or else 0."""
    values, counts = tally(column, sample.weights)
    # Two values are no sign of a grid: any two lie on one.
    if len(values) < 3 or len(values) > counts.sum() / sample.inflation / 2:
        return 0.0
    gaps = np.diff(values)
    closest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return float(np.quantile(closest, 0.5, weights=counts, method="inverted_cdf"))
