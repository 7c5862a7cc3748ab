"""What the kernels pass to each other. G counts components, p columns and n rows."""

from enum import IntEnum
from typing import NamedTuple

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


class Rows(NamedTuple):
    """A chunk of data, with the rows along the last axis. An option that is off is `None`."""

    x: Float[Array, "p n"]
    weights: Float[Array, " n"]  # frequencies; 0 for padding
    known: Int[Array, " n"] | None = None  # the row's component, or −1
    log_noise: Float[Array, " n"] | None = None  # log-density of the uniform component
    gaps: Int[Array, "m n"] | None = None  # missing columns; an unused slot j holds p + j
    folds: Int[Array, " n"] | None = None  # for cross-validation


class Statistics(NamedTuple):
    """Sums over rows, which add across chunks and devices. d is a row less some origin."""

    counts: Float[Array, " G"]  # Σ z
    sums: Float[Array, "G p"]  # Σ z d
    squares: Float[Array, "G p *p"]  # Σ z d d′, or its diagonal
    noise_count: Scalar | None
    loglik: Scalar


class Moments(NamedTuple):
    """Each component's size, mean and covariance S_g: all that the M-step needs."""

    counts: Float[Array, " G"]
    means: Float[Array, "G p"]
    scatter: Float[Array, "G p *p"]  # S_g, or its diagonal
    noise_count: Scalar | None = None


class Status(IntEnum):
    """How a start stands."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    DEGENERATE = 3
    EMPTY = 4
    DROPPED = 5
    IMPRECISE = 6  # the fast E-step lost too many digits; repeat the run with the direct one
