"""Runs of EM as values, which can be advanced, compared, and advanced again.

Every array here is NumPy's, with one entry for each run along its first axis.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.em.block import Fitted, Specification
from rgpcm_jax.em.types import Components, Control, State, Statistics, Status
from rgpcm_jax.engine.data import Data, join, take


class Start(NamedTuple):
    """What the first M-step is given. The parameters matter where it iterates, or holds some."""

    params: Components[np.ndarray]
    statistics: Statistics[np.ndarray]


class Arrays(NamedTuple):
    state: State[np.ndarray]
    control: Control[np.ndarray]  # with the slack at which it last stopped
    intervals: np.ndarray  # (runs, k, 2): bounds for each iteration; the last hold from then on
    number: np.ndarray  # the caller's, for its start
    exact: np.ndarray  # whether it needs an exact E-step
    traces: np.ndarray  # of (iterations, 3) arrays: log L, and the extremes under the bounds


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of one specification with one number of components, on one set of rows."""

    data: Data
    spec: Specification
    arrays: Arrays

    def __len__(self) -> int:
        return len(self.arrays.number)

    def __getitem__(self, index: np.ndarray | slice | list[int]) -> "Runs":
        return Runs(self.data, self.spec, take(self.arrays, index))

    def __add__(self, other: "Runs") -> "Runs":
        both = self.arrays, other.arrays
        length = max(arrays.intervals.shape[1] for arrays in both)
        alike = [arrays._replace(intervals=held(arrays.intervals, length)) for arrays in both]
        return Runs(self.data, self.spec, join(alike))

    @property
    def state(self) -> State[np.ndarray]:
        return self.arrays.state

    @cached_property
    def first(self) -> "Runs":
        return self[:1]

    @property
    def counts(self) -> np.ndarray:
        """(runs, G): each component's rows."""
        return self.state.statistics.counts

    @cached_property
    def loglik(self) -> np.ndarray:
        """In the caller's units and with the `bonus`; −∞ for a run that has failed or not begun."""
        sound = (self.state.status <= Status.MAX_ITER) & (self.state.n_iter > 0)
        return np.where(sound, self.state.loglik.astype(float) + self.data.offset, -np.inf)

    @cached_property
    def bonus(self) -> np.ndarray:
        """(2, runs): the fields of `Bonus`, over all the blocks."""
        found, n = np.zeros((2, len(self))), np.fmax(self.counts.sum(1), 1)
        for block, params in zip(self.spec.blocks, self.state.params.blocks, strict=True):
            total, n_spared = block.bonus(params, n)
            found[0] += total
            found[1] += n_spared
        return found

    def loose(self, slack: float) -> np.ndarray:
        """Which converged with more slack than this, and have iterations left."""
        state, control = self.state, self.arrays.control
        looser = control.slack > control.slack.dtype.type(slack)
        return (state.status == Status.CONVERGED) & looser & (state.n_iter < control.max_iter)

    def marked(self, which: np.ndarray, status: Status) -> "Runs":
        state = self.state._replace(status=np.where(which, np.int32(status), self.state.status))
        return replace(self, arrays=self.arrays._replace(state=state))

    def fitted(self, index: int | slice) -> tuple[Fitted, ...]:
        pairs = zip(self.spec.blocks, take(self.state.params.blocks, index), strict=True)
        return tuple(block.fitted(params) for block, params in pairs)


def start_from(
    spec: Specification,
    statistics: Statistics[np.ndarray],
    previous: Components[np.ndarray] | None = None,
) -> Start:
    """Runs whose first M-step will be on `statistics`, and go on from `previous` if given."""
    counts, unknown = statistics.counts, (None,) * len(spec.blocks)
    weights = np.ones_like(counts) if spec.fixed_weights else counts
    params = previous or Components(weights, statistics.noise_count, unknown)
    parts = zip(spec.blocks, statistics.blocks, params.blocks, strict=True)
    own, found = zip(*(block.begin(*rest) for block, *rest in parts), strict=True)
    return Start(params._replace(blocks=own), statistics._replace(blocks=found))


def begin(
    data: Data,
    spec: Specification,
    start: Start,
    intervals: np.ndarray,
    *,
    tol: float,
    max_iter: int,
    min_iter: ArrayLike = 0,
    number: ArrayLike | None = None,
    view: ArrayLike | None = None,
    momentum: bool = False,
    target: float = -np.inf,
) -> Runs:
    """`intervals` are the bounds, as a pair for all the runs or as (runs, k, 2)."""
    count, dtype = len(start.params.weights), data.dtype
    params, statistics = jax.tree.map(lambda array: np.asarray(array, dtype), start)

    def each(value: ArrayLike, kind: np.dtype | type = dtype) -> np.ndarray:
        return np.full(count, value, kind)

    none = each(0, np.int32)
    status = each(np.where((statistics.counts > 0).all(1), Status.RUNNING, Status.EMPTY), np.int32)
    streak = none if momentum or any(block.leaps for block in spec.blocks) else None
    earlier = statistics if momentum else None
    state = State(params, statistics, each(np.nan), each(0), none, status, streak, earlier)
    control = Control(
        min_iter=each(min_iter, np.int32),
        max_iter=each(max_iter, np.int32),
        tol=each(tol),
        slack=each(np.inf),
        offset=each(data.offset),
        target=each(target - data.offset),
        view=None if view is None else each(view, np.int32),
    )
    traces = np.empty(count, object)
    traces.fill(np.empty((0, 3)))
    with np.errstate(over="ignore"):  # a ceiling beyond float32 is no ceiling
        intervals = (intervals if intervals.ndim > 1 else np.tile(intervals, (count, 1, 1))).astype(
            dtype
        )
    number = np.arange(count) if number is None else each(number, int)
    return Runs(data, spec, Arrays(state, control, intervals, number, each(False, bool), traces))


def held(intervals: np.ndarray, length: int) -> np.ndarray:
    """Intervals for `length` iterations, with the last repeated."""
    return intervals[:, np.minimum(np.arange(length), intervals.shape[1] - 1)]
