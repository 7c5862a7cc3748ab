"""What two components gain over one on a group of rows. That prices both a split and a merger.

The components are a quick stand-in for those of any model: Gaussian in the numbers, and
independent in the categories. EM itself then judges the move.

These functions take JAX's arrays or NumPy's, with any leading axes. A small table is priced in
less time than it would take to compile them.
"""

from math import isqrt
from typing import Any, Generic, NamedTuple

import numpy as np

from rgpcm_jax.kernels.block import A

POWER_STEPS = 4
OUTSKIRTS = 0.15  # of a group's rows
TINY = 1e-30


class Group(NamedTuple, Generic[A]):
    """Some rows, and the form of the components. A row of weight 0 is padding."""

    x: A  # (p, m) numbers about their mean, which also stands in for a missing cell
    levels: A  # (L, m) indicators of the categories
    weights: A  # (m,)
    floor: A  # (p,) is added to the variances
    spherical: A  # True if a component has the same variance in every column
    pooled: A  # True if the two components share their covariance
    least: A  # the fewest rows that a component may have


class Split(NamedTuple, Generic[A]):
    gain: A  # in log L, or −∞ if there is no sound split
    side: A  # (m,) True for the rows of the second component


def best_split(group: Group[A], scales: A, diagonal: bool, n_steps: int) -> Split[A]:
    """Split a group across its longest axis, in columns divided by `scales`.

    Given steps of EM, also try its outskirts and its densest clump against the rest.
    """
    xp = group.x.__array_namespace__()
    features = _features(group, diagonal)
    one = _single(group, features, diagonal)
    ways = [_halves(group, scales)]
    if n_steps:
        ways.append(_outskirts(group, one))
    if n_steps and group.x.shape[-2]:
        ways.append(_clump(group, one, diagonal))
    gains, sides = _gains(group, features, one, xp.stack(ways, axis=-2), diagonal, n_steps)
    best = xp.argmax(gains, axis=-1)[..., None, None]
    return Split(gains.max(-1), xp.take_along_axis(sides, best, axis=-2)[..., 0, :])


def merger_loss(group: Group[A], side: A, diagonal: bool, n_steps: int) -> A:
    """Return what one component loses against the two that `side` tells apart."""
    features = _features(group, diagonal)
    one = _single(group, features, diagonal)
    group = group._replace(least=0 * group.least)
    return _gains(group, features, one, side[..., None, :], diagonal, n_steps)[0][..., 0]


def _gains(
    group: Group[A], features: A, one: A, sides: A, diagonal: bool, n_steps: int
) -> tuple[A, A]:
    """Run EM from each of the `sides` (ways, m). Return the gains over `one`, and the new sides."""
    xp = group.x.__array_namespace__()
    weights = group.weights[..., None, :]
    second = xp.astype(sides, weights.dtype)
    for _ in range(n_steps + 1):
        z = xp.stack([(1 - second) * weights, second * weights], axis=-2)
        joint = _log_joint(group, features, z, diagonal)
        odds = xp.clip(joint[..., 1, :] - joint[..., 0, :], -60, 60)
        second = 1 / (1 + xp.exp(-odds))
    density = joint.max(-2) + xp.log1p(xp.exp(-xp.abs(odds)))
    gains = ((density - one[..., None, :]) * weights).sum(-1)
    sides = odds > 0
    smaller = xp.minimum((sides * weights).sum(-1), (~sides * weights).sum(-1))
    sound = (smaller >= group.least[..., None]) & xp.isfinite(gains)
    return xp.where(sound, gains, -xp.inf), sides


def _single(group: Group[A], features: A, diagonal: bool) -> A:
    """Return each row's log-density under one component."""
    z = group.weights[..., None, None, :]
    return _log_joint(group, features, z, diagonal)[..., 0, 0, :]


def _features(group: Group[A], diagonal: bool) -> A:
    """Return 1, x, the distinct products in xx′ and the indicators, as (features, m)."""
    xp = group.x.__array_namespace__()
    x = group.x
    products: list[A] = [x * x]
    if not diagonal:
        products = [x[..., j : j + 1, :] * x[..., j:, :] for j in range(x.shape[-2])]
    ones = xp.ones_like(group.weights)[..., None, :]
    return xp.concatenate([ones, x, *products, group.levels], axis=-2)


def _log_joint(group: Group[A], features: A, z: A, diagonal: bool) -> A:
    """Take an M-step from z (ways, components, m), and return log π_g f_g(x_i) in that shape.

    The statistics are Σ z·features, and log π f is linear in the same features.
    """
    xp = group.x.__array_namespace__()
    p = group.x.shape[-2]
    flat = (*z.shape[:-3], -1)
    sums = (z.reshape(*flat, z.shape[-1]) @ features.mT).reshape(*z.shape[:-1], -1)
    counts = sums[..., :1] + TINY
    shares = counts / counts.sum(-2, keepdims=True)
    n_numeric = sums.shape[-1] - group.levels.shape[-2]
    means = sums[..., 1 : 1 + p] / counts
    products = sums[..., 1 + p : n_numeric] / counts
    gaussian = (_diagonal if diagonal else _full)(group, shares, means, products)
    # One imaginary row keeps a probability off 0.
    tallies = sums[..., n_numeric:]
    overall = tallies.sum(-2, keepdims=True) / counts.sum(-2, keepdims=True)
    log_levels = xp.log((tallies + overall + TINY) / (counts + 1))
    terms = [xp.log(shares) + gaussian.constant, gaussian.linear, gaussian.quadratic, log_levels]
    coefficients = xp.concatenate(terms, axis=-1)
    return (coefficients.reshape(*flat, sums.shape[-1]) @ features).reshape(z.shape)


