"""Check the data once, and settle the three sets of units.

The caller's units become the *fitted* ones under `scale=True`; results are in those. The engine's
*working* units are the fitted ones centred and divided by a power of two, which keeps every square
within range and loses no digits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.constraints import Ratio
from rgpcm_jax.engine.data import Data, row_blocks
from rgpcm_jax.engine.jobs import Settings
from rgpcm_jax.fitting.options import Options
from rgpcm_jax.fitting.starts.sample import Sample, draw_sample
from rgpcm_jax.inputs import Matrix, as_matrix, count_gaps


class Columns(NamedTuple):
    """Each column's weighted summary over its observed cells, in the caller's units."""

    observed: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    matrix: Matrix
    columns: Columns
    options: Options
    data: Data
    center: np.ndarray
    scale: np.ndarray
    size: float  # one working unit, in fitted units

    @cached_property
    def sample(self) -> Sample:
        return draw_sample(self.data, self.columns.sd / self.data.unit)

    @cached_property
    def settings(self) -> Settings:
        options = self.options
        offset = -float(self.columns.observed.sum() * np.log(self.size))
        ratio = isinstance(options.bounds, Ratio)
        batch_size = options.batch_size if (options.batch_size or np.inf) < self.data.n else None
        return Settings(
            *(options.tol, options.max_iter, options.inner_iter, ratio, offset),
            *(options.devices, options.seed, batch_size, options.step_size),
        )

    @property
    def mean_variance(self) -> float:
        """In fitted units."""
        return float(np.mean((self.columns.sd / self.scale) ** 2))

    @cached_property
    def all_known(self) -> bool:
        known = self.data.known
        return known is not None and not self.data.frequencies()[known < 0].any()

    def obstacle(self, g: int) -> str | None:
        """Why `g` components cannot be fitted, if they cannot."""
        known = self.data.known
        if known is not None and known.max() >= g:
            return f"known_labels names component {known.max()}, but n_components is only {g}."
        if (
            known is not None
            and self.all_known
            and (absent := set(range(g)) - set(np.unique(known)))
        ):
            return f"n_components is {g}, but known_labels leaves component {min(absent)} no row."
        if g > self.data.n:
            return f"n_components is {g}, but x has only {self.data.n} rows. Ask for fewer."
        head = slice(4 * g + 16)  # nearly always enough, which spares drawing the sample
        if len(np.unique(np.nan_to_num(self.data.values(head)), axis=0)) <= g and self.sample.n < g:
            return (
                f"n_components is {g}, but x has only {self.sample.n} distinct rows. Ask for fewer."
            )
        return None


def pose(x: Any, sample_weight: Any, known_labels: Any, options: Options) -> Problem:
    matrix = as_matrix(x)
    n, p = matrix.values.shape
    n_gaps = count_gaps(
        matrix, options.allow_gaps, "Remove the row, or pass missing='em' to fit through gaps."
    )
    if n == 1:
        raise ValueError("x has only 1 row (1 sample), and a covariance needs at least 2.")
    weights = None if sample_weight is None else _weights(sample_weight, n)
    known = None if known_labels is None else _known(known_labels, weights, n)
    columns = _summarise(matrix, weights, n_gaps > 0)

    varies = columns.sd > 0
    center = columns.mean if options.scale else np.zeros(p)
    scale = np.where(varies, columns.sd, 1) if options.scale else np.ones(p)
    spreads = np.log2(columns.sd[varies] / scale[varies]) if varies.any() else np.zeros(1)
    reach = 450 if options.dtype == np.float64 else 40  # of squares that stay in range
    if np.abs(spreads).max() > 450 or np.ptp(spreads) > min(reach, 300):
        raise ValueError(
            f"x has columns with standard deviations from {2 ** spreads.min():.1e} to "
            f"{2 ** spreads.max():.1e}, too extreme to square in {options.dtype}. Pass scale=True."
        )
    size = 2.0 ** round((spreads.min() + spreads.max()) / 2)

    log_ranges = None
    if options.noise:
        if not varies.all():
            raise ValueError(
                f"noise=True needs a bounding box with volume, but {matrix.name(varies.argmin())} "
                "of x is constant. Drop that column."
            )
        log_ranges = np.log((columns.high - columns.low) / (scale * size))
    data = Data(
        matrix.values, columns.mean, scale * size, options.dtype, weights, known, log_ranges, n_gaps
    )
    return Problem(matrix, columns, options, data, center, scale, size)


def per_row(values: Any, name: str, n: int) -> np.ndarray:
    """An argument with one finite number for each row."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, one for each row of x.") from None
    if array.shape != (n,):
        raise ValueError(
            f"{name} must have shape ({n},), a value for each row of x, not {array.shape}."
        )
    if not np.isfinite(array).all():
        row = np.isfinite(array).argmin()
        raise ValueError(f"{name} has {array[row]} at row {row}. Every value must be finite.")
    return array


