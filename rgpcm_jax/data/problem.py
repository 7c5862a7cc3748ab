"""Preprocess a table into a `Problem`: its validated rows, their units, and the call's options.

The caller's *original* units become the *fitted* ones under `scale=True` or a transform, and
the bounds are in fitted units. The engine's *working* units are the fitted ones centred and divided
by a power of two, which keeps every square within range and loses no digits.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.box import Box, smallest_box
from rgpcm_jax.data.column_summary import Columns, summarise
from rgpcm_jax.data.kinds import read_kinds
from rgpcm_jax.data.matrix import MISSING_REMEDY, Matrix, check_known, count_missing
from rgpcm_jax.data.options import Options, Pair
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.projection import Projection
from rgpcm_jax.data.sample import LARGE_SAMPLE_ROWS, Sample, draw_sample, some_rows
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.data.weights import row_weights
from rgpcm_jax.engine.data import Data
from rgpcm_jax.errors import InputError, Log, current_log, spelled
from rgpcm_jax.machine import require

V = TypeVar("V", float, np.ndarray)

QUANTILES = 400


@dataclass(frozen=True, eq=False)
class Units:
    """fitted = (transform(original) − center) / scale = zero + size·working."""

    center: np.ndarray
    scale: np.ndarray
    power: Power | None = None
    zero: np.ndarray | float = 0.0
    size: float = 1.0
    ties: Ties | None = None  # in the original units
    projection: Projection | None = None  # only in `wide.ProjectedUnits`

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("continuous",) * len(self.center) if self.ties is None else self.ties.kinds

    @property
    def fitted_ties(self) -> Ties | None:
        return self.ties.mapped(self.to_fitted) if self.ties else None

    def exact(self, x: np.ndarray) -> np.ndarray:
        """Mark the cells that have a density. The others have a probability, with no units."""
        return np.equal(*self.ties.intervals(np.asarray(x, float))) if self.ties else ~np.isnan(x)

    def transformed(self, x: np.ndarray) -> np.ndarray:
        return x if self.power is None else self.power.forward(x)

    def to_fitted(self, x: np.ndarray) -> np.ndarray:
        return (self.transformed(x) - self.center) / self.scale

    def to_original(self, fitted: np.ndarray) -> np.ndarray:
        y = self.center + self.scale * fitted
        return y if self.power is None else self.power.inverse(y)

    def as_data(self, x: np.ndarray, max_missing: int) -> Data:
        """Return rows of the original columns as fitted blocks take them."""
        numbers = self.transformed(x), self.center, self.scale, np.dtype(float)
        return Data(*numbers, max_missing=max_missing)

    def recorded(
        self, fitted: np.ndarray, rng: Generator | None = None, at: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a block's values as they would be recorded. `at` marks the cells on hurdles."""
        x = self.to_original(fitted)
        return self.ties.recorded(x, rng, at) if self.ties else x

    def imputed(self, x: np.ndarray) -> np.ndarray:
        """Copy rows, and fill any missing cells that the blocks would not see."""
        return np.array(x, np.float64)

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-density and the squared length of what the blocks do not see of a row."""
        return np.zeros(len(x)), np.zeros(len(x))

    def original_estimates(self, fitted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Convert estimates to original units, through normal quantiles if there is a power."""
        if "mean" not in fitted:
            return fitted
        means = fitted["mean"]
        variances = fitted["variance"]
        if self.power is None:
            return fitted | {"mean": self.to_original(means), "variance": variances * self.scale**2}
        normal = ndtri((np.arange(QUANTILES)[:, None] + 0.5) / QUANTILES)
        normal = normal / normal.std()
        centres = means.copy()
        spreads = variances.copy()
        for k in np.ndindex(means.shape[:-1]):
            points = self.to_original(means[k] + np.sqrt(variances[k]) * normal)
            centres[k] = points.mean(0)
            spreads[k] = points.var(0)
        return fitted | {"mean": centres, "variance": spreads}

    def log_jacobian(self, x: np.ndarray, any_missing: bool) -> np.ndarray:
        """Return the term that takes each row's log-density from fitted to original units."""
        logs = np.log(self.scale)
        if not (any_missing or self.power or self.ties):
            return np.full(len(x), -logs.sum())
        terms = np.empty(len(x))
        for rows in row_blocks(*x.shape):
            slopes = 0 if self.power is None else self.power.log_slopes(x[rows])
            terms[rows] = np.where(self.exact(x[rows]), slopes - logs, 0).sum(1)
        return terms

    def fitted_points(self, working: np.ndarray) -> np.ndarray:
        return self.zero + self.size * working

    def working_points(self, fitted: np.ndarray) -> np.ndarray:
        return (fitted - self.zero) / self.size

    def fitted_variances(self, working: V) -> V:
        return working * self.size**2

    def working_variances(self, fitted: V) -> V:
        return fitted / self.size**2

    def scaled_covariances(self, original: np.ndarray, sign: int = 1) -> np.ndarray:
        """Convert matrices to fitted units, or back if `sign` is −1. Powers are ignored."""
        return original / np.outer(self.scale, self.scale) ** sign


