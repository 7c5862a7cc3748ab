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
from rgpcm_jax.blocks.gaussian.powers import PowerStep
from rgpcm_jax.blocks.specify import specify
from rgpcm_jax.em.types import Statistics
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


def fit_with_powers(search: Search, raw: Problem, cells: list[Cell]) -> list[Candidate]:
    """A candidate for each cell."""
    step = PowerStep(raw)
    searched: list[np.ndarray] = []
    best: dict[tuple, Candidate] = {}

    def keep(candidates: list[Candidate]) -> None:
        for new in candidates:
            if (key := key_of(new)) not in best or new.score("bic") < best[key].score("bic"):
                best[key] = new

    def search_under(power: Power | None) -> None:
        if power and all(np.abs(power.powers - other).max() > ALIKE for other in searched):
            searched.append(power.powers)
            found = fit_all(search, enter(transformed(raw, power), cells))
            single = leading([c for c in found if c.g == 1], "bic")
            keep(found + [refine(search, step, c) for c in dict.fromkeys(winners(found) + single)])

    search_under(step.identity)
    search_under(step.for_one_cluster(find_model("VI")))
    for leader in winners(list(best.values()))[:1]:
        search_under(leader.problem.units.power)
    refined = set[tuple]()
    while due := [c for c in winners(list(best.values())) if key_of(c) not in refined]:
        refined.update(map(key_of, due))
        for unfinished in (c for c in due if not c.finished):  # each may have its own columns
            complete(search, [unfinished], slack_of(unfinished))
        keep([refine(search, step, candidate) for candidate in due])
    return list(best.values())


def refine(
    search: Search, step: PowerStep, candidate: Candidate, turns: int = TURNS, slack: float = 0.0
) -> Candidate:
    """Fit the powers and the mixture in turn, for as long as BIC improves."""
    for _ in range(turns):
        z = candidate.memberships(step.rows)
        now = candidate.problem.units.power or step.identity
        power = step.improve(candidate.problem, cell_of(candidate)[0], candidate.bounds[0], z)
        same = ((power.powers == 1) == (now.powers == 1)).all()
        if same and np.abs(power.powers - now.powers).max() < ALIKE / 5:
            break
        new = carry_over(search, candidate, transformed(step.raw, power), z, step.rows, slack)
        if not new.score("bic") < candidate.score("bic"):
            break
        candidate = new
    return candidate


def statistics_for(candidate: Candidate, z: np.ndarray, rows: np.ndarray) -> Statistics[np.ndarray]:
    """Those of one run, from the memberships of some `rows`."""
    data, weights = candidate.problem.data, candidate.problem.data.frequencies(rows)
    some = data.subset(rows, weights * (data.total_weight / weights.sum()))
    return take(statistics_of(candidate.spec, some, z, candidate.g), None)


def carry_over(
    search: Search, old: Candidate, problem: Problem, z: np.ndarray, rows: np.ndarray, slack: float
) -> Candidate:
    """Have the best run go on from its memberships `z` of some `rows`, on other columns."""
    lower, upper = resolve_bounds(problem, [old.g])[old.g]
    units, (model, _, family) = problem.units, cell_of(old)
    learnt = old.cv is not None or old.strict_floor  # about the floor, which then still holds
    if learnt and units.power and units.power.n_parameters:
        lower = min(
            upper, units.working_variances(old.problem.units.fitted_variances(old.bounds[0]))
        )
    (spec,) = specify(problem, [(model, family)])
    new = replace(old.continued(), problem=problem, spec=spec, bounds=(lower, upper))
    search.advance(
        {new: restart(new, old.best, statistics_for(new, z, rows))}, "Fitting powers", slack
    )
    return new
