"""What the kernels pass to each other. G counts components, p columns and n rows."""

from enum import IntEnum
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
Bounds = Float[Array, " 2"]


class Params(NamedTuple):
    """A mixture with covariances Σ_g = D_g diag(eigenvalues_g) D_g′.

    `eigenvectors` holds D_g with one axis in each column. It is `None` where the axes are the
    columns of the data, and has length 1 where all components share them. A component of weight
    0 is padding, and changes nothing.
    """

    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None

    @property
    def degrees_of_freedom(self) -> None:
        """Gaussian components have none."""


class StudentParams(NamedTuple):
    """A mixture of t components. Σ_g is then the scale matrix, and the rest is as in `Params`."""

    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None
    degrees_of_freedom: Any = 10.0  # ν, one for all the components


Mixture = Params | StudentParams


class Rows(NamedTuple):
    """A chunk of data, with the rows along the last axis. An option that is off is `None`."""

    x: Float[Array, "p n"]
    weights: Float[Array, " n"]  # frequencies; 0 for padding
    known: Int[Array, " n"] | None = None  # the row's component, or −1
    log_noise: Float[Array, " n"] | None = None  # log-density of the uniform component
    gaps: Int[Array, "m n"] | None = None  # missing columns; an unused slot j holds p + j


class Chunks(NamedTuple):
    """Chunks of rows along a first axis.

    Where runs have weights or values of their own, those have a second axis, of views.
    """

    rows: Rows
    used: Int[Array, ""] | None = None  # how many hold rows, so that one program serves many n
    squares: Float[Array, "parts p p"] | None = None  # adds up to Σ w x x′, for the linear E-step


class Tails(NamedTuple):
    """What t components add to the statistics. u is a row's weight, which falls with distance."""

    pull: Float[Array, " G"]  # Σ z u
    score: Scalar  # ∂ log L / ∂ν


class Totals(NamedTuple):
    """Sums over rows that belong to no one component."""

    loglik: Scalar
    doubt: Scalar  # −Σ log of each row's greatest responsibility
    noise_count: Scalar | None


class Statistics(NamedTuple):
    """Sums over rows, which add across chunks and devices. d is a row less some origin."""

    counts: Float[Array, " G"]  # Σ z
    sums: Float[Array, "G p"]  # Σ z u d, where u is 1 for a Gaussian
    squares: Float[Array, "#G p *p"]  # Σ z u d d′, or its diagonal
    totals: Totals
    tails: Tails | None = None


class Moments(NamedTuple):
    """Each component's size, mean and covariance S_g: all that the M-step needs."""

    counts: Float[Array, " G"]
    means: Float[Array, "G p"]
    scatter: Float[Array, "#G p *p"]  # S_g, or its diagonal; W alone after the linear E-step
    noise_count: Scalar | None = None
    tails: Tails | None = None


class Status(IntEnum):
    """How a start stands."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    DEGENERATE = 3
    EMPTY = 4
    DROPPED = 5
    IMPRECISE = 6  # the fast E-step lost too many digits; go on with the direct one
