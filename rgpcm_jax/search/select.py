"""The search behind `select`: fit every grid cell, with and without power transforms."""

import numpy as np

from rgpcm_jax.blocks.powers import PowerStep
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Problem, transformed
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Candidates, Grid, GridCell, Key, candidates_for
from rgpcm_jax.search.cross_validation import cross_validated
from rgpcm_jax.search.growth import race_and_grow
from rgpcm_jax.search.race import FULL, race, runner_for, winners
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.skewed import with_skewed_populations
from rgpcm_jax.search.small import without_small_clusters
from rgpcm_jax.search.standings import Standings


def grid_candidates(
    problems: list[Problem], cells: list[GridCell], sample: Sample | None = None
) -> Candidates:
    """Make the candidates for these cells, with cross-validated floors if those were asked for."""
    candidates = candidates_for(problems, cells, sample)
    return cross_validated(candidates) if problems[0].options.bounds == "cv" else candidates


def search_grid(problem: Problem, grid: Grid) -> tuple[Standings, np.ndarray]:
    return find_fits(grid_candidates([problem], grid.possible(problem).cells), grid)


def find_fits(candidates: Candidates, grid: Grid) -> tuple[Standings, np.ndarray]:
    """Search from these candidates. Also return the ids of the grid's final candidates."""
    standings = Standings.of(candidates)
    problem = candidates.problem[0]
    plain = with_powers = np.empty(0, int)
    with runner_for(candidates) as runner:
        if None in problem.options.transform:
            every = np.arange(len(candidates))
            standings, plain = race_and_grow(runner, standings, every, grid, grid_candidates, FULL)
        if "power" in problem.options.transform:
            standings, with_powers = fit_with_powers(
                runner, standings, problem, grid.possible(problem)
            )
        ids = np.append(plain, with_powers)
        if grid.chooses:
            standings, ids = without_small_clusters(runner, standings, ids, min(grid.components))
            return with_skewed_populations(runner, standings, ids, grid)
    return standings, ids


MOST_UPDATES = 8
# Powers must change by this much to justify a new search, and by a fifth of it to justify a refit.
LEAST_CHANGE = 0.15


def fit_with_powers(
    runner: Runner, standings: Standings, raw: Problem, grid: Grid
) -> tuple[Standings, np.ndarray]:
    """Estimate a power for each column together with the mixture, for every grid cell.

    A column that holds two clusters looks skewed on its own, so powers and clusters are fitted to
    each other in turn. The whole grid is searched with no transform, with the powers of a single
    cluster, and with the leader's final powers. Each cell keeps the version with the best BIC, and
    each winner is refined until its powers are fitted to its own clusters.
    """
    if held := getattr(raw.options.init, "power", None):
        standings, ids = standings.with_candidates(
            grid_candidates([transformed(raw, held)], grid.cells)
        )
        return race_and_grow(runner, standings, ids, grid, grid_candidates, FULL)
    step = PowerStep(raw)
    searched: list[Power] = []
    found = np.empty(0, int)

    def of_the_leader() -> Power | None:
        leaders = standings.candidates.problem[winners(standings, found)]
        return leaders[0].units.power if len(leaders) else None

    for guess in (
        lambda: step.identity,
        lambda: step.for_one_cluster(find_model("VI")),
        of_the_leader,
    ):
        power = guess()
        if power and all(
            np.abs(power.powers - old.powers).max() > LEAST_CHANGE for old in searched
        ):
            searched.append(power)
            standings, new = _search_under(runner, standings, step, power, grid)
            found = best_versions(standings, [*found, *new])
    refined = set[Key]()
    while due := [
        k for k in winners(standings, found) if standings.candidates.key(k) not in refined
    ]:
        refined.add(standings.candidates.key(due[0]))
        standings = race(runner, standings, np.array(due[:1]))  # the starts that it still lacks
        standings, better = refine(runner, standings, step, due[0])
        found = best_versions(standings, [*found, better])
    return standings, found


def _search_under(
    runner: Runner, standings: Standings, step: PowerStep, power: Power, grid: Grid
) -> tuple[Standings, list[int]]:
    """Search the whole grid under these powers, and refine its winners and its single cluster."""
    standings, ids = standings.with_candidates(
        grid_candidates([transformed(step.raw, power)], grid.cells)
    )
    standings, ids = race_and_grow(runner, standings, ids, grid, grid_candidates, FULL)
    single = standings.leading(ids[standings.candidates.g[ids] == 1], "bic", 1)
    found = list(ids)
    for k in dict.fromkeys([*winners(standings, ids), *single]):
        standings, better = refine(runner, standings, step, k)
        found.append(better)
    return standings, found


def best_versions(standings: Standings, ids: list[int]) -> np.ndarray:
    """Keep the candidate with the best BIC for each grid cell."""
    best: dict[Key, tuple[float, int]] = {}
    for k, bic in zip(ids, standings.score(np.array(ids), "bic"), strict=True):
        if (key := standings.candidates.key(k)) not in best or bic < best[key][0]:
            best[key] = bic, k
    return np.array([k for _, k in best.values()])


def refine(
    runner: Runner,
    standings: Standings,
    step: PowerStep,
    k: int,
    updates: int = MOST_UPDATES,
    tolerance: float = 0.0,
) -> tuple[Standings, int]:
    """Fit the powers and the mixture of a candidate in turn, for as long as BIC improves."""
    for _ in range(updates if standings.has_fit(np.array(k)) else 0):
        source = np.array([k])
        old = standings.candidates[[k]]
        z = standings.responsibilities(source, step.rows)
        problem = old.problem[0]
        cell = old.cell(0)
        now = problem.units.power or step.identity
        power = step.improve(problem, cell[0], old.bounds[0, 0], z[0].T)
        same = ((power.powers == 1) == (now.powers == 1)).all()
        if same and np.abs(power.powers - now.powers).max() < LEAST_CHANGE / 5:
            break
        trial = transformed(step.raw, power)
        new = candidates_for([trial], [cell])
        lower, upper = new.bounds[0]
        if (old.cv[0] is not None or old.strict_floor[0]) and power.n_parameters:
            # What has been learnt about the floor still holds.
            lower = trial.units.working_variances(problem.units.fitted_variances(old.bounds[0, 0]))
        kept = {name: getattr(old, name) for name in ("least_rows", "strict_floor", "cv")}
        new = new.changed(bounds=(min(lower, upper), upper), **kept)
        standings, ids = search.carry_over(
            runner, standings, source, new, tolerance, [*z], step.rows
        )
        if not standings.score(ids, "bic") < standings.score(source, "bic"):
            break
        k = ids[0]
    return standings, k
