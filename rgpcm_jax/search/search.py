"""The steps of every search (try more starts, carry a fit over, finish), and the progress bar.

On large data, starts are screened on a subsample, and only the few best go on to all the rows.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from rgpcm_jax.data.sample import subsample_size
from rgpcm_jax.em.block import WeightedRows
from rgpcm_jax.em.mixture import MStepInput, Specification, Statistics, Status
from rgpcm_jax.engine.advance import Engine, Watch
from rgpcm_jax.engine.data import (
    Data,
    first_components,
    groups,
    join,
    one_hot,
    ranks,
    row_blocks,
    take,
)
from rgpcm_jax.engine.hardware import run_bytes
from rgpcm_jax.engine.plans import Mode, Workload, usual_cost
from rgpcm_jax.engine.runs import UNLIMITED, Runs
from rgpcm_jax.search.candidates import SCREENING_ITERATIONS, Candidates, Schedules
from rgpcm_jax.search.standings import LEADERS, Standings

if TYPE_CHECKING:
    import rich.progress


# Starts run in waves of this size, so that memory does not grow with their number.
WAVE_BYTES = 2**28
# The tolerance on a subsample, and the difference in log-density per row that separates two optima.
SCREENING_TOL, SCREENING_MARGIN = 1e-6, 1e-4
# Finalists get this many iterations on all the rows before the leader is finished.
FINAL_ROUND = 10
# A run that stopped at some gain can still gain many times that, if it is on a plateau.
PLATEAU = 100


class Memberships(NamedTuple):
    """The form that every start takes, whether it is drawn, given or taken from another fit."""

    rows: Data
    members: np.ndarray  # labels (k, n), or responsibilities (k, G, n)
    which: np.ndarray  # each start's index into `members`, which several models share


class Search(Standings):
    """The standings, engine and progress bar of one call. Use it in a `with` block.

    A method's `tolerance` is the gain in log L, per cell of the data, at which its runs pause.
    """

    def __init__(self, c: Candidates, runs_each: int, momentum: bool) -> None:
        super().__init__(c)
        options, components = self.options, tuple(np.unique(c.g).tolist())
        n_models, n_rows = len(set(c.spec[c.sample == c.sample[0]])), max(d.n for d in set(c.data))
        workload = Workload(components, n_models, int(runs_each), n_rows, int(c.view.max()) + 1)
        minibatches = options.batch_size, options.step_size, options.seed
        self.engine, self.momentum = Engine(options.devices, workload, minibatches), momentum
        self.schedules, self.progress = Schedules(options), Progress(options.progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.close()
        self.progress.close()

    def draw(self, ids: np.ndarray, n_starts: int, tolerance: float = 0.0) -> None:
        """Bring each candidate up to `n_starts` starts, or all that it can have."""
        more = np.minimum(n_starts, self.candidates.n_starts[ids]) - self.count(ids)
        ids = np.repeat(ids, np.maximum(more, 0))
        self.run(ids, self.count(ids, self.starts.number >= 0) + ranks(ids), tolerance)

    def run(
        self,
        ids: np.ndarray,
        numbers: np.ndarray,
        tolerance: float = 0.0,
        regimes: np.ndarray | None = None,
    ) -> None:
        """Run the candidates' starts with these `numbers`, by default each under its own regime."""

        def memberships(index: np.ndarray) -> Memberships:
            c, nums = self.candidates[ids[index]], numbers[index]
            sample, init, sets = c.sample[0], c.init[0], c.view * c.sample[0].stacked
            # The models of one data set and G share each draw.
            _, first, which = np.unique((sets << 44) + (c.g << 28) + nums, True, True)
            if init.drawn is None:
                return Memberships(c.problem[0].data, init.members, nums)
            labels = init.drawn.labels(sample, sets[first], c.g[first], nums[first])
            return Memberships(sample.data, labels, which)

        if not len(ids):
            return
        if regimes is None:
            regimes = self.schedules.regimes(self.candidates[ids], numbers)
        self._try(self.add_starts(ids, numbers, regimes, 0), memberships, tolerance, "Fitting")

    def warm_start(
        self,
        ids: np.ndarray,
        memberships: Callable[[np.ndarray], Memberships],
        tolerance: float,
        sources: np.ndarray | int = 0,
    ) -> None:
        """Start candidates from other fits. `memberships` is given positions in `ids`."""
        numbers = -1 - self.count(ids, self.starts.number < 0) - ranks(ids)
        regimes = self.schedules.regimes(self.candidates[ids], numbers)
        new = self.add_starts(ids, numbers, regimes, sources)
        self._try(new, memberships, tolerance, "Starting from the other models' clusters")

    def carry_over(
        self,
        olds: np.ndarray,
        new: Candidates,
        tolerance: float,
        members: Sequence[np.ndarray] = (),
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Continue each old candidate's best run in a new candidate, and return the new ids.

        Given `members` of some `rows`, a run keeps its parameters but takes statistics from those.
        """
        best, runs = self.best(olds), []
        ids, starts = self.add_successors(olds, new)
        for k in range(len(ids)):
            state = best.states([k])
            if members:
                args = self.rows_of(ids[k], rows), members[k][None], new.g[k], new.view[[k]]
                state = state._replace(statistics=statistics_of(new.spec[k], *args))
            runs += self._resume(starts[[k]], state)
        self._advance(runs, tolerance, self.progress.stage("Refitting", len(ids)))
        return ids

    def finish(self, ids: np.ndarray, tolerance: float = 0.0) -> None:
        """Continue each candidate's best run until it converges on all the rows."""
        if finalists := list(self._finalists(ids, 1 if tolerance else LEADERS)):
            watch = self.progress.stage("Comparing the best starts", len(finalists))
            self._advance(finalists, tolerance, watch, FINAL_ROUND)
        # If the leading run degenerates, the next best takes its place.
        while len(runs := self._unfinished(ids, tolerance)):
            runs.status[:], runs.target[:] = Status.RUNNING, -np.inf
            self._advance([runs], tolerance, self.progress.stage("Finishing", len(runs)))
        # A candidate that fails on a subsample may succeed on all the rows.
        c = self.candidates
        failed = ids[~self.has_fit(ids) & c.screened[ids] & (c.least_rows[ids] == 0)]
        failed = np.repeat(failed, LEADERS)
        c.screened[failed] = False
        self.run(failed, self.count(failed, self.starts.number >= 0) + ranks(failed), tolerance)

    def _try(
        self,
        new: np.ndarray,
        memberships: Callable[[np.ndarray], Memberships],
        tolerance: float,
        stage: str,
    ) -> None:
        c, watch = self.candidates[self.starts.candidate[new]], self.progress.stage(stage, len(new))
        self.starts.screened[new] = c.screened
        costs = (usual_cost(c.spec[k[0]], c.sample[k[0]].data) for k in groups(c.spec))
        size = max(1, WAVE_BYTES // max(run_bytes(cost, c.g.max()) for cost in costs))
        for wave in np.split(np.arange(len(new)), np.arange(size, len(new), size)):
            runs = []
            for index in (wave[k] for k in groups(c.sample[wave], c.init[wave])):
                for k, start in _first_statistics(c[index], memberships(index)):
                    runs += self._begin(new[index[k]], start, raced=tolerance > 0)
            self._advance(runs, tolerance, watch)

    def _resume(self, starts: np.ndarray, state: MStepInput) -> list[Runs]:
        self.starts.resumed[starts], self.starts.screened[starts] = True, False
        spec = self.candidates.spec[self.starts.candidate[starts[0]]]
        return self._begin(starts, spec.begin(state.statistics, state.params), raced=False)

    def _begin(self, new: np.ndarray, start: MStepInput, raced: bool) -> list[Runs]:
        """Create the runs for starts that share a specification and a set of rows."""
        starts, options, ids = self.starts, self.options, self.starts.candidate[new]
        c, regimes = self.candidates[ids], starts.regime[new] * ~starts.resumed[new]
        step_bounds = self.schedules.step_bounds(c, regimes)
        lengths = self.schedules.lengths[regimes]
        # A run may converge only once it has had an iteration under the final bounds.
        then_widens = (step_bounds[np.arange(len(c)), lengths - 1] != step_bounds[:, -1]).any(1)
        head = {"id": new, "min_iter": lengths + then_widens, "offset": c.offset, "view": c.view}
        data, tol, max_iter = c.data[0], options.tolerance, options.max_iter
        if screening := starts.screened[new[0]]:
            data, tol = c.sample[0].data, max(tol, SCREENING_TOL)
            max_iter = SCREENING_ITERATIONS + lengths
        minibatches = not screening and (options.batch_size or data.n) < data.n
        if raced and not minibatches:  # a raced run is useful only if it can beat the best so far
            rival = self.of_best(starts.screened, ids, 0) == screening
            best = np.where(rival, self.of_best(starts.objective, ids, -np.inf), -np.inf)
            head["target"] = best - c.offset
        mode = Mode(self.momentum and not minibatches, minibatches)
        head |= {"tol": tol, "max_iter": max_iter}
        return self.engine.begin(data, c.spec[0], mode, c.g, start, step_bounds, **head)

    def _advance(
        self, parts: list[Runs], tolerance: float, watch: Watch, budget: int = UNLIMITED
    ) -> None:
        runs, c = Runs.join(parts), self.candidates
        runs.atol[:] = tolerance * c.n_values[self.starts.candidate[runs.id]]
        runs, trace = self.engine.advance(runs, budget, watch)
        screened = c.screened * self.starts.screened[runs.id].any()
        self.record(
            runs, trace, np.maximum(tolerance * c.n_values, SCREENING_MARGIN * c.n * screened)
        )

    def _finalists(self, ids: np.ndarray, most: int) -> Iterator[Runs]:
        """Resume on all the rows the screened runs that are too close to call. Drop the others."""
        starts, runs = self.starts, self.leaders
        owners = starts.candidate[runs.id]
        waiting = np.flatnonzero(starts.screened[runs.id] & np.isin(owners, ids))
        waiting = waiting[np.argsort(-runs.loglik[waiting], kind="stable")]
        starts.objective[runs.id[waiting]] = -np.inf
        for best in (waiting[k] for k in groups(owners[waiting])):
            # Rows differ by about 1 in log-density, so this is three standard errors.
            data = runs.data[best[0]]
            margin = 3 * data.total_weight / np.sqrt(subsample_size(data.p))
            for k in best[runs.loglik[best] >= runs.loglik[best[0]] - margin][:most]:
                yield from self._resume(runs.id[[k]], runs.states([k]))

    def _unfinished(self, ids: np.ndarray, tolerance: float) -> Runs:
        """Return the best runs that are unfinished, and any runner-up that could overtake them."""
        runs, starts = self.leaders, self.starts
        owners = starts.candidate[runs.id]
        behind = self.of_best(starts.objective, owners, 0) - runs.loglik
        loose = runs.atol > tolerance * self.candidates.n_values[owners]
        loose &= runs.n_iter < runs.max_iter
        due = (runs.status == Status.CONVERGED) & loose & (behind < PLATEAU * runs.atol)
        due |= (runs.status == Status.RUNNING) & (behind == 0)
        return runs[due & np.isin(owners, ids) & ~starts.screened[runs.id]]


def _first_statistics(c: Candidates, given: Memberships) -> Iterator[tuple[np.ndarray, MStepInput]]:
    """Yield, for each specification, its starts' positions and the input of their first M-step."""
    for alike in groups(np.fromiter((spec.start_key for spec in c.spec), object)):
        used, first, place = np.unique(given.which[alike], True, True)
        args = given.rows, given.members[used], c.g[alike].max(), c.view[alike[first]]
        stats = statistics_of(c.spec[alike[0]], *args)
        for k in groups(c.spec[alike], c.screened[alike]):
            index, spec = alike[k], c.spec[alike[k[0]]]
            theirs = take(first_components(stats, c.g[index].max()), place[k])
            yield index, c.init[0].begin(spec, theirs)


PATIENCE_SECONDS = 2.0


class Progress:
    """A progress bar. With `show=None` it appears only for long work at a terminal or notebook."""

    def __init__(self, show: bool | None) -> None:
        # Without ipywidgets, rich would put a warning in a notebook in place of the bar.
        notebook = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
        watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._enabled, self._transient = watched if show is None else show, show is None
        self._appear_at = time.monotonic() + (0 if show else PATIENCE_SECONDS)
        self._lock = threading.Lock()
        self._bar: rich.progress.Progress | None = None

    def close(self) -> None:
        with self._lock:
            self._enabled = False
            if self._bar is not None:
                self._bar.stop()

    def stage(self, description: str, total: int) -> Callable[[int], None]:
        """Begin a stage of `total` runs, and return a function that counts finished runs."""
        done, task = 0, None

        def advance(count: int) -> None:
            nonlocal done, task
            with self._lock:
                done += count
                if self._enabled and time.monotonic() >= self._appear_at:
                    self._bar = self._bar or self._open()
                    task = self._bar.add_task(description, total=total) if task is None else task
                    self._bar.update(task, completed=done)

        return advance

    def _open(self) -> "rich.progress.Progress":
        from rich import progress
        from rich.console import Console

        columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn()
        bar = progress.Progress(
            *columns,
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=self._transient,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.start()
        return bar


# If a start assigns no rows to the noise component, it gets this share, or it could never grow.
NOISE_SHARE = 0.05


def statistics_of(
    spec: Specification, data: Data, members: np.ndarray, g: int, sets: np.ndarray
) -> Statistics[np.ndarray]:
    """Compute sufficient statistics from labels (starts, n) or responsibilities (starts, G, n).

    Unassigned weight goes to the noise component. On stacked data, `sets` has each start's set.
    """
    views, width = data.views, g + 4 * data.width + min(data.p, 32) ** 2 // 4

    def chunks(starts: slice) -> Iterator[WeightedRows]:
        for rows in row_blocks(data.n, width):
            chunk = members[starts, ..., rows]
            z = one_hot(chunk, g) if chunk.ndim == 2 else chunk[:, :g]
            if data.known is not None:
                z = np.where(data.known[rows] >= 0, one_hot(data.known[rows], g), z)
            if views is None or views.values is None:
                yield data.cells(rows), z * data.frequencies(rows)
            else:
                yield views.values[sets[starts], rows], z * views.weights[sets[starts], None, rows]

    cuts = row_blocks(len(members), data.n * (g if views is None else width))
    blocks = join([tuple(block.first_statistics(chunks(k)) for block in spec.blocks) for k in cuts])
    if not spec.noise:
        return Statistics(None, blocks)
    total = data.total_weight if views is None else views.weights.sum(1)[sets]
    left = total - blocks[0].counts.sum(1)
    return Statistics(np.where(left > 1e-6 * total, left, NOISE_SHARE * total), blocks)
