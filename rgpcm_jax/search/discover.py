"""The search behind `discover`: a race of Gaussian models, then costlier forms where they help.

Common axes, t components and power transforms each cost more than the race. So each is tried only
on the leading fits, with a warm start from their clusters.
"""

from functools import partial

import numpy as np

from rgpcm_jax.blocks.models import Model, find_model
from rgpcm_jax.blocks.powers import PowerStep
from rgpcm_jax.data.problem import Problem, Units, with_rows_of
from rgpcm_jax.search.candidates import Candidates, Grid, GridCell, candidates_for
from rgpcm_jax.search.race import Race, Round, lower_floors, race, warm_starts
from rgpcm_jax.search.search import Memberships, Search
from rgpcm_jax.search.select import best_versions, refine

Ids = np.ndarray

# A group of fewer rows than this counts as outliers, not as a cluster.
LEAST_ROWS = 5
# The vote needs many good partitions rather than the single best optimum, so these races are short.
SHORT = Race((Round(72, 1), Round(16, 3), Round(16, n_warm=1), Round(3, 8)), 4e-5, complete=False)
LATER = SHORT._replace(rounds=(Round(4, 3), Round(8, n_warm=1)))
SHORTLIST, POWER_UPDATES = 16, 2
# A power transform must improve BIC, penalty included, by this much: a Bayes factor of 150.
POWER_GAIN = 10.0
# With one component, every model equals one of these keys. Each value is the key's counterpart
# with a separate covariance for each component.
SINGLE_MODELS = {"1I": "GI", "EI": "VI", "EE": "VV"}
# On the real rows an iteration is costly, and the rival fits are needed only for comparison.
RIVAL_TOLERANCE = 100 * SHORT.tolerance


def first_candidates(problem: Problem, grid: Grid) -> Candidates:
    """Make the first candidates: the Gaussian models that could win, and single t clusters."""
    n = problem.data.total_weight
    # A number of clusters that was asked for must be met, however small the clusters are.
    least_rows = min(LEAST_ROWS, n / min(grid.components) / 2)
    cells = [
        (model, g, family)
        for model, g, family in grid.cells
        if model.orientation != "common" and (family == "gaussian" or g == 1)
        if (g == min(grid.components) or g * least_rows <= n) and _can_win(problem, model, g)
    ]
    return candidates_for([problem], cells).changed(least_rows=least_rows)


def explore_forms(search: Search) -> Ids:
    """Race the first candidates, try other forms, and return each grid cell's best version."""
    raw, found = search.candidates.problem[0], _race(search, np.arange(len(search.candidates)))
    if not raw.data.p:
        return found
    g = search.candidates.g
    singles, splits = found[g[found] == 1], found[g[found] > 1]
    splits = np.append(splits, _t_for_outliers(search, splits, raw))
    if search.has_fit(splits).any():
        splits = np.append(splits, _common_axes(search, splits, raw))
        as_t = _cells_of(search, _best_of_each_size(search, splits), "t")
        splits = np.append(splits, _warm_started(search, as_t, raw))
    if "power" in raw.options.transform:
        step = PowerStep(raw)
        singles = np.append(singles, _powers(search, singles, step, 0.0))
        # Under strong skew, the powers of one cluster are a better first guess than none.
        for guess in search.candidates.problem[search.leading(singles, "bic")[:1]]:
            if guess.units.power:
                cells = _cells_of(search, _best_of_each_size(search, splits))
                splits = np.append(splits, _warm_started(search, cells, guess))
        splits = np.append(splits, _powers(search, splits, step, POWER_GAIN))
    return best_versions(search, [*singles, *splits])


def on_real_rows(
    search: Search, real: Problem, reference: Units, chosen: list[int], found: Ids
) -> Ids:
    """Refit candidates from the imputed data on the real rows, and return them, the winner first.

    The `chosen` are refitted, and so is the best fit at each G within one of the first choice's.
    Imputation can add a cluster, so a split with fewer clusters wins if it now has the better ICL.
    The likelihoods are in the fitted units of `reference`.
    """
    c = search.candidates
    best = {c.g[k]: k for k in [*search.leading(found, "icl")[::-1], *chosen[::-1]]}
    near = [k for g, k in best.items() if abs(g - c.g[chosen[0]]) <= 1]
    olds = np.array([*dict.fromkeys(chosen + near)])
    problems = {old: with_rows_of(real, old, reference) for old in set(c.problem[olds])}
    parts = [candidates_for([problems[c.problem[k]]], [c.cell(k)], bounded=False) for k in olds]
    new = Candidates.join(parts).changed(bounds=c.bounds[olds])
    ids = search.carry_over(olds, new, RIVAL_TOLERANCE)
    search.finish(ids[:1], SHORT.tolerance)
    g, icl = search.candidates.g[ids], search.score(ids, "icl")
    ids = ids[np.argsort(~((g > 1) & (g < g[0]) & (icl < icl[0])), kind="stable")]
    search.finish(ids[:1], SHORT.tolerance)
    return ids


