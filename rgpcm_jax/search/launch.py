"""Turn a candidate's starts into runs, in waves so that memory does not grow with their number."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from rgpcm_jax.constraints import Pair, Schedule, opening
from rgpcm_jax.engine.data import Data, take
from rgpcm_jax.engine.memory import run_bytes
from rgpcm_jax.engine.plans import usual_cost
from rgpcm_jax.engine.runs import Runs, Start, begin
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.candidate import Candidate

WAVE_BYTES = 2**28

Order = tuple[Candidate, range]  # which of its starts


def intervals_of(problem: Problem, regime: str, bounds: Pair) -> np.ndarray:
    """The bounds of each iteration in working units: a schedule, clipped into the static bounds."""
    schedule, units = problem.options.schedule, problem.units
    beta = units.fitted_variances(float(problem.variances.sum() / max(problem.data.p, 1))) or 1.0
    if schedule is None or getattr(schedule, "regime", "custom") != regime:
        schedule = _usual(regime) * beta
    elif isinstance(schedule, Schedule):
        schedule = opening(schedule, beta)
    return np.vstack([np.clip(units.working_variances(schedule), *bounds), bounds])


def launch(
    candidate: Candidate,
    data: Data,
    starts: list[int],
    intervals: list[np.ndarray],
    tol: float,
    max_iter: int,
    *,
    view: np.ndarray | None = None,
    momentum: bool = False,
    target: float = -np.inf,
    start: Start | None = None,
) -> Runs:
    """A run for each of `starts`, which may repeat, with its own intervals.

    They are the candidate's own, unless `start` has others.
    """
    distinct = list(dict.fromkeys(starts))
    start = start or candidate.starts.start(candidate.spec, candidate.g, distinct)
    if len(distinct) < len(starts):
        start = take(start, np.searchsorted(distinct, starts))
    lengths = np.array([len(path) for path in intervals])
    padded = np.empty((len(starts), lengths.max(), 2))
    for row, path in zip(padded, intervals, strict=True):
        row[: len(path)], row[len(path) :] = path, path[-1]
    # A run may converge only once it has had an iteration under the final bounds.
    still_opening = (padded[np.arange(len(starts)), lengths - 2] != padded[:, -1]).any(1)
    return begin(
        data,
        candidate.spec,
        start,
        padded,
        tol=tol,
        max_iter=max_iter,
        min_iter=lengths - 1 + still_opening,
        number=starts,
        view=view,
        momentum=momentum,
        target=target,
    )


def waves(orders: list[Order], repeats: int = 1) -> Iterator[list[Order]]:
    """Share out the orders, for `repeats` runs of each start. A model stays whole if it can."""
    wave: list[Order] = []
    room, spec = WAVE_BYTES, None
    rows = {c.spec: c.problem.data for c, _ in orders}
    costs = {spec: usual_cost(spec, data) for spec, data in rows.items()}
    sizes = {c: repeats * run_bytes(costs[c.spec], c.g) for c, _ in orders}
    for candidate, left in orders:
        if candidate.spec != spec:
            spec = candidate.spec
            if wave and room < sum(sizes[c] * len(i) for c, i in orders if c.spec == spec):
                yield wave
                wave, room = [], WAVE_BYTES
        each = sizes[candidate]
        while left:
            if wave and room < each:
                yield wave
                wave, room = [], WAVE_BYTES
            taken = left[: max(1, room // each)]
            wave.append((candidate, taken))
            left, room = left[len(taken) :], room - each * len(taken)
    if wave:
        yield wave


@lru_cache
def _usual(regime: str) -> np.ndarray:
    return opening(Schedule(regime), 1.0)
