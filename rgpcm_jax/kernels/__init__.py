"""One start's mathematics, as pure functions for your own `jit`, `vmap` and `grad`.

They compute in the precision of `x`, so wrap calls in `jax.enable_x64()` for float64.
"""

from rgpcm_jax.kernels.public import Run, e_step, log_likelihood, m_step, run_em
from rgpcm_jax.kernels.types import Params, Status, StudentParams

__all__ = [
    "Params",
    "Run",
    "Status",
    "StudentParams",
    "e_step",
    "log_likelihood",
    "m_step",
    "run_em",
]
