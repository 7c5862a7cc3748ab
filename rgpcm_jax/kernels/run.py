"""A whole run of EM: `init`, then `step` after `step`. `run_em` is both, and `vmap` batches it."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpcm_jax.errors import InputError, InputTypeError, whole_number
from rgpcm_jax.kernels import arguments, beginning, em, guarded, reweighing, single
from rgpcm_jax.kernels.acceleration import accelerated
from rgpcm_jax.kernels.algebra import batch_max, choose
from rgpcm_jax.kernels.arguments import BoundsLike
from rgpcm_jax.kernels.beginning import Setting, Working
from rgpcm_jax.kernels.block import Bounds, Scalar
from rgpcm_jax.kernels.em import Iterate, Status
from rgpcm_jax.kernels.estep import Reweigh
from rgpcm_jax.kernels.gaussian import direct
from rgpcm_jax.kernels.gaussian.types import GaussianParams
from rgpcm_jax.kernels.gaussian.update import Rules
from rgpcm_jax.kernels.loops import repeat, without_closure
from rgpcm_jax.kernels.mixture import Mixture
from rgpcm_jax.kernels.models import Model, find_model
from rgpcm_jax.kernels.params import AnyParams, as_params, gaussian_params
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.kernels.schedules import Schedule, opening_bounds, progress_of, within
from rgpcm_jax.kernels.stalling import first_stall

Sweeps = int | Literal["converge"] | None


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


class State(NamedTuple):
    """A run between two iterations, from `init` or `step`.

    Attributes:
        params: The current `Params`, or `StudentParams`.
        loglik: Their log-likelihood. It is −∞ if the run has failed, or has not scored them yet.
        n_iter: The number of iterations made.
        status: A `Status`, as an integer.
        working: What `step` continues from. To go on from other parameters, give them to `init`.
    """

    params: AnyParams
    loglik: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    working: Working


def run_em(
    x: ArrayLike,
    responsibilities: ArrayLike | AnyParams,
    *,
    model: str | Model = "VV",
    bounds: BoundsLike = None,
    schedule: ArrayLike | str | Schedule | None = None,
    max_iter: int = 100,
    tol: ArrayLike | None = None,
    inner_iter: Sweeps = None,
    family: str = "gaussian",
    sample_weight: ArrayLike | None = None,
    key: Array | None = None,
) -> Run:
    """Run EM from one start: scan over the schedule, and then iterate until it has converged.

    The start, `responsibilities`, is an (n, G) array or `Params`. Use `vmap` for many starts.
    `bounds` are as in `m_step`, and `sample_weight` gives row frequencies.

    `schedule` narrows `bounds` for the first iterations, in which the run cannot converge. It is a
    (k, 2) array, a `Schedule`, or a regime's name. A name has the mean column variance for β, where
    the function `schedule` has 1. `key` seeds the draws of a `Schedule`'s `posterior`, so give each
    start its own.

    The run stops after `max_iter` iterations in all, or once log L changes by less than
    tol·(1 + |log L|). `tol` is by default 1e-8, or 1e-6 in float32, where that must hold for
    several iterations. Derivatives follow the iterations that were made, so give `tol=0` for a
    smooth function. `model`, `max_iter`, `inner_iter` and `family` are static.

    >>> import jax, jax.numpy as jnp
    >>> x = jnp.array([[0.0], [0.2], [0.4], [5.0], [5.2], [5.4]])
    >>> start = jax.nn.one_hot(jnp.array([0, 0, 1, 1, 1, 1]), 2)
    >>> run = run_em(x, start, model="EE", bounds=(0.1, None))
    >>> [round(float(mean), 2) for mean in run.params.means[:, 0]]
    [0.2, 5.2]
    """
    model = find_model(model)
    max_iter = whole_number(max_iter, "max_iter")
    columns, weights = beginning.weighted_rows(x, sample_weight)
    first = beginning.begin(model, columns, weights, responsibilities, family, key)
    rules, setting = beginning.prepare(model, first, columns, weights, bounds, tol, inner_iter)

    step_bounds = opening_bounds(schedule, guarded.centred(columns, weights, first.origin), weights)
    posterior = getattr(schedule, "posterior", None)
    narrows = len(step_bounds) and getattr(schedule, "regime", None) != "none"
    if narrows and isinstance(bounds, Ratio):
        raise InputError("A schedule cannot be used with a Ratio. Give bounds=(lower, upper).")
    step_bounds, min_iter = within(step_bounds, setting.bounds)
    if posterior is not None:
        min_iter = jnp.int32(len(step_bounds) + reweighing.PLAIN_STEPS)
    limits = setting.limits._replace(min_iter=min_iter, max_iter=jnp.int32(max_iter))
    setting = setting._replace(limits=limits)
    first = first._replace(iterate=first.iterate._replace(stall=first_stall(columns.dtype)))

    opening = _Opening(setting, step_bounds[:max_iter], progress=None)
    if isinstance(schedule, Schedule) and posterior is not None:
        progress = jnp.asarray(progress_of(schedule)[:max_iter], columns.dtype)
        whole = beginning.seen_whole(setting, first, columns, weights)
        opening = opening._replace(setting=whole, progress=progress)
    last, trace = _run(rules, posterior, max_iter, setting, first, opening)
    state = _state(last)
    trace = jnp.where(jnp.arange(max_iter) < state.n_iter, trace, state.loglik)
    return Run(state.params, state.loglik, state.n_iter, state.status, trace)


class _Opening(NamedTuple):
    """The iterations of a schedule."""

    setting: Setting
    bounds: Float[Array, "k ..."]
    progress: Float[Array, " k"] | None  # v, if there is a `posterior` to take it


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    rules: Rules,
    posterior: Callable | None,
    max_iter: int,
    setting: Setting,
    first: Working,
    opening: _Opening,
) -> tuple[Working, Array]:
    """Return the run's end, and the log-likelihood after each iteration."""
    n_scheduled = len(opening.bounds)

    def scheduled(last: Working, given: tuple[Bounds, Scalar | None]) -> tuple[Working, Scalar]:
        new = _differentiable_iterate(
            rules, posterior, opening.setting, last, *given, _is_running(last)
        )
        return new, new.iterate.loglik

    def go_on(carry: tuple[Working, Array], count: Array) -> tuple[tuple[Working, Array], Array]:
        last, trace = carry
        new = _differentiable_iterate(
            rules, None, setting, last, setting.bounds, None, _is_running(last)
        )
        # Under `vmap`, all the runs share the loop's counter, and those that have stopped wait.
        trace = trace.at[n_scheduled + count].set(new.iterate.loglik)
        return (new, trace), batch_max(_is_running(new))

    last = first
    trace = jnp.zeros(max_iter, opening.bounds.dtype)
    if n_scheduled:
        each = opening.bounds, opening.progress
        last, logliks = lax.scan(jax.checkpoint(scheduled, prevent_cse=False), last, each)
        trace = trace.at[:n_scheduled].set(logliks)
    if n_scheduled < max_iter:
        last, trace = repeat(go_on, (last, trace), max_iter - n_scheduled)
    return last, trace


