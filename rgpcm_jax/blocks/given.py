"""Make starts from the caller's parameters, or warm starts from an earlier fit."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.arrays import take
from rgpcm_jax.blocks.fitted import working_block
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian, compose
from rgpcm_jax.data.options import Parameters
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.block import MStepInput, Specification
from rgpcm_jax.engine.hardware import local_device
from rgpcm_jax.engine.scoring import score
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.mixture import Components, Statistics
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.kernels.params import AnyParams

# A component that is nearest to no row gets the variances of all the data, and this many rows.
FEWEST_ROWS = 1.0


class GivenParameters(NamedTuple):
    """`Parameters`, checked and in working units."""

    weights: np.ndarray | None
    means: np.ndarray | None
    covariances: np.ndarray | None

    def begin(
        self, problem: Problem, drawn: bool, spec: Specification, found: Statistics[np.ndarray]
    ) -> MStepInput:
        """Start runs from these statistics, overriding them with the given parameters."""
        if not problem.data.p:
            start = spec.begin(found)
            weights = np.array([self.weights] * len(found.counts))
            return start._replace(params=start.params._replace(weights=weights))
        counts, means, scatter, _ = _moments(found)
        others = found.blocks[1:]
        if drawn and self.weights is not None and problem.data.known is None:
            # Random starts order their groups arbitrarily, so match them to the weights by size.
            ranks = np.argsort(np.argsort(self.weights))
            order = np.c_[: len(counts)], np.argsort(counts)[:, ranks]
            counts, means, scatter, others = take((counts, means, scatter, others), order)
        if self.means is not None:
            scatter = scatter.copy()
            whole = problem.variances
            scatter[counts <= FEWEST_ROWS] = whole if scatter.ndim == 3 else np.diag(whole)
            counts = np.maximum(counts, FEWEST_ROWS)
            means = np.array([self.means] * len(counts))
        if self.weights is not None:
            counts = self.weights * counts.sum(1, keepdims=True)
        if self.covariances is not None:
            scatter = np.array([self.covariances] * len(counts))
        start = spec.begin(found._replace(blocks=(Moments(counts, means, scatter), *others)))
        if self.weights is not None:
            start = start._replace(params=start.params._replace(weights=counts))
        if self.covariances is None or "covariances" not in problem.options.fixed:
            return start
        values, axes = np.linalg.eigh(scatter)
        return _with(start, _gaussian_params(start)._replace(eigenvalues=values, axes=axes))


class EarlierFit(NamedTuple):
    """An earlier fit, as it applies to these rows."""

    responsibilities: np.ndarray
    gaussian: FittedGaussian | None  # in working units; None if its fitted units were different
    fixed_values: Parameters = Parameters()  # for `fixed`
    floor: float = np.inf  # in working units, if it was automatic
    power: Power | None = None  # if its powers are to be held
    names: Mapping[str, Any] = MappingProxyType(
        {}
    )  # the fields of its record that name its clusters

    def begin(self, spec: Specification, found: Statistics[np.ndarray]) -> MStepInput:
        """Start a run from the responsibilities' statistics, restoring parameters they omit."""
        earlier = self.gaussian
        if earlier is None or _moments(found).means.shape[1:] != earlier.means.shape:  # in a span
            return spec.begin(found)
        nu = earlier.degrees_of_freedom
        axes = _axes(earlier)
        if nu is not None:  # t components weigh their rows
            own = take((earlier.means, compose(earlier.eigenvalues, axes)), None)
            found = found._replace(blocks=(Moments(found.counts, *own), *found.blocks[1:]))
        start = spec.begin(found)
        params = _gaussian_params(start)
        if params.degrees_of_freedom is not None and nu is not None:
            params = params._replace(degrees_of_freedom=np.array([nu]))
        # Shared axes are found iteratively, so starting from the earlier axes keeps EM monotone.
        if params.axes is not None and params.axes.shape[1] == 1 and (axes == axes[:1]).all():
            params = params._replace(eigenvalues=earlier.eigenvalues[None], axes=axes[None, :1])
        return _with(start, params)


def _moments(statistics: Statistics[np.ndarray]) -> Moments[np.ndarray]:
    moments = statistics.blocks[0]
    assert isinstance(moments, Moments)
    return moments


def _gaussian_params(start: MStepInput) -> GaussianParams[np.ndarray]:
    params = start.params.blocks[0]
    assert isinstance(params, GaussianParams)
    return params


def _with(start: MStepInput, params: GaussianParams[np.ndarray]) -> MStepInput:
    return start._replace(params=start.params._replace(blocks=(params, *start.params.blocks[1:])))


def _axes(gaussian: FittedGaussian) -> np.ndarray:
    return np.eye(gaussian.means.shape[1])[None] if gaussian.axes is None else gaussian.axes


