"""Starts from a JAX key. Each method gives every row a label."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from rgpcm_jax.errors import InputError, InputTypeError, whole_number
from rgpcm_jax.kernels import arguments, partitions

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
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    _check_key(key)
    rows = lax.stop_gradient(arguments.by_column(x).T)
    arguments.check_complete(x)
    g = whole_number(n_components, "n_components")
    if g > len(rows):
        raise InputError(f"n_components is {g}, but x has only {len(rows)} rows.")
    return jax.nn.one_hot(METHODS[method](key, rows, g), g, dtype=rows.dtype)


def random_points(key: Array, x: Float[Array, "n p"], g: int) -> Labels:
    chosen = jax.random.choice(key, len(x), (g,), replace=False)
    labels = _squared_distances(x, x[chosen]).argmin(0)
    # A chosen row keeps its own group even if it repeats another, so that none is empty.
    return labels.at[chosen].set(jnp.arange(g, dtype=labels.dtype))


def random_partition(key: Array, x: Float[Array, "n p"], g: int) -> Labels:
    return jax.random.permutation(key, len(x)) % g


def kmeans(key: Array, x: Float[Array, "n p"], g: int) -> Labels:
    x = x - x.mean(0, keepdims=True)
    first_key, others_key = jax.random.split(key)
    first = jax.random.randint(first_key, (), 0, len(x))
    draws = jax.random.uniform(others_key, (g - 1, partitions.SEED_TRIES), x.dtype)
    centres, _ = partitions.kmeans(x, jnp.ones(len(x), x.dtype), first, draws, g)
    return _squared_distances(x, centres).argmin(0)


def _squared_distances(x: Float[Array, "n p"], centres: Float[Array, "G p"]) -> Float[Array, "G n"]:
    return ((x[None] - centres[:, None]) ** 2).sum(2)


def _check_key(key: object) -> None:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (dtype == jnp.uint32 and shape == (2,))):
        raise InputTypeError(
            "key must be one JAX key, such as jax.random.key(0). For many starts, use jax.vmap "
            "over jax.random.split(key, n)."
        )


METHODS = {"points": random_points, "partition": random_partition, "kmeans": kmeans}
