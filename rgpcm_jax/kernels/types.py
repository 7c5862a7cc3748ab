"""Where pickles of earlier releases look for the parameters."""

from rgpcm_jax.blocks.gaussian.params import Params, StudentParams
from rgpcm_jax.em.types import Status

__all__ = ["Params", "Status", "StudentParams"]
