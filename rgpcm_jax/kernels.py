"""The steps of EM for one start, as pure functions for your own `jit`, `vmap` and `grad`.

They compute in the precision of `x`, so wrap calls in `jax.enable_x64()` for float64.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from rgpcm_jax.blocks.gaussian.estep.densities import (
    FIRST_DEGREES,
    TDensity,
    log_peaks,
    next_degrees,
)
from rgpcm_jax.blocks.gaussian.estep.direct import measure, weighted_sums
from rgpcm_jax.blocks.gaussian.kernel import GaussianKernel
from rgpcm_jax.blocks.gaussian.moments import to_moments
from rgpcm_jax.blocks.gaussian.mstep import orientation
from rgpcm_jax.blocks.gaussian.public import (
    AnyParams,
    BoundsLike,
    Params,
    StudentParams,
    as_params,
    bounds_array,
    by_column,
    by_component,
    constrain,
    kernel_for,
    unconstrain,
)
from rgpcm_jax.blocks.gaussian.types import Cells, GaussianParams, Moments, Sums, Tails
from rgpcm_jax.blocks.models import Model, find_model
from rgpcm_jax.data import checks
from rgpcm_jax.data.options import Ratio
from rgpcm_jax.em.algebra import choose, einsum
from rgpcm_jax.em.block import PerComponent, Scalar
from rgpcm_jax.em.estep import classifier
from rgpcm_jax.em.mixture import Components, Control, Plan, Rows, State, Statistics, Status
from rgpcm_jax.em.step import step

__all__ = [
    "Params",
    "Run",
    "Status",
    "StudentParams",
    "constrain",
    "e_step",
    "log_likelihood",
    "m_step",
    "run_em",
    "unconstrain",
]


class Run(NamedTuple):
    """The result of `run_em`.

    Attributes:
        params: The last `Params`, or `StudentParams`.
        loglik: The log-likelihood of `params`.
        n_iter: The number of iterations made.
        status: A `Status`, as an integer.
        trace: (max_iter,) the log-likelihood of each iteration. It repeats the last one once the
            run has stopped.
    """

    params: AnyParams
    loglik: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    trace: Float[Array, " max_iter"]


def e_step(
    x: ArrayLike, params: AnyParams, *, volume: ArrayLike | None = None
) -> tuple[Float[Array, "n G"], Scalar]:
    """Return responsibilities z_ig = π_g φ(x_i | μ_g, Σ_g) / Σ_h π_h φ(x_i | μ_h, Σ_h) and log L.

    With `StudentParams`, φ is the density of a t distribution. With a `noise_weight`, a last column
    belongs to a noise component of density 1 / `volume`. As in `fit`, the default is the volume of
    the box around `x`, so pass `volume` when scoring new rows.
    """
    x, noise_weight = by_column(x), params.noise_weight
    rows = _rows(x)
    if noise_weight is not None:
        log_volume = _log_volume(x) if volume is None else jnp.log(volume)
        rows = rows._replace(log_noise=-log_volume * rows.weights)
    components = Components(jnp.asarray(params.weights), noise_weight, (_gaussian_params(params),))
    z, _ = classifier((GaussianKernel(),), components)(rows)
    shares = z.components if z.noise is None else jnp.vstack([z.components, z.noise])
    return shares.T, z.log_density.sum()


def log_likelihood(x: ArrayLike, params: AnyParams, *, volume: ArrayLike | None = None) -> Scalar:
    """Return Σ_i log Σ_g π_g φ(x_i | μ_g, Σ_g), as `e_step` does.

    >>> from rgpcm_jax.kernels import Params
    >>> standard = Params(jnp.ones(1), jnp.zeros((1, 1)), jnp.ones((1, 1)))
    >>> round(float(log_likelihood(jnp.zeros((1, 1)), standard)), 4)
    -0.9189
    """
    return e_step(x, params, volume=volume)[1]


def m_step(
    x: ArrayLike,
    responsibilities: ArrayLike,
    *,
    model: str | Model = "VV",
    bounds: BoundsLike = None,
    previous: AnyParams | None = None,
    inner_iter: int | Literal["converge"] | None = None,
    family: str = "gaussian",
) -> AnyParams:
    """Estimate the parameters of `model` from responsibilities, with eigenvalues in `bounds`.

    `bounds` is (lower, upper) or a `Ratio`. A bound may be an array that broadcasts against the
    eigenvalues (G, p), so shape (G, 1) gives each component its own bound.

    VE, EVE and VEE improve their axes by `inner_iter` sweeps. Pass the last result as `previous`
    to continue from its axes, which keeps EM monotone. t components take their row weights from
    `previous` too. If `previous` has a `noise_weight`, noise gets the share the components leave.
    `model`, `inner_iter`, `family` and a `Ratio` are static.
    """
    found, x, is_t = find_model(model), by_column(x), checks.find_family(family) == "t"
    z, sweeps = by_component(responsibilities, x), found.sweeps(checks.inner_iter(inner_iter))
    old, noise_weight = None if previous is None else _gaussian_params(previous), None
    if previous is not None and previous.noise_weight is not None:
        z = z[: len(previous.weights)]
        noise_weight = jnp.maximum(1 - z.sum() / x.shape[1], 0)
    if old is not None and old.means.shape != (len(z), len(x)):
        raise ValueError(
            f"previous has means of shape {old.means.shape}, but there are {len(z)} components "
            f"and {len(x)} columns."
        )
    t = None if old is None or old.degrees_of_freedom is None else _t_density(old, x)
    moments = _moments(x, z, found, None if t is None else t.weights)
    frames = {"columns": 0, "own": len(z)}.get(found.orientation, 1)
    if old is None or (0 if old.axes is None else len(old.axes)) != frames:
        # The first round only finds eigenvalues for the sweeps to work with.
        nu, sweeps = old and old.degrees_of_freedom, sweeps + (found.orientation == "common")
        old = _first_guess(moments, found)._replace(degrees_of_freedom=nu)
    kernel, choice = kernel_for(found, len(z), sweeps, isinstance(bounds, Ratio))
    limits = bounds_array(bounds, found, len(z), x)
    new = kernel.update(moments, _under(bounds, old), limits, choice)
    if is_t or t is not None:
        new = _improve_degrees(new if t is not None else _as_t(new), x, z)
    weights = moments.counts / (moments.counts.sum() if noise_weight is None else x.shape[1])
    return as_params(weights, new, noise_weight)


def run_em(
    x: ArrayLike,
    responsibilities: ArrayLike,
    *,
    model: str | Model = "VV",
    bounds: BoundsLike = None,
    schedule: ArrayLike | None = None,
    max_iter: int = 100,
    tol: ArrayLike = 1e-8,
    inner_iter: int | Literal["converge"] | None = None,
    family: str = "gaussian",
) -> Run:
    """Run EM from one start, as a `lax.scan` of `max_iter` steps. Use `vmap` for many starts.

    `bounds` are as in `m_step`, and `schedule` is a (k, 2) array of bounds for the first k
    iterations. Derivatives follow the iterations that were made, so give `tol=0` for a smooth
    function. `model`, `max_iter`, `inner_iter` and `family` are static.

    >>> import jax, jax.numpy as jnp
    >>> x = jnp.array([[0.0], [0.2], [0.4], [5.0], [5.2], [5.4]])
    >>> start = jax.nn.one_hot(jnp.array([0, 0, 1, 1, 1, 1]), 2)
    >>> run = run_em(x, start, model="EE", bounds=(0.1, None))
    >>> [round(float(mean), 2) for mean in run.params.means[:, 0]]
    [0.2, 5.2]
    """
    found, x, is_t = find_model(model), by_column(x), checks.find_family(family) == "t"
    z, ratio = by_component(responsibilities, x), isinstance(bounds, Ratio)
    moments = _moments(x, z, found, jnp.ones_like(z) if is_t else None)
    kernel, choice = kernel_for(found, len(z), found.sweeps(checks.inner_iter(inner_iter)), ratio)
    static, dtype = bounds_array(bounds, found, len(z), x), x.dtype
    if schedule is not None and (ratio or jnp.asarray(schedule).shape[1:] != (2,)):
        raise ValueError("schedule must have shape (k, 2), and cannot be used with a Ratio.")
    opening = jnp.zeros((0, 2), dtype) if schedule is None else jnp.asarray(schedule, dtype)
    opening = jnp.clip(jnp.expand_dims(opening, range(2, 1 + static.ndim)), *static[:, None, None])
    rest = jnp.broadcast_to(static, (max_iter, *static.shape))
    step_bounds = jnp.concatenate([opening, rest])[:max_iter]

    status = jnp.where((moments.counts > 0).all(), int(Status.RUNNING), int(Status.EMPTY))
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    guess, streak = _under(bounds, _first_guess(moments, found)), none if is_t else None
    shares = moments.counts / moments.counts.sum()
    first = Components(shares, None, (_as_t(guess) if is_t else guess,))
    statistics = Statistics(None, (moments,))
    state = State(first, statistics, zero + jnp.nan, zero, none, status.astype(jnp.int32), streak)
    min_iter = jnp.int32(len(opening))
    if 0 < len(opening) < max_iter:  # converge only after an iteration under the final bounds
        min_iter += (step_bounds[len(opening) - 1] != static).any().astype(jnp.int32)
    limits = min_iter, jnp.int32(max_iter), jnp.asarray(tol, dtype)
    control = Control(*limits, zero, zero, zero - jnp.inf, None, (choice,))
    plan = Plan((kernel,), len(z), x.shape[1], 1)
    chunks = jax.tree.map(lambda array: array[None], _rows(x))

    # A NaN would spoil a gradient even if unused, so a stopped run gets identity matrices.
    spheres = jax.tree.map(jnp.ones_like, moments)
    if not found.diagonal:
        spheres = spheres._replace(scatter=spheres.scatter * jnp.eye(len(x), dtype=dtype)[None])
    idle = state._replace(statistics=Statistics(None, (spheres,)), status=none)

    def iterate(last: State, bounds: Array) -> tuple[State, Scalar]:
        running = last.status == int(Status.RUNNING)
        new, _ = step(plan, choose(running, last, idle), control, bounds, chunks, None)
        new = choose(running, new, last)
        return new, new.loglik

    state, logliks = lax.scan(jax.checkpoint(iterate, prevent_cse=False), state, step_bounds)
    succeeded = state.status <= int(Status.MAX_ITER)
    loglik = jnp.where(succeeded, state.loglik, -jnp.inf)  # so that argmax never picks a failure
    trace = jnp.where(jnp.arange(max_iter, dtype=jnp.int32) < state.n_iter, logliks, loglik)
    params = as_params(state.params.weights, state.params.blocks[0], None)
    return Run(params, loglik, state.n_iter, state.status, trace)


def _rows(x: Float[Array, "p n"]) -> Rows:
    return Rows((Cells(x),), jnp.ones(x.shape[1], x.dtype))


def _log_volume(x: Float[Array, "p n"]) -> Scalar:
    """Return the log volume of the smaller bounding box, along the columns or principal axes."""
    centred, upright = x - x.mean(1, keepdims=True), jnp.ptp(x, 1)
    axes = orientation.eigenvectors(einsum("in,jn->ij", centred, centred)[None])[0]
    tilted = jnp.ptp(einsum("ik,in->kn", axes, centred), 1)
    sound = (tilted > 1e-5 * (upright[:, None] * jnp.abs(axes)).sum(0)).all()  # else a flat box
    return jnp.minimum(jnp.log(upright).sum(), jnp.log(jnp.where(sound, tilted, upright)).sum())


def _gaussian_params(params: AnyParams) -> GaussianParams:
    parts = params.means, params.eigenvalues, params.eigenvectors, params.degrees_of_freedom
    return GaussianParams(*jax.tree.map(jnp.asarray, parts))


def _moments(x: Array, z: PerComponent, model: Model, row_weights: Array | None) -> Moments:
    """Compute the moments in two passes of the E-step's sums: the means, then the scatter."""
    weighted = z if row_weights is None else z * row_weights
    tails = None if row_weights is None else Tails(weighted.sum(1), jnp.zeros((), z.dtype))

    def about(origin: Array, diagonal: bool) -> Moments:
        sums = weighted_sums(weighted, x[None] - origin[:, :, None], diagonal)
        return to_moments(Sums(z.sum(1), *sums, tails), origin)

    return about(about(jnp.zeros((len(z), len(x)), z.dtype), True).means, model.diagonal)


