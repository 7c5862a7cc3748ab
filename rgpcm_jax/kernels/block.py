"""A block is a group of columns, with a model of their distribution within a component.

The blocks of a row are independent given its component. EM sees a block only as a `Kernel`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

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
    """A kernel's traced settings, by name. They let several models share one program."""

    shared: dict[str, A]  # equal across a batch, since a batched loop or `switch` runs every branch
    own: dict[str, A]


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
    imprecise: Bool[Array, ""]  # a fast E-step or eigensolver has lost too much precision to go on


class EStepResult(NamedTuple, Generic[S]):
    """A block's E-step results for all the rows. Most blocks give only the first one or two."""

    statistics: S
    loglik: Scalar | float = 0.0  # the terms of log L that `density` omits, plus any log-prior
    health: Health | None = None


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

    def pending_gain(self, params: P, statistics: S) -> Scalar | None:
        """Predict the gain in log L from any parameter that only `accelerate` moves."""
        return None

    def extremes(self, params: P, real: Bool[Array, " G"]) -> Bounds:
        """Return the least and greatest of the values that the bounds apply to, or NaN."""
        return jnp.full(2, jnp.nan, jax.tree.leaves(params)[0].dtype)

    def blend(self, running: S, batch: S, step_size: Scalar) -> S:
        """Return the update of stepwise EM, (1 − η)·running + η·batch."""
        return jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)


Kernels = tuple[Kernel, ...]
