"""A mixture as a distribution: the members that `Params` and `StudentParams` share."""

from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Integral
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.errors import InputError, whole_number
from rgpcm_jax.kernels.algebra import is_traced, matmul
from rgpcm_jax.kernels.estep import log_weight
from rgpcm_jax.kernels.spectral import spectrum
from rgpcm_jax.kernels.univariate import Univariate

Member = TypeVar("Member", bound=Callable)
Columns = int | Sequence[int]


def _keeping_digits(member: Member) -> Member:
    """Give NumPy's float64 for NumPy's float64, as a `Fit` holds it, even if JAX's is off."""

    @wraps(member)
    def precise(self: Any, *arguments: object, **named: object) -> Any:
        in_numpy = isinstance(self.means, np.ndarray) and self.means.dtype == np.float64
        if not in_numpy or is_traced((self, arguments, named)):
            return member(self, *arguments, **named)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return jax.tree.map(np.array, member(self, *arguments, **named))

    return cast(Member, precise)


class _Parts(NamedTuple):
    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    spreads: Array  # (G, p) variances if there are no correlations, and otherwise (G, p, p)
    nu: Array | None

    def only(self, columns: np.ndarray) -> "_Parts":
        spreads = self.spreads[:, columns]
        spreads = spreads if spreads.ndim == 2 else spreads[:, :, columns]
        return self._replace(means=self.means[:, columns], spreads=spreads)

    def log_joint(self, x: Float[Array, "n p"]) -> tuple[Float[Array, "G n"], Float[Array, "G n"]]:
        """Return log π_g f_g(x_i), and the squared Mahalanobis distances."""
        away = x.T[None] - self.means[:, :, None]
        if self.spreads.ndim == 2:
            widths = jnp.sqrt(self.spreads)
            white = away / widths[:, :, None]
        else:
            roots = jnp.linalg.cholesky(self.spreads)
            widths = jnp.diagonal(roots, 0, 1, 2)
            white = solve_triangular(roots, away, lower=True)
        squares = (white**2).sum(1)
        nu = self.nu
        p = x.shape[1]
        if nu is None:
            kernel = -(squares + p * np.log(2 * np.pi).item()) / 2
        else:
            kernel = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * jnp.log(nu * np.pi)
            kernel -= (nu + p) / 2 * jnp.log1p(squares / nu)
        return (log_weight(self.weights) - jnp.log(widths).sum(1))[:, None] + kernel, squares


