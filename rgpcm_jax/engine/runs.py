"""Runs of EM as values, which can be advanced, compared, and advanced again.

Every array here is NumPy's, with one entry for each run along its first axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpcm_jax.covariances import pool
from rgpcm_jax.engine.data import Data, join, take
from rgpcm_jax.engine.devices import Devices
from rgpcm_jax.kernels.em import State
from rgpcm_jax.kernels.types import Params, Status, StudentParams, Tails
from rgpcm_jax.models import Model


class Workload(NamedTuple):
    """About what a call will ask for. Shapes follow it, so that its stages share programs."""

    components: tuple[int, ...]
    n_models: int
    runs_each: int  # for each model and number of components

    @property
    def n_cells(self) -> int:
        return len(self.components) * self.n_models

    @property
    def n_runs(self) -> int:
        return self.n_cells * self.runs_each


class Settings(NamedTuple):
    """What all the runs of a call share."""

    devices: Devices
    workload: Workload
    inner_iter: int | None = None
    ratio: bool = False
    fixed: tuple[str, ...] = ()


class Minibatches(NamedTuple):
    size: int
    step_size: Callable[[Any], Any]
    seed: int


class Stop(NamedTuple):
    """How far to go. A run has converged once it gains less than tol·(1 + |log L|) + slack."""

    tol: float
    max_iter: int
    slack: float = 0.0  # a run that converged with more slack than this goes on
    budget: int | None = None  # iterations from now, after which a run is paused
    minibatches: Minibatches | None = None


class Arrays(NamedTuple):
    state: Any
    intervals: np.ndarray  # (runs, k, 2): bounds for each iteration; the last hold from then on
    min_iter: np.ndarray
    view: np.ndarray | None  # which of the data's views a run has
    start: np.ndarray  # the caller's number for it
    slack: np.ndarray  # with which it last stopped
    direct: np.ndarray  # whether it needs the direct E-step
    traces: np.ndarray  # of (iterations, 3) arrays: log L, the least and the greatest eigenvalue


class Runs:
    """Runs of one model with one number of components, on one set of rows."""

    def __init__(self, data: Data, model: Model, arrays: Arrays) -> None:
        self.data, self.model, self.arrays = data, model, arrays
        self.state, self.start, self.traces = arrays.state, arrays.start, arrays.traces

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, index: np.ndarray | slice | list) -> "Runs":
        return Runs(self.data, self.model, take(self.arrays, index))

    def __add__(self, other: "Runs") -> "Runs":
        length = max(runs.arrays.intervals.shape[1] for runs in (self, other))
        both = [
            runs.arrays._replace(intervals=held(runs.arrays.intervals, length))
            for runs in (self, other)
        ]
        return Runs(self.data, self.model, join(both))

    @property
    def n_components(self) -> int:
        return self.state.moments.counts.shape[1]

    @property
    def loglik(self) -> np.ndarray:
        """In the caller's units, and −∞ for a run that has failed or not begun."""
        sound = (self.state.status <= Status.MAX_ITER) & (self.state.n_iter > 0)
        return np.where(sound, self.state.loglik.astype(float) + self.data.offset, -np.inf)

    def loose(self, stop: Stop) -> np.ndarray:
        """Which converged with more slack than `stop` allows, and have iterations left."""
        converged = self.state.status == Status.CONVERGED
        return converged & (self.arrays.slack > stop.slack) & (self.state.n_iter < stop.max_iter)

    def params(self, index: int | slice) -> Any:
        """Parameters in float64, with true eigenvectors in place of any Cholesky factors."""
        params = jax.tree.map(lambda array: np.array(array[index], float), self.state.params)
        axes, values = params.eigenvectors, params.eigenvalues
        if self.model.name not in ("EE", "VV") or axes.shape[-1] == 1:
            return params
        # A factor has 1 on its diagonal, so its columns are longer than an axis.
        if (factors := ((axes**2).sum(-2) > 1 + 1e3 * np.finfo(self.data.dtype).eps).any(-1)).any():
            own = values[..., : axes.shape[-3], :]  # shared axes have one set of eigenvalues
            axes[factors], roots, _ = np.linalg.svd(axes[factors] / np.sqrt(own[factors])[:, None])
            own[factors] = roots**-2
            values[:] = own
        return params

    def restart(self, data: Data, bounds: tuple[float, float], moments: Any = None) -> "Runs":
        """Begin again from where the runs stand, or from `moments`, with other rows or bounds."""
        return begin(
            data,
            self.model,
            moments or self.state.moments,
            np.tile(bounds, (len(self), 1, 1)),
            previous=self.state.params,
            start=self.start,
            momentum=self.state.earlier is not None,
        )


def begin(
    data: Data,
    model: Model,
    moments: Any,
    intervals: np.ndarray,
    *,
    min_iter: Any = 0,
    start: np.ndarray | None = None,
    view: np.ndarray | None = None,
    previous: Any = None,
    momentum: bool = False,
) -> Runs:
    """Runs whose first M-step will be on `moments`.

    `previous` parameters give the family, and matter where the M-step is iterative or holds some
    fixed. With `momentum`, EM is accelerated.
    """
    count, dtype = len(intervals), data.dtype
    if model.diagonal and moments.scatter.ndim == 4:
        moments = moments._replace(scatter=np.diagonal(moments.scatter, axis1=2, axis2=3))
    params = first_params(model, moments, "gaussian") if previous is None else previous
    heavy = params.degrees_of_freedom is not None
    if heavy and moments.tails is None:
        moments = moments._replace(tails=Tails(moments.counts, np.zeros(count)))  # type: ignore[arg-type]
    params, moments = jax.tree.map(lambda array: np.asarray(array, dtype), (params, moments))

    def each(value: Any, kind: Any = np.int32) -> Any:
        return np.full(count, value, kind)

    status = each(np.where((moments.counts > 0).all(1), Status.RUNNING, Status.EMPTY))
    streak = each(0) if momentum or heavy else None
    earlier = moments if momentum else None
    state = State(
        params, moments, each(np.nan, dtype), each(0, dtype), each(0), status, streak, earlier
    )
    traces = np.empty(count, object)
    traces.fill(np.empty((0, 3)))
    with np.errstate(over="ignore"):  # a ceiling beyond float32 is no ceiling
        intervals = intervals.astype(dtype)
    arrays = Arrays(
        state=state,
        intervals=intervals,
        min_iter=each(min_iter),
        view=None if view is None else each(view),
        start=np.arange(count) if start is None else np.asarray(start),
        slack=each(np.inf, float),
        direct=each(False, bool),
        traces=traces,
    )
    return Runs(data, model, arrays)


def held(intervals: np.ndarray, length: int) -> np.ndarray:
    """Intervals for `length` iterations, with the last repeated."""
    return intervals[:, np.minimum(np.arange(length), intervals.shape[1] - 1)]


def first_params(model: Model, moments: Any, family: str) -> Any:
    """Common axes begin as the eigenvectors of W. The M-step finds the other kinds unaided."""
    (count, g, p), axes = moments.means.shape, None
    if model.orientation == "common":
        axes = np.linalg.eigh(np.nan_to_num(pool(moments.scatter, moments.counts)))[1]
    elif not model.diagonal:
        axes = np.broadcast_to(np.eye(p), (count, g if model.orientation == "own" else 1, p, p))
    arrays: Any = (
        moments.counts,
        moments.means,
        np.ones_like(moments.means),
        axes,
        moments.noise_count,
    )
    if family == "t":
        params = StudentParams(*arrays)
        return params._replace(degrees_of_freedom=np.full(count, params.degrees_of_freedom))
    return Params(*arrays)
