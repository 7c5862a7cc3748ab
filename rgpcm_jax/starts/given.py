"""Starts that the caller gives as labels or responsibilities."""

import numpy as np

from rgpcm_jax.em.block import Specification
from rgpcm_jax.em.types import Statistics
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.starts.base import Recipe, Starts, statistics_of


class Given(Starts):
    """The caller's own starts, which run plain unless a schedule is asked for."""

    def __init__(self, problem: Problem, init: object, g: int) -> None:
        self.problem = problem
        try:
            array = np.asarray(init)
        except ValueError:  # ragged
            array = np.empty(0)
        if array.ndim == 1 and len(array) == problem.data.n:
            self.kind, self.members = "labels", [self._from_labels(array, g)]
        else:
            self.kind, self.members = "responsibilities", self._from_responsibilities(array, g)

    def count(self, g: int) -> int:
        return len(self.members)

    def recipe(self, i: int) -> Recipe:
        return Recipe(self.kind)

    def statistics(self, spec: Specification, g: int, i: int) -> Statistics[np.ndarray]:
        return statistics_of(spec, self.problem.data, self.members[i], g)

    def _from_labels(self, labels: np.ndarray, g: int) -> np.ndarray:
        least = -1 if self.problem.options.noise else 0
        if labels.dtype.kind in "fiub":
            if not (np.isfinite(labels) & (labels == np.round(labels.astype(float)))).all():
                raise ValueError("init: labels must be whole numbers or names, with none missing.")
            if least <= labels.min() and labels.max() < g:
                return labels.astype(np.int32)
            if labels.min() < 0:
                raise ValueError(
                    f"init has the label {labels.min():g}. Only -1 may be negative, with "
                    "noise=True."
                )
        names, codes = np.unique(
            labels if labels.dtype.kind in "fiub" else labels.astype(str), return_inverse=True
        )
        if len(names) != g:
            raise ValueError(f"init has {len(names)} different labels, but n_components is {g}.")
        return codes

    def _from_responsibilities(self, z: np.ndarray, g: int) -> list[np.ndarray]:
        n, noise = self.problem.data.n, self.problem.options.noise
        fits = z.ndim in (2, 3) and z.shape[-2] == n and z.shape[-1] in (g, g + noise) and z.size
        if not fits or z.dtype.kind not in "fiub":
            raise ValueError(
                f"init must be a kind of start, a Fit, labels of shape ({n},), or responsibilities "
                f"of shape ({n}, {g}) or (starts, {n}, {g}), not an array of shape {z.shape}."
            )
        members = []
        for start in z.reshape(-1, *z.shape[-2:]):
            sums = start @ np.ones(start.shape[1])
            partial = noise and start.shape[1] == g  # the noise component has the rest
            good = (sums < 1 + 1e-3) & (partial | (sums > 1 - 1e-3))
            if not (good.all() and start.min() >= 0):
                row = (good & (start >= 0).all(1)).argmin()
                raise ValueError(
                    f"init: responsibilities must be at least 0 and sum to 1, but row {row} is "
                    f"{start[row]}."
                )
            hard = np.count_nonzero(start) == n and (sums == 1).all()
            members.append(start.argmax(1).astype(np.int32) if hard else start)
        return members
