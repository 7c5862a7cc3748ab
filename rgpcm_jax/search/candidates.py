"""Candidates (a model and G for a data set), their memory needs, and their schedules of bounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.arrays import Columnar, groups, objects
from rgpcm_jax.blocks.bounds import resolve_bounds
from rgpcm_jax.blocks.specify import gaussian_cost, gaussian_of, specify
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import Sample, stack_sets, subsample_size
from rgpcm_jax.engine.block import run_bytes
from rgpcm_jax.engine.hardware import accelerator
from rgpcm_jax.engine.opening import Opening
from rgpcm_jax.engine.plans import SCHEDULE_ROOM, is_small, round_up
from rgpcm_jax.engine.threads import count_threads
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.kernels.paper import REGIMES
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.kernels.schedules import Schedule, path_of
from rgpcm_jax.machine import require
from rgpcm_jax.search.init import resolve_init
from rgpcm_jax.search.starts import DEFAULT_STARTS, tight_partitions

SCREENING_ITERATIONS = 100
# One search over stacked data sets holds at most this many data cells and this many candidates.
STACKED_CELLS = 2**19
STACKED_CANDIDATES = 4096

GridCell = tuple[Model, int, str]  # a grid cell: model, number of components and family
Key = tuple[str, int, str, str | None]  # a grid cell with the model's name, and its transform


class Grid(NamedTuple):
    models: list[Model]
    components: list[int]
    families: tuple[str, ...]
    grows: bool = False  # True if the search may try more components
    chooses: bool = False  # True if the winner may not have a cluster of a few rows

    @property
    def cells(self) -> list[GridCell]:
        return [(m, g, f) for f in self.families for m in self.models for g in self.components]

    def possible(self, problem: Problem) -> "Grid":
        """Keep the numbers of components that the data allow, or raise if there are none."""
        if problem.data.known is None and problem.why_infeasible(max(self.components)) is None:
            return self
        obstacles = {g: problem.why_infeasible(g) for g in self.components}
        if not (possible := [g for g in self.components if obstacles[g] is None]):
            least = 1 if problem.data.known is None else problem.data.known.max() + 1
            raise InputError(obstacles[min(self.components, key=lambda g: abs(g - least))])
        return self._replace(components=possible)


@dataclass(frozen=True, eq=False)
class Candidates(Columnar):
    problem: np.ndarray  # of `Problem`
    sample: np.ndarray  # of `Sample`: the rows that its starts are drawn on
    data: np.ndarray  # of `Data`: the rows that its runs finish on
    view: np.ndarray  # its index in `data`, if that holds several data sets or folds
    init: np.ndarray  # of `Init`
    spec: np.ndarray  # of `Specification`
    g: np.ndarray
    bounds: np.ndarray  # (candidates, 2), in working units
    n_parameters: np.ndarray  # including any that column selection leaves unused
    n_starts: np.ndarray  # the most starts that it can have
    screened: np.ndarray  # True if its starts are first tried on a subsample
    data_set: np.ndarray  # candidates compete only within their data set
    n: np.ndarray  # the rows' total weight
    n_values: np.ndarray  # rows × columns, because a race's tolerance is per value
    offset: np.ndarray  # add this to a log-likelihood to get the caller's units
    beta: np.ndarray  # the mean variance of the columns, in working units
    least_rows: np.ndarray  # above 0 if small components and components of outliers are refused
    strict_floor: np.ndarray  # only a component of many rows may go below this floor
    refused: np.ndarray  # True if its fit may not win, because it has a cluster of a few rows
    cv: np.ndarray  # None, or floors in fitted units and their held-out log L

    def cell(self, k: int) -> GridCell:
        block = gaussian_of(self.spec[k])
        return block.model, int(self.g[k]), block.family

    def form(self, k: int) -> tuple[str, str]:
        model, _, family = self.cell(k)
        return model.name, family

    def key(self, k: int) -> Key:
        model, g, family = self.cell(k)
        return model.name, g, family, self.problem[k].units.power and "power"


def candidates_for(
    problems: list[Problem],
    cells: list[GridCell],
    sample: Sample | None = None,
    bounded: bool = True,
) -> Candidates:
    """Make a candidate per problem and grid cell. Several problems must be stacked in `sample`."""
    first = problems[0]
    components = sorted({g for _, g, _ in cells})
    sample = sample or first.sample
    options = first.options
    count = len(problems) * len(cells)
    init = resolve_init(first, components)
    g = np.array([g for _, g, _ in cells])
    specs = np.fromiter(specify(first, [(model, family) for model, _, family in cells]), object)
    bounds = np.tile([0, np.inf], (len(problems), len(components), 1))
    if bounded:
        partitions = partial(tight_partitions, sample, device=accelerator(options.devices))
        bounds = resolve_bounds(problems, sample, components, partitions)
    powers = 0 if first.units.power is None else first.units.power.n_parameters
    sizes = [spec.n_parameters(k) + powers for spec, k in zip(specs, g.tolist(), strict=True)]
    n_starts = np.where((g == 1) & (init.drawn is not None) & (not options.noise), 1, init.count)
    # A caller who asks for a set number of iterations, or for one start, gets all the rows.
    screened = init.drawn is not None and init.count > 1 and not sample.complete
    screened &= options.tolerance > 0 and options.max_iter >= SCREENING_ITERATIONS
    screened &= not options.has_posterior
    owner, cell = np.divmod(np.arange(count), len(cells))
    figures = [(p.data.total_weight, p.data.offset, p.variances.sum()) for p in problems]
    n, offset, variance = np.array(figures)[owner].T
    return Candidates(
        problem=np.fromiter(problems, object)[owner],
        sample=objects(sample, count),
        data=objects(sample.data if sample.stacked else first.data, count),
        view=owner,
        init=objects(init, count),
        spec=specs[cell],
        g=g[cell],
        bounds=bounds[owner, np.searchsorted(components, g)[cell]],
        n_parameters=np.array(sizes)[cell],
        n_starts=n_starts[cell],
        screened=np.full(count, screened),
        data_set=owner,
        n=n,
        # A category is far less informative than a number, and latent classes converge slowly.
        n_values=n * (first.data.width - 0.9 * first.data.n_categorical),
        offset=offset,
        beta=np.where(variance > 0, variance / max(first.data.p, 1), 1 / first.units.size**2),
        least_rows=np.zeros(count),
        strict_floor=np.zeros(count),
        refused=np.zeros(count, bool),
        cv=objects(None, count),
    )


def stacks(problems: list[Problem], grid: Grid) -> Iterator[tuple[np.ndarray, Sample | None]]:
    """Yield the positions of problems of like shape, and their stacked rows (None for one)."""
    custom = not all(model.built_in for model in grid.models)  # a user's rule sees the unit
    kinds = ((_shape(p), custom and p.units.size, *grid.possible(p).components) for p in problems)
    for index in groups(np.fromiter(kinds, object)):
        samples = [problems[k].sample for k in index]
        sets = [sample.cells for sample in samples], [sample.weights for sample in samples]
        yield index, stack_sets(samples[0].data, *sets) if len(samples) > 1 else None


def waves_of_sets(n_sets: int, n_candidates: int, size: int, most: int) -> list[np.ndarray]:
    """Split data sets of `size` cells into even batches, to bound the memory of a search."""
    most = max(1, min(most, STACKED_CELLS // max(size, 1), STACKED_CANDIDATES // n_candidates))
    return np.array_split(np.arange(n_sets), ceil(n_sets / most))


def _shape(problem: Problem) -> object:
    """Return a key that stackable problems share. A problem that cannot stack is its own key."""
    data = problem.data
    options = problem.options
    categories = problem.matrix.categories
    plain = not (data.max_missing or options.noise or problem.ties or options.batch_size)
    plain &= not options.has_posterior
    plain &= data.known is None and isinstance(options.init, str) and options.bounds != "cv"
    if not (plain and problem.sample.complete and problem.sample.rank == data.p):
        return problem
    others = categories and (categories.sizes, categories.assignments)
    return round_up(max(problem.sample.n, 64), 0), data.p, others


def check_memory(problem: Problem, grid: Grid) -> None:
    data = problem.data
    options = problem.options
    g = min(max(grid.components), problem.data.n)
    if is_small(data) and g * len(grid.cells) * (options.n_starts or 1) < 2**14:
        return
    running = kept = 0
    for model, family in product(grid.models, grid.families):
        cost, p = gaussian_cost(problem, model, family)
        # A fit in the span of the rows builds its full p × p eigenvectors when they are requested.
        running = max(running, run_bytes(cost, g, 256), 8 * data.p**2 * (p < data.p))
        kept = max(kept, len(grid.cells) * run_bytes(cost, g))
    traces = 2048 * len(grid.cells) * (options.n_starts or DEFAULT_STARTS)
    levels = sum(problem.matrix.categories.sizes) if problem.matrix.categories else 0
    # This covers the scaled copies of the sample, and an SVD.
    sample = 100 * (data.p + levels) * min(data.n, 2 * subsample_size(data.p))
    require(
        count_threads(options.devices) * running + kept + traces + sample,
        f"Fitting {data.width:,} columns with up to {max(grid.components):,} components",
        "Use fewer columns, components or starts, or diagonal models such as VI.",
    )


class Schedules:
    """The schedules of one call. A run's regime is an index into them, and 0 means no schedule."""

    def __init__(self, options: Options, named: dict[str, Any] | None = None) -> None:
        """Use the `named` schedules, or else the caller's `schedule`, or else the four regimes."""
        self._options = options
        given = options.schedule
        if named is None and given is None:
            named = {regime: Schedule(regime) for regime in REGIMES[1:]}
        built_in = isinstance(given, Schedule) and given.posterior is None
        named = named or {given.regime if built_in else "custom": given}  # type: ignore[union-attr]
        self.names = ["none", *named]
        schedules = [Schedule("none"), *named.values()]
        paths = [path_of(s) if isinstance(s, Schedule) else s for s in schedules]
        self._in_fitted_units = np.array([bool(getattr(s, "beta", True)) for s in schedules])
        self.openings = np.fromiter(map(Opening.of, schedules), object)
        self.lengths = np.array([len(path) for path in paths])
        room = SCHEDULE_ROOM * (self.lengths.max() // SCHEDULE_ROOM + 1)
        self._paths = np.tile([0, np.inf], (len(paths), room, 1))
        for padded, path in zip(self._paths, paths, strict=True):
            padded[: len(path)] = path

    def regimes(self, c: Candidates, numbers: np.ndarray) -> np.ndarray:
        """Return each start's regime: the caller's schedule, or else that of the start's recipe."""
        options = self._options
        regimes = np.full(len(c), int(options.schedule is not None))
        hurried = options.max_iter < 2 * Schedule.length  # a schedule would use up the iterations
        if not (regimes.any() or hurried or isinstance(options.bounds, Ratio)) and c.data[0].p:
            for k in groups(c.init, numbers):
                regimes[k] = REGIMES.index(c.init[k[0]].recipe(numbers[k[0]]).regime)
        return regimes

    def step_bounds(self, c: Candidates, regimes: np.ndarray) -> np.ndarray:
        """Return each step's bounds, (runs, k, 2) in working units, ending in the static bounds."""
        scale = c.beta
        if (fitted := self._in_fitted_units[regimes]).any():
            scale = np.where(fitted, [p.units.working_variances(1.0) for p in c.problem], scale)
        lower, upper = c.bounds.T[..., None, None]
        return np.clip(self._paths[regimes] * scale[:, None, None], lower, upper)
