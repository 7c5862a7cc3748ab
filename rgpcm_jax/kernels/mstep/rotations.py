"""Sweeps of plane rotations: Jacobi's for eigenvectors, and Flury's for common axes.

Both keep the axes d_i beside their images S d_i, so that T_ij = d_i′ S d_j is a dot product and a
rotation mixes two whole vectors. Arrays hold the axis first and the batch last, which lets the
processor work on many small matrices at once.
"""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import epsilon

MAX_SWEEPS = 15
UNROLLED_COLUMNS = 16

Angle = tuple[Array, Array]  # (x, y) such that θ = ½ atan2(y, x)


def batch_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Have `vmap` fold its axis into the last axis, which `function` treats as a batch."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def fold(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        folded = []
        for array, has_axis in zip(arrays, mapped, strict=True):
            full = array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
            folded.append(jnp.moveaxis(full, 0, -2).reshape(*full.shape[1:-1], -1))
        result = batched(*folded)
        return jnp.moveaxis(result.reshape(*result.shape[:-1], size, -1), -2, 0), True

    return wraps(function)(batched)


@batch_last
def jacobi(
    axes: Float[Array, "p p B"], images: Float[Array, "p p B"], diagonal: Float[Array, "p B"]
) -> Float[Array, "p p B"]:
    """Rotate the axes until they are eigenvectors of S, whose diagonal is given.

    From the previous EM iteration's axes that takes a few sweeps, and none near convergence.
    """
    p, eps = len(axes), epsilon(axes)
    off_diagonal = ~jnp.eye(p, dtype=bool)[:, :, None]

    def unsettled(axes: Array, images: Array) -> Array:
        t = jnp.abs(_dot(axes[:, None], images[None]))
        # The second term is the rounding error of t, all that a singular matrix can be held to.
        size = eps**0.55 * jnp.abs(_dot(axes, images)) + 16 * eps * _dot(axes**2, diagonal[None])
        width = jnp.sqrt(jnp.abs(size))
        return ((t > width[:, None] * width[None]) & off_diagonal).any((0, 1))

    def sweep(carry: tuple) -> tuple:
        axes, images, moving, count = carry

        def angle(gap: Array, cross: Array, i: Array, j: Array) -> Angle:
            # The smaller of the two rotations that zero T_ij. A settled matrix stays exactly as
            # it is, so that a start does not depend on the others in its batch.
            y = jnp.where(gap[:, 0] < 0, -2 * cross[:, 0], 2 * cross[:, 0])
            return jnp.abs(gap[:, 0]), jnp.where(moving[None], y, 0)

        axes, images = _sweep(axes, images[:, None], angle)
        return axes, images[:, 0], unsettled(axes, images[:, 0]), count + 1

    start = axes, images, unsettled(axes, images), 0
    return lax.while_loop(lambda c: c[2].any() & (c[3] < MAX_SWEEPS), sweep, start)[0]


@batch_last
def flury(
    axes: Float[Array, "p p B"], images: Float[Array, "p G p B"], costs: Float[Array, "p G B"]
) -> Float[Array, "p p B"]:
    """One sweep that lowers Σ_g Σ_i costs_ig T_g,ii, where costs_ig = π_g / b_gi.

    With c_g = costs_ig − costs_jg, the best rotation of axes i and j is by
    θ = ½ atan2(−2 Σ c_g T_g,ij, −Σ c_g (T_g,ii − T_g,jj)).
    """

    def angle(gap: Array, cross: Array, i: Array, j: Array) -> Angle:
        c = _take(costs, i) - _take(costs, j)
        return -(c * gap).sum(1), -2 * (c * cross).sum(1)

    return _sweep(axes, images, angle)[0]


def _sweep(
    axes: Float[Array, "p p B"], images: Float[Array, "p G p B"], angle: Callable[..., Angle]
) -> tuple[Array, Array]:
    """Rotate every pair once, disjoint pairs together, by `angle(T_ii − T_jj, T_ij, i, j)`."""

    def rotate(carry: tuple[Array, Array], pairing: tuple) -> tuple[tuple[Array, Array], None]:
        axes, images = carry
        i, j, partner, pair, side = pairing
        d_i, d_j = _take(axes, i)[:, None], _take(axes, j)[:, None]
        s_i, s_j = _take(images, i), _take(images, j)
        cos, sin = _half_angle(*angle(_dot(d_i, s_i) - _dot(d_j, s_j), _dot(d_i, s_j), i, j))
        cos = jnp.where(side[:, None] == 0, 1, _take(cos, pair))[:, None]
        sin = (side[:, None] * _take(sin, pair))[:, None]
        axes = cos * axes + sin * _take(axes, partner)
        return (axes, cos[:, None] * images + sin[:, None] * _take(images, partner)), None

    *indices, sides = _round_robin(len(axes))
    return lax.scan(rotate, (axes, images), (*indices, sides.astype(axes.dtype)))[0]


def _round_robin(p: int) -> tuple[np.ndarray, ...]:
    """For each round: the pairs (i, j), and each axis's partner, pair and side (±1; 0 to rest)."""
    rounds = p - 1 + p % 2
    shift, turn = np.arange(1, (rounds + 1) // 2), np.arange(rounds)[:, None]
    i, j = (turn + shift) % rounds, (turn - shift) % rounds
    if p % 2 == 0:
        i, j = np.hstack([i, turn]), np.hstack([j, np.full_like(turn, rounds)])
    partner = np.tile(np.arange(p), (rounds, 1))
    pair, side = np.zeros_like(partner), np.zeros_like(partner)
    partner[turn, i], partner[turn, j] = j, i
    pair[turn, i] = pair[turn, j] = np.arange(p // 2)
    side[turn, i], side[turn, j] = 1, -1
    return tuple(table.astype(np.int32) for table in (i, j, partner, pair, side))


def _half_angle(x: Array, y: Array) -> tuple[Array, Array]:
    """Cosine and sine of ½ atan2(y, x), up to a common sign, without trigonometry."""
    size = jnp.abs(x) + jnp.abs(y)
    x, y = jnp.where(size > 0, x / size, 1), jnp.where(size > 0, y / size, 0)
    tangent = y / (jnp.sqrt(x * x + y * y) + jnp.abs(x))
    larger = 1 / jnp.sqrt(1 + tangent * tangent)
    smaller = larger * tangent
    return jnp.where(x >= 0, larger, smaller), jnp.where(x >= 0, smaller, larger)


def _dot(a: Array, b: Array) -> Array:
    """Dot products along the last axis but one. Written out, short ones fuse into a single loop."""
    if a.shape[-2] > UNROLLED_COLUMNS:
        return (a * b).sum(-2)
    terms = jnp.unstack(a * b, axis=-2)
    return sum(terms[1:], terms[0])


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
