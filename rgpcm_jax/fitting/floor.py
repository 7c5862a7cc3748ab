"""Let the automatic floor yield to evidence: many distinct rows that are much narrower than it.

A lower floor only widens what the M-step may choose from, so a run that goes on under it keeps
climbing.
"""

from dataclasses import replace

from rgpcm_jax.blocks.gaussian.bounds.auto import AutoBounds
from rgpcm_jax.blocks.gaussian.bounds.narrowness import FloorCheck
from rgpcm_jax.em.types import Status
from rgpcm_jax.fitting.cross_validation import cross_validate
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.candidate import Candidate, leading
from rgpcm_jax.search.moves import Search, restart
from rgpcm_jax.search.race import FULL, Course, settle, slack_of

ROUNDS = 4


def fit_all(search: Search, candidates: list[Candidate], course: Course = FULL) -> list[Candidate]:
    """Fit the candidates, and any floors that their rows have a say in."""
    if search.options.bounds == "cv":
        cross_validate(search, candidates)
    settle(search, candidates, course)
    if not may_yield(candidates[0].problem):
        return candidates
    return open_floors(search, candidates, course)


def may_yield(problem: Problem) -> bool:
    """Tied rows have no width of their own to compare a floor with."""
    free = problem.options.bounds == "auto" and "covariances" not in problem.options.fixed
    return free and problem.data.p > 0 and not problem.ties


def open_floors(search: Search, candidates: list[Candidate], course: Course) -> list[Candidate]:
    """The candidates, with those replaced that do better under a floor that their rows support."""
    problem = candidates[0].problem
    rule, closed = AutoBounds(problem), set()
    # On singular data the floor stands in for the missing spread, and must stay.
    for _ in range(ROUNDS if rule.rank == problem.data.p else 0):
        # One that has not converged has had all its iterations.
        converged = [
            c for c in candidates if c.leaders and c.leaders.state.status[0] == Status.CONVERGED
        ]
        floors = {
            c: low
            for c in converged
            if c not in closed and (low := check_floor(c).supported_floor(rule.least_floor))
        }
        if not floors:
            break
        better = {}
        for old, carried in _carry_on(search, floors, course).items():
            if new := next((c for c in leading(carried, "bic", 2) if _is_better(c, old)), None):
                better[old] = new
        closed |= set(floors) - set(better)
        candidates = [better.get(c, c) for c in candidates]
        settle(search, candidates, course)
    return candidates


def check_floor(candidate: Candidate) -> FloorCheck:
    return FloorCheck(candidate.problem, candidate.best, candidate.bounds[0])


def _carry_on(
    search: Search, floors: dict[Candidate, float], course: Course
) -> dict[Candidate, list[Candidate]]:
    """Have each old best run go on under its new floor: as it is, and with its narrowest split.

    The old floor may have made two narrow clusters look like one.
    """
    slack = slack_of(next(iter(floors)), course) if search.racing else 0.0
    runs, carried = {}, {old: list[Candidate]() for old in floors}
    for old, floor in floors.items():
        split = old.g > 2 and len(old.spec.blocks) == 1
        for statistics in [None, check_floor(old).with_narrowest_split()] if split else [None]:
            new = replace(
                old.continued(),
                bounds=(floor, old.bounds[1]),
                strict_floor=old.strict_floor or old.bounds[0] / 2,
                finished=old.finished and not slack,
            )
            runs[new] = restart(new, old.best, statistics)
            carried[old].append(new)
    search.advance(runs, "Opening the floor", slack)
    return carried


def _is_better(new: Candidate, old: Candidate) -> bool:
    return new.score("bic") < old.score("bic") and check_floor(new).founded_below(new.strict_floor)
