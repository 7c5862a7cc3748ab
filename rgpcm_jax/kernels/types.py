"""The parameters that the public kernels take and give."""

from typing import NamedTuple

from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.estep.student import FIRST_DEGREES
from rgpcm_jax.em.types import Scalar, Status

__all__ = ["Params", "Status", "StudentParams"]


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
