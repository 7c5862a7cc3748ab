"""Estimate the pooled covariance W of rows with missing cells, by runs of the model EE."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.advance import Engine
from rgpcm_jax.engine.block import Specification, Workload
from rgpcm_jax.engine.hardware import local_device, widest_float
from rgpcm_jax.engine.memberships import statistics_of
from rgpcm_jax.engine.plans import SCHEDULE_ROOM, Mode
from rgpcm_jax.kernels.em import Limits
from rgpcm_jax.kernels.models import find_model

MAX_ITER = 200


def pooled_eigenvalues(
    problem: Problem, labels: np.ndarray, floors: np.ndarray, tol: float
) -> np.ndarray:
    """Return W's eigenvalues for each partition of the problem's sample, in which −1 is noise."""
    sample = problem.sample
    devices = problem.options.devices
    dtype = widest_float(local_device(devices))
    data = replace(sample.data, codes=None, n_categorical=0, known=None, dtype=dtype)
    block = Gaussian(find_model("EE"), "gaussian", data.p, variances=sample.sd**2)
    spec = Specification((block,), noise=data.log_ranges is not None and bool(labels.min() < 0))

    # A run needs rows in every component, so the groups that have none lose their numbers.
    labels = np.array(
        [np.searchsorted(np.unique(own[own >= 0]), own) - (own < 0) for own in labels]
    )
    g = labels.max(1) + 1
    ids = np.arange(len(labels))
    start = spec.begin(statistics_of(spec, data, labels, g.max(), 0 * ids, devices))
    bounds = np.column_stack([floors, np.full(len(floors), np.inf)])
    step_bounds = np.repeat(bounds[:, None], SCHEDULE_ROOM, axis=1)
    limits = Limits(min_iter=0, max_iter=MAX_ITER, tol=tol, atol=0.0, offset=0.0)
    # These are the workload and the mode of a default search, so that its programs serve here too.
    workload = Workload(tuple(np.unique(g).tolist()), n_models=2, runs_each=4, rows=data.n)
    with Engine(devices, workload) as engine:
        runs = engine.begin(
            data, spec, Mode(momentum=True), start, step_bounds, limits, ids=ids, g=g
        )
        runs, _ = engine.advance(runs)
    return np.array([runs.state(k).params.blocks[0].eigenvalues[0] for k in range(len(runs))])
