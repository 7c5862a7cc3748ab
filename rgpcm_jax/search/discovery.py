"""The search behind `discover`: all the models as Gaussians, and the best of them in other forms.

Which covariance structures suit the data hardly depends on the tails, so t components and powers
are tried with only the few that lead.
"""

from rgpcm_jax.models import Model, find_model
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.candidate import Candidate, leading
from rgpcm_jax.search.grid import Cell, Grid, enter, fit_all
from rgpcm_jax.search.moves import Search
from rgpcm_jax.search.powers import fit_with_powers
from rgpcm_jax.search.race import settle

# Fewer rows than this are outliers, and no cluster.
LEAST_ROWS = 5
LEADING_MODELS, SWAPPED = 4, 4
# It runs up to four races, and a vote needs no single best optimum. So each race is narrower.
FIRST_SHARE, LATER_SHARE = 1 / 2, 1 / 4
# With one component, every model is one of these.
SINGLE_MODELS = ("1I", "EI", "EE")


def first_entries(problem: Problem, grid: Grid) -> list[Candidate]:
    """The Gaussian candidates that could win."""
    n = problem.data.total_weight
    # A number of clusters that was asked for must be met, however small they are.
    least_rows = min(LEAST_ROWS, n / min(grid.components) / 2)
    cells = [
        (model, g, "gaussian")
        for model in grid.models
        for g in grid.components
        if (g == min(grid.components) or g * least_rows <= n) and _can_win(problem, model, g)
    ]
    return enter(problem, cells, least_rows)


def explore_forms(search: Search, entries: list[Candidate]) -> list[Candidate]:
    search.share = FIRST_SHARE
    problem, gaussian = entries[0].problem, fit_all(search, entries)
    ranked = leading([c for c in gaussian if c.g > 1], "bic", len(gaussian))
    models = list(dict.fromkeys(c.model for c in ranked or gaussian))[:LEADING_MODELS]
    promising = [c for c in gaussian if c.model in models or c.g == 1]
    search.share = LATER_SHARE
    heavy = [c.afresh(family="t") for c in promising]
    settle(search, heavy)
    family = next((c.family for c in leading(gaussian + heavy, "bic")), "gaussian")
    cells: list[Cell] = [
        (c.model, c.g, c.family) for c in promising + heavy if c.family == family or c.g == 1
    ]
    bent = fit_with_powers(search, problem, cells, gaussian + heavy)
    # Skew can pass for heavy tails, or hide them. So the best try the other family too.
    other = "t" if family == "gaussian" else "gaussian"
    if swapped := [c.afresh(family=other) for c in leading(bent, "bic", SWAPPED) if c.g > 1]:
        settle(search, swapped)
    found = gaussian + heavy + bent + swapped
    # Two versions of one cell may have arisen, and the one with the better BIC stays.
    best = {c.key: c for c in sorted(found, key=lambda c: -c.score("bic"))}
    return [c for c in found if best[c.key] is c]


def _can_win(problem: Problem, model: Model, g: int) -> bool:
    n, p = problem.data.total_weight, problem.data.p
    if g == 1 and model not in map(find_model, SINGLE_MODELS):
        return False
    if p == 1:  # the others coincide with these
        return model.name in ("EI", "VI")
    # Axes cannot be told from fewer rows than columns, and no fit earns a parameter for every cell.
    return model.name == "1I" or ((model.diagonal or n > p) and model.n_parameters(g, p) < n * p)
