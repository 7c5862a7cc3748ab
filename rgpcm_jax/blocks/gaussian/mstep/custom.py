"""Apply a user's eigenvalue rule: to the real components alone, and in fitted units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rgpcm_jax.blocks.gaussian.mstep.eigenvalues import Variances, Weights
from rgpcm_jax.em.algebra import epsilon, least_variance
from rgpcm_jax.em.types import Bounds, Scalar
from rgpcm_jax.engine.traced import UserFunction, shapes_of

ByComponents = tuple[tuple[int, Callable], ...]  # the rule for each G that a run may have, rising


def traced_rule(
    rule: UserFunction, components: tuple[int, ...], p: int, dtype: np.dtype
) -> ByComponents:
    found = []
    for g in sorted(components):
        trace = rule.trace(*(jax.ShapeDtypeStruct(shape, dtype) for shape in ((g, p), (g,), (2,))))
        check_shape(trace.result, (g, p), rule.label)
        found.append((g, trace))
    return tuple(found)


def check_shape(result: object, shape: tuple[int, ...], label: str) -> None:
    if getattr(result, "shape", None) != shape:
        raise ValueError(
            f"{label} gave the shape {shapes_of(result)}. Expected an array of shape {shape}, with "
            "an eigenvalue for each component and axis."
        )


def apply_rule(
    rules: ByComponents, variances: Variances, shares: Weights, bounds: Bounds, unit: Scalar
) -> Variances:
    """`unit` is a working variance of 1, in fitted units.

    A result that cannot be a variance is 0 for a run that is collapsing, which ends that run. From
    sound variances it is the rule's fault, and stays negative or NaN for `check_values` to find.
    """
    tiny, count = least_variance(variances), (shares > 0).sum()
    found = given = jnp.maximum(variances, tiny) * unit
    for k, (g, rule) in enumerate(own for own in rules if own[0] <= len(shares)):
        new = jnp.concatenate([rule(given[:g], shares[:g], bounds * unit), given[g:]])
        found = jnp.where(count >= g, new, found) if k else new
    sound = (variances > epsilon(variances) ** 0.5 * variances.max()).all()
    fault = jnp.where(sound, jnp.where(found == 0, -tiny, found), 0)
    return jnp.where((found > 0) & (found < jnp.inf), found, fault) / unit


def check_values(eigenvalues: np.ndarray, label: str) -> None:
    """In fitted units."""
    if len(wrong := eigenvalues[~((eigenvalues >= 0) & (eigenvalues < np.inf))]):
        raise ValueError(
            f"{label} gave {0 if abs(wrong[0]) < 1e-18 else wrong[0]:.3g}, which cannot be a "
            "variance. Expected finite, positive numbers, and no NaN. End the function with "
            "jnp.clip(..., *bounds), whose ends are 0 and inf where there are no bounds."
        )
