"""transform="power": estimate a power for each column together with the mixture.

A column that holds two clusters looks skewed on its own, so powers are fitted to a candidate's
clusters, and its clusters to those powers, in turn. Whole searches are made with no powers, with
those of a single cluster, and with those that the leader ends at. Each candidate keeps the version
with the best BIC, and the winners go on until their powers are their own.
"""

from dataclasses import replace

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.resolve import resolve_bounds
from rgpcm_jax.blocks.gaussian.models import find_model
from rgpcm_jax.blocks.gaussian.posing import specify
from rgpcm_jax.blocks.gaussian.powers import PowerStep
from rgpcm_jax.engine.data import take
from rgpcm_jax.fitting.floor import fit_all
from rgpcm_jax.fitting.grid import Cell, cell_of, enter, key_of
from rgpcm_jax.problem.pose import Problem, transformed
from rgpcm_jax.problem.power import Power
from rgpcm_jax.search.candidate import Candidate, leading, winners
from rgpcm_jax.search.moves import Search, restart
from rgpcm_jax.search.race import complete, slack_of
from rgpcm_jax.starts.base import statistics_of

TURNS = 8
# Powers that differ by less than this are too alike to search again, and a fifth of it to refit.
ALIKE = 0.15


def fit_with_powers(
    search: Search,
    raw: Problem,
    cells: list[Cell],
    plain: list[Candidate] | None = None,
    effort: float = 1.0,
) -> list[Candidate]:
    """A candidate for each cell. If `plain` stands for the search with no powers, maybe none."""
    step, least_rows = PowerStep(raw), plain[0].least_rows if plain else 0
    searched: list[np.ndarray] = [step.identity.powers] if plain else []
    best: dict[tuple, Candidate] = {key_of(candidate): candidate for candidate in plain or []}

    def keep(candidates: list[Candidate]) -> None:
        for new in candidates:
            if (key := key_of(new)) not in best or new.score("bic") < best[key].score("bic"):
                best[key] = new

    def search_under(power: Power | None) -> None:
        if power and all(np.abs(power.powers - other).max() > ALIKE for other in searched):
            searched.append(power.powers)
            found = fit_all(search, enter(transformed(raw, power), cells, least_rows), effort)
            keep(found)
            refine_leaders(found)

    def refine_leaders(found: list[Candidate]) -> None:
        single = leading([c for c in found if c.g == 1], "bic")
        keep([refine(search, step, c) for c in dict.fromkeys([*winners(found), *single])])

    if plain:
        refine_leaders(plain)
    search_under(step.identity)
    search_under(step.for_one_cluster(find_model("VI")))
    for leader in winners(list(best.values()))[:1]:
        search_under(leader.problem.units.power)
    refined = set(map(key_of, plain or []))
    while due := [c for c in winners(list(best.values())) if key_of(c) not in refined]:
        refined.update(map(key_of, due))
        for unfinished in (c for c in due if not c.finished):  # each may have its own columns
            complete(search, [unfinished], slack_of(unfinished, effort))
        keep([refine(search, step, candidate) for candidate in due])
    return [candidate for candidate in best.values() if candidate.problem.units.power]


def refine(search: Search, step: PowerStep, candidate: Candidate) -> Candidate:
    """Fit the powers and the mixture in turn, for as long as BIC improves."""
    for _ in range(TURNS):
        z = candidate.memberships(step.rows)
        now = candidate.problem.units.power or step.identity
        power = step.improve(candidate.problem, cell_of(candidate)[0], candidate.bounds[0], z)
        same = ((power.powers == 1) == (now.powers == 1)).all()
        if same and np.abs(power.powers - now.powers).max() < ALIKE / 5:
            break
        new = carry_over(search, candidate, transformed(step.raw, power), z, step.rows)
        if not new.score("bic") < candidate.score("bic"):
            break
        candidate = new
    return candidate


def carry_over(
    search: Search, old: Candidate, problem: Problem, z: np.ndarray, rows: np.ndarray
) -> Candidate:
    """Have the best run go on from its memberships `z` of some `rows`, on other columns."""
    data, (lower, upper) = problem.data, resolve_bounds(problem, [old.g])[old.g]
    units, (model, g, family) = problem.units, cell_of(old)
    learnt = old.cv is not None or old.strict_floor  # about the floor, which then still holds
    if learnt and units.power and units.power.n_parameters:
        lower = min(
            upper, units.working_variances(old.problem.units.fitted_variances(old.bounds[0]))
        )
    (spec,), weights = specify(problem, [(model, family)]), data.frequencies(rows)
    new = replace(old.continued(), problem=problem, spec=spec, bounds=(lower, upper))
    some = data.subset(rows, weights * (data.total_weight / weights.sum()))
    statistics = take(statistics_of(spec, some, z, g), None)
    search.advance({new: restart(new, old.best, statistics)}, "Fitting powers")
    return new
