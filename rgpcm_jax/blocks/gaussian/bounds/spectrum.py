"""The eigenvalues of the data's covariance: the paper's bounds, and why they can be singular."""

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.gaps import pooled_with_gaps
from rgpcm_jax.constraints import Pair
from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.problem.pose import Problem


def sample_bounds(problem: Problem) -> Pair:
    """The least and greatest eigenvalue of the covariance (ddof=1), in working units."""
    if cause := singularity(problem):
        raise ValueError(
            f"bounds='sample' has no floor: the covariance of x is singular, because {cause}. "
            "Use bounds='auto', or give (lower, upper)."
        )
    data, total = problem.data, problem.data.total_weight
    if data.n_gaps:
        sample = problem.sample
        least, greatest = pooled_with_gaps(
            sample, np.zeros(sample.n, int), 1e-10 * sample.sd.min() ** 2, 1e-9
        )
        return least * total / (total - 1), greatest * total / (total - 1)
    # A running QR factor keeps the digits of small eigenvalues, which squaring would lose.
    factor = np.empty((0, data.p))
    for rows in row_blocks(data.n, data.p):
        block = data.values(rows) * np.sqrt(data.frequencies(rows))[:, None]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    eigenvalues = np.linalg.svd(factor, compute_uv=False) ** 2 / (total - 1)
    return float(eigenvalues[-1]), float(eigenvalues[0])


def singularity(problem: Problem) -> str | None:
    """Why the covariance of the data is singular, if it is."""
    matrix, p = problem.matrix, problem.data.p
    if len(constant := np.flatnonzero(problem.columns.sd == 0)):
        return f"{_listed(problem, constant)} {'is' if len(constant) == 1 else 'are'} constant"
    if not p:
        return None
    sample = problem.sample
    if sample.n <= p:
        return f"there are only {sample.n} distinct rows for {p} columns (p >= n)"
    if sample.rank == p:
        return None
    involved = np.flatnonzero(collinear_columns(problem))
    if len(involved) == 1:
        return f"{matrix.name(involved[0])} is nearly constant"
    return f"{_listed(problem, involved)} are collinear (one is a linear combination of the others)"


def collinear_columns(problem: Problem) -> np.ndarray:
    """Which columns take part in a direction without spread, given more rows than columns."""
    sample = problem.sample
    if sample.rank == problem.data.p:
        return np.zeros(problem.data.p, bool)
    centred = sample.unfilled.standardised - sample.unfilled.standardised.mean(0)
    flat = np.abs(np.linalg.svd(centred, full_matrices=False)[2][sample.rank :]).max(0)
    return flat > 1e-3 * flat.max()


def _listed(problem: Problem, columns: np.ndarray) -> str:
    names = ", ".join(problem.matrix.name(j) for j in columns[:8])
    return names + (f" and {len(columns) - 8} more" if len(columns) > 8 else "")
