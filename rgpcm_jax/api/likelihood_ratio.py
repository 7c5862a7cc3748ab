"""The parametric bootstrap test of G components against G + 1 (McLachlan, 1987)."""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api.calls import select_on
from rgpcm_jax.api.prepare import prepare
from rgpcm_jax.blocks.gaussian.models import Model
from rgpcm_jax.constraints import whole_number
from rgpcm_jax.engine.data import is_missing
from rgpcm_jax.engine.plans import MOST_ROWS
from rgpcm_jax.engine.threads import side_by_side
from rgpcm_jax.errors import FitError, collecting_warnings, warn
from rgpcm_jax.inference.resampling import MANY_FAILURES
from rgpcm_jax.inference.simulation import Experiment, simulate
from rgpcm_jax.options.checks import check_components
from rgpcm_jax.options.signature import takes_options
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.pose import Problem, pose
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.search.candidates import Grid
from rgpcm_jax.search.progress import Progress

STARTS = 4
# A statistic is only ranked among the others, and needs no more digits than this.
STATISTIC_TOLERANCE = 5e-3


@takes_options(without=("criterion", "choose_columns"))
def likelihood_ratio_test(
    x: ArrayLike,
    n_components: int | Iterable[int] = range(1, 6),
    *,
    model: str | Model = "VV",
    n_samples: int = 199,
    options: Options,
) -> pd.DataFrame:
    """Test each number of components G against G + 1, by simulating from the fit with G.

    The statistic is twice the gain in log-likelihood. The observed rows and each of `n_samples`
    simulated sets get the same search, of four starts unless `n_starts` is given, and the bounds
    of the observed rows. The other options are those of `fit`.

    Returns:
        A row for each G, with `n_components`, `statistic`, `p_value`, and `n_failed`, the samples
        left out because a fit failed. p = (1 + exceedances) / (1 + samples), and a small one speaks
        for more than G.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.simulate_gaussian()
    >>> rg.likelihood_ratio_test(x, 1, model="EE", n_samples=19).p_value.item()
    0.05
    """
    n_samples, tested = whole_number(n_samples, "n_samples"), check_components(n_components)
    if not isinstance(options.init, str) or options.known_labels is not None:
        raise ValueError(
            "likelihood_ratio_test cannot take known_labels or starts of your own in init, because "
            "simulated rows would have none. Leave them out."
        )
    if len(options.family) > 1 or len(options.transform) > 1:
        raise ValueError("likelihood_ratio_test takes one family and one transform.")
    problem, grid = prepare(x, [model], tested, options, "model")
    if obstacle := problem.obstacle(tested[-1] + 1):
        raise ValueError(f"G={tested[-1]} cannot be tested against one more. {obstacle}")
    quiet = replace(problem, options=replace(problem.options, progress=False))

    def test(g: int) -> tuple[int, float, float, int]:
        """Each G is fitted alone, so that its test does not depend on which others are made."""
        gains, null = [], _select(quiet, grid._replace(components=[g]))
        for wave in _gains(quiet, grid, null.best, n_samples) if null else [[np.nan]]:
            gains += [*wave]
            watch(len(wave))
        # G + 1 components can always do as well as G, even where the search did not find how.
        statistics = np.maximum(np.where(np.isfinite(gains), gains, np.nan), 0)
        observed, simulated = statistics[0], statistics[1:][~np.isnan(statistics[1:])]
        p_value = (1 + (simulated >= observed - 1e-8).sum()) / (1 + len(simulated))
        return g, observed, np.nan if np.isnan(observed) else p_value, n_samples - len(simulated)

    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Fitting simulated samples", len(tested) * (1 + n_samples))
        rows = side_by_side([partial(test, g) for g in tested[::-1]], options.devices)[::-1]
    table = pd.DataFrame(rows, columns=["n_components", "statistic", "p_value", "n_failed"])
    if len(poor := table.n_components[table.n_failed > MANY_FAILURES * n_samples]):
        warn(
            f"Many fits failed in the test of G={', '.join(map(str, poor))}, so its p-value is not "
            "to be trusted. Use bounds='auto', or fewer components."
        )
    return table


def _gains(problem: Problem, grid: Grid, null: Fit, n_samples: int) -> Iterator[np.ndarray]:
    """In waves, twice the gain in log L of the observed rows, and then those of the samples."""
    data, options, units, p = problem.data, problem.options, problem.units, problem.data.p
    g, surveyed = null.n_components, options.survey_weight is not None
    rng, counted = np.random.default_rng([options.seed, g]), np.flatnonzero(data.frequencies())
    n, grid = (
        len(counted) if surveyed else round(data.total_weight),
        grid._replace(components=[g, g + 1]),
    )
    codes = np.empty((data.n, 0)) if data.codes is None else data.codes
    missing, n_starts = np.hstack([np.isnan(data.x), is_missing(codes)]), options.n_starts or STARTS

    def draw(count: int) -> np.ndarray:
        x = null._mixture.inner.draw(count * n, rng)[0]
        if missing.any():  # as many are missing, in the same patterns
            lost = missing[rng.choice(data.n, len(x), p=data.frequencies() / data.total_weight)]
            x[lost] = np.nan
        return x

    def in_working_units(count: int) -> np.ndarray:
        x = draw(count)
        x[:, :p] = units.working_points(units.to_fitted(x[:, :p]))
        return x.reshape(count, n, data.width)

    if options.transform == (None,) and max(n, len(counted)) <= MOST_ROWS:
        experiment = Experiment(
            problem, grid.cells, n_starts, STATISTIC_TOLERANCE * (options.tol is None)
        )
        for deviances in simulate(experiment, in_working_units, n_samples, 256):
            with np.errstate(invalid="ignore"):
                yield deviances[:, 0] - deviances[:, 1]
        return
    # Each set needs powers of its own, or a subsample to try its starts on.
    same = replace(options, n_starts=n_starts, sample_weight=None, kinds=None)
    same = replace(same, survey_weight=data.frequencies(counted) if surveyed else None)
    for k in range(1 + n_samples):
        own, found = replace(problem, options=replace(options, n_starts=n_starts)), None
        with suppress(ValueError):  # the sample left a column unobserved, or the like
            if k:
                x = draw(1)
                matrix = problem.matrix._replace(
                    values=x[:, :p], codes=x[:, p:] if codes.size else None
                )
                own = pose(matrix, same, None if units.ties is None else units)
            found = _select(own, grid)
        yield 2 * np.diff(found._fits.figures["loglik"]) if found else np.array([np.nan])


def _select(problem: Problem, grid: Grid) -> Selection | None:
    with suppress(FitError), collecting_warnings([]):
        return select_on(problem, grid)
    return None
