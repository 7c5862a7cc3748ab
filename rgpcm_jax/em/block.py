"""A block is a group of columns, with a model of their distribution within a component.

The blocks of a row are independent given its component. A block has three interfaces: `Kernel`
inside a compiled program, `Block` while it is being fitted, and `Fitted` afterwards. A kernel gets
JAX's arrays, of one run. A `Block` gets NumPy's, with a first axis for the runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from typing_extensions import TypeVar

A = TypeVar("A", Array, np.ndarray, default=Array)
# A block's own trees of arrays. Components lie along the first axis.
P = TypeVar("P")  # parameters
S = TypeVar("S")  # statistics, among which are the `counts`
PerComponent = Float[Array, "G n"]  # a number for each component and row
Scalar = Float[Array, ""]
Bounds = Float[Array, " 2"]


class Choice(NamedTuple, Generic[A]):
    """Integers that select a run's model within a kernel, so that models can share a program."""

    shared: A  # equal across the batch, since a batched loop or `switch` runs every branch
    own: A


class Contribution(NamedTuple):
    """A block's E-step results for a chunk of rows."""

    log_joint: PerComponent  # log π_g + the log-density of the block's columns
    sums: Callable[[PerComponent], object]  # additive statistics, given the responsibilities
    expected: Callable[[PerComponent], Float[Array, "p n"]] | None = None  # the imputed rows
    series: bool = False  # True if the posterior may use the series in `algebra.py` (for CPUs)


# A function of a chunk's cells. `Kernel.density` first computes all that does not depend on them.
Density = Callable[[Any], Contribution]


class Health(NamedTuple):
    degenerate: Bool[Array, ""]  # some component has collapsed
    losing_digits: Bool[Array, ""]  # a fast E-step is losing precision, but may recover
    imprecise: Bool[Array, ""]  # a fast E-step has lost too much precision to go on


class EStepResult(NamedTuple, Generic[S]):
    """A block's E-step results for all the rows. Most blocks give only the first one or two."""

    statistics: S
    loglik: Scalar | float = 0.0  # the terms of log L that `density` omits, plus any log-prior
    health: Health | None = None
    extremes: Bounds | None = None  # the least and greatest of the values that the bounds apply to
    ecme_gain: Scalar | None = None  # in log L, predicted for an ECME step in `accelerate`


class Kernel(ABC, Generic[P, S]):
    """Pure functions of one run. Make a kernel a frozen dataclass: it is in its program's key."""

    @abstractmethod
    def density(self, params: P, log_weights: Float[Array, " G"]) -> Density:
        """Return the function that does this block's part of the E-step on a chunk."""

    @abstractmethod
    def update(self, statistics: S, previous: P, bounds: Bounds, choice: Choice) -> P:
        """Do this block's M-step."""

    def finish(self, sums: Any, params: P, real: Bool[Array, " G"]) -> EStepResult[S]:
        """End the E-step, given the sums over all chunks. Components not `real` are padding."""
        return EStepResult(sums)

    def accelerate(self, params: P, statistics: S, earlier: S, momentum: Scalar) -> tuple[P, S]:
        """Return an M-step's input, moved along EM's last step. No sum goes over halfway to 0."""

        def ahead(now: Array, before: Array) -> Array:
            new = now + momentum * (now - before)
            return jnp.where(now >= 0, jnp.maximum(new, now / 2), jnp.minimum(new, now / 2))

        return params, jax.tree.map(ahead, statistics, earlier)

    def blend(self, running: S, batch: S, step_size: Scalar) -> S:
        """Return the update of stepwise EM, (1 − η)·running + η·batch."""
        return jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)


Kernels = tuple[Kernel, ...]

# Rows (…, n, p) and their memberships (…, G, n). Numeric columns come first, and then any codes.
WeightedRows = tuple[np.ndarray, np.ndarray]
# Turns chunks of values (…, p, n), with NaN where missing, and weights (…, n) into a kernel's
# cells. Blocks whose encoders are equal share one copy on the device.
Encoder = Callable[[np.ndarray, np.ndarray], object]


class Context(NamedTuple):
    """The facts about a fit from which a block chooses its kernel."""

    rows: int
    max_missing: int = 0  # the most missing cells in one row
    exact: bool = False  # a fast E-step is ruled out
    momentum: bool = False  # the runs are not plain EM, so an M-step may be approximate
    plain: bool = False  # there is no noise, and all runs weigh the rows alike
    on_gpu: bool = False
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


class Implementation(NamedTuple):
    kernel: Kernel
    encode: Encoder
    cost: Cost = Cost()
    shared: tuple[int, ...] = ()  # the two parts of the kernel's `Choice`
    own: tuple[int, ...] = ()
    has_ecme_step: bool = False  # if so, the kernel is accelerated even without momentum


class Assessment(NamedTuple):
    """A block's facts about runs that have stopped, with an entry for each run."""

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
    def first_statistics(self, chunks: Iterable[WeightedRows]) -> S:
        """Compute the initial statistics of one start, or of a stack of starts."""

    @abstractmethod
    def begin(self, statistics: S, previous: P | None) -> tuple[P, S]:
        """Return the first M-step's input. Without `previous`, any valid parameters will do."""

    @abstractmethod
    def fitted(self, params: P) -> "Fitted":
        """Wrap as a result the parameters of one run, or of several along a first axis."""

    def with_options(self, options: Any) -> Self:
        """Return the block configured for a call with these `Options`."""
        return self

    def pad(self, part: Part[P, S], kernel: Kernel, g: int) -> Part[P, S]:
        """Pad to `g` components with empty ones, in the shapes that `kernel` takes."""
        return jax.tree.map(
            lambda a: np.pad(a, [(0, (g - n) * (k == 1)) for k, n in enumerate(a.shape)]), part
        )

    def unpad(self, part: Part[P, S]) -> Part[P, S]:
        """Undo all that `pad` did, except to the number of components."""
        return part

    def scorer(self, params: P, context: Context, dtype: np.dtype) -> tuple[Implementation, P]:
        """Return the implementation and parameters with which to score rows, even extreme ones."""
        return self.implement(context), params

    def assess(
        self, params: P, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> Assessment:
        """Assess runs, or raise a `ValueError` if a user's function gave them invalid parameters.

        The rows needed may depend on whether a component has a variance below `floor`, and on
        whether the run may devote a component to outliers.
        """
        return Assessment()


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
