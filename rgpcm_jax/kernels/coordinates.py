"""Coordinates of a mixture that an optimiser may move freely, and in which to take a Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.algebra import is_traced
from rgpcm_jax.kernels.estep import log_weight
from rgpcm_jax.kernels.gaussian.types import GaussianParams
from rgpcm_jax.kernels.models import RGPCM, Model, find_model
from rgpcm_jax.kernels.params import AnyParams, as_params

Free = dict[str, Array]

SIGNED = "means", "eigenvectors"


def unconstrain(params: AnyParams, model: str | Model | None = None) -> Free:
    """Convert the parameters to a dict of unconstrained arrays, for an optimiser or a Hessian.

    With one of the eight models of `RGPCM`, there are exactly as many coordinates as it has
    parameters, so the inverse of the Hessian gives standard errors. They are the log odds of the
    weights against the first, the means, the distinct log eigenvalues, and the axes' rotations.

    Without a `model`, the arrays keep their shapes, and some coordinates are redundant. A model's
    constraints are then not kept. Bounds are never kept.
    """
    fields = params._asdict().items()
    given = {name: jnp.asarray(value) for name, value in fields if value is not None}
    free = {
        name if name in SIGNED else f"log_{name}": value if name in SIGNED else log_weight(value)
        for name, value in given.items()
    }
    if model is None:
        return free
    model = _one_of_eight(model)
    g = len(free["means"])
    shares = jnp.hstack(
        [free.pop(name) for name in ("log_weights", "log_noise_weight") if name in free]
    )
    free["log_odds"] = shares[1:] - shares[0]
    rows = 1 if model.shares_eigenvalues else g
    free["log_eigenvalues"] = free["log_eigenvalues"][:rows, : 1 if model.spherical else None]
    p = free["means"].shape[1]
    axes = free.pop("eigenvectors", jnp.eye(p, dtype=shares.dtype)[None])
    if frames := model.n_frames(g):
        free["rotations"] = jax.vmap(_rotation_of)(jnp.broadcast_to(axes[:frames], (frames, p, p)))
    if not is_traced(free):
        _check_form(params, constrain(free, model), model)
    return free


def constrain(free: Free, model: str | Model | None = None) -> AnyParams:
    """Invert `unconstrain`, with the same `model`. Any values give a mixture, smoothly.

    >>> from rgpcm_jax.kernels import Params
    >>> params = Params(jnp.array([0.25, 0.75]), jnp.zeros((2, 1)), jnp.ones((2, 1)))
    >>> [round(float(weight), 2) for weight in constrain(unconstrain(params, "EI"), "EI").weights]
    [0.25, 0.75]
    """
    if ("log_odds" in free) != (model is not None):
        raise InputError("Give constrain the same model that unconstrain had.")
    means = free["means"]
    g, p = means.shape
    if model is None:
        logs = jnp.hstack(
            [free[name] for name in ("log_weights", "log_noise_weight") if name in free]
        )
        axes = jax.tree.map(_orthonormal, free.get("eigenvectors"))
    else:
        _check_shapes(free, _one_of_eight(model))
        logs = jnp.pad(free["log_odds"], (1, 0))
        axes = jax.tree.map(jax.vmap(lambda own: _axes_of(own, p)), free.get("rotations"))
    shares = jax.nn.softmax(logs)
    eigenvalues = jnp.broadcast_to(jnp.exp(free["log_eigenvalues"]), (g, p))
    nu = jax.tree.map(jnp.exp, free.get("log_degrees_of_freedom"))
    block = GaussianParams(means, eigenvalues, axes, nu)
    return as_params(shares[:g], block, shares[g] if len(shares) > g else None)


def _orthonormal(axes: Array) -> Array:
    q, r = jnp.linalg.qr(axes)
    return q * jnp.where(jnp.diagonal(r, 0, 1, 2) < 0, -1, 1)[:, None]


def _axes_of(rotation: Array, p: int) -> Float[Array, "p p"]:
    """Cayley's map D = (I − S)⁻¹(I + S), from the lower triangle of a skew-symmetric S."""
    lower = jnp.zeros((p, p), rotation.dtype).at[np.tril_indices(p, -1)].set(rotation)
    identity = jnp.eye(p, dtype=rotation.dtype)
    return jnp.linalg.solve(identity - lower + lower.T, identity + lower - lower.T)


def _rotation_of(axes: Float[Array, "p p"]) -> Array:
    """Invert `_axes_of`, with the axes' signs chosen so that D + I is far from singular.

    Eliminating on D + E, where each sign in the diagonal E is that of its pivot, keeps every pivot
    at 1 or more.
    """
    p = len(axes)

    def eliminate(left: Array, k: Array) -> tuple[Array, Array]:
        sign = jnp.where(left[k, k] < 0, -1, 1).astype(left.dtype)
        return left - jnp.outer(left[:, k], left[k]) / (left[k, k] + sign), sign

    _, signs = lax.scan(eliminate, lax.stop_gradient(axes), jnp.arange(p))
    turned = axes * signs[None]
    identity = jnp.eye(p, dtype=axes.dtype)
    return jnp.linalg.solve(turned + identity, turned - identity)[np.tril_indices(p, -1)]


def _one_of_eight(model: str | Model) -> Model:
    found = find_model(model)
    if not (found.built_in and found.closed_form):
        raise InputError(f"model must be one of {', '.join(RGPCM)}, not {found.name}.")
    return found


def _check_shapes(free: Free, model: Model) -> None:
    g, p = free["means"].shape
    expected = (1 if model.shares_eigenvalues else g, 1 if model.spherical else p)
    frames = len(free.get("rotations", ()))
    if free["log_eigenvalues"].shape != expected or frames != model.n_frames(g):
        raise InputError(f"These coordinates are not those of the model {model.name}.")


def _check_form(given: AnyParams, rebuilt: AnyParams, model: Model) -> None:
    ours, theirs = (np.asarray(own.covariances) for own in (rebuilt, given))
    sds = np.sqrt(np.diagonal(theirs, 0, 1, 2))
    if (np.abs(ours - theirs) > 1e-2 * sds[:, None] * sds[:, :, None]).any():
        raise InputError(
            f"params does not have the form of the model {model.name}. Give a fit's `params`, "
            "with its `model`."
        )
