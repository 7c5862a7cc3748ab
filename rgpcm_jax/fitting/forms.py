"""The search behind `discover`: a race of Gaussians, and then whatever other form pays.

Common axes, t components and powers each cost more than the race. So each is first tried on a few
of its results, and gets a short race of its own only if it takes the lead.
"""

from math import inf

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.blocks.gaussian.powers import PowerStep
from rgpcm_jax.blocks.specify import beside_categories
from rgpcm_jax.em.block import Specification
from rgpcm_jax.engine.runs import start_from
from rgpcm_jax.fitting.floor import fit_all
from rgpcm_jax.fitting.grid import Cell, Grid, cell_of, enter, key_of
from rgpcm_jax.fitting.powers import refine, statistics_for
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.borrowing import loan
from rgpcm_jax.search.candidate import Candidate, leading
from rgpcm_jax.search.moves import Search
from rgpcm_jax.search.race import Course, Heat, slack_of

# Fewer rows than this are outliers, and no cluster.
LEAST_ROWS = 5
# A vote needs many good partitions, and no single best optimum. So these races are short.
FIRST = Course((Heat(72, 1), Heat(16, 3), Heat(16, borrowed=1), Heat(3, 8)), 4e-5, complete=False)
LATER = Course((Heat(4, 3), Heat(8, borrowed=1)), 4e-5, complete=False)
SHORTLIST, POWER_TURNS = 16, 2
# What powers must gain in BIC beyond their price: a Bayes factor of 150.
POWER_GAIN = 10.0
# With one component, every model is one of these. Beside each is the same with a covariance each.
SINGLE_MODELS = {"1I": "GI", "EI": "VI", "EE": "VV"}


def first_entries(problem: Problem, grid: Grid) -> list[Candidate]:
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
    return enter(problem, cells, least_rows)


def explore_forms(search: Search, entries: list[Candidate]) -> list[Candidate]:
    found = fit_all(search, entries, FIRST)
    if not (raw := entries[0].problem).data.p:
        return found
    step = PowerStep(raw) if "power" in raw.options.transform else None
    slack = slack_of(entries[0], FIRST)
    singles, splits = [c for c in found if c.g == 1 and c.leaders], [c for c in found if c.g > 1]
    for single in leading(singles, "bic")[:1]:
        if step and (better := refine(search, step, single, POWER_TURNS, slack)) is not single:
            singles += _carry(search, {cell_of(c): c for c in singles}, better.problem)
    splits += _rescue(search, splits)
    if any(c.leaders for c in splits):
        splits += _common_axes(search, splits)
        heavy = _carry(search, _in_family(_ladder(splits), "t"), raw)
        guess = next((c.problem for c in leading(singles, "bic")), raw)
        splits += heavy
        splits += (step and _powers(search, splits, step, guess)) or _more_t(search, splits, heavy)
    found = [c for c in found if c.g == 1 and not c.leaders] + singles + splits
    # Two versions of one cell may have arisen, and the one with the better BIC stays.
    best = {key_of(c): c for c in sorted(found, key=lambda c: -c.score("bic"))}
    return [c for c in dict.fromkeys(found) if best[key_of(c)] is c]


def _rescue(search: Search, splits: list[Candidate]) -> list[Candidate]:
    """t components, for each G up to the leader's at which Gaussians made a cluster of outliers."""
    held, most = (
        {c.g for c in splits if c.leaders},
        max((c.g for c in _ladder(splits)), default=inf),
    )
    lost = [(*cell_of(c)[:2], "t") for c in splits if c.g not in held and c.g < most]
    return _race(search, enter(splits[0].problem, lost, splits[0].least_rows)) if lost else []


def _common_axes(search: Search, splits: list[Candidate]) -> list[Candidate]:
    """VE, at the numbers of components that lead."""
    problem, model, ranked = splits[0].problem, find_model("VE"), _shortlist(splits)[:4]
    cells = {(model, c.g, "gaussian"): c for c in reversed(ranked) if _can_win(problem, model, c.g)}
    new = _carry(search, cells, problem)
    search.borrow(new, splits + new, 2, slack_of(splits[0], LATER))
    return _race(search, new)


