"""Whether a set of parameters can be trusted at the working precision."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpcm_jax.blocks.gaussian.small import batch_last, dot
from rgpcm_jax.blocks.gaussian.types import Ellipsoids
from rgpcm_jax.em.algebra import epsilon, least_variance, once
from rgpcm_jax.em.kernel import Health

# A mean this many squared widths from the origin costs the fast E-step digits that the direct
# one keeps.
FAR = 1e3


def examine(params: Ellipsoids, real: Bool[Array, " G"], fused: bool = False) -> Health:
    """Judge each component by its own condition and mean, so that a tight cluster survives.

    With P = Σ⁻¹, Σ_k Σ_kk P_kk measures the condition of the correlation matrix, and Σ_k μ_k² P_kk
    the mean's size in the component's own widths. Neither depends on the columns' units.
    """
    values, eps = params.eigenvalues, epsilon(params.eigenvalues)
    if params.axes is None:
        variance, precision = values, 1 / values
    elif fused:
        variance, precision = ((params.axes**2 * v[:, None]).sum(2) for v in (values, 1 / values))
    else:
        axes = jnp.broadcast_to(params.axes, (*values.shape, values.shape[1]))
        variance, precision = (diagonal.T for diagonal in _diagonals(axes.T, values.T))
    condition = (variance * precision).sum(1)
    distance = (params.means**2 * precision).sum(1)

    positive = (values > least_variance(values) ** 0.9).all(1)
    sound = positive & (condition < eps**-0.75) & (distance < (100 * eps) ** -2)
    allowed = 1e-9 if values.dtype == jnp.float64 else 1e-3  # error in a row's log-density
    cancels = ~(eps * (condition + distance) < allowed) | ~positive
    far = cancels & (params.means**2 > FAR * variance).any(1)
    return Health((real & ~sound).any(), (real & cancels).any(), (real & far).any())


@batch_last
def _diagonals(axes: Float[Array, "p p B"], values: Float[Array, "p B"]) -> tuple[Array, Array]:
    """Σ_kk and P_kk, from the axes as rows."""
    squares, values = once((axes**2, values))
    return once((dot(squares, values[:, None]), dot(squares, (1 / values)[:, None])))
