"""Small numerical tools for the E-step and the M-step, including a fast exp and log."""

from collections.abc import Callable
from functools import partial
from math import factorial, log, sqrt
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")

# Without the highest precision a GPU rounds float32 products to TF32.
einsum: Callable[..., Array] = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
matmul: Callable[..., Array] = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


# A product is quicker on transposed features, until there are too many to copy.
TRANSPOSED_CELLS = 6000


def weighted_features(f: Float[Array, "F n"], z: Float[Array, "G n"]) -> Float[Array, "G F"]:
    """Compute Σ_i z_gi f(x_i) for features f."""
    if f.size > TRANSPOSED_CELLS:
        return einsum("fn,gn->fg", f, z).T
    # The barrier keeps XLA from folding the transpose into the product, which halves its speed.
    return einsum("gn,nf->gf", z, lax.optimization_barrier(f.T))


def epsilon(array: Array) -> float:
    """Return the machine epsilon of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def least_variance(array: Array) -> float:
    """Return a variance that stands for zero, but has a safe logarithm and reciprocal."""
    return float(jnp.finfo(array.dtype).tiny) ** 0.5


def is_traced(value: object) -> bool:
    """True if any array in `value` is traced, so that its numbers cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_number(value: Any) -> Any:
    """Turn an array without axes into a Python number, and leave anything else as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def choose(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to whole trees."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def barrier(tree: Tree) -> Tree:
    """Make a CPU compute these arrays once, and not again within each loop that uses them.

    That also makes a program smaller, and so quicker to compile and to load.
    """
    return lax.optimization_barrier(tree)


def unfused(function: Callable[..., Tree], always: Bool[Array, ""], *arguments: object) -> Tree:
    """Call `function(*arguments)` in a branch that is `always` taken, which XLA cannot know.

    XLA would otherwise recompute the result for each entry of a larger array that uses it.
    """
    traced = jax.jit(function)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, *arguments))
    return lax.cond(always, traced, lambda *_: blank, *arguments)


@jax.custom_batching.custom_vmap
def batch_max(count: Array) -> Array:
    """Under `vmap`, return the batch's largest count, so that a loop up to it needs no masks."""
    return count


@batch_max.def_vmap
def _greatest(size: int, mapped: list[bool], count: Array) -> tuple[Array, bool]:
    return batch_max(count.max(0) if mapped[0] else count), False


# In float64, XLA's own exp and log are several times slower than the two functions below. Each
# splits off a power of two, by the bits of the number, and sums a series for the rest.
BIAS = 1023
MANTISSA_BITS = 52


def exp_nonpositive(x: Array) -> Array:
    """Compute eˣ = 2ᵏ eʳ for x ≤ 0, with |r| ≤ ½ log 2. Underflow gives exactly 0."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.maximum(x, -BIAS * log(2))
    k = lax.round(x * (1 / log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2⁵² leaves a whole number in the last bits, from where it shifts into the exponent.
    power = _number(_bits(k + (2.0**MANTISSA_BITS + BIAS)) << MANTISSA_BITS)
    return power * polynomial([1 / factorial(j) for j in range(13)], x - k * log(2))


def log_from_one(x: Array) -> Array:
    """Compute log x = k log 2 + 2 artanh((m − 1) / (m + 1)) for finite x = 2ᵏ m ≥ 1, m near 1."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    k = (_bits(x * sqrt(2)) >> MANTISSA_BITS) - BIAS
    m = x * _number((BIAS - k) << MANTISSA_BITS)
    s = (m - 1) / (m + 1)
    series = k.astype(x.dtype) * log(2) + s * polynomial([2 / j for j in range(1, 21, 2)], s * s)
    # Without `where`, XLA hands the series, with the sum after it, to a library that is slow at it.
    return jnp.where(x == 1, 0, series)


def polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _number(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)
