"""A bound on the ratio of the eigenvalues, in place of a lower and an upper bound."""

from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Self

import jax
import jax.numpy as jnp

from rgpcm_jax.errors import InputError, is_number
from rgpcm_jax.kernels.algebra import as_number, is_traced, least_variance
from rgpcm_jax.kernels.block import Bounds, Scalar
from rgpcm_jax.kernels.gaussian.roots import find_root
from rgpcm_jax.kernels.gaussian.types import Shares, Variances
from rgpcm_jax.kernels.paper import EigenvalueRule, Spread


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Ratio:
    """Keep the greatest eigenvalue of all components within `c` times the least.

    The ratio has no units. See Fritz, García-Escudero and Mayo-Iscar (2013). In the kernels, `c`
    may be traced.
    """

    c: float

    def __post_init__(self) -> None:
        if is_traced(self.c):
            return
        object.__setattr__(self, "c", as_number(self.c))
        if not is_number(self.c) or not 1 <= self.c < inf:
            raise InputError(f"Ratio needs a finite number c of at least 1, not {self.c!r}.")

    def tree_flatten(self) -> tuple[tuple[float], None]:
        return (self.c,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[float]) -> Self:
        """Skip the check, since JAX also builds trees of gradients and of placeholders."""
        ratio = object.__new__(cls)
        object.__setattr__(ratio, "c", leaves[0])
        return ratio


def within_ratio(rule: EigenvalueRule, ratio: Scalar) -> EigenvalueRule:
    """Apply a rule that averages the variances, and then `clip_to_ratio`."""

    def clipped(spread: Spread, bounds: Bounds) -> Variances:
        averages = jnp.broadcast_to(rule(spread, bounds), spread.variances.shape)
        return clip_to_ratio(averages, spread.shares, ratio)

    return clipped


def clip_to_ratio(variances: Variances, weights: Shares, ratio: Scalar) -> Variances:
    """Clip to [m, c·m], with the best m (Fritz, García-Escudero and Mayo-Iscar, 2013).

    The objective's slope in m has the sign of Σ π_g [(m − v_gk)₊ − (v_gk / c − m)₊]. That is
    linear between the 2Gp points v_gk and v_gk / c, so its root is found exactly.
    """
    variances = jnp.maximum(variances, least_variance(variances))
    m = _best_floor(variances, weights, ratio)
    return jnp.where(variances < m, m, jnp.where(variances > ratio * m, ratio * m, variances))


def _root_given(m: Scalar, variances: Variances, weights: Shares, ratio: Scalar) -> Scalar:
    """Return the best floor, supposing that it clips the same entries as `m` does."""
    below = variances < m
    above = variances > ratio * m
    share = jnp.where(below | above, weights[:, None], 0)
    total = (share * jnp.where(above, variances / ratio, variances)).sum()
    return jnp.where(share.sum() > 0, total / jnp.where(share.sum() > 0, share.sum(), 1), m)


@jax.custom_jvp
def _best_floor(variances: Variances, weights: Shares, ratio: Scalar) -> Scalar:
    def balance(log_m: Scalar) -> tuple[Scalar, Scalar]:
        """Report a slope of 1, so that Newton's step lands on the root for this clipping."""
        root = _root_given(jnp.exp(log_m), variances, weights, ratio)
        return log_m - jnp.log(root), jnp.ones_like(log_m)

    least = jnp.log(variances.min())
    greatest = jnp.log(variances.max() / ratio)
    ends = jnp.minimum(least, greatest), jnp.maximum(least, greatest)
    return jnp.exp(find_root(balance, *ends, (least + greatest) / 2))


@_best_floor.defjvp
def _floor_derivative(given: tuple, changes: tuple) -> tuple[Scalar, Scalar]:
    """Differentiate the final root alone, since the search only settles what is clipped."""
    return jax.jvp(partial(_root_given, _best_floor(*given)), given, changes)
