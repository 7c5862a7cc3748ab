"""Propose power transforms for given clusters, by maximising the profile likelihood.

With the memberships held, −2 log L = Σ_g n_g Σ_k (log b_gk + v_gk / b_gk) − 2 Σ log dy/dx, where v
are the variances of the transformed columns y along their axes, and b is v within the bounds. That
is exact for 1I, GI, EI, VI, EE and VV. Any other model uses the nearest of these, which is safe,
since a proposal is kept only if the model's own BIC improves.
"""

import numpy as np
from scipy.optimize import minimize

from rgpcm_jax.blocks.bounds import collinear_columns
from rgpcm_jax.data.column_summary import Columns
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import mostly_tied, tally
from rgpcm_jax.kernels.models import Model

LEAST_POWER = -2.0
MOST_POWER = 3.0
# The largest log-ratio of a transform's slopes at the ends of the range. More would lose digits.
MOST_LOG_STRETCH = 25.0
STEP = 1e-4
RANGE_STEP = 2**0.25


def _outer_range(columns: Columns, origin: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Round the ranges outward, in steps from the mean, so that a model holds no row's value."""
    ends = np.ones((2, len(origin)))
    middle = columns.mean[free] - origin[free]
    ratios = (np.array([columns.low, columns.high])[:, free] - origin[free]) / middle
    low, high = np.log(ratios) / np.log(RANGE_STEP)
    ends[:, free] = origin[free] + middle * RANGE_STEP ** np.array([np.floor(low), np.ceil(high)])
    return ends


class PowerStep:
    def __init__(self, raw: Problem) -> None:
        data = raw.data
        columns = raw.columns
        self.raw = raw
        self.rows = raw.some_rows
        self.x = np.asarray(data.x[self.rows], float)
        weights = data.frequencies(self.rows)
        self.weights = weights * (data.total_weight / weights.sum())
        origin = np.zeros(data.p)
        free = np.zeros(data.p, bool)
        for j, column in enumerate(self.x.T):
            values, counts = tally(column, weights)
            free[j] = not mostly_tied(counts)  # a power would only raise the density at the ties
            if free[j] and columns.low[j] <= 0:  # as far below the least value as a quartile above
                quartile = np.quantile(values[1:], 0.25, weights=counts[1:], method="inverted_cdf")
                origin[j] = 2 * columns.low[j] - quartile
        if raw.sample.n > data.p:  # transforming collinear columns only moves them off the floor
            free &= ~collinear_columns(raw)
        self.free = np.flatnonzero(free)
        self.identity = Power(np.ones(data.p), origin, *_outer_range(columns, origin, free))
        self._missing = np.isnan(self.x)
        self._seen = np.maximum(self.weights @ ~self._missing, 1e-300)
        ends = self.identity.only(self.free)
        self._logs = np.nan_to_num(np.log((self.x[:, self.free] - ends.origin) / ends.unit))
        sd = np.where(columns.sd > 0, columns.sd, 1)
        self._plain = self._centred(np.nan_to_num(self.x - columns.mean) / sd)

    def for_one_cluster(self, model: Model) -> Power:
        return self._fit(self.identity, np.ones((len(self.rows), 1)), model, 1e-6)

    def improve(self, problem: Problem, model: Model, floor: float, z: np.ndarray) -> Power:
        """Improve on the powers of `problem`. The `floor` is in that problem's working units."""
        floor /= max(problem.variances.max(), 1e-300)
        return self._fit(problem.units.power or self.identity, z, model, max(floor, 1e-8))

    def _fit(self, start: Power, z: np.ndarray, model: Model, floor: float) -> Power:
        """Find the best powers, and reset to 1 any that gains less than its BIC penalty."""
        if not len(self.free):
            return start
        z = z * self.weights[:, None]
        total = self.weights.sum()
        ends = self.identity.only(self.free)
        reach = MOST_LOG_STRETCH / np.log((ends.high - ends.origin) / (ends.low - ends.origin))
        limits = np.c_[np.maximum(LEAST_POWER, -reach), np.minimum(MOST_POWER, 1 + reach)]

        def deviance(powers: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._deviance(powers, z, model, floor)
            return value / total, slope / total

        def solve(powers: np.ndarray, kept: np.ndarray) -> np.ndarray:
            box = np.where(kept[:, None], limits, 1.0)
            options = {"maxiter": 30, "ftol": 1e-3 / total, "gtol": 1e-5}
            powers = np.clip(powers, *box.T)
            return minimize(deviance, powers, jac=True, bounds=box, options=options).x

        kept = np.ones(len(self.free), bool)
        powers = solve(start.powers[self.free], kept)
        # Backward elimination, on the quadratic that matches the deviance at its minimum.
        slope = deviance(powers)[1]
        curvature = np.array([deviance(powers + 0.02 * e)[1] - slope for e in np.eye(len(powers))])
        values, axes = np.linalg.eigh((curvature + curvature.T) * total / 0.04)
        spread = axes / np.maximum(values, 1e-6) @ axes.T
        away = powers - 1
        while kept.any():
            loss = np.where(kept, away**2 / np.where(kept, np.diag(spread), 1) / 2, np.inf)
            if loss[j := loss.argmin()] > np.log(total):
                powers = powers if kept.all() else solve(1 + away, kept)
                break
            pivot = spread[:, j] / spread[j, j]
            kept[j] = False
            away = away - pivot * away[j]
            spread = spread - np.outer(pivot, spread[j])
        all_powers = np.ones(len(start.powers))
        all_powers[self.free[kept]] = powers[kept]
        return start._replace(powers=all_powers)

    def _standardised(self, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the transformed, standardised rows, and each column's Σ log dy/dx + constant."""
        powers = np.where(np.abs(powers) < 1e-9, 1e-9, powers)
        y = self._plain.copy()
        jacobian = np.zeros(self.x.shape[1])
        y[:, self.free] = np.expm1(self._logs * powers) / powers
        y = self._centred(y)
        sd = np.sqrt(self.weights @ y**2 / self._seen)
        sd[sd == 0] = 1
        jacobian[self.free] = (powers - 1) * (self.weights @ self._logs)
        return y / sd, jacobian - self._seen * np.log(sd)

    def _centred(self, y: np.ndarray) -> np.ndarray:
        """Centre the columns. Missing cells hold 0, before and after."""
        return np.where(self._missing, 0, y - self.weights @ y / self._seen)

    def _deviance(
        self, powers: np.ndarray, z: np.ndarray, model: Model, floor: float
    ) -> tuple[float, np.ndarray]:
        """Return −2 log L and its gradient, which may treat the means and covariances as fixed."""
        y, jacobian = self._standardised(powers)
        # A column depends on its own power alone, so one step serves them all.
        ahead, further = self._standardised(powers + STEP)
        change = (ahead - y) / STEP
        slope = -2 * (further - jacobian) / STEP
        weights = z.T[:, :, None]
        missing = self._missing
        sizes = np.maximum(z.T @ ~missing, 1e-12)  # (G, p)
        residuals = (y - (z.T @ y / sizes)[:, None]) * ~missing
        pooled = model.shares_covariance
        if model.diagonal or missing.any() or len(y) <= y.shape[1]:
            variances = (weights * residuals**2).sum(1) / sizes
            fitted = (sizes * variances).sum(0) / sizes.sum(0) if pooled else variances
            fitted = fitted.mean(-1, keepdims=True) if model.spherical else fitted
            fitted = np.broadcast_to(np.maximum(fitted, floor), sizes.shape)
            whitened = residuals / fitted[:, None]
        else:
            scatter = (weights * residuals).mT @ residuals / sizes[:, None]
            if pooled:
                scatter = (scatter * sizes[:, None]).sum(0, keepdims=True) / sizes.sum(0)
            variances, axes = np.linalg.eigh(scatter)
            fitted = np.maximum(variances, floor)
            whitened = residuals @ (axes / fitted[:, None] @ axes.mT)
        value = (sizes * (np.log(fitted) + variances / fitted)).sum() - 2 * jacobian.sum()
        slope += 2 * ((weights * whitened).sum(0) * change).sum(0)
        return value, slope[self.free]