class Members:
    """Every member is pure, and works under `jit`, `vmap` and `grad`. Columns are static."""

    __slots__ = ()
    weights: Any
    means: Any
    eigenvalues: Any
    eigenvectors: Any
    noise_weight: Any
    degrees_of_freedom: Any
    _replace: Callable[..., Self]

    @classmethod
    def from_covariances(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike, **others: ArrayLike
    ) -> Self:
        """Make a mixture from (G,) weights, (G, p) means and (G, p, p) covariances.

        For `StudentParams` those are the scale matrices, and `degrees_of_freedom` may be named.
        """
        given = weights, means, covariances
        if not is_traced(given) and not any(isinstance(own, Array) for own in given):
            weights, means, covariances = (np.asarray(own, float) for own in given)
        else:
            weights, means, covariances = (jnp.asarray(own) * 1.0 for own in given)
        g, p = means.shape if means.ndim == 2 else (-1, -1)
        if (weights.shape, covariances.shape) != ((g,), (g, p, p)):
            raise InputError(
                "Expected weights (G,), means (G, p) and covariances (G, p, p), not "
                f"{weights.shape}, {means.shape} and {covariances.shape}."
            )
        bare = cls(weights, means, means, **others)  # type: ignore[call-arg]
        made = bare._with_spreads(covariances)
        if not is_traced(made):
            _check_mixture(made)
        return made

    @property
    @_keeping_digits
    def covariances(self) -> Float[Array, "G p p"]:
        """The components' covariances, or the scale matrices of t components."""
        values = jnp.asarray(self.eigenvalues)
        if self.eigenvectors is None:
            return values[:, None] * jnp.eye(values.shape[1], dtype=values.dtype)[None]
        axes = jnp.asarray(self.eigenvectors)
        return matmul(
            axes * values[:, None], jnp.broadcast_to(axes, (len(values), *axes.shape[1:])).mT
        )

    @_keeping_digits
    def log_prob(self, x: ArrayLike) -> Float[Array, " n"]:
        """Return the log-density of (n, p) rows, or of one row. In one column, x may be (n,)."""
        parts = self._parts()
        p = parts.means.shape[1]
        rows = _numbers(x, parts)
        shape = rows.shape if p == 1 and rows.ndim < 2 else rows.shape[:-1]
        if rows.size != p * np.prod(shape, dtype=int) or (p > 1 and not rows.ndim):
            raise InputError(f"x must have shape (rows, {p}), not {rows.shape}.")
        return logsumexp(parts.log_joint(rows.reshape(-1, p))[0], 0).reshape(shape)

    def sample(self, key: Array, n: int) -> Float[Array, "n p"]:
        """Draw n rows, in JAX's present precision."""
        n = whole_number(n, "n")
        parts = self._parts()
        g, p = parts.means.shape
        dtype = parts.means.dtype
        for_labels, for_rows, for_tails = jax.random.split(key, 3)
        labels = jax.random.categorical(for_labels, log_weight(parts.weights), shape=(n,))
        away = jax.random.normal(for_rows, (n, p), dtype)
        away *= jnp.sqrt(jnp.asarray(self.eigenvalues))[labels]
        if self.eigenvectors is not None:
            axes = jnp.broadcast_to(jnp.asarray(self.eigenvectors), (g, p, p))
            away = matmul(away[None], axes.mT)[labels, jnp.arange(n)]
        if parts.nu is not None:
            gamma = jax.random.gamma(for_tails, parts.nu / 2, (n, 1), dtype)
            away *= jnp.sqrt(parts.nu / 2 / gamma)
        return parts.means[labels] + away

    @_keeping_digits
    def mean(self) -> Float[Array, " p"]:
        """Return the mean of the whole mixture. It is NaN for t components with ν ≤ 1."""
        parts = self._parts()
        mean = (parts.weights[:, None] * parts.means).sum(0)
        return mean if parts.nu is None else jnp.where(parts.nu > 1, mean, jnp.nan)

    @_keeping_digits
    def covariance(self) -> Float[Array, "p p"]:
        """Return the covariance of the whole mixture. It is not finite if ν ≤ 2."""
        weights, means, _, nu = self._parts()
        within = jnp.asarray(self.covariances)
        if nu is not None:
            within *= jnp.where(nu > 2, nu / jnp.where(nu > 2, nu - 2, 1), jnp.inf)
        away = means - (weights[:, None] * means).sum(0, keepdims=True)
        return (weights[:, None, None] * (within + away[:, :, None] * away[:, None])).sum(0)

    @_keeping_digits
    def marginal(self, columns: Columns) -> Self:
        """Return the mixture of these columns, by position and in this order."""
        parts = self._parts()
        return self._from_parts(parts.only(_positions(columns, parts.means.shape[1])))

    @_keeping_digits
    def condition(self, columns: Columns, values: ArrayLike) -> Self:
        """Return the mixture of the other columns, given one row's `values` in these.

        t components gain a degree of freedom for each given column, and widen with its distance.
        """
        parts = self._parts()
        given = _positions(columns, parts.means.shape[1])
        rest = np.setdiff1d(np.arange(parts.means.shape[1]), given)
        row = jnp.atleast_1d(_numbers(values, parts))
        if row.shape != given.shape or not len(rest):
            raise InputError(
                f"condition takes one value for each given column, and must leave a column. It got "
                f"{len(given)} of the columns, and values of shape {row.shape}. For many rows, use "
                "jax.vmap."
            )
        known = parts.only(given)
        new = parts.only(rest)
        log_joint, squares = known.log_joint(row[None])
        means = new.means
        spreads = new.spreads
        if spreads.ndim == 3:
            roots = jnp.linalg.cholesky(known.spreads)
            cross = solve_triangular(roots, parts.spreads[:, given][:, :, rest], lower=True)
            white = solve_triangular(roots, (row[None] - known.means)[:, :, None], lower=True)
            means = means + (cross * white).sum(1)
            spreads = spreads - matmul(cross.mT, cross)
        if (nu := parts.nu) is not None:
            widening = (nu + squares[:, 0]) / (nu + len(given))
            spreads = spreads * jnp.expand_dims(widening, range(1, spreads.ndim))
            nu = nu + len(given)
        return self._from_parts(_Parts(jax.nn.softmax(log_joint[:, 0]), means, spreads, nu))

    @_keeping_digits
    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability below each x, for a mixture of one column."""
        points = _numbers(x, self._parts())
        return self._univariate("cdf").cdf(points[:, 0] if points.shape[1:] == (1,) else points)

    @_keeping_digits
    def quantile(self, q: ArrayLike) -> Array:
        """Invert `cdf`. A q outside 0 to 1 gives NaN."""
        return self._univariate("quantile").quantile(_numbers(q, self._parts()))

    def _parts(self) -> _Parts:
        if self.noise_weight is not None:
            raise InputError(
                "These parameters have a noise component, whose box they do not hold. Use "
                "kernels.e_step, with its volume."
            )
        means = jnp.asarray(self.means) * 1.0
        spreads = self.eigenvalues if self.eigenvectors is None else self.covariances
        nu = self.degrees_of_freedom
        return _Parts(
            weights=jnp.asarray(self.weights, means.dtype),
            means=means,
            spreads=jnp.asarray(spreads, means.dtype),
            nu=None if nu is None else jnp.asarray(nu, means.dtype),
        )

    def _from_parts(self, parts: _Parts) -> Self:
        tails = {} if parts.nu is None else {"degrees_of_freedom": parts.nu}
        bare = self._replace(weights=parts.weights, means=parts.means, **tails)
        return bare._with_spreads(parts.spreads)

    @_keeping_digits
    def _with_spreads(self, spreads: ArrayLike) -> Self:
        spreads = jnp.asarray(spreads)
        if spreads.ndim == 2 or spreads.shape[1] == 1:
            return self._replace(eigenvalues=spreads.reshape(len(spreads), -1), eigenvectors=None)
        values, axes = spectrum(spreads)
        return self._replace(eigenvalues=values, eigenvectors=axes)

    def _univariate(self, member: str) -> Univariate:
        parts = self._parts()
        if parts.means.shape[1] != 1:
            raise InputError(
                f"{member} needs a mixture of one column, and this has {parts.means.shape[1]}. "
                "Take marginal([column]) first."
            )
        return Univariate(
            parts.weights, parts.means[:, 0], jnp.sqrt(parts.spreads.ravel()), parts.nu
        )


def _numbers(values: Any, like: _Parts) -> Array:
    plain = values.to_numpy() if hasattr(values, "to_numpy") else values
    return jnp.asarray(plain, like.means.dtype)


def _positions(columns: Columns, p: int) -> np.ndarray:
    listed = np.atleast_1d(np.asarray(columns, object)).tolist()
    valid = all(
        isinstance(j, Integral) and not isinstance(j, bool) and -p <= int(j) < p for j in listed
    )
    if not (valid and listed and len({j % p for j in listed}) == len(listed)):
        raise InputError(f"columns must be different positions from 0 to {p - 1}, not {columns!r}.")
    return np.array(listed) % p


def _check_mixture(made: Members) -> None:
    weights = np.asarray(made.weights)
    if not ((weights >= 0).all() and abs(weights.sum() - 1) < 1e-4):
        raise InputError(f"weights must be at least 0 and sum to 1, not {weights.tolist()}.")
    if not (np.asarray(made.eigenvalues) > 0).all():
        raise InputError("covariances must be positive definite.")
