"""The moments of a standard normal or t variable e that is known to lie between l and h.

A t is a normal whose precision is a weight u ~ Gamma(ν/2, ν/2). With f the density, and P the
probability of the interval,

    E(u e) = (f(l) − f(h)) / P        E(u e²) = 1 + (l f(l) − h f(h)) / P

For the t, E(uˢ) follows from the interval's probability under ν + 2s degrees of freedom. Those for
s = ½ and 1 give the gamma distribution that is most like u's.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from rgpcm_jax.kernels.algebra import epsilon, exp_nonpositive, log_from_one, polynomial

# This stands for an infinite end, and can be squared in float32.
FAR = 1e8


class Truncated(NamedTuple):
    log_mass: Array  # log P
    weight: Array | float  # E(u)
    mean: Array  # E(u e) / E(u)
    variance: Array  # E(u (e − mean)²)
    degrees: Array | None  # twice the shape of the gamma distribution that approximates u's


def truncated(lower: Array, upper: Array, nu: Array | None) -> Truncated:
    width = upper - lower
    lower = jnp.clip(lower, -FAR, FAR)
    upper = jnp.clip(upper, -FAR, FAR)
    # Probabilities keep their digits in the lower tail, so an interval in the upper is mirrored.
    mirrored = lower + upper > 0
    ends = jnp.where(mirrored[None], -jnp.stack([upper, lower]), jnp.stack([lower, upper]))
    # Across a narrow interval the differences lose their digits, and the density is nearly flat.
    narrow = (width < epsilon(width) ** 0.25) | (lower == upper)
    middle = ends.mean(0)
    weight: Array | float = 1.0
    if nu is None:
        log_mass = _log_mass(*ends)
        degrees = None
    else:
        more = nu[None] + jnp.arange(3, dtype=nu.dtype)[:, None]
        scores = _normal_score(ends[:, None] ** 2 / nu[None, None], more[None])
        log_mass, half, whole = _log_mass(*(jnp.sign(ends)[:, None] * scores))
        weight = jnp.where(narrow, (nu + 1) / (nu + middle**2), jnp.exp(whole - log_mass))
        degrees = 1 / jnp.clip(1 / nu + 2 * (whole - 2 * half + log_mass), 1 / (nu + 1), 1 / nu)
        degrees = jnp.where(narrow, nu + 1, degrees)
    log_heights = _log_density(ends, nu)
    low, high = jnp.exp(log_heights - log_mass[None])
    mean = jnp.where(narrow, middle, jnp.clip((low - high) / weight, ends[0], ends[1]))
    variance = jnp.clip(1 + ends[0] * low - ends[1] * high - weight * mean**2, 0, 1)
    return Truncated(
        jnp.where(narrow, log_heights.mean(0) + jnp.log(jnp.minimum(width, 1)), log_mass),
        weight,
        jnp.where(mirrored, -mean, mean),
        jnp.where(narrow, 0, variance),
        degrees,
    )


def _log_mass(low: Array, high: Array) -> Array:
    """Return log (Φ(h) − Φ(l)) for l ≤ −|h|, which stays finite however far out l and h lie."""
    below = _scaled_tail(-low) * exp_nonpositive((high - low) * (high + low) / 2)
    within = _scaled_tail(abs(high))
    across = 1 - exp_nonpositive(-(high**2) / 2) * (within + below)
    return jnp.log(jnp.where(high > 0, across, within - below)) - jnp.minimum(high, 0) ** 2 / 2


def _scaled_tail(e: Array) -> Array:
    """Return Φ(−e) exp(e²/2) for e ≥ 0. XLA's `log_ndtr` takes several times as long."""
    share = 4 / (4 + e)
    return share * polynomial(_tail_coefficients(), 2 * share - 1)


@cache
def _tail_coefficients() -> list[float]:
    """Fit the scaled tail by a polynomial in 4 / (4 + e), which is accurate to 14 digits."""
    series = Chebyshev.interpolate(lambda s: erfcx(8**0.5 * (1 - s) / (1 + s)) / (1 + s), 20)
    return series.convert(kind=Polynomial).coef.astype(float).tolist()


def _log_density(e: Array, nu: Array | None) -> Array:
    if nu is None:
        return -0.5 * (e**2 + jnp.log(2 * jnp.pi))
    # Stirling's series for log Γ((ν + 1)/2) − log Γ(ν/2) − ½ log(ν/2).
    height = polynomial([-1 / 4, 1 / 24, -1 / 20], nu**-2) / nu - 0.5 * jnp.log(2 * jnp.pi)
    return height[None] - (nu[None] + 1) / 2 * log_from_one(1 + e**2 / nu[None])


def _normal_score(stretch: Array, nu: Array) -> Array:
    """Return Φ⁻¹ of the t's distribution function at e² = ν·stretch, by Hill's (1970) expansion.

    The exact function is a continued fraction, which would take most of the E-step's time.
    """
    y = (nu - 0.5) * log_from_one(1 + stretch)
    b = 48 * (nu - 0.5) ** 2
    rest = (0.4 * y**3 + 3.3 * y**2 + 24 * y + 85.5) / (0.8 * y**2 + 100 + b)
    return jnp.sqrt(y) * (1 + (y + 3 - rest) / b)
