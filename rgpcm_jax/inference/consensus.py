"""Choose among fits that are nearly as good as each other, by the partition they agree on."""

import numpy as np

from rgpcm_jax.inference.partitions import agreements
from rgpcm_jax.search.candidate import Candidate, leading

VOTERS = 40
# Two fits differ by about 1 in a row's log-density, so the difference of their ICLs has a standard
# error of about 2√n. A vote loses weight by a factor of e for each two of those.
TEMPERATURE = 4.0
# On leading axes, which are often curved, a likelihood says less about the partition.
AXES_TEMPERATURE = 16.0
# A fit may stand in for the one that won the vote if their adjusted Rand index is this high.
STAND_IN = 0.95


def vote(candidates: list[Candidate], rows: np.ndarray) -> Candidate:
    """The fit whose partition of `rows` agrees best with the humps of the fits that lead by ICL."""
    ranked = leading(candidates, "icl", len(candidates))
    voters, data = ranked[:VOTERS], ranked[0].problem.data
    # The humps may be fewer than any voter's components.
    fewer = {c.g: c for c in reversed(ranked) if c.g < min(voter.g for voter in voters)}
    standing, k = voters + list(fewer.values()), len(voters)
    labels = [c.memberships(rows).argmax(1) for c in standing]
    merged = [humps(voter)[own] for voter, own in zip(voters, labels, strict=False)]
    agree = agreements(np.array(labels + merged), data.frequencies(rows))[: len(standing)]
    icl = np.array([voter.score("icl") for voter in voters])
    temperature = AXES_TEMPERATURE if ranked[0].problem.source else TEMPERATURE
    weights = np.exp((icl[0] - icl) / (temperature * np.sqrt(data.total_weight)))
    # A voter with a single hump agrees with none. If all are such, their components decide.
    best = ((agree[:, -k:] + 1e-6 * agree[:, :k]) @ weights).argmax()
    # Of the fits with that partition, the one with the best ICL describes it best.
    pairs = zip(standing, agree[best], strict=False)
    return next(c for c, same in pairs if same >= STAND_IN and c.g <= standing[best].g)


def humps(candidate: Candidate, depth: float = 1e-3) -> np.ndarray:
    """A number for each component, which it shares with those from which no valley parts it."""
    weights = candidate.best.state.params.weights[0].astype(float)
    parted = np.any([block.valleys(weights) > depth for block in candidate.best.fitted(0)], 0)
    joined = ~parted | np.eye(candidate.g, dtype=bool)
    return np.linalg.matrix_power(joined, candidate.g).argmax(1)
