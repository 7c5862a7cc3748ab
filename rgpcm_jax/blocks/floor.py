"""Check whether the eigenvalue floor inflates a narrow component that has many distinct rows."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.data.sample import MANY_ROWS, Sample, many_rows, mostly_tied, tally
from rgpcm_jax.em.block import Part
from rgpcm_jax.engine.data import take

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
    held: np.ndarray  # (runs, G, p) which eigenvalues are on the floor
    expected: np.ndarray  # (runs, G) the least variance that chance explains
    pressed: np.ndarray  # (runs, G, p) held, with a variance under `expected`, and many rows


def spread_of(block: Gaussian, part: Part, floor: np.ndarray) -> Spread:
    (params, moments), model = part, block.model
    assert moments is not None
    fitted, axes, own, scatter = params.eigenvalues, params.axes, moments.counts, moments.scatter
    variances = scatter if axes is None else (axes * (scatter @ axes)).sum(-2)
    counts, shares = own, (own / own.sum(1, keepdims=True))[:, None]
    if model.shares_eigenvalues:
        variances, counts = shares @ variances, own.sum(1, keepdims=True) * (own > 0)
    elif model.rule == "equal_shape":
        ratios = variances / fitted
        variances = fitted * ratios.mean(2, keepdims=True) * (shares @ ratios)
    variances = variances.mean(2, keepdims=True) if model.spherical else variances
    variances, p = np.broadcast_to(variances, fitted.shape), fitted.shape[2]
    axes = np.broadcast_to(np.eye(p) if axes is None else axes, (*fitted.shape, p))
    held = (fitted <= floor[:, None, None] * (1 + 1e-5)) & (own > 0)[..., None]
    # The least eigenvalue of m rows falls short by this factor (Marchenko and Pastur).
    columns = 1 if model.diagonal else block.p
    expected = floor[:, None] * (1 - np.sqrt(columns / np.maximum(counts, columns))) ** 2
    pressed = held & (variances < expected[..., None]) & (counts >= many_rows(block.p))[..., None]
    return Spread(fitted, variances, axes, counts, counts > own, floor, held, expected, pressed)


class FloorCheck:
    """A check of run `k` against its rows. `labels()` assigns the sample's rows, when needed."""

    def __init__(
        self, spread: Spread, k: int, sample: Sample, labels: Callable[[], np.ndarray]
    ) -> None:
        self.spread, self.sample, self._find_labels = take(spread, k), sample, labels
        self.floor, self.held = float(self.spread.floor), self.spread.held

    def supported_floor(self) -> float:
        """Return the floor, lowered if it inflates a well-supported component beyond chance."""
        found = ((k, j, self._variance(k, j)) for k, j in np.argwhere(self.spread.pressed))
        most = self.spread.expected / INFLATION
        variances = [v for k, j, v in found if 0 < v < most[k] and self._supported(k, j)]
        return min(variances) / 4 if variances else self.floor

    def supported_below(self, floor: float) -> bool:
        below = (self.spread.eigenvalues < floor) & (self.spread.counts > 0)[:, None]
        return all(self._supported(k, j) for k, j in np.argwhere(below))

    def n_inflated(self) -> int:
        """Count the components that the floor makes twice as wide as their rows on some axis."""
        return len(
            {k for k, j in np.argwhere(self.held) if self._variance(k, j) < self.floor / INFLATION}
        )

    @property
    def narrowest(self) -> int:
        """The index of the narrowest component among those with many rows."""
        large = self.spread.counts >= many_rows(self.sample.data.p)
        return int(np.where(large, self.spread.variances.min(1), np.inf).argmin())

    @cached_property
    def labels(self) -> np.ndarray:
        return self._find_labels()

    def _rows(self, k: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return component k's rows observed on axis j, their weights, and the axis's columns."""
        sample, sizes = self.sample, np.abs(self.spread.axes[k, :, j])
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
        return min(variance, 2 * ((upper - lower) / 1.349) ** 2)

    def _supported(self, k: int, j: int) -> bool:
        """True if the variance on axis j rests on many distinct values, and not on ties."""
        rows, weights, involved = self._rows(k, j)
        tied = (mostly_tied(tally(column, weights)[1]) for column in rows.T[involved])
        return (self.spread.pooled[k] or len(rows) >= MANY_ROWS) and not any(tied)
