"""The types of a whole mixture, which pass between the steps of EM.

G counts components, p columns and n rows. In a program the arrays are JAX's, and belong to one run.
The engine keeps them as NumPy's, with a first axis for the runs. Each block decides what its own
entry in a tuple of blocks holds.
"""

from collections.abc import Callable
from math import log
from typing import Generic, NamedTuple, Protocol, TypeVar

from rgpcm_jax.kernels.block import A, Choice, Kernels, Scalar


class Counted(Protocol[A]):  # type: ignore[misc]
    """The only part of a block's statistics that the mixture reads."""

    @property
    def counts(self) -> A:
        """The expected number of rows in each component, Σ z, of shape (G,)."""


class Mixture(NamedTuple):
    """What is being fitted: a kernel for each block of columns, with its settings."""

    kernels: Kernels
    choices: tuple[Choice, ...]
    fixed_weights: bool = False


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
    invalid: Scalar | None = None  # True if a user's E-step gave NaN or negative weights


class Rows(NamedTuple, Generic[A]):
    """A chunk of data, with the rows along the last axis. An option that is off is `None`."""

    cells: tuple[object, ...]  # each block's columns, in that block's encoding
    weights: A  # frequencies; 0 for padding
    known: A | None = None  # the row's component, or −1
    log_noise: A | None = None  # log-density of the uniform component


Number = TypeVar("Number")


def penalty(criterion: str, n: Number, log: Callable = log) -> Number:
    """Return the penalty per parameter on `n` rows. ICL uses BIC's, plus the labels' entropy."""
    return 2.0 if criterion == "aic" else log((n + 2) / 24 if criterion == "sabic" else n)  # type: ignore[operator, return-value]
