"""The steps of every search: try more starts, carry a fit over, and finish.

Each takes the standings so far, and returns the new ones. Its `tolerance` is the gain in log L, per
cell of the data, at which its runs pause. On large data, starts are screened on a subsample, and
only the few best go on to all the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import distinct_rows, first_components, groups, ranks, take
from rgpcm_jax.data.sample import subsample_size
from rgpcm_jax.engine.advance import Watch
from rgpcm_jax.engine.block import MStepInput, run_bytes
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.hardware import accelerator
from rgpcm_jax.engine.memberships import statistics_of
from rgpcm_jax.engine.opening import draws_of
from rgpcm_jax.engine.plans import Mode, usual_cost
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.kernels.em import UNLIMITED, Limits, Status
from rgpcm_jax.kernels.reweighing import PLAIN_STEPS
from rgpcm_jax.kernels.schedules import least_iterations
from rgpcm_jax.progress import Stage
from rgpcm_jax.search.candidates import SCREENING_ITERATIONS, Candidates
from rgpcm_jax.search.matching import rematched
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.standings import LEADERS, Standings

# Starts run in waves of this size, so that memory does not grow with their number.
WAVE_BYTES = 2**28
# The tolerance on a subsample, and the difference in log-density per row that separates two optima.
SCREENING_TOL = 1e-6
SCREENING_MARGIN = 1e-4
# Finalists get this many iterations on all the rows before the leader is finished.
FINAL_ROUND = 10
# A run that stopped at some gain can still gain many times that, if it is on a plateau.
PLATEAU = 100


class Memberships(NamedTuple):
    """The form that every start takes, whether it is drawn, given or taken from another fit."""

    rows: Data
    members: np.ndarray  # labels (k, n), or responsibilities (k, G, n)
    which: np.ndarray  # each start's index into `members`, which several models share


# Gives the memberships of the starts at some positions, which share a sample and a kind of start.
Source = Callable[[np.ndarray], Memberships]


def draw(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    n_starts: int | np.ndarray,
    tolerance: float = 0.0,
) -> Standings:
    """Bring each candidate up to `n_starts` drawn starts, or all that it can have."""
    drawn = standings.count(ids, standings.starts.number >= 0)
    more = np.minimum(n_starts, standings.candidates.n_starts[ids]) - drawn
    ids = np.repeat(ids, np.maximum(more, 0))
    return run_starts(runner, standings, ids, standings.next_numbers(ids), tolerance)


def run_starts(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    numbers: np.ndarray,
    tolerance: float = 0.0,
    regimes: np.ndarray | None = None,
) -> Standings:
    """Run the candidates' starts with these `numbers`, by default each under its own regime."""
    if not len(ids):
        return standings
    candidates = standings.candidates[ids]

    def memberships(index: np.ndarray) -> Memberships:
        sample = candidates.sample[index[0]]
        init = candidates.init[index[0]]
        if init.drawn is None:
            return Memberships(candidates.problem[index[0]].data, init.members, numbers[index])
        # The models of one data set and G share each draw.
        draws = candidates.view[index] * sample.stacked, candidates.g[index], numbers[index]
        first, which = distinct_rows(*draws)
        labels = init.drawn.labels(
            sample, *take(draws, first), accelerator(standings.options.devices)
        )
        return Memberships(sample.data, labels, which)

    if regimes is None:
        regimes = standings.schedules.regimes(candidates, numbers)
    standings, new = standings.with_starts(ids, numbers, regimes)
    return _try(runner, standings, new, memberships, tolerance, Stage.DRAWN)


def warm_start(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    memberships: Source,
    tolerance: float,
    sources: np.ndarray | int = 0,
    moved: bool = False,
    on_all_rows: bool = False,
) -> Standings:
    """Start candidates from other fits. `memberships` is given positions in `ids`."""
    numbers = -1 - standings.count(ids, standings.starts.number < 0) - ranks(ids)
    regimes = standings.schedules.regimes(standings.candidates[ids], numbers)
    standings, new = standings.with_starts(ids, numbers, regimes, sources)
    screened = standings.starts.screened[new] & (not on_all_rows)
    starts = standings.starts.changed(new, moved=moved, screened=screened)
    stage = Stage.MOVED if moved else Stage.WARM
    return _try(runner, replace(standings, starts=starts), new, memberships, tolerance, stage)


def carry_over(
    runner: Runner,
    standings: Standings,
    old_ids: np.ndarray,
    successors: Candidates,
    tolerance: float,
    members: Sequence[np.ndarray] = (),
    rows: np.ndarray | None = None,
) -> tuple[Standings, np.ndarray]:
    """Continue each old candidate's best run in its successor. Also return the successors' ids.

    Given `members` of some `rows`, a run keeps its parameters but takes statistics from those.
    """
    best = standings.best(old_ids)
    standings, ids, starts = standings.with_successors(old_ids, successors)
    states = [best.states([k]) for k in range(len(ids))]
    for k, own in enumerate(members):
        data = standings.rows_of(ids[k], rows)
        spec = successors.spec[k]
        g = successors.g[k]
        sets = successors.view[[k]]
        statistics = statistics_of(spec, data, own[None], g, sets, standings.options.devices)
        states[k] = states[k]._replace(statistics=statistics)
    standings, runs = _resume(runner, standings, starts, states)
    watch = runner.announce(Stage.CARRIED_OVER, len(runs))
    return _advance(runner, standings, runs, tolerance, watch), ids


