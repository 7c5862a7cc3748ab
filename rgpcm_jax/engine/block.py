"""What the engine asks of a block of columns, beyond its kernel.

A `Block` chooses its kernel and prepares its runs, and a `Fitted` holds its result. They take
NumPy's arrays, with a first axis for the runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self

import jax
import numpy as np

from rgpcm_jax.arrays import padded
from rgpcm_jax.engine.assigned import AssignedRows
from rgpcm_jax.kernels.block import Kernel, P, S
from rgpcm_jax.kernels.mixture import Components, Statistics

# Turns chunks of values (…, p, n), with NaN where missing, and weights (…, n) into a kernel's
# cells. Blocks whose encoders are equal share one copy on the device.
Encoder = Callable[[np.ndarray, np.ndarray], object]


class Workload(NamedTuple):
    """An estimate of a call's work. Shapes depend on it, so the call's stages share programs."""

    components: tuple[int, ...] = ()  # the numbers of components that runs may have
    n_models: int = 1
    runs_each: int = 1  # for each model, number of components and view
    rows: int = 0  # of the whole data, of which runs may see a subsample
    n_views: int = 1  # the most that one `Data` has

    def beyond(self, most: int) -> "Workload":
        """Return the work of a search that has grown to have over `most` / 2 components."""
        first = max(most // 2, *self.components) + 1
        return self._replace(components=tuple(range(first, most + 1)), runs_each=1)

    @property
    def n_candidates(self) -> int:
        return len(self.components) * self.n_models

    @property
    def n_runs(self) -> int:
        return self.n_candidates * self.runs_each * self.n_views


class Context(NamedTuple):
    """The facts about a fit from which a block chooses its kernel."""

    max_missing: int = 0  # the most missing cells in one row
    exact: bool = False  # the fast E-steps and eigensolvers are ruled out
    momentum: bool = False  # the runs are not plain EM, so an M-step may be approximate
    plain: bool = False  # there is no noise, and all runs weigh the rows alike
    on_gpu: bool = False
    standard: bool = False  # compiling costs more than running, so many tables share a program
    workload: Workload = Workload()
    dtype: np.dtype = np.dtype(float)


class Cost(NamedTuple):
    """Rough costs of one component of one run. Seconds are for an iteration on one core."""

    row_seconds: float = 5e-9
    seconds: float = 0.0
    shared_seconds: float = 0.0  # for all the run's components together
    row_bytes: int = 32
    feature_bytes: int = 0  # of a row, for all the runs that see the same rows
    bytes: int = 1024  # of the component's state, with the copies that the host makes
    serial: int = 0  # 1 if the kernel loops over components, and gains nothing from a batch


def run_bytes(cost: Cost, g: int, chunk_rows: int = 0) -> int:
    """Estimate the memory of a run on chunks of `chunk_rows`, or (with 0) waiting on the host."""
    if not chunk_rows:  # a run is padded before a program gets it
        return 2048 + max(g, 6) * cost.bytes
    return g * (2 * cost.bytes + chunk_rows * cost.row_bytes)


Settings = tuple[tuple[str, float | tuple[int, ...]], ...]  # names and values


class Implementation(NamedTuple):
    kernel: Kernel
    encode: Encoder
    cost: Cost = Cost()
    shared: Settings = ()  # the two parts of the kernel's `Choice`
    own: Settings = ()
    has_ecme_step: bool = False  # if so, the kernel is accelerated even without momentum


class Assessment(NamedTuple):
    """A block's facts about runs that have stopped, with an entry for each run."""

    centres: np.ndarray  # (runs, G, any): where each component lies
    log_prior: np.ndarray | float = 0.0  # EM adds it to log L, with the penalty saved on `n_unused`
    n_unused: np.ndarray | float = 0.0  # the parameters that columns set aside do not use
    rows_needed: np.ndarray | float = 0.0  # (runs, G): a component with fewer is spurious


class Part(NamedTuple, Generic[P, S]):
    """A block's share of an `MStepInput`."""

    params: P
    statistics: S | None


