"""Eigenvalue rules that separate volume from shape. Both are convex problems in log b."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rgpcm_jax.kernels.algebra import einsum, epsilon, least_variance
from rgpcm_jax.kernels.block import Bounds, Scalar
from rgpcm_jax.kernels.gaussian.roots import find_root
from rgpcm_jax.kernels.gaussian.types import Shares, Variances
from rgpcm_jax.kernels.paper import EigenvalueRule, Spread, objective

# Only a component that is collapsing needs more, and a batch waits for its slowest member.
MAX_ALTERNATIONS = 40


def rules(precise: bool) -> dict[str, EigenvalueRule]:
    """Return the two rules by name. Unless `precise`, `equal_shape` finds half of the digits."""

    def shape_rule(spread: Spread, bounds: Bounds) -> Variances:
        precision = epsilon(spread.variances) ** (0.8 if precise else 0.49)
        return equal_shape(spread.variances, spread.shares, bounds, spread.last, precision)

    def volume_rule(spread: Spread, bounds: Bounds) -> Variances:
        return equal_volume(spread.variances, spread.shares, bounds)

    return {"equal_shape": shape_rule, "equal_volume": volume_rule}


class _Split(NamedTuple):
    """The state of the bisection in `equal_shape`."""

    volume: Array  # λ
    shape: Array  # A
    log_s: Scalar  # the split to try next
    least: Scalar  # the bracket around the best log s
    most: Scalar
    best: Variances
    best_value: Scalar
    go_on: Array


def _implicit(across_axes: Callable[[np.ndarray], np.ndarray]) -> Callable:
    """Give a rule the derivative of its optimum, which its loops would hide.

    The rule asks that K u = 0 for u = log b, where K centres over the components and applies
    `across_axes` of the averaging matrix. That and the active bounds leave a subspace, within which
    the objective's slope π_g (1 − v_gk / b_gk) stays 0.
    """

    def decorate(rule: Callable[..., Variances]) -> Callable[..., Variances]:
        solver = jax.custom_jvp(rule)

        @solver.defjvp
        def derivative(given: tuple, changes: tuple) -> tuple[Variances, Variances]:
            b = solver(*given)
            v, weights, bounds = given[:3]
            dv, d_weights, d_bounds = changes[:3]
            g, p = b.shape
            shares = weights[:, None]
            small = epsilon(b) ** 0.6
            k = np.kron(np.eye(g) - 1 / g, across_axes(np.full((p, p), 1 / p))).astype(b.dtype)
            active = (jnp.abs(bounds[None] / b.reshape(-1, 1) - 1) < small).astype(b.dtype)
            constraints = k + jnp.diag(active.sum(1))
            inverse = jnp.linalg.pinv(constraints, small, hermitian=True)
            fixed = einsum("ij,jk->ik", inverse, constraints)  # the projection off that subspace
            free = jnp.eye(g * p, dtype=b.dtype) - fixed
            pushed = einsum("ij,je,e->i", inverse, active / b.reshape(-1, 1), d_bounds)
            curvature = (shares * v / b).ravel()
            pull = (shares * dv / b - d_weights[:, None] * (1 - v / b)).ravel() - curvature * pushed
            system = einsum("ij,j,jk->ik", free, curvature + epsilon(b), free) + fixed
            du = pushed + einsum("ij,j->i", jnp.linalg.solve(system, free), pull)
            return b, b * du.reshape(g, p)

        return solver

    return decorate


@_implicit(lambda mean: mean)
def equal_volume(variances: Variances, weights: Shares, bounds: Bounds) -> Variances:
    """Set b_gk = clip(v_gk / c_g). Each c_g gives the common volume, at which Σ π_g c_g = 1."""
    log_v, low, high = _in_logs(variances, bounds)

    # A component's log-volume falls with log c_g, linearly between the points where a clip sets in.
    knots = jnp.concatenate([log_v - low, log_v - high], axis=1)
    heights = jnp.clip(log_v[:, None, :] - knots[:, :, None], low, high).mean(2)

    def log_divisors(volume: Scalar) -> tuple[Array, Array]:
        """Return each log c_g for this log-volume, and how fast it falls as the volume grows."""
        level = jnp.clip(volume, heights.min(1), heights.max(1))[:, None]
        left = jnp.where(heights >= level, knots, -jnp.inf).max(1)
        height = jnp.where(heights >= level, heights, jnp.inf).min(1)
        middle = (left + jnp.where(knots > left[:, None], knots, jnp.inf).min(1)) / 2
        inner = log_v - middle[:, None]
        free = ((low < inner) & (inner < high)).astype(log_v.dtype).mean(1)
        rate = 1 / jnp.maximum(free, 1 / log_v.shape[1])
        return left + (height - level[:, 0]) * rate, rate

    def shortfall(volume: Scalar) -> tuple[Scalar, Scalar]:
        log_c, rate = log_divisors(volume)
        terms = weights * jnp.exp(log_c)
        return -jnp.log(terms.sum()), (terms * rate).sum() / terms.sum()

    unbounded = jnp.log((weights * jnp.exp(log_v.mean(1))).sum())
    log_c, _ = log_divisors(find_root(shortfall, low, high, unbounded))
    return jnp.clip(jnp.exp(log_v - log_c[:, None]), bounds[0], bounds[1])


@_implicit(lambda mean: np.eye(len(mean)) - mean)
def equal_shape(
    variances: Variances, weights: Shares, bounds: Bounds, previous: Variances, precision: float
) -> Variances:
    """Set b_gk = λ_g A_k, with λ_g in [1, s] and A_k in [a, b/s] for the best split s.

    For a given split, λ and A are updated in turn. The result is convex in log s, so bisection
    finds the best split, to this `precision`. It is needed only while both bounds are active.
    """
    _, low, high = _in_logs(variances, bounds)
    variances = jnp.maximum(variances, least_variance(variances))
    floor = jnp.exp(low)
    tolerance = jnp.minimum(epsilon(variances) ** 0.7, precision)
    two_sided = (bounds[0] > 0) & (bounds[1] < jnp.inf)

    def alternate(volume: Array, shape: Array, s: Scalar, ceiling: Scalar) -> tuple[Array, Array]:
        def step(carry: tuple) -> tuple:
            _, shape, _, count = carry
            volume = jnp.clip((variances / shape[None]).mean(1), 1, s)
            new = jnp.clip(((weights / volume)[:, None] * variances).sum(0), floor, ceiling)
            return volume, new, (jnp.abs(new - shape) > tolerance * shape).any(), count + 1

        start = volume, jnp.clip(shape, floor, ceiling), True, 0
        return lax.while_loop(lambda c: c[2] & (c[3] < MAX_ALTERNATIONS), step, start)[:2]

    def try_split(last: _Split) -> _Split:
        s = jnp.exp(last.log_s)
        ceiling = jnp.exp(high - last.log_s)
        volume, shape = alternate(last.volume, last.shape, s, ceiling)
        fitted = volume[:, None] * shape[None]
        value = objective(fitted, variances, weights)
        # Only entries held at their upper limit would still gain from rising.
        slope = weights[:, None] * (variances / fitted - 1)
        on_volume = jnp.where(volume >= s, jnp.maximum(slope.sum(1), 0), 0).sum()
        on_shape = jnp.where(shape >= ceiling, jnp.maximum(slope.sum(0), 0), 0).sum()
        widen = on_volume > on_shape
        least = jnp.where(widen, last.log_s, last.least)
        most = jnp.where(widen, last.most, last.log_s)
        held_below = two_sided & ((volume <= 1).any() | (shape <= floor).any())
        unbalanced = jnp.abs(on_volume - on_shape) > len(shape) * precision
        return _Split(
            volume=volume,
            shape=shape,
            log_s=(least + most) / 2,
            least=least,
            most=most,
            best=jnp.where(value > last.best_value + 32 * epsilon(value), last.best, fitted),
            best_value=jnp.minimum(value, last.best_value),
            go_on=held_below & unbalanced & (most - least > tolerance * (1 + most)),
        )

    # Begin at the previous eigenvalues, so that the result is never worse, and share out their
    # distance from each bound equally between λ and A.
    before = jnp.clip(jnp.log(previous), low, high)
    before = jnp.where(weights[:, None] > 0, before, before[:1])
    below = before.min() - low
    above = high - before.max()
    log_volume = before.min(1) - before.min() + below / 2
    log_s = log_volume.max() + above / 2
    volume = jnp.exp(log_volume)
    shape = jnp.exp(before[0] - log_volume[0])
    zero = jnp.zeros_like(log_s)
    go_on = jnp.array(True)
    start = _Split(volume, shape, log_s, zero, high - low, previous, zero + jnp.inf, go_on)
    best = lax.while_loop(lambda split: split.go_on, try_split, start).best
    return jnp.clip(best, bounds[0], bounds[1])


def _in_logs(variances: Variances, bounds: Bounds) -> tuple[Variances, Scalar, Scalar]:
    """Take logarithms, replacing an absent bound by a finite one that the solution cannot reach."""
    log_v = jnp.log(jnp.maximum(variances, least_variance(variances)))
    lower = jnp.log(bounds[0])
    upper = jnp.log(bounds[1])
    margin = log_v.max() - log_v.min() + 1
    low = jnp.maximum(lower, jnp.minimum(log_v.min(), upper) - margin)
    high = jnp.minimum(upper, jnp.maximum(log_v.max(), lower) + margin)
    return log_v, low, high
