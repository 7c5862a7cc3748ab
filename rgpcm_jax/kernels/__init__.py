"""One start's mathematics, as pure functions for your own `jit`, `vmap` and `grad`.

They compute in the precision of `x`, so wrap calls in `jax.enable_x64()` for float64.
"""

from rgpcm_jax.blocks.gaussian.params import Params, StudentParams, constrain, unconstrain
from rgpcm_jax.em.types import Status
from rgpcm_jax.kernels.public import Run, e_step, log_likelihood, m_step, run_em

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
