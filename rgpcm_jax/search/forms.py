"""The search behind `discover`: a race of Gaussians, and then whatever other form pays.

Common axes, t components and powers each cost more than the race. So each is first tried on a few
of its results, and gets a short race of its own only if it takes the lead.
"""

from functools import partial

import numpy as np

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.blocks.gaussian.powers import PowerStep
from rgpcm_jax.problem.pose import Problem, with_rows_of
from rgpcm_jax.problem.units import Units
from rgpcm_jax.search.candidates import Candidates, Cell, Grid, candidates_for
from rgpcm_jax.search.floor import open_floors
from rgpcm_jax.search.powers import best_versions, refine
from rgpcm_jax.search.race import Race, Round, race
from rgpcm_jax.search.search import Memberships, Search
from rgpcm_jax.search.warm import warm_starts

Ids = np.ndarray

# Fewer rows than this are outliers, and no cluster.
LEAST_ROWS = 5
# A vote needs many good partitions, and no single best optimum. So these races are short.
SHORT = Race((Round(72, 1), Round(16, 3), Round(16, n_warm=1), Round(3, 8)), 4e-5, complete=False)
LATER = SHORT._replace(rounds=(Round(4, 3), Round(8, n_warm=1)))
SHORTLIST, POWER_TURNS = 16, 2
# What powers must gain in BIC beyond their price: a Bayes factor of 150.
POWER_GAIN = 10.0
# With one component, every model is one of these. Beside each is the same with a covariance each.
SINGLE_MODELS = {"1I": "GI", "EI": "VI", "EE": "VV"}
# On the real rows an iteration is costly, and the rivals are only there to be compared.
RIVAL_TOLERANCE = 100 * SHORT.tolerance


def first_entries(problem: Problem, grid: Grid) -> Candidates:
    """The Gaussian candidates that could win, and the single t clusters."""
    n = problem.data.total_weight
    # A number of clusters that was asked for must be met, however small they are.
    least_rows = min(LEAST_ROWS, n / min(grid.components) / 2)
    cells = [
        (model, g, family)
        for model, g, family in grid.cells
        if model.orientation != "common" and (family == "gaussian" or g == 1)
        if (g == min(grid.components) or g * least_rows <= n) and _can_win(problem, model, g)
    ]
    return candidates_for([problem], cells).changed(least_rows=least_rows)


def explore_forms(search: Search) -> Ids:
    """From the search's first entries. Gives the best version of every cell that was tried."""
    found, raw = (
        _race(search, np.arange(len(search.candidates)), SHORT),
        search.candidates.problem[0],
    )
    if not raw.data.p:
        return found
    step = PowerStep(raw) if "power" in raw.options.transform else None
    singles, splits = found[search.candidates.g[found] == 1], found[search.candidates.g[found] > 1]
    for single in search.leading(singles, "bic")[:1]:
        if (
            step
            and (better := refine(search, step, single, POWER_TURNS, SHORT.tolerance)) != single
        ):
            cells = _as(search, search.leading(singles, "bic"))
            singles = np.append(singles, _carry(search, cells, search.candidates.problem[better]))
    splits = np.append(splits, _rescue(search, splits, raw))
    if search.has_fit(splits).any():
        splits = np.append(splits, _common_axes(search, splits, raw))
        heavy = _carry(search, _as(search, _ladder(search, splits), "t"), raw)
        guess = next(iter(search.candidates.problem[search.leading(singles, "bic")]), raw)
        more = _powers(search, np.append(splits, heavy), step, guess) if step else heavy[:0]
        splits = np.concatenate(
            [splits, heavy, more if len(more) else _more_t(search, splits, heavy, raw)]
        )
    return best_versions(search, [*singles, *splits])


def on_real_rows(
    search: Search, real: Problem, reference: Units, chosen: list[int], found: Ids
) -> Ids:
    """Carry fits that were found on redrawn rows, or on some rows, over to the real ones.

    They are the `chosen`, the winner first, and the best of each G next to the winner's. Their
    likelihoods are in the fitted units of `reference`.
    """
    c = search.candidates
    best = {c.g[k]: k for k in [*search.leading(found, "icl")[::-1], *chosen[::-1]]}
    olds = np.array(
        [*dict.fromkeys(chosen + [k for g, k in best.items() if abs(g - c.g[chosen[0]]) <= 1])]
    )
    problems = {own: with_rows_of(real, own, reference) for own in set(c.problem[olds])}
    new = [candidates_for([problems[c.problem[k]]], [c.cell(k)], bounded=False) for k in olds]
    ids = search.carry_over(
        olds, Candidates.join(new).changed(bounds=c.bounds[olds]), RIVAL_TOLERANCE
    )
    search.finish(ids[:1], SHORT.tolerance)
    return ids


def _rescue(search: Search, splits: Ids, raw: Problem) -> Ids:
    """t components, for each G up to the leader's at which Gaussians made a cluster of outliers."""
    g, ladder = search.candidates.g, _ladder(search, splits)
    lost = splits[~np.isin(g[splits], g[splits[search.has_fit(splits)]])]
    lost = lost[g[lost] < g[ladder].max()] if len(ladder) else lost
    return _race(search, _enter(search, _as(search, lost, "t"), raw), LATER) if len(lost) else lost