class Source(NamedTuple):
    """The caller's table, and the units that take it to a problem's columns."""

    matrix: Matrix
    units: Units
    loglik: float = 0.0  # of the `residuals`, with the table's own `unscaling`


@dataclass(frozen=True, eq=False)
class Problem:
    matrix: Matrix  # after the transform, if there is one
    columns: Columns
    options: Options
    data: Data
    units: Units
    box: Box | None  # of the noise component, in working units
    unscaling: float = 0.0  # takes a log-likelihood from the fitted units to the original ones
    approximate: bool = False  # True if the bounds need only a digit or two of accuracy
    source: Source | None = None  # if the columns are principal scores
    log: Log = field(default_factory=current_log)
    bounds: dict[int, Pair] = field(default_factory=dict, init=False)  # automatic bounds, by G

    @property
    def original(self) -> Source:
        return self.source or Source(self.matrix, self.units)

    @property
    def loglik_shift(self) -> float:
        """What takes the engine's log-likelihood to that of the caller's table, in its units."""
        return self.unscaling + self.original.loglik

    @cached_property
    def sample(self) -> Sample:
        return draw_sample(self.data, self.columns.sd / self.data.unit, self.options.seed)

    @cached_property
    def large_sample(self) -> Sample:
        """A sample in which each of many clusters still has many rows."""
        if self.sample.complete:
            return self.sample
        return draw_sample(self.data, self.sample.sd, self.options.seed, LARGE_SAMPLE_ROWS)

    @cached_property
    def some_rows(self) -> np.ndarray:
        return some_rows(self.data, self.options.seed)

    @cached_property
    def ties(self) -> Ties | None:
        """The recorded values that stand for intervals, in working units, if there are any."""
        ties = self.units.fitted_ties
        return ties and ties.mapped(self.units.working_points)

    @property
    def variances(self) -> np.ndarray:
        """The variances of the columns, in working units."""
        return (self.columns.sd / self.data.unit) ** 2

    @cached_property
    def all_known(self) -> bool:
        known = self.data.known
        return known is not None and not self.data.frequencies()[known < 0].any()

    def with_options(self, **changes: Any) -> "Problem":
        return replace(self, options=replace(self.options, **changes))

    def why_infeasible(self, g: int) -> str | None:
        """Return the reason why `g` components cannot be fitted, or None if they can."""
        size, labels, x = map(spelled, ("n_components", "known_labels", "x"))
        known = self.data.known
        if known is not None and known.max() >= g:
            return (
                f"{labels} names component {known.max()}, counting from 0, but {size} is only {g}."
            )
        if known is not None and self.all_known and (absent := np.setdiff1d(range(g), known)).size:
            return f"{size} is {g}, but {labels} leaves component {absent[0]} no row."
        if g > self.data.n:
            return f"{size} is {g}, but {x} has only {self.data.n} rows. Ask for fewer."
        head = slice(4 * g + 16)  # nearly always enough rows, which avoids drawing the sample
        if len(np.unique(self.data.keys(head))) <= g and self.sample.n < g:
            return f"{size} is {g}, but {x} has only {self.sample.n} distinct rows. Ask for fewer."
        return None


def preprocess(matrix: Matrix, options: Options, like: Units | None = None) -> Problem:
    """Validate the data and choose units. If given, `like` supplies fitted units and ties."""
    max_missing = count_missing(matrix, options.missing == "em", MISSING_REMEDY)
    if len(matrix.values) == 1:
        raise InputError(
            f"{spelled('x')} has only 1 row (1 sample), and a covariance needs at least 2."
        )
    weights = row_weights(matrix, max_missing)
    known = None if matrix.known is None else check_known(matrix.known, weights)
    ties = like.ties if like else matrix.kinds and read_kinds(matrix, weights)
    if isinstance(ties, Ties) and not like:
        matrix = matrix._replace(codes=ties.with_hurdles(matrix.values, matrix.codes))
    problem = _settle_units(matrix, options, weights, known, max_missing, like or options.scale)
    if ties and options.noise:
        raise InputError(
            f"{spelled('noise', True)} spreads outliers over a box, and an ordinal or censored "
            f"column has open ends. Use {spelled('family', 't')} for the outliers, or leave out "
            "kinds."
        )
    if options.noise and matrix.codes is not None:
        raise InputError(
            f"{spelled('noise', True)} spreads outliers over a box of numbers, and x has "
            "categorical columns, or columns with their own distribution. Drop those, or use "
            f"{spelled('family', 't')} for the outliers."
        )
    if not isinstance(ties, Ties):
        return problem
    units = replace(problem.units, ties=ties)
    return _in_units(problem, units, problem, units)


