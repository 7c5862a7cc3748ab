"""The kernels as callers use them: rows along the first axis, and options by keyword."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from rgpcm_jax.kernels import em
from rgpcm_jax.kernels.estep.direct import classify, weighted_sums
from rgpcm_jax.kernels.estep.student import next_degrees
from rgpcm_jax.kernels.moments import to_moments
from rgpcm_jax.kernels.mstep import orientation
from rgpcm_jax.kernels.mstep.update import Choice, Structure, maximise
from rgpcm_jax.kernels.types import (
    Chunks,
    Mixture,
    Moments,
    Params,
    Rows,
    Scalar,
    Statistics,
    Status,
    StudentParams,
    Tails,
    Totals,
)
from rgpcm_jax.models import Model, count_sweeps, find_family, find_model

Pair = tuple[ArrayLike | None, ArrayLike | None] | Array | None


class Run(NamedTuple):
    """What `run_em` gives. `trace` repeats the last log-likelihood once the run has stopped."""

    params: Mixture
    loglik: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    trace: Float[Array, " max_iter"]


def e_step(x: ArrayLike, params: Mixture) -> tuple[Float[Array, "n G"], Scalar]:
    """Responsibilities z_ig = π_g φ(x_i | μ_g, Σ_g) / Σ_h π_h φ(x_i | μ_h, Σ_h), and log L.

    With `StudentParams`, φ is the density of a t distribution.
    """
    rows = _rows(x)
    z = classify(params, rows).z
    return z.components.T, z.totals(rows).loglik


def log_likelihood(x: ArrayLike, params: Mixture) -> Scalar:
    """Σ_i log Σ_g π_g φ(x_i | μ_g, Σ_g), differentiable in both arguments.

    >>> import jax.numpy as jnp
    >>> standard = Params(jnp.ones(1), jnp.zeros((1, 1)), jnp.ones((1, 1)))
    >>> round(float(log_likelihood(jnp.zeros((1, 1)), standard)), 4)
    -0.9189
    """
    return e_step(x, params)[1]


def m_step(
    x: ArrayLike,
    responsibilities: ArrayLike,
    *,
    model: str = "VV",
    bounds: Pair = None,
    previous: Mixture | None = None,
    inner_iter: int | Literal["converge"] | None = None,
    family: str = "gaussian",
) -> Mixture:
    """The parameters of `model` that best fit the responsibilities, with eigenvalues in `bounds`.

    VE, EVE and VEE improve their axes by `inner_iter` sweeps. Pass the last result as `previous`
    to carry the axes on, which keeps EM monotone. t components take their rows' weights from
    `previous` too. `model`, `inner_iter` and `family` are static.
    """
    found, rows, heavy = find_model(model), _rows(x), find_family(family) == "t"
    z, sweeps = _responsibilities(responsibilities, rows), found.sweeps(count_sweeps(inner_iter))
    t = None if previous is None else classify(previous, rows).t
    moments = _moments(rows, z, found, None if t is None else t.weights)
    if previous is None:
        # The first round only finds eigenvalues for the sweeps to work with.
        previous = _first_guess(moments, found, heavy)
        sweeps += found.orientation == "common"
    elif heavy and t is None:
        previous = StudentParams(*previous)
    params = maximise(*_model(found, sweeps), moments, previous, _interval(bounds, moments.means))
    return params if params.degrees_of_freedom is None else _improve_degrees(params, rows, z)


def run_em(
    x: ArrayLike,
    responsibilities: ArrayLike,
    *,
    model: str = "VV",
    bounds: Pair = None,
    schedule: ArrayLike | None = None,
    max_iter: int = 100,
    tol: ArrayLike = 1e-8,
    inner_iter: int | Literal["converge"] | None = None,
    family: str = "gaussian",
) -> Run:
    """EM from one start, as a `lax.scan` of `max_iter` steps; `vmap` it for many.

    `schedule` is a (k, 2) array of nested bounds for the first k iterations. `model`, `max_iter`,
    `inner_iter` and `family` are static.

    >>> import jax, jax.numpy as jnp
    >>> x = jnp.array([[0.0], [0.2], [0.4], [5.0], [5.2], [5.4]])
    >>> start = jax.nn.one_hot(jnp.array([0, 0, 1, 1, 1, 1]), 2)
    >>> run = run_em(x, start, model="EE", bounds=(0.1, None))
    >>> [round(float(mean), 2) for mean in run.params.means[:, 0]]
    [0.2, 5.2]
    """
    found, rows, heavy = find_model(model), _rows(x), find_family(family) == "t"
    z = _responsibilities(responsibilities, rows)
    moments = _moments(rows, z, found, jnp.ones_like(z) if heavy else None)
    structure, choice = _model(found, found.sweeps(count_sweeps(inner_iter)))
    static, dtype = _interval(bounds, rows.x), rows.x.dtype
    opening = jnp.zeros((0, 2), dtype) if schedule is None else jnp.asarray(schedule, dtype)
    rest = jnp.tile(static[None], (max_iter, 1))
    intervals = jnp.concatenate([jnp.clip(opening, static[0], static[1]), rest])[:max_iter]

    status = jnp.where((moments.counts > 0).all(), int(Status.RUNNING), int(Status.EMPTY))
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    guess, streak = _first_guess(moments, found, heavy), none if heavy else None
    state = em.State(guess, moments, zero + jnp.nan, zero, none, status.astype(jnp.int32), streak)
    min_iter = jnp.int32(len(opening))
    if 0 < len(opening) < max_iter:  # converge only after an iteration under the final bounds
        min_iter += (intervals[len(opening) - 1] != static).any().astype(jnp.int32)
    control = em.Control(choice, min_iter, jnp.int32(max_iter), jnp.asarray(tol, dtype), zero, zero)
    plan, chunks = em.Plan(structure, "direct"), Chunks(jax.tree.map(lambda a: a[None], rows))
    state, records = lax.scan(lambda s, b: em.step(plan, s, control, b, chunks), state, intervals)

    succeeded = state.status <= int(Status.MAX_ITER)
    loglik = jnp.where(succeeded, state.loglik, -jnp.inf)  # so that argmax never picks a failure
    trace = jnp.where(jnp.arange(max_iter, dtype=jnp.int32) < state.n_iter, records[:, 0], loglik)
    return Run(state.params, loglik, state.n_iter, state.status, trace)


def _rows(x: ArrayLike) -> Rows:
    x = jnp.asarray(x)
    if x.ndim != 2:
        raise ValueError(f"x must have shape (rows, columns), not {x.shape}.")
    x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
    return Rows(x.T, jnp.ones(len(x), x.dtype))


def _responsibilities(given: ArrayLike, rows: Rows) -> Float[Array, "G n"]:
    z = jnp.asarray(given, rows.x.dtype).T
    if z.ndim != 2 or z.shape[1] != rows.x.shape[1]:
        raise ValueError(
            f"responsibilities must have shape ({rows.x.shape[1]}, components), not {z.T.shape}."
        )
    return z


def _model(model: Model, sweeps: int) -> tuple[Structure, Choice]:
    structure = Structure.of(model, sweeps)
    return structure, Choice(*map(jnp.int32, structure.choose(model, sweeps)))


def _moments(rows: Rows, z: Array, model: Model, row_weights: Array | None) -> Moments:
    """In two passes: the means, then the spread about them."""
    pull, zero = z if row_weights is None else z * row_weights, jnp.zeros((), z.dtype)
    tails = None if row_weights is None else Tails(pull.sum(1), zero)

    def about(origin: Array, diagonal: bool) -> Moments:
        sums = weighted_sums(pull, rows.x[None] - origin[:, :, None], diagonal)
        return to_moments(Statistics(z.sum(1), *sums, Totals(zero, zero, None), tails), origin)

    return about(about(jnp.zeros((len(z), len(rows.x)), z.dtype), True).means, model.diagonal)


def _first_guess(moments: Moments, model: Model, heavy: bool) -> Mixture:
    shares, axes = moments.counts / moments.counts.sum(), None
    if model.orientation == "own":
        axes = orientation.eigenvectors(moments.scatter)
    elif not model.diagonal:
        axes = orientation.eigenvectors(orientation.pool(moments.scatter, shares))
    params = Params(shares, moments.means, jnp.ones_like(moments.means), axes)
    if not heavy:
        return params
    return StudentParams(*params, jnp.asarray(StudentParams(*params)[-1], shares.dtype))


def _improve_degrees(params: Any, rows: Rows, z: Array) -> Mixture:
    """Take a step in ν, unless that lowers Σ z log t."""
    old: Any = classify(params, rows).t
    nu = next_degrees(params.degrees_of_freedom, (z * old.score).sum(), z.sum(), len(rows.x))
    new: Any = classify(params._replace(degrees_of_freedom=nu), rows).t
    better = (z * (new.log_joint - old.log_joint)).sum() >= 0
    return params._replace(degrees_of_freedom=jnp.where(better, nu, params.degrees_of_freedom))


def _interval(bounds: Pair, like: Array) -> Array:
    lower, upper = (None, None) if bounds is None else bounds
    ends = 0.0 if lower is None else lower, jnp.inf if upper is None else upper
    return jnp.stack([jnp.asarray(end, like.dtype) for end in ends])
