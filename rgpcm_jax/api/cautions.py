"""Warnings about the data before fitting, and about the chosen fit afterwards."""

from dataclasses import replace
from math import prod

import numpy as np

from rgpcm_jax.blocks.bounds import singularity
from rgpcm_jax.blocks.floor import FloorCheck
from rgpcm_jax.data.categories import Categories
from rgpcm_jax.data.kinds import read_kinds
from rgpcm_jax.data.matrix import empty_rows, observations
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import SUBSAMPLE_ROWS
from rgpcm_jax.data.suspects import bands, check_extreme_values, overcounting, suspicions
from rgpcm_jax.engine.data import stream, take
from rgpcm_jax.errors import warn
from rgpcm_jax.results.discovery import Discovery
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.results.summary import count
from rgpcm_jax.search.floor import can_lower_floor, check_floors
from rgpcm_jax.search.search import Search

UNEQUAL_SPREADS = 100
FEW_ROWS = 5


def about_data(problem: Problem, singular: bool) -> None:
    """Warn about the data. `singular` is False if a projection makes singularity harmless."""
    options, matrix = problem.options, problem.matrix
    weights = problem.data.weights
    if weights is not None and weights.sum() < min(FEW_ROWS, np.count_nonzero(weights) / 2):
        warn(
            f"sample_weight sums to {weights.sum():.3g}, but weights are frequencies: the bounds "
            "and the criteria take that sum for the number of observations. Rescale them, or pass "
            "them as survey_weight."
        )
    if problem.data.max_missing == problem.data.p and (
        empty := int(empty_rows(matrix, options).sum())
    ):
        warn(
            f"x has no value at all in {count(empty, 'row')}. Such a row is left out of the fit, "
            "the sizes and the entropy, and is simply given the label of the largest cluster."
        )
    if problem.data.p:
        _about_numbers(problem, singular)


def _about_numbers(problem: Problem, singular: bool) -> None:
    options, matrix, sd = problem.options, problem.matrix, problem.columns.sd
    weights, observed = problem.data.weights, matrix
    if None in options.transform:
        check_extreme_values(matrix, problem.columns, weights)
    if weights is not None:
        rows = observations(options, weights, len(weights), SUBSAMPLE_ROWS, stream(0, "warnings"))
        observed = matrix._replace(values=matrix.values[rows], codes=take(matrix.codes, rows))
    ordinal = [j for j, kind in enumerate(problem.units.kinds) if kind == "ordinal"]
    for message in suspicions(observed.values, matrix.columns, ordinal):
        warn(message)
    for message in overcounting(matrix.values, options, weights) + bands(observed, ordinal):
        warn(message)
    if singular and options.bounds in ("auto", "cv") and (cause := singularity(problem)):
        warn(
            f"The covariance of x is singular, because {cause}. Directions with no variance get "
            "the floor of the bounds, so the likelihood depends on that floor. Consider fewer "
            "columns, or n_axes."
        )
    least, most = np.where(sd > 0, sd, np.inf).argmin(), sd.argmax()
    if (
        not options.scale
        and None in options.transform
        and 0 < UNEQUAL_SPREADS * sd[least] <= sd[most]
    ):
        times = float(f"{sd[most] / sd[least]:.3g}")
        warn(
            f"The spread of {matrix.name(most)} is {times:,.10g} times that of "
            f"{matrix.name(least)}, and the starts, the bounds and some models depend on the "
            "units. Pass scale=True, unless the columns share a unit."
        )


def floor_checks(
    search: Search, pairs: list[tuple[Selection, np.ndarray]]
) -> list[tuple[Problem, FloorCheck | None]]:
    """Return the winner's problem and floor check for each (selection, candidate ids) pair."""
    c = search.candidates
    ids = [
        next(k for k in entries if c.key(k) == selection.best._key) for selection, entries in pairs
    ]
    checks = dict(
        check_floors(search, np.array([k for k in ids if can_lower_floor(c.problem[k])], int))
    )
    return [(c.problem[k], checks.get(k)) for k in ids]


def about_winner(
    selection: Selection, problem: Problem, check: FloorCheck | None, tried: set[int] | None = None
) -> None:
    """Warn about the best fit. `tried` holds every G tried, if the selection omits some."""
    best, tried = selection.best, tried or {key[1] for key in selection._tried}
    g = best.n_components
    if not best.converged and problem.options.tolerance > 0:
        warn(
            f"{best.model} with {g} components reached max_iter={best.n_iter} "
            "before it converged. Raise max_iter or tol.",
            convergence=True,
        )
    if empty := best._empty_clusters:
        warn(
            f"No row is most probably in cluster {' or '.join(map(str, empty))}, so the labels "
            f"have only {g - len(empty)} of the {g} components. Try fewer components."
        )
    elif len(tried) > 1 and g == max(tried) and not problem.why_infeasible(g + 1):
        warn(
            f"The best fit has {g} components, the largest number tried, so more may fit better. "
            "Widen n_components."
        )
    sizes = best.weights * problem.data.total_weight
    crowded = best.n_parameters > problem.data.total_weight / 2
    if (
        len(tried) > 1
        and g > 1
        and crowded
        and (sizes.min() < FEW_ROWS or sizes.mean() < 2 * FEW_ROWS)
    ):
        warn(
            f"So few rows ({problem.data.total_weight:g}) cannot support {g} clusters: the fit has "
            f"{best.n_parameters} parameters, and its smallest cluster about {sizes.min():.0f} "
            "rows. Try fewer components."
        )
    if check is not None:
        _about_floor(problem, check, g, isinstance(selection, Discovery))
    if (categories := problem.matrix.categories) is not None and categories.sizes and g > 1:
        _about_classes(best, categories)


def _about_classes(best: Fit, categories: Categories) -> None:
    """Warn if the latent classes are not identified, or depend on only two columns."""
    free = prod(categories.sizes) - 1
    relevant = set(best.relevance.index[best.relevance > 0])
    paired = len(relevant) == 2 and relevant <= set(map(categories.label, categories.categorical))
    if not best._record.identified and (best.n_parameters > free or not paired):
        limit = f"only {free}" if best.n_parameters > free else "fewer"
        warn(
            f"{best.n_components} classes have {best.n_parameters} parameters, but the table of "
            f"patterns can identify {limit}. Other solutions fit equally well. Use fewer classes."
        )
    elif paired:
        warn(
            f"The clusters rest on {' and '.join(sorted(map(repr, relevant)))} alone. Any two "
            "related columns produce classes, so check that these do not measure the same thing."
        )


def _about_floor(problem: Problem, check: FloorCheck, g: int, discovered: bool) -> None:
    if not (inflated := check.n_inflated()):
        return
    advice = "Such a cluster has few rows, or tied values. "
    if read_kinds(problem.matrix, replace(problem.options, kinds="auto"), problem.data.weights):
        advice = "The narrowness comes from tied values, not from a cluster. Pass kinds='auto'."
    elif discovered:
        advice += "If the cluster is real, fit it with select and a lower floor in bounds."
    else:
        advice += "To allow so narrow a cluster, give a lower floor in bounds."
    floor = problem.units.fitted_variances(check.floor)
    warn(
        f"The automatic floor on the variances ({floor:.3g}) makes "
        f"{inflated} of the {g} clusters at least twice as wide as their rows are, in some "
        f"direction. {advice}"
    )
