"""The public E-step and M-step, which pass responsibilities and `Params` between them."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels import arguments, noise, single, student
from rgpcm_jax.kernels.arguments import BoundsLike
from rgpcm_jax.kernels.block import PerComponent, Scalar
from rgpcm_jax.kernels.estep import Posterior, log_weight, posterior
from rgpcm_jax.kernels.gaussian import direct
from rgpcm_jax.kernels.gaussian.types import Cells
from rgpcm_jax.kernels.gaussian.update import update
from rgpcm_jax.kernels.mixture import Components, Rows
from rgpcm_jax.kernels.models import Model, find_model
from rgpcm_jax.kernels.params import AnyParams, as_params, gaussian_params


def log_joint(x: ArrayLike, params: AnyParams) -> Float[Array, "n G"]:
    """Return log π_g + log φ(x_i | μ_g, Σ_g) for each row and component, without any noise.

    With `StudentParams`, φ is the density of a t distribution.
    """
    columns = arguments.by_column(x)
    arguments.check_params(params, columns, "params")
    return _log_joint(columns, params).T


def _log_joint(x: Float[Array, "p n"], params: AnyParams) -> PerComponent:
    kernel = single.kernel_of(direct.FORM, params.degrees_of_freedom is not None)
    density = kernel.density(gaussian_params(params), log_weight(jnp.asarray(params.weights)))
    return density(Cells(x)).log_joint


def posterior_of(
    x: Float[Array, "p n"],
    weights: Float[Array, " n"],
    params: AnyParams,
    log_volume: Scalar | None,
) -> Posterior:
    log_noise = None if log_volume is None else jnp.broadcast_to(-log_volume, weights.shape)
    shares = Components(jnp.asarray(params.weights), params.noise_weight, ())
    return posterior(_log_joint(x, params), shares, Rows((), weights, None, log_noise), fast=False)


def e_step(
    x: ArrayLike, params: AnyParams, *, volume: ArrayLike | None = None
) -> tuple[Float[Array, "n G"], Scalar]:
    """Return responsibilities z_ig = π_g φ(x_i | μ_g, Σ_g) / Σ_h π_h φ(x_i | μ_h, Σ_h) and log L.

    With `StudentParams`, φ is the density of a t distribution. With a `noise_weight`, a last column
    belongs to a noise component of density 1 / `volume`. As in `fit`, the default is the volume of
    the box around `x`, so pass `volume` when scoring new rows.
    """
    columns = arguments.by_column(x)
    arguments.check_params(params, columns, "params")
    log_volume = None
    if params.noise_weight is not None:
        log_volume = noise.log_volume(columns) if volume is None else jnp.log(volume)
    z = posterior_of(columns, arguments.row_weights(None, columns), params, log_volume)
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
    eigenvalues (G, p), so shape (G, 1) gives each component its own bound. Under EE, EV and VV
    the eigenvalues rise along a row, and so must their bounds.

    VE, EVE and VEE improve their axes by `inner_iter` sweeps. Pass the last result as `previous`
    to continue from its axes, which keeps EM monotone. t components take their row weights from
    `previous` too. If `previous` has a `noise_weight`, noise gets the share the components leave.
    `model`, `inner_iter` and `family` are static.
    """
    model = find_model(model)
    is_t = arguments.find_family(family) == "t"
    sweeps = model.sweeps(arguments.find_sweeps(inner_iter))
    columns = arguments.by_column(x)
    arguments.check_complete(x)
    z = arguments.by_component(responsibilities, columns)
    n = columns.shape[1]

    last = noise_weight = None
    if previous is not None:
        arguments.check_params(previous, columns, "previous")
        last = gaussian_params(previous, columns.dtype)
        if previous.noise_weight is not None:
            z = z[: len(last.means)]
            noise_weight = jnp.maximum(1 - z.sum() / n, 0)
        if len(z) != len(last.means):
            raise InputError(
                f"previous has {len(last.means)} components, but responsibilities has {len(z)}."
            )
    if model.orientation == "common" and not single.can_continue(model, last):
        sweeps += 1  # the first round only finds eigenvalues for the sweeps to work with

    moments = single.moments_of(model, columns, z, last)
    new = update(
        single.rules_of(model, len(z), sweeps, bounds),
        single.choice_of(bounds, columns),
        moments,
        single.first_params(model, moments, last),
        arguments.bounds_array(bounds, model, len(z), columns),
    )
    if is_t and new.degrees_of_freedom is None:
        new = student.with_first_degrees(new)
    if new.degrees_of_freedom is not None:
        new = student.improve_degrees(new, columns, z)
    total = moments.counts.sum() if noise_weight is None else n
    return as_params(moments.counts / total, new, noise_weight)
