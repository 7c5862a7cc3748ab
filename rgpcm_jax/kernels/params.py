"""The parameter types of the public kernels, and conversions to the block's internal types."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpcm_jax.kernels.block import A, Scalar
from rgpcm_jax.kernels.gaussian.types import GaussianParams
from rgpcm_jax.kernels.members import Members
from rgpcm_jax.kernels.student import FIRST_DEGREES


class _GaussianFields(NamedTuple):
    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None


class _StudentFields(NamedTuple):
    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None
    degrees_of_freedom: Scalar | float = FIRST_DEGREES  # ν, one for all the components


class Params(_GaussianFields, Members):  # type: ignore[misc]
    """A mixture with covariances Σ_g = D_g diag(eigenvalues_g) D_g′.

    `eigenvectors` holds D_g with one axis in each column. It is `None` where the axes are the
    columns of the data, and has length 1 where all components share them. A component of weight
    0 is padding, and changes nothing.

    The members are pure, and work under `jit`, `vmap` and `grad`.
    """

    __slots__ = ()

    @property
    def degrees_of_freedom(self) -> None:
        """Gaussian components have none."""


class StudentParams(_StudentFields, Members):  # type: ignore[misc]
    """A mixture of t components. Σ_g is then the scale matrix, and the rest is as in `Params`."""

    __slots__ = ()


AnyParams = Params | StudentParams


def as_params(weights: A, block: GaussianParams[A], noise_weight: A | float | None) -> AnyParams:
    plain = Params(weights, *block[:3], noise_weight)  # type: ignore[call-arg, arg-type]
    nu = block.degrees_of_freedom
    return plain if nu is None else StudentParams(*plain, nu)  # type: ignore[arg-type]


def gaussian_params(params: AnyParams, dtype: np.dtype | None = None) -> GaussianParams:
    """Invert `as_params`, for the Gaussian block."""
    parts = params.means, params.eigenvalues, params.eigenvectors, params.degrees_of_freedom
    arrays: list = [None if part is None else jnp.asarray(part, dtype) for part in parts]
    return GaussianParams(*arrays)
