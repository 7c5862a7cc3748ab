"""The engine's entry: group jobs that can share a program, and run the groups."""

import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from math import ceil

import jax
import numpy as np

from rgpcm_jax.engine import layout
from rgpcm_jax.engine.data import Data, join, take
from rgpcm_jax.engine.jobs import Job, Outcome, Settings, pad, structure_of, unpad
from rgpcm_jax.engine.pool import Stepper, drain
from rgpcm_jax.engine.steppers import Blocks, Minibatches, Resident
from rgpcm_jax.engine.workers import Crew
from rgpcm_jax.kernels.mstep.update import Structure
from rgpcm_jax.kernels.types import Status

Watch = Callable[[int], None]
GOLDEN_RATIO = (5**0.5 - 1) / 2
# Repeated runs differ so much in length that a batch of this many would be mostly idle.
FEW_REPEATS = 16

# Programs that span devices wait for each other, so two threads must not interleave theirs.
_shared_devices = threading.Lock()


def run(data: Data, jobs: list[Job], settings: Settings, watch: Watch) -> list[Outcome]:
    """Run every job to its end. `watch` is told, from any thread, how many more runs have ended."""
    turn = _shared_devices if len(settings.devices) > 1 else nullcontext()
    with turn, Crew(settings.devices) as crew:
        outcomes = _run_groups(data, jobs, settings, crew, watch, direct=False)
        # Runs for which the fast E-step had too few digits start again with the direct one.
        again = [np.flatnonzero(outcome.status == Status.IMPRECISE) for outcome in outcomes]
        which = [i for i, index in enumerate(again) if len(index)]
        repeats = [jobs[i].only(again[i]) for i in which]
        repeated = _run_groups(data, repeats, settings, crew, lambda _: None, direct=True)
    for i, outcome in zip(which, repeated, strict=True):
        for whole, part in zip(jax.tree.leaves(outcomes[i]), jax.tree.leaves(outcome), strict=True):
            whole[again[i]] = part
    return outcomes


def _run_groups(
    data: Data, jobs: list[Job], settings: Settings, crew: Crew, watch: Watch, direct: bool
) -> list[Outcome]:
    groups = [
        _Group(structure, shape, {i: jobs[i] for i in members}, settings, crew, repeat=direct)
        for (structure, shape), members in _group(data, jobs, settings, direct).items()
    ]

    def report(count: int) -> None:
        crew.check()
        watch(count)

    # Costly groups go first, and every group's first part before any second one, so that the
    # threads compile different programs side by side and end together.
    groups.sort(key=lambda group: -group.shape.seconds)
    parts = [(k, group) for k in range(crew.size) for group in groups if k < group.n_parts]
    crew.run([partial(group.drain, k, report) for k, group in parts if group.resident])
    for k, group in parts:
        if not group.resident:
            crew.lead(partial(group.drain, k, report))
    outcomes = {i: outcome for group in groups for i, outcome in group.outcomes().items()}
    return [outcomes[i] for i in range(len(jobs))]


def _group(
    data: Data, jobs: list[Job], settings: Settings, direct: bool
) -> dict[tuple[Structure, layout.Shape], list[int]]:
    groups = defaultdict(list)
    widths: dict[Structure, list[int]] = defaultdict(list)
    accelerated = settings.devices[0].platform != "cpu"
    for i in sorted(range(len(jobs)), key=lambda i: -jobs[i].n_components):
        job, structure = jobs[i], structure_of(jobs[i].model, settings)
        plain = direct or layout.needs_direct(data, structure.orientation)
        shape = layout.Shape(data, structure.orientation, job.n_components, plain, accelerated)
        width = layout.padded_components(shape, job.n_runs, widths[structure])
        widths[structure].append(width)
        groups[structure, shape._replace(g=width)].append(i)
    return groups


class _Group:
    """The runs of one program, dealt into a part for each thread."""

    def __init__(
        self,
        structure: Structure,
        shape: layout.Shape,
        jobs: dict[int, Job],
        settings: Settings,
        crew: Crew,
        repeat: bool,
    ) -> None:
        self.structure, self.shape, self.jobs = structure, shape, jobs
        self.settings, self.crew = settings, crew
        length = max(job.intervals.shape[1] for job in jobs.values())
        self.runs = join(
            [pad(job, shape.g, length, settings, shape.data.dtype) for job in jobs.values()]
        )
        count = len(self.runs.intervals)
        self.traces = np.empty(count, object)
        self.resident = shape.data.n <= layout.RESIDENT_ROWS and settings.batch_size is None
        if self.resident:
            n_devices = len(crew.devices)
            share = 1 if count == 1 else max(2, ceil(count / crew.size / n_devices))
            if repeat and share <= FEW_REPEATS and not shape.accelerated:
                share = 1
            self.width = n_devices * layout.batch_width(shape, share, resident=True)
            self.n_parts = min(crew.size, ceil(count / self.width))
        else:
            self.width, self.n_parts = layout.batch_width(shape, count, resident=False), 1

    def drain(self, part: int, watch: Watch) -> None:
        arguments = self.structure, self.shape, self.width, self.crew
        step: Stepper
        if self.settings.batch_size is not None:
            step = Minibatches(*arguments, self.settings)
        else:
            step = Resident(*arguments) if self.resident else Blocks(*arguments)
        # Steps of the golden ratio deal evenly whatever the pattern of regimes among the runs.
        turns = np.arange(len(self.traces)) * GOLDEN_RATIO % 1
        mine = np.flatnonzero((turns * self.n_parts).astype(int) == part)
        self.traces[mine] = drain(self.runs, mine, step, self.width, watch)

    def outcomes(self) -> dict[int, Outcome]:
        outcomes, first = {}, 0
        for i, job in self.jobs.items():
            mine = slice(first, first + job.n_runs)
            outcomes[i] = unpad(take(self.runs.state, mine), self.traces[mine], job.n_components)
            first = mine.stop
        return outcomes
