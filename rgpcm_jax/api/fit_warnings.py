"""The warnings about the fit that a call has chosen."""

from math import prod

import numpy as np

from rgpcm_jax.api.assemble import Results
from rgpcm_jax.blocks.inflation import FloorCheck
from rgpcm_jax.data.categories import Categories
from rgpcm_jax.data.kinds import read_kinds
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.errors import spelled, warn
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.results.discovery import Discovery
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.search.floors import can_lower_floor, check_floors
from rgpcm_jax.search.small import LEAST_ROWS
from rgpcm_jax.search.standings import Standings


def warn_about_best(
    selection: Selection, results: Results, among: np.ndarray, standings: Standings, tried: set[int]
) -> None:
    """Warn about the chosen fit, which is `among` these results. `tried` holds every G tried."""
    k = next(k for k in among if results.candidates.key(k) == selection._best_key)
    run = results.run(k)
    problem = standings.candidates.problem[results.ids[k]]
    g = run.g[0]
    n = problem.data.total_weight
    n_parameters = results.figures["n_parameters"][k]
    if run.status[0] != Status.CONVERGED and problem.options.tolerance > 0:
        warn(
            f"{selection.best.model} with {g} components reached max_iter={selection.best.n_iter} "
            f"before it converged. Raise {spelled('max_iter')} or {spelled('tol')}.",
            convergence=True,
        )
    sizes = run.state(0).params.weights * n
    # An empty cluster would add its size to ICL's entropy, so the labels are seldom needed.
    if run.icl_entropy[0] >= 0.99 * sizes.min() and (empty := selection.best._empty_clusters):
        warn(
            f"No row is most probably in cluster {' or '.join(map(str, empty))}, so the labels "
            f"have only {g - len(empty)} of the {g} components. Try fewer components."
        )
    elif len(tried) > 1 and g == max(tried) and not problem.why_infeasible(g + 1):
        warn(
            f"The best fit has {g} components, the largest number tried, so more may fit better. "
            f"Widen {spelled('n_components')}."
        )
    small = sizes.min() < LEAST_ROWS or sizes.mean() < 2 * LEAST_ROWS
    if len(tried) > 1 and g > 1 and n_parameters > n / 2 and small:
        warn(
            f"So few rows ({n:g}) cannot support {g} clusters: the fit has {n_parameters} "
            f"parameters, and its smallest cluster about {sizes.min():.0f} rows. Try fewer "
            "components."
        )
    if can_lower_floor(problem):
        ((_, check),) = check_floors(standings, results.ids[[k]])
        _about_floor(problem, check, g, isinstance(selection, Discovery))
    if (categories := problem.matrix.categories) is not None and categories.sizes and g > 1:
        _about_classes(selection.best.components, categories)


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
    if read_kinds(problem.matrix._replace(kinds="auto"), problem.data.weights):
        advice = "The narrowness comes from tied values, not from a cluster. "
        advice += f"Pass {spelled('kinds', 'auto')}."
    elif discovered:
        advice += (
            f"If the cluster is real, fit it with select and a lower floor in {spelled('bounds')}."
        )
    else:
        advice += f"To allow so narrow a cluster, give a lower floor in {spelled('bounds')}."
    floor = problem.units.fitted_variances(check.floor)
    warn(
        f"The automatic floor on the variances ({floor:.3g}) makes "
        f"{inflated} of the {g} clusters at least twice as wide as their rows are, in some "
        f"direction. {advice}"
    )
