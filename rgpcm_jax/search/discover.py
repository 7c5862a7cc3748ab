"""The search behind `discover`: a race of Gaussian models, then costlier forms where they help.

Common axes, t components and power transforms each cost more than the race. So each is tried only
on the leading fits, with a warm start from their clusters.
"""

from functools import partial

import numpy as np

from rgpcm_jax.blocks.powers import PowerStep
from rgpcm_jax.data.problem import Problem, Units, with_rows_of
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.kernels.models import Model, find_model
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Candidates, Grid, GridCell, candidates_for
from rgpcm_jax.search.floors import race_and_lower_floors
from rgpcm_jax.search.growth import race_and_grow
from rgpcm_jax.search.race import Race, Round, race, warm_starts
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.search import Memberships
from rgpcm_jax.search.select import best_versions, refine
from rgpcm_jax.search.small import least_rows
from rgpcm_jax.search.standings import Standings

Ids = np.ndarray
Found = tuple[Standings, Ids]  # the new standings, and the candidates that a stage has fitted

# The vote needs many good partitions rather than the single best optimum, so these races are short.
SHORT = Race(
    (Round(72, 1), Round(16, 3), Round(16, n_warm=1), Round(3, 4, n_moves=2)), 4e-5, complete=False
)
LATER = SHORT._replace(rounds=(Round(4, 3), Round(8, n_warm=1)))
SHORTLIST = 16
POWER_UPDATES = 2
# A power transform must improve BIC, penalty included, by this much: a Bayes factor of 150.
POWER_GAIN = 10.0
# With one component, every model equals one of these keys. Each value is the key's counterpart
# with a separate covariance for each component.
SINGLE_MODELS = {"1I": "GI", "EI": "VI", "EE": "VV"}
OUTLYING = 0.03  # the share of the rows that a start for t components leaves out
# On the real rows an iteration is costly, and the rival fits are needed only for comparison.
RIVAL_TOLERANCE = 100 * SHORT.tolerance


def first_candidates(problem: Problem, grid: Grid) -> Candidates:
    return _candidates(min(grid.components), [problem], grid.cells, problem.sample)


def _candidates(
    fewest: int, problems: list[Problem], cells: list[GridCell], sample: Sample
) -> Candidates:
    """Make candidates of the Gaussian models that could win, and of single t clusters."""
    (problem,) = problems
    n = problem.data.total_weight
    least = least_rows(n, fewest)
    cells = [
        (model, g, family)
        for model, g, family in cells
        if model.orientation != "common" and (family == "gaussian" or g == 1)
        if (g == fewest or g * least <= n) and _can_win(problem, model, g)
    ]
    return candidates_for(problems, cells, sample).changed(least_rows=least)


def explore_forms(runner: Runner, standings: Standings, grid: Grid) -> Found:
    """Race the first candidates, try other forms, and return each grid cell's best version."""
    raw = standings.candidates.problem[0]
    every = np.arange(len(standings.candidates))
    make = partial(_candidates, min(grid.components))
    standings, found = race_and_grow(runner, standings, every, grid, make, SHORT)
    if not raw.data.p:
        return standings, found
    g = standings.candidates.g[found]
    singles = found[g == 1]
    splits = found[g > 1]
    for stage in (_t_for_outliers, _common_axes, _t_for_leaders):
        standings, new = stage(runner, standings, splits, raw)
        splits = np.append(splits, new)
    if "power" in raw.options.transform:
        step = PowerStep(raw)
        standings, new = _powers(runner, standings, singles, step, 0.0)
        singles = np.append(singles, new)
        # Under strong skew, the powers of one cluster are a better first guess than none.
        for guess in standings.candidates.problem[standings.leading(singles, "bic")[:1]]:
            if guess.units.power:
                cells = _cells_of(standings, _best_of_each_size(standings, splits))
                standings, new = _warm_started(runner, standings, cells, guess)
                splits = np.append(splits, new)
        standings, new = _powers(runner, standings, splits, step, POWER_GAIN)
        splits = np.append(splits, new)
    return standings, best_versions(standings, [*singles, *splits])


