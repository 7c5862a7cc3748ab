"""Which starts a search makes: all that were asked for, or those that a race finds worth making."""

from math import ceil
from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine.plans import Workload
from rgpcm_jax.search.candidate import Candidate, leading, winners
from rgpcm_jax.search.moves import Search
from rgpcm_jax.starts.generated import DEFAULT_STARTS

USUAL_CANDIDATES = 72
# Where small clusters are refused, most starts fail with too many components, and always will.
PATIENCE = 4


class Heat(NamedTuple):
    places: int  # of every 72 candidates; BIC adds half as many of its own choice
    drawn: int = 0  # starts that those then have in all
    borrowed: int = 0  # ... or the most that they take from the others


class Course(NamedTuple):
    """How thorough a race is."""

    heats: tuple[Heat, ...]
    slack: float  # until it can win, a run stops at this gain in log L for each cell of the data
    complete: bool  # whether the winners get all their starts


FULL = Course(
    (Heat(72, 1), Heat(72, borrowed=1), Heat(12, 8), Heat(72, borrowed=2), Heat(2, DEFAULT_STARTS)),
    slack=1e-5,
    complete=True,
)
# Beyond so many rows runs cost more and optima are fewer, so only those that lead borrow again.
FEW_ROWS = 512
LEAN = FULL._replace(heats=(*FULL.heats[:3], Heat(12, borrowed=2), FULL.heats[-1]))
# Where nothing is lent, more candidates draw starts of their own.
ALONE = FULL._replace(heats=(Heat(72, 1), Heat(24, 4), Heat(8, 12), Heat(3, DEFAULT_STARTS)))


# Categories alone have one model, so each of its few candidates can have all its starts.
WHOLE = FULL._replace(heats=(Heat(72, DEFAULT_STARTS),))


def open_search(candidates: list[Candidate], repeats: int = 1, course: Course = ALONE) -> Search:
    """A search sized for these candidates, which runs each start `repeats` times."""
    first, components = candidates[0], tuple(sorted({c.g for c in candidates}))
    options, runs_each = first.problem.options, repeats * first.starts.count(components[-1])
    default_starts = first.starts.drawn and options.n_starts is None
    racing = default_starts and options.tolerance > 0 and repeats == 1
    if racing:
        raced = sum(heat.drawn * min(heat.places, len(candidates)) for heat in course.heats)
        runs_each = min(runs_each, max(4, raced // len(candidates)) if course.complete else 3)
    n_models = len({c.spec for c in candidates})
    return Search(
        first.problem, Workload(components, n_models, runs_each, first.problem.data.n), racing
    )


def settle(search: Search, candidates: list[Candidate], course: Course = FULL) -> None:
    """Give every candidate its fit, and the winners the full search."""
    problem = candidates[0].problem
    if course is FULL and not problem.data.p and problem.sample.complete:
        course = WHOLE
    elif course is FULL and not search.lends(candidates[0]):
        course = ALONE
    elif course is FULL and problem.sample.n > FEW_ROWS:
        course = LEAN
    if search.racing:
        race(search, candidates, course)
    else:
        complete(search, [candidate for candidate in candidates if not candidate.finished])


def race(search: Search, candidates: list[Candidate], course: Course) -> None:
    slack = slack_of(candidates[0], course)
    for places, drawn, borrowed in course.heats:
        ahead = contenders(candidates, ceil(places * max(1, len(candidates) / USUAL_CANDIDATES)))
        if borrowed:
            search.borrow([c for c in ahead if not c.finished], candidates, borrowed, slack)
        elif drawn == DEFAULT_STARTS:
            complete(search, [c for c in ahead if not c.finished], slack)
        elif len(candidates) > 1 or not course.complete:  # one alone will get them all anyway
            search.explore(ahead, drawn, slack)
    search.finish([c for c in candidates if not c.finished], slack * (search.options.tol is None))
    while course.complete and (due := [c for c in winners(candidates) if not c.finished]):
        complete(search, due, slack)


def complete(search: Search, candidates: list[Candidate], slack: float = 0.0) -> None:
    """Try every start, and take the best to the final tolerance."""
    search.explore(candidates, max((c.starts.count(c.g) for c in candidates), default=0), slack)
    search.finish(candidates)
    for candidate in candidates:
        candidate.finished = True


def contenders(candidates: list[Candidate], places: int) -> list[Candidate]:
    """Those that lead, and those that have no sound run yet."""
    criterion = candidates[0].problem.options.criterion
    chosen = set(leading(candidates, criterion, places))
    for other in {"icl", "bic"} - {criterion}:
        chosen.update(leading(candidates, other, ceil(places / 2)))
    patience = PATIENCE if candidates[0].least_rows and chosen else np.inf
    chosen.update(c for c in candidates if c.score("bic") == np.inf and len(c.endings) < patience)
    return [c for c in candidates if c in chosen]


def slack_of(candidate: Candidate, course: Course = FULL) -> float:
    """A category says far less than a number does, and latent classes converge slowly."""
    data = candidate.problem.data
    return course.slack * data.total_weight * (data.p + (data.width - data.p) / 10)
