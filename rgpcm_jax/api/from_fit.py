"""Turn `init=fit` into a start for the new rows."""

import numpy as np

from rgpcm_jax.blocks.fitted import working_block
from rgpcm_jax.blocks.given import EarlierFit
from rgpcm_jax.data.matrix import Matrix, count_missing
from rgpcm_jax.data.options import Default, Parameters
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.errors import InputError
from rgpcm_jax.results.fit import Fit


def start_from_fit(fit: Fit, problem: Problem, g: int, x: object) -> EarlierFit:
    start = _start(fit.components, problem, g, x)
    if not fit.classes:
        return start
    names = {name: getattr(fit._record, name) for name in ("classes", "named", "cluster_of")}
    return start._replace(names=names)


def _start(fit: Fit, problem: Problem, g: int, x: object) -> EarlierFit:
    p = len(problem.original.units.center)
    old = fit._record.units
    new = problem.units
    if fit.n_components != g or p not in (fit.means.shape[1], len(old.center)):
        raise InputError(
            f"init is a fit with {fit.n_components} components and {fit.means.shape[1]} "
            f"columns, but n_components is {g} and x has {p} columns."
        )
    names = problem.original.matrix.columns
    old_names = fit._record.columns
    old_names = old_names if p == len(old.center) else fit.columns
    order = np.arange(p)
    if names and old_names and set(names) == set(old_names):
        order = np.array([names.index(name) for name in old_names])
    plain = not (fit._record.categories or fit._record.hurdles or fit.n_axes or problem.source)
    if plain:
        rows = Matrix(problem.data.x[:, order if (np.diff(order) < 0).any() else slice(None)], None)
    else:
        rows = fit._mixture.read(x, allow_missing=True)[0]
    parts = fit._mixture.score(rows, count_missing(rows, True, ""))
    z = np.concatenate([part.responsibilities for part in parts])
    power = _held_power(fit, problem, order.argsort())
    if problem.options.fixed:
        return EarlierFit(z, None, _fixed_parameters(fit, problem, order.argsort()), power=power)
    untransformed = fit.powers is None and problem.options.transform == (None,)
    same = plain and untransformed and (np.diff(order) > 0).all()
    if not (same and np.allclose(old.scale, new.scale, atol=0)):
        return EarlierFit(z, None, power=power)
    shifted = fit._record.gaussian.affine(new.to_fitted(old.center), 1)
    floor = fit.bounds[0] if fit._record.bounds_rule == "auto" else np.inf
    return EarlierFit(z, working_block(shifted, new), floor=new.working_variances(floor))


def _held_power(fit: Fit, problem: Problem, order: np.ndarray) -> Power | None:
    """Return the fit's powers, unless the caller has asked for others or for none."""
    power = fit._record.units.power
    options = problem.options
    if power is None:
        return None
    if set(options.fixed) - {"weights"}:
        if options.transform != ("power",):
            raise InputError(
                "fixed holds means or covariances that belong to the powers of init. Leave out "
                "transform, or hold only the weights."
            )
    elif not isinstance(options.transform[0], Default):
        return None
    return power.only(order)


def _fixed_parameters(fit: Fit, problem: Problem, order: np.ndarray) -> Parameters:
    """Express the fit's parameters in the problem's columns, or on its principal axes."""
    weights = fit.weights / fit.weights.sum()
    fixed = set(problem.options.fixed)
    if fixed == {"weights"}:
        return Parameters(weights)
    gaussian = fit._record.gaussian
    units = fit._record.units
    old = units.projection
    new = problem.original.units.projection
    if len(order) > len(units.center):
        gaussian, units = fit._record.numbers
    means = units.to_original(gaussian.means)[:, order]
    if new is None:
        covariances = units.scaled_covariances(gaussian.covariances, -1)
        return Parameters(weights, means, covariances[:, order][..., order])
    if old is None or not (
        old.directions.shape == new.directions.shape
        and np.allclose(old.directions[order], new.directions, atol=1e-6)
        and np.allclose(old.origin[order], new.origin)
    ):
        raise InputError(
            "fixed cannot hold the means or covariances of a fit with other axes than the "
            "principal axes of these rows. Hold only the weights, or leave out n_axes."
        )
    scores = fit._record.projected.gaussian
    return Parameters(weights, scores.means, scores.covariances)
