"""exp and log on the ranges that the E-step needs. In float64, XLA's own are several times slower.

Each splits off a power of two, by the bits of the number, and sums a series for the rest.
"""

from math import factorial, log, sqrt

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

BIAS, MANTISSA_BITS = 1023, 52


def exp_nonpositive(x: Array) -> Array:
    """eˣ = 2ᵏ eʳ for x ≤ 0, with |r| ≤ ½ log 2. It is exactly 0 where eˣ would underflow."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.maximum(x, -BIAS * log(2))
    k = lax.round(x * (1 / log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2⁵² leaves a whole number in the last bits, from where it shifts into the exponent.
    power = _number(_bits(k + (2.0**MANTISSA_BITS + BIAS)) << MANTISSA_BITS)
    return power * polynomial([1 / factorial(j) for j in range(13)], x - k * log(2))


def log_from_one(x: Array) -> Array:
    """log x = k log 2 + 2 artanh((m − 1) / (m + 1)) for finite x = 2ᵏ m ≥ 1, with m near 1."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    k = (_bits(x * sqrt(2)) >> MANTISSA_BITS) - BIAS
    m = x * _number((BIAS - k) << MANTISSA_BITS)
    s = (m - 1) / (m + 1)
    return k.astype(x.dtype) * log(2) + s * polynomial([2 / j for j in range(1, 21, 2)], s * s)


def polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _number(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)
