"""Notice where a known component has settled on other rows than its own.

A few labelled rows cannot pull a component away from thousands of others, so EM never mends that.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rgpcm_jax.arrays import one_hot
from rgpcm_jax.data.sample import SUBSAMPLE_ROWS
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import labels_of, score_runs
from rgpcm_jax.search.standings import Standings

LEAST_GAIN = 1.0  # in log L


def rematched(standings: Standings, k: int, rows: Data) -> np.ndarray | None:
    """Return labels of `rows` under the numbering that best suits the known rows, if it is new."""
    run = standings.best(np.array([k]))
    data = standings.candidates.data[k]
    suits = _suits(run, data, standings)
    _, taken = linear_sum_assignment(suits, maximize=True)
    if suits[np.arange(len(taken)), taken].sum() < np.trace(suits) + LEAST_GAIN:
        return None
    order = np.append(taken, np.setdiff1d(np.arange(run.g[0]), taken))
    labels = labels_of(run, replace(rows, known=None), standings.device)
    return np.append(order.argsort(), -1)[labels]


def _suits(run: Runs, data: Data, standings: Standings) -> np.ndarray:
    """Return (known labels, G): Σ log z of a label's rows in each component, were they free."""
    assert data.known is not None
    index = np.flatnonzero(data.known >= 0)
    index = index[:: 1 + len(index) // SUBSAMPLE_ROWS]
    free = replace(data.subset(index, data.frequencies(index)), known=None)
    z = np.hstack([z[0, : run.g[0]] for _, _, z, _ in score_runs(run, free, standings.device)])
    members = one_hot(data.known[index], data.known.max() + 1) * free.frequencies()
    return members @ np.log(z.clip(1e-30)).T
