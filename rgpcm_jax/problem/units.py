"""The three sets of units, and the one object that converts between them.

The caller's *original* units become the *fitted* ones under `scale=True` or a transform, and
results are in those. The engine's *working* units are the fitted ones centred and divided by a
power of two, which keeps every square within range and loses no digits.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from rgpcm_jax.em.block import Fitted
from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.problem.power import Power
from rgpcm_jax.problem.ties import Ties

F = TypeVar("F", bound=Fitted)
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

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("continuous",) * len(self.center) if self.ties is None else self.ties.kinds

    @property
    def fitted_ties(self) -> Ties | None:
        return self.ties.mapped(self.to_fitted) if self.ties else None

    def exact(self, x: np.ndarray) -> np.ndarray:
        """Which cells have a density. The others have a probability, which has no units."""
        return np.equal(*self.ties.intervals(np.asarray(x, float))) if self.ties else ~np.isnan(x)

    def transformed(self, x: np.ndarray) -> np.ndarray:
        return x if self.power is None else self.power.forward(x)

    def to_fitted(self, x: np.ndarray) -> np.ndarray:
        return (self.transformed(x) - self.center) / self.scale

    def to_original(self, fitted: np.ndarray) -> np.ndarray:
        y = self.center + self.scale * fitted
        return y if self.power is None else self.power.inverse(y)

    def original_estimates(self, fitted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Of a block, or a stack of them. Under powers, a normal's quantiles are bent back."""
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

    def log_jacobian(self, x: np.ndarray, has_gaps: bool) -> np.ndarray:
        """What turns the log-density of each row, fitted, into that of the original."""
        logs = np.log(self.scale)
        if not (has_gaps or self.power or self.ties):
            return np.full(len(x), -logs.sum())
        found = np.empty(len(x))
        for rows in row_blocks(*x.shape):
            slopes = 0 if self.power is None else self.power.log_slopes(x[rows])
            found[rows] = np.where(self.exact(x[rows]), slopes - logs, 0).sum(1)
        return found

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
        """Matrices in fitted units; or with `sign` −1, back again. Powers are not allowed for."""
        return original / np.outer(self.scale, self.scale) ** sign