def init(
    x: ArrayLike,
    start: ArrayLike | AnyParams,
    *,
    model: str | Model = "VV",
    bounds: BoundsLike = None,
    inner_iter: Sweeps = None,
    family: str = "gaussian",
    sample_weight: ArrayLike | None = None,
    key: Array | None = None,
) -> State:
    """Begin a run that `step` continues. `start` is (n, G) responsibilities, or `Params`.

    From responsibilities, or from `Params` whose kind of axes is not the model's, the state shows
    the parameters that a first step within `bounds` would give. The options are those of `run_em`.
    """
    model = find_model(model)
    columns, weights = beginning.weighted_rows(x, sample_weight)
    first = beginning.begin(model, columns, weights, start, family, key)
    rules, setting = beginning.prepare(model, first, columns, weights, bounds, None, inner_iter)
    if isinstance(start, AnyParams) and single.can_continue(model, gaussian_params(start)):
        return _state(first)
    iterate = first.iterate._replace(loglik=jnp.full((), -jnp.inf, columns.dtype))
    mixture = _mixture(rules, setting, first)
    params = em.maximise(mixture, iterate.statistics, iterate.params, setting.bounds)
    preview = first._replace(iterate=iterate._replace(params=params))
    # The state shows those parameters, but the first step must still make them.
    return _state(preview)._replace(working=first)


def step(
    x: ArrayLike,
    state: State,
    bounds: BoundsLike = None,
    *,
    model: str | Model = "VV",
    tol: ArrayLike | None = None,
    inner_iter: Sweeps = None,
    family: str | None = None,
    sample_weight: ArrayLike | None = None,
    posterior: Callable | None = None,
    v: ArrayLike = 1.0,
) -> State:
    """Do one iteration within `bounds`: an M-step, and then an E-step.

    Give it the `model` and `sample_weight` that `init` had, and each step its own bounds. `status`
    says whether this step changed log L by less than `tol`, and a later step goes on all the same.
    A run that has failed stays as it is. `posterior` is as in a `Schedule`, and gets this `v` and a
    key that follows from the one that `init` had.

    >>> x = jnp.array([[0.0], [0.2], [0.4], [5.0], [5.2], [5.4]])
    >>> state = init(x, jax.nn.one_hot(jnp.array([0, 0, 1, 1, 1, 1]), 2))
    >>> def under(state, bounds):
    ...     return step(x, state, bounds), None
    >>> state, _ = lax.scan(under, state, jnp.array([[2.0, 2.0], [1.0, 3.0], [0.1, 9.0]]))
    >>> int(state.n_iter), round(float(state.params.eigenvalues.min()), 2)
    (3, 0.1)
    """
    model = find_model(model)
    columns, weights = beginning.weighted_rows(x, sample_weight)
    if not isinstance(state, State):
        raise InputTypeError(
            f"state must be a State from init or step, not a {type(state).__name__}."
        )
    last = state.working
    beginning.check_continues(last, model, family, columns)
    rules, setting = beginning.prepare(model, last, columns, weights, bounds, tol, inner_iter)
    progress = None
    if posterior is not None:
        setting = beginning.seen_whole(setting, last, columns, weights)
        progress = arguments.one_number(v, "v", columns.dtype)
    new = _differentiable_iterate(
        rules, posterior, setting, last, setting.bounds, progress, _is_sound(last)
    )
    return _state(new)


