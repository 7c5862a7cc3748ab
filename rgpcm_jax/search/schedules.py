"""The bounds of each run's iterations: a schedule, clipped into the static bounds."""

from typing import Any

import numpy as np

from rgpcm_jax.constraints import REGIMES, Ratio, Schedule, opening
from rgpcm_jax.engine.data import groups
from rgpcm_jax.options.table import Options
from rgpcm_jax.search.candidates import Candidates

# Room for the usual schedule, so that runs with and without one share a program.
INTERVALS = 32


class Schedules:
    """Those of one call. A run's regime is a place among them, and place 0 is no schedule."""

    def __init__(self, options: Options, named: dict[str, Any] | None = None) -> None:
        """Without `named` ones, they are the caller's `schedule`, or else the four regimes."""
        self._options, given = options, options.schedule
        if named is None and given is None:
            named = {regime: Schedule(regime) for regime in REGIMES[1:]}
        named = named or {getattr(given, "regime", "custom"): given}
        self.names, each = ["none", *named], [Schedule("none"), *named.values()]
        paths = [opening(own, 1.0) if isinstance(own, Schedule) else own for own in each]
        self._in_fitted_units = np.array([bool(getattr(own, "beta", True)) for own in each])
        self.lengths = np.array([len(path) for path in paths])
        room = INTERVALS * (self.lengths.max() // INTERVALS + 1)
        self._paths = np.tile([0, np.inf], (len(paths), room, 1))
        for whole, path in zip(self._paths, paths, strict=True):
            whole[: len(path)] = path

    def regimes(self, c: Candidates, numbers: np.ndarray) -> np.ndarray:
        """For these starts of these candidates: the caller's schedule, or else each one's own."""
        options = self._options
        found = np.full(len(c), int(options.schedule is not None))
        hurried = options.max_iter < 2 * Schedule.length  # a schedule would use up the iterations
        if not (found.any() or hurried or isinstance(options.bounds, Ratio)) and c.data[0].p:
            for k in groups(c.init, numbers):
                found[k] = REGIMES.index(c.init[k[0]].recipe(numbers[k[0]]).regime)
        return found

    def intervals(self, c: Candidates, regimes: np.ndarray) -> np.ndarray:
        """(runs, k, 2) in working units. The last are the static bounds."""
        scale = c.beta
        if (fitted := self._in_fitted_units[regimes]).any():
            scale = np.where(fitted, [own.units.working_variances(1.0) for own in c.problem], scale)
        lower, upper = c.bounds.T[..., None, None]
        return np.clip(self._paths[regimes] * scale[:, None, None], lower, upper)
