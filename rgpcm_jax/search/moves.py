"""The two moves that every search is made of: try more starts, and finish the best.

On large data, starts are tried on a subsample, and only the few best go on to all the rows.
"""

from functools import cache

import numpy as np

from rgpcm_jax.constraints import Ratio
from rgpcm_jax.engine.advance import Engine
from rgpcm_jax.engine.runs import Minibatches, Runs, Settings, Stop, Workload
from rgpcm_jax.kernels.types import Status
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import subsample_size
from rgpcm_jax.progress import Progress
from rgpcm_jax.search.candidate import LEADERS, Candidate
from rgpcm_jax.search.launch import Order, intervals_of, launch, waves

SCREENING_ITERATIONS, SCREENING_TOL = 100, 1e-6
# Finalists get this many iterations on all the rows before the one ahead is finished.
FINAL_HEAT = 10
# A run that stopped with some slack can still gain many times that, if it is on a plateau.
PLATEAU = 100


class Search:
    """The engine and the progress bar of one call. Use it in a `with` block."""

    def __init__(self, problem: Problem, workload: Workload, racing: bool = False) -> None:
        self.options = options = problem.options
        self.racing, ratio = racing, isinstance(options.bounds, Ratio)
        settings = Settings(options.devices, workload, options.inner_iter, ratio, options.fixed)
        self.share = 1.0  # of the usual thoroughness of a race
        self.engine, self.progress = Engine(settings), Progress(options.progress)
        self.stop = Stop(options.tolerance, options.max_iter, minibatches=_minibatches(problem))

    def __enter__(self) -> "Search":
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.close()
        self.progress.close()

    def explore(self, candidates: list[Candidate], n_starts: int, slack: float = 0.0) -> None:
        """Bring each candidate up to `n_starts` starts, or all that it has."""
        orders = [
            (c, range(len(c.endings), min(n_starts, c.starts.count(c.g)))) for c in candidates
        ]
        orders = [(candidate, starts) for candidate, starts in orders if starts]
        if orders:
            self._try(orders, slack, self._screens(orders[0][0]))

    def finish(self, candidates: list[Candidate], slack: float = 0.0) -> None:
        """Have each candidate's best run converge on all the rows."""
        stop = self.stop._replace(slack=slack)
        finalists = {c: _promote(c, 1 if slack else LEADERS) for c in candidates if c.screened}
        self.advance(finalists, stop._replace(budget=FINAL_HEAT), "Comparing the best starts")
        # If the run ahead collapses, the next takes its place.
        while due := {c: runs for c in candidates if (runs := _unfinished(c, stop))}:
            self.advance(due, stop, "Finishing")
        # What collapses on a subsample may hold on all the rows.
        failed = [c for c in candidates if not (c.leaders or c.least_rows) and self._screens(c)]
        if failed:
            for candidate in failed:
                candidate.restarted = False
            self._try([(c, range(min(LEADERS, c.starts.count(c.g)))) for c in failed], slack, False)

    def advance(self, runs: dict[Candidate, Runs], stop: Stop, stage: str) -> None:
        """Advance the runs, and tell their candidates."""
        if runs:
            watch = self.progress.stage(stage, sum(map(len, runs.values())))
            advanced = self.engine.advance(list(runs.values()), stop, watch)
            for candidate, mine in zip(runs, advanced, strict=True):
                candidate.record(mine)

    def _screens(self, candidate: Candidate) -> bool:
        """A caller who asks for a set number of iterations, or one start, gets all the rows."""
        return (
            candidate.starts.drawn
            and not candidate.problem.sample.complete
            and candidate.starts.count(2) > 1
            and self.stop.tol > 0
            and self.stop.max_iter >= SCREENING_ITERATIONS
        )

    def _try(self, orders: list[Order], slack: float, screening: bool) -> None:
        stop, apart, intervals = self.stop._replace(slack=slack), slack, cache(intervals_of)
        if stop.minibatches:  # a likelihood may then fall, so that close runs can change places
            apart = 0.0
        if screening:
            first = orders[0][0]
            opening = len(intervals(first.problem, first.regime(0), first.bounds))
            stop = Stop(max(stop.tol, SCREENING_TOL), SCREENING_ITERATIONS + opening - 1, slack)
            apart = max(slack, 1e-4 * first.problem.data.total_weight)

        def runs_of(c: Candidate, starts: range) -> Runs:
            data = c.problem.sample.data if screening else c.data
            paths = [intervals(c.problem, c.regime(i), c.bounds) for i in starts]
            return launch(
                c, data, list(starts), paths, momentum=self.racing and not stop.minibatches
            )

        stage = "Screening starts" if screening else "Fitting"
        watch = self.progress.stage(stage, sum(len(starts) for _, starts in orders))
        for wave in waves(orders):
            sets = [runs_of(*order) for order in wave]
            for (candidate, _), runs in zip(
                wave, self.engine.advance(sets, stop, watch), strict=True
            ):
                candidate.record(runs, apart)


def _promote(candidate: Candidate, most: int) -> Runs:
    """Move the runs that are too close to call on the subsample to all the rows."""
    screened, problem = candidate.screened, candidate.problem
    assert screened is not None
    # Rows differ by about 1 in log-density, so this is some three standard errors of the subsample.
    margin = 3 * problem.data.total_weight / np.sqrt(subsample_size(problem.data.p))
    count = min(most, int((screened.loglik >= screened.loglik[0] - margin).sum()))
    candidate.screened, candidate.restarted = None, True
    return screened[:count].restart(problem.data, candidate.bounds)


def _unfinished(candidate: Candidate, stop: Stop) -> Runs | None:
    """The leader if it has further to go, with any runner-up that could yet pass it."""
    runs = candidate.leaders
    if runs is None:
        return None
    due = runs.loose(stop) & (runs.loglik > runs.loglik[0] - PLATEAU * runs.arrays.slack)
    due[0] |= runs.state.status[0] == Status.RUNNING
    return runs[np.flatnonzero(due)] if due.any() else None


def _minibatches(problem: Problem) -> Minibatches | None:
    options = problem.options
    if options.batch_size is None or options.batch_size >= problem.data.n:
        return None
    import optax

    halving = optax.exponential_decay(0.5, transition_steps=100, decay_rate=0.5)
    return Minibatches(options.batch_size, options.step_size or halving, options.seed)
