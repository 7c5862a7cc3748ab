"""Choose among fits that are nearly as good as each other, by the partition they agree on."""

import numpy as np

from rgpcm_jax.inference.partitions import agreements
from rgpcm_jax.search.search import Search

VOTERS = 40
# Two fits differ by about 1 in a row's log-density, so the difference of their ICLs has a standard
# error of about 2√n. A vote loses weight by a factor of e for each two of those.
TEMPERATURE = 4.0


def vote(search: Search, ids: np.ndarray) -> np.ndarray:
    """The fits, first those whose clusters agree best with those of the leaders by ICL.

    A leader with a component that is no row's most probable comes last.
    """
    voters, others = np.split(search.leading(ids, "icl"), [VOTERS])
    if not len(voters):
        return voters
    problem, g = search.candidates.problem[voters[0]], search.candidates.g[voters]
    labels, icl = search.labels(voters, problem.some_rows), search.score(voters, "icl")
    weights = np.exp((icl[0] - icl) / (TEMPERATURE * np.sqrt(problem.data.total_weight)))
    support = agreements(labels, problem.data.frequencies(problem.some_rows)) @ weights
    order = np.argsort(-support, kind="stable")
    whole = np.array([len(np.unique(own)) for own in labels])[order] == g[order]
    return np.concatenate([voters[order[whole]], others, voters[order[~whole]]])