@partial(jax.jit, static_argnums=(0, 1))
def _iterate(
    rules: Rules,
    posterior: Callable | None,
    setting: Setting,
    last: Working,
    bounds: Bounds,
    v: Scalar | None,
    active: Bool[Array, ""],
) -> Working:
    """Apply `em.step`, unless the run is not `active`."""
    mixture = _mixture(rules, setting, last)
    guard = guarded.Guard(active, floor=setting.bounds[0].min())
    expect: Callable = guarded.expect
    if posterior is not None:
        expect = partial(guarded.expect_with, _reweigh(posterior, last, v))
    steps = em.Steps(partial(em.maximise, mixture), partial(expect, setting.chunks, guard))
    plain = partial(em.step, steps, bounds=bounds, limits=setting.limits)
    before = choose(active, last.iterate, _harmless(last.iterate))
    if last.momentum is None:
        after = plain(before)
        momentum = None
    else:
        after, momentum = accelerated(plain, mixture.kernels, before, last.momentum, setting.limits)
    after, momentum = choose(active, (after, momentum), (last.iterate, last.momentum))
    return last._replace(iterate=after, momentum=momentum)


def _reweigh(posterior: Callable, run: Working, v: Scalar | None) -> Reweigh:
    key = jax.random.fold_in(
        jax.random.wrap_key_data(run.key, impl="threefry2x32"), run.iterate.n_iter
    )

    def function(log_joint: Array) -> Array:
        weights = posterior(log_joint, v, key)
        reweighing.check_shape(weights, log_joint.shape, reweighing.label_of(posterior))
        return jnp.asarray(weights, log_joint.dtype)

    return partial(reweighing.reweighed, function, len(run.iterate.params.weights), 0.0)


def _differentiable_iterate(
    rules: Rules,
    posterior: Callable | None,
    setting: Setting,
    last: Working,
    bounds: Bounds,
    v: Scalar | None,
    active: Bool[Array, ""],
) -> Working:
    """Give an iteration that fails no derivative, or its NaN would spread through a whole batch."""
    operands = setting, last, bounds, v, active
    closed, constants = without_closure(partial(_iterate, rules, posterior), *operands)
    iterate = jax.custom_jvp(closed)

    @iterate.defjvp
    def derivative(given: tuple, changes: tuple) -> tuple[Working, Working]:
        new = closed(*given)
        sound = given[-1] & _is_sound(new)
        return new, jax.jvp(lambda *arrays: closed(*arrays, sound), given[:-1], changes[:-1])[1]

    return iterate(constants, *operands)


def _mixture(rules: Rules, setting: Setting, run: Working) -> Mixture:
    """Build the mixture for the M-step. `guarded.expect` chooses the E-step's form for itself."""
    kernel = single.kernel_of(direct.FORM, run.momentum is not None, rules)
    return Mixture((kernel,), (setting.choice,))


def _is_running(run: Working) -> Bool[Array, ""]:
    return run.iterate.status == int(Status.RUNNING)


def _is_sound(run: Working) -> Bool[Array, ""]:
    """True unless the run has failed. Every status of failure comes after `MAX_ITER`."""
    return run.iterate.status <= int(Status.MAX_ITER)


def _harmless(like: Iterate) -> Iterate:
    """Return unit spheres to step from, since even an unused NaN would spoil a gradient."""
    ones = jax.tree.map(jnp.ones_like, like)
    (params,) = ones.params.blocks
    (moments,) = ones.statistics.blocks
    if params.axes is not None:
        identity = jnp.eye(params.means.shape[1], dtype=params.axes.dtype)[None]
        params = params._replace(axes=params.axes * identity)
        moments = moments._replace(scatter=moments.scatter * identity)
    return ones._replace(
        params=ones.params._replace(blocks=(params,)),
        statistics=ones.statistics._replace(blocks=(moments,)),
    )


def _state(run: Working) -> State:
    iterate = run.iterate
    block: GaussianParams = iterate.params.blocks[0]
    block = block._replace(means=block.means + run.origin[None])
    return State(
        params=as_params(iterate.params.weights, block, iterate.params.noise_weight),
        loglik=jnp.where(_is_sound(run), iterate.loglik, -jnp.inf),  # argmax never picks a failure
        n_iter=iterate.n_iter,
        status=iterate.status,
        working=run,
    )
