"""Try a `Distribution` on the rows before a fit: its values, its digits and its independence."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np
from jax import Array

from rgpcm_jax.arrays import stream
from rgpcm_jax.data.categories import Assignment
from rgpcm_jax.engine.compiling import over_rows
from rgpcm_jax.engine.hardware import widest_float
from rgpcm_jax.errors import InputError, spelled, warn
from rgpcm_jax.kernels.distribution import Distribution, DistributionKernel, Sums, kernel_of
from rgpcm_jax.kernels.estep import LOG_ZERO

COMPARED_ROWS = 256
LARGEST_ROWS = 16
TRIALS = 3
LOG_DENSITY_ERROR = 0.02  # the most that rounding may cost a row


def tried(
    assignment: Assignment, x: np.ndarray, numbers: np.ndarray, names: list, dtype: np.dtype
) -> Assignment:
    """Test the distribution on `x`, whose row `numbers` errors cite. Set `independent`, `whole`."""
    distribution = assignment.distribution
    p = x.shape[1]
    missing = np.isnan(x)
    distribution.n_parameters(p)
    kernel = kernel_of(distribution, p, False, widest_float())
    if missing.all(0).any():
        empty = names[missing.all(0).argmax()]
        raise InputError(f"{spelled('x')} has no observed value in column {empty!r}. Drop it.")
    rows = np.where(missing, x[missing.argmin(0), np.arange(p)], x)[:: 1 + len(x) // COMPARED_ROWS]
    single = _by_column(distribution, p)
    independent = single is not None and _agree(kernel, single, rows)
    if single is not None and independent:
        kernel = single
    partial_rows = 0 if independent else np.count_nonzero(missing.any(1) & ~missing.all(1))
    if partial_rows and missing.any(1).all():
        raise InputError(f"{distribution.name!r} needs whole rows of its columns, and x has none.")
    if partial_rows:
        warn(
            f"{distribution.name!r} takes its columns together, and {partial_rows:,} rows lack "
            "some of them. Those rows are clustered by their other columns alone."
        )

    features = _features(kernel, x)
    values, logs = _one_cluster(kernel, x, features)
    faults = {
        "statistics": ~np.isfinite(features).all((1, 2)),
        "log_density": ~((logs > LOG_ZERO / 2) & (logs < np.inf)),
    }
    estimate = getattr(distribution.estimate, "label", "")
    for role, wrong in faults.items():
        if wrong.any():
            row = wrong.argmax()
            cells = ", ".join(f"{name!r} = {v:g}" for name, v in zip(names, x[row], strict=True))
            raise InputError(
                f"{getattr(distribution, role).label} gave NaN or infinity for row {numbers[row]}, "
                f"where {cells[:200]}. Expected finite numbers. Check that the distribution can "
                "have these values, as a Poisson has only counts."
            )
        for name in (name for name in values if not np.isfinite(values[name]).all()):
            raise InputError(
                f"{estimate} gave NaN or infinity in {name!r}, for the mean of all the rows. "
                "Expected finite parameters."
            )
    if dtype != widest_float():
        _check_digits(assignment, rows, dtype)
    return assignment._replace(independent=independent, whole=not (x[~missing] % 1).any())


def _by_column(distribution: Distribution, p: int) -> DistributionKernel | None:
    """Return the kernel that takes each column alone, unless the functions' shapes forbid it."""
    with suppress(InputError):
        return kernel_of(distribution, p, True, widest_float())
    return None


def _agree(together: DistributionKernel, single: DistributionKernel, rows: np.ndarray) -> bool:
    """True if the functions give the same for each column alone as for all together.

    On all the rows that can be an accident, as when the columns are standardised. So it must also
    hold for clusters in which the rows have random weights.
    """
    uneven = stream(0, "independence").exponential(size=(TRIALS, len(rows))) ** 3
    kernels = [(kernel, _features(kernel, rows)) for kernel in (together, single)]
    for weights in (None, *uneven):
        logs = [_one_cluster(kernel, rows, features, weights)[1] for kernel, features in kernels]
        if not np.allclose(logs[0], logs[1], np.finfo(logs[0].dtype).eps ** 0.6):
            return False
    return True


def _check_digits(assignment: Assignment, rows: np.ndarray, dtype: np.dtype) -> None:
    """Refuse a precision that spoils the log-densities, in a cluster of the largest rows."""
    rows = rows[np.argsort(np.abs(rows).max(1))[-LARGEST_ROWS:]]
    distribution = assignment.distribution
    p = rows.shape[1]
    precise = kernel_of(distribution, p, False, widest_float())
    rounded = kernel_of(distribution, p, False, dtype)
    features = _features(precise, rows)
    right = _one_cluster(precise, rows, features)[1]
    error = np.abs(_one_cluster(rounded, rows, features)[1] - right)
    if (error > LOG_DENSITY_ERROR + 8 * np.finfo(dtype).eps * np.abs(right)).any():
        raise InputError(
            f"In {dtype}, the log-density of {distribution.name!r} loses its digits on values as "
            f"large as {np.abs(rows).max():.3g}. Pass {spelled('dtype', 'float64')}."
        )


def _features(kernel: DistributionKernel, x: np.ndarray) -> np.ndarray:
    return over_rows(("features", kernel), kernel.features, x)


def _one_cluster(
    kernel: DistributionKernel,
    x: np.ndarray,
    features: np.ndarray,
    weights: np.ndarray | None = None,
) -> tuple[dict, np.ndarray]:
    """Fit one cluster, and return its parameters and the rows' log-densities."""
    with np.errstate(all="ignore"):
        mean = np.average(features, 0, weights, keepdims=True)
    return over_rows(("trial", kernel), partial(_scored, kernel), x, shared=(mean,))


def _scored(kernel: DistributionKernel, mean: Array, cells: Array) -> tuple[dict, Array]:
    dtype = kernel.dtype
    mean = mean.astype(dtype)
    cells = cells.astype(dtype)
    one = jax.numpy.ones(1, dtype)
    params = kernel.update(Sums(one, mean), None, None, None)
    values = {name: own[0][..., None] for name, own in params.values.items()}
    return values, kernel.density(params, 0 * one)(cells).log_joint[0]
