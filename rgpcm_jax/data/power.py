"""The Box–Cox transform of the columns."""

from typing import NamedTuple

import numpy as np
from scipy.special import boxcox, inv_boxcox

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
        y = np.array(x, float)
        changed, power = self._changed()
        inside = np.clip(y[..., changed], power.low, power.high)
        s = (inside - power.origin) / power.unit
        with np.errstate(over="ignore"):
            beyond = (y[..., changed] - inside) * (s ** (power.powers - 1) / power.unit)
        y[..., changed] = boxcox(s, power.powers) + np.clip(beyond, -LIMIT, LIMIT)
        return y

    def inverse(self, y: np.ndarray) -> np.ndarray:
        x = np.array(y, float)
        changed, power = self._changed()
        inside = np.clip(x[..., changed], power.forward(power.low), power.forward(power.high))
        s = inv_boxcox(inside, power.powers)
        beyond = (x[..., changed] - inside) * s ** (1 - power.powers)
        x[..., changed] = power.origin + power.unit * (s + beyond)
        return x

    def log_slopes(self, x: np.ndarray) -> np.ndarray:
        """Return log dy/dx for each cell, and 0 for a missing one."""
        slopes = np.zeros(x.shape)
        changed, power = self._changed()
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
