"""A block: some columns, and all that depends on their distribution within a component.

Given its component, a row is a product of independent blocks. The rest of the package knows a block
by three faces: `Kernel` in a program, `Block` while it is being fitted, and `Fitted` afterwards.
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

# Some rows (…, n, p), and their memberships (…, G, n). Numbers come first, and then any codes.
Piece = tuple[np.ndarray, np.ndarray]
# From chunks of values (…, p, n), with NaN in the gaps, and their weights (…, n), to a kernel's
# cells. Blocks whose encoders are equal share one copy on the device.
Encoder = Callable[[np.ndarray, np.ndarray], object]


class Work(NamedTuple):
    """What a block may go by in choosing its kernel."""

    rows: int
    max_missing: int = 0  # the most missing cells in one row
    exact: bool = False  # a fast E-step is ruled out
    momentum: bool = False  # the runs are not plain EM, so an M-step may be approximate
    plain: bool = False  # there is no noise, and all runs weigh the rows alike
    accelerated: bool = False
    standard: bool = False  # compiling costs more than running, so many tables share a program
    n_models: int = 1
    runs_each: int = 1  # of each model and number of components
    components: tuple[int, ...] = ()  # the numbers of them that runs may have
    dtype: np.dtype = np.dtype(float)


class Cost(NamedTuple):
    """Rough figures for one component of one run. Seconds are for an iteration on one core."""

    row_seconds: float = 5e-9
    seconds: float = 0.0
    shared_seconds: float = 0.0  # for all its components together
    row_bytes: int = 32
    bytes: int = 1024  # of its state, with the copies that the host makes
    serial: int = 0  # 1 if it takes the components one by one, and gains nothing from a batch


class Arrangement(NamedTuple):
    kernel: Kernel
    encode: Encoder
    cost: Cost = Cost()
    shared: tuple[int, ...] = ()  # the two parts of the kernel's `Choice`
    own: tuple[int, ...] = ()
    has_ecme_step: bool = False  # True if the kernel has a `ecme_step`


class LogPrior(NamedTuple):
    """What EM climbs is log L + `total`: a log-prior, and the price of parameters left unused."""

    total: np.ndarray | float = 0.0
    n_unused: np.ndarray | float = 0.0


class Part(NamedTuple, Generic[P, S]):
    """A block's share of a `Start`."""

    params: P
    statistics: S | None


class Start(NamedTuple):
    """What the next M-step is given. The parameters matter where it iterates, or holds some."""

    params: Components[np.ndarray]
    statistics: Statistics[np.ndarray]

    @property
    def parts(self) -> list[Part]:
        return list(map(Part, self.params.blocks, self.statistics.blocks))

    def with_parts(self, parts: Iterable[tuple]) -> "Start":
        params, found = zip(*parts, strict=True)
        return Start(self.params._replace(blocks=params), self.statistics._replace(blocks=found))


class Block(ABC, Generic[P, S]):
    """A model for some columns, in working units."""

    @abstractmethod
    def n_parameters(self, g: int) -> int: ...

    @abstractmethod
    def arrange(self, work: Work) -> Arrangement:
        """The kernel for this work, and how to feed it."""

    @abstractmethod
    def first_statistics(self, pieces: Iterable[Piece]) -> S:
        """Those of one start, or of a stack of starts."""

    @abstractmethod
    def begin(self, statistics: S, previous: P | None) -> tuple[P, S]:
        """What the first M-step is given. Without `previous` parameters, any sound ones."""

    @abstractmethod
    def fitted(self, params: P) -> "Fitted":
        """One run's parameters as a result, or those of several along a first axis."""

    @property
    def start_key(self) -> Hashable:
        """Blocks with the same key take the same first statistics, and share them."""
        return self

    def under(self, options: Any) -> Self:
        """As a call with these `Options` fits it."""
        return self

    def pad(self, part: Part[P, S], kernel: Kernel, g: int) -> Part[P, S]:
        """Fill up to `g` components with ones of no rows, in the shapes that `kernel` takes."""
        return jax.tree.map(lambda array: widen(array, g), part)

    def unpad(self, part: Part[P, S]) -> Part[P, S]:
        """Undo all that `pad` did, except to the number of components."""
        return part

    def scorer(self, params: P, work: Work, dtype: np.dtype) -> tuple[Arrangement, P]:
        """How to score rows, however wild, under these runs' parameters."""
        return self.arrange(work), params

    def check(self, params: P) -> None:
        """Raise a `ValueError` if a user's function has given these runs what it must not."""

    def log_prior(self, params: P, n: np.ndarray) -> LogPrior:
        """For runs on `n` rows."""
        return LogPrior()

    def rows_needed(
        self, params: P, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> np.ndarray | float:
        """(runs, G): the rows that a component of this shape must have to be believed.

        That may depend on whether it is thinner than a `floor`, and on whether the run may spend a
        component on outliers.
        """
        return 0.0


@dataclass(frozen=True, eq=False)
class Fitted(ABC, Generic[P, S]):
    """A block with the parameters of one mixture, in float64."""

    block: Block[P, S]
    params: P

    @abstractmethod
    def statistics(self, counts: np.ndarray) -> S:
        """Those whose M-step gives these parameters back."""

    @abstractmethod
    def draw(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A row from each label's component. Other labels may get anything."""

    @abstractmethod
    def estimates(self) -> dict[str, np.ndarray]:
        """What summaries and intervals show: a (G, columns) array for each kind of parameter."""

    @abstractmethod
    def members(self) -> dict[str, object]:
        """What a saved model holds: arrays, and values for its header."""

    def expected(self, responsibilities: np.ndarray) -> np.ndarray:
        """What a missing cell of each row is filled with, unless the kernel's `Evidence` says."""
        raise NotImplementedError

    def relevance(self, statistics: S, price: float) -> np.ndarray:
        """What a criterion with this `price` for a parameter gains from each column's differing."""
        return np.empty(0)

    def moved(self, shift: np.ndarray, factor: float) -> Self:
        """The same for the values shift + factor·x."""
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
        """Runs whose first M-step will be on `statistics`, and go on from `previous` if given."""
        counts, unknown = statistics.counts, (None,) * len(self.blocks)
        weights = np.sign(counts) if self.fixed_weights else counts
        start = Start(previous or Components(weights, statistics.noise_count, unknown), statistics)
        parts = zip(self.blocks, start.parts, strict=True)
        return start.with_parts(block.begin(found, old) for block, (old, found) in parts)


def widen(array: np.ndarray, g: int, fill: np.ndarray | float = 0) -> np.ndarray:
    """Pad the components, which lie along the second axis if there is one."""
    if array.ndim == 1 or array.shape[1] == g:
        return array
    whole = np.empty((len(array), g, *array.shape[2:]), array.dtype)
    whole[:, : array.shape[1]], whole[:, array.shape[1] :] = array, fill
    return whole


Number = TypeVar("Number")


def penalty(criterion: str, n: Number, log: Callable = log) -> Number:
    """What a parameter costs on `n` rows. ICL has BIC's, and adds the entropy of the labels."""
    return 2.0 if criterion == "aic" else log((n + 2) / 24 if criterion == "sabic" else n)  # type: ignore[operator, return-value]