def finish(
    runner: Runner, standings: Standings, ids: np.ndarray, tolerance: float = 0.0
) -> Standings:
    """Continue each candidate's best run until it converges on all the rows."""
    standings = _compare_finalists(runner, standings, ids, tolerance)
    standings = _rematch(runner, standings, ids, tolerance)
    # If the leading run degenerates, the next best takes its place.
    while len(runs := _unfinished(standings, ids, tolerance)):
        runs = runs.changed(status=Status.RUNNING, target=-np.inf)
        watch = runner.announce(Stage.FINISHING, len(runs))
        standings = _advance(runner, standings, runs, tolerance, watch)
    # A candidate that fails on a subsample may succeed on all the rows.
    candidates = standings.candidates
    retry = ~standings.has_fit(ids) & candidates.screened[ids] & (candidates.least_rows[ids] == 0)
    failed = np.repeat(ids[retry], LEADERS)
    standings = replace(standings, candidates=candidates.changed(failed, screened=False))
    return run_starts(runner, standings, failed, standings.next_numbers(failed), tolerance)


def _rematch(runner: Runner, standings: Standings, ids: np.ndarray, tolerance: float) -> Standings:
    """Start again from each fit whose known rows would rather have other components."""
    options = standings.options
    if not (options.mixes_starts and options.n_starts is None):
        return standings
    for k in ids[standings.has_fit(ids)]:
        problem = standings.candidates.problem[k]
        if standings.candidates.data[k].known is None or standings.candidates.data[k].views:
            continue
        rows = standings.rows_of(k, problem.some_rows)
        if (labels := rematched(standings, k, rows)) is not None:
            start = partial(Memberships, rows, labels)
            standings = warm_start(
                runner, standings, np.array([k]), start, tolerance, moved=True, on_all_rows=True
            )
    return standings


