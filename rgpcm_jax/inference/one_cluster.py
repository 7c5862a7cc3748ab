"""Is there more than one cluster? Compare the best split's gain with those of simulated data."""

from collections.abc import Callable

import numpy as np

from rgpcm_jax.engine.plans import Workload
from rgpcm_jax.inference.resampling import wave_size
from rgpcm_jax.inference.samples import FEW_SETS, BoundsRule, Entrant, Stack
from rgpcm_jax.problem.per_row import effective
from rgpcm_jax.problem.redraw import redrawn
from rgpcm_jax.problem.ties import Ties
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.moves import Search

N_SAMPLES, STARTS = 99, 2
# The test stops once p must be above its level, whatever the other samples do. It also stops if
# none of so many has gained as much as the rows, which adds 0.002 to a level of 0.05.
UNBEATEN = 39
MOST_ROWS, FEWEST_ROWS = 2000, 10
GAIN_SLACK = 0.1


def split_p_value(
    single: Candidate,
    rivals: Callable[[int, int], list[Entrant]],
    rule: BoundsRule,
    level: float,
    ties: Ties | None,
) -> float | None:
    """How often one cluster like `single` gains as much BIC from a split as the rows do.

    `rivals` gives what to fit to n rows of p columns, whole and split. The test sees the columns
    after their transform, and at most `MOST_ROWS` whole rows. It gives None if there are too few.
    If the rows were redrawn from `ties`, each simulated set is tied and redrawn too. Its
    categorical columns are the real ones, each shuffled.
    """
    problem, fitted = single.problem, single.best.fitted(0)[0]
    sample, varies = problem.sample, problem.sample.sd > 0
    whole = ~np.isnan(sample.values).any(1)
    weights, rng = sample.weights[whole], np.random.default_rng(problem.options.seed)
    surveyed = problem.options.survey_weight is not None
    frequencies = np.ones(len(weights)) if surveyed else weights
    n = min(MOST_ROWS, round(frequencies.sum()))
    if min(n, whole.sum()) < FEWEST_ROWS or problem.data.known is not None:
        return None
    places = (np.arange(n) + 0.5) * frequencies.sum() / n  # each row as often as it occurs
    rows = np.searchsorted(frequencies.cumsum(), places)
    observed, weights = sample.values[whole][rows], effective((weights / frequencies)[rows])

    codes = sample.data.cells()[whole][rows, problem.data.p :]

    def draw() -> np.ndarray:
        if not problem.data.p:
            return observed
        x, units = fitted.draw(np.zeros(n, int), rng), problem.units
        if not ties:
            return x
        x = redrawn(
            ties.recorded(units.to_original(units.fitted_points(x)), rng), ties, weights, rng
        )
        return units.working_points(units.to_fitted(x))

    varies &= np.ptp(observed, axis=0) > 0
    entrants = rivals(n, int(varies.sum()))
    costs = np.log(weights.sum()) * np.array([[spec.n_parameters(g)] for spec, g in entrants])
    split, most = np.array([g > 1 for _, g in entrants]), max(g for _, g in entrants)
    size = min(
        FEW_SETS, wave_size(4 * (observed.size + 4 * codes.size), entrants * STARTS, problem.data)
    )
    gains = np.empty(0)
    with Search(problem, Workload((most,), len(entrants), STARTS)) as search:
        for first in range(0, 1 + N_SAMPLES, size):
            numbers = range(first, min(first + size, 1 + N_SAMPLES))
            sets = np.array([draw() if k else observed for k in numbers])
            sets = _like(observed[:, varies], sets[..., varies], weights)
            shuffled = [rng.permuted(codes, axis=0) if k else codes for k in numbers]
            stack = Stack(
                problem, np.concatenate([sets, shuffled], axis=2), weights, size, rule, rng
            )
            bic = costs - 2 * stack.best_logliks(
                search, entrants, STARTS, GAIN_SLACK, single.least_rows
            )
            gains = np.append(gains, bic[~split].min(0) - bic[split].min(0))
            reached = 1 + int(np.sum(~(gains[1:] < gains[0])))
            clear = reached == 1 and len(gains) > UNBEATEN and 1 / len(gains) <= level
            if clear or reached / (1 + N_SAMPLES) > level:
                break
    return reached / len(gains)


def _like(observed: np.ndarray, sets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sets, given the very covariance of the observed rows.

    A split of round clusters also gains by imitating correlations, which one population may have.
    Given the covariance, Gaussian rows depend on no parameter, and so the test is exact for them.
    """
    shares = weights / weights.sum()

    def root(x: np.ndarray, power: float) -> np.ndarray:
        values, axes = np.linalg.eigh(x.mT * shares @ x)
        values = np.maximum(values, 1e-12 * values[..., -1:])
        return axes * values[..., None, :] ** power @ axes.mT

    if not 0 < 2 * observed.shape[1] < len(observed):  # then it is mostly noise
        return sets
    centred, middle = sets - (shares @ sets)[:, None], shares @ observed
    return middle + centred @ root(centred, -0.5) @ root(observed - middle, 0.5)
