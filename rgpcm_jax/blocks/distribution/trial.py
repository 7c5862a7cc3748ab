"""Try a distribution on its columns as one cluster, before any run is made."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np

from rgpcm_jax.blocks.distribution.kernel import DistributionKernel, Sums, kernel_of
from rgpcm_jax.em.posterior import LOG_ZERO
from rgpcm_jax.engine.compiling import host_dtype, over_rows
from rgpcm_jax.errors import warn
from rgpcm_jax.problem.categories import Assignment

COMPARED_ROWS = 256


def tried(assignment: Assignment, x: np.ndarray, numbers: np.ndarray, names: list) -> Assignment:
    """With what its rows `x` show of it. Errors call those by their `numbers`."""
    distribution, p, missing = assignment.distribution, x.shape[1], np.isnan(x)
    distribution.n_parameters(p)
    kernel, independent = kernel_of(distribution, p, False, host_dtype()), False
    if missing.all(0).any():
        raise ValueError(
            f"x has no observed value in column {names[missing.all(0).argmax()]!r}. Drop it."
        )
    # The columns are independent if the functions give the same for each alone as for all together.
    some = np.where(missing, x[missing.argmin(0), np.arange(p)], x)[:: 1 + len(x) // COMPARED_ROWS]
    with suppress(ValueError):
        single = kernel_of(distribution, p, True, host_dtype())
        together, apart = (_one_cluster(own, some)[-1] for own in (kernel, single))
        if independent := np.allclose(together, apart, np.finfo(together.dtype).eps ** 0.6):
            kernel = single
    partial_rows = np.count_nonzero(missing.any(1) & ~missing.all(1)) * (not independent)
    if partial_rows and missing.any(1).all():
        raise ValueError(f"{distribution.name!r} needs whole rows of its columns, and x has none.")
    if partial_rows:
        warn(
            f"{distribution.name!r} takes its columns together, and {partial_rows:,} rows lack "
            "some of them. Those rows are clustered by their other columns alone."
        )

    features, values, logs = _one_cluster(kernel, x)
    faults = {
        "statistics": ~np.isfinite(features).all((1, 2)),
        "log_density": ~((logs > LOG_ZERO / 2) & (logs < np.inf)),
    }
    estimate = getattr(distribution.estimate, "label", "")
    for role, wrong in faults.items():
        if wrong.any():
            row = wrong.argmax()
            cells = ", ".join(f"{name!r} = {v:g}" for name, v in zip(names, x[row], strict=True))
            raise ValueError(
                f"{getattr(distribution, role).label} gave NaN or infinity for row {numbers[row]}, "
                f"where {cells[:200]}. Expected finite numbers. Check that the distribution can "
                "have these values, as a Poisson has only counts."
            )
        for name in (name for name in values if not np.isfinite(values[name]).all()):
            raise ValueError(
                f"{estimate} gave NaN or infinity in {name!r}, for the mean of all the rows. "
                "Expected finite parameters."
            )
    return assignment._replace(independent=independent, whole=not (x[~missing] % 1).any())


def _one_cluster(kernel: DistributionKernel, x: np.ndarray) -> tuple[np.ndarray, dict, np.ndarray]:
    """The rows' features, the parameters of them all, and their log-densities under those."""
    features = over_rows(("features", kernel), kernel.features, x)
    with np.errstate(all="ignore"):
        mean = features.mean(0)[None]
    values, logs = over_rows(("trial", kernel), partial(_scored, kernel), x, shared=(mean,))
    return features, values, logs


def _scored(
    kernel: DistributionKernel, mean: jax.Array, cells: jax.Array
) -> tuple[dict, jax.Array]:
    one = jax.numpy.ones(1, mean.dtype)
    params = kernel.update(Sums(one, mean), None, None, None)
    values = {name: own[0][..., None] for name, own in params.values.items()}
    return values, kernel.density(params, 0 * one)(cells).log_joint[0]