def _weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = per_row(sample_weight, "sample_weight", n)
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight is negative at row {weights.argmin()}. Weights are frequencies, 0 or "
            "more."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. Give some rows a positive weight.")
    if not 1 + 1e-6 < weights.sum() < 1e18:
        raise ValueError(
            f"sample_weight sums to {weights.sum():g}, but weights are frequencies, whose sum is "
            "the number of observations. Rescale them to sum to that number."
        )
    return weights


def _known(known_labels: Any, weights: np.ndarray | None, n: int) -> np.ndarray | None:
    known = per_row(known_labels, "known_labels", n)
    if (bad := (known != np.round(known)) | (known < -1) | (known >= n)).any():
        raise ValueError(
            f"known_labels has {known[bad.argmax()]:g} at row {bad.argmax()}. "
            "Number the components from 0, and give -1 where the label is unknown."
        )
    if weights is not None:
        known[weights == 0] = -1
    return known.astype(np.int32) if known.max() >= 0 else None


def _summarise(matrix: Matrix, weights: np.ndarray | None, has_gaps: bool) -> Columns:
    """Two passes, the second on values mapped into [0, 1] so that no square overflows."""
    n, p = matrix.values.shape

    def blocks() -> Any:
        for rows in row_blocks(n, 8 * p):
            # Columns first, which NumPy reduces several times faster.
            block = np.array(matrix.values[rows].T, np.float64, order="C")
            if weights is None:
                yield block, np.ones(block.shape[1])
            elif (counted := weights[rows] > 0).any():
                yield block[:, counted], weights[rows][counted]

    low, high = np.full(p, np.nan), np.full(p, np.nan)
    for block, _ in blocks():
        low, high = np.fmin(low, np.fmin.reduce(block, 1)), np.fmax(high, np.fmax.reduce(block, 1))
    if np.isnan(low).any():
        raise ValueError(
            f"x has no observed value in {matrix.name(np.isnan(low).argmax())}. Drop that column."
        )
    if (huge := np.maximum(-low, high) > 1e307).any():
        raise ValueError(
            f"x has values too large to subtract in {matrix.name(huge.argmax())}. Rescale it."
        )

    span = np.where(high > low, high - low, 1)
    count, mean, squares = np.zeros((3, p))
    for block, frequencies in blocks():
        block -= low[:, None]
        block /= span[:, None]
        size = np.full(p, frequencies.sum())
        if has_gaps:
            gaps = np.isnan(block)
            block[gaps], size = 0, ~gaps @ frequencies
        middle = block @ frequencies / np.where(size > 0, size, 1)
        block -= middle[:, None]
        if has_gaps:
            block[gaps] = 0
        # Blocks combine by the rule of Chan, Golub and LeVeque.
        share = size / np.where(count + size > 0, count + size, 1)
        squares += (block * block) @ frequencies + count * share * (middle - mean) ** 2
        count, mean = count + size, mean + share * (middle - mean)
    sd = span * np.sqrt(squares / np.where(count > 1, count - 1, count))
    return Columns(count, low + span * mean, sd, low, high)
