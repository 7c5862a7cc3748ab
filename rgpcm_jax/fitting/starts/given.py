"""Starts that the caller gives: labels, responsibilities or an earlier fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.starts.generated import Recipe
from rgpcm_jax.fitting.starts.moments import Block, moments_of
from rgpcm_jax.kernels.types import Params
from rgpcm_jax.results.fit import Fit


class Given:
    """The caller's own starts, which run plain unless a schedule is asked for."""

    def __init__(self, problem: Problem, init: Any, g: int) -> None:
        self.problem = problem
        self.previous: Any = None
        if isinstance(init, Fit):
            self.kind, self.members = "fit", [self._from_fit(init, g)]
            return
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
        return Recipe(self.kind, "raw", "none")

    def moments(self, g: int, i: int, diagonal: bool) -> Any:
        data = self.problem.data

        def blocks() -> Iterator[Block]:
            for rows in row_blocks(data.n, data.p):
                members = self.members[i][rows]
                if data.known is not None:
                    known = data.known[rows]
                    if members.ndim == 1:
                        members = np.where(known >= 0, known, members)
                    else:
                        certain = known[:, None] == np.arange(members.shape[1])
                        members = np.where(known[:, None] >= 0, certain, members)
                yield data.values(rows), data.frequencies(rows), members

        sd = self.problem.columns.sd / data.unit
        return moments_of(blocks, g, sd, diagonal, self.problem.options.noise)

    def _from_fit(self, fit: Fit, g: int) -> np.ndarray:
        problem = self.problem
        if fit.means.shape != (g, problem.data.p):
            raise ValueError(
                f"init is a fit with {fit.n_components} components and {fit.means.shape[1]} "
                f"columns, but n_components is {g} and x has {problem.data.p} columns."
            )
        names = problem.matrix.columns
        order = list(range(problem.data.p))
        if names and fit.columns and set(names) == set(fit.columns):
            order = [names.index(name) for name in fit.columns]
        in_order = order == sorted(order)
        # Shared axes are found by steps, so going on from the fit's own keeps EM monotone.
        shared = (fit.eigenvectors == fit.eigenvectors[:1]).all()
        if shared and in_order and np.allclose(fit.scale, problem.scale, atol=0):
            arrays: Any = (
                fit.weights,
                fit.means,
                fit.eigenvalues / problem.size**2,
                fit.eigenvectors[:1],
            )
            self.previous = Params(*(array[None] for array in arrays))
        parts = fit._score(
            problem.data.x if in_order else problem.data.x[:, order], problem.data.n_gaps
        )
        return np.concatenate([part.responsibilities for part in parts])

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
