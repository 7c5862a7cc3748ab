"""The search behind `discover`: all the models as Gaussians, and the best of them in other forms.

Which covariance structures suit the data hardly depends on the tails, so t components and powers
are tried with only the few that lead.
"""

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.em.block import Specification
from rgpcm_jax.fitting.floor import fit_all
from rgpcm_jax.fitting.grid import Grid, cell_of, enter, in_family, key_of
from rgpcm_jax.fitting.powers import fit_with_powers
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.candidate import Candidate, leading
from rgpcm_jax.search.moves import Search
from rgpcm_jax.search.race import settle

# Fewer rows than this are outliers, and no cluster.
LEAST_ROWS = 5
LEADING_MODELS, SWAPPED = 4, 4
# It runs up to four races, and a vote needs no single best optimum. So each race is narrower.
FIRST_EFFORT, LATER_EFFORT = 1 / 2, 1 / 4
# With one component, every model is one of these. Beside each is the same with a covariance each.
SINGLE_MODELS = {"1I": "GI", "EI": "VI", "EE": "VV"}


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
    problem, gaussian = entries[0].problem, fit_all(search, entries, FIRST_EFFORT)
    ranked = leading([c for c in gaussian if c.g > 1], "bic", len(gaussian))
    models = list(dict.fromkeys(cell_of(c)[0] for c in ranked or gaussian))[:LEADING_MODELS]
    promising = [c for c in gaussian if cell_of(c)[0] in models or c.g == 1]
    heavy = in_family(promising, "t")
    settle(search, heavy, LATER_EFFORT)
    family = next((cell_of(c)[2] for c in leading(gaussian + heavy, "bic")), "gaussian")
    cells = [(m, g, f) for m, g, f in map(cell_of, promising + heavy) if f == family or g == 1]
    powered = fit_with_powers(search, problem, cells, gaussian + heavy, LATER_EFFORT)
    # Skew can pass for heavy tails, or hide them. So the best try the other family too.
    other = "t" if family == "gaussian" else "gaussian"
    if swapped := in_family([c for c in leading(powered, "bic", SWAPPED) if c.g > 1], other):
        settle(search, swapped, LATER_EFFORT)
    found = gaussian + heavy + powered + swapped
    # Two versions of one cell may have arisen, and the one with the better BIC stays.
    best = {key_of(c): c for c in sorted(found, key=lambda c: -c.score("bic"))}
    return [c for c in found if best[key_of(c)] is c]


def splits_of(single: Candidate, n: int, p: int) -> list[tuple[Specification, int]]:
    """What the test for one cluster fits to n rows of p columns.

    That is one, two or three components with one covariance of each kind for all, and two with a
    covariance each, of the single cluster's kind.
    """
    model, _, family = cell_of(single)
    cells = [(name, g) for g in (1, 2, 3) for name in SINGLE_MODELS if n > p or name != "EE"]
    cells.append((SINGLE_MODELS[model.name], 2))
    return [(Specification((Gaussian(find_model(name), family, p),)), g) for name, g in cells]


def _can_win(problem: Problem, model: Model, g: int) -> bool:
    n, p = problem.data.total_weight, problem.data.p
    if g == 1 and model.name not in SINGLE_MODELS:
        return False
    if p == 1:  # the others coincide with these
        return model.name in ("EI", "VI")
    # Axes cannot be told from fewer rows than columns, and no fit earns a parameter for every cell.
    n_parameters = g - 1 + Gaussian(model, "gaussian", p).n_parameters(g)
    return model.name == "1I" or ((model.diagonal or n > p) and n_parameters < n * p)
