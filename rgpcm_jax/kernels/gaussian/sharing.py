"""Let one program serve several models, numbers of components and numbers of columns.

Each function takes rules of `paper.py`, and returns another such rule.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rgpcm_jax.kernels.block import Bounds
from rgpcm_jax.kernels.gaussian.axes import Aim
from rgpcm_jax.kernels.gaussian.types import BLANK_VARIANCE, Shares, Variances
from rgpcm_jax.kernels.paper import AxesRule, EigenvalueRule, Spread, pooled


def any_axes(rules: list[AxesRule], index: Array) -> AxesRule:
    """Pick a run's aim by `index`. The costly part, turning the axes, is then done only once."""

    def picked(scatter: Array, shares: Shares, eigenvalues: Variances) -> Aim:
        aims = [rule(scatter, shares, eigenvalues) for rule in rules]
        costs = None
        if any(aim.costs is not None for aim in aims):
            each = [0.0 if aim.costs is None else aim.costs for aim in aims]
            costs = _select(index, each, eigenvalues)
        return Aim(
            matrices=_select(index, [aim.matrices for aim in aims], scatter),
            principal=_select(index, [aim.principal for aim in aims], jnp.array(True)),
            costs=costs,
        )

    return picked


def any_average(rules: list[EigenvalueRule], index: Array) -> EigenvalueRule:
    """Compute every rule, as each is cheap, and pick a run's result by `index`."""
    return lambda spread, bounds: _select(
        index, [rule(spread, bounds) for rule in rules], spread.variances
    )


def any_solver(rules: list[EigenvalueRule], index: Array) -> EigenvalueRule:
    """Compute only the rule at `index`, which a whole batch must share."""
    return lambda spread, bounds: lax.switch(index, rules, spread, bounds)


def around_padding(rule: EigenvalueRule) -> EigenvalueRule:
    """Give components of share 0 the pooled variances, so they stay finite and affect no rule."""

    def padded(spread: Spread, bounds: Bounds) -> Variances:
        variances = jnp.where(spread.shares[:, None] > 0, spread.variances, pooled(spread))
        return rule(spread._replace(variances=variances), bounds)

    return padded


def around_blanks(rule: EigenvalueRule, blanks: Array) -> EigenvalueRule:
    """Hide the first `blanks` columns, whose variances are 0, from a rule that averages."""

    def padded(spread: Spread, bounds: Bounds) -> Variances:
        p = spread.variances.shape[1]
        real = (jnp.arange(p) >= blanks)[None]
        mean = spread.variances.sum(1, keepdims=True) / (p - blanks).astype(spread.variances.dtype)
        filled = spread._replace(variances=jnp.where(real, spread.variances, mean))
        return jnp.where(real, rule(filled, bounds), BLANK_VARIANCE)

    return padded


def _select(index: Array, cases: list, like: Array) -> Array:
    whole = [jnp.broadcast_to(jnp.asarray(case, like.dtype), like.shape) for case in cases]
    return lax.select_n(index, *whole)
