"""Is there more than one cluster? Compare the best split's gain with those of simulated data."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.arrays import stream
from rgpcm_jax.data.problem import preprocess
from rgpcm_jax.data.weights import effective
from rgpcm_jax.inference.simulation import Experiment, simulate
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.search.candidates import GridCell
from rgpcm_jax.search.discover import SINGLE_MODELS
from rgpcm_jax.search.standings import Standings

LEVEL = 0.05
N_SAMPLES = 99
AT_ONCE = 20
STARTS = 2
# The test stops once p must be above its level, whatever the other samples do. It also stops if
# none of this many samples has gained as much as the real rows, which adds 0.002 to a 0.05 level.
UNBEATEN = 39
MOST_ROWS = 2000
FEWEST_ROWS = 10
GAIN_TOLERANCE = 0.1


def split_p_value(standings: Standings, single: int) -> float | None:
    """Return how often data simulated from `single` gain as much BIC from a split as real rows.

    The test sees the columns after their transform, and at most `MOST_ROWS` rows. It gives None if
    there are too few. A simulated set's categorical columns are the real ones, each shuffled.
    """
    problem = standings.candidates.problem[single]
    fitted = standings.mixture(single)[1][0]
    sample = problem.sample
    varies = problem.sample.sd > 0
    weights = sample.weights
    rng = stream(problem.options.seed, "one cluster")
    surveyed = problem.matrix.surveyed
    frequencies = np.ones(len(weights)) if surveyed else weights
    n = min(MOST_ROWS, round(frequencies.sum()))
    if min(n, sample.n) < FEWEST_ROWS or problem.data.known is not None:
        return None
    places = (np.arange(n) + 0.5) * frequencies.sum() / n  # each row as often as it occurs
    rows = np.searchsorted(frequencies.cumsum(), places)
    observed = sample.values[rows]
    weights = effective((weights / frequencies)[rows])

    codes = sample.cells[rows, problem.data.p :]
    varies &= np.ptp(observed, axis=0) > 0
    observed = observed[:, varies]
    matrix = problem.matrix.with_rows(observed, codes, weights if surveyed else None)
    real = replace(preprocess(matrix._replace(columns=None), problem.options), approximate=True)

    def draw(count: int) -> np.ndarray:
        x = fitted.draw(np.zeros(count * n, int), rng)[:, : len(varies)][:, varies]
        sets = _with_moments_of(observed, x.reshape(count, *observed.shape), weights)
        shuffled = rng.permuted(np.broadcast_to(codes, (count, *codes.shape)), axis=1)
        return np.concatenate([(sets - real.data.origin) / real.data.unit, shuffled], axis=2)

    cells = _rivals(standings.candidates.cell(single), *observed.shape)
    least_rows = standings.candidates.least_rows[single]
    split = np.array([g > 1 for _, g, _ in cells])
    gains = np.empty(0)
    experiment = Experiment(real, cells, STARTS, GAIN_TOLERANCE, np.log(weights.sum()), least_rows)
    for bic in simulate(experiment, draw, N_SAMPLES, AT_ONCE):
        gains = np.append(gains, bic[:, ~split].min(1) - bic[:, split].min(1))
        reached = 1 + int(np.sum(~(gains[1:] < gains[0])))
        clear = reached == 1 and len(gains) > UNBEATEN
        if clear or reached / (1 + N_SAMPLES) > LEVEL:
            break
    return reached / len(gains)


def _rivals(single: GridCell, n: int, p: int) -> list[GridCell]:
    """List the candidates that the test fits to n rows of p columns.

    They are one, two or three components with a shared covariance of each kind, and two components
    with separate covariances of the single cluster's kind.
    """
    model, _, family = single
    names = [name for name in SINGLE_MODELS if n > p or name != "EE"] if p else [model.name]
    cells = [(name, g) for g in (1, 2, 3) for name in names]
    cells += [(SINGLE_MODELS[model.name], 2)] if p else []
    return [(find_model(name), g, family) for name, g in cells]


def _with_moments_of(observed: np.ndarray, sets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Transform the simulated sets to have exactly the mean and covariance of the observed rows.

    A split of round clusters also gains by imitating correlations, which one population may have.
    Given the covariance, Gaussian rows depend on no parameter, and so the test is exact for them.
    """
    shares = weights / weights.sum()

    def root(x: np.ndarray, power: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(x.mT * shares @ x)
        values = np.maximum(values, 1e-12 * values[..., -1:])
        return vectors * values[..., None, :] ** power @ vectors.mT

    if not 0 < 2 * observed.shape[1] < len(observed):  # the covariance is then mostly noise
        return sets
    centred = sets - (shares @ sets)[:, None]
    middle = shares @ observed
    return middle + centred @ root(centred, -0.5) @ root(observed - middle, 0.5)
