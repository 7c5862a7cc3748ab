"""transform="power": estimate a power for each column together with the mixture.

A column that holds two clusters looks skewed on its own, so powers are fitted to a candidate's
clusters, and its clusters to those powers, in turn. Whole searches are made with no powers, with
those of a single cluster, and with those that the leader ends at. Each candidate keeps the version
with the best BIC, and the winners go on until their powers are their own.
"""

import numpy as np

from rgpcm_jax.bounds.resolve import resolve_bounds
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.runs import begin
from rgpcm_jax.models import find_model
from rgpcm_jax.problem.pose import Problem, transformed
from rgpcm_jax.problem.power import Power
from rgpcm_jax.search.candidate import Candidate, leading, winners
from rgpcm_jax.search.grid import Cell, enter, fit_all
from rgpcm_jax.search.moves import Search
from rgpcm_jax.search.power_step import PowerStep
from rgpcm_jax.search.race import complete, slack_of
from rgpcm_jax.starts.moments import moments_of

TURNS = 8
# Powers that differ by less than this are too alike to search again, and a fifth of it to refit.
ALIKE = 0.15


def fit_with_powers(
    search: Search, raw: Problem, cells: list[Cell], plain: list[Candidate] | None = None
) -> list[Candidate]:
    """A candidate for each cell. If `plain` stands for the search with no powers, maybe none."""
    step, least_rows = PowerStep(raw), plain[0].least_rows if plain else 0
    searched: list[np.ndarray] = [step.identity.powers] if plain else []
    best: dict[tuple, Candidate] = {candidate.key: candidate for candidate in plain or []}

    def keep(candidates: list[Candidate]) -> None:
        for new in candidates:
            if new.key not in best or new.score("bic") < best[new.key].score("bic"):
                best[new.key] = new

    def search_under(power: Power | None) -> None:
        if power and all(np.abs(power.powers - other).max() > ALIKE for other in searched):
            searched.append(power.powers)
            found = fit_all(search, enter(transformed(raw, power), cells, least_rows))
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
        search_under(leader.problem.power)
    refined = {candidate.key for candidate in plain or []}
    while due := [c for c in winners(list(best.values())) if c.key not in refined]:
        refined.update(c.key for c in due)
        for unfinished in (c for c in due if not c.finished):  # each may have its own columns
            complete(search, [unfinished], slack_of(search, unfinished))
        keep([refine(search, step, candidate) for candidate in due])
    return [candidate for candidate in best.values() if candidate.problem.power]


def refine(search: Search, step: PowerStep, candidate: Candidate) -> Candidate:
    """Fit the powers and the mixture in turn, for as long as BIC improves."""
    for _ in range(TURNS):
        z = candidate.memberships(step.rows)
        now = candidate.problem.power or step.identity
        power = step.improve(now, z, candidate)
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
    assert old.leaders is not None
    data, (lower, upper) = problem.data, resolve_bounds(problem, [old.g])[old.g]
    learnt = old.cv is not None or old.strict_floor  # about the floor, which then still holds
    if learnt and problem.power and problem.power.n_parameters:
        lower = min(upper, old.bounds[0] * (old.problem.size / problem.size) ** 2)
    new = old.continued(problem=problem, bounds=(lower, upper))
    values, weights = data.values(rows), data.frequencies(rows)
    values = values if new.basis is None else values @ new.basis
    block = values, weights * (data.total_weight / weights.sum()), z
    sd = problem.sample.sd[: values.shape[1]]
    moments = moments_of([block], old.g, sd, old.model.diagonal, problem.options.noise)
    runs = begin(
        new.data,
        new.running_model,
        take(moments, np.newaxis),
        np.array([[new.bounds]]),
        start=old.leaders.start[:1],
        previous=old.leaders[:1].state.params,
        momentum=old.leaders.state.earlier is not None,
    )
    search.advance({new: runs}, search.stop, "Fitting powers")
    return new