def in_working_units(given: Parameters, problem: Problem, g: int) -> GivenParameters:
    """Check the parameters, and convert them."""
    units = problem.units
    p = problem.data.p
    weights = _numbers(given.weights, "weights")
    means = _numbers(given.means, "means")
    if weights is not None:
        if weights.shape != (g,) or weights.min() <= 0 or not 0 < weights.sum() < 1 + 1e-4:
            raise InputError(f"init: weights must be {g} positive numbers that sum to 1.")
        if weights.sum() < 1 - 1e-4 and not problem.options.noise:
            raise InputError(f"init: weights must sum to 1, not {weights.sum():g}.")
        weights = weights / weights.sum()
    if means is not None:
        names = [str(name) for name in getattr(given.means, "columns", ())]
        if problem.matrix.columns and sorted(names) == sorted(problem.matrix.columns):
            means = means[:, [names.index(name) for name in problem.matrix.columns]]
        means = means[:, None] if means.ndim == 1 and p == 1 else means
        if means.shape != (g, p):
            raise InputError(f"init: means must have shape ({g}, {p}), not {means.shape}.")
        means = units.working_points(units.to_fitted(means))
    covariances = _numbers(given.covariances, "covariances")
    if covariances is not None:
        covariances = units.working_variances(units.scaled_covariances(_full(covariances, g, p)))
    return GivenParameters(weights, means, covariances)


def from_params(params: AnyParams, problem: Problem, g: int) -> EarlierFit | Parameters:
    """Turn `params`, in fitted units, into a warm start, or into `Parameters` if any are fixed."""
    options = problem.options
    units = problem.units
    p = problem.data.p
    if problem.source or "power" in options.transform:
        raise InputError(
            "init gives Params, whose units a transform or n_axes would change. Pass the Fit."
        )
    named = params._asdict() | {"degrees_of_freedom": params.degrees_of_freedom}
    weights, means, values, axes, noise, nu = (_numbers(named[name], name) for name in named)
    assert not (weights is None or means is None or values is None)
    shapes = [own.shape for own in (weights, means, values)]
    fitting = axes is None or axes.shape in ((1, p, p), (g, p, p))
    if not (fitting and shapes == [(g,), (g, p), (g, p)] and min(weights.min(), values.min()) > 0):
        raise InputError(
            f"init: Params need positive weights ({g},), means and positive eigenvalues of shape "
            f"({g}, {p}), and any eigenvectors ({g} or 1, {p}, {p}). The first three have {shapes}."
        )
    if axes is not None:  # which may have been rounded to float32
        axes = np.matmul(*np.linalg.svd(axes)[::2])
    if options.fixed:
        covariances = compose(values, np.eye(p) if axes is None else axes)
        covariances = units.scaled_covariances(covariances, -1)
        return Parameters(weights / weights.sum(), units.to_original(means), covariances)
    model = find_model("VI" if axes is None else "VV")
    block = Gaussian(model, "gaussian" if nu is None else "t", p, ties=units.fitted_ties)
    own = working_block(block.fitted(GaussianParams(means, values, axes, nu)), units)
    noise = noise if options.noise else None
    spec = Specification((own.block,), noise is not None)
    mixture = (weights, noise, (own.params,))
    parts = score(spec, Components(*mixture), problem.data, local_device(options.devices))
    return EarlierFit(np.concatenate([part.responsibilities for part in parts]), own)


def _numbers(values: object, name: str) -> np.ndarray | None:
    try:
        array = None if values is None else np.array(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array is not None and not np.isfinite(array).all():
        raise InputError(f"init: {name} must be an array of finite numbers.")
    return array


def _full(covariances: np.ndarray, g: int, p: int) -> np.ndarray:
    shape = covariances.shape
    if shape == (p, p) == (g, p) and p > 1:
        raise InputError(
            f"init: covariances of shape {shape} could be one matrix, or a diagonal for each "
            f"component. Give them the shape ({g}, {p}, {p})."
        )
    if shape in ((g,), (g, p)):
        covariances = covariances.reshape(g, -1, 1) * np.eye(p)
    elif shape not in ((p, p), (g, p, p)):
        raise InputError(f"init: covariances must have shape ({g}, {p}, {p}), not {shape}.")
    covariances = np.broadcast_to(covariances, (g, p, p))
    for k, matrix in enumerate(covariances):
        sd = np.sqrt(np.abs(np.diag(matrix)))
        unitless = matrix / np.outer(sd, sd) if sd.all() else 0 * matrix
        if not np.allclose(unitless, unitless.T, atol=1e-6) or np.linalg.eigvalsh(unitless)[0] <= 0:
            raise InputError(f"init: covariance {k} must be symmetric and positive definite.")
    return (covariances + covariances.mT) / 2
