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


class Narrowness(NamedTuple):
    component: int
    variance: float
    founded: bool  # on many distinct values, so that ties cannot explain it


class FloorCheck:
    """Looks at the first of some runs, which were fitted above `floor`."""

    def __init__(self, problem: Problem, runs: Runs, floor: float) -> None:
        (fitted,), self.statistics = runs.fitted(0), take(runs.state.statistics, 0)
        (moments,) = self.statistics.blocks
        assert isinstance(fitted, FittedGaussian) and isinstance(moments, Moments)
        self.problem, self.runs, self.floor = problem, runs, floor
        self.model, self.params, self.moments = fitted.model, fitted.params, moments
        self.held = self.params.diagonal <= floor * (1 + 1e-5)

    def supported_floor(self, least: float) -> float | None:
        """A lower floor, if a well-founded component is held up by more than chance explains."""
        if not self.held.any():
            return None
        spread, p = self._spread, 1 if self.model.diagonal else self.problem.data.p
        # The least eigenvalue of m rows falls short by this factor (Marchenko and Pastur).
        expected = self.floor * (1 - np.sqrt(np.minimum(1, p / spread.counts))) ** 2
        pressed = self.held & (spread.variances < expected[:, None])
        pressed &= (spread.counts >= many_rows(self.problem.data.p))[:, None]
        found = self._narrowness(pressed)
        variances = [v for k, v, founded in found if founded and 0 < v < expected[k] / INFLATION]
        lower = max(min(variances) / 4, least) if variances else self.floor
        return lower if lower < self.floor / 2 else None

    def founded_below(self, floor: float) -> bool:
        return all(found.founded for found in self._narrowness(self.params.diagonal < floor))

    def n_inflated(self) -> int:
        """The components that the floor makes twice as wide as their rows, in some direction."""
        found = self._narrowness(self.held)
        return len({k for k, variance, _ in found if variance < self.floor / INFLATION})

    def with_narrowest_split(self) -> Statistics[np.ndarray]:
        large = self.moments.counts >= many_rows(self.problem.data.p)
        narrowest = int(np.where(large, self._spread.variances.min(1), np.inf).argmin())
        moments = split_and_merge(self.moments, narrowest)
        return take(self.statistics._replace(blocks=(moments,)), None)

    @cached_property
    def _spread(self) -> Spread:
        model, counts, scatter = self.model, self.moments.counts, self.moments.scatter.astype(float)
        fitted, axes, shape = self.params.diagonal, self.params.basis, self.params.diagonal.shape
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

    def _narrowness(self, which: np.ndarray) -> list[Narrowness]:
        """How narrow the components really are along some of their axes.

        A component that the floor has widened takes in its neighbours' rows. So its variance is
        also judged from its quartiles, and doubled for the noise in those.
        """
        if not which.any():
            return []
        sample, spread, found = self.problem.sample, self._spread, []
        device = local_device(self.problem.options.devices)
        labels = responsibilities(self.runs, sample.data, device).argmax(1)
        for k, j in np.argwhere(which):
            axis, variance = spread.axes[k, :, j], spread.variances[k, j]
            involved = np.abs(axis) >= np.abs(axis).max() / 10
            mine = (labels == k) & ~np.isnan(sample.values[:, involved]).any(1)
            rows, weights = sample.values[mine], sample.weights[mine]
            tied = any(mostly_tied(tally(column, weights)[1]) for column in rows.T[involved])
            pooled = spread.counts[k] > self.moments.counts[k]
            if weights.sum() >= MANY_ROWS and not pooled:
                along = np.nan_to_num(rows) @ axis
                lower, upper = np.quantile(
                    along, [0.25, 0.75], weights=weights, method="inverted_cdf"
                )
                variance = min(variance, 2 * ((upper - lower) / 1.349) ** 2)
            found.append(Narrowness(k, variance, not tied and (pooled or len(rows) >= MANY_ROWS)))
        return found