def transformed(raw: Problem, power: Power) -> Problem:
    """Transform and standardise the columns, keeping likelihoods comparable with `raw`'s."""
    matrix = _with_powers(raw, power)
    data = raw.data
    new = _settle_units(matrix, raw.options, data.weights, data.known, data.max_missing, True)
    units = replace(new.units, power=power, ties=raw.units.ties)
    return replace(_in_units(new, units, raw, raw.units), approximate=raw.approximate)


def with_rows_of(tied: Problem, smooth: Problem, reference: Units) -> Problem:
    """Put the rows and ties of `tied` in the units of `smooth`, so that runs can transfer."""
    power = smooth.units.power
    ties = tied.units.ties
    matrix = tied.matrix if power is None else _with_powers(tied, power)
    data = replace(tied.data, x=matrix.values, origin=smooth.data.origin, unit=smooth.data.unit)
    new = replace(smooth, matrix=matrix, data=data)
    return _in_units(new, replace(smooth.units, ties=ties), tied, replace(reference, ties=ties))


def _with_powers(raw: Problem, power: Power) -> Matrix:
    data = raw.data
    require(8 * data.n * data.p, "A transformed copy of x", "Leave out the transform.")
    values = np.empty((data.n, data.p))
    for rows in row_blocks(data.n, 8 * data.p):
        values[rows] = power.forward(data.x[rows])
    return raw.matrix._replace(values=values)


def _in_units(problem: Problem, units: Units, raw: Problem, reference: Units) -> Problem:
    """Set the units, and the offset that gives likelihoods in `reference`'s fitted units."""
    offset = unscaling = 0.0
    for rows in row_blocks(raw.data.n, 8 * raw.data.p):
        x = raw.data.x[rows]
        weights = raw.data.frequencies(rows)
        to_original = reference.log_jacobian(x, True)
        jacobian = units.log_jacobian(x, True) - to_original
        offset += weights @ (jacobian - units.exact(x).sum(1) * np.log(units.size))
        unscaling += weights @ to_original
    data = replace(problem.data, offset=float(offset))
    return replace(problem, units=units, data=data, unscaling=float(unscaling))


def _settle_units(
    matrix: Matrix,
    options: Options,
    weights: np.ndarray | None,
    known: np.ndarray | None,
    max_missing: int,
    standardise: bool | Units,  # or existing units to reuse
) -> Problem:
    columns = summarise(matrix, weights, max_missing > 0)
    p = matrix.values.shape[1]
    varies = columns.sd > 0
    center = columns.mean if standardise else np.zeros(p)
    scale = np.where(varies, columns.sd, 1) if standardise else np.ones(p)
    if isinstance(standardise, Units):
        center = standardise.center
        scale = standardise.scale
    spreads = np.log2(columns.sd[varies] / scale[varies]) if varies.any() else np.zeros(1)
    reach = 450 if options.dtype == np.float64 else 40  # the log₂ sd whose square stays in range
    if np.abs(spreads).max() > 450 or np.ptp(spreads) > min(reach, 300):
        raise InputError(
            f"{spelled('x')} has columns with standard deviations from {2 ** spreads.min():.1e} to "
            f"{2 ** spreads.max():.1e}, too extreme to square in {options.dtype}. Pass "
            f"{spelled('scale', True)}."
        )
    size = 2.0 ** round((spreads.min() + spreads.max()) / 2)

    offset = -float(columns.observed.sum() * np.log(size))
    q = 0 if matrix.codes is None else matrix.codes.shape[1]
    q -= len(matrix.categories.assigned) if matrix.categories else 0
    data = Data(matrix.values, columns.mean, scale * size, options.dtype, weights, known)
    data = replace(
        data, max_missing=max_missing, offset=offset, codes=matrix.codes, n_categorical=q
    )

    box = None
    if options.noise and matrix.codes is None:
        if not varies.all():
            raise InputError(
                f"{spelled('noise', True)} needs a bounding box with volume, but "
                f"{matrix.name(varies.argmin())} of {spelled('x')} is constant. Drop that column."
            )
        box = smallest_box(data, columns)
        data = replace(data, log_ranges=box.log_ranges)
    units = Units(center, scale, None, (columns.mean - center) / scale, size)
    unscaling = -float(columns.observed @ np.log(scale))
    return Problem(matrix, columns, options, data, units, box, unscaling)
