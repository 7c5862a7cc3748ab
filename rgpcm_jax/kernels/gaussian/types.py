"""The Gaussian block's trees of arrays: parameters, statistics and encoded data."""

from math import pi
from typing import Generic, NamedTuple

from jaxtyping import Array, Float

from rgpcm_jax.kernels.block import A

Variances = Float[Array, "G p"]
Shares = Float[Array, " G"]


class Outside(NamedTuple, Generic[A]):
    """The directions that a fit in a span leaves out. All components share them."""

    variance: A
    directions: A  # how many


class GaussianParams(NamedTuple, Generic[A]):
    """Components with Σ_g = D_g diag(eigenvalues_g) D_g′."""

    means: A  # (G, p)
    eigenvalues: A  # (G, p)
    axes: A | None = None  # (G, p, p): D; of length 1 where shared, and None for the identity
    degrees_of_freedom: A | None = None  # ν of t components, for which Σ is the scale matrix
    outside: Outside[A] | None = None
    blanks: A | None = None  # how many of the first columns are padding
    n_unused: A | None = None  # the parameters that columns set aside do not use


class Tails(NamedTuple, Generic[A]):
    """What t components add to the statistics. u is a row's weight, which falls with distance."""

    weighted_counts: A  # (G,) Σ z u
    score: A  # ∂ log L / ∂ν


class Sums(NamedTuple, Generic[A]):
    """Sums over rows. d is a row less some origin."""

    counts: A  # (G,) Σ z
    first: A  # (G, p) Σ z d
    second: A  # (G, p, p) Σ z d d′, or its diagonal


class Moments(NamedTuple, Generic[A]):
    """Each component's size, mean and covariance S_g: all that the M-step needs."""

    counts: A
    means: A
    scatter: A  # (G, p, p) S_g, or its diagonal; W alone after the linear E-step
    tails: Tails[A] | None = None


class Intervals(NamedTuple, Generic[A]):
    """The intervals of k columns' cells. The ends are infinite if missing, and equal if exact."""

    lower: A  # (k, n)
    upper: A
    columns: A  # (k,)
    used: A  # how many of the columns, from the first on, have any cell that is not exact


class Cells(NamedTuple, Generic[A]):
    """A chunk of the block's columns."""

    x: A  # (p, n)
    missing_at: A | None = None  # (m, n) missing columns; an unused slot j holds p + j
    squares: A | None = None  # Σ w x x′ or its diagonal, for the linear E-step
    outside: A | None = None  # (n,) squared distances from the span
    intervals: Intervals[A] | None = None  # in place of `missing_at`, where there are ties


# Blank columns pad a table to one of these widths, so that one program serves several. They come
# first and hold zeros. Each keeps its own axis, and a variance at which it adds nothing to log f.
WIDTHS = (4, 6, 10, 14, 20, 26, 32)
MOST_BLANKS = 5
BLANK_VARIANCE = 1 / (2 * pi)
