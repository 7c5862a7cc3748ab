"""The types that pass between the steps of EM. G counts components, p columns and n rows.

In a program the arrays are JAX's, and belong to one run. On the host they are NumPy's, with a first
axis for the runs. Each block decides what its own entry in a tuple of blocks holds.
"""

from enum import IntEnum
from typing import Generic, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float
from typing_extensions import TypeVar

A = TypeVar("A", Array, np.ndarray, default=Array)
Scalar = Float[Array, ""]
Bounds = Float[Array, " 2"]


class Counted(Protocol[A]):  # type: ignore[misc]
    """The only part of a block's statistics that the mixture reads."""

    @property
    def counts(self) -> A:
        """The expected number of rows in each component, Σ z, of shape (G,)."""


class Components(NamedTuple, Generic[A]):
    """A mixture's parameters. A component of weight 0 is padding, and changes nothing."""

    weights: A  # (G,)
    noise_weight: A | None
    blocks: tuple


class Statistics(NamedTuple, Generic[A]):
    """The sufficient statistics for the M-step."""

    noise_count: A | None
    blocks: tuple[Counted[A], ...]

    @property
    def counts(self) -> A:
        return self.blocks[0].counts


class Totals(NamedTuple):
    """Sums over rows, which add across chunks and devices."""

    loglik: Scalar
    min_entropy: Scalar  # −Σ log of each row's greatest responsibility, which ICL charges for
    noise_count: Scalar | None
    blocks: tuple[object, ...]


class Rows(NamedTuple, Generic[A]):
    """A chunk of data, with the rows along the last axis. An option that is off is `None`."""

    cells: tuple[object, ...]  # each block's columns, in that block's encoding
    weights: A  # frequencies; 0 for padding
    known: A | None = None  # the row's component, or −1
    log_noise: A | None = None  # log-density of the uniform component
    versions: tuple = ()  # `cells` and `log_noise`, where each view has its own


class Choice(NamedTuple, Generic[A]):
    """Integers that select a run's model within a kernel, so that models can share a program."""

    shared: A  # equal across the batch, since a batched loop or `switch` runs every branch
    own: A


class Control(NamedTuple, Generic[A]):
    """A run's settings. They are all traced, so changing one needs no new program."""

    min_iter: A  # the length of the run's schedule of bounds
    max_iter: A
    tol: A  # the run has converged once it gains less than tol·(1 + |log L|) + atol
    atol: A
    offset: A  # add this to a log-likelihood to get it in the caller's units
    target: A  # the run also stops once this log-likelihood is out of reach
    view: A | None = None  # the index of the run's weights and values, if there are several
    choices: tuple[Choice[A], ...] = ()


class State(NamedTuple, Generic[A]):
    """A run after `n_iter` E-steps. `statistics`, `loglik` and `min_entropy` are at `params`."""

    params: Components[A]
    statistics: Statistics[A]
    loglik: A
    min_entropy: A
    n_iter: A
    status: A
    streak: A | None = None  # accelerated steps in a row, counting the next; −1 after a failure
    earlier: Statistics[A] | None = None  # the previous statistics; None without momentum


class Status(IntEnum):
    """The status of a start, as an integer.

    Attributes:
        RUNNING: 0. It has not stopped yet.
        CONVERGED: 1. The log-likelihood changed by less than the tolerance.
        MAX_ITER: 2. It ran out of iterations.
        DEGENERATE: 3. A covariance is singular to rounding.
        EMPTY: 4. A component lost all its rows.
        DROPPED: 5. Another start went on instead. `run_em` never gives it.
        IMPRECISE: 6. A fast E-step lost too many digits. `run_em` never gives it.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    DEGENERATE = 3
    EMPTY = 4
    DROPPED = 5
    IMPRECISE = 6
