"""From a problem and a grid of models to candidates, and from those to their fits."""

from typing import NamedTuple

from rgpcm_jax.bounds.resolve import resolve_bounds
from rgpcm_jax.engine import layout, memory
from rgpcm_jax.engine.runs import Workload
from rgpcm_jax.engine.threads import count_threads
from rgpcm_jax.models import Model
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import subsample_size
from rgpcm_jax.search.candidate import Candidate, fits_in_span
from rgpcm_jax.search.cross_validation import cross_validate
from rgpcm_jax.search.floor import open_floors
from rgpcm_jax.search.launch import run_bytes
from rgpcm_jax.search.moves import Search
from rgpcm_jax.search.race import HEATS, settle
from rgpcm_jax.starts.generated import DEFAULT_STARTS
from rgpcm_jax.starts.source import resolve_starts

Cell = tuple[Model, int, str]  # with its number of components and its family


class Grid(NamedTuple):
    models: list[Model]
    components: list[int]
    families: tuple[str, ...]

    @property
    def cells(self) -> list[Cell]:
        return [(m, g, f) for f in self.families for m in self.models for g in self.components]

    def possible(self, problem: Problem) -> "Grid":
        """The part that the data allow. It is an error if there is none."""
        obstacles = {g: problem.obstacle(g) for g in self.components}
        if not (possible := [g for g in self.components if obstacles[g] is None]):
            least = 1 if problem.data.known is None else problem.data.known.max() + 1
            raise ValueError(obstacles[min(self.components, key=lambda g: abs(g - least))])
        return self._replace(components=possible)


def enter(problem: Problem, cells: list[Cell], least_rows: float = 0) -> list[Candidate]:
    """Candidates with their starts and bounds, and no runs yet."""
    components = sorted({g for _, g, _ in cells})
    starts, bounds = resolve_starts(problem, components), resolve_bounds(problem, components)
    return [
        Candidate(problem, starts, model, g, family, bounds[g], least_rows=least_rows)
        for model, g, family in cells
    ]


def open_search(candidates: list[Candidate], repeats: int = 1) -> Search:
    """A search sized for these candidates, which runs each start `repeats` times."""
    first, components = candidates[0], tuple(sorted({c.g for c in candidates}))
    options, runs_each = first.problem.options, repeats * first.starts.count(components[-1])
    default_starts = first.starts.drawn and options.n_starts is None
    racing = default_starts and options.tolerance > 0 and repeats == 1
    if racing:
        raced = sum(n_starts * min(places, len(candidates)) for n_starts, places in HEATS)
        runs_each = min(runs_each, max(4, raced // len(candidates)))
    workload = Workload(components, len({c.model for c in candidates}), runs_each)
    return Search(first.problem, workload, racing)


def fit_all(search: Search, candidates: list[Candidate]) -> list[Candidate]:
    if search.options.bounds == "cv":
        cross_validate(search, candidates)
    settle(search, candidates)
    return open_floors(search, candidates)


def check_memory(problem: Problem, grid: Grid) -> None:
    data, options = problem.data, problem.options
    running = kept = 0
    for model, g, family in grid.cells:
        # The folds of cross-validation are fitted in all the columns.
        p = data.n if fits_in_span(problem, model, family) and options.bounds != "cv" else data.p
        form = layout.general_form(data, model.orientation)
        if p < data.p:  # its axes are written out in full when they are asked for
            running = max(running, 8 * data.p**2)
        if g <= data.n:
            shape = layout.Shape(data.n, p, data.n_gaps, model.orientation, g, form)
            running, kept = max(running, shape.bytes()), kept + run_bytes(model, g, p)
    traces = 2048 * len(grid.cells) * (options.n_starts or DEFAULT_STARTS)
    sample = 100 * data.p * min(data.n, 2 * subsample_size(data.p))  # its scalings, and an SVD
    memory.require(
        count_threads(options.devices) * running + kept + traces * bool(kept) + sample,
        f"Fitting {data.p:,} columns with up to {max(grid.components):,} components",
        "Use fewer columns, components or starts, or diagonal models such as VI.",
    )