def _common_axes(search: Search, splits: Ids, raw: Problem) -> Ids:
    """VE, at the numbers of components that lead."""
    model, g = find_model("VE"), search.candidates.g.tolist()
    ranked = [k for k in _shortlist(search, splits)[:4] if _can_win(raw, model, g[k])]
    new = _carry(search, {(model, g[k], "gaussian"): k for k in ranked[::-1]}, raw)
    warm_starts(search, new, np.append(splits, new), 2, SHORT.tolerance)
    return _race(search, new, LATER)


def _more_t(search: Search, gaussian: Ids, tried: Ids, raw: Problem) -> Ids:
    if search.score(tried, "bic").min() >= search.score(gaussian, "bic").min():
        return tried[:0]
    cells, done = _as(search, _shortlist(search, gaussian), "t"), _as(search, tried)
    more = _carry(search, {cell: old for cell, old in cells.items() if cell not in done}, raw)
    return _race(search, np.append(tried, more), LATER)


def _powers(search: Search, splits: Ids, step: PowerStep, guess: Problem) -> Ids:
    """`guess` has the powers of a single cluster, which may be nearer than none."""
    probes = _carry(
        search, _as(search, _ladder(search, splits)) if guess.units.power else {}, guess
    )
    both = np.append(splits, probes)
    leader = refine(search, step, search.leading(both, "bic")[0], POWER_TURNS, SHORT.tolerance)
    if search.score(np.array([leader]), "bic") > search.score(splits, "bic").min() - POWER_GAIN:
        return splits[:0]
    family, bent = search.candidates.cell(leader)[2], search.candidates.problem[leader]
    new = _carry(search, _as(search, _shortlist(search, both), family), bent)
    new = np.append(leader, _race(search, new, LATER))
    if (best := search.leading(new, "bic")[0]) != leader:
        new = np.append(new, refine(search, step, best, POWER_TURNS, SHORT.tolerance))
    # Skew can pass for heavy tails, or hide them. So the best try the other family too.
    ahead = search.leading(new, "bic", 3)
    other = _as(search, ahead, "t" if family == "gaussian" else "gaussian")
    return np.concatenate([probes, new, _carry(search, other, search.candidates.problem[ahead[0]])])


def _enter(search: Search, cells: dict[Cell, int], problem: Problem) -> Ids:
    """Candidates for new cells or columns. On the same columns, each takes an old one's floor."""
    old, new = search.candidates[list(cells.values())], candidates_for([problem], list(cells))
    same = (old.problem == problem) & (old.g == new.g)
    floors = {
        "bounds": np.where(same[:, None], old.bounds, new.bounds),
        "strict_floor": same * old.strict_floor,
    }
    return search.enter(new.changed(least_rows=old.least_rows, **floors))


def _carry(search: Search, cells: dict[Cell, int], problem: Problem) -> Ids:
    """The same, each with a warm start from the clusters of its old one."""
    if not cells:
        return np.empty(0, int)
    ids, rows = _enter(search, cells, problem), problem.some_rows
    z, data = (
        search.responsibilities(np.array([*cells.values()]), rows),
        search.rows_of(ids[0], rows),
    )
    search.warm_start(ids, partial(Memberships, data, z), SHORT.tolerance)
    search.finish(ids, SHORT.tolerance)
    return ids


def _race(search: Search, ids: Ids, rules: Race) -> Ids:
    if len(ids):
        race(search, ids, rules)
    return open_floors(search, ids, rules) if len(ids) else ids


def _ladder(search: Search, splits: Ids) -> Ids:
    """The best for each G up to the leader's: a better form needs no more components."""
    ranked, g = search.leading(splits, "bic"), search.candidates.g
    return np.array([*{g[k]: k for k in ranked[::-1] if g[k] <= g[ranked[0]]}.values()], int)


def _shortlist(search: Search, splits: Ids) -> Ids:
    ahead = [*search.leading(splits, "icl")[:SHORTLIST], *_ladder(search, splits)]
    return np.array([*dict.fromkeys(ahead)])


def _as(search: Search, olds: Ids, family: str | None = None) -> dict[Cell, int]:
    """Their cells, in another family if one is named. Of two for one cell, the first stays."""
    cells = ((search.candidates.cell(k), k) for k in olds[::-1])
    return {(model, g, family or own): k for (model, g, own), k in cells}


def _can_win(problem: Problem, model: Model, g: int) -> bool:
    n, p = problem.data.total_weight, problem.data.p
    if p == 0:
        return True
    if g == 1 and model.name not in SINGLE_MODELS:
        return False
    if p == 1:  # the others coincide with these
        return model.name in ("EI", "VI")
    # Axes cannot be told from fewer rows than columns, and no fit earns a parameter for every cell.
    n_parameters = g - 1 + Gaussian(model, "gaussian", p).n_parameters(g)
    return model.name == "1I" or ((model.diagonal or n > p) and n_parameters < n * p)
