"""Choose among fits that are nearly as good as each other, by the partition they agree on."""

import numpy as np

from rgpcm_jax.inference.partitions import agreements
from rgpcm_jax.search.search import Search

VOTERS = 40
# Two fits differ by about 1 in a row's log-density, so the difference of their ICLs has a standard
# error of about 2√n. A vote loses weight by a factor of e for each two of those.
TEMPERATURE = 4.0
# On leading axes, which are often curved, a likelihood says less about the partition.
AXES_TEMPERATURE = 16.0
# A fit may stand in for the one that won the vote if their adjusted Rand index is this high.
STAND_IN = 0.95


def vote(search: Search, ids: np.ndarray) -> int:
    """The fit whose partition agrees best with the humps of the fits that lead by ICL."""
    ranked, g = search.leading(ids, "icl"), search.candidates.g
    voters, problem = ranked[:VOTERS], search.candidates.problem[ranked[0]]
    # The humps may be fewer than any voter's components.
    fewer = {g[k]: k for k in ranked[::-1] if g[k] < g[voters].min()}
    standing, k, rows = np.array([*voters, *fewer.values()]), len(voters), problem.some_rows
    labels = search.labels(standing, rows)
    merged = [humps(search, voter)[own] for voter, own in zip(voters, labels, strict=False)]
    agree = agreements(np.vstack([labels, merged]), problem.data.frequencies(rows))[: len(standing)]
    icl, temperature = (
        search.score(voters, "icl"),
        AXES_TEMPERATURE if problem.source else TEMPERATURE,
    )
    weights = np.exp((icl[0] - icl) / (temperature * np.sqrt(problem.data.total_weight)))
    # A voter with a single hump agrees with none. If all are such, their components decide.
    best = ((agree[:, -k:] + 1e-6 * agree[:, :k]) @ weights).argmax()
    # Of the fits with that partition, the one with the best ICL describes it best.
    same = (agree[best, : len(standing)] >= STAND_IN) & (g[standing] <= g[standing[best]])
    return standing[same.argmax()]


def humps(search: Search, k: int, depth: float = 1e-3) -> np.ndarray:
    """A number for each component, which it shares with those from which no valley parts it."""
    weights, blocks = search.mixture(k)
    parted = np.any([block.valleys(weights) > depth for block in blocks], 0)
    joined = ~parted | np.eye(len(weights), dtype=bool)
    return np.linalg.matrix_power(joined, len(weights)).argmax(1)