def on_real_rows(
    runner: Runner,
    standings: Standings,
    real: Problem,
    reference: Units,
    chosen: list[int],
    found: Ids,
) -> Found:
    """Refit candidates from the imputed data on the real rows, and return them, the winner first.

    The `chosen` are refitted, and so is the best fit at each G within one of the first choice's.
    Imputation can add a cluster, so a split with fewer clusters wins if it now has the better ICL.
    The likelihoods are in the fitted units of `reference`.
    """
    candidates = standings.candidates
    best = {candidates.g[k]: k for k in [*standings.leading(found, "icl")[::-1], *chosen[::-1]]}
    near = [k for g, k in best.items() if abs(g - candidates.g[chosen[0]]) <= 1]
    sources = np.array([*dict.fromkeys(chosen + near)])
    problems = {old: with_rows_of(real, old, reference) for old in set(candidates.problem[sources])}
    parts = [
        candidates_for([problems[candidates.problem[k]]], [candidates.cell(k)], bounded=False)
        for k in sources
    ]
    new = Candidates.join(parts).changed(bounds=candidates.bounds[sources])
    standings, ids = search.carry_over(runner, standings, sources, new, RIVAL_TOLERANCE)
    standings = search.finish(runner, standings, ids[:1], SHORT.tolerance)
    g = standings.candidates.g[ids]
    icl = standings.score(ids, "icl")
    ids = ids[np.argsort(~((g > 1) & (g < g[0]) & (icl < icl[0])), kind="stable")]
    return search.finish(runner, standings, ids[:1], SHORT.tolerance), ids


def best_diagonal_split(standings: Standings, found: Ids) -> list[int]:
    cells = ((k, standings.candidates.cell(k)) for k in standings.leading(found, "icl"))
    return [k for k, (model, g, _) in cells if model.diagonal and g > 1][:1]


def _t_for_outliers(runner: Runner, standings: Standings, splits: Ids, raw: Problem) -> Found:
    """Try t components at each G below the leader's where Gaussians made a cluster of outliers."""
    g = standings.candidates.g
    best = _best_of_each_size(standings, splits)
    lost = splits[~np.isin(g[splits], g[splits[standings.has_fit(splits)]])]
    lost = lost[g[lost] < g[best].max()] if len(best) else lost
    if not len(lost):
        return standings, lost
    standings, ids = _enter(standings, _cells_of(standings, lost, "t"), raw)
    standings = _start_without_outliers(runner, standings, ids)
    return race_and_lower_floors(runner, standings, ids, SHORT)


def _start_without_outliers(runner: Runner, standings: Standings, ids: Ids) -> Standings:
    """A gross outlier would take a component of every drawn start, so this one leaves it out."""
    candidates = standings.candidates[ids]
    drawn = candidates.init[0].drawn
    core = candidates.sample[0].core(OUTLYING)
    sizes, which = np.unique(candidates.g, return_inverse=True)
    if drawn is None or core.n <= sizes.max():
        return standings
    first = np.zeros(len(sizes), int)
    labels = drawn.labels(core, first, sizes, first)
    return search.warm_start(
        runner, standings, ids, lambda k: Memberships(core.data, labels, which[k]), SHORT.tolerance
    )


def _t_for_leaders(runner: Runner, standings: Standings, splits: Ids, raw: Problem) -> Found:
    """Try t components up to the leader's G, and beyond for as long as the last of them leads.

    A Gaussian that outliers have widened can cover several clusters.
    """
    g = standings.candidates.g
    found = splits[:0]
    sources = _best_of_each_size(standings, splits)
    while len(sources):
        standings, new = _warm_started(runner, standings, _cells_of(standings, sources, "t"), raw)
        leader = standings.leading(np.concatenate([splits, found, new]), "bic")[0]
        top = g[sources].max()
        # Beyond the first G, a crowd of losing fits would only outvote the leader.
        found = np.append(found, new[new == leader] if len(found) else new)
        goes_on = leader in new and standings.candidates.g[leader] == top
        sources = standings.leading(splits[(g[splits] == top + 1) & goes_on], "bic")
    return standings, found


