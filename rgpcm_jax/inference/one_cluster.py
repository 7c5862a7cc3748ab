"""Is there more than one cluster? Compare the best split's gain with those of simulated data."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.bounds.auto import AutoBounds
from rgpcm_jax.engine.runs import Workload
from rgpcm_jax.inference import samples
from rgpcm_jax.inference.resampling import wave_size
from rgpcm_jax.models import find_model
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.moves import Search

N_SAMPLES = 99
MOST_ROWS, LEAST_ROWS = 2000, 10
# The splits that are tried: into two or three, with one covariance of each kind for all the parts,
SHARED, PARTS = ("1I", "EI", "EE"), (2, 3)
# ... and into two with a covariance each, of the single cluster's kind.
OWN = {"1I": "GI", "EI": "VI", "EE": "VV"}
STARTS, SLACK = 3, 0.05


def split_p_value(single: Candidate) -> float | None:
    """How often one cluster like `single` gains as much BIC from a split as the rows do.

    The test sees the columns after their transform, and at most `MOST_ROWS` whole rows. It gives
    None if there are too few.
    """
    assert single.leaders is not None
    problem, params = single.problem, single.leaders.params(0)
    sample, varies = problem.sample, problem.sample.sd > 0
    whole = ~np.isnan(sample.values).any(1)
    weights, rng = sample.weights[whole], np.random.default_rng(problem.options.seed)
    n = min(MOST_ROWS, round(weights.sum()))
    if min(n, whole.sum()) < LEAST_ROWS or problem.data.known is not None:
        return None
    places = (np.arange(n) + 0.5) * weights.sum() / n  # each row as often as its frequency says
    observed = sample.values[whole][np.searchsorted(weights.cumsum(), places)]
    varies &= np.ptp(observed, axis=0) > 0
    p = int(varies.sum())

    def draw(number: int) -> np.ndarray:
        x = rng.standard_normal(observed.shape) * np.sqrt(params.eigenvalues[0])
        x = x if params.eigenvectors is None else x @ params.eigenvectors[0].T
        if (nu := params.degrees_of_freedom) is not None:
            x *= np.sqrt(nu / rng.chisquare(nu, (n, 1)))
        return (x if number else observed)[:, varies]

    options = replace(problem.options, family=(single.family,))
    shared = [find_model(name) for name in SHARED if n > p or name != "EE"]
    cells = [(model, g) for g in (1, *PARTS) for model in shared]
    cells.append((find_model(OWN[single.model.name]), 2))
    size = min(128, wave_size(4 * n * p, shared[-1], len(cells) * STARTS * 3, p))
    least, gains = AutoBounds(problem).least_floor * problem.size**2, []
    with Search(problem, Workload((max(PARTS),), len(shared), 2 * STARTS * N_SAMPLES)) as search:
        for first in range(0, 1 + N_SAMPLES, size):
            sets = [draw(number) for number in range(first, min(first + size, 1 + N_SAMPLES))]
            stack = samples.Stack(np.array(sets), options, size, least, STARTS, rng)
            logliks = stack.best_logliks(search, cells, SLACK, single.least_rows)
            bic = -2 * logliks + np.log(n) * np.array([[m.n_parameters(g, p)] for m, g in cells])
            gains.append(bic[: len(shared)].min(0) - bic[len(shared) :].min(0))
    gain, *simulated = np.concatenate(gains)
    return float((1 + np.sum(~(np.array(simulated) < gain))) / (1 + N_SAMPLES))
