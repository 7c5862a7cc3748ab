"""Tools for many small matrices at once.

A processor gains little from working along a row of five numbers. These arrays therefore hold the
batch on their last axis, and a symmetric matrix is packed as its upper triangle, row by row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import barrier

# Up to this many terms, a sum that is written out beats a matrix product.
UNROLLED_COLUMNS = 16


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have `vmap` fold its axis into the last axis, which `function` treats as a batch.

    None, and scalars that the whole batch shares, pass as they are.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def fold(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        folded = []
        for array, has_axis in zip(arrays, mapped, strict=True):
            if array is not None and array.ndim:
                full = array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
                array = jnp.moveaxis(full, 0, -2).reshape(*full.shape[1:-1], -1)
            folded.append(array)
        results = jax.tree.map(
            lambda result: jnp.moveaxis(result.reshape(*result.shape[:-1], size, -1), -2, 0),
            batched(*folded),
        )
        return results, jax.tree.map(lambda _: True, results)

    # JAX cannot transpose a `custom_vmap`, so derivatives are those of the function itself.
    differentiable = jax.custom_jvp(lambda *arrays: batched(*arrays))
    differentiable.defjvp(partial(jax.jvp, function))
    return differentiable


def positions(p: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix lies in its packed form."""
    table = np.zeros((p, p), int)
    i, j = np.triu_indices(p)
    table[i, j] = table[j, i] = np.arange(len(i))
    return table


def take(array: Array, index: Array | np.ndarray, axis: int = 0) -> Array:
    """Index with a table that is known to be in range."""
    where = (slice(None),) * axis + (index.astype(np.int32),)
    return array.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def dot(a: Float[Array, "k ..."], b: Float[Array, "k ..."]) -> Array:
    """Return Σ_k a_k b_k. Written out, a short sum fuses into a single loop."""
    if len(a) > UNROLLED_COLUMNS:
        return (a * b).sum(0)
    terms = [u * v for u, v in zip(jnp.unstack(a), jnp.unstack(b), strict=True)]
    return sum(terms[1:], terms[0])


def pack(matrices: Array, axis: int = 0) -> Array:
    """Pack the symmetric matrices that lie along `axis` and the next."""
    p = matrices.shape[axis]
    i, j = np.triu_indices(p)
    return take(lax.collapse(matrices, axis, axis + 2), i * p + j, axis)


def packed_product(a: Float[Array, "k p ..."], b: Float[Array, "k p ..."]) -> Array:
    """Return A′B, which must be symmetric, in packed form."""
    i, j = np.triu_indices(a.shape[1])
    a, b = barrier((a, b))
    return barrier(dot(take(a, i, 1), take(b, j, 1)))
