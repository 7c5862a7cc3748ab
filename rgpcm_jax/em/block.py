"""A block is a group of columns, with a model of their distribution within a component.

The blocks of a row are independent given its component. A block has three interfaces: `Kernel`
inside a compiled program, `Block` while it is being fitted, and `Fitted` afterwards.
Here arrays are NumPy's, with a first axis for runs unless a method says otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from math import log
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np

from rgpcm_jax.em.kernel import Kernel, P, S
from rgpcm_jax.em.types import Components, Statistics

# Rows (…, n, p) and their memberships (…, G, n). Numeric columns come first, and then any codes.
Piece = tuple[np.ndarray, np.ndarray]
# Turns chunks of values (…, p, n), with NaN where missing, and weights (…, n) into a kernel's
# cells. Blocks whose encoders are equal share one copy on the device.
Encoder = Callable[[np.ndarray, np.ndarray], object]


class Work(NamedTuple):
    """The facts about a fit from which a block chooses its kernel."""

    rows: int
    max_missing: int = 0  # the most missing cells in one row
    exact: bool = False  # a fast E-step is ruled out
    momentum: bool = False  # the runs are not plain EM, so an M-step may be approximate
    plain: bool = False  # there is no noise, and all runs weigh the rows alike
    accelerated: bool = False
    standard: bool = False  # compiling costs more than running, so many tables share a program
    n_models: int = 1
    runs_each: int = 1  # runs for each model and number of components
    components: tuple[int, ...] = ()  # the numbers of components that runs may have
    dtype: np.dtype = np.dtype(float)


class Cost(NamedTuple):
    """Rough costs of one component of one run. Seconds are for an iteration on one core."""

    row_seconds: float = 5e-9
    seconds: float = 0.0
    shared_seconds: float = 0.0  # for all the run's components together
    row_bytes: int = 32
    bytes: int = 1024  # of the component's state, with the copies that the host makes
    serial: int = 0  # 1 if the kernel loops over components, and gains nothing from a batch


class Arrangement(NamedTuple):
    kernel: Kernel
    encode: Encoder
    cost: Cost = Cost()
    shared: tuple[int, ...] = ()  # the two parts of the kernel's `Choice`
    own: tuple[int, ...] = ()
    has_ecme_step: bool = False  # True if the kernel has an `ecme_step`


class LogPrior(NamedTuple):
    """EM maximises log L + `total`: a log-prior, plus the penalty saved on unused parameters."""

    total: np.ndarray | float = 0.0
    n_unused: np.ndarray | float = 0.0


class Part(NamedTuple, Generic[P, S]):
    """A block's share of a `Start`."""

    params: P
    statistics: S | None


class Start(NamedTuple):
    """The next M-step's input. The parameters matter if that step iterates or keeps some fixed."""

    params: Components[np.ndarray]
    statistics: Statistics[np.ndarray]

    @property
    def parts(self) -> list[Part]:
        return list(map(Part, self.params.blocks, self.statistics.blocks))

    def with_parts(self, parts: Iterable[tuple]) -> "Start":
        params, stats = zip(*parts, strict=True)
        return Start(self.params._replace(blocks=params), self.statistics._replace(blocks=stats))


