"""Sweeps of plane rotations: Jacobi's for eigenvectors, and Flury's for common axes.

Both rotate the axes D together with T = D′SD. The arrays are laid out as `small.py` describes, with
`axes[k, i]` the k-th coordinate of axis i.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rgpcm_jax.kernels.algebra import barrier, choose, epsilon
from rgpcm_jax.kernels.gaussian.small import positions, take
from rgpcm_jax.kernels.gaussian.types import MOST_BLANKS, WIDTHS

MAX_SWEEPS = 15
# Beyond this many columns, sums that are written out would take too long to compile.
UNROLLED = WIDTHS[-1]

Angle = tuple[Array, Array]  # (x, y) such that θ = ½ atan2(y, x)


class _RoundRobin(NamedTuple):
    """A round-robin schedule. The axes move up a seat each round, so pairs keep their seats."""

    rounds: int
    pairs: np.ndarray  # (2, rounds, pairs): the axes i and j that meet
    axes: tuple[np.ndarray, ...]  # for each new seat: its axis, the partner, their pair, ±1 or 0
    angles: tuple[np.ndarray, ...]  # where each pair's T_ii, T_jj and T_ij lie
    entries: tuple[np.ndarray, ...]  # the four old entries of T that make each new one


class _Sweep(NamedTuple):
    axes: Array
    t: Array
    moving: Array  # the matrices that Jacobi's method has yet to settle
    done: Array  # the number of sweeps so far


def rotate(
    g: int,
    axes: Float[Array, "p p B"],
    t: Float[Array, "pairs B"],
    costs: Float[Array, "p B"] | None,
    jacobi: Bool[Array, " B"] | None,
    rounding: Float[Array, "p B"] | None,
    blanks: Array | None,
) -> tuple[Float[Array, "p B"], Float[Array, "p p B"]]:
    """Rotate the axes of each run's `g` components by either method. Return the new T_ii and axes.

    Flury's method lowers Σ_g Σ_i costs_ig T_g,ii, where costs_ig = π_g / b_gi, or 0 for a run that
    does not use it. With c_g = costs_ig − costs_jg, the best rotation of the common axes i and j is
    by θ = ½ atan2(−2 Σ c_g T_g,ij, −Σ c_g (T_g,ii − T_g,jj)).

    The method of `jacobi` zeroes each T_g,ij, and ends with T_g,ii rising. One sweep of either
    never lowers the likelihood. Given T's `rounding` error, Jacobi's sweeps run to convergence.
    """
    p = len(axes)
    seats = _round_robin_for(len(axes), blanks)
    diagonal = positions(p).diagonal()
    a, b = np.triu_indices(p, 1)

    def common_angle(diff: Array, cross: Array, turn: Array, costs: Array) -> Angle:
        i, j = jnp.asarray(seats.pairs)[:, turn]
        terms = (take(costs, j) - take(costs, i))[None] * jnp.stack([diff, 2 * cross])
        x, y = jnp.repeat(terms.reshape(2, len(diff), -1, g).sum(3), g, axis=2)
        return x, y

    if jacobi is None:
        assert costs is not None
        axes, t = _sweep(axes, t, partial(common_angle, costs=costs), seats, seats.rounds)
        return take(t, diagonal), axes

    def unsettled(t: Array) -> Bool[Array, " B"]:
        if rounding is None:
            return jacobi
        width = jnp.sqrt(epsilon(t) ** 0.55 * jnp.abs(take(t, diagonal)) + rounding)
        excess = jnp.abs(take(t, positions(p)[a, b])) - take(width, a) * take(width, b)
        if p > UNROLLED:
            return jacobi & (excess > 0).any(0)
        return jacobi & reduce(jnp.logical_or, jnp.unstack(excess > 0))

    def sweep(last: _Sweep) -> _Sweep:
        def angle(diff: Array, cross: Array, turn: Array) -> Angle:
            # The smaller of the two rotations that zero T_ij. A settled matrix stays exactly as
            # it is, so that a run does not depend on the others in its batch.
            y = jnp.where(diff < 0, -2 * cross, 2 * cross)
            jacobi_angle = jnp.abs(diff), jnp.where(last.moving[None], y, 0)
            if costs is None:
                return jacobi_angle
            common = common_angle(diff, cross, turn, jnp.where(last.done == 0, costs, 0))
            return choose(jacobi[None], jacobi_angle, common)

        turning = last.moving.any() | (costs is not None and costs[0].any())  # or all are diagonal
        axes, t = _sweep(last.axes, last.t, angle, seats, jnp.where(turning, seats.rounds, 0))
        return _Sweep(axes, t, unsettled(t), last.done + 1)

    def go_on(last: _Sweep) -> Array:
        return (last.done == 0) | (last.moving.any() & (last.done < MAX_SWEEPS))

    first = _Sweep(axes, t, unsettled(t), jnp.int32(0))
    axes, t, *_ = sweep(first) if rounding is None else lax.while_loop(go_on, sweep, first)
    values = take(t, diagonal)
    order = barrier(_rising(barrier(jnp.where(jacobi[None], values, 0))))
    along = partial(jnp.take_along_axis, mode="promise_in_bounds")
    return along(values, order, 0), along(axes, order[None], 1)


def _sweep(
    axes: Array, t: Array, angle: Callable[..., Angle], seats: _RoundRobin, rounds: Array | int
) -> tuple[Array, Array]:
    """Rotate every pair once, disjoint pairs together, by `angle(T_ii − T_jj, T_ij, round)`."""
    own, other, pair, side = seats.axes
    ii, jj, ij = seats.angles
    entries = seats.entries
    side = side.astype(axes.dtype)[:, None]
    a, b = np.triu_indices(len(axes))

    def turn(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        axes, t = carry
        cos, sin = _half_angle(*angle(take(t, ii) - take(t, jj), take(t, ij), k))
        cos = jnp.where(side == 0, 1, take(cos, pair))
        sin = take(sin, pair) * side
        every = slice(None, None, t.shape[1] // axes.shape[2])  # components may share their axes
        axes = cos[None, :, every] * take(axes, own, 1) + sin[None, :, every] * take(axes, other, 1)

        def row(k: int) -> Array:
            return take(cos, b) * take(t, entries[k]) + take(sin, b) * take(t, entries[k + 1])

        return axes, take(cos, a) * row(0) + take(sin, a) * row(2)

    return lax.fori_loop(0, rounds, turn, (axes, t))


def _round_robin_for(p: int, blanks: Array | None = None) -> _RoundRobin:
    """Return a schedule without the blank axes, so that the real axes rotate as if unpadded."""
    if blanks is None:
        return _seats(p, 0)
    each = [_seats(p, count) for count in range(min(p, MOST_BLANKS + 1))]
    return jax.tree.map(lambda *seats: take(jnp.asarray(np.array(seats, np.int32)), blanks), *each)


@cache
def _seats(width: int, blanks: int) -> _RoundRobin:
    """Build the round-robin. If the number of axes is odd, one sits out each round."""
    p = width - blanks
    at = positions(width)
    a, b = np.triu_indices(width)
    rounds = p - 1 + p % 2
    shift = np.arange(1, (rounds + 1) // 2)
    turn = np.arange(width - 1 + width % 2)[:, None]
    left = (turn + shift) % rounds
    right = (turn - shift) % rounds
    if p % 2 == 0:
        left = np.hstack([left, turn % rounds])
        right = np.hstack([right, 0 * turn + rounds])
    i = left[0] + blanks
    j = right[0] + blanks
    partner = np.arange(width)
    pair = np.zeros(width, int)
    side = np.zeros(width, int)
    partner[i], partner[j] = j, i
    pair[i] = pair[j] = np.arange(len(i))
    side[i], side[j] = 1, -1
    own = np.r_[:blanks, blanks + np.r_[1:rounds, 0, rounds:p]]
    other = partner[own]
    pairs = np.zeros((2, len(turn), width // 2), int)
    pairs[..., : len(i)] = left + blanks, right + blanks
    i, j = pairs[:, 0]
    entries = tuple(at[first[a], second[b]] for first in (own, other) for second in (own, other))
    angles = at[i, i], at[j, j], at[i, j]
    return _RoundRobin(rounds, pairs, (own, other, pair[own], side[own]), angles, entries)


def _half_angle(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the cosine and sine of ½ atan2(y, x), up to a common sign, without trigonometry."""
    size = jnp.abs(x) + jnp.abs(y)
    x, y = (jnp.where(size > 0, a, b) / jnp.where(size > 0, size, 1) for a, b in ((x, 1), (y, 0)))
    tangent = y / (jnp.sqrt(x * x + y * y) + jnp.abs(x))
    larger = 1 / jnp.sqrt(1 + tangent * tangent)
    smaller = larger * tangent
    return jnp.where(x >= 0, larger, smaller), jnp.where(x >= 0, smaller, larger)


def _rising(values: Float[Array, "p B"]) -> Array:
    """Return the order that sorts the values. Counting ranks is much faster than XLA's sort."""
    if len(values) > UNROLLED:
        return jnp.argsort(values, axis=0, stable=True)
    rows = list(enumerate(jnp.unstack(values)))
    index = np.arange(len(values), dtype=np.int32)[:, None]
    below = (jnp.where(k < index, row[None] <= values, row[None] < values) for k, row in rows)
    ranks = enumerate(jnp.unstack(barrier(sum(below))))
    places = [jnp.where(rank[None] == index, k, np.int32(0)) for k, rank in ranks]
    return sum(places[1:], places[0])
