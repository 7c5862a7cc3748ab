"""Tell whether a component has collapsed, and whether a fast E-step has digits enough for it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpcm_jax.kernels.algebra import barrier, epsilon, least_variance
from rgpcm_jax.kernels.block import Health
from rgpcm_jax.kernels.gaussian.small import batch_last, dot
from rgpcm_jax.kernels.gaussian.types import GaussianParams

# A mean this many squared widths from the origin costs the fast E-step digits that the direct
# one keeps.
FAR = 1e3
# A coarse eigensolver gives way where a careful one would be this many times as accurate.
GAIN = 100


def examine(
    params: GaussianParams, real: Bool[Array, " G"], *, fast: bool, coarse: bool, unrolled: bool
) -> Health:
    """Judge each component by its own condition and mean, so that a tight cluster survives.

    With P = Σ⁻¹, Σ_k Σ_kk P_kk measures the condition of the correlation matrix, and Σ_k μ_k² P_kk
    the mean's size in the component's own widths. Neither depends on the columns' units.

    Digits can be lost by a `fast` E-step, and by a `coarse` eigensolver, whose error is relative to
    the greatest eigenvalue. `unrolled` sums are quicker for many small matrices on a CPU.
    """
    values = params.eigenvalues
    eps = epsilon(params.eigenvalues)
    positive = (values > least_variance(values) ** 0.9).all(1)
    if coarse:  # its eigenvalues rise, and anything below this is its rounding error
        values = jnp.maximum(values, eps * values[:, -1:])
    if params.axes is None:
        variance = values
        precision = 1 / values
    elif not unrolled:
        variance, precision = ((params.axes**2 * v[:, None]).sum(2) for v in (values, 1 / values))
    else:
        axes = jnp.broadcast_to(params.axes, (*values.shape, values.shape[1]))
        variance, precision = (diagonal.T for diagonal in _diagonals(axes.T, values.T))
    condition = (variance * precision).sum(1)
    distance = (params.means**2 * precision).sum(1)

    sound = positive & (condition < eps**-0.75) & (distance < (100 * eps) ** -2)
    cancels = fast & (loses_digits(condition + distance) | ~positive)
    imprecise = cancels & (params.means**2 > FAR * variance).any(1)
    if coarse:
        badly_scaled = values[:, -1] > values[:, 0] * jnp.maximum(eps**-0.6, GAIN * condition)
        sound |= badly_scaled  # only a careful solver can tell
        imprecise |= badly_scaled
    return Health((real & ~sound).any(), (real & cancels).any(), (real & imprecise).any())


def loses_digits(terms: Array) -> Array:
    """True where terms of this size cancel, and leave too large an error in a row's log-density."""
    allowed = 1e-9 if terms.dtype == jnp.float64 else 1e-3
    return ~(epsilon(terms) * terms < allowed)


@batch_last
def _diagonals(axes: Float[Array, "p p B"], values: Float[Array, "p B"]) -> tuple[Array, Array]:
    """Σ_kk and P_kk, from the axes as rows."""
    squares, values = barrier((axes**2, values))
    return barrier((dot(squares, values[:, None]), dot(squares, (1 / values)[:, None])))