def _first_guess(moments: Moments, model: Model) -> GaussianParams:
    shares, axes = moments.counts / moments.counts.sum(), None
    if model.orientation == "own":
        axes = orientation.eigenvectors(moments.scatter)
    elif not model.diagonal:
        axes = orientation.eigenvectors(orientation.pool(moments.scatter, shares))
    return GaussianParams(moments.means, jnp.ones_like(moments.means), axes)


def _under(bounds: BoundsLike, params: GaussianParams) -> GaussianParams:
    ratio = jnp.asarray(bounds.c, params.means.dtype) if isinstance(bounds, Ratio) else None
    return params._replace(ratio=ratio)


def _as_t(params: GaussianParams) -> GaussianParams:
    return params._replace(degrees_of_freedom=jnp.asarray(FIRST_DEGREES, params.means.dtype))


def _t_density(params: GaussianParams, x: Array) -> TDensity:
    t = measure(params, log_peaks(params, jnp.zeros(len(params.means), x.dtype)), Cells(x)).t
    assert t is not None
    return t


def _improve_degrees(params: GaussianParams, x: Array, z: PerComponent) -> GaussianParams:
    """Take a step in ν, unless that lowers Σ z log t."""
    old, before = _t_density(params, x), jnp.asarray(params.degrees_of_freedom)
    nu = next_degrees(before, (z * old.score).sum(), z.sum(), len(x))
    new = _t_density(params._replace(degrees_of_freedom=nu), x)
    better = (z * (new.log_joint - old.log_joint)).sum() >= 0
    return params._replace(degrees_of_freedom=jnp.where(better, nu, before))
