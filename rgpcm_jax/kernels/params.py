"""The parameter types of the public kernels, and conversions to the block's internal types."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpcm_jax.kernels.block import A, Scalar
from rgpcm_jax.kernels.estep import log_weight
from rgpcm_jax.kernels.gaussian.types import GaussianParams
from rgpcm_jax.kernels.student import FIRST_DEGREES


class Params(NamedTuple):
    """A mixture with covariances Σ_g = D_g diag(eigenvalues_g) D_g′.

    `eigenvectors` holds D_g with one axis in each column. It is `None` where the axes are the
    columns of the data, and has length 1 where all components share them. A component of weight
    0 is padding, and changes nothing.
    """

    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None

    @property
    def degrees_of_freedom(self) -> None:
        """Gaussian components have none."""


class StudentParams(NamedTuple):
    """A mixture of t components. Σ_g is then the scale matrix, and the rest is as in `Params`."""

    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None
    degrees_of_freedom: Scalar | float = FIRST_DEGREES  # ν, one for all the components


AnyParams = Params | StudentParams


def as_params(weights: A, block: GaussianParams[A], noise_weight: A | float | None) -> AnyParams:
    plain, nu = Params(weights, *block[:3], noise_weight), block.degrees_of_freedom  # type: ignore[call-arg, arg-type]
    return plain if nu is None else StudentParams(*plain, nu)  # type: ignore[arg-type]


def gaussian_params(params: AnyParams, dtype: np.dtype | None = None) -> GaussianParams:
    """Invert `as_params`, for the Gaussian block."""
    parts = params.means, params.eigenvalues, params.eigenvectors, params.degrees_of_freedom
    arrays: list = [None if part is None else jnp.asarray(part, dtype) for part in parts]
    return GaussianParams(*arrays)


def unconstrain(params: AnyParams) -> dict[str, Array]:
    """Convert the parameters to a dict of unconstrained arrays, for use with an optimiser.

    What must be positive is given by its logarithm. Axes stay absent, shared or each component's
    own. Other constraints, such as EE's equal eigenvalues, are not kept, and nor are any bounds.
    """
    fields = params._asdict().items()
    free = {name: jnp.asarray(value) for name, value in fields if value is not None}
    return {
        name if name in _SIGNED else f"log_{name}": value if name in _SIGNED else log_weight(value)
        for name, value in free.items()
    }


def constrain(free: dict[str, Array]) -> AnyParams:
    """Invert `unconstrain`. Any values give a mixture, and the map is differentiable.

    >>> params = Params(jnp.array([0.25, 0.75]), jnp.zeros((2, 1)), jnp.ones((2, 1)))
    >>> [round(float(weight), 2) for weight in constrain(unconstrain(params)).weights]
    [0.25, 0.75]
    """
    g, noise, axes = len(free["means"]), free.get("log_noise_weight"), free.get("eigenvectors")
    shares = jax.nn.softmax(jnp.hstack([free["log_weights"], *([] if noise is None else [noise])]))
    if axes is not None:
        q, r = jnp.linalg.qr(axes)
        axes = q * jnp.where(jnp.diagonal(r, 0, 1, 2) < 0, -1, 1)[:, None]
    nu = jax.tree.map(jnp.exp, free.get("log_degrees_of_freedom"))
    block = GaussianParams(free["means"], jnp.exp(free["log_eigenvalues"]), axes, nu)
    return as_params(shares[:g], block, None if noise is None else shares[g])


_SIGNED = "means", "eigenvectors"
