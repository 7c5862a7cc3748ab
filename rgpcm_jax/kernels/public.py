"""The kernels as callers use them: rows along the first axis, and options by keyword."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from rgpcm_jax.blocks.gaussian.estep import student
from rgpcm_jax.blocks.gaussian.estep.direct import measure, weighted_sums
from rgpcm_jax.blocks.gaussian.estep.normal import log_peaks
from rgpcm_jax.blocks.gaussian.kernel import GaussianKernel
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.blocks.gaussian.moments import to_moments
from rgpcm_jax.blocks.gaussian.mstep import orientation
from rgpcm_jax.blocks.gaussian.mstep.update import Rules
from rgpcm_jax.blocks.gaussian.types import Cells, Ellipsoids, Moments, Sums, Tails
from rgpcm_jax.em.estep import classifier
from rgpcm_jax.em.kernel import Plan, Shares
from rgpcm_jax.em.step import step
from rgpcm_jax.em.types import Choice, Components, Control, Rows, Scalar, State, Statistics, Status
from rgpcm_jax.kernels.types import Params, StudentParams
from rgpcm_jax.options import checks

AnyParams = Params | StudentParams
Interval = tuple[ArrayLike | None, ArrayLike | None] | Array | None


class Run(NamedTuple):
    """What `run_em` gives.

    Attributes:
        params: The last `Params`, or `StudentParams`.
        loglik: Their log-likelihood.
        n_iter: The iterations that it took.
        status: A `Status`, as an integer.
        trace: (max_iter,) the log-likelihood of each iteration. It repeats the last one once the
            run has stopped.
    """

    params: AnyParams
    loglik: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    trace: Float[Array, " max_iter"]


def e_step(x: ArrayLike, params: AnyParams) -> tuple[Float[Array, "n G"], Scalar]:
    """Responsibilities z_ig = π_g φ(x_i | μ_g, Σ_g) / Σ_h π_h φ(x_i | μ_h, Σ_h), and log L.

    With `StudentParams`, φ is the density of a t distribution.
    """
    components = Components(params.weights, None, (_ellipsoids(params),))
    z, _ = classifier((GaussianKernel(),), components)(_rows(_columns(x)))
    return z.components.T, z.log_density.sum()


def log_likelihood(x: ArrayLike, params: AnyParams) -> Scalar:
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
    bounds: Interval = None,
    previous: AnyParams | None = None,
    inner_iter: int | Literal["converge"] | None = None,
    family: str = "gaussian",
) -> AnyParams:
    """The parameters of `model` that best fit the responsibilities, with eigenvalues in `bounds`.

    VE, EVE and VEE improve their axes by `inner_iter` sweeps. Pass the last result as `previous`
    to carry the axes on, which keeps EM monotone. t components take their rows' weights from
    `previous` too. `model`, `inner_iter` and `family` are static.
    """
    found, x, heavy = find_model(model), _columns(x), checks.find_family(family) == "t"
    z, sweeps = _responsibilities(responsibilities, x), found.sweeps(checks.inner_iter(inner_iter))
    old = None if previous is None else _ellipsoids(previous)
    t = None if old is None or old.degrees_of_freedom is None else _t_density(old, x)
    moments = _moments(x, z, found, None if t is None else t.weights)
    if old is None:
        # The first round only finds eigenvalues for the sweeps to work with.
        old, sweeps = _first_guess(moments, found), sweeps + (found.orientation == "common")
    kernel, choice = _kernel(found, sweeps)
    new = kernel.update(moments, old, _interval(bounds, x), choice)
    if heavy or t is not None:
        new = _improve_degrees(new if t is not None else _as_t(new), x, z)
    noise_weight = None if previous is None else previous.noise_weight
    return _public(moments.counts / moments.counts.sum(), new)._replace(noise_weight=noise_weight)


def run_em(
    x: ArrayLike,
    responsibilities: ArrayLike,
    *,
    model: str = "VV",
    bounds: Interval = None,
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
    found, x, heavy = find_model(model), _columns(x), checks.find_family(family) == "t"
    z = _responsibilities(responsibilities, x)
    moments = _moments(x, z, found, jnp.ones_like(z) if heavy else None)
    kernel, choice = _kernel(found, found.sweeps(checks.inner_iter(inner_iter)))
    static, dtype = _interval(bounds, x), x.dtype
    opening = jnp.zeros((0, 2), dtype) if schedule is None else jnp.asarray(schedule, dtype)
    rest = jnp.tile(static[None], (max_iter, 1))
    intervals = jnp.concatenate([jnp.clip(opening, static[0], static[1]), rest])[:max_iter]

    status = jnp.where((moments.counts > 0).all(), int(Status.RUNNING), int(Status.EMPTY))
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    guess, streak = _first_guess(moments, found), none if heavy else None
    params = Components(
        moments.counts / moments.counts.sum(), None, (_as_t(guess) if heavy else guess,)
    )
    statistics = Statistics(None, (moments,))
    state = State(params, statistics, zero + jnp.nan, zero, none, status.astype(jnp.int32), streak)
    min_iter = jnp.int32(len(opening))
    if 0 < len(opening) < max_iter:  # converge only after an iteration under the final bounds
        min_iter += (intervals[len(opening) - 1] != static).any().astype(jnp.int32)
    limits = min_iter, jnp.int32(max_iter), jnp.asarray(tol, dtype)
    control, plan = (
        Control(*limits, zero, zero, zero - jnp.inf, None, (choice,)),
        Plan((kernel,), len(z), x.shape[1], 1),
    )
    chunks = jax.tree.map(lambda array: array[None], _rows(x))
    state, records = lax.scan(
        lambda s, b: step(plan, s, control, b, chunks, None), state, intervals
    )

    succeeded = state.status <= int(Status.MAX_ITER)
    loglik = jnp.where(succeeded, state.loglik, -jnp.inf)  # so that argmax never picks a failure
    trace = jnp.where(jnp.arange(max_iter, dtype=jnp.int32) < state.n_iter, records[:, 0], loglik)
    (last,) = state.params.blocks
    return Run(_public(state.params.weights, last), loglik, state.n_iter, state.status, trace)


def _columns(x: ArrayLike) -> Float[Array, "p n"]:
    x = jnp.asarray(x)
    if x.ndim != 2:
        raise ValueError(f"x must have shape (rows, columns), not {x.shape}.")
    return (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)).T


def _rows(x: Float[Array, "p n"]) -> Rows:
    return Rows((Cells(x),), jnp.ones(x.shape[1], x.dtype))


def _responsibilities(given: ArrayLike, x: Float[Array, "p n"]) -> Shares:
    z = jnp.asarray(given, x.dtype).T
    if z.ndim != 2 or z.shape[1] != x.shape[1]:
        raise ValueError(
            f"responsibilities must have shape ({x.shape[1]}, components), not {z.T.shape}."
        )
    return z


def _ellipsoids(params: AnyParams) -> Ellipsoids:
    nu = None if params.degrees_of_freedom is None else jnp.asarray(params.degrees_of_freedom)
    return Ellipsoids(params.means, params.eigenvalues, params.eigenvectors, nu)


def _public(weights: Array, params: Ellipsoids) -> AnyParams:
    plain, nu = Params(weights, *params[:3]), params.degrees_of_freedom
    return plain if nu is None else StudentParams(*plain, nu)


def _kernel(model: Model, sweeps: int) -> tuple[GaussianKernel, Choice]:
    rules = Rules.of(model, sweeps)
    shared, own = (jnp.array(part, jnp.int32) for part in rules.pick(model, sweeps))
    return GaussianKernel("direct", rules), Choice(shared, own)


def _moments(x: Array, z: Shares, model: Model, row_weights: Array | None) -> Moments:
    """In two passes of the E-step's sums: the means, then the spread about them."""
    weighted = z if row_weights is None else z * row_weights
    tails = None if row_weights is None else Tails(weighted.sum(1), jnp.zeros((), z.dtype))

    def about(origin: Array, diagonal: bool) -> Moments:
        sums = weighted_sums(weighted, x[None] - origin[:, :, None], diagonal)
        return to_moments(Sums(z.sum(1), *sums, tails), origin)

    return about(about(jnp.zeros((len(z), len(x)), z.dtype), True).means, model.diagonal)


