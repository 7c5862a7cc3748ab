"""Turn the `bounds` option into two numbers.

The bounds are in working units here. docs/method.md gives the reasons.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import one_hot, row_blocks
from rgpcm_jax.blocks.pooled import pooled_eigenvalues
from rgpcm_jax.data.options import Pair
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import RANK_TOLERANCE, Sample, tally
from rgpcm_jax.errors import InputError, abridged, spelled
from rgpcm_jax.kernels.ratio import Ratio

REFERENCE_COMPONENTS = range(1, 10)

# Maps numbers of groups to k-means labels (tries, sets, n) for each, in which −1 is noise.
Partitions = Callable[[list[int]], list[np.ndarray]]


def resolve_bounds(
    problems: list[Problem], sample: Sample, components: list[int], partitions: Partitions
) -> np.ndarray:
    """Return the bounds, (problems, components, 2). For "cv", return the automatic bounds."""
    if problems[0].data.p and problems[0].options.bounds in ("auto", "cv"):
        return automatic(problems, sample, components, partitions)
    return np.array([[_stated(problem)] * len(components) for problem in problems])


def _stated(problem: Problem) -> Pair:
    bounds = problem.options.bounds
    convert = problem.units.working_variances
    if not problem.data.p or isinstance(bounds, Ratio):
        return 0.0, np.inf
    if isinstance(bounds, str):
        return sample_bounds(problem)
    return convert(bounds[0]), convert(bounds[1])


def relative_error(n: float, p: int, g: int) -> float:
    """Approximate the relative error of an eigenvalue from n/G rows, which scales the floor."""
    return min(1, 2 * np.sqrt(p * g / n))


def automatic(
    problems: list[Problem], sample: Sample, components: list[int], partitions: Partitions
) -> np.ndarray:
    """Return the automatic bounds, (problems, components, 2). `sample` has every problem's rows."""
    first = problems[0]
    if new := [g for g in components if g not in first.bounds]:
        # Along a direction without spread, the floor alone sets the likelihood. It must then be the
        # same for every G, or it would choose G by itself.
        singular = first.sample.rank < first.data.p
        usual = [g for g in REFERENCE_COMPONENTS if g == 1 or 2 * g <= sample.n]
        tried = usual if singular else new
        variances = _least_variances(first, sample, partitions(tried))
        for problem, least in zip(problems, variances.T, strict=True):
            n = problem.data.total_weight
            p = problem.data.p
            columns = problem.columns
            floors = least * [relative_error(n, p, g) for g in tried]
            floors = np.full(len(new), floors.min()) if singular else floors
            # No group of rows has a variance above the square of half the bounding box's diagonal.
            ceiling = (((columns.high - columns.low) / problem.data.unit / 2) ** 2).sum()
            for g, floor in zip(new, np.maximum(floors, least_floor(problem)), strict=True):
                problem.bounds[g] = floor, max(floor, ceiling)
    return np.array([[problem.bounds[g] for g in components] for problem in problems])


def least_floor(problem: Problem) -> float:
    """Return the lowest floor that the rounding of the data and of the arithmetic allows."""
    sample = problem.sample
    eps = np.finfo(problem.data.dtype).eps
    variances = sample.sd[sample.sd > 0] ** 2
    if not len(variances):
        return 1e-6
    # A covariance must stay well enough conditioned to be told from a singular one.
    size = variances.sum() if sample.rank < len(variances) else len(variances) * variances.min()
    return float(max(10 * eps**0.75 * size, _rounding_floor(sample, problem.units.kinds)))


def _least_variances(problem: Problem, sample: Sample, each: list[np.ndarray]) -> np.ndarray:
    """Return the least variance within groups, (numbers of groups, data sets)."""
    found = [_least_variance(problem, sample, tried) for tried in each]
    least = np.array([own.variances for own in found])
    # Imputed values inflate the thinnest direction, so estimate it from the observed cells.
    due = [k for k, own in enumerate(found) if own.full_rank and sample.data.max_missing]
    if due:
        labels = np.array([found[k].labels for k in due])
        tol = 1e-3 if problem.approximate else 1e-9
        least[due, 0] = pooled_eigenvalues(problem, labels, least[due, 0] / 100, tol).min(1)
    return least


class _Least(NamedTuple):
    variances: np.ndarray  # for each data set
    labels: np.ndarray  # the best partition of the first data set
    full_rank: bool = False  # True if that leaves spread in every direction


