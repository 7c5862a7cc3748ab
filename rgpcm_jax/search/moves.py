"""The moves that every search is made of: try more starts, borrow some, and finish the best.

On large data, starts are tried on a subsample, and only the few best go on to all the rows.
"""

from functools import cache

import numpy as np

from rgpcm_jax.em.types import Statistics, Status
from rgpcm_jax.engine.advance import Engine
from rgpcm_jax.engine.plans import Workload
from rgpcm_jax.engine.runs import Runs, Start, begin, start_from
from rgpcm_jax.engine.steppers import Minibatches
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import subsample_size
from rgpcm_jax.search.borrowing import borrowed_starts
from rgpcm_jax.search.candidate import LEADERS, Candidate
from rgpcm_jax.search.launch import Order, intervals_of, launch, waves
from rgpcm_jax.search.progress import Progress

SCREENING_ITERATIONS, SCREENING_TOL = 100, 1e-6
# Finalists get this many iterations on all the rows before the one ahead is finished.
FINAL_HEAT = 10
# A run that stopped with some slack can still gain many times that, if it is on a plateau.
PLATEAU = 100


class Search:
    """The engine and the progress bar of one call. Use it in a `with` block."""

    def __init__(self, problem: Problem, workload: Workload, racing: bool = False) -> None:
        self.options, self.racing = problem.options, racing
        self.engine = Engine(self.options.devices, workload)
        self.progress, self.minibatches = Progress(self.options.progress), _minibatches(problem)

    def __enter__(self) -> "Search":
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.close()
        self.progress.close()

    def explore(self, candidates: list[Candidate], n_starts: int, slack: float = 0.0) -> None:
        """Bring each candidate up to `n_starts` starts, or all that it has."""
        wanted = {c: min(n_starts, c.starts.count(c.g)) - len(c.endings) for c in candidates}
        orders = [(c, range(c.n_drawn, c.n_drawn + more)) for c, more in wanted.items()]
        orders = [(candidate, starts) for candidate, starts in orders if starts]
        if orders:
            self._try(orders, slack, self.screens(orders[0][0]))

    def borrow(
        self, borrowers: list[Candidate], lenders: list[Candidate], most: int, slack: float
    ) -> None:
        """Start each borrower from up to `most` partitions of other candidates with its G."""
        if borrowers and self.lends(borrowers[0]):
            self.try_starts(dict(borrowed_starts(borrowers, lenders, most)), slack)

    def try_starts(self, starts: dict[Candidate, Start], slack: float) -> None:
        """Run starts that come from other candidates."""
        options, runs, intervals = self.options, {}, cache(intervals_of)
        for c, start in starts.items():
            first, count = min([0, *c.endings]) - 1, len(start.params.weights)
            paths = [intervals(c.problem, c.regime(first), c.bounds)] * count
            runs[c] = launch(
                c,
                c.problem.data,
                list(range(first, first - count, -1)),
                paths,
                options.tolerance,
                options.max_iter,
                momentum=not self.minibatches,
                target=-np.inf if self.minibatches else _target(c),
                start=start,
            )
        self.advance(runs, "Trying the other models' clusters", slack)

    def finish(self, candidates: list[Candidate], slack: float = 0.0) -> None:
        """Have each candidate's best run converge on all the rows."""
        finalists = {c: _promote(c, 1 if slack else LEADERS) for c in candidates if c.screened}
        self.advance(finalists, "Comparing the best starts", slack, FINAL_HEAT)
        # If the run ahead collapses, the next takes its place.
        while due := {c: runs for c in candidates if (runs := _unfinished(c, slack))}:
            self.advance(due, "Finishing", slack)
        # What collapses on a subsample may hold on all the rows.
        failed = [c for c in candidates if not (c.leaders or c.least_rows) and self.screens(c)]
        if failed:
            for candidate in failed:
                candidate.restarted = False
            self._try([(c, range(min(LEADERS, c.starts.count(c.g)))) for c in failed], slack, False)

    def advance(
        self, runs: dict[Candidate, Runs], stage: str, slack: float = 0.0, budget: int | None = None
    ) -> None:
        """Advance the runs, and tell their candidates."""
        if runs:
            watch = self.progress.stage(stage, sum(map(len, runs.values())))
            advanced = self.engine.advance([*runs.values()], slack, budget, self.minibatches, watch)
            for candidate, mine in zip(runs, advanced, strict=True):
                candidate.record(mine)

    def lends(self, candidate: Candidate) -> bool:
        """Not from a subsample, nor where the caller has said what the starts are to be."""
        free = isinstance(self.options.init, str) and self.options.init.lower() == "auto"
        return free and not self.screens(candidate)

    def screens(self, candidate: Candidate) -> bool:
        """A caller who asks for a set number of iterations, or one start, gets all the rows."""
        return (
            candidate.starts.drawn
            and not candidate.problem.sample.complete
            and candidate.starts.count(2) > 1
            and self.options.tolerance > 0
            and self.options.max_iter >= SCREENING_ITERATIONS
        )

    def _try(self, orders: list[Order], slack: float, screening: bool) -> None:
        tol, max_iter, intervals = (
            self.options.tolerance,
            self.options.max_iter,
            cache(intervals_of),
        )
        minibatches = None if screening else self.minibatches
        # Under minibatches a likelihood may fall, so that close runs can change places.
        margin, first = 0.0 if minibatches else slack, orders[0][0]
        # Plain EM takes thousands of steps over latent classes.
        slow = first.problem.data.codes is not None and first.starts.drawn and tol > 0
        momentum = (self.racing or slow) and not minibatches
        if screening:
            opening = len(intervals(first.problem, first.regime(0), first.bounds))
            tol, max_iter = max(tol, SCREENING_TOL), SCREENING_ITERATIONS + opening - 1
            margin = max(slack, 1e-4 * first.problem.data.total_weight)

        def runs_of(c: Candidate, starts: range) -> Runs:
            data = c.problem.sample.data if screening else c.problem.data
            paths = [intervals(c.problem, c.regime(i), c.bounds) for i in starts]
            target = _target(c) if slack and not minibatches else -np.inf
            return launch(
                c, data, list(starts), paths, tol, max_iter, momentum=momentum, target=target
            )

        stage = "Screening starts" if screening else "Fitting"
        watch = self.progress.stage(stage, sum(len(starts) for _, starts in orders))
        for wave in waves(orders):
            sets = [runs_of(*order) for order in wave]
            advanced = self.engine.advance(sets, slack, None, minibatches, watch)
            for (candidate, _), runs in zip(wave, advanced, strict=True):
                candidate.record(runs, margin)


