"""The noise component, which is uniform on a box around the rows."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import Scalar
from rgpcm_jax.kernels.gaussian.axes import library_eigen


def log_volume(x: Float[Array, "p n"]) -> Scalar:
    """Return the log volume of the smaller bounding box, along the columns or principal axes."""
    centred = x - x.mean(1, keepdims=True)
    _, (axes,) = library_eigen(einsum("in,jn->ij", centred, centred)[None])
    upright = jnp.ptp(x, 1)
    tilted = jnp.ptp(einsum("ik,in->kn", axes, centred), 1)
    sound = (tilted > 1e-5 * (upright[:, None] * jnp.abs(axes)).sum(0)).all()  # else a flat box
    return jnp.minimum(jnp.log(upright).sum(), jnp.log(jnp.where(sound, tilted, upright)).sum())
