"""Choose among fits that are nearly as good as each other, by the partition they agree on."""

import numpy as np

from rgpcm_jax.inference.partitions import agreements
from rgpcm_jax.search.candidate import Candidate, leading

VOTERS = 40
# Two fits differ by about 1 in a row's log-density, so the difference of their ICLs has a standard
# error of about 2√n. A vote loses weight by a factor of e for each two of those.
TEMPERATURE = 4.0
# A fit may stand in for the one that won the vote if their adjusted Rand index is this high.
STAND_IN = 0.95


def vote(candidates: list[Candidate], rows: np.ndarray) -> Candidate:
    """The fit whose partition of `rows` agrees best with those of the fits that lead by ICL."""
    voters = leading(candidates, "icl", VOTERS)[:VOTERS]
    data = voters[0].problem.data
    labels = [voter.memberships(rows).argmax(1) for voter in voters]
    agree = agreements(np.array(labels), data.frequencies(rows))
    icl = np.array([voter.score("icl") for voter in voters])
    best = (agree @ np.exp((icl[0] - icl) / (TEMPERATURE * np.sqrt(data.total_weight)))).argmax()
    # Of the fits with that partition, the one with the best ICL describes it best.
    pairs = zip(voters, agree[best], strict=True)
    return next(c for c, same in pairs if same >= STAND_IN and c.g <= voters[best].g)
