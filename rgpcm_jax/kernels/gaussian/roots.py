"""The one-dimensional solver behind the eigenvalue rules that have no closed form."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from rgpcm_jax.kernels.algebra import epsilon
from rgpcm_jax.kernels.block import Scalar

MAX_STEPS = 100


def find_root(
    rising: Callable[[Scalar], tuple[Scalar, Scalar]], low: Scalar, high: Scalar, guess: Scalar
) -> Scalar:
    """Find where a non-decreasing function crosses zero in [low, high], or else the nearer end.

    `rising` gives the value and the slope. Newton's steps land on the root of a piecewise linear
    function exactly; one that leaves the bracket gives way to bisection.
    """
    rounding = 4 * epsilon(guess)

    def step(carry: tuple) -> tuple:
        x, low, high, _, count = carry
        value, slope = rising(x)
        low = jnp.where(value < 0, x, low)
        high = jnp.where(value > 0, x, high)
        newton = jnp.where(value == 0, x, x - value / slope)
        settled = jnp.abs(newton - x) <= rounding * (1 + jnp.abs(x))
        inside = settled | ((low < newton) & (newton < high))
        new = jnp.where(inside, newton, (low + high) / 2)
        return new, low, high, jnp.abs(new - x) > rounding * (1 + jnp.abs(x)), count + 1

    start = jnp.clip(guess, low, high), low, high, True, 0
    return lax.while_loop(lambda carry: carry[3] & (carry[4] < MAX_STEPS), step, start)[0]
