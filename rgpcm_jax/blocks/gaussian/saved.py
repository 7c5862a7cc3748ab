"""The block again, from what `FittedGaussian.members` gave."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.gaussian.types import Ellipsoids, Outside
from rgpcm_jax.problem.ties import Ties


def open_gaussian(members: Mapping[str, Any], ties: Ties | None = None) -> FittedGaussian:
    """It is a `ValueError` if they do not fit together."""
    model, means, values = _model(members), members["means"], members["eigenvalues"]
    axes, nu, directions = (members.get(name) for name in ("axes", "degrees_of_freedom", "span"))
    (g, p), fixed = means.shape, tuple(members.get("fixed", ()))
    nu = None if nu is None else np.array(nu, float)
    params, span, r = Ellipsoids(means, values, axes, nu), None, p
    if directions is not None:  # only pickles hold a span
        span, r = Span(means[0], directions), directions.shape[1]
        outside = Outside(values[0, 0], np.array(p - r))
        params = Ellipsoids((means - means[0]) @ directions, values[:, -r:], axes, nu, outside)
    block = Gaussian(model, "gaussian" if nu is None else "t", p, fixed, span=span, ties=ties)
    shapes = [None] if block.running_model.diagonal else [(1, r, r), (g, r, r)]
    fitting = values.shape == (g, p) and getattr(axes, "shape", None) in shapes
    if not (fitting and (values > 0).all() and (nu is None or nu > 0)):
        raise ValueError("its arrays do not fit together")
    return FittedGaussian(block, params, model, span)


def _model(members: Mapping[str, Any]) -> Model:
    """A user's rule is not saved, since it takes no part in predicting."""
    if "orientation" not in members:
        return find_model(members["model"])
    axes, count = members["orientation"], members["n_covariance_parameters"]
    saved = Model(
        members["model"], orientation=axes, eigenvalues="free", n_parameters=lambda *_: count
    )
    return find_model(saved)
