"""Hand starts to the engine in waves, so that memory does not grow with their number."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.constraints import Schedule, opening
from rgpcm_jax.engine.data import Data, take
from rgpcm_jax.engine.jobs import Job, Outcome, Settings
from rgpcm_jax.engine.run import Watch, run
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.starts.source import Starts
from rgpcm_jax.models import Model

WAVE_BYTES = 2**28
Pair = tuple[float, float]


class Cell(NamedTuple):
    model: Model
    g: int


class Course(NamedTuple):
    """What one run does with its start: its bounds at each iteration, in working units."""

    intervals: np.ndarray
    min_iter: int
    held_out: int | None = None


def plan_course(problem: Problem, schedule: Schedule | np.ndarray, bounds: Pair) -> Course:
    """Clip a schedule into the static bounds, which then hold for good."""
    if isinstance(schedule, Schedule):
        schedule = opening(schedule, problem.mean_variance or 1.0)
    intervals = np.vstack([np.clip(schedule / problem.size**2, *bounds), bounds])
    # A run may converge only once it has had an iteration under the final bounds.
    still_opening = len(schedule) > 0 and (intervals[-2] != intervals[-1]).any()
    return Course(intervals, len(schedule) + int(still_opening))


def run_waves(
    data: Data,
    settings: Settings,
    starts: Starts,
    cells: list[Cell],
    courses: Callable[[Cell, int], list[Course]],
    watch: Watch,
) -> Iterator[tuple[Cell, range, Outcome]]:
    """Run start i of each cell once for each of `courses(cell, i)`. Models share their starts."""
    diagonal = all(cell.model.diagonal for cell in cells)
    for wave in _waves(data, starts, cells, len(courses(cells[0], 0))):
        jobs, owners = [], []
        for g, indices in wave:
            drawn = [starts.moments(g, i, diagonal) for i in indices]
            moments = jax.tree.map(lambda *arrays: np.stack(arrays), *drawn)
            for cell in (cell for cell in cells if cell.g == g):
                planned = [course for i in indices for course in courses(cell, i)]
                which = np.repeat(np.arange(len(indices)), len(planned) // len(indices))
                mine = moments if len(which) == len(indices) else take(moments, which)
                previous = (
                    take(starts.previous, which) if cell.model.orientation == "common" else None
                )
                jobs.append(make_job(cell.model, mine, planned, previous))
                owners.append((cell, indices))
        for (cell, indices), outcome in zip(owners, run(data, jobs, settings, watch), strict=True):
            yield cell, indices, outcome


def make_job(model: Model, moments: object, courses: list[Course], previous: object = None) -> Job:
    intervals = np.empty((len(courses), max(len(course.intervals) for course in courses), 2))
    for row, course in zip(intervals, courses, strict=True):
        row[:], row[: len(course.intervals)] = course.intervals[-1], course.intervals
    min_iter = np.array([course.min_iter for course in courses])
    folds = None if courses[0].held_out is None else np.array([c.held_out for c in courses])
    return Job(model, moments, intervals, min_iter, previous, folds)


def run_bytes(cell: Cell, p: int) -> int:
    """Host memory for a run that is waiting or finished: padded matrices, and their copies."""
    return 2048 + 8 * max(cell.g, 6) * p * (8 if cell.model.diagonal else 8 + 4 * p)


def _waves(
    data: Data, starts: Starts, cells: list[Cell], repeats: int
) -> Iterator[list[tuple[int, range]]]:
    wave: list[tuple[int, range]] = []
    room = WAVE_BYTES
    for g in sorted({cell.g for cell in cells}, reverse=True):
        each = repeats * sum(run_bytes(cell, data.p) for cell in cells if cell.g == g)
        left = range(starts.count(g))
        while left:
            if wave and room < each:
                yield wave
                wave, room = [], WAVE_BYTES
            taken = left[: max(1, room // each)]
            wave.append((g, taken))
            left, room = left[len(taken) :], room - each * len(taken)
    yield wave