def _first_guess(moments: Moments, model: Model) -> Ellipsoids:
    shares, axes = moments.counts / moments.counts.sum(), None
    if model.orientation == "own":
        axes = orientation.eigenvectors(moments.scatter)
    elif not model.diagonal:
        axes = orientation.eigenvectors(orientation.pool(moments.scatter, shares))
    return Ellipsoids(moments.means, jnp.ones_like(moments.means), axes)


def _as_t(params: Ellipsoids) -> Ellipsoids:
    return params._replace(
        degrees_of_freedom=jnp.asarray(student.FIRST_DEGREES, params.means.dtype)
    )


def _t_density(params: Ellipsoids, x: Array) -> student.Density:
    t = measure(params, log_peaks(params, jnp.zeros(len(params.means), x.dtype)), Cells(x)).t
    assert t is not None
    return t


def _improve_degrees(params: Ellipsoids, x: Array, z: Shares) -> Ellipsoids:
    """Take a step in ν, unless that lowers Σ z log t."""
    old, before = _t_density(params, x), jnp.asarray(params.degrees_of_freedom)
    nu = student.next_degrees(before, (z * old.score).sum(), z.sum(), len(x))
    new = _t_density(params._replace(degrees_of_freedom=nu), x)
    better = (z * (new.log_joint - old.log_joint)).sum() >= 0
    return params._replace(degrees_of_freedom=jnp.where(better, nu, before))


def _interval(bounds: Interval, like: Array) -> Array:
    lower, upper = (None, None) if bounds is None else bounds
    ends = 0.0 if lower is None else lower, jnp.inf if upper is None else upper
    return jnp.stack([jnp.asarray(end, like.dtype) for end in ends])
