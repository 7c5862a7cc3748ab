"""Starts that the caller gives: labels, responsibilities or an earlier fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.covariances import compose
from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.models import Model
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.starts.base import Recipe, Starts
from rgpcm_jax.starts.moments import Block, moments_of


class Earlier(NamedTuple):
    """An earlier fit, as it applies to these rows."""

    responsibilities: np.ndarray
    params: Any  # in fitted units; None if those are not the same as now


class Given(Starts):
    """The caller's own starts, which run plain unless a schedule is asked for."""

    def __init__(self, problem: Problem, init: Any, g: int) -> None:
        self.problem = problem
        self._earlier = init.params if isinstance(init, Earlier) else None
        if isinstance(init, Earlier):
            self.kind, self.members = "fit", [init.responsibilities]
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

    def moments(self, g: int, i: int, diagonal: bool, basis: np.ndarray | None = None) -> Any:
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
                values = data.values(rows)
                yield values if basis is None else values @ basis, data.frequencies(rows), members

        sd = (self.problem.columns.sd / data.unit)[: data.p if basis is None else basis.shape[1]]
        moments = moments_of(blocks(), g, sd, diagonal, self.problem.options.noise)
        earlier, size = self._earlier, self.problem.size
        if earlier is None or earlier.degrees_of_freedom is None or basis is not None:
            return moments
        # Responsibilities alone would lose the weights that t components give their rows.
        axes = np.eye(data.p)[None] if earlier.eigenvectors is None else earlier.eigenvectors
        scatter = compose(earlier.eigenvalues, axes) / size**2
        means = (earlier.means - self.problem.fitted(np.zeros(data.p))) / size
        return moments._replace(means=means, scatter=scatter)

    def previous(self, params: Any, model: Model) -> Any:
        earlier = self._earlier
        if earlier is None or params.means.shape[1:] != earlier.means.shape:
            return params
        if params.degrees_of_freedom is not None and earlier.degrees_of_freedom is not None:
            params = params._replace(degrees_of_freedom=np.array([earlier.degrees_of_freedom]))
        axes = np.eye(self.problem.data.p)[None]
        axes = axes if earlier.eigenvectors is None else earlier.eigenvectors
        # Shared axes are found by steps, so going on from the fit's own keeps EM monotone.
        if model.orientation == "common" and (axes == axes[:1]).all():
            eigenvalues = earlier.eigenvalues[None] / self.problem.size**2
            params = params._replace(eigenvalues=eigenvalues, eigenvectors=axes[None, :1])
        return params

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
