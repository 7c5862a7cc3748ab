"""Convert a fit to scikit-learn's attributes, and attributes edited by the user back to a fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.blocks.fitted import open_gaussian
from rgpcm_jax.data.problem import Units
from rgpcm_jax.errors import InputError
from rgpcm_jax.machine import require
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import Record

NAMES = ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_")

Attributes = dict[str, np.ndarray]


class OnDemand:
    """An attribute of p × p matrices that, with `n_axes`, is computed only when it is read."""

    def __init__(self, place: int) -> None:
        self.place = place

    def __get__(self, model: object, owner: type) -> np.ndarray:
        fit = getattr(model, "fit_", None)
        if fit is None or not fit.n_axes:
            raise AttributeError(f"{NAMES[2 + self.place]} is not available yet. Call fit first.")
        return _spreads(fit, fit.units.scale[None], "full", True)[self.place]


def attributes_of(fit: Fit, layout: str, scaled: bool) -> dict[str, np.ndarray]:
    """Return the fitted attributes in the original units, in the shapes that `layout` asks for."""
    scale = fit.units.scale[None]
    means, sds = (values[:, : scale.size] for values in fit._mixture.profile)
    if fit.n_axes:
        return {"weights_": fit.weights.copy(), "means_": means.copy()}
    if fit.powers is not None:  # use each cluster's standard deviations on the original scale
        scale = sds / np.sqrt(fit._record.gaussian.variances)
        scaled = True
    arrays = fit.weights.copy(), means.copy(), *_spreads(fit, scale, layout, scaled)
    return dict(zip(NAMES, arrays, strict=True))


def full_matrices(values: ArrayLike, layout: str, g: int, p: int) -> np.ndarray:
    """Expand covariances or precisions from any of scikit-learn's shapes to (G, p, p)."""
    values = np.asarray(values, float)
    tied = values.shape == (p, p) and layout not in ("diag", "spherical")
    if tied or values.shape == (g, p, p):
        return np.broadcast_to(values, (g, p, p))
    if values.shape not in ((g,), (g, p)):
        raise InputError(
            f"Covariances or precisions of shape {values.shape} do not suit {g} components in "
            f"{p} columns."
        )
    return values.reshape(g, -1, 1) * np.eye(p)


def edited_fit(fit: Fit | None, before: Attributes, now: Attributes, layout: str) -> Fit:
    """Build a fit from the attributes `now`, using the covariances or precisions that changed."""
    weights = np.asarray(now["weights_"], float)
    means = np.asarray(now["means_"], float)
    g, p = means.shape
    record = Record(weights, (), Units(np.zeros(p), np.ones(p))) if fit is None else fit._record
    if fit is not None and (fit.powers is not None or record.categories or fit.n_axes):
        return _reordered(fit, before, now)
    preferred = "precisions_cholesky_", "covariances_", "precisions_"
    forms = [name for name in preferred if name in now]
    changed = (name for name in forms if not np.array_equal(now[name], before.get(name, ())))
    form = next(changed, forms[0])
    matrices = full_matrices(now[form], layout, g, p)
    matrices = matrices @ matrices.mT if form == "precisions_cholesky_" else matrices
    sign = 1 if form == "covariances_" else -1
    values, axes = np.linalg.eigh(record.units.scaled_covariances(matrices, sign))
    if weights.shape != (g,) or not (values > 0).all():
        raise InputError(
            f"weights_ needs an entry, and {form} a positive-definite one, for each row of means_."
        )
    arrays = {"means": record.units.to_fitted(means), "eigenvalues": values**sign, "axes": axes}
    edited = open_gaussian({"model": "VV", **arrays})
    if fit is not None:  # keep the model's name, family and number of parameters
        old = record.gaussian
        params = edited.params._replace(degrees_of_freedom=old.params.degrees_of_freedom)
        edited = replace(old, block=replace(old.block, span=None), params=params, span=None)  # type: ignore[type-var]
    return Fit(replace(record, weights=weights, blocks=(edited,)))


def _reordered(fit: Fit, before: Attributes, now: Attributes) -> Fit:
    same = (np.asarray(now["means_"])[:, None] == before["means_"]).all(2)
    order = same.argmax(1)
    record = fit._record
    kept = (
        name in before and any(np.array_equal(now[name], before[name][k]) for k in (order, ...))
        for name in now.keys() & NAMES[2:]
    )
    if not (same.any(1).all() and all(kept) and fit.means.size):
        raise InputError(
            "With a transform, categories or n_axes, the fitted attributes can be reordered but "
            "not changed."
        )
    blocks = tuple(block.reordered(order) for block in record.blocks)
    return Fit(replace(record, weights=np.asarray(now["weights_"], float), blocks=blocks))


def _spreads(fit: Fit, scale: np.ndarray, layout: str, scaled: bool) -> list[np.ndarray]:
    """Return the covariances, the precisions and the precisions' Cholesky factors."""
    if layout in ("diag", "spherical"):
        variances = fit.eigenvalues * scale**2
        # A covariance that is spherical in scaled units is not spherical in the original units.
        if layout == "spherical" and variances.size and not scaled:
            variances = variances[:, 0]
        return [variances, 1 / variances, variances**-0.5]
    g, p = fit.means.shape
    require(64 * g * p * p, "Writing out the covariances", "Use model='diag', or rgpcm_jax.fit.")
    factors = fit.eigenvectors / np.sqrt(fit.eigenvalues)[:, None] / scale[:, :, None]
    # scikit-learn's factor is the upper triangle U with U U′ = Σ⁻¹.
    upper = np.linalg.qr(factors[:, ::-1].mT).R.mT[:, ::-1, ::-1]
    upper = upper * np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, None]
    roots = fit.eigenvectors * np.sqrt(fit.eigenvalues)[:, None] * scale[:, :, None]
    matrices = [roots @ roots.mT, factors @ factors.mT, upper]
    return [stack[0] for stack in matrices] if layout == "tied" and len(scale) == 1 else matrices