def _common_axes(runner: Runner, standings: Standings, splits: Ids, raw: Problem) -> Found:
    """Fit the model VE at each number of components up to the leader's."""
    model = find_model("VE")
    g = standings.candidates.g.tolist()
    ranked = [k for k in _best_of_each_size(standings, splits) if _can_win(raw, model, g[k])]
    if not ranked:
        return standings, splits[:0]
    cells = {(model, g[k], "gaussian"): k for k in ranked}
    standings, new = _warm_started(runner, standings, cells, raw)
    standings = warm_starts(runner, standings, new, np.append(splits, new), 2, SHORT.tolerance)
    return search.finish(runner, standings, new, SHORT.tolerance), new


def _powers(
    runner: Runner, standings: Standings, ids: Ids, step: PowerStep, least_gain: float
) -> Found:
    """Fit a power transform to the leader. If BIC improves enough, race the shortlist under it."""
    ranked = standings.leading(ids, "bic")
    if not len(ranked):
        return standings, ranked
    standings, better = refine(runner, standings, step, ranked[0], POWER_UPDATES, SHORT.tolerance)
    plain = ids[[problem.units.power is None for problem in standings.candidates.problem[ids]]]
    needed = standings.score(plain, "bic").min(initial=np.inf) - least_gain
    if not standings.score(np.array([better]), "bic") < needed:
        return standings, ids[:0]
    cells = _cells_of(standings, _shortlist(standings, ids))
    standings, new = _warm_started(runner, standings, cells, standings.candidates.problem[better])
    standings = race(runner, standings, new, LATER)
    new = np.append(better, new)
    leader = standings.leading(new, "bic")[0]
    standings, best = refine(runner, standings, step, leader, POWER_UPDATES, SHORT.tolerance)
    return standings, np.append(new, best)


def _enter(standings: Standings, cells: dict[GridCell, int], problem: Problem) -> Found:
    """Add candidates for `cells`. Each keeps its predecessor's floor if problem and G match."""
    old = standings.candidates[list(cells.values())]
    new = candidates_for([problem], list(cells))
    same = (old.problem == problem) & (old.g == new.g)
    bounds = np.where(same[:, None], old.bounds, new.bounds)
    strict = same * old.strict_floor
    new = new.changed(least_rows=old.least_rows, bounds=bounds, strict_floor=strict)
    return standings.with_candidates(new)


def _warm_started(
    runner: Runner, standings: Standings, cells: dict[GridCell, int], problem: Problem
) -> Found:
    """Add candidates for `cells`, and fit each by a warm start from its predecessor's clusters."""
    if not cells:
        return standings, np.empty(0, int)
    standings, ids = _enter(standings, cells, problem)
    rows = problem.some_rows
    z = standings.responsibilities(np.array([*cells.values()]), rows)
    memberships = partial(Memberships, standings.rows_of(ids[0], rows), z)
    standings = search.warm_start(runner, standings, ids, memberships, SHORT.tolerance)
    return search.finish(runner, standings, ids, SHORT.tolerance), ids


def _best_of_each_size(standings: Standings, splits: Ids) -> Ids:
    """Return the best fit for each G up to the leader's, since a better form needs no larger G."""
    ranked = standings.leading(splits, "bic")
    g = standings.candidates.g
    return np.array([*{g[k]: k for k in ranked[::-1] if g[k] <= g[ranked[0]]}.values()], int)


def _shortlist(standings: Standings, splits: Ids) -> Ids:
    ahead = [*standings.leading(splits, "icl")[:SHORTLIST], *_best_of_each_size(standings, splits)]
    return np.array([*dict.fromkeys(ahead)])


def _cells_of(standings: Standings, sources: Ids, family: str | None = None) -> dict[GridCell, int]:
    """Map grid cells (in `family`, if given) to the first of `sources` that has each cell."""
    cells = ((standings.candidates.cell(k), k) for k in sources[::-1])
    return {(model, g, family or old_family): k for (model, g, old_family), k in cells}


def _can_win(problem: Problem, model: Model, g: int) -> bool:
    n = problem.data.total_weight
    p = problem.data.p
    if p == 0:
        return True
    if g == 1 and model.name not in SINGLE_MODELS:
        return False
    if p == 1:  # in one column, every other model coincides with one of these two
        return model.name in ("EI", "VI")
    # Estimating axes needs more rows than columns, and no fit can afford a parameter per data cell.
    n_parameters = g - 1 + g * p + model.n_parameters(g, p)
    return model.name == "1I" or ((model.diagonal or n > p) and n_parameters < n * p)
