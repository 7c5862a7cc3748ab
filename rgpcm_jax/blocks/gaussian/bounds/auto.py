"""The rule behind bounds="auto", in working units. docs/method.md gives its reasons."""

from collections.abc import Callable

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.gaps import pooled_with_gaps
from rgpcm_jax.engine.data import one_hot
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import RANK_TOLERANCE, Sample
from rgpcm_jax.problem.ties import tally

REFERENCE_COMPONENTS = range(1, 10)

# For each of some numbers of groups, k-means labels (tries, sets, n) in which −1 is noise.
Partitions = Callable[[list[int]], list[np.ndarray]]


def fading(n: float, p: int, g: int) -> float:
    """About the relative error of an eigenvalue from n/G rows. The floor fades with it."""
    return min(1, 2 * np.sqrt(p * g / n))


def automatic(
    problems: list[Problem], sample: Sample, components: list[int], partitions: Partitions
) -> np.ndarray:
    """(problems, components, 2). `sample` holds the rows of them all."""
    first = problems[0]
    if new := [g for g in components if g not in first.bounds]:
        # Along a direction without spread, the floor alone sets the likelihood. It must then be the
        # same for every G, or it would choose G by itself.
        singular = first.sample.rank < first.data.p
        usual = [g for g in REFERENCE_COMPONENTS if g == 1 or 2 * g <= sample.n]
        tried = usual if singular else new
        variances = np.array([_least_variance(first, sample, each) for each in partitions(tried)])
        for problem, own in zip(problems, variances.T, strict=True):
            n, p, columns = problem.data.total_weight, problem.data.p, problem.columns
            floors = own * [fading(n, p, g) for g in tried]
            floors = np.maximum(
                [floors.min()] * len(new) if singular else floors, least_floor(problem)
            )
            # No group of rows has a variance above the square of half the bounding box's diagonal.
            ceiling = (((columns.high - columns.low) / problem.data.unit / 2) ** 2).sum()
            problem.bounds.update(
                (g, (a, max(a, ceiling))) for g, a in zip(new, floors, strict=True)
            )
    return np.array([[problem.bounds[g] for g in components] for problem in problems])


def least_floor(problem: Problem) -> float:
    """What the rounding of the data, and of the arithmetic, demands."""
    sample, eps = problem.sample, np.finfo(problem.data.dtype).eps
    variances = sample.sd[sample.sd > 0] ** 2
    if not len(variances):
        return 1e-6
    # A covariance must stay well enough conditioned to be told from a singular one.
    size = variances.sum() if sample.rank < len(variances) else len(variances) * variances.min()
    return float(max(10 * eps**0.75 * size, _rounding_floor(sample, problem.units.kinds)))


def _least_variance(problem: Problem, sample: Sample, tried: np.ndarray) -> np.ndarray:
    """Each set's least positive eigenvalue of W, under the best of the partitions `tried`.

    Partitions compare by det W, which depends on no scaling of the columns.
    """
    weights, rank, g = sample.weights * (tried[0] >= 0), problem.sample.rank, tried.max() + 1
    if rank == 0:
        return np.zeros(1)

    def residuals(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        z = one_hot(labels, g).astype(float)
        members = z * weights[:, None]
        means = members @ x / np.maximum(members.sum(-1, keepdims=True), 1e-300)
        return (x - z.mT @ means) * np.sqrt(weights / weights.sum(1, keepdims=True))[..., None]

    white = residuals(sample.whitened, tried)
    spectra = np.maximum(np.linalg.eigvalsh(white.mT @ white), RANK_TOLERANCE**2)
    best = np.log(spectra).sum(-1).argmin(0), np.arange(len(weights))
    ranks = np.minimum(rank, (spectra[best] > RANK_TOLERANCE**2).sum(-1))
    least = (
        np.linalg.svd(residuals(sample.raw, tried[best]), compute_uv=False)[best[1], ranks - 1] ** 2
    )
    if g > 1 and not ranks.all():  # every cluster is a single point
        return np.where(ranks > 0, least, _least_variance(problem, sample, 0 * tried[:1]) / 100)
    if sample.data.n_gaps and ranks[0] == sample.data.p:
        # Filled gaps inflate the thinnest direction, so estimate it from the observed cells.
        tol = 1e-3 if problem.rough else 1e-9
        least[0] = pooled_with_gaps(sample, tried[best][0], least[0] / 100, tol)[0]
    return least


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
