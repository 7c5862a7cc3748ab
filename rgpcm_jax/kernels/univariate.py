"""The distribution function and the quantiles of a mixture in one column."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jax.scipy.special import betainc, ndtr
from jaxtyping import Array, Float

HALVINGS = 80  # enough for float64


class Univariate(NamedTuple):
    weights: Float[Array, " G"]
    means: Float[Array, " G"]
    scales: Float[Array, " G"]
    degrees_of_freedom: Array | None

    def cdf(self, x: Array) -> Array:
        return self._tail(x, jnp.ones_like(x))

    def quantile(self, q: Array) -> Array:
        """Bisect within the nearer tail. The derivative is that of the implicit function."""
        inside = (q > 0) & (q < 1)
        side = jnp.where(q > 0.5, -1, 1).astype(q.dtype)
        share = jnp.where(inside, jnp.where(q > 0.5, 1 - q, q), 0.5)
        fixed = lax.stop_gradient(self)
        root = fixed._root(lax.stop_gradient(share), side)
        residual = side * (self._tail(root, side) - share)
        slope = jnp.maximum(fixed._density(root), jnp.finfo(q.dtype).tiny)
        x = root - (residual - lax.stop_gradient(residual)) / slope
        return jnp.where(inside, x, jnp.where((q == 0) | (q == 1), -side * jnp.inf, jnp.nan))

    def _root(self, share: Array, side: Array) -> Array:
        """Search on the scale of asinh, which reaches any tail in a fixed number of steps."""
        reach = jnp.log(jnp.finfo(share.dtype).max) / 2 - 8

        def place(u: Array) -> Array:
            return (self.weights * self.means).sum() + self.scales.min() * jnp.sinh(u)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            short = side * (self._tail(place(middle), side) - share) < 0
            return jnp.where(short, middle, low), jnp.where(short, high, middle)

        ends = jnp.full_like(share, -reach), jnp.full_like(share, reach)
        return place(lax.fori_loop(0, HALVINGS, halve, ends)[1])

    def _standardised(self, x: Array) -> Array:
        return (x[..., None] - self._like(self.means, x)) / self._like(self.scales, x)

    def _tail(self, x: Array, side: Array) -> Array:
        """Return the probability below x where `side` is 1, and above it where that is −1."""
        z = side[..., None] * self._standardised(x)
        each = ndtr(z) if self.degrees_of_freedom is None else _t_cdf(z, self.degrees_of_freedom)
        return (self._like(self.weights, x) * each).sum(-1)

    def _density(self, x: Array) -> Array:
        z = self._standardised(x)
        nu = self.degrees_of_freedom
        each = stats.norm.pdf(z) if nu is None else stats.t.pdf(z, nu)
        return (self._like(self.weights / self.scales, x) * each).sum(-1)

    @staticmethod
    def _like(by_component: Array, x: Array) -> Array:
        return jnp.expand_dims(by_component, range(x.ndim))


@jax.custom_jvp
def _t_cdf(z: Array, nu: Array) -> Array:
    """Use whichever form of the incomplete beta function keeps its digits."""
    central = jnp.abs(z) < 1
    within = betainc(0.5, nu / 2, jnp.where(central, z**2 / (nu + z**2), 0))
    beyond = jnp.where(central, 1 - within, betainc(nu / 2, 0.5, nu / (nu + z**2)))
    return jnp.where(z > 0, 1 - beyond / 2, beyond / 2)


@_t_cdf.defjvp
def _t_cdf_derivative(given: tuple, changes: tuple) -> tuple[Array, Array]:
    """JAX has no derivative of `betainc` in its shapes, so that in ν is a central difference."""
    z, nu = given
    z_change, nu_change = changes
    step = nu * jnp.finfo(z.dtype).eps ** (1 / 4)
    lower = -jnp.abs(z)
    slope = -jnp.sign(z) * (_t_cdf(lower, nu + step) - _t_cdf(lower, nu - step)) / (2 * step)
    return _t_cdf(z, nu), stats.t.pdf(z, nu) * z_change + slope * nu_change
