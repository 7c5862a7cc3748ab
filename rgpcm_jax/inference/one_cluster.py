"""Is there more than one cluster? Compare the best split's gain with those of simulated data."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.bounds.auto import AutoBounds
from rgpcm_jax.engine.runs import Workload
from rgpcm_jax.inference import samples
from rgpcm_jax.inference.resampling import MOST_VIEWS, wave_size
from rgpcm_jax.models import find_model
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.moves import Search

N_SAMPLES = 99
MOST_ROWS, LEAST_ROWS = 2000, 10
# A split keeps the single cluster's kind of covariance, with one for both parts or one for each.
SPLITS = {"1I": ("1I", "GI"), "EI": ("EI", "VI"), "EE": ("EE", "VV")}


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
    n, p = min(MOST_ROWS, round(weights.sum())), int(varies.sum())
    if min(n, whole.sum()) < LEAST_ROWS or problem.data.known is not None:
        return None
    places = (np.arange(n) + 0.5) * weights.sum() / n  # each row as often as its frequency says
    observed = sample.values[whole][np.searchsorted(weights.cumsum(), places)]
    varies &= np.ptp(observed, axis=0) > 0

    def draw(number: int) -> np.ndarray:
        x = rng.standard_normal(observed.shape) * np.sqrt(params.eigenvalues[0])
        x = x if params.eigenvectors is None else x @ params.eigenvectors[0].T
        if (nu := params.degrees_of_freedom) is not None:
            x *= np.sqrt(nu / rng.chisquare(nu, (n, 1)))
        return (x if number else observed)[:, varies]

    options = replace(problem.options, family=(single.family,))
    models = [find_model(name) for name in SPLITS[single.model.name]]
    size = min(128, wave_size(4 * n * p, models[1], 2 * samples.STARTS, p))
    least, gains = AutoBounds(problem).least_floor * problem.size**2, []
    with Search(problem, Workload((1, 2), 2, MOST_VIEWS)) as search:
        for first in range(0, 1 + N_SAMPLES, size):
            sets = [draw(number) for number in range(first, min(first + size, 1 + N_SAMPLES))]
            stack = samples.Stack(np.array(sets), options, size, least)
            cells = [(models[0], 1), (models[0], 2), (models[1], 2)]
            runs = samples.best_runs(search, stack, cells, samples.STARTS, rng)
            one, *two = (
                -2 * found.loglik + np.log(n) * model.n_parameters(g, p)
                for found, (model, g) in zip(runs, cells, strict=True)
            )
            gains.append(one - np.minimum(*two))
    gain, *simulated = np.concatenate(gains)
    return float((1 + np.sum(~(np.array(simulated) < gain))) / (1 + N_SAMPLES))
