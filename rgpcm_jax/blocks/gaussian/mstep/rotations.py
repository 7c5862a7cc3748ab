"""Sweeps of plane rotations: Jacobi's for eigenvectors, and Flury's for common axes.

Both rotate the axes D together with T = D′SD. The arrays are laid out as `small.py` describes, with
`axes[k, i]` the k-th coordinate of axis i.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.padding import MOST_BLANKS
from rgpcm_jax.blocks.gaussian.small import batch_last, dot, packed_product, positions, take
from rgpcm_jax.em.algebra import epsilon

MAX_SWEEPS = 15

Angle = tuple[Array, Array]  # (x, y) such that θ = ½ atan2(y, x)


class _Seats(NamedTuple):
    """After each round the axes move up one seat, so that the same seats always make a pair."""

    rounds: int
    pairs: np.ndarray  # (2, rounds, pairs): the axes i and j that meet
    axes: tuple[np.ndarray, ...]  # for each new seat: its axis, the partner, their pair, ±1 or 0
    angles: tuple[np.ndarray, ...]  # where each pair's T_ii, T_jj and T_ij lie
    entries: tuple[np.ndarray, ...]  # the four old entries of T that make each new one


@batch_last
def jacobi(
    axes: Float[Array, "p p B"], scatter: Float[Array, "p p B"], blanks: Array | None = None
) -> tuple[Float[Array, "p B"], Float[Array, "p p B"]]:
    """Rotate the axes until they are eigenvectors of S. Gives the eigenvalues, rising, and them.

    From the previous EM iteration's axes that takes a few sweeps, and none near convergence.
    """
    p, eps, seats = len(axes), epsilon(axes), _seats_for(len(axes), blanks)
    diagonal, (a, b) = positions(p).diagonal(), np.triu_indices(p, 1)
    # The rounding error of T, which is all that a singular matrix can be held to.
    rounding = 16 * eps * dot(axes**2, jnp.diagonal(scatter).T[:, None])

    def unsettled(t: Array) -> Array:
        width = jnp.sqrt(eps**0.55 * jnp.abs(take(t, diagonal)) + jnp.abs(rounding))
        excess = jnp.abs(take(t, positions(p)[a, b])) - take(width, a) * take(width, b)
        return reduce(jnp.logical_or, jnp.unstack(excess > 0))

    def sweep(carry: tuple) -> tuple:
        axes, t, moving, count = carry

        def angle(gap: Array, cross: Array, _: Array) -> Angle:
            # The smaller of the two rotations that zero T_ij. A settled matrix stays exactly as
            # it is, so that a start does not depend on the others in its batch.
            y = jnp.where(gap < 0, -2 * cross, 2 * cross)
            return jnp.abs(gap), jnp.where(moving[None], y, 0)

        axes, t = _sweep(axes, t, angle, seats)
        return axes, t, unsettled(t), count + 1

    t = packed_product(axes, dot(scatter[:, :, None], axes[:, None]))
    start = axes, t, unsettled(t), 0
    axes, t, *_ = lax.while_loop(lambda c: c[2].any() & (c[3] < MAX_SWEEPS), sweep, start)
    values = take(t, diagonal)
    order = _sorting_matrix(values)
    return dot(values[:, None], order), dot(axes.swapaxes(0, 1)[:, :, None], order[:, None])


@batch_last
def flury(
    axes: Float[Array, "p p B"],
    t: Float[Array, "pairs G B"],
    costs: Float[Array, "p G B"],
    blanks: Array | None = None,
) -> tuple[Float[Array, "p G B"], Float[Array, "p p B"]]:
    """One sweep that lowers Σ_g Σ_i costs_ig T_g,ii, where costs_ig = π_g / b_gi.

    With c_g = costs_ig − costs_jg, the best rotation of axes i and j is by
    θ = ½ atan2(−2 Σ c_g T_g,ij, −Σ c_g (T_g,ii − T_g,jj)). Gives the new T_g,ii and axes.
    """
    seats = _seats_for(len(axes), blanks)
    i, j = jnp.asarray(seats.pairs)

    def angle(gap: Array, cross: Array, turn: Array) -> Angle:
        c = (take(costs, i[turn]) - take(costs, j[turn])).swapaxes(0, 1)
        return -dot(c, gap.swapaxes(0, 1)), -2 * dot(c, cross.swapaxes(0, 1))

    axes, t = _sweep(axes, t, angle, seats)
    return take(t, positions(len(axes)).diagonal()), axes


def _sweep(
    axes: Array, t: Array, angle: Callable[..., Angle], seats: _Seats
) -> tuple[Array, Array]:
    """Rotate every pair once, disjoint pairs together, by `angle(T_ii − T_jj, T_ij, round)`."""
    (own, other, pair, side), (ii, jj, ij), entries = seats.axes, seats.angles, seats.entries
    side, (a, b) = side.astype(axes.dtype)[:, None], np.triu_indices(len(axes))

    def rotate(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        axes, t = carry
        cos, sin = _half_angle(*angle(take(t, ii) - take(t, jj), take(t, ij), turn))
        cos, sin = jnp.where(side == 0, 1, take(cos, pair)), take(sin, pair) * side
        axes = cos[None] * take(axes, own, 1) + sin[None] * take(axes, other, 1)
        if t.ndim > cos.ndim:
            cos, sin = cos[:, None], sin[:, None]

        def row(k: int) -> Array:
            return take(cos, b) * take(t, entries[k]) + take(sin, b) * take(t, entries[k + 1])

        return axes, take(cos, a) * row(0) + take(sin, a) * row(2)

    return lax.fori_loop(0, seats.rounds, rotate, (axes, t))


def _seats_for(p: int, blanks: Array | None = None) -> _Seats:
    """Blank axes sit out, so that the real ones turn as they would alone."""
    if blanks is None:
        return _seats(p, 0)
    each = [_seats(p, count) for count in range(min(p, MOST_BLANKS + 1))]
    return jax.tree.map(
        lambda *tables: take(jnp.asarray(np.array(tables, np.int32)), blanks), *each
    )


@cache
def _seats(width: int, blanks: int) -> _Seats:
    """A round-robin, in which one axis rests if their number is odd."""
    p, at, (a, b) = width - blanks, positions(width), np.triu_indices(width)
    rounds = p - 1 + p % 2
    shift, turn = np.arange(1, (rounds + 1) // 2), np.arange(width - 1 + width % 2)[:, None]
    left, right = (turn + shift) % rounds, (turn - shift) % rounds
    if p % 2 == 0:
        left, right = np.hstack([left, turn % rounds]), np.hstack([right, 0 * turn + rounds])
    i, j = left[0] + blanks, right[0] + blanks
    partner, pair, side = np.arange(width), np.zeros(width, int), np.zeros(width, int)
    partner[i], partner[j] = j, i
    pair[i] = pair[j] = np.arange(len(i))
    side[i], side[j] = 1, -1
    own = np.r_[:blanks, blanks + np.r_[1:rounds, 0, rounds:p]]
    other, pairs = partner[own], np.zeros((2, len(turn), width // 2), int)
    pairs[..., : len(i)] = left + blanks, right + blanks
    i, j = pairs[:, 0]
    entries = tuple(at[first[a], second[b]] for first in (own, other) for second in (own, other))
    angles = at[i, i], at[j, j], at[i, j]
    return _Seats(rounds, pairs, (own, other, pair[own], side[own]), angles, entries)


def _half_angle(x: Array, y: Array) -> tuple[Array, Array]:
    """Cosine and sine of ½ atan2(y, x), up to a common sign, without trigonometry."""
    size = jnp.abs(x) + jnp.abs(y)
    x, y = jnp.where(size > 0, x / size, 1), jnp.where(size > 0, y / size, 0)
    tangent = y / (jnp.sqrt(x * x + y * y) + jnp.abs(x))
    larger = 1 / jnp.sqrt(1 + tangent * tangent)
    smaller = larger * tangent
    return jnp.where(x >= 0, larger, smaller), jnp.where(x >= 0, smaller, larger)


def _sorting_matrix(values: Float[Array, "p B"]) -> Float[Array, "p p B"]:
    """The permutation that sorts the values. Counting ranks is much faster than XLA's sort."""
    index = np.arange(len(values))
    mine, other = values[None], values[:, None]
    ahead = (other < mine) | ((other == mine) & (index[:, None] < index)[:, :, None])
    rank = ahead.astype(values.dtype).sum(0)
    return (rank[:, None] == index.astype(values.dtype)[None, :, None]).astype(values.dtype)
