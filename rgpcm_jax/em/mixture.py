"""The types of a whole mixture, which pass between the steps of EM.

G counts components, p columns and n rows. In a program the arrays are JAX's, and belong to one run.
On the host they are NumPy's, with a first axis for the runs. Each block decides what its own entry
in a tuple of blocks holds.
"""

from collections.abc import Callable, Hashable, Iterable
from enum import IntEnum
from math import log
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from rgpcm_jax.em.block import A, Block, Choice, Kernels, Part, Scalar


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
    icl_entropy: Scalar  # −Σ log of each row's greatest responsibility, which ICL charges for
    noise_count: Scalar | None
    blocks: tuple[object, ...]


class Rows(NamedTuple, Generic[A]):
    """A chunk of data, with the rows along the last axis. An option that is off is `None`."""

    cells: tuple[object, ...]  # each block's columns, in that block's encoding
    weights: A  # frequencies; 0 for padding
    known: A | None = None  # the row's component, or −1
    log_noise: A | None = None  # log-density of the uniform component
    by_view: tuple = ()  # `cells` and `log_noise`, where each view has its own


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
    """A run after `n_iter` E-steps. `statistics`, `loglik` and `icl_entropy` are at `params`."""

    params: Components[A]
    statistics: Statistics[A]
    loglik: A
    icl_entropy: A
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


class Plan(NamedTuple):
    """The static settings that a program is compiled for."""

    kernels: Kernels
    g: int  # the number of components, with the padding
    chunk_rows: int
    capacity: int | None  # the most chunks that the program takes; None if rows come in slabs
    views: int | None = None  # the most views that the program takes; None if it takes none
    fixed_weights: bool = False
    monotone: bool = True  # minibatches let the likelihood fall, so it cannot judge their steps
    # True if the program may skip finished runs and empty chunks. Such checks would stall a GPU.
    skips_idle: bool = True
    axis: str | None = None  # the name of the device axis, if each device holds a part of the rows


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

    def begin(
        self, statistics: Statistics[np.ndarray], previous: Components[np.ndarray] | None = None
    ) -> MStepInput:
        """Return starts whose first M-step uses `statistics`, and continues from any `previous`."""
        counts, unknown = statistics.counts, (None,) * len(self.blocks)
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
    whole = np.zeros((len(array), g, *array.shape[2:]), array.dtype)
    whole[:, : array.shape[1]] = array
    return whole


Number = TypeVar("Number")


def penalty(criterion: str, n: Number, log: Callable = log) -> Number:
    """Return the penalty per parameter on `n` rows. ICL uses BIC's, plus the labels' entropy."""
    return 2.0 if criterion == "aic" else log((n + 2) / 24 if criterion == "sabic" else n)  # type: ignore[operator, return-value]
