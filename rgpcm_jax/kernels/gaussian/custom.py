"""Apply a user's eigenvalue rule: to the real components alone, and in fitted units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.algebra import epsilon, least_variance
from rgpcm_jax.kernels.block import Bounds, Scalar
from rgpcm_jax.kernels.gaussian.types import Shares, Variances
from rgpcm_jax.kernels.paper import EigenvalueRule, Spread
from rgpcm_jax.kernels.traced import UserFunction, shapes_of

ByComponents = tuple[tuple[int, Callable], ...]  # the rule for each G that a run may have, rising


def traced_rule(
    rule: UserFunction, components: tuple[int, ...], p: int, dtype: np.dtype
) -> ByComponents:
    traces = []
    for g in sorted(components):
        trace = rule.trace(*(jax.ShapeDtypeStruct(shape, dtype) for shape in ((g, p), (g,), (2,))))
        check_shape(trace.result, (g, p), rule.label)
        traces.append((g, trace))
    return tuple(traces)


def check_shape(result: object, shape: tuple[int, ...], label: str) -> None:
    if getattr(result, "shape", None) != shape:
        raise InputError(
            f"{label} gave the shape {shapes_of(result)}. Expected an array of shape {shape}, with "
            "an eigenvalue for each component and axis."
        )


def users_rule(rules: ByComponents, unit: Scalar, greatest_first: bool) -> EigenvalueRule:
    """Wrap a user's rule. Our solvers give the least variance first, so it may need reversing."""
    order = -1 if greatest_first else 1

    def rule(spread: Spread, bounds: Bounds) -> Variances:
        variances = spread.variances[:, ::order]
        return _apply(rules, variances, spread.shares, bounds, unit)[:, ::order]

    return rule


def _apply(
    rules: ByComponents, variances: Variances, shares: Shares, bounds: Bounds, unit: Scalar
) -> Variances:
    """Apply the rule for the run's G. `unit` is a working variance of 1, in fitted units.

    An invalid result becomes 0 if the run is collapsing, which ends that run. If the variances were
    sound, the rule is at fault, and the result stays invalid for `check_values` to find.
    """
    tiny = least_variance(variances)
    count = (shares > 0).sum()
    result = given = jnp.maximum(variances, tiny) * unit
    for k, (g, rule) in enumerate(pair for pair in rules if pair[0] <= len(shares)):
        new = jnp.concatenate([rule(given[:g], shares[:g], bounds * unit), given[g:]])
        result = jnp.where(count >= g, new, result) if k else new
    sound = (variances > epsilon(variances) ** 0.5 * variances.max()).all()
    fault = jnp.where(sound, jnp.where(result == 0, -tiny, result), 0)
    return jnp.where((result > 0) & (result < jnp.inf), result, fault) / unit


def check_values(eigenvalues: np.ndarray, label: str) -> None:
    """Raise `ValueError` if any eigenvalue, in fitted units, is negative or not finite."""
    if len(wrong := eigenvalues[~((eigenvalues >= 0) & (eigenvalues < np.inf))]):
        raise InputError(
            f"{label} gave {0 if abs(wrong[0]) < 1e-18 else wrong[0]:.3g}, which cannot be a "
            "variance. Expected finite, positive numbers, and no NaN. End the function with "
            "jnp.clip(..., *bounds), whose ends are 0 and inf where there are no bounds."
        )