class Block(ABC, Generic[P, S]):
    """A model for some columns, in working units."""

    @abstractmethod
    def n_parameters(self, g: int) -> int: ...

    @abstractmethod
    def implement(self, context: Context) -> Implementation:
        """Choose the kernel for this work, and the encoder of its data."""

    @abstractmethod
    def first_statistics(self, chunks: Iterable[AssignedRows]) -> S:
        """Compute the initial statistics of some starts."""

    @abstractmethod
    def begin(self, statistics: S, previous: P | None) -> tuple[P, S]:
        """Return the first M-step's input. Without `previous`, any valid parameters will do."""

    @abstractmethod
    def fitted(self, params: P) -> "Fitted":
        """Wrap as a result the parameters of one run, or of several along a first axis."""

    def with_options(self, options: Any) -> Self:
        """Return the block configured for a call with these `Options`."""
        return self

    def pad(self, part: Part[P, S], how: Implementation, g: int) -> Part[P, S]:
        """Pad to `g` components with empty ones, in the shapes that `how` takes."""
        return jax.tree.map(lambda array: pad_components(array, g), part)

    def settings_by_run(self, counts: np.ndarray, floor: np.ndarray) -> dict[str, np.ndarray]:
        """Return further settings for the kernel's `Choice`, given each start's (G,) `counts`.

        Only a component of many rows may have a variance below its run's `floor`.
        """
        return {}

    def unpad(self, part: Part[P, S]) -> Part[P, S]:
        """Undo all that `pad` did, except to the number of components."""
        return part

    def scorer(self, params: P, context: Context, dtype: np.dtype) -> tuple[Implementation, P]:
        """Return the implementation and parameters with which to score rows, even extreme ones."""
        return self.implement(context), params

    def scores_by_column(self, params: P) -> bool:
        """True if a complete row is scored by summing over its columns, with no matrix product."""
        return False

    @abstractmethod
    def assess(
        self, params: P, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> Assessment:
        """Assess runs, or raise a `ValueError` if a user's function gave them invalid parameters.

        The rows needed may depend on whether a component has a variance below `floor`, and on
        whether the run may devote a component to outliers.
        """


@dataclass(frozen=True, eq=False)
class Fitted(ABC, Generic[P, S]):
    """A block with the parameters of one mixture, in float64."""

    block: Block[P, S]
    params: P

    @abstractmethod
    def statistics(self, counts: np.ndarray) -> S:
        """Return the statistics from which an M-step would give these parameters."""

    @abstractmethod
    def draw(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a row from each label's component. A label with no component may get any row."""

    @abstractmethod
    def estimates(self) -> dict[str, np.ndarray]:
        """Return a (G, columns) array for each kind of parameter, for summaries and intervals."""

    @abstractmethod
    def to_save(self) -> dict[str, object]:
        """Return the arrays and header values that a saved model holds."""

    @abstractmethod
    def relevance(self, statistics: S, price: float) -> np.ndarray:
        """Return each column's gain in the criterion from varying by component, less its penalty.

        `price` is the penalty for one parameter.
        """

    def expected(self, responsibilities: np.ndarray) -> np.ndarray:
        """Return values for each row's missing cells, if the kernel's `Contribution` gives none."""
        raise NotImplementedError

    def reordered(self, order: np.ndarray) -> Self:
        def take(array: np.ndarray) -> np.ndarray:
            return array[order] if np.ndim(array) and len(array) > 1 else array

        return replace(self, params=jax.tree.map(take, self.params))


class MStepInput(NamedTuple):
    """The next M-step's input. The parameters matter if that step iterates or keeps some fixed."""

    params: Components[np.ndarray]
    statistics: Statistics[np.ndarray]

    @property
    def parts(self) -> list[Part]:
        return list(map(Part, self.params.blocks, self.statistics.blocks))

    def with_parts(self, parts: Iterable[tuple]) -> "MStepInput":
        params, stats = zip(*parts, strict=True)
        return MStepInput(
            self.params._replace(blocks=params), self.statistics._replace(blocks=stats)
        )


class Specification(NamedTuple):
    """A mixture is weights, a tuple of blocks, and an optional noise component."""

    blocks: tuple[Block, ...]
    noise: bool = False
    fixed_weights: bool = False
    start_key: Hashable = None  # equal for mixtures of one table that can share initial statistics

    def n_parameters(self, g: int) -> int:
        weights = (0 if self.fixed_weights else g - 1) + self.noise
        return weights + sum(block.n_parameters(g) for block in self.blocks)

    def places(self, g: int) -> list[int]:
        """List where `g` components and any noise lie among padded responsibilities."""
        return [*range(g), -1] if self.noise else [*range(g)]

    def begin(
        self, statistics: Statistics[np.ndarray], previous: Components[np.ndarray] | None = None
    ) -> MStepInput:
        """Return starts whose first M-step uses `statistics`, and continues from any `previous`."""
        counts = statistics.counts
        unknown = (None,) * len(self.blocks)
        weights = np.sign(counts) if self.fixed_weights else counts
        start = MStepInput(
            previous or Components(weights, statistics.noise_count, unknown), statistics
        )
        parts = zip(self.blocks, start.parts, strict=True)
        return start.with_parts(block.begin(stats, old) for block, (old, stats) in parts)


def pad_components(array: np.ndarray, g: int) -> np.ndarray:
    """Pad the components, which lie along the second axis if there is one."""
    if array.ndim == 1 or array.shape[1] == g:
        return array
    return padded(array, 1, g)
