"""The moves that every search is made of: try more starts, start from other fits, and finish.

On large data, starts are tried on a subsample, and only the few best go on to all the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from rgpcm_jax.constraints import REGIMES, Ratio, Schedule, opening
from rgpcm_jax.em.block import Start
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.advance import Engine, Watch
from rgpcm_jax.engine.data import Data, first_components, groups, ranks, take
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.memory import run_bytes
from rgpcm_jax.engine.plans import Mode, Workload, usual_cost
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import labels_of, score_runs
from rgpcm_jax.engine.steppers import Minibatches
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.sample import subsample_size
from rgpcm_jax.search.candidates import SCREENING_ITERATIONS, Candidates
from rgpcm_jax.search.progress import Progress
from rgpcm_jax.search.standings import LEADERS, Standings, Starts
from rgpcm_jax.search.starts import statistics_of

# Starts run in waves of this size, so that memory does not grow with their number.
WAVE_BYTES = 2**28
SCREENING_TOL = 1e-6
# Finalists get this many iterations on all the rows before the one ahead is finished.
FINAL_ROUND = 10
# A run that stopped at some gain can still gain many times that, if it is on a plateau.
PLATEAU = 100
# Room for the usual schedule, so that runs with and without one share a program.
INTERVALS = 32


class Search(Standings):
    """The engine and the progress bar of one call. Use it in a `with` block.

    A move's `tolerance` is the gain in log L, for each cell of the data, at which its runs pause.
    """

    def __init__(self, candidates: Candidates, runs_each: int, momentum: bool) -> None:
        super().__init__(candidates)
        problem, sample = candidates.problem[0], candidates.sample[0]
        self.options, self.momentum = problem.options, momentum
        self.device, self.progress = (
            local_device(self.options.devices),
            Progress(self.options.progress),
        )
        components, rows = (
            tuple(np.unique(candidates.g).tolist()),
            max(d.n for d in set(candidates.data)),
        )
        n_models = len(set(candidates.spec[candidates.sample == sample]))
        workload = Workload(components, n_models, runs_each, rows, int(candidates.view.max()) + 1)
        self.engine = Engine(self.options.devices, workload, _minibatches(self.options))
        self.regimes, self._paths, self._lengths = _schedules(self.options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.close()
        self.progress.close()

    def draw(self, ids: np.ndarray, n_starts: int, tolerance: float = 0.0) -> None:
        """Bring each candidate up to `n_starts` starts, or all that it can have."""
        more = np.maximum(np.minimum(n_starts, self.candidates.n_starts[ids]) - self.count(ids), 0)
        owners = np.repeat(np.arange(len(ids)), more)
        numbers = self.count(ids, self.starts.number >= 0)[owners] + ranks(owners)
        self.run(ids[owners], numbers, None, tolerance)

    def run(
        self,
        ids: np.ndarray,
        numbers: np.ndarray,
        regimes: np.ndarray | None,
        tolerance: float = 0.0,
    ) -> None:
        """Run these starts of these candidates, by default each under its own regime."""
        if not len(ids):
            return
        c, watch = self.candidates, self.progress.stage("Fitting", len(ids))
        regimes = self._regimes(ids, numbers) if regimes is None else regimes
        new = self.add_starts(ids, numbers, regimes, np.zeros(len(ids), int))
        for wave in self._waves(ids):
            runs = []
            for index in (wave[k] for k in groups(c.sample[ids[wave]], c.init[ids[wave]])):
                mine, first = ids[index], ids[index[0]]
                sample, init = c.sample[first], c.init[first]
                # Models share their starts.
                keys = np.column_stack([c.view[mine] * sample.stacked, c.g[mine], numbers[index]])
                _, some, which = np.unique(keys @ [2**44, 2**28, 1], True, True)
                if init.drawn is None:
                    rows, members = c.problem[first].data, init.members[keys[some, 2]]
                else:
                    rows, members = sample.data, init.drawn.labels(sample, *keys[some].T)
                runs += self._from_members(new[index], rows, members, which, tolerance)
            self._advance(runs, tolerance, watch)

    def warm_start(
        self,
        ids: np.ndarray,
        members: np.ndarray,
        tolerance: float,
        rows: np.ndarray | None = None,
        which: np.ndarray | None = None,
        sources: np.ndarray | int = 0,
    ) -> None:
        """Start candidates from the labels or responsibilities that other fits have found.

        These are of some `rows`, or else of the sample. Start k takes `members[which[k]]`.
        """
        c, order = self.candidates, np.argsort(ids, kind="stable")
        numbers = (
            -1 - self.count(ids, self.starts.number < 0) - ranks(ids[order])[np.argsort(order)]
        )
        new = self.add_starts(ids, numbers, self._regimes(ids, numbers), np.full(len(ids), sources))
        which = np.arange(len(ids)) if which is None else which
        watch = self.progress.stage("Starting from the other models' clusters", len(ids))
        for wave in self._waves(ids):
            runs = []
            for index in (wave[k] for k in groups(c.sample[ids[wave]])):
                data = self._rows(ids[index[0]], rows)
                runs += self._from_members(new[index], data, members, which[index], tolerance)
            self._advance(runs, tolerance, watch)

    def carry_over(
        self,
        olds: np.ndarray,
        new: Candidates,
        tolerance: float,
        members: Sequence[np.ndarray] | np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Enter a successor to each old candidate, in which its best run goes on. Gives their ids.

        With `members`, the run keeps only its parameters. The other starts count as dropped.
        """
        ids, best, runs = self.enter(new), self.best(olds), []
        pair, row = np.nonzero(olds[:, None] == self.starts.candidate)
        copies, first = self.starts[row], len(self.starts)
        copies.status[copies.objective > -np.inf] = Status.DROPPED
        self.starts = Starts.join([self.starts, replace(copies, candidate=ids[pair])])
        for k, start in enumerate(first + np.flatnonzero(row == best.id[pair])):
            state = best.states([k])
            if members is not None:
                data = self._rows(ids[k], rows)
                found = statistics_of(
                    new.spec[k], data, members[k][None], new.g[k], new.view[k, None]
                )
                state = state._replace(statistics=found)
            runs += self._resume(start[None], state)
        self._advance(runs, tolerance, self.progress.stage("Refitting", len(ids)))
        return ids

    def finish(self, ids: np.ndarray, tolerance: float = 0.0) -> None:
        """Have each candidate's best run converge on all the rows."""
        c = self.candidates
        self._promote(ids, 1 if tolerance else LEADERS, tolerance)
        while True:  # if the run ahead collapses, the next takes its place
            runs, owners = self.leaders, self.starts.candidate[self.leaders.id]
            behind = self.of_best(self.starts.objective, owners, 0) - runs.loglik
            loose = (runs.status == Status.CONVERGED) & (runs.atol > tolerance * c.cells[owners])
            due = loose & (behind < PLATEAU * runs.atol) & (runs.n_iter < runs.max_iter)
            due |= (runs.status == Status.RUNNING) & (behind == 0)
            if not (due := due & np.isin(owners, ids) & ~self.starts.screened[runs.id]).any():
                break
            runs = runs[np.flatnonzero(due)]
            runs.status[:], runs.target[:] = Status.RUNNING, -np.inf
            self._advance([runs], tolerance, self.progress.stage("Finishing", len(runs)))
        # What collapses on a subsample may hold on all the rows.
        failed = ids[~self.has_fit(ids) & c.screened[ids] & (c.least_rows[ids] == 0)]
        c.screened[failed] = False
        numbers = self.count(failed, self.starts.number >= 0)[:, None] + np.arange(LEADERS)
        self.run(np.repeat(failed, LEADERS), numbers.ravel(), None, tolerance)

    def labels(self, ids: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """(ids, rows) under each candidate's best run; by default, of the rows of its sample."""
        parts = groups(self.candidates.sample[ids])
        found = [
            labels_of(self.best(ids[k]), self._rows(ids[k[0]], rows), self.device) for k in parts
        ]
        return np.concatenate(found)[np.argsort(np.concatenate(parts))]

    def responsibilities(self, ids: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(ids, G, rows) in the same way, with zeros beyond each candidate's components."""
        g = self.candidates.g[ids]
        found = np.zeros((len(ids), g.max(), len(rows)))
        for own in groups(self.candidates.sample[ids]):
            data = self._rows(ids[own[0]], rows)
            for index, some, z, _ in score_runs(self.best(ids[own]), data, self.device):
                found[own[index], : g[own].max(), some] = z[:, : g[own].max()]
        return found

    def intervals(self, ids: np.ndarray, regimes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each iteration's bounds, from a schedule clipped into the static ones; and its length."""
        c, schedule = self.candidates, self.options.schedule
        scale = c.beta[ids]
        if schedule is not None and getattr(schedule, "beta", True):  # it is in fitted units
            scale = np.array([problem.units.working_variances(1.0) for problem in c.problem[ids]])
        lower, upper = c.bounds[ids].T[..., None, None]
        return np.clip(self._paths[regimes] * scale[:, None, None], lower, upper), self._lengths[
            regimes
        ]

    def _regimes(self, ids: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        options, found = self.options, np.zeros(len(ids), int)
        if options.schedule is not None:
            return found + len(self.regimes) - 1
        hurried = options.max_iter < 2 * Schedule.length  # a schedule would use up the iterations
        if not (hurried or isinstance(options.bounds, Ratio)):
            for index in groups(self.candidates.init[ids], numbers):
                recipe = self.candidates.init[ids[index[0]]].recipe(numbers[index[0]])
                found[index] = REGIMES.index(
                    recipe.regime if self.candidates.problem[0].data.p else "none"
                )
        return found

    def _rows(self, k: int, rows: np.ndarray | None) -> Data:
        """Some of a candidate's rows, with the weight of them all."""
        if rows is None:
            return self.candidates.sample[k].data
        data = self.candidates.problem[k].data
        weights = data.frequencies(rows)
        return data.subset(rows, weights * (data.total_weight / weights.sum()))

    def _waves(self, ids: np.ndarray) -> list[np.ndarray]:
        c, widest = self.candidates, 0
        for index in groups(c.spec[ids]):
            cost = usual_cost(c.spec[ids[index[0]]], c.sample[ids[index[0]]].data)
            widest = max(widest, run_bytes(cost, c.g[ids[index]].max()))
        size = max(1, WAVE_BYTES // widest)
        return [np.arange(first, min(first + size, len(ids))) for first in range(0, len(ids), size)]

    def _from_members(
        self, new: np.ndarray, rows: Data, members: np.ndarray, which: np.ndarray, tolerance: float
    ) -> list[Runs]:
        """Runs whose first M-step is on the statistics of these memberships of the `rows`."""
        c, ids, runs = self.candidates, self.starts.candidate[new], []
        self.starts.screened[new] = c.screened[ids]
        keys = cache(lambda spec: tuple(block.start_key for block in spec.blocks))
        for alike in groups(np.fromiter(map(keys, c.spec[ids]), object)):
            used, some, place = np.unique(which[alike], True, True)
            spec, g, sets = c.spec[ids[alike[0]]], c.g[ids[alike]].max(), c.view[ids[alike[some]]]
            found = statistics_of(spec, rows, members[used], g, sets)
            for k in groups(c.spec[ids[alike]], c.screened[ids[alike]], c.data[ids[alike]]):
                first, own = ids[alike[k[0]]], take(found, place[k])
                start = c.init[first].begin(
                    c.spec[first], first_components(own, c.g[ids[alike[k]]].max())
                )
                runs += self._begin(new[alike[k]], start, bool(tolerance))
        return runs

    def _resume(self, starts: np.ndarray, state: Start) -> list[Runs]:
        self.starts.resumed[starts], self.starts.screened[starts] = True, False
        spec = self.candidates.spec[self.starts.candidate[starts[0]]]
        return self._begin(starts, spec.begin(state.statistics, state.params), False)

    def _begin(self, new: np.ndarray, start: Start, raced: bool) -> list[Runs]:
        """For starts of one specification, on one set of rows."""
        c, starts, options = self.candidates, self.starts, self.options
        ids, screening = starts.candidate[new], starts.screened[new[0]]
        intervals, lengths = self.intervals(ids, starts.regime[new] * ~starts.resumed[new])
        # A run may converge only once it has had an iteration under the final bounds.
        opening = (intervals[np.arange(len(ids)), lengths - 1] != intervals[:, -1]).any(1)
        data, tol, max_iter = c.data[ids[0]], options.tolerance, min(options.max_iter, 2**30)
        if screening:
            data, tol = c.sample[ids[0]].data, max(tol, SCREENING_TOL)
            max_iter = SCREENING_ITERATIONS + lengths
        minibatches = not screening and (options.batch_size or data.n) < data.n
        # A raced start is of use only if it can pass its candidate's best.
        rival = raced and not minibatches and (self.of_best(starts.screened, ids, 0) == screening)
        target = (
            np.where(rival, self.of_best(starts.objective, ids, -np.inf), -np.inf) - c.offset[ids]
        )
        return self.engine.begin(
            data,
            c.spec[ids[0]],
            Mode(self.momentum and not minibatches, minibatches),
            c.g[ids],
            start,
            intervals,
            id=new,
            min_iter=lengths + opening,
            max_iter=max_iter,
            tol=tol,
            offset=c.offset[ids],
            target=target,
            view=c.view[ids],
        )

    def _advance(
        self, parts: list[Runs], tolerance: float, watch: Watch, budget: int = 2**30
    ) -> None:
        runs, margin = Runs.join(parts), tolerance * self.candidates.cells
        runs.atol[:] = margin[self.starts.candidate[runs.id]]
        runs, trace = self.engine.advance(runs, budget, watch)
        self.traces.append(trace)
        # On a subsample, optima must differ by more to count as two.
        screened = self.candidates.screened * self.starts.screened[runs.id].any()
        self.record(runs, np.maximum(margin, 1e-4 * self.candidates.n * screened))

    def _promote(self, ids: np.ndarray, most: int, tolerance: float) -> None:
        """Move the runs that are too close to call on the subsample to all the rows."""
        starts, leaders, runs = self.starts, self.leaders, []
        waiting = np.flatnonzero(
            starts.screened[leaders.id] & np.isin(starts.candidate[leaders.id], ids)
        )
        if not len(waiting):
            return
        for own in (waiting[k] for k in groups(starts.candidate[leaders.id[waiting]])):
            own, data = own[np.argsort(-leaders.loglik[own], kind="stable")], leaders.data[own[0]]
            # Rows differ by about 1 in log-density, so this is three standard errors of the subsample.
            margin = 3 * data.total_weight / np.sqrt(subsample_size(data.p))
            for k in own[leaders.loglik[own] >= leaders.loglik[own[0]] - margin][:most]:
                runs += self._resume(leaders.id[k, None], leaders.states([k]))
        starts.objective[leaders.id[waiting]] = -np.inf  # so that the others lead no longer
        watch = self.progress.stage("Comparing the best starts", len(runs))
        self._advance(runs, tolerance, watch, FINAL_ROUND)


def _schedules(options: Options) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, the intervals where β is 1 and their numbers. The first schedule is none."""
    given = options.schedule
    names = list(REGIMES) if given is None else ["none", getattr(given, "regime", "custom")]
    each = [*map(Schedule, REGIMES)] if given is None else [Schedule("none"), given]
    each = [opening(own, 1.0) if isinstance(own, Schedule) else own for own in each]
    lengths = np.array([len(path) for path in each])
    paths = np.tile([0, np.inf], (len(each), INTERVALS * (lengths.max() // INTERVALS + 1), 1))
    for whole, path in zip(paths, each, strict=True):
        whole[: len(path)] = path
    return names, paths, lengths


def _minibatches(options: Options) -> Minibatches | None:
    if options.batch_size is None:
        return None
    import optax

    halving = optax.exponential_decay(0.5, transition_steps=100, decay_rate=0.5)
    return Minibatches(options.batch_size, options.step_size or halving, options.seed)
