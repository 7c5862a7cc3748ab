"""An E-step of the user's own: a function that takes the softmax's place during a schedule."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.estep import LOG_ZERO, Posterior
from rgpcm_jax.kernels.mixture import Rows

# A run may converge only on two plain steps in a row, or it would stop where the function did.
PLAIN_STEPS = 2


def label_of(function: Callable) -> str:
    name = getattr(function, "__name__", "<lambda>")
    return f"The schedule's function posterior{'' if name == '<lambda>' else f' ({name})'}"


def check_shape(weights: object, expected: tuple[int, ...], label: str) -> None:
    if (shape := getattr(weights, "shape", None)) != expected:
        given = f"a {type(weights).__name__}" if shape is None else f"the shape {shape}"
        raise InputError(f"{label} gave {given}. Expected weights of the shape {expected}.")


def reweighed(
    function: Callable[[Float[Array, "n G"]], Float[Array, "n G"]],
    g: int,
    offset: Array | float,
    plain: Posterior,
    rows: Rows,
) -> tuple[Posterior, Bool[Array, ""]]:
    """Replace the responsibilities of the first g components. Also say if they are invalid.

    Any noise is the function's last column. `offset` takes log L to the caller's units.
    """
    log_joint = plain.log_joint[:g]
    if plain.log_noise is not None:
        log_joint = jnp.vstack([log_joint, plain.log_noise])
    # 0 × −∞, as at an infinite temperature, would be NaN.
    shown = jnp.maximum(log_joint, LOG_ZERO) + offset / rows.weights.sum()
    weights = function(shown.T).T
    invalid = ~((weights >= 0) & (weights < jnp.inf)).all() & jnp.isfinite(plain.log_density).all()
    if rows.known is not None:
        weights = jnp.where(log_joint == -jnp.inf, 0, weights)
    weights = weights * rows.weights[None]
    components = jnp.pad(weights[:g], [(0, len(plain.components) - g), (0, 0)])
    noise = None if plain.noise is None else weights[g]
    return plain._replace(components=components, noise=noise), invalid
