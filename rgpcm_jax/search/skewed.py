"""Let one skewed population compete with the clusters of a table of counts or tied values.

Counts pile up towards 0, as do values over a floor. Gaussians would cut such a tail into slices.
"""

import numpy as np

from rgpcm_jax.blocks.powers import PowerStep
from rgpcm_jax.data.kinds import kinds_asked
from rgpcm_jax.data.problem import Problem, transformed
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Grid, candidates_for
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.standings import Standings


def with_skewed_populations(
    runner: Runner, standings: Standings, ids: np.ndarray, grid: Grid
) -> tuple[Standings, np.ndarray]:
    """Where clusters lead, fit one component under powers. It is added to `ids` if it wins."""
    criterion = standings.options.criterion
    cells = [cell for cell in grid.cells if cell[1] == 1]
    for leader in standings.leading(ids, criterion, 1) if cells else ():
        candidates = standings.candidates
        problem = candidates.problem[leader]
        if candidates.g[leader] == 1 or not _may_pile_up(problem):
            continue
        power = PowerStep(problem).for_one_cluster(find_model("VI"))
        if not power.n_parameters:
            continue
        new = candidates_for([transformed(problem, power)], cells)
        standings, singles = standings.with_candidates(
            new.changed(data_set=candidates.data_set[leader])
        )
        standings = search.finish(runner, search.draw(runner, standings, singles, 1), singles)
        winner = standings.leading(np.append(leader, singles), criterion)[0]
        ids = ids if winner in ids else np.append(ids, winner)
    return standings, ids


def _may_pile_up(problem: Problem) -> bool:
    """True for counts or tied values, unless the caller has settled their kinds or their units."""
    options = problem.options
    matrix = problem.matrix
    settled = options.fixed or options.bounds != "auto" or options.transform != (None,)
    kinds = kinds_asked(matrix.columns, problem.data.p, matrix.kinds, None)
    if settled or problem.source or "auto" not in kinds:
        return False
    x = problem.data.x[problem.some_rows]
    return bool(problem.ties) or not ((x < 0) | (x % 1 > 0)).any()