def _more_t(search: Search, splits: list[Candidate], tried: list[Candidate]) -> list[Candidate]:
    gaussian = [c for c in splits if c not in tried]
    if _best(tried) >= _best(gaussian):
        return []
    cells = _in_family(_shortlist(gaussian), "t")
    more = {cell: old for cell, old in cells.items() if cell not in map(cell_of, tried)}
    return _race(search, tried + _carry(search, more, tried[0].problem))


def _powers(
    search: Search, splits: list[Candidate], step: PowerStep, guess: Problem
) -> list[Candidate]:
    """`guess` has the powers of a single cluster, which may be nearer than none."""
    slack, probes = slack_of(splits[0], LATER), []
    if guess.units.power:
        probes = _carry(search, {cell_of(c): c for c in _ladder(splits)}, guess)
    leader = refine(search, step, leading(splits + probes, "bic")[0], POWER_TURNS, slack)
    if leader.score("bic") > _best(splits) - POWER_GAIN:
        return []
    family = cell_of(leader)[2]
    new = _race(
        search, _carry(search, _in_family(_shortlist(splits + probes), family), leader.problem)
    )
    best = leading([leader, *new], "bic")[0]
    new += [leader] if best is leader else [leader, refine(search, step, best, POWER_TURNS, slack)]
    # Skew can pass for heavy tails, or hide them. So the best try the other family too.
    other = _in_family(leading(new, "bic", 3), "t" if family == "gaussian" else "gaussian")
    return probes + new + _carry(search, other, leading(new, "bic")[0].problem)


def _carry(search: Search, cells: dict[Cell, Candidate], problem: Problem) -> list[Candidate]:
    """Candidates for new cells or columns, each started from the clusters of an old one."""
    if not cells:
        return []
    olds, rows = list(cells.values()), problem.some_rows
    new = enter(problem, list(cells), olds[0].least_rows)
    starts = {}
    for c, old in zip(new, olds, strict=True):
        found = loan(c, old, 1) if old.problem is problem else None
        if found:  # its floor may have opened
            c.bounds, c.strict_floor = old.bounds, old.strict_floor
        starts[c] = start_from(c.spec, found or statistics_for(c, old.memberships(rows), rows))
    search.try_starts(starts, slack_of(new[0], LATER))
    return new


def _race(search: Search, candidates: list[Candidate]) -> list[Candidate]:
    return fit_all(search, candidates, LATER) if candidates else []


def _ladder(splits: list[Candidate]) -> list[Candidate]:
    """The best for each G up to the leader's: a better form needs no more components."""
    ranked = leading(splits, "bic", len(splits))
    return list({c.g: c for c in reversed(ranked) if c.g <= ranked[0].g}.values())


def _shortlist(splits: list[Candidate]) -> list[Candidate]:
    return list(dict.fromkeys(leading(splits, "icl", SHORTLIST)[:SHORTLIST] + _ladder(splits)))


def _in_family(olds: list[Candidate], family: str) -> dict[Cell, Candidate]:
    return {(*cell_of(c)[:2], family): c for c in reversed(olds)}


def _best(candidates: list[Candidate]) -> float:
    return min(c.score("bic") for c in candidates)


def splits_of(single: Candidate, n: int, p: int) -> list[tuple[Specification, int]]:
    """What the test for one cluster fits to n rows of p columns.

    That is one, two or three components with one covariance of each kind for all, and two with a
    covariance each, of the single cluster's kind.
    """
    (model, _, family), problem = cell_of(single), single.problem
    names = [name for name in SINGLE_MODELS if n > p or name != "EE"] if p else [model.name]
    cells = [(name, g) for g in (1, 2, 3) for name in names]
    cells += [(SINGLE_MODELS[model.name], 2)] if p else []
    blocks = {
        name: Gaussian(find_model(name), family, p).under(problem.options) for name, _ in cells
    }
    return [(beside_categories(problem, blocks[name]), g) for name, g in cells]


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
