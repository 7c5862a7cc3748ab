"""What a block does inside a program, and what a program is compiled for."""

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
Shares = Float[Array, "G n"]


class Evidence(NamedTuple):
    """What a block makes of a chunk of rows."""

    log_joint: Shares  # log π_g + the log-density of its columns
    sums: Callable[[Shares], object]  # additive statistics, given the responsibilities
    expected: Callable[[Shares], Float[Array, "p n"]] | None = None  # the rows with gaps filled


# From a chunk's cells. Whatever does not depend on them is worked out once, before it is returned.
Density = Callable[[Any], Evidence]


class Health(NamedTuple):
    degenerate: Bool[Array, ""]  # some component has collapsed
    losing_digits: Bool[Array, ""]  # a fast E-step is short of digits, which may pass
    imprecise: Bool[Array, ""]  # ... and will not


class Kernel(ABC, Generic[P, S]):
    """Pure functions of one run. It is part of a program's name, so make it a frozen dataclass."""

    @abstractmethod
    def density(self, params: P, log_weights: Float[Array, " G"]) -> Density:
        """The E-step."""

    @abstractmethod
    def update(self, statistics: S, previous: P, bounds: Bounds, choice: Choice) -> P:
        """The M-step."""

    def statistics(self, sums: Any, params: P) -> tuple[S, Scalar | float]:
        """From the sums over all rows. The number is what `density` left out, and any `LogPrior`."""
        return sums, 0.0

    @property
    def fast(self) -> bool:
        """Whether the E-step gives up digits for speed. `health` must then watch it."""
        return False

    @property
    def series(self) -> bool:
        """Whether the posterior may use the series of `elementary.py`, which suit a CPU."""
        return self.fast

    def e_step_only(self) -> Self:
        """A kernel with the same `density`, so that models can share its programs."""
        return self

    def health(self, params: P, real: Bool[Array, " G"]) -> Health:
        """Judge the components that are not padding."""
        return Health(*jnp.zeros(3, bool))

    def extremes(self, params: P, real: Bool[Array, " G"]) -> Float[Array, " 2"]:
        """The least and greatest of what the bounds apply to, or NaN."""
        return jnp.full(2, jnp.nan, jnp.float32)

    def ecme_step(self, params: P, statistics: S) -> tuple[P, Scalar] | None:
        """A step that EM would be slow to take, and the gain in log L that it promises."""
        return None

    def extrapolate(self, statistics: S, earlier: S, momentum: Scalar) -> S:
        """Carry on along EM's last step. No sum may go more than halfway to 0."""

        def ahead(now: Array, before: Array) -> Array:
            new = now + momentum * (now - before)
            return jnp.where(now >= 0, jnp.maximum(new, now / 2), jnp.minimum(new, now / 2))

        return jax.tree.map(ahead, statistics, earlier)

    def blend(self, running: S, batch: S, step_size: Scalar) -> S:
        """Stepwise EM: (1 − η)·running + η·batch."""
        return jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)


Kernels = tuple[Kernel, ...]


class Plan(NamedTuple):
    """What a program is compiled for."""

    kernels: Kernels
    g: int  # with the padding
    chunk_rows: int
    capacity: int | None  # chunks that it has room for; None where rows go through in slabs
    views: int | None = None  # the same for views of the rows, if that does not follow the data
    fixed_weights: bool = False
    guarded: bool = True  # minibatches let the likelihood fall, so it cannot judge their steps
    skips_idle: bool = (
        True  # it may skip finished runs and empty chunks, which a GPU would wait for
    )
    axis: str | None = None  # that of the devices, where each holds a part of the rows
