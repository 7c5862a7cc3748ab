"""From the blocks' densities to responsibilities: weights, known labels and noise enter here."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.em.elementary import exp_nonpositive, log_from_one
from rgpcm_jax.em.kernel import Shares
from rgpcm_jax.em.types import Components, Rows

# Stands for log 0. It is finite because it passes through matrix products.
LOG_ZERO = -1e30


class Posterior(NamedTuple):
    """Responsibilities, each times its row's frequency, and the rows' log-densities."""

    components: Shares
    noise: Float[Array, " n"] | None
    log_density: Float[Array, " n"]
    min_entropy: Float[Array, " n"]  # −log of the greatest responsibility


def log_weight(weights: Array) -> Array:
    """log π, with a finite value and gradient at π = 0."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), LOG_ZERO)


def posterior(log_joint: Shares, params: Components, rows: Rows, fast: bool) -> Posterior:
    """z_gi = π_g f_gi / (Σ_h π_h f_hi + π_0 / V), given `log_joint` = log π_g f_gi.

    A row of known label has only its own component in the sum.
    """
    exp, log = (exp_nonpositive, log_from_one) if fast else (jnp.exp, jnp.log)
    if not fast:  # however far a row lies from the real components, padding must not take it
        log_joint = jnp.where(params.weights[:, None] == 0, -jnp.inf, log_joint)
    log_noise = None
    if params.noise_weight is not None and rows.log_noise is not None:
        log_noise = log_weight(params.noise_weight) + rows.log_noise
    if rows.known is not None:
        free = rows.known < 0
        component = jnp.arange(len(log_joint), dtype=rows.known.dtype)[:, None]
        log_joint = jnp.where(free[None] | (rows.known[None] == component), log_joint, -jnp.inf)
        log_noise = None if log_noise is None else jnp.where(free, log_noise, -jnp.inf)

    top = log_joint.max(0)
    top = lax.stop_gradient(top if log_noise is None else jnp.maximum(top, log_noise))
    joint = exp(log_joint - top[None])
    noise = None if log_noise is None else exp(log_noise - top)
    total = joint.sum(0) if noise is None else joint.sum(0) + noise
    share, log_total = rows.weights / total, log(total)
    noise = None if noise is None else noise * share
    return Posterior(joint * share[None], noise, log_total + top, log_total)