def _try(
    runner: Runner,
    standings: Standings,
    new: np.ndarray,
    memberships: Source,
    tolerance: float,
    stage: Stage,
) -> Standings:
    """Run the `new` starts, in waves."""
    candidates = standings.candidates[standings.starts.candidate[new]]
    openings = standings.schedules.openings[standings.starts.regime[new]]
    watch = runner.announce(stage, len(new))
    firsts = (index[0] for index in groups(candidates.spec))
    costs = (usual_cost(candidates.spec[k], candidates.sample[k].data) for k in firsts)
    size = max(1, WAVE_BYTES // max(run_bytes(cost, candidates.g.max()) for cost in costs))
    for wave in np.split(np.arange(len(new)), np.arange(size, len(new), size)):
        parts = []
        alike = groups(candidates.sample[wave], candidates.init[wave], openings[wave])
        for index in (wave[k] for k in alike):
            for k, start in _first_statistics(candidates[index], memberships(index)):
                parts.append(_begin(runner, standings, new[index[k]], start, raced=tolerance > 0))
        standings = _advance(runner, standings, Runs.join(parts), tolerance, watch)
    return standings


def _first_statistics(
    candidates: Candidates, given: Memberships
) -> Iterator[tuple[np.ndarray, MStepInput]]:
    """Yield, for each specification, its starts' positions and the input of their first M-step."""
    specs = candidates.spec
    g = candidates.g
    devices = candidates.problem[0].options.devices
    for alike in groups(np.fromiter((spec.start_key for spec in specs), object)):
        used, first, place = np.unique(given.which[alike], return_index=True, return_inverse=True)
        sets = candidates.view[alike[first]]
        found = statistics_of(
            specs[alike[0]], given.rows, given.members[used], g[alike].max(), sets, devices
        )
        for k in groups(specs[alike], candidates.screened[alike]):
            index = alike[k]
            statistics = take(first_components(found, g[index].max()), place[k])
            yield index, candidates.init[0].begin(specs[index[0]], statistics)


def _resume(
    runner: Runner, standings: Standings, starts: np.ndarray, states: list[MStepInput]
) -> tuple[Standings, Runs]:
    """Begin these starts again from their states, on all the rows and without their schedules."""
    resumed = standings.starts.changed(starts, resumed=True, screened=False)
    standings = replace(standings, starts=resumed)
    parts = []
    for k, state in enumerate(states):
        spec = standings.candidates.spec[resumed.candidate[starts[k]]]
        start = spec.begin(state.statistics, state.params)
        parts.append(_begin(runner, standings, starts[[k]], start, raced=False))
    return standings, Runs.join(parts)


def _begin(
    runner: Runner, standings: Standings, new: np.ndarray, start: MStepInput, raced: bool
) -> Runs:
    """Create the runs for starts that share a specification and a set of rows."""
    starts = standings.starts
    options = standings.options
    ids = starts.candidate[new]
    candidates = standings.candidates[ids]
    regimes = starts.regime[new] * ~starts.resumed[new]
    step_bounds = standings.schedules.step_bounds(candidates, regimes)
    lengths = standings.schedules.lengths[regimes]
    last_scheduled = step_bounds[np.arange(len(new)), lengths - 1]
    limits = Limits(
        min_iter=least_iterations(lengths, last_scheduled, step_bounds[:, -1]),
        max_iter=options.max_iter,
        tol=options.tolerance,
        atol=0.0,
        offset=candidates.offset,
    )
    data = candidates.data[0]
    # Folds and simulated sets are padded, so they go without a user's E-step.
    opening = standings.schedules.openings[regimes[0]] if data.views is None else None
    if opening is not None:
        limits = limits._replace(min_iter=lengths + PLAIN_STEPS)
    if screening := starts.screened[new[0]]:
        data = candidates.sample[0].data
        tol = max(options.tolerance, SCREENING_TOL)
        limits = limits._replace(tol=tol, max_iter=SCREENING_ITERATIONS + lengths)
    minibatches = not screening and (options.batch_size or data.n) < data.n
    best = np.full(len(new), -np.inf)
    if raced and not minibatches:  # a raced run is useful only if it can beat the best so far
        comparable = standings.of_best(starts.screened, ids, 0) == screening
        best = np.where(comparable, standings.of_best(starts.objective, ids, -np.inf), best)
    return runner.engine.begin(
        data,
        candidates.spec[0],
        Mode(runner.momentum and not minibatches, minibatches, opening=opening),
        start,
        step_bounds,
        limits,
        ids=new,
        g=candidates.g,
        view=candidates.view,
        target=best - candidates.offset,
        strict_floor=candidates.strict_floor,
        draws=opening and draws_of(candidates.g, options.seed, starts.number[new]),
    )


def _advance(
    runner: Runner,
    standings: Standings,
    runs: Runs,
    tolerance: float,
    watch: Watch,
    budget: int = UNLIMITED,
) -> Standings:
    candidates = standings.candidates
    starts = standings.starts
    pause = tolerance * candidates.n_values
    runs = runs.changed(atol=pause[starts.candidate[runs.id]])
    runs, trace = runner.engine.advance(runs, budget, watch)
    runner.observe(runs)
    screened = candidates.screened * starts.screened[runs.id].any()
    return standings.after(
        runs, trace, np.maximum(pause, SCREENING_MARGIN * candidates.n * screened)
    )


def _compare_finalists(
    runner: Runner, standings: Standings, ids: np.ndarray, tolerance: float
) -> Standings:
    """Try on all the rows the screened runs that are too close to call. Drop the others."""
    starts = standings.starts
    runs = standings.leaders
    owners = starts.candidate[runs.id]
    loglik = runs.loglik
    waiting = np.flatnonzero(starts.screened[runs.id] & np.isin(owners, ids))
    if not len(waiting):
        return standings
    waiting = waiting[np.argsort(-loglik[waiting], kind="stable")]
    finalists: list[int] = []
    for best in (waiting[k] for k in groups(owners[waiting])):
        # Rows differ by about 1 in log-density, so this is three standard errors.
        data = runs.data[best[0]]
        margin = 3 * data.total_weight / np.sqrt(subsample_size(data.p))
        close = best[loglik[best] >= loglik[best[0]] - margin]
        finalists.extend(close[: 1 if tolerance else LEADERS])
    # On all the rows, a repair may find what it could not see in the subsample.
    starts = starts.changed(
        np.isin(starts.candidate, owners[waiting]) & starts.screened, priced=False
    )
    standings = replace(standings, starts=starts.changed(runs.id[waiting], objective=-np.inf))
    states = [runs.states([k]) for k in finalists]
    standings, resumed = _resume(runner, standings, runs.id[finalists], states)
    watch = runner.announce(Stage.FINALISTS, len(resumed))
    return _advance(runner, standings, resumed, tolerance, watch, FINAL_ROUND)


def _unfinished(standings: Standings, ids: np.ndarray, tolerance: float) -> Runs:
    """Return the best runs that are unfinished, and any runner-up that could overtake them."""
    runs = standings.leaders
    starts = standings.starts
    owners = starts.candidate[runs.id]
    behind = standings.of_best(starts.objective, owners, 0) - runs.loglik
    loose = runs.atol > tolerance * standings.candidates.n_values[owners]
    loose &= runs.n_iter < runs.max_iter
    due = (runs.status == Status.CONVERGED) & loose & (behind < PLATEAU * runs.atol)
    due |= (runs.status == Status.RUNNING) & (behind == 0)
    return runs[due & np.isin(owners, ids) & ~starts.screened[runs.id]]
