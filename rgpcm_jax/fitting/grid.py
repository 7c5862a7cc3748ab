"""From a problem and a grid of models to candidates."""

from typing import NamedTuple

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.bounds.resolve import resolve_bounds
from rgpcm_jax.blocks.gaussian.models import Model
from rgpcm_jax.blocks.gaussian.posing import fits_in_span
from rgpcm_jax.blocks.specify import gaussian_of, specify
from rgpcm_jax.em.block import Work
from rgpcm_jax.engine import memory
from rgpcm_jax.engine.threads import count_threads
from rgpcm_jax.fitting.starts import resolve_starts
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import subsample_size
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.starts.generated import DEFAULT_STARTS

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
    specs = specify(problem, [(model, family) for model, _, family in cells])
    return [
        Candidate(problem, starts, spec, g, bounds[g], least_rows=least_rows)
        for spec, (_, g, _) in zip(specs, cells, strict=True)
    ]


def cell_of(candidate: Candidate) -> Cell:
    block = gaussian_of(candidate.spec)
    return block.model, candidate.g, block.family


def key_of(candidate: Candidate) -> tuple[str, int, str, str | None]:
    """Its cell by name, and its transform."""
    model, g, family = cell_of(candidate)
    return model.name, g, family, candidate.problem.units.power and "power"


def check_memory(problem: Problem, grid: Grid) -> None:
    data, options = problem.data, problem.options
    running = kept = 0
    for model, g, family in grid.cells:
        p = data.n if fits_in_span(problem, model, family) else data.p
        if p < data.p:  # its axes are written out in full when they are asked for
            running = max(running, 8 * data.p**2)
        if g <= data.n:
            cost = Gaussian(model, family, p).arrange(Work(data.n, data.n_gaps)).cost
            running = max(running, memory.run_bytes(cost, g, 256))
            kept += memory.run_bytes(cost, g)
    traces = 2048 * len(grid.cells) * (options.n_starts or DEFAULT_STARTS)
    levels = sum(problem.matrix.categories.sizes) if problem.matrix.categories else 0
    # The sample's scalings, and an SVD.
    sample = 100 * (data.p + levels) * min(data.n, 2 * subsample_size(data.p))
    memory.require(
        count_threads(options.devices) * running + kept + traces * bool(kept) + sample,
        f"Fitting {data.width:,} columns with up to {max(grid.components):,} components",
        "Use fewer columns, components or starts, or diagonal models such as VI.",
    )
