"""The convergence study: every start under each regime, by plain EM, with none dropped."""

from collections.abc import Iterator
from functools import cache

from rgpcm_jax.constraints import REGIMES
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.launch import intervals_of, launch, waves
from rgpcm_jax.search.moves import Search


def study(search: Search, candidates: list[Candidate]) -> Iterator[tuple[Candidate, Runs]]:
    """Finished runs, in which each start's regimes follow each other."""
    options, intervals = search.options, cache(intervals_of)
    orders = [(c, range(c.starts.count(c.g))) for c in candidates]
    watch = search.progress.stage(
        "Running the study", len(REGIMES) * sum(len(i) for _, i in orders)
    )

    def runs_of(c: Candidate, starts: range) -> Runs:
        numbers = [i for i in starts for _ in REGIMES]
        paths = [intervals(c.problem, regime, c.bounds) for regime in REGIMES] * len(starts)
        return launch(c, c.problem.data, numbers, paths, options.tolerance, options.max_iter)

    for wave in waves(orders, len(REGIMES)):
        advanced = search.engine.advance([runs_of(*order) for order in wave], watch=watch)
        yield from zip((c for c, _ in wave), advanced, strict=True)
