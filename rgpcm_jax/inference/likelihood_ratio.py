"""The parametric bootstrap test of G components against G + 1 (McLachlan, 1987)."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from rgpcm_jax.arrays import stream
from rgpcm_jax.data.problem import Problem, preprocess
from rgpcm_jax.engine.advance import Watch
from rgpcm_jax.engine.plans import MOST_ROWS
from rgpcm_jax.errors import InputError, collecting_warnings, spelled
from rgpcm_jax.inference import simulation
from rgpcm_jax.search.candidates import Grid, GridCell
from rgpcm_jax.search.select import search_grid

STARTS = 4
# A statistic is only ranked among the others, and needs no more digits than this.
STATISTIC_TOLERANCE = 5e-3


def against_one_more(
    problem: Problem, cell: GridCell, draw: simulation.Draw, n_samples: int, watch: Watch
) -> tuple[float, float, int]:
    """Return the statistic, p-value and number of failed samples. `draw` simulates `cell`."""
    if simulation.weights_follow_values(problem):
        raise InputError(
            f"The likelihood-ratio test cannot take a {spelled('survey_weight')} that depends on "
            "the values of x, as this one does. Simulated rows would lack that design effect, and "
            "the test would find too many components. Use BIC, or test without the weights."
        )
    model, g, family = cell
    gains = list[float]()
    for wave in _gains(problem, Grid([model], [g, g + 1], (family,)), draw, n_samples):
        gains += [*wave]
        watch(len(wave))
    # G + 1 components can always do as well as G, even where the search did not find how.
    statistics = np.maximum(np.where(np.isfinite(gains), gains, np.nan), 0)
    observed = statistics[0]
    simulated = statistics[1:][~np.isnan(statistics[1:])]
    p_value = (1 + (simulated >= observed - 1e-8).sum()) / (1 + len(simulated))
    return observed, np.nan if np.isnan(observed) else p_value, n_samples - len(simulated)


def _gains(problem: Problem, grid: Grid, draw: Callable, n_samples: int) -> Iterator[np.ndarray]:
    """Yield batches of twice the gain in log L: for the observed rows, then for each sample."""
    data = problem.data
    units = problem.units
    p = problem.data.p
    options = problem.options
    rng = stream(problem.options.seed, f"test {grid.components[0]}")
    counted = np.flatnonzero(data.frequencies())
    surveyed = problem.matrix.surveyed
    n = len(counted) if surveyed else round(data.total_weight)
    n_starts = options.n_starts or STARTS

    def sets(count: int) -> np.ndarray:
        x = simulation.as_observed(draw(count * n, rng), data, rng)
        return simulation.in_working_units(x, units).reshape(count, n, data.width)

    if options.transform == (None,) and max(n, len(counted)) <= MOST_ROWS:
        tolerance = STATISTIC_TOLERANCE if options.tol is None else 0.0
        experiment = simulation.Experiment(problem, grid.cells, n_starts, tolerance)
        for deviances in simulation.simulate(experiment, sets, n_samples, 256):
            with np.errstate(invalid="ignore"):
                yield deviances[:, 0] - deviances[:, 1]
        return
    # Fit the sets one by one, since each needs its own powers, or a subsample for its starts.
    problem = problem.with_options(n_starts=n_starts)
    yield _gain(problem, grid)
    weights = data.frequencies(counted) if surveyed else None
    for _ in range(n_samples):
        x = simulation.as_observed(draw(n, rng), data, rng)
        gain = np.array([np.nan])
        matrix = problem.matrix.with_rows(x[:, :p], x[:, p:], weights)
        with suppress(InputError):  # for example, the sample left a column unobserved
            gain = _gain(
                preprocess(matrix, problem.options, None if units.ties is None else units), grid
            )
        yield gain


def _gain(problem: Problem, grid: Grid) -> np.ndarray:
    with collecting_warnings([]):
        standings, ids = search_grid(problem, grid)
    loglik = standings.of_best(standings.starts.loglik, ids, np.nan)
    by_g = dict(zip(standings.candidates.g[ids].tolist(), loglik, strict=True))
    return 2 * np.diff([by_g.get(g, np.nan) for g in grid.components])
