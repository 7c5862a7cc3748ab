"""Find each cell's best start. On large data, runs on a subsample choose the few to finish."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from rgpcm_jax.constraints import Ratio, Schedule
from rgpcm_jax.engine.data import join, take
from rgpcm_jax.engine.jobs import Outcome
from rgpcm_jax.engine.run import run
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.progress import Progress
from rgpcm_jax.fitting.starts.generated import Generated
from rgpcm_jax.fitting.starts.sample import subsample_size
from rgpcm_jax.fitting.starts.source import Starts
from rgpcm_jax.fitting.waves import Cell, Course, Pair, make_job, plan_course, run_waves
from rgpcm_jax.kernels.types import Status

FINALISTS = 3
RACE_ITERATIONS = 10
SCREENING_ITERATIONS = 100
SCREENING_TOL = 1e-6


@dataclass
class Tally:
    """How every start of a cell ended, and the parameters of the few that lead."""

    loglik: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray
    traces: np.ndarray
    regimes: list[str]
    leading: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # starts, best first
    leaders: Outcome | None = None
    screened: bool = False  # whether the leaders began on a subsample, and went on plain

    @classmethod
    def blank(cls, regimes: list[str]) -> "Tally":
        n = len(regimes)
        return cls(
            np.full(n, np.nan), np.zeros(n, int), np.zeros(n, int), np.empty(n, object), regimes
        )

    def drop(self, which: np.ndarray) -> None:
        self.loglik[which], self.status[which] = np.nan, Status.DROPPED

    def retain(self, which: np.ndarray) -> None:
        """Keep only these places among the leaders."""
        self.leading = self.leading[which]
        self.leaders = take(self.leaders, which) if len(which) else None

    def add(self, indices: np.ndarray, outcome: Outcome, keep: int, apart: float = 0) -> None:
        """Record runs, and keep the best `keep` whose likelihoods differ by more than `apart`."""
        self.loglik[indices] = np.where(outcome.succeeded, outcome.loglik, np.nan)
        self.n_iter[indices], self.status[indices] = outcome.n_iter, outcome.status
        self.traces[indices] = outcome.traces
        if self.leaders is not None:
            indices, outcome = (
                np.concatenate([self.leading, indices]),
                join([self.leaders, outcome]),
            )
        chosen: list[int] = []
        for i in np.argsort(-np.where(outcome.succeeded, outcome.loglik, -np.inf), kind="stable"):
            if len(chosen) == keep or not outcome.succeeded[i]:
                break
            if not chosen or outcome.loglik[chosen[-1]] - outcome.loglik[i] > apart:
                chosen.append(int(i))
        if chosen:
            self.leading, self.leaders = indices[chosen], take(outcome, np.array(chosen))


def search(
    problem: Problem, starts: Starts, bounds: dict[Cell, Pair], progress: Progress
) -> dict[Cell, Tally]:
    options, settings, cells = problem.options, problem.settings, list(bounds)
    tallies = {cell: Tally.blank(_regimes(problem, starts, cell.g)) for cell in cells}

    @cache
    def course(regime: str, pair: Pair) -> Course:
        return plan_course(
            problem, Schedule(regime) if options.schedule is None else options.schedule, pair
        )

    def courses(cell: Cell, i: int) -> list[Course]:
        return [course(tallies[cell].regimes[i], bounds[cell])]

    # A caller who asks for a set number of iterations, or for one start, gets them on all the rows.
    screening = (
        isinstance(starts, Generated)
        and not problem.sample.complete
        and starts.n_starts > 1
        and options.tol > 0
        and options.max_iter >= SCREENING_ITERATIONS
    )
    data, keep, apart = problem.data, 1, 0.0
    if screening:
        data, keep, apart = problem.sample.data, FINALISTS, 1e-4 * data.total_weight
        longest = max(courses(cell, 0)[0].min_iter for cell in cells)
        settings = settings._replace(
            tol=max(options.tol, SCREENING_TOL),
            max_iter=SCREENING_ITERATIONS + longest,
            batch_size=None,
        )
    watch = progress.stage(
        "Screening starts" if screening else "Fitting", sum(starts.count(c.g) for c in cells)
    )
    for cell, indices, outcome in run_waves(data, settings, starts, cells, courses, watch):
        tallies[cell].add(np.array(indices), outcome, keep, apart)
    if screening:
        _finish(problem, tallies, bounds, progress)
        # What collapses on a subsample may hold on all the rows.
        if failed := [cell for cell in cells if tallies[cell].leaders is None]:
            few = Generated(
                problem.sample, starts.kind, min(FINALISTS, starts.count(2)), options.seed
            )
            watch = progress.stage("Fitting", sum(few.count(cell.g) for cell in failed))
            for cell, indices, outcome in run_waves(
                problem.data, problem.settings, few, failed, courses, watch
            ):
                tallies[cell].add(np.array(indices), outcome, 1)
                tallies[cell].screened = False
    return tallies


def _finish(
    problem: Problem, tallies: dict[Cell, Tally], bounds: dict[Cell, Pair], progress: Progress
) -> None:
    """Race the leaders on all the rows for a few iterations, and finish the one that is ahead."""
    settings = problem.settings

    def go_on(leaders: dict[Cell, Outcome], max_iter: int, stage: str) -> dict[Cell, Outcome]:
        jobs = []
        for cell, ended in leaders.items():
            courses = [plan_course(problem, Schedule("none"), bounds[cell])] * len(ended.loglik)
            jobs.append(make_job(cell.model, ended.moments, courses, ended.params))
        watch = progress.stage(stage, sum(job.n_runs for job in jobs))
        outcomes = run(problem.data, jobs, settings._replace(max_iter=max_iter), watch)
        return dict(zip(leaders, outcomes, strict=True))

    # Rows differ by about 1 in log-density, so this is some three standard errors of the subsample.
    margin = 3 * problem.data.total_weight / np.sqrt(subsample_size(problem.data.p))
    finalists = {}
    for cell, tally in tallies.items():
        if tally.leaders is not None:
            close = np.flatnonzero(tally.leaders.loglik >= tally.leaders.loglik[0] - margin)
            finalists[cell], tally.leading = take(tally.leaders, close), tally.leading[close]
            tally.drop(np.isfinite(tally.loglik))
            tally.leaders, tally.screened = None, True

    ahead, unfinished = {}, {}
    for cell, outcome in go_on(finalists, RACE_ITERATIONS, "Racing the best starts").items():
        tally = tallies[cell]
        tally.add(tally.leading, outcome, FINALISTS)
        tally.drop(tally.status == Status.MAX_ITER)
        if tally.leaders is not None and tally.leaders.status[0] == Status.MAX_ITER:
            ahead[cell], unfinished[cell] = tally.leading[:1], take(tally.leaders, slice(1))
            # A runner-up that has converged stands by, in case the one ahead collapses.
            tally.retain(np.flatnonzero(tally.leaders.status == Status.CONVERGED))

    finished = go_on(unfinished, settings.max_iter - RACE_ITERATIONS, "Finishing")
    for cell, outcome in finished.items():
        outcome.traces[0] = np.vstack([unfinished[cell].traces[0], outcome.traces[0]])
        outcome.n_iter[0] += RACE_ITERATIONS
        tallies[cell].add(ahead[cell], outcome, 1)


def _regimes(problem: Problem, starts: Starts, g: int) -> list[str]:
    options, count = problem.options, starts.count(g)
    if options.schedule is not None:
        return [getattr(options.schedule, "regime", "custom")] * count
    # With few iterations, a schedule would use them all up.
    if isinstance(options.bounds, Ratio) or options.max_iter < 2 * Schedule.length:
        return ["none"] * count
    return [starts.recipe(i).regime for i in range(count)]