def _least_variance(problem: Problem, sample: Sample, tried: np.ndarray) -> _Least:
    """Return each data set's least positive eigenvalue of W, under the best partition `tried`.

    Partitions are compared by det W, so the choice does not depend on the columns' scales.
    """
    weights = sample.weights * (tried[0] >= 0)
    rank = problem.sample.rank
    g = tried.max() + 1
    if rank == 0:
        return _Least(np.zeros(1), tried[0, 0])

    def residuals(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        z = one_hot(labels, g).astype(float)
        members = z * weights[:, None]
        means = members @ x / np.maximum(members.sum(-1, keepdims=True), 1e-300)
        return (x - z.mT @ means) * np.sqrt(weights / weights.sum(1, keepdims=True))[..., None]

    white = residuals(sample.whitened, tried)
    spectra = np.maximum(np.linalg.eigvalsh(white.mT @ white), RANK_TOLERANCE**2)
    best = np.log(spectra).sum(-1).argmin(0), np.arange(len(weights))
    ranks = np.minimum(rank, (spectra[best] > RANK_TOLERANCE**2).sum(-1))
    widths = np.linalg.svd(residuals(sample.raw, tried[best]), compute_uv=False)
    least = widths[best[1], ranks - 1] ** 2
    if g > 1 and not ranks.all():  # every cluster is a single point
        whole = _least_variance(problem, sample, 0 * tried[:1]).variances
        return _Least(np.where(ranks > 0, least, whole / 100), tried[best][0])
    return _Least(least, tried[best][0], ranks[0] == sample.data.p)


def _rounding_floor(sample: Sample, kinds: tuple[str, ...]) -> float:
    """Return h²/3 for the coarsest rounding step h.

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
    """Return the typical distance between a column's values if most are tied, or else 0."""
    values, counts = tally(column, sample.weights)
    # Two values are no sign of a grid: any two lie on one.
    if len(values) < 3 or len(values) > counts.sum() / sample.inflation / 2:
        return 0.0
    spacings = np.diff(values)
    closest = np.minimum(np.append(spacings, np.inf), np.append(np.inf, spacings))
    return float(np.quantile(closest, 0.5, weights=counts, method="inverted_cdf"))


def sample_bounds(problem: Problem) -> Pair:
    """Return the extreme eigenvalues of the sample covariance (ddof=1), in working units."""
    if cause := singularity(problem):
        raise InputError(
            f"{spelled('bounds', 'sample')} has no floor: the covariance of {spelled('x')} is "
            f"singular, because {cause}. Use {spelled('bounds', 'auto')}, or give (lower, upper)."
        )
    data = problem.data
    total = problem.data.total_weight
    if data.max_missing:
        one_group = np.zeros((1, problem.sample.n), int)
        floor = np.array([1e-10 * problem.sample.sd.min() ** 2])
        eigenvalues = pooled_eigenvalues(problem, one_group, floor, 1e-9) * total / (total - 1)
        return float(eigenvalues.min()), float(eigenvalues.max())
    # A running QR factor keeps the digits of small eigenvalues, which squaring would lose.
    factor = np.empty((0, data.p))
    for rows in row_blocks(data.n, data.p):
        block = data.values(rows) * np.sqrt(data.frequencies(rows))[:, None]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    eigenvalues = np.linalg.svd(factor, compute_uv=False) ** 2 / (total - 1)
    return float(eigenvalues[-1]), float(eigenvalues[0])


def singularity(problem: Problem) -> str | None:
    """Say why the covariance of the data is singular, or return None if it is not."""
    matrix = problem.matrix
    p = problem.data.p
    if len(constant := np.flatnonzero(problem.columns.sd == 0)):
        return f"{_named(problem, constant)} {'is' if len(constant) == 1 else 'are'} constant"
    if not p:
        return None
    sample = problem.sample
    if sample.n <= p:
        return f"there are only {sample.n} distinct rows for {p} columns (p >= n)"
    if sample.rank == p:
        return None
    involved = np.flatnonzero(collinear_columns(problem))
    if len(involved) == 1:
        return f"{matrix.name(involved[0])} is nearly constant"
    return f"{_named(problem, involved)} are collinear (one is a linear combination of the others)"


def collinear_columns(problem: Problem) -> np.ndarray:
    """Mark the columns that take part in a direction without spread. This requires n > p."""
    sample = problem.sample
    if sample.rank == problem.data.p:
        return np.zeros(problem.data.p, bool)
    centred = sample.unfilled.standardised - sample.unfilled.standardised.mean(0)
    flat = np.abs(np.linalg.svd(centred, full_matrices=False)[2][sample.rank :]).max(0)
    return flat > 1e-3 * flat.max()


def _named(problem: Problem, columns: np.ndarray) -> str:
    return abridged(map(problem.matrix.name, columns))