def restart(new: Candidate, runs: Runs, statistics: Statistics[np.ndarray] | None = None) -> Runs:
    """Have runs go on as `new`'s, from where they stand or else from `statistics`."""
    state, options = runs.state, new.problem.options
    return begin(
        new.problem.data,
        new.spec,
        start_from(new.spec, statistics or state.statistics, state.params),
        np.array(new.bounds),
        tol=options.tolerance,
        max_iter=options.max_iter,
        number=runs.arrays.number,
        momentum=state.earlier is not None,
    )


def _target(candidate: Candidate) -> float:
    """A new start is of use only if it can pass the best so far."""
    return -np.inf if candidate.leaders is None else float(candidate.leaders.loglik[0])


def _promote(candidate: Candidate, most: int) -> Runs:
    """Move the runs that are too close to call on the subsample to all the rows."""
    screened, problem = candidate.screened, candidate.problem
    assert screened is not None
    # Rows differ by about 1 in log-density, so this is some three standard errors of the subsample.
    margin = 3 * problem.data.total_weight / np.sqrt(subsample_size(problem.data.p))
    count = min(most, int((screened.loglik >= screened.loglik[0] - margin).sum()))
    candidate.screened, candidate.restarted = None, True
    return restart(candidate, screened[:count])


def _unfinished(candidate: Candidate, slack: float) -> Runs | None:
    """The leader if it has further to go, with any runner-up that could yet pass it."""
    runs = candidate.leaders
    if runs is None:
        return None
    due = runs.loose(slack) & (runs.loglik > runs.loglik[0] - PLATEAU * runs.arrays.control.slack)
    due[0] |= runs.state.status[0] == Status.RUNNING
    return runs[np.flatnonzero(due)] if due.any() else None


def _minibatches(problem: Problem) -> Minibatches | None:
    options = problem.options
    if options.batch_size is None or options.batch_size >= problem.data.n:
        return None
    import optax

    halving = optax.exponential_decay(0.5, transition_steps=100, decay_rate=0.5)
    return Minibatches(options.batch_size, options.step_size or halving, options.seed)
