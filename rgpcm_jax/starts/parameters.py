"""Starts from the caller's parameters. Another source of starts supplies what they leave out."""

from typing import Any

import numpy as np

from rgpcm_jax.constraints import Parameters
from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.models import Model
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.starts.base import Recipe, Starts
from rgpcm_jax.starts.partitions import nearest

# A component that is nearest to no row borrows the whole data's spread, and this many rows.
STRAY_ROWS = 1.0


class WithParameters(Starts):
    """`source`'s starts, with the given parameters (in working units) in place of theirs."""

    def __init__(self, source: Starts, given: Parameters, problem: Problem) -> None:
        self.source, self.given, self.problem = source, given, problem
        self.drawn = source.drawn
        self.numbered = given.weights is not None or given.covariances is not None

    def count(self, g: int) -> int:
        return self.source.count(g)

    def recipe(self, i: int) -> Recipe:
        recipe = self.source.recipe(i)
        return recipe if self.given.means is None else recipe._replace(init="parameters")

    def moments(self, g: int, i: int, diagonal: bool, basis: np.ndarray | None = None) -> Any:
        given, problem = self.given, self.problem
        moments = self.source.moments(g, i, diagonal)
        counts, means, scatter = moments.counts, moments.means, moments.scatter
        if self.drawn and given.weights is not None and problem.data.known is None:
            # Drawn groups come in no order, so the largest goes with the largest weight.
            order = np.argsort(counts)[np.argsort(np.argsort(given.weights))]
            counts, means, scatter = counts[order], means[order], scatter[order]
        if given.means is not None:
            variances = (problem.columns.sd / problem.data.unit) ** 2
            scatter = scatter.copy()
            scatter[counts <= STRAY_ROWS] = variances if diagonal else np.diag(variances)
            counts, means = np.maximum(counts, STRAY_ROWS), given.means
        if given.weights is not None:
            counts = given.weights * counts.sum()
        scatter = scatter if given.covariances is None else given.covariances
        return moments._replace(counts=counts, means=means, scatter=scatter)

    def previous(self, params: Any, model: Model) -> Any:
        params = self.source.previous(params, model)
        if "weights" in self.problem.options.fixed and self.given.weights is None:
            params = params._replace(weights=np.ones_like(params.weights))
        if "covariances" not in self.problem.options.fixed:
            return params
        values, axes = np.linalg.eigh(self.given.covariances)
        return params._replace(
            eigenvalues=np.broadcast_to(values, params.eigenvalues.shape),
            eigenvectors=np.broadcast_to(axes, params.eigenvectors.shape),
        )


def nearest_means(problem: Problem, means: np.ndarray) -> np.ndarray:
    data = problem.data
    blocks = (np.nan_to_num(data.values(rows)) for rows in row_blocks(data.n, data.p))
    return np.concatenate([nearest(block, means) for block in blocks])


def in_working_units(given: Parameters, problem: Problem, g: int) -> Parameters:
    """Check the parameters, and convert them."""
    data, p = problem.data, problem.data.p
    weights, means = _numbers(given.weights, "weights"), _numbers(given.means, "means")
    if weights is not None:
        if weights.shape != (g,) or weights.min() <= 0 or not 0 < weights.sum() < 1 + 1e-4:
            raise ValueError(f"init: weights must be {g} positive numbers that sum to 1.")
        if weights.sum() < 1 - 1e-4 and not problem.options.noise:
            raise ValueError(f"init: weights must sum to 1, not {weights.sum():g}.")
        weights = weights / weights.sum()
    if means is not None:
        names = [str(name) for name in getattr(given.means, "columns", ())]
        if problem.matrix.columns and sorted(names) == sorted(problem.matrix.columns):
            means = means[:, [names.index(name) for name in problem.matrix.columns]]
        means = means[:, None] if means.ndim == 1 and p == 1 else means
        if means.shape != (g, p):
            raise ValueError(f"init: means must have shape ({g}, {p}), not {means.shape}.")
        means = (means - data.origin) / data.unit
    covariances = _numbers(given.covariances, "covariances")
    if covariances is not None:
        covariances = _full(covariances, g, p) / np.outer(data.unit, data.unit)
    return Parameters(weights, means, covariances)


def _numbers(values: Any, name: str) -> np.ndarray | None:
    try:
        array = None if values is None else np.array(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array is not None and not np.isfinite(array).all():
        raise ValueError(f"init: {name} must be an array of finite numbers.")
    return array


def _full(covariances: np.ndarray, g: int, p: int) -> np.ndarray:
    shape = covariances.shape
    if shape == (p, p) == (g, p) and p > 1:
        raise ValueError(
            f"init: covariances of shape {shape} could be one matrix, or a diagonal for each "
            f"component. Give them the shape ({g}, {p}, {p})."
        )
    if shape in ((g,), (g, p)):
        covariances = covariances.reshape(g, -1, 1) * np.eye(p)
    elif shape not in ((p, p), (g, p, p)):
        raise ValueError(f"init: covariances must have shape ({g}, {p}, {p}), not {shape}.")
    covariances = np.broadcast_to(covariances, (g, p, p))
    for k, matrix in enumerate(covariances):
        sd = np.sqrt(np.abs(np.diag(matrix)))
        unitless = matrix / np.outer(sd, sd) if sd.all() else 0 * matrix
        if not np.allclose(unitless, unitless.T, atol=1e-6) or np.linalg.eigvalsh(unitless)[0] <= 0:
            raise ValueError(f"init: covariance {k} must be symmetric and positive definite.")
    return (covariances + covariances.mT) / 2
