"""Check whether a fit's floor makes a cluster wider than its rows, and how far it may fall."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import take
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import MANY_ROWS, STILL_MANY, many_rows, mostly_tied, tally
from rgpcm_jax.engine.block import Part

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
        self.floor = float(self.spread.floor)
        self.on_floor = self.spread.on_floor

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
