"""The search behind `select`: fit every grid cell, with and without power transforms."""

import numpy as np

from rgpcm_jax.blocks.models import find_model
from rgpcm_jax.blocks.powers import PowerStep
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Problem, transformed
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.search.candidates import Candidates, Grid, GridCell, Key, candidates_for
from rgpcm_jax.search.cross_validation import cross_validated
from rgpcm_jax.search.race import lower_floors, open_search, race, winners
from rgpcm_jax.search.search import Search


def grid_candidates(
    problems: list[Problem], cells: list[GridCell], sample: Sample | None = None
) -> Candidates:
    """Make the candidates for these cells, with cross-validated floors if those were asked for."""
    c = candidates_for(problems, cells, sample)
    return cross_validated(c) if problems[0].options.bounds == "cv" else c


def search_grid(problem: Problem, grid: Grid) -> tuple[Search, np.ndarray]:
    """Run the search, and return it with the ids of the final candidates for the grid."""
    with open_search(grid_candidates([problem], grid.possible(problem).cells)) as search:
        return search, find_fits(search, grid)


def find_fits(search: Search, grid: Grid) -> np.ndarray:
    """Fit the search's first candidates, and return the ids of the grid's final candidates."""
    ids, problem = np.arange(len(search.candidates)), search.candidates.problem[0]
    found = []
    if None in search.options.transform:
        race(search, ids)
        found.append(lower_floors(search, ids))
    if "power" in search.options.transform:
        found.append(fit_with_powers(search, problem, grid.possible(problem).cells))
    return np.concatenate(found)


MOST_UPDATES = 8
# Powers must change by this much to justify a new search, and by a fifth of it to justify a refit.
LEAST_CHANGE = 0.15


def fit_with_powers(search: Search, raw: Problem, cells: list[GridCell]) -> np.ndarray:
    """Estimate a power for each column together with the mixture, for every grid cell.

    A column that holds two clusters looks skewed on its own, so powers and clusters are fitted to
    each other in turn. The whole grid is searched with no transform, with the powers of a single
    cluster, and with the leader's final powers. Each cell keeps the version with the best BIC, and
    each winner is refined until its powers are fitted to its own clusters.
    """
    step, searched, found = PowerStep(raw), list[np.ndarray](), np.empty(0, int)

    def search_under(power: Power | None) -> np.ndarray:
        if not power or any(
            np.abs(power.powers - other).max() <= LEAST_CHANGE for other in searched
        ):
            return found
        searched.append(power.powers)
        new = search.enter(grid_candidates([transformed(raw, power)], cells))
        race(search, new)
        new = lower_floors(search, new)
        single = search.leading(new[search.candidates.g[new] == 1], "bic", 1)
        ahead = dict.fromkeys([*winners(search, new), *single])
        return best_versions(search, [*found, *new, *(refine(search, step, k) for k in ahead)])

    found = search_under(step.identity)
    found = search_under(step.for_one_cluster(find_model("VI")))
    for leader in winners(search, found)[:1]:
        found = search_under(search.candidates.problem[leader].units.power)
    refined = set[Key]()
    while due := [k for k in winners(search, found) if search.candidates.key(k) not in refined]:
        refined.add(search.candidates.key(due[0]))
        race(search, np.array(due[:1]))  # run any starts that this winner still lacks
        found = best_versions(search, [*found, refine(search, step, due[0])])
    return found


def best_versions(search: Search, ids: list[int]) -> np.ndarray:
    """Keep the candidate with the best BIC for each grid cell."""
    best: dict[Key, tuple[float, int]] = {}
    for k, bic in zip(ids, search.score(np.array(ids), "bic"), strict=True):
        if (key := search.candidates.key(k)) not in best or bic < best[key][0]:
            best[key] = bic, k
    return np.array([k for _, k in best.values()])


def refine(
    search: Search, step: PowerStep, k: int, updates: int = MOST_UPDATES, tolerance: float = 0.0
) -> int:
    """Fit the powers and the mixture of a candidate in turn, for as long as BIC improves."""
    for _ in range(updates if search.has_fit(np.array(k)) else 0):
        olds, old = np.array([k]), search.candidates[[k]]
        z, problem, cell = search.responsibilities(olds, step.rows), old.problem[0], old.cell(0)
        now = problem.units.power or step.identity
        power = step.improve(problem, cell[0], old.bounds[0, 0], z[0].T)
        same = ((power.powers == 1) == (now.powers == 1)).all()
        if same and np.abs(power.powers - now.powers).max() < LEAST_CHANGE / 5:
            break
        new = candidates_for([trial := transformed(step.raw, power)], [cell])
        lower, upper = new.bounds[0]
        if (old.cv[0] is not None or old.strict_floor[0]) and power.n_parameters:
            # What has been learnt about the floor still holds.
            lower = trial.units.working_variances(problem.units.fitted_variances(old.bounds[0, 0]))
        kept = {name: getattr(old, name) for name in ("least_rows", "strict_floor", "cv")}
        new = new.changed(bounds=(min(lower, upper), upper), **kept)
        ids = search.carry_over(olds, new, tolerance, [*z], step.rows)
        if not search.score(ids, "bic") < search.score(olds, "bic"):
            break
        k = ids[0]
    return k