class _Coefficients(NamedTuple):
    """log φ(x) = −½ (log |Σ| + μ′Σ⁻¹μ) + μ′Σ⁻¹ x − ½ x′Σ⁻¹x, leaving out the terms in 2π."""

    constant: Any
    linear: Any
    quadratic: Any


def _diagonal(group: Group[A], shares: A, means: A, products: A) -> _Coefficients:
    xp = group.x.__array_namespace__()
    variances = xp.maximum(_shared(group, shares, products - means**2), 0)
    average = variances.sum(-1, keepdims=True) / max(means.shape[-1], 1)
    variances = xp.where(group.spherical[..., None, None, None], average, variances)
    variances += group.floor[..., None, None, :]
    constant = -(xp.log(variances) + means**2 / variances).sum(-1, keepdims=True) / 2
    return _Coefficients(constant, means / variances, -0.5 / variances)


def _full(group: Group[A], shares: A, means: A, products: A) -> _Coefficients:
    xp = group.x.__array_namespace__()
    p = means.shape[-1]
    i, j = np.triu_indices(p)
    place = np.empty((p, p), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    scatter = _shared(group, shares, products - means[..., i] * means[..., j])
    covariances = (scatter + group.floor[..., None, None, i] * (i == j))[..., place]
    precisions = xp.linalg.inv(covariances)
    linear = (precisions @ means[..., None])[..., 0]
    constant = -(xp.linalg.slogdet(covariances)[1] + (linear * means).sum(-1)) / 2
    quadratic = precisions[..., i, j] * np.where(i == j, -0.5, -1)
    return _Coefficients(constant[..., None], linear, quadratic)


def _shared(group: Group[A], shares: A, scatter: A) -> A:
    xp = group.x.__array_namespace__()
    within = (shares * scatter).sum(-2, keepdims=True)
    return xp.where(group.pooled[..., None, None, None], within, scatter)


def _halves(group: Group[A], scales: A) -> A:
    """Find the longest axis by the power method, from the column that varies most."""
    xp = group.x.__array_namespace__()
    weights = group.weights[..., None, :]
    shares = weights / (weights.sum(-1, keepdims=True) + TINY)
    levels = group.levels - (group.levels * shares).sum(-1, keepdims=True)
    x = xp.concatenate([group.x / scales[..., None], 2**0.5 * levels], axis=-2)
    weighted = x * shares
    widest = xp.argmax((weighted * x).sum(-1), axis=-1)[..., None, None]
    along = xp.take_along_axis(x, widest, axis=-2)
    for _ in range(POWER_STEPS):
        axis = along @ weighted.mT
        along = axis / (xp.abs(axis).max(-1, keepdims=True) + TINY) @ x
    return along[..., 0, :] > 0


def _outskirts(group: Group[A], one: A) -> A:
    xp = group.x.__array_namespace__()
    order = xp.argsort(one, axis=-1)
    mass = xp.cumsum(xp.take_along_axis(group.weights, order, axis=-1), axis=-1)
    last = xp.argmax(mass >= OUTSKIRTS * mass[..., -1:], axis=-1)[..., None]
    return one <= xp.take_along_axis(one, xp.take_along_axis(order, last, axis=-1), axis=-1)


def _clump(group: Group[A], one: A, diagonal: bool) -> A:
    """Find the neighbourhood that is densest, compared with what one component expects there."""
    xp = group.x.__array_namespace__()
    x = group.x
    weights = group.weights[..., None, :]
    p, m = x.shape[-2:]
    weighted = x * weights / (weights.sum(-1, keepdims=True) + TINY)
    if diagonal:
        solved = x / ((weighted * x).sum(-1, keepdims=True) + group.floor[..., None])
    else:
        solved = xp.linalg.inv(weighted @ x.mT + group.floor[..., None] * np.eye(p)) @ x
    # Squared Mahalanobis distances from a few of the rows, the anchors, to all.
    anchors = slice(None, None, max(4, isqrt(m) // 4))
    x = xp.astype(x, xp.float32)  # enough to rank them, and twice as fast
    solved = xp.astype(solved, xp.float32)
    norms = (solved * x).sum(-2)
    from_rows = xp.where(group.weights > 0, norms, xp.inf)[..., None, :]
    squares = from_rows - (2 * x[..., anchors]).mT @ solved
    k = min(2 * p + 5, m // 4)
    reach = xp.partition(squares, k, axis=-1)[..., k : k + 1]
    near = squares <= reach
    mass = (xp.astype(near, xp.float32) @ xp.astype(weights, xp.float32).mT)[..., 0]
    log_volume = p / 2 * xp.log(xp.maximum(reach[..., 0] + norms[..., anchors], TINY))
    excess = xp.log(mass + TINY) - log_volume - one[..., anchors]
    best = xp.argmax(xp.where(group.weights[..., anchors] > 0, excess, -xp.inf), axis=-1)
    return xp.take_along_axis(near, best[..., None, None], axis=-2)[..., 0, :]