def best_diagonal_split(search: Search, found: Ids) -> list[int]:
    cells = ((k, search.candidates.cell(k)) for k in search.leading(found, "icl"))
    return [k for k, (model, g, _) in cells if model.diagonal and g > 1][:1]


def _t_for_outliers(search: Search, splits: Ids, raw: Problem) -> Ids:
    """Try t components at each G below the leader's where Gaussians made a cluster of outliers."""
    g, best = search.candidates.g, _best_of_each_size(search, splits)
    lost = splits[~np.isin(g[splits], g[splits[search.has_fit(splits)]])]
    lost = lost[g[lost] < g[best].max()] if len(best) else lost
    return _race(search, _enter(search, _cells_of(search, lost, "t"), raw)) if len(lost) else lost


def _common_axes(search: Search, splits: Ids, raw: Problem) -> Ids:
    """Fit the model VE at each number of components up to the leader's."""
    model, g = find_model("VE"), search.candidates.g.tolist()
    ranked = [k for k in _best_of_each_size(search, splits) if _can_win(raw, model, g[k])]
    new = _warm_started(search, {(model, g[k], "gaussian"): k for k in ranked}, raw)
    warm_starts(search, new, np.append(splits, new), 2, SHORT.tolerance)
    search.finish(new, SHORT.tolerance)
    return new


def _powers(search: Search, ids: Ids, step: PowerStep, least_gain: float) -> Ids:
    """Fit a power transform to the leader. If BIC improves enough, race the shortlist under it."""
    leader = search.leading(ids, "bic")[:1]
    better = np.array(
        [refine(search, step, k, POWER_UPDATES, SHORT.tolerance) for k in leader], int
    )
    plain = ids[[p.units.power is None for p in search.candidates.problem[ids]]]
    needed = search.score(plain, "bic").min(initial=np.inf) - least_gain
    if not (search.score(better, "bic") < needed).any():
        return ids[:0]
    cells = _cells_of(search, _shortlist(search, ids))
    new = _warm_started(search, cells, search.candidates.problem[better[0]])
    race(search, new, LATER)
    new = np.append(better, new)
    best = search.leading(new, "bic")[0]
    return np.append(new, refine(search, step, best, POWER_UPDATES, SHORT.tolerance))


def _enter(search: Search, cells: dict[GridCell, int], problem: Problem) -> Ids:
    """Add candidates for `cells`. Each keeps its predecessor's floor if problem and G match."""
    old, new = search.candidates[list(cells.values())], candidates_for([problem], list(cells))
    same = (old.problem == problem) & (old.g == new.g)
    bounds = np.where(same[:, None], old.bounds, new.bounds)
    strict = same * old.strict_floor
    return search.enter(new.changed(least_rows=old.least_rows, bounds=bounds, strict_floor=strict))


def _warm_started(search: Search, cells: dict[GridCell, int], problem: Problem) -> Ids:
    """Add candidates for `cells`, and fit each by a warm start from its predecessor's clusters."""
    if not cells:
        return np.empty(0, int)
    ids, rows = _enter(search, cells, problem), problem.some_rows
    z = search.responsibilities(np.array([*cells.values()]), rows)
    data = search.rows_of(ids[0], rows)
    search.warm_start(ids, partial(Memberships, data, z), SHORT.tolerance)
    search.finish(ids, SHORT.tolerance)
    return ids


def _race(search: Search, ids: Ids) -> Ids:
    race(search, ids, SHORT)
    return lower_floors(search, ids, SHORT)


def _best_of_each_size(search: Search, splits: Ids) -> Ids:
    """Return the best fit for each G up to the leader's, since a better form needs no larger G."""
    ranked, g = search.leading(splits, "bic"), search.candidates.g
    return np.array([*{g[k]: k for k in ranked[::-1] if g[k] <= g[ranked[0]]}.values()], int)


def _shortlist(search: Search, splits: Ids) -> Ids:
    ahead = [*search.leading(splits, "icl")[:SHORTLIST], *_best_of_each_size(search, splits)]
    return np.array([*dict.fromkeys(ahead)])


def _cells_of(search: Search, olds: Ids, family: str | None = None) -> dict[GridCell, int]:
    """Map grid cells (in `family`, if given) to the first of `olds` that has each cell."""
    cells = ((search.candidates.cell(k), k) for k in olds[::-1])
    return {(model, g, family or old_family): k for (model, g, old_family), k in cells}


def _can_win(problem: Problem, model: Model, g: int) -> bool:
    n, p = problem.data.total_weight, problem.data.p
    if p == 0:
        return True
    if g == 1 and model.name not in SINGLE_MODELS:
        return False
    if p == 1:  # in one column, every other model coincides with one of these two
        return model.name in ("EI", "VI")
    # Estimating axes needs more rows than columns, and no fit can afford a parameter per data cell.
    n_parameters = g - 1 + g * p + model.n_parameters(g, p)
    return model.name == "1I" or ((model.diagonal or n > p) and n_parameters < n * p)
