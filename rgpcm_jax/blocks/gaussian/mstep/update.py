"""One M-step for any model: an orientation rule, then an eigenvalue rule."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rgpcm_jax.blocks.gaussian.moments import about
from rgpcm_jax.blocks.gaussian.mstep import orientation, volumes
from rgpcm_jax.blocks.gaussian.mstep.choosing import set_aside
from rgpcm_jax.blocks.gaussian.mstep.custom import ByComponents, apply_rule
from rgpcm_jax.blocks.gaussian.mstep.eigenvalues import (
    AVERAGES,
    Variances,
    Weights,
    clip_to_ratio,
    objective,
    pooled,
    spherical,
)
from rgpcm_jax.blocks.gaussian.types import BLANK_VARIANCE, GaussianParams, Moments
from rgpcm_jax.em.algebra import choose, epsilon
from rgpcm_jax.em.block import Bounds, Choice
from rgpcm_jax.em.mixture import penalty

Axes = Array | None


class Rules(NamedTuple):
    """The rules compiled into an M-step. Models with the same rules share one compilation."""

    orientation: str | None = None  # a model's orientation, or "any"
    eigenvalues: tuple[str, ...] = ()
    repeats: bool = False  # True if the axes and the eigenvalues may alternate several times
    ratio: bool = False  # True if the parameters have a `ratio`, which replaces the bounds
    fixed: tuple[str, ...] = ()  # the parameters that keep their previous values
    criterion: str | None = None  # the criterion that sets columns aside, if any
    one_sweep: bool = False  # Jacobi's method takes one sweep, and later iterations do the rest
    on_gpu: bool = False  # branches and loops would make the host wait, so masks replace them
    custom: ByComponents = ()  # a user's rule, in place of `eigenvalues`
    turns: int | None = None  # a set number of repeats, which `grad` can follow
    precise: bool = False  # solvers keep the digits that finite differences need


class _Picked(NamedTuple):
    sweeps: Array
    solver: Array  # the eigenvalue rule, where that has no closed form
    blanks: Array
    shared: Array  # with `sphere`, a closed-form rule's row of `AVERAGES`
    sphere: Array
    pool: Array  # with the next two, the model's orientation, where the rule is "any"
    diagonal: Array
    common: Array
    log_size: Array | int = 0  # for a user's rule: log₂ of the working unit, in fitted units


def maximise(
    rules: Rules, choice: Choice, moments: Moments, previous: GaussianParams, bounds: Bounds
) -> GaussianParams:
    """Return the parameters that best fit the moments. They always lie within the bounds."""
    picked = _Picked(*jnp.unstack(choice.shared), *jnp.unstack(choice.own))
    if "means" in rules.fixed:
        moments = about(moments, previous.means)
    if rules.criterion is not None:
        free, allowed = picked.shared == 0, (picked.diagonal > 0) & (picked.sphere == 0)
        allowed &= jnp.arange(moments.means.shape[1]) >= picked.blanks
        price = penalty(rules.criterion, moments.counts.sum(), jnp.log)
        moments, n_unused = set_aside(moments, allowed, free, bounds, price)
        previous = previous._replace(n_unused=n_unused)
    params, shares = previous._replace(means=moments.means), moments.counts / moments.counts.sum()
    if "covariances" in rules.fixed:
        return params
    if params.outside is not None:  # the rows have no spread there
        params = params._replace(outside=params.outside._replace(variance=bounds[0]))

    def turn(before: Variances, axes: Axes) -> tuple[Variances, Variances, Axes]:
        blanks = None if previous.blanks is None else picked.blanks
        along, axes = _orient(rules, picked, moments.scatter, shares, before, axes, blanks)
        real = jnp.arange(along.shape[1])[None] >= (0 if blanks is None else blanks)
        new = _eigenvalues(rules, picked, jnp.where(real, along, 0), shares, before, bounds)
        new = new if previous.ratio is None else clip_to_ratio(new, shares, previous.ratio)
        return jnp.where(real, along, 0), jnp.where(real, new, BLANK_VARIANCE), axes

    if rules.repeats:
        eigenvalues, axes = _alternate(turn, previous, shares, picked.sweeps, rules.turns)
    else:
        _, eigenvalues, axes = turn(previous.eigenvalues, previous.axes)
    return params._replace(eigenvalues=eigenvalues, axes=axes)


def _orient(
    rules: Rules,
    picked: _Picked,
    scatter: Array,
    shares: Weights,
    eigenvalues: Variances,
    axes: Axes,
    blanks: Array | None,
) -> tuple[Variances, Axes]:
    """Return the variances along the new axes D_g, and the axes."""
    if axes is None:
        return jnp.broadcast_to(scatter, eigenvalues.shape), None

    rotated = partial(orientation.rotated, converge=not rules.one_sweep, blanks=blanks)
    pooled, costs = orientation.pool(scatter, shares), shares[:, None] / eigenvalues
    if rules.orientation == "common":
        return rotated(scatter, axes, costs)
    matrices = pooled if rules.orientation == "pooled" else scatter
    if rules.orientation == "any":
        matrices = jnp.where(picked.pool, pooled, scatter)
    if rules.on_gpu:
        variances, new = orientation.library_eigen(matrices)
        if rules.orientation == "any":  # on an accelerator, "any" excludes common axes
            unturned = jnp.diagonal(scatter, axis1=1, axis2=2), axes
            variances, new = choose(picked.diagonal > 0, unturned, (variances, new))
    elif rules.orientation == "any":
        jacobi = picked.diagonal + picked.common == 0
        variances, new = rotated(matrices, axes, jnp.where(picked.common > 0, costs, 0), jacobi)
    elif rules.one_sweep or scatter.shape[-1] <= orientation.JACOBI_COLUMNS:
        variances, new = orientation.eigen(partial(rotated, jacobi=True), matrices, axes)
    else:
        new = orientation.eigenvectors(matrices)
        variances = orientation.variances_along(matrices, new)
    return jnp.broadcast_to(variances, eigenvalues.shape), new


def _eigenvalues(
    rules: Rules,
    picked: _Picked,
    variances: Variances,
    shares: Weights,
    before: Variances,
    bounds: Bounds,
) -> Variances:
    """Return the best eigenvalues within the bounds, for these variances along the axes."""
    # Padding components take the pooled variances, so that they stay finite and affect no rule.
    unpooled = (shares[:, None] > 0) & (picked.shared == 0)
    variances = jnp.where(unpooled, variances, pooled(variances, shares))
    if rules.custom:  # under "own" axes, a user's rule sees the greatest variance first
        unit = jnp.ldexp(jnp.ones_like(shares[0]), 2 * picked.log_size)
        order = -1 if rules.orientation == "own" else 1
        return apply_rule(rules.custom, variances[:, ::order], shares, bounds, unit)[:, ::order]
    if rules.eigenvalues[0] not in AVERAGES:
        precision = epsilon(variances) ** (0.8 if rules.precise else 0.49)
        solvers = {
            "equal_volume": volumes.equal_volume,
            "equal_shape": lambda *given: volumes.equal_shape(*given, before, precision),
        }
        branches = [partial(solvers[rule], variances, shares, bounds) for rule in rules.eigenvalues]
        return lax.switch(picked.solver, branches)
    p = (variances.shape[1] - picked.blanks).astype(variances.dtype)
    averages = jnp.where(picked.sphere > 0, spherical(variances, p), variances)
    return jnp.clip(averages, bounds[0], bounds[1])


class _Turn(NamedTuple):
    eigenvalues: Variances
    axes: Axes
    value: Array
    gained: Array
    turns: Array


def _alternate(
    turn: Callable, previous: GaussianParams, shares: Weights, most: Array, turns: int | None
) -> tuple[Array, Axes]:
    """Update the axes and the eigenvalues in turn, `most` times or until they settle."""

    def step(last: _Turn) -> _Turn:
        variances, eigenvalues, axes = turn(last.eigenvalues, last.axes)
        value = objective(eigenvalues, variances, shares)
        gained = last.value - value > epsilon(value) ** 0.75
        return _Turn(eigenvalues, axes, value, gained, last.turns + 1)

    worst = jnp.full((), jnp.inf, shares.dtype)
    start = _Turn(previous.eigenvalues, previous.axes, worst, jnp.array(True), jnp.int32(0))
    if turns is None:
        return lax.while_loop(lambda last: last.gained & (last.turns < most), step, start)[:2]
    masked = jax.checkpoint(lambda _, last: choose(last.gained, step(last), last))
    return lax.fori_loop(0, turns, masked, start)[:2]
