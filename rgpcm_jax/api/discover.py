"""`discover`: find the clusters with no choices to make."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.api import cautions
from rgpcm_jax.api.assemble import Results
from rgpcm_jax.api.prepare import prepare
from rgpcm_jax.blocks.gaussian.models import RGPCM
from rgpcm_jax.inference.consensus import humps, vote
from rgpcm_jax.inference.one_cluster import split_p_value
from rgpcm_jax.options.checks import FAMILIES, check_components
from rgpcm_jax.options.signature import takes_options
from rgpcm_jax.options.table import DEFAULTS, Default, Options
from rgpcm_jax.problem.redraw import stand_in
from rgpcm_jax.problem.sorting import sort_columns
from rgpcm_jax.problem.ties import Ties
from rgpcm_jax.problem.wide import obstacle_to_axes, thinned
from rgpcm_jax.results.discovery import Discovery
from rgpcm_jax.search.forms import SHORT, explore_forms, first_entries, on_real_rows
from rgpcm_jax.search.race import open_search
from rgpcm_jax.search.search import Search

OFFERED = (
    *("sample_weight", "survey_weight", "kinds", "choose_columns", "known_labels", "missing"),
    *("n_axes", "seed", "dtype", "devices", "progress"),
)
# A Bayes factor of 20,000 for several clusters needs no simulation, nor one of 150 against them.
# The first is higher because the search has had many tries at it.
CLEAR_GAIN, CLEAR_LOSS = 20.0, 10.0
# The test must be surer to overrule BIC than to agree with it.
LEVEL, OVERRULING_LEVEL = 0.05, 0.01
# Scales and limits bend a column in ways that no power undoes, and a split gains from that too. So
# on tied rows, a close call needs the density to dip by this much between two clusters.
TIED_VALLEY = 0.1
# With more columns of numbers than this, clusters are sought along the leading axes.
WIDE_COLUMNS = 50


@takes_options(
    without=tuple(name for name in DEFAULTS if name not in OFFERED),
    kinds="auto",
    choose_columns=None,
    missing=Default("error"),
)
def discover(
    x: ArrayLike, n_components: int | Iterable[int] = range(1, 10), *, options: Options
) -> Discovery:
    """Find the clusters, with no choices to make.

    It standardises the columns and races Gaussian models. It then tries t components and power
    transforms on those that lead. Of the best fits by ICL, it takes the one whose clusters agree
    best with the others'. A close call between one cluster and several is settled by simulation.
    If there are categorical columns it chooses columns, and fits through gaps, unless it is told
    otherwise. More than 50 columns of numbers are taken on their leading axes. Later releases may
    improve this rule.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The numbers of clusters to try. A single number fixes it.
        {options}

    Returns:
        A `Selection`, which also has `stability` and `p_value`.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.simulate_heavy_tails()
    >>> found = rg.discover(x, range(1, 5))
    >>> found.best.n_components, found.best.family
    (2, 't')
    """
    options = replace(options, scale=True, family=FAMILIES)
    if isinstance(options.kinds, dict):
        options = replace(options, kinds={...: "auto"} | options.kinds)  # type: ignore[arg-type]
    components, lenient = check_components(n_components), isinstance(options.missing, Default)
    matrix, own = sort_columns(x, replace(options, missing="em") if lenient else options)
    mixed = bool(matrix.categories and matrix.categories.sizes)
    wide = matrix.values.shape[1] > WIDE_COLUMNS and not obstacle_to_axes(own)
    options = replace(
        own,
        transform=(None,) if wide or own.n_axes else (None, "power"),
        missing=own.missing if mixed else str(options.missing),
        choose_columns=mixed if own.choose_columns is None else own.choose_columns,
    )
    problem, grid = prepare(matrix, RGPCM, components, options, wide=wide)
    problem = replace(problem, rough=True)
    smooth = thinned(problem) if problem.source else problem
    smooth = replace(stand_in(problem), rough=True) if problem.ties else smooth
    with open_search(first_entries(smooth, grid.possible(problem)), SHORT) as search:
        fitted = found = explore_forms(search)
        single, split = _finalists(search, found)
        clustered, p_value = bool(split), None
        if single and split:
            ties = problem.units.ties
            clustered, p_value = _one_or_several(search, single[0], split[0], found, ties)
        chosen = split + single if clustered else single + split
        if smooth is not problem and chosen:
            fitted = on_real_rows(search, problem, smooth.units, chosen, found)
    fits, key = (
        Results(search, fitted).fits(problem, grid, np.arange(len(fitted))),
        search.candidates.key,
    )
    discovery = Discovery(fits, key(chosen[0]), key(split[0]) if split else None, p_value)
    (check,) = cautions.floor_checks(search, [(discovery, fitted)])
    cautions.about_winner(discovery, *check, set(search.candidates.g[found].tolist()))
    return discovery


def _finalists(search: Search, found: np.ndarray) -> tuple[list[int], list[int]]:
    """The best single cluster and the best split, converged. Each is in a list, if there is one."""
    g = search.candidates.g[found]
    single, several = [*search.leading(found[g == 1], "bic")[:1]], found[g > 1]
    split = [vote(search, several)] if search.has_fit(several).any() else []
    search.finish(np.array(single + split, int))
    if not search.has_fit(np.array(split, int)).all():  # it lost a cluster in its last iterations
        split = [*search.leading(several, "icl")[:1]]
    return single, split


def _one_or_several(
    search: Search, single: int, split: int, found: np.ndarray, ties: Ties | None
) -> tuple[bool, float | None]:
    """Whether there are several clusters, and the p-value if the call was close."""
    g, both = search.candidates.g[found], np.array([single, split])
    gain = {
        name: search.score(both, name)[0] - search.score(found[g > 1], name).min()
        for name in ("icl", "bic")
    }
    # Round clusters in a row imitate correlations with fewer parameters, and so win by ICL. A gain
    # is clear only if it holds when each parameter costs just the 1 that it gains from noise.
    nearer = search.penalised(found[g == 1], 1).min() - search.penalised(both, 1)[1]
    clear = bool(min(gain["icl"], nearer) >= CLEAR_GAIN)
    if clear or gain["bic"] <= -CLEAR_LOSS:
        return clear, None
    if ties and not humps(search, split, TIED_VALLEY).any():
        return False, None
    level = LEVEL if gain["bic"] > 0 else OVERRULING_LEVEL
    p_value = split_p_value(search, single, level, ties)
    return (bool(gain["bic"] > 0) if p_value is None else p_value <= level), p_value
