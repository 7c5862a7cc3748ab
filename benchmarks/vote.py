"""Whether the constants of `discover`'s vote only suit the sets that they were chosen on.

Each set is scored under the constants that do best on all the others.

python -m benchmarks.vote [FOLDER]
"""

from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, show
from benchmarks.quality import labelled_sets
from rgpcm_jax.inference import consensus
from rgpcm_jax.search.search import Search

SHIPPED = consensus.TEMPERATURE, consensus.VOTERS
NO_VOTE = consensus.TEMPERATURE, 1  # a single voter is the best fit by ICL
SETTINGS = (NO_VOTE, *product((1.0, 2.0, 4.0, 8.0, 16.0), (10, 20, 40, 80)))


def scores(x: np.ndarray, y: np.ndarray) -> dict[tuple[float, int], float]:
    """The ARI under each setting, from one search."""
    found = {}

    def every_vote(search: Search, ids: np.ndarray) -> np.ndarray:
        rows = search.candidates.problem[ids[0]].some_rows
        for scale, voters in SETTINGS:
            with patch.multiple(consensus, TEMPERATURE=scale, VOTERS=voters):
                labels = search.labels(consensus.vote(search, ids)[:1], rows)[0]
            found[scale, voters] = adjusted_rand_score(y[rows], labels)
        return consensus.vote(search, ids)

    with patch("rgpcm_jax.inference.rule.vote", every_vote):
        several = rg.discover(x).best.n_components > 1
    # The call between one cluster and several does not depend on the vote.
    return found if several else dict.fromkeys(SETTINGS, 0.0)


if __name__ == "__main__":
    describe_machine()
    rows = {}
    for name, x, y in labelled_sets():
        rows[name] = scores(x, y)
        table = pd.DataFrame(rows).T
        table.to_csv(OUT / "vote.csv")
    means = table.mean().unstack().rename_axis("scale").reset_index()
    show("Mean ARI by the vote's scale and its voters, with seed 0", means)
    left_out = [table.loc[name][table.drop(name).mean().idxmax()] for name in table.index]
    row = {"as shipped": table[SHIPPED].mean(), "no vote": table[NO_VOTE].mean()}
    show("Mean ARI", [row | {"constants chosen on the other sets": np.mean(left_out)}])
