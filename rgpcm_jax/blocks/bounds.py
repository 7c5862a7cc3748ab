"""Turn the `bounds` option into two numbers, and check whether a fit's floor inflates a cluster.

The bounds are in working units here. docs/method.md gives the reasons.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import one_hot, row_blocks, take
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.pooled import pooled_eigenvalues
from rgpcm_jax.data.options import Pair
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import (
    MANY_ROWS,
    RANK_TOLERANCE,
    STILL_MANY,
    Sample,
    many_rows,
    mostly_tied,
    tally,
)
from rgpcm_jax.engine.block import Part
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


# A floor is visible once it doubles a standard deviation.
INFLATION = 4


class Spread(NamedTuple):
    """The eigenvalues of some runs, and the variances that they would equal without bounds."""

    eigenvalues: np.ndarray  # (runs, G, p) as fitted
    variances: np.ndarray  # (runs, G, p)
    axes: np.ndarray  # (runs, G, p, p)
    counts: np.ndarray  # (runs, G) the rows that the variances are estimated from
    pooled: np.ndarray  # (runs, G) True if the counts include other components' rows
    floor: np.ndarray  # (runs,)
    on_floor: np.ndarray  # (runs, G, p) which eigenvalues are on the floor
    expected: np.ndarray  # (runs, G) the least variance that chance explains
    inflated: np.ndarray  # (runs, G, p) on the floor, under `expected`, and with many rows


def spread_of(block: Gaussian, part: Part, floor: np.ndarray) -> Spread:
    params, moments = part
    model = block.model
    assert moments is not None
    fitted = params.eigenvalues
    axes = params.axes
    own = moments.counts
    scatter = moments.scatter
    variances = scatter if axes is None else (axes * (scatter @ axes)).sum(-2)
    counts = own
    shares = (own / own.sum(1, keepdims=True))[:, None]
    if model.shares_eigenvalues:
        variances = shares @ variances
        # Components that turn their own axes can each lay a thin one along their own few rows.
        pool = np.max if model.orientation == "own" else np.sum
        counts = pool(own, 1, keepdims=True) * (own > 0)
    elif model.rule == "equal_shape":
        ratios = variances / fitted
        variances = fitted * ratios.mean(2, keepdims=True) * (shares @ ratios)
    variances = variances.mean(2, keepdims=True) if model.spherical else variances
    variances = np.broadcast_to(variances, fitted.shape)
    p = fitted.shape[2]
    axes = np.broadcast_to(np.eye(p) if axes is None else axes, (*fitted.shape, p))
    on_floor = (fitted <= floor[:, None, None] * (1 + 1e-5)) & (own > 0)[..., None]
    # The least eigenvalue of m rows falls short by this factor (Marchenko and Pastur).
    columns = 1 if model.diagonal else block.p
    expected = floor[:, None] * (1 - np.sqrt(columns / np.maximum(counts, columns))) ** 2
    inflated = (
        on_floor & (variances < expected[..., None]) & (counts >= many_rows(block.p))[..., None]
    )
    pooled = counts > own
    return Spread(fitted, variances, axes, counts, pooled, floor, on_floor, expected, inflated)


class FloorCheck:
    """A check of run `k` against its rows. `labels()` assigns the large sample's, if needed."""

    def __init__(
        self, spread: Spread, k: int, problem: Problem, labels: Callable[[], np.ndarray]
    ) -> None:
        self.spread = take(spread, k)
        self.problem = problem
        self._find_labels = labels
        self.floor, self.on_floor = float(self.spread.floor), self.spread.on_floor

    @property
    def loss(self) -> float:
        """The log L that the floor costs where it inflates components, as their rows stand."""
        ratios = np.where(self.spread.inflated, self.spread.variances / self.floor, 1).clip(1e-12)
        sizes = self.spread.counts / np.where(self.spread.pooled, self.spread.pooled.sum(), 1)
        return float(sizes @ (ratios - 1 - np.log(ratios)).sum(1) / 2)

    def supported_floor(self, factor: float) -> float:
        """Return the floor, lowered if a sound component is `factor` times too narrow for it."""
        found = ((k, j, self._variance(k, j)) for k, j in np.argwhere(self.spread.inflated))
        most = self.spread.expected / factor
        variances = [v for k, j, v in found if 0 < v < most[k] and self._supported(k, j)]
        if not variances:
            return self.floor
        # Whole halvings do not depend on the last digits of a fit.
        return self.floor * 2 ** np.floor(np.log2(min(variances) / 3 / self.floor))

    def supported_below(self, floor: float) -> bool:
        below = (self.spread.eigenvalues < floor) & (self.spread.counts > 0)[:, None]
        return all(self._supported(k, j, STILL_MANY * MANY_ROWS) for k, j in np.argwhere(below))

    def n_inflated(self) -> int:
        """Count the components that the floor makes twice as wide as their rows on some axis."""
        floor = self.floor / INFLATION
        return len({k for k, j in np.argwhere(self.on_floor) if self._variance(k, j) < floor})

    @cached_property
    def labels(self) -> np.ndarray:
        return self._find_labels()

    def _rows(self, k: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return component k's rows observed on axis j, their weights, and the axis's columns."""
        sample = self.problem.large_sample
        sizes = np.abs(self.spread.axes[k, :, j])
        involved = sizes >= sizes.max() / 10
        mine = (self.labels == k) & ~np.isnan(sample.values[:, involved]).any(1)
        return sample.values[mine], sample.weights[mine], involved

    def _variance(self, k: int, j: int) -> float:
        """Estimate the variance of component k along its axis j, without the floor.

        A component that the floor has widened takes in its neighbours' rows. So the variance is
        capped at an estimate from the quartiles, which is doubled to allow for sampling error.
        """
        variance = self.spread.variances[k, j]
        if self.spread.pooled[k]:
            return variance
        rows, weights, _ = self._rows(k, j)
        if weights.sum() < MANY_ROWS:
            return variance
        along = np.nan_to_num(rows) @ self.spread.axes[k, :, j]
        lower, upper = np.quantile(along, [0.25, 0.75], weights=weights, method="inverted_cdf")
        step = np.nan_to_num(self._step(k, j), posinf=0)  # quartiles may coincide on a grid
        return min(variance, max(2 * ((upper - lower) / 1.349) ** 2, step**2 / 3))

    def _supported(self, k: int, j: int, least_rows: float = MANY_ROWS) -> bool:
        """True if the variance on axis j rests on many rows, and is too wide to come from ties."""
        rows, weights, _ = self._rows(k, j)
        step = self._step(k, j)
        # On a grid, many rows share a few values.
        n = weights.sum() / self.problem.large_sample.inflation if step else len(rows)
        if n < least_rows and not self.spread.pooled[k]:
            return False
        along = np.nan_to_num(rows) @ self.spread.axes[k, :, j]
        return not step or bool(len(rows) > 2 and np.cov(along, aweights=weights) > step**2 / 4)

    def _step(self, k: int, j: int) -> float:
        """Return the coarsest grid among the axis's columns in which component k is mostly tied.

        It is infinite if under three of such a column's values are repeated, which show no grid.
        """
        rows, weights, involved = self._rows(k, j)
        step = 0.0
        for values, counts in (tally(column, weights) for column in rows.T[involved]):
            repeated = values[counts > 1.5 * self.problem.large_sample.inflation]
            if mostly_tied(counts):
                step = max(step, np.median(np.diff(repeated)) if len(repeated) > 2 else np.inf)
        return step
