"""Starts from a JAX key. Each method gives every row a label."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from rgpcm_jax.errors import whole_number
from rgpcm_jax.kernels import arguments
from rgpcm_jax.kernels.algebra import einsum

KMEANS_ITERATIONS = 100

Labels = Int[Array, " n"]


def start(
    key: Array, x: ArrayLike, n_components: int, method: str = "points"
) -> Float[Array, "n G"]:
    """Draw a first partition of the rows, as responsibilities of 0 and 1.

    "points" gives each row to the nearest of G random rows. "partition" deals the rows into equal
    groups, and "kmeans" runs k-means from a k-means++ start. Only `key` and `x` may be traced.

    >>> x = jnp.arange(12.0).reshape(6, 2)
    >>> start(jax.random.key(0), x, 3, "partition").sum(0).tolist()
    [2.0, 2.0, 2.0]
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    _check_key(key)
    rows = lax.stop_gradient(arguments.by_column(x).T)
    arguments.check_complete(x)
    g = whole_number(n_components, "n_components")
    if g > len(rows):
        raise ValueError(f"n_components is {g}, but x has only {len(rows)} rows.")
    return jax.nn.one_hot(METHODS[method](key, rows, g), g, dtype=rows.dtype)


def random_points(key: Array, x: Float[Array, "n p"], g: int) -> Labels:
    chosen = jax.random.choice(key, len(x), (g,), replace=False)
    labels = _squared_distances(x, x[chosen]).argmin(0)
    # A chosen row keeps its own group even if it repeats another, so that none is empty.
    return labels.at[chosen].set(jnp.arange(g, dtype=labels.dtype))


def random_partition(key: Array, x: Float[Array, "n p"], g: int) -> Labels:
    return jax.random.permutation(key, len(x)) % g


class _Lloyd(NamedTuple):
    centres: Float[Array, "G p"]
    moved: Array
    n_iter: Array


def kmeans(key: Array, x: Float[Array, "n p"], g: int) -> Labels:
    x = x - x.mean(0, keepdims=True)

    def improve(last: _Lloyd) -> _Lloyd:
        members = jax.nn.one_hot(_squared_distances(x, last.centres).argmin(0), g, dtype=x.dtype)
        counts = members.sum(0)[:, None]
        means = einsum("ng,np->gp", members, x) / jnp.maximum(counts, 1)
        centres = jnp.where(counts > 0, means, last.centres)
        return _Lloyd(centres, (centres != last.centres).any(), last.n_iter + 1)

    first = _Lloyd(_spread_centres(key, x, g), jnp.array(True), jnp.int32(0))
    found = lax.while_loop(lambda c: c.moved & (c.n_iter < KMEANS_ITERATIONS), improve, first)
    return _squared_distances(x, found.centres).argmin(0)


def _spread_centres(key: Array, x: Float[Array, "n p"], g: int) -> Float[Array, "G p"]:
    """k-means++: draw each centre by its squared distance from the nearest so far."""

    def draw(nearest: Array, key: Array) -> tuple[Array, Array]:
        chances = jnp.where(jnp.isinf(nearest), 1, nearest)
        centre = x[jax.random.categorical(key, jnp.log(chances))]
        return jnp.minimum(nearest, _squared_distances(x, centre[None])[0]), centre

    return lax.scan(draw, jnp.full(len(x), jnp.inf, x.dtype), jax.random.split(key, g))[1]


def _squared_distances(x: Float[Array, "n p"], centres: Float[Array, "G p"]) -> Float[Array, "G n"]:
    return ((x[None] - centres[:, None]) ** 2).sum(2)


def _check_key(key: object) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (dtype == jnp.uint32 and shape == (2,))):
        raise TypeError(
            "key must be one JAX key, such as jax.random.key(0). For many starts, use jax.vmap "
            "over jax.random.split(key, n)."
        )


METHODS = {"points": random_points, "partition": random_partition, "kmeans": kmeans}
