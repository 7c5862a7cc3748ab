"""Small numerical tools that both steps use."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")

# Without the highest precision a GPU rounds float32 products to TF32.
einsum: Callable[..., Array] = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


# A product is quicker on transposed features, until there are too many to copy.
TRANSPOSED_CELLS = 6000


def weigh(f: Float[Array, "F n"], z: Float[Array, "G n"]) -> Float[Array, "G F"]:
    """Σ_i z_gi f(x_i), for features f."""
    if f.size > TRANSPOSED_CELLS:
        return einsum("fn,gn->fg", f, z).T
    # The barrier keeps XLA from folding the transpose into the product, which halves its speed.
    return einsum("gn,nf->gf", z, lax.optimization_barrier(f.T))


def epsilon(array: Array) -> float:
    """The rounding unit of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def least_variance(array: Array) -> float:
    """A variance that stands for zero, yet whose logarithm and reciprocal are safe to use."""
    return float(jnp.finfo(array.dtype).tiny) ** 0.5


def choose(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over whole trees."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def once(tree: Tree) -> Tree:
    """Have a CPU work these out once, and not again within each loop that uses them.

    That also makes a program smaller, and so quicker to compile and to load.
    """
    return lax.optimization_barrier(tree)


def apart(function: Callable[..., Tree], always: Bool[Array, ""], *arguments: object) -> Tree:
    """`function(*arguments)`, in a branch that is `always` taken, though XLA cannot know that.

    It would otherwise work the result out again for each entry of a larger array that uses it.
    """
    traced = jax.jit(function)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, *arguments))
    return lax.cond(always, traced, lambda *_: blank, *arguments)


@jax.custom_batching.custom_vmap
def greatest_of_runs(count: Array) -> Array:
    """Under `vmap`, one count for the whole batch. A loop over it then needs no masks."""
    return count


@greatest_of_runs.def_vmap
def _greatest(size: int, mapped: list[bool], count: Array) -> tuple[Array, bool]:
    return greatest_of_runs(count.max(0) if mapped[0] else count), False
