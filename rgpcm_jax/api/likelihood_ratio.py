"""The parametric bootstrap test of G components against G + 1 (McLachlan, 1987)."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api.assemble import gather_results
from rgpcm_jax.api.calls import find_fits
from rgpcm_jax.api.prepare import prepare
from rgpcm_jax.blocks.gaussian.bounds.auto import AutoBounds
from rgpcm_jax.blocks.gaussian.bounds.resolve import bounds_of_sets
from rgpcm_jax.blocks.specify import specify
from rgpcm_jax.constraints import whole_number
from rgpcm_jax.engine.plans import Workload, round_up
from rgpcm_jax.errors import FitError, warn
from rgpcm_jax.fitting.grid import Grid
from rgpcm_jax.inference import samples
from rgpcm_jax.inference.resampling import MANY_FAILURES, wave_size
from rgpcm_jax.options.checks import check_components
from rgpcm_jax.options.signature import takes_options
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.pose import Problem, pose
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.search.moves import Search

STARTS, STACKED_ROWS = 4, 8192
# A statistic is only ranked among the others, and needs no more digits than this.
STATISTIC_SLACK = 5e-3


@takes_options(without=("criterion", "choose_columns"))
def likelihood_ratio_test(
    x: ArrayLike,
    n_components: int | Iterable[int] = range(1, 6),
    *,
    model: str = "VV",
    n_samples: int = 199,
    options: Options,
) -> pd.DataFrame:
    """Test each number of components G against G + 1, by simulating from the fit with G.

    The statistic is twice the gain in log-likelihood. The observed rows and each of `n_samples`
    simulated sets get the same search, of four starts unless `n_starts` is given, and the same rule
    for their bounds. The other options are those of `fit`.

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
    # Each is fitted alone, so that its test does not depend on which others are made.
    fitted = [c for g in tested for c in find_fits(problem, grid._replace(components=[g]))]
    nulls = gather_results(problem, grid, fitted).values()
    rows = []
    with Search(problem, Workload((*tested, tested[-1] + 1), 1, STARTS * n_samples)) as search:
        watch = search.progress.stage("Fitting simulated samples", len(tested) * n_samples)
        for g, null in zip(tested, nulls, strict=True):
            found = simulate_statistics(search, problem, grid, g, null.result, n_samples, watch)
            observed, simulated = found[0], found[1:][np.isfinite(found[1:])]
            exceedances = (simulated >= observed - 1e-8).sum()
            p_value = (1 + exceedances) / (1 + len(simulated)) if np.isfinite(observed) else np.nan
            rows.append((g, observed, p_value, n_samples - len(simulated)))
    table = pd.DataFrame(rows, columns=["n_components", "statistic", "p_value", "n_failed"])
    if len(poor := table.n_components[table.n_failed > MANY_FAILURES * n_samples]):
        warn(
            f"Many fits failed in the test of G={', '.join(map(str, poor))}, so its p-value is not "
            "to be trusted. Use bounds='auto', or fewer components."
        )
    return table


def simulate_statistics(
    search: Search,
    problem: Problem,
    grid: Grid,
    g: int,
    null: Fit | str,
    n_samples: int,
    watch: Callable[[int], None],
) -> np.ndarray:
    """The statistic of the observed rows, and then those of the samples. NaN marks a failure."""
    data, options, units, p = problem.data, problem.options, problem.units, problem.data.p
    if not isinstance(null, Fit):
        return np.full(1 + n_samples, np.nan)
    rng, surveyed = np.random.default_rng([options.seed, g]), options.survey_weight is not None
    counted = np.flatnonzero(data.frequencies())
    weights = data.frequencies(counted) if surveyed else np.ones(round(data.total_weight))
    n = len(weights)
    rule, n_starts = AutoBounds(problem), options.n_starts or STARTS
    stacked = (
        samples.can_stack(options) and not data.n_gaps and rule.rank == data.p and n <= STACKED_ROWS
    )
    (spec,) = specify(problem, [(grid.models[0], options.family[0])])
    size = (
        wave_size(n * (4 * data.width - 3 * p) * (g + 2), [(spec, (g + 1) * n_starts)], data)
        if stacked
        else 1
    )
    size = min(size, round_up(1 + n_samples, 0))
    codes = np.empty((data.n, 0)) if data.codes is None else data.codes
    gaps = np.hstack([np.isnan(data.x), codes < 0])

    def draw(number: int) -> np.ndarray:
        if number == 0:
            return np.hstack([np.asarray(data.x[counted], float), codes[counted]])
        x = null._mixture.inner.draw(n, rng)[0]
        if gaps.any():  # as many are missing, in the same patterns
            lost = gaps[rng.choice(data.n, n, p=data.frequencies() / data.total_weight)]
            np.copyto(x, np.where(np.arange(data.width) < p, np.nan, -1), where=lost)
        return x

    def together(numbers: range) -> np.ndarray:
        sets = np.array([draw(k) for k in numbers])
        sets[..., :p] = units.working_points(units.to_fitted(sets[..., :p]))
        stack = samples.Stack(problem, sets, weights, size, partial(bounds_of_sets, rule), rng)
        slack = STATISTIC_SLACK if options.tol is None else 0.0
        fewer, more = stack.best_logliks(search, [(spec, g), (spec, g + 1)], n_starts, slack)
        with np.errstate(invalid="ignore"):
            return more - fewer

    def alone(numbers: range) -> np.ndarray:
        same = replace(options, n_starts=n_starts, sample_weight=None, kinds=None, progress=False)
        x = draw(numbers[0])
        matrix = problem.matrix._replace(values=x[:, :p])
        if data.codes is not None:
            matrix = matrix._replace(codes=x[:, p:].astype(np.int8))
        if surveyed:
            same = replace(same, survey_weight=weights)
        elif numbers[0] == 0 and data.weights is not None:
            same = replace(same, sample_weight=data.weights[counted])
        try:
            own = pose(matrix, same, None if units.ties is None else units)
            if (
                options.bounds == "auto" and options.transform == (None,) and p
            ):  # one floor for both
                pairs = np.array(list(AutoBounds(own).pairs([g, g + 1]).values()))
                pairs = own.units.fitted_variances(pairs)
                own = replace(own, options=replace(same, bounds=(pairs[:, 0].min(), pairs.max())))
            fewer, more = (c.leaders for c in find_fits(own, grid._replace(components=[g, g + 1])))
        except (ValueError, FitError):  # the sample left a column unobserved, or the like
            return np.array([np.nan])
        if not (more and fewer):
            return np.array([np.nan])
        return (more.loglik - more.bonus[0])[:1] - (fewer.loglik - fewer.bonus[0])[:1]

    gains = []
    for first in range(0, 1 + n_samples, size):
        numbers = range(first, min(first + size, 1 + n_samples))
        gains.append((together if stacked else alone)(numbers))
        watch(len(numbers) - (first == 0))
    statistics = 2 * np.concatenate(gains)
    # G + 1 components can always do as well as G, even where the search did not find how.
    return np.where(np.isfinite(statistics), np.maximum(statistics, 0), np.nan)
