"""The kernels as callers use them: rows along the first axis, and options by keyword."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from rgpcm_jax.kernels import em
from rgpcm_jax.kernels.estep.direct import classify, weighted_sums
from rgpcm_jax.kernels.estep.gather import to_moments
from rgpcm_jax.kernels.mstep import orientation
from rgpcm_jax.kernels.mstep.update import Structure, count_sweeps, maximise
from rgpcm_jax.kernels.types import Moments, Params, Rows, Scalar, Statistics, Status
from rgpcm_jax.models import Model, find_model

Pair = tuple[ArrayLike | None, ArrayLike | None] | Array | None


class Run(NamedTuple):
    """What `run_em` gives. `trace` repeats the last log-likelihood once the run has stopped."""

    params: Params
    loglik: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    trace: Float[Array, " max_iter"]


def e_step(x: ArrayLike, params: Params) -> tuple[Float[Array, "n G"], Scalar]:
    """Responsibilities z_ig = π_g φ(x_i | μ_g, Σ_g) / Σ_h π_h φ(x_i | μ_h, Σ_h), and log L."""
    rows = _rows(x)
    z = classify(params, rows)[0]
    return z.components.T, z.totals(rows)[1]


def log_likelihood(x: ArrayLike, params: Params) -> Scalar:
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
    previous: Params | None = None,
    inner_iter: int | Literal["converge"] | None = None,
) -> Params:
    """The parameters of `model` that best fit the responsibilities, with eigenvalues in `bounds`.

    VE, EVE and VEE improve their axes by `inner_iter` sweeps. Pass the last result as `previous`
    to carry the axes on, which keeps EM monotone. `model` and `inner_iter` are static.
    """
    found = find_model(model)
    moments = _moments(_rows(x), responsibilities, found)
    structure = Structure.of(found, count_sweeps(inner_iter))
    if previous is None:
        # The first round only finds eigenvalues for the sweeps to work with.
        previous = _first_guess(moments, found)
        structure = structure._replace(inner_iter=structure.inner_iter + 1)
    rule = jnp.int32(structure.rules.index(found.rule))
    return maximise(structure, rule, moments, previous, _interval(bounds, moments.means))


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
) -> Run:
    """EM from one start, as a `lax.scan` of `max_iter` steps; `vmap` it for many.

    `schedule` is a (k, 2) array of nested bounds for the first k iterations. `model`, `max_iter`
    and `inner_iter` are static.

    >>> import jax, jax.numpy as jnp
    >>> x = jnp.array([[0.0], [0.2], [0.4], [5.0], [5.2], [5.4]])
    >>> start = jax.nn.one_hot(jnp.array([0, 0, 1, 1, 1, 1]), 2)
    >>> run = run_em(x, start, model="EE", bounds=(0.1, None))
    >>> [round(float(mean), 2) for mean in run.params.means[:, 0]]
    [0.2, 5.2]
    """
    found, rows = find_model(model), _rows(x)
    moments = _moments(rows, responsibilities, found)
    structure = Structure.of(found, count_sweeps(inner_iter))
    static, dtype = _interval(bounds, rows.x), rows.x.dtype
    opening = jnp.zeros((0, 2), dtype) if schedule is None else jnp.asarray(schedule, dtype)
    rest = jnp.tile(static[None], (max_iter, 1))
    intervals = jnp.concatenate([jnp.clip(opening, static[0], static[1]), rest])[:max_iter]

    status = jnp.where((moments.counts > 0).all(), int(Status.RUNNING), int(Status.EMPTY))
    unknown = jnp.full((), jnp.nan, dtype)
    guess = _first_guess(moments, found)
    state = em.State(guess, moments, unknown, jnp.int32(0), status.astype(jnp.int32))
    counts = map(jnp.int32, (structure.rules.index(found.rule), len(opening), max_iter))
    rule, min_iter, limit = counts
    if 0 < len(opening) < max_iter:  # converge only after an iteration under the final bounds
        min_iter += (intervals[len(opening) - 1] != static).any().astype(jnp.int32)
    control = em.Control(rule, min_iter, limit, jnp.asarray(tol, dtype), jnp.zeros((), dtype))
    chunks = jax.tree.map(lambda array: array[None], rows)
    state, records = em.iterate(structure, True, state, control, intervals, chunks)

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


def _moments(rows: Rows, responsibilities: ArrayLike, model: Model) -> Moments:
    """In two passes: the means, then the spread about them."""
    z = jnp.asarray(responsibilities, rows.x.dtype).T
    if z.ndim != 2 or z.shape[1] != rows.x.shape[1]:
        raise ValueError(
            f"responsibilities must have shape ({rows.x.shape[1]}, components), not {z.T.shape}."
        )

    def about(origin: Array, diagonal: bool) -> Moments:
        sums = weighted_sums(z, rows.x[None] - origin[:, :, None], diagonal)
        return to_moments(Statistics(*sums, None, jnp.zeros(())), origin)

    return about(about(jnp.zeros((len(z), len(rows.x)), z.dtype), True).means, model.diagonal)


def _first_guess(moments: Moments, model: Model) -> Params:
    shares, axes = moments.counts / moments.counts.sum(), None
    if model.orientation == "own":
        axes = orientation.eigenvectors(moments.scatter)
    elif not model.diagonal:
        axes = orientation.eigenvectors(orientation.pool(moments.scatter, shares))
    return Params(shares, moments.means, jnp.ones_like(moments.means), axes)


def _interval(bounds: Pair, like: Array) -> Array:
    lower, upper = (None, None) if bounds is None else bounds
    ends = 0.0 if lower is None else lower, jnp.inf if upper is None else upper
    return jnp.stack([jnp.asarray(end, like.dtype) for end in ends])
