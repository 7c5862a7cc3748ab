"""The convergence study: every start under each regime, by plain EM, with none dropped."""

from functools import cache

import numpy as np

from rgpcm_jax.constraints import REGIMES
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.launch import intervals_of, launch, waves
from rgpcm_jax.search.moves import Search


def study(search: Search, candidates: list[Candidate]) -> dict[str, np.ndarray]:
    """Columns with an entry for each run."""
    orders = [(c, range(c.starts.count(c.g))) for c in candidates]
    watch = search.progress.stage(
        "Running the study", len(REGIMES) * sum(len(i) for _, i in orders)
    )
    intervals, parts = cache(intervals_of), []
    for wave in waves(orders, len(REGIMES)):
        sets = [
            launch(
                c,
                c.data,
                [i for i in starts for _ in REGIMES],
                [intervals(c.problem, regime, c.bounds) for _ in starts for regime in REGIMES],
            )
            for c, starts in wave
        ]
        for (c, starts), runs in zip(
            wave, search.engine.advance(sets, search.stop, watch), strict=True
        ):
            parts.append(
                {
                    "model": np.full(len(runs), c.model.name),
                    "n_components": np.full(len(runs), c.g),
                    "regime": np.tile(REGIMES, len(starts)),
                    "start": runs.start,
                    "loglik": np.where(runs.loglik > -np.inf, runs.loglik, np.nan),
                    "n_iter": runs.state.n_iter.astype(int),
                    "status": runs.state.status,
                    "trace": runs.traces,
                }
            )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
