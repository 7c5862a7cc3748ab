"""The interface of a block inside a compiled program, and the plan that fixes a program."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpcm_jax.em.types import Bounds, Choice, Scalar

# A block's own trees of arrays. Components lie along the first axis.
P = TypeVar("P")  # parameters
S = TypeVar("S")  # statistics, among which are the `counts`
PerComponent = Float[Array, "G n"]  # a number for each component and row


class Evidence(NamedTuple):
    """A block's E-step results for a chunk of rows."""

    log_joint: PerComponent  # log π_g + the log-density of the block's columns
    sums: Callable[[PerComponent], object]  # additive statistics, given the responsibilities
    expected: Callable[[PerComponent], Float[Array, "p n"]] | None = None  # the imputed rows


# A function of a chunk's cells. `Kernel.density` first computes all that does not depend on them.
Density = Callable[[Any], Evidence]


class Health(NamedTuple):
    degenerate: Bool[Array, ""]  # some component has collapsed
    losing_digits: Bool[Array, ""]  # a fast E-step is losing precision, but may recover
    imprecise: Bool[Array, ""]  # a fast E-step has lost too much precision to go on


class Kernel(ABC, Generic[P, S]):
    """Pure functions of one run. Make a kernel a frozen dataclass: it is in its program's key."""

    @abstractmethod
    def density(self, params: P, log_weights: Float[Array, " G"]) -> Density:
        """Return the function that does this block's part of the E-step on a chunk."""

    @abstractmethod
    def update(self, statistics: S, previous: P, bounds: Bounds, choice: Choice) -> P:
        """Do this block's M-step."""

    def statistics(self, sums: Any, params: P) -> tuple[S, Scalar | float]:
        """Return the statistics, and the terms of log L that `density` omits plus any log-prior."""
        return sums, 0.0

    @property
    def fast(self) -> bool:
        """True if the E-step trades precision for speed, which `health` must then monitor."""
        return False

    @property
    def series(self) -> bool:
        """True if the posterior may use the series for exp and log in `algebra.py` (for CPUs)."""
        return self.fast

    def e_step_only(self) -> Self:
        """Return a kernel with only this `density`, so that models can share E-step programs."""
        return self

    def health(self, params: P, real: Bool[Array, " G"]) -> Health:
        """Check the components that are not padding for collapse and loss of precision."""
        return Health(*jnp.zeros(3, bool))

    def extremes(self, params: P, real: Bool[Array, " G"]) -> Float[Array, " 2"]:
        """Return the least and greatest of the values that the bounds apply to, or NaN."""
        return jnp.full(2, jnp.nan, jnp.float32)

    def ecme_step(self, params: P, statistics: S) -> tuple[P, Scalar] | None:
        """Return the parameters after an ECME step, and its predicted gain in log L, or None."""
        return None

    def extrapolate(self, statistics: S, earlier: S, momentum: Scalar) -> S:
        """Extrapolate the statistics along EM's last step. No sum may go more than halfway to 0."""

        def ahead(now: Array, before: Array) -> Array:
            new = now + momentum * (now - before)
            return jnp.where(now >= 0, jnp.maximum(new, now / 2), jnp.minimum(new, now / 2))

        return jax.tree.map(ahead, statistics, earlier)

    def blend(self, running: S, batch: S, step_size: Scalar) -> S:
        """Return the update of stepwise EM, (1 − η)·running + η·batch."""
        return jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)


Kernels = tuple[Kernel, ...]


class Plan(NamedTuple):
    """The static settings that a program is compiled for."""

    kernels: Kernels
    g: int  # the number of components, with the padding
    chunk_rows: int
    capacity: int | None  # the most chunks that the program takes; None if rows come in slabs
    views: int | None = None  # the most views that the program takes; None if it takes none
    fixed_weights: bool = False
    guarded: bool = True  # minibatches let the likelihood fall, so it cannot judge their steps
    # True if the program may skip finished runs and empty chunks. Such checks would stall a GPU.
    skips_idle: bool = True
    axis: str | None = None  # the name of the device axis, if each device holds a part of the rows
