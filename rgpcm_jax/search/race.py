"""Which starts a search makes: all that were asked for, or those that a race finds worth making."""

from math import ceil

import numpy as np

from rgpcm_jax.engine.plans import Workload
from rgpcm_jax.search.candidate import Candidate, leading, winners
from rgpcm_jax.search.moves import Search
from rgpcm_jax.starts.generated import DEFAULT_STARTS

# Starts, and how many of every 72 candidates get them. BIC adds half as many of its own choice.
HEATS = ((1, 72), (4, 24), (12, 8), (DEFAULT_STARTS, 3))
# Until it can win, a run stops at this gain in log L for each cell of the data.
SLACK_PER_CELL = 1e-5


def open_search(candidates: list[Candidate], repeats: int = 1) -> Search:
    """A search sized for these candidates, which runs each start `repeats` times."""
    first, components = candidates[0], tuple(sorted({c.g for c in candidates}))
    options, runs_each = first.problem.options, repeats * first.starts.count(components[-1])
    default_starts = first.starts.drawn and options.n_starts is None
    racing = default_starts and options.tolerance > 0 and repeats == 1
    if racing:
        raced = sum(n_starts * min(places, len(candidates)) for n_starts, places in HEATS)
        runs_each = min(runs_each, max(4, raced // len(candidates)))
    workload = Workload(components, len({c.spec for c in candidates}), runs_each)
    return Search(first.problem, workload, racing)


def settle(search: Search, candidates: list[Candidate], effort: float = 1.0) -> None:
    """Give every candidate its fit, and the winners the full search.

    A race with less `effort` has fewer places in its heats, and pauses its runs sooner.
    """
    if search.racing:
        race(search, candidates, effort)
    else:
        complete(search, [candidate for candidate in candidates if not candidate.finished])


def race(search: Search, candidates: list[Candidate], effort: float) -> None:
    slack, ahead = slack_of(candidates[0], effort), candidates
    for n_starts, places in HEATS:
        places = ceil(places * max(1, len(candidates) / HEATS[0][1]) * effort)
        if len(candidates) > HEATS[-1][1] or n_starts == DEFAULT_STARTS:
            ahead = contenders(candidates, places)
            search.explore(ahead, n_starts, slack)
    complete(search, [c for c in ahead if not c.finished], slack)
    search.finish([c for c in candidates if not c.finished], slack * (search.options.tol is None))
    while due := [c for c in winners(candidates) if not c.finished]:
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
    # Where small clusters are refused, most starts fail with too many components, and always will.
    patience = HEATS[1][0] if candidates[0].least_rows and chosen else np.inf
    failing = [c for c in candidates if c.score("bic") == np.inf and len(c.endings) < patience]
    chosen.update(failing)
    return [c for c in candidates if c in chosen]


def slack_of(candidate: Candidate, effort: float) -> float:
    data = candidate.problem.data
    return SLACK_PER_CELL * data.total_weight * data.p / effort
