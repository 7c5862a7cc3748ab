"""Turn the arguments of `init`, `step` and `run_em` into the trees that an iteration takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.errors import InputError, InputTypeError
from rgpcm_jax.kernels import arguments, guarded, noise, single, student
from rgpcm_jax.kernels.acceleration import Momentum
from rgpcm_jax.kernels.arguments import BoundsLike
from rgpcm_jax.kernels.block import Bounds, Choice, Scalar
from rgpcm_jax.kernels.em import UNLIMITED, Iterate, Limits, Status, default_tol
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.gaussian.update import Rules
from rgpcm_jax.kernels.halves import posterior_of
from rgpcm_jax.kernels.mixture import Components, Rows, Statistics
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.kernels.params import AnyParams, as_params, gaussian_params

Columns = Float[Array, "p n"]
Weights = Float[Array, " n"]


@jax.tree_util.register_static
class ModelName(str):
    """A name that `jit` and `scan` carry along as it is."""


class Working(NamedTuple):
    """All that a run carries from one iteration to the next. Its means are relative to `origin`."""

    iterate: Iterate
    momentum: Momentum | None  # for the degrees of freedom of t components
    origin: Float[Array, " p"]
    log_volume: Scalar | None  # of the noise component's box
    model: ModelName
    key: Array  # as plain integers, which derivatives pass over


class Setting(NamedTuple):
    """The arrays that stay the same throughout a run."""

    chunks: Rows
    choice: Choice
    bounds: Bounds  # those that hold after any schedule
    limits: Limits


def weighted_rows(x: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Columns, Weights]:
    columns = arguments.by_column(x)
    weights = arguments.row_weights(sample_weight, columns)
    arguments.check_complete(x, sample_weight)
    return columns, weights


def begin(
    model: Model,
    x: Columns,
    weights: Weights,
    start: ArrayLike | AnyParams,
    family: str,
    key: Array | None,
) -> Working:
    """Compute the statistics for the first M-step, on rows centred to keep their digits."""
    origin = guarded.mean_of(x, weights)
    x = guarded.centred(x, weights, origin)
    log_volume = None
    if isinstance(start, AnyParams):
        arguments.check_params(start, x, "The start")
        if start.noise_weight is not None:
            log_volume = noise.log_volume(jnp.where(weights[None] > 0, x, 0))
        iterate = _from_params(model, x, weights, start, origin, log_volume)
    else:
        z = arguments.by_component(start, x)
        arguments.check_not_labels(start)
        iterate = _from_responsibilities(model, x, z * weights[None])

    (params,) = iterate.params.blocks
    (moments,) = iterate.statistics.blocks
    if arguments.find_family(family) == "t" and params.degrees_of_freedom is None:
        assert isinstance(moments, Moments)
        params = student.with_first_degrees(params)
        moments = student.reweighted(moments, moments.counts, jnp.zeros((), x.dtype))
        iterate = iterate._replace(
            params=iterate.params._replace(blocks=(params,)),
            statistics=iterate.statistics._replace(blocks=(moments,)),
            loglik=jnp.full((), -jnp.inf, x.dtype),
        )
    momentum = None if params.degrees_of_freedom is None else Momentum(streak=jnp.int32(0))
    return Working(iterate, momentum, origin, log_volume, ModelName(model.name), _key_data(key))


def _key_data(key: Array | None) -> Array:
    try:
        return jax.random.bits(jax.random.key(0) if key is None else key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise InputTypeError(
            "key must be one JAX key, such as jax.random.key(0). For several, use jax.vmap."
        ) from None


def _from_responsibilities(model: Model, x: Columns, z: Float[Array, "G n"]) -> Iterate:
    moments = single.moments_of(model, x, z, None)
    shares = moments.counts / moments.counts.sum()
    return _first_iterate(
        Components(shares, None, (single.first_params(model, moments, None),)),
        Statistics(None, (moments,)),
        loglik=jnp.full((), -jnp.inf, x.dtype),
        empty=~(moments.counts > 0).all(),
    )


def _from_params(
    model: Model,
    x: Columns,
    weights: Weights,
    start: AnyParams,
    origin: Float[Array, " p"],
    log_volume: Scalar | None,
) -> Iterate:
    """Take an E-step at the given parameters. A component of weight 0 stays as padding."""
    shares = jnp.asarray(start.weights, x.dtype)
    noise_weight = None if start.noise_weight is None else jnp.asarray(start.noise_weight, x.dtype)
    given = gaussian_params(start, x.dtype)
    given = given._replace(means=given.means - origin[None])
    z = posterior_of(x, weights, as_params(shares, given, noise_weight), log_volume)
    moments = single.moments_of(model, x, z.components, given)
    return _first_iterate(
        Components(shares, noise_weight, (single.first_params(model, moments, given),)),
        Statistics(None if z.noise is None else z.noise.sum(), (moments,)),
        loglik=(weights * z.log_density).sum(),
        empty=((shares > 0) & (moments.counts == 0)).any(),
    )


def _first_iterate(
    params: Components, statistics: Statistics, loglik: Scalar, empty: Array
) -> Iterate:
    return Iterate(
        params=params,
        statistics=statistics,
        loglik=loglik,
        icl_entropy=jnp.zeros_like(loglik),
        n_iter=jnp.int32(0),
        status=jnp.where(empty, jnp.int32(Status.EMPTY), jnp.int32(Status.RUNNING)),
    )


def prepare(
    model: Model,
    run: Working,
    x: Columns,
    weights: Weights,
    bounds: BoundsLike,
    tol: ArrayLike | None,
    inner_iter: object,
) -> tuple[Rules, Setting]:
    """Return the static and the traced settings of a run's iterations."""
    g = len(run.iterate.params.weights)
    zero = jnp.zeros((), x.dtype)
    limits = Limits(
        min_iter=jnp.int32(0),
        max_iter=jnp.int32(UNLIMITED),
        tol=arguments.one_number(default_tol(x.dtype) if tol is None else tol, "tol", x.dtype),
        atol=zero,
        offset=zero,
    )
    setting = Setting(
        chunks=guarded.in_chunks(guarded.centred(x, weights, run.origin), weights, run.log_volume),
        choice=single.choice_of(bounds, x),
        bounds=arguments.bounds_array(bounds, model, g, x),
        limits=limits,
    )
    sweeps = model.sweeps(arguments.find_sweeps(inner_iter))
    return single.rules_of(model, g, sweeps, bounds), setting


def seen_whole(setting: Setting, run: Working, x: Columns, weights: Weights) -> Setting:
    """Put all the rows into one chunk, for a user's E-step."""
    rows = guarded.centred(x, weights, run.origin)
    return setting._replace(chunks=guarded.in_chunks(rows, weights, run.log_volume, whole=True))


def check_continues(run: Working, model: Model, family: str | None, x: Columns) -> None:
    """Refuse a state that was begun for other columns, or for another model or family."""
    params: GaussianParams = run.iterate.params.blocks[0]
    if params.means.shape[1:] != (len(x),):
        raise InputError(
            f"state has means of shape {params.means.shape}, but x has {len(x)} columns. For "
            "several states, use jax.vmap."
        )
    same_family = family is None or (arguments.find_family(family) == "t") == (
        run.momentum is not None
    )
    if not (run.model == model.name and same_family):
        raise InputError(
            f"state was not begun for the model {model.name} with this family. Give init and step "
            "the same model and family."
        )
