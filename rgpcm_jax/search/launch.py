"""Turn a candidate's starts into runs, in waves so that memory does not grow with their number."""

from collections.abc import Iterator
from functools import lru_cache

import jax
import numpy as np

from rgpcm_jax.constraints import Pair, Schedule, opening
from rgpcm_jax.engine.data import Data, take
from rgpcm_jax.engine.runs import Runs, begin, first_params
from rgpcm_jax.models import Model
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.candidate import Candidate

WAVE_BYTES = 2**28

Order = tuple[Candidate, range]  # which of its starts


def intervals_of(problem: Problem, regime: str, bounds: Pair) -> np.ndarray:
    """The bounds of each iteration in working units: a schedule, clipped into the static bounds."""
    schedule = problem.options.schedule
    if schedule is None or getattr(schedule, "regime", "custom") != regime:
        schedule = _usual(regime) * (problem.mean_variance or 1.0)
    elif isinstance(schedule, Schedule):
        schedule = opening(schedule, problem.mean_variance or 1.0)
    return np.vstack([np.clip(schedule / problem.size**2, *bounds), bounds])


def launch(
    candidate: Candidate,
    data: Data,
    starts: list[int],
    intervals: list[np.ndarray],
    view: np.ndarray | None = None,
    momentum: bool = False,
) -> Runs:
    """A run for each of `starts`, which may repeat, with its own intervals."""
    model, source = candidate.running_model, candidate.starts
    basis = candidate.basis if data.n_flat else None
    distinct, which = np.unique(starts, return_inverse=True)
    drawn = [source.moments(candidate.g, int(i), model.diagonal, basis) for i in distinct]
    moments = jax.tree.map(lambda *arrays: np.array(arrays), *drawn)
    previous = source.previous(first_params(model, moments, candidate.family), model)
    if len(distinct) < len(starts):
        moments, previous = take((moments, previous), which)
    lengths = np.array([len(path) for path in intervals])
    padded = np.empty((len(starts), lengths.max(), 2))
    for row, path in zip(padded, intervals, strict=True):
        row[: len(path)], row[len(path) :] = path, path[-1]
    # A run may converge only once it has had an iteration under the final bounds.
    still_opening = (padded[np.arange(len(starts)), lengths - 2] != padded[:, -1]).any(1)
    return begin(
        data,
        model,
        moments,
        padded,
        min_iter=lengths - 1 + still_opening,
        start=np.array(starts),
        view=view,
        previous=previous,
        momentum=momentum,
    )


def waves(orders: list[Order], repeats: int = 1) -> Iterator[list[Order]]:
    """Share out the orders, for `repeats` runs of each start. A model stays whole if it can."""
    wave: list[Order] = []
    room, model = WAVE_BYTES, None

    def size(candidate: Candidate) -> int:
        return repeats * run_bytes(candidate.running_model, candidate.g, candidate.data.p)

    for candidate, left in orders:
        if candidate.model != model:
            model = candidate.model
            if wave and room < sum(size(c) * len(i) for c, i in orders if c.model == model):
                yield wave
                wave, room = [], WAVE_BYTES
        each = size(candidate)
        while left:
            if wave and room < each:
                yield wave
                wave, room = [], WAVE_BYTES
            taken = left[: max(1, room // each)]
            wave.append((candidate, taken))
            left, room = left[len(taken) :], room - each * len(taken)
    if wave:
        yield wave


def run_bytes(model: Model, g: int, p: int) -> int:
    """Host memory for a run that is waiting or finished: padded matrices, and their copies."""
    return 2048 + 8 * max(g, 6) * p * (10 if model.diagonal else 10 + 6 * p)


@lru_cache
def _usual(regime: str) -> np.ndarray:
    return opening(Schedule(regime), 1.0)
