"""Convert between the three sets of units, and apply the Box–Cox transform.

The caller's *original* units become the *fitted* ones under `scale=True` or a transform, and
results are in fitted units. The engine's *working* units are the fitted ones centred and divided
by a power of two, which keeps every square within range and loses no digits.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import boxcox, inv_boxcox, ndtri

from rgpcm_jax.data.ties import Ties
from rgpcm_jax.em.block import Fitted
from rgpcm_jax.engine.data import row_blocks

F = TypeVar("F", bound=Fitted)
V = TypeVar("V", float, np.ndarray)

QUANTILES = 400


# Transformed values are clipped here: far enough for a negligible density, but safe to square.
LIMIT = 1e150


class Power(NamedTuple):
    """The power transform of Box and Cox, continued by straight lines beyond the fitted range.

    With s = (x − origin) / m, it is (s^λ − 1) / λ within that range, and follows its tangents
    outside. So it maps the whole line onto itself, and every new row has a proper density. A column
    with λ = 1 is left as it is. Each field has an entry for each column, in the original units.
    """

    powers: np.ndarray  # λ
    origin: np.ndarray  # 0 for a positive column, and otherwise below its least value
    low: np.ndarray
    high: np.ndarray

    @property
    def n_parameters(self) -> int:
        return int((self.powers != 1).sum())

    def forward(self, x: np.ndarray) -> np.ndarray:
        y, (changed, power) = np.array(x, float), self._changed()
        inside = np.clip(y[..., changed], power.low, power.high)
        s = (inside - power.origin) / power.unit
        with np.errstate(over="ignore"):
            beyond = (y[..., changed] - inside) * (s ** (power.powers - 1) / power.unit)
        y[..., changed] = boxcox(s, power.powers) + np.clip(beyond, -LIMIT, LIMIT)
        return y

    def inverse(self, y: np.ndarray) -> np.ndarray:
        x, (changed, power) = np.array(y, float), self._changed()
        inside = np.clip(x[..., changed], power.forward(power.low), power.forward(power.high))
        s = inv_boxcox(inside, power.powers)
        beyond = (x[..., changed] - inside) * s ** (1 - power.powers)
        x[..., changed] = power.origin + power.unit * (s + beyond)
        return x

    def log_slopes(self, x: np.ndarray) -> np.ndarray:
        """Return log dy/dx for each cell, and 0 for a missing one."""
        slopes, (changed, power) = np.zeros(x.shape), self._changed()
        s = (np.clip(x[..., changed], power.low, power.high) - power.origin) / power.unit
        slopes[..., changed] = np.nan_to_num((power.powers - 1) * np.log(s) - np.log(power.unit))
        return slopes

    @property
    def unit(self) -> np.ndarray:
        """m, the geometric middle of the range, which keeps the powers within bounds."""
        return np.sqrt(self.low - self.origin) * np.sqrt(self.high - self.origin)

    def only(self, columns: np.ndarray) -> "Power":
        return Power(*(field[columns] for field in self))

    def _changed(self) -> tuple[np.ndarray, "Power"]:
        changed = self.powers != 1
        return changed, self.only(changed)


@dataclass(frozen=True, eq=False)
class Units:
    """fitted = (transform(original) − center) / scale = zero + size·working."""

    center: np.ndarray
    scale: np.ndarray
    power: Power | None = None
    zero: np.ndarray | float = 0.0
    size: float = 1.0
    ties: Ties | None = None  # in the original units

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

    def original_estimates(self, fitted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Convert estimates to original units, through normal quantiles if there is a power."""
        if "mean" not in fitted:
            return fitted
        means, variances = fitted["mean"], fitted["variance"]
        if self.power is None:
            return fitted | {"mean": self.to_original(means), "variance": variances * self.scale**2}
        normal = ndtri((np.arange(QUANTILES)[:, None] + 0.5) / QUANTILES)
        normal, centres, spreads = normal / normal.std(), means.copy(), variances.copy()
        for k in np.ndindex(means.shape[:-1]):
            points = self.to_original(means[k] + np.sqrt(variances[k]) * normal)
            centres[k], spreads[k] = points.mean(0), points.var(0)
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

    def fitted_block(self, working: F) -> F:
        return working.moved(np.asarray(self.zero), self.size)

    def working_block(self, fitted: F) -> F:
        return fitted.moved(-np.asarray(self.zero) / self.size, 1 / self.size)

    def scaled_covariances(self, original: np.ndarray, sign: int = 1) -> np.ndarray:
        """Convert matrices to fitted units, or back if `sign` is −1. Powers are ignored."""
        return original / np.outer(self.scale, self.scale) ** sign
