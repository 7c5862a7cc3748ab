"""What passes between the steps of EM. G counts components, p columns and n rows.

In a program the arrays are JAX's, and belong to one run. On the host they are NumPy's, with a first
axis for the runs. What a block keeps in its part of a tuple is its own business.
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
    """All that the mixture reads of a block's statistics."""

    @property
    def counts(self) -> A:
        """(G,) Σ z: each component's rows."""


class Components(NamedTuple, Generic[A]):
    """A mixture's parameters. A component of weight 0 is padding, and changes nothing."""

    weights: A  # (G,)
    noise_weight: A | None
    blocks: tuple


class Statistics(NamedTuple, Generic[A]):
    """All that the M-step needs."""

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

    cells: tuple[object, ...]  # each block's columns, as it has encoded them
    weights: A  # frequencies; 0 for padding
    known: A | None = None  # the row's component, or −1
    log_noise: A | None = None  # log-density of the uniform component
    versions: tuple = ()  # `cells` and `log_noise`, where each view has its own


class Choice(NamedTuple, Generic[A]):
    """Whole numbers that tell a kernel which of its models a run has, with no new program."""

    shared: A  # by the whole batch, since a batched loop or `switch` would go every run's way
    own: A


class Control(NamedTuple, Generic[A]):
    """What a run carries. All of it is traced, so none of it needs a new program."""

    min_iter: A  # the length of its schedule
    max_iter: A
    tol: A  # it has converged once it gains less than tol·(1 + |log L|) + atol
    atol: A
    offset: A  # added to a log-likelihood, gives it in the caller's units
    target: A  # it also stops once it has no hope of this log-likelihood
    view: A | None = None  # which weights and values are its own, if there are several
    choices: tuple[Choice[A], ...] = ()


class State(NamedTuple, Generic[A]):
    """A run after `n_iter` E-steps. `statistics` and the two sums belong to `params`."""

    params: Components[A]
    statistics: Statistics[A]
    loglik: A
    min_entropy: A
    n_iter: A
    status: A
    streak: A | None = None  # accelerated steps in a row, with the next; −1 after one failed
    earlier: Statistics[A] | None = None  # those of the step before; None without momentum


class Status(IntEnum):
    """How a start stands, as an integer.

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
