"""The search behind `select`: every cell of a grid, with and without powers."""

import numpy as np

from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.candidates import Grid, candidates_for
from rgpcm_jax.search.cross_validation import cross_validated
from rgpcm_jax.search.floor import open_floors
from rgpcm_jax.search.powers import fit_with_powers
from rgpcm_jax.search.race import open_search, race
from rgpcm_jax.search.search import Search


def search_grid(problem: Problem, grid: Grid) -> tuple[Search, np.ndarray]:
    """The finished search, and the candidates that stand for the grid."""
    entries = cross_validated(candidates_for([problem], grid.possible(problem).cells))
    with open_search(entries) as search:
        return search, find_fits(search, grid)


def find_fits(search: Search, grid: Grid) -> np.ndarray:
    """From the search's first candidates, to those that stand for the grid in the end."""
    ids, problem = np.arange(len(search.candidates)), search.candidates.problem[0]
    found = [ids[:0]]
    if None in search.options.transform:
        race(search, ids)
        found.append(open_floors(search, ids))
    if "power" in search.options.transform:
        found.append(fit_with_powers(search, problem, grid.possible(problem).cells))
    return np.concatenate(found)
