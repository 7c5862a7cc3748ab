"""Whether the floor holds up a component whose many distinct rows are much narrower than it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.split import split_and_merge
from rgpcm_jax.blocks.gaussian.types import Moments
from rgpcm_jax.em.types import Statistics
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import responsibilities
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.ties import MANY_ROWS, many_rows, mostly_tied, tally

# A floor is visible once it doubles a standard deviation.
INFLATION = 4


class Spread(NamedTuple):
    """What a fit's eigenvalues would be without bounds."""

    variances: np.ndarray  # (G, p)
    axes: np.ndarray  # (G, p, p)
    counts: np.ndarray  # (G,) rows behind them


class FloorCheck:
    """Looks at the first of some runs, which were fitted above `floor`."""

    def __init__(self, problem: Problem, runs: Runs, floor: float) -> None:
        fitted, self.statistics = runs.fitted(0)[0], take(runs.state.statistics, 0)
        moments = self.statistics.blocks[0]
        assert isinstance(fitted, FittedGaussian) and isinstance(moments, Moments)
        self.problem, self.runs, self.floor = problem, runs, floor
        self.model, self.params, self.moments = fitted.model, fitted.params, moments
        self.held = self.params.eigenvalues <= floor * (1 + 1e-5)

    def supported_floor(self, least: float) -> float | None:
        """A lower floor, if a well-founded component is held up by more than chance explains."""
        if not self.held.any():
            return None
        spread, p = self._spread, 1 if self.model.diagonal else self.problem.data.p
        # The least eigenvalue of m rows falls short by this factor (Marchenko and Pastur).
        expected = self.floor * (1 - np.sqrt(np.minimum(1, p / spread.counts))) ** 2
        pressed = self.held & (spread.variances < expected[:, None])
        pressed &= (spread.counts >= many_rows(self.problem.data.p))[:, None]
        found = ((k, j, self._variance(k, j)) for k, j in np.argwhere(pressed))
        variances = [
            v for k, j, v in found if 0 < v < expected[k] / INFLATION and self._founded(k, j)
        ]
        lower = max(min(variances) / 4, least) if variances else self.floor
        return lower if lower < self.floor / 2 else None

    def founded_below(self, floor: float) -> bool:
        return all(self._founded(k, j) for k, j in np.argwhere(self.params.eigenvalues < floor))

    def n_inflated(self) -> int:
        """The components that the floor makes twice as wide as their rows, in some direction."""
        return len(
            {k for k, j in np.argwhere(self.held) if self._variance(k, j) < self.floor / INFLATION}
        )

    def with_narrowest_split(self) -> Statistics[np.ndarray]:
        large = self.moments.counts >= many_rows(self.problem.data.p)
        narrowest = int(np.where(large, self._spread.variances.min(1), np.inf).argmin())
        return take(self.statistics, None)._replace(
            blocks=(split_and_merge(self.moments, narrowest),)
        )

    @cached_property
    def _spread(self) -> Spread:
        model, counts, scatter = self.model, self.moments.counts, self.moments.scatter.astype(float)
        fitted, axes, shape = (
            self.params.eigenvalues,
            self.params.axes,
            self.params.eigenvalues.shape,
        )
        variances = np.broadcast_to(
            scatter if axes is None else (axes * (scatter @ axes)).sum(1), shape
        )
        if model.shares_eigenvalues:
            variances, counts = (
                counts @ variances / counts.sum(),
                np.full(len(counts), counts.sum()),
            )
        elif model.rule == "equal_shape":
            ratios = variances / fitted
            variances = fitted * ratios.mean(1, keepdims=True) * (counts @ ratios / counts.sum())
        if model.spherical:
            variances = variances.mean(-1, keepdims=True)
        axes = np.broadcast_to(np.eye(shape[1]) if axes is None else axes, (*shape, shape[1]))
        return Spread(np.broadcast_to(variances, shape), axes, counts)

    @cached_property
    def _labels(self) -> np.ndarray:
        device = local_device(self.problem.options.devices)
        return responsibilities(self.runs, self.problem.sample.data, device).argmax(1)

    def _rows(self, k: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Component k's rows that have the columns of its axis j, their weights, and those."""
        sample, sizes = self.problem.sample, np.abs(self._spread.axes[k, :, j])
        involved = sizes >= sizes.max() / 10
        mine = (self._labels == k) & ~np.isnan(sample.values[:, involved]).any(1)
        return sample.values[mine], sample.weights[mine], involved

    def _pooled(self, k: int) -> bool:
        return self._spread.counts[k] > self.moments.counts[k]

    def _variance(self, k: int, j: int) -> float:
        """How narrow a component really is along one of its axes.

        One that the floor has widened takes in its neighbours' rows. So its variance is also judged
        from its quartiles, and doubled for the noise in those.
        """
        variance = self._spread.variances[k, j]
        if self._pooled(k):
            return variance
        rows, weights, _ = self._rows(k, j)
        if weights.sum() < MANY_ROWS:
            return variance
        along = np.nan_to_num(rows) @ self._spread.axes[k, :, j]
        lower, upper = np.quantile(along, [0.25, 0.75], weights=weights, method="inverted_cdf")
        return min(variance, 2 * ((upper - lower) / 1.349) ** 2)

    def _founded(self, k: int, j: int) -> bool:
        """Whether that rests on many distinct values, so that ties cannot explain it."""
        rows, weights, involved = self._rows(k, j)
        tied = (mostly_tied(tally(column, weights)[1]) for column in rows.T[involved])
        return (self._pooled(k) or len(rows) >= MANY_ROWS) and not any(tied)
