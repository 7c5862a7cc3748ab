"""The steps of EM for one start, as pure functions for your own `jit`, `vmap` and `grad`.

They compute in the precision of `x`, so wrap calls in `jax.enable_x64()` for float64. In the
source, read `paper.py` for the M-step and the schedule, `em.py` for an iteration, and `run.py` for
a whole run. `fit` and the other calls iterate the same step.
"""

from rgpcm_jax.kernels.coordinates import constrain, unconstrain
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.kernels.halves import e_step, log_joint, log_likelihood, m_step
from rgpcm_jax.kernels.params import Params, StudentParams
from rgpcm_jax.kernels.run import Run, State, init, run_em, step
from rgpcm_jax.kernels.schedules import schedule
from rgpcm_jax.kernels.starts import start

__all__ = [
    "Params",
    "Run",
    "State",
    "Status",
    "StudentParams",
    "constrain",
    "e_step",
    "init",
    "log_joint",
    "log_likelihood",
    "m_step",
    "run_em",
    "schedule",
    "start",
    "step",
    "unconstrain",
]
