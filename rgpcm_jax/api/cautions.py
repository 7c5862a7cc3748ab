"""The warnings of a call: about the data before it fits, and about the winner after."""

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.spectrum import singularity
from rgpcm_jax.errors import warn
from rgpcm_jax.fitting.floor import check_floor
from rgpcm_jax.fitting.grid import key_of
from rgpcm_jax.problem.columns import check_wild_cells
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import some_rows
from rgpcm_jax.problem.suspects import suspicions
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.search.candidate import Candidate

UNEQUAL_SPREADS = 100
FEW_ROWS = 5


def about_data(problem: Problem) -> None:
    options, matrix, sd = problem.options, problem.matrix, problem.columns.sd
    if None in options.transform:
        check_wild_cells(matrix, problem.columns, problem.data.weights)
    weights = problem.data.weights
    if weights is not None and weights.sum() < min(FEW_ROWS, np.count_nonzero(weights) / 2):
        warn(
            f"sample_weight sums to {weights.sum():.3g}, but weights are frequencies: the bounds "
            "and the criteria take that sum for the number of observations. Rescale them."
        )
    counted = (
        matrix.values
        if weights is None or weights.all()
        else matrix.values[some_rows(problem.data)]
    )
    for message in suspicions(counted, matrix.columns):
        warn(message)
    if options.bounds in ("auto", "cv") and (cause := singularity(problem)):
        warn(
            f"The covariance of x is singular, because {cause}. The floor of the bounds stands in "
            "for the missing spread, so the likelihood depends on it. Consider fewer columns."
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


def about_winner(selection: Selection, candidates: list[Candidate]) -> None:
    best = selection.best
    (winner,) = (c for c in candidates if key_of(c) == best._key)
    problem, g = winner.problem, best.n_components
    if not best.converged and problem.options.tolerance > 0:
        warn(
            f"{best.model} with {g} components reached max_iter={best.n_iter} "
            "before it converged. Raise max_iter or tol.",
            convergence=True,
        )
    tried = {c.g for c in candidates}
    if len(tried) > 1 and g == max(tried) and not problem.obstacle(g + 1):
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
    if problem.options.bounds == "auto" and "covariances" not in problem.options.fixed:
        _about_floor(winner)


def _about_floor(winner: Candidate) -> None:
    check = check_floor(winner)
    if check.held.any() and not singularity(winner.problem) and (count := check.n_inflated()):
        floor = winner.problem.units.fitted_variances(winner.bounds[0])
        warn(
            f"The automatic floor on the variances ({floor:.3g}) makes "
            f"{count} of the {winner.g} clusters at least twice as wide as their rows are, in some "
            "direction. Such a cluster has few rows, or tied values. To allow it, give a lower "
            "floor in bounds."
        )