class Block(ABC, Generic[P, S]):
    """A model for some columns, in working units."""

    @abstractmethod
    def n_parameters(self, g: int) -> int: ...

    @abstractmethod
    def arrange(self, work: Work) -> Arrangement:
        """Choose the kernel for this work, and the encoder of its data."""

    @abstractmethod
    def first_statistics(self, pieces: Iterable[Piece]) -> S:
        """Compute the initial statistics of one start, or of a stack of starts."""

    @abstractmethod
    def begin(self, statistics: S, previous: P | None) -> tuple[P, S]:
        """Return the first M-step's input. Without `previous`, any valid parameters will do."""

    @abstractmethod
    def fitted(self, params: P) -> "Fitted":
        """Wrap as a result the parameters of one run, or of several along a first axis."""

    @property
    def start_key(self) -> Hashable:
        """A key that is equal for blocks that can share their initial statistics."""
        return self

    def with_options(self, options: Any) -> Self:
        """Return the block configured for a call with these `Options`."""
        return self

    def pad(self, part: Part[P, S], kernel: Kernel, g: int) -> Part[P, S]:
        """Pad to `g` components with empty ones, in the shapes that `kernel` takes."""
        return jax.tree.map(lambda array: pad_components(array, g), part)

    def unpad(self, part: Part[P, S]) -> Part[P, S]:
        """Undo all that `pad` did, except to the number of components."""
        return part

    def scorer(self, params: P, work: Work, dtype: np.dtype) -> tuple[Arrangement, P]:
        """Return the arrangement and parameters with which to score rows, even extreme ones."""
        return self.arrange(work), params

    def check(self, params: P) -> None:
        """Raise a `ValueError` if a user's function has given these runs invalid parameters."""

    def log_prior(self, params: P, n: np.ndarray) -> LogPrior:
        """Return the `LogPrior` of runs that were fitted to `n` rows."""
        return LogPrior()

    def rows_needed(
        self, params: P, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> np.ndarray | float:
        """Return the fewest rows (runs, G) that each component needs in order not to be spurious.

        The number may depend on whether the component has a variance below `floor`, and on whether
        the run may devote a component to outliers.
        """
        return 0.0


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
    def members(self) -> dict[str, object]:
        """Return the arrays and header values that a saved model holds."""

    def expected(self, responsibilities: np.ndarray) -> np.ndarray:
        """Return values for each row's missing cells, if the kernel's `Evidence` gives none."""
        raise NotImplementedError

    def relevance(self, statistics: S, price: float) -> np.ndarray:
        """Return each column's gain in the criterion from varying by component, less its penalty.

        `price` is the penalty for one parameter.
        """
        return np.empty(0)

    def moved(self, shift: np.ndarray, factor: float) -> Self:
        """Return the fitted block for the transformed values shift + factor·x."""
        return self

    def reordered(self, order: np.ndarray) -> Self:
        def take(array: np.ndarray) -> np.ndarray:
            return array[order] if np.ndim(array) and len(array) > 1 else array

        return replace(self, params=jax.tree.map(take, self.params))


class Specification(NamedTuple):
    """A mixture is weights, a tuple of blocks, and an optional noise component."""

    blocks: tuple[Block, ...]
    noise: bool = False
    fixed_weights: bool = False

    def n_parameters(self, g: int) -> int:
        weights = (0 if self.fixed_weights else g - 1) + self.noise
        return weights + sum(block.n_parameters(g) for block in self.blocks)

    def begin(
        self, statistics: Statistics[np.ndarray], previous: Components[np.ndarray] | None = None
    ) -> Start:
        """Return starts whose first M-step uses `statistics`, and continues from any `previous`."""
        counts, unknown = statistics.counts, (None,) * len(self.blocks)
        weights = np.sign(counts) if self.fixed_weights else counts
        start = Start(previous or Components(weights, statistics.noise_count, unknown), statistics)
        parts = zip(self.blocks, start.parts, strict=True)
        return start.with_parts(block.begin(stats, old) for block, (old, stats) in parts)


def pad_components(array: np.ndarray, g: int, fill: np.ndarray | float = 0) -> np.ndarray:
    """Pad the components, which lie along the second axis if there is one."""
    if array.ndim == 1 or array.shape[1] == g:
        return array
    whole = np.empty((len(array), g, *array.shape[2:]), array.dtype)
    whole[:, : array.shape[1]], whole[:, array.shape[1] :] = array, fill
    return whole


Number = TypeVar("Number")


def penalty(criterion: str, n: Number, log: Callable = log) -> Number:
    """Return the penalty per parameter on `n` rows. ICL uses BIC's, plus the labels' entropy."""
    return 2.0 if criterion == "aic" else log((n + 2) / 24 if criterion == "sabic" else n)  # type: ignore[operator, return-value]
