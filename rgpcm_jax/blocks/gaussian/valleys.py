"""How far the density dips between two components. If it does not, they share one hump."""

import numpy as np

from rgpcm_jax.blocks.gaussian.covariances import compose
from rgpcm_jax.blocks.gaussian.types import Ellipsoids

STEPS = np.linspace(0, 1, 41)[:, None, None]


def valleys(params: Ellipsoids[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """(G, G), for one mixture. A pair is seen along its discriminant, (Σ_g + Σ_h)⁻¹(μ_h − μ_g)."""
    gaps, values = params.means - params.means[:, None], params.eigenvalues
    if params.axes is None:
        direction = gaps / (values + values[:, None])
        variances = (direction**2 * values[:, None]).sum(2)
    else:
        covariances = compose(values, params.axes)
        direction = np.linalg.solve(covariances + covariances[:, None], gaps[..., None])[..., 0]
        variances = (direction @ covariances * direction).sum(2)
    variances, distance = np.maximum(variances, 1e-300), (direction * gaps).sum(2)
    own = np.log(weights[:, None] / np.sqrt(variances)) - (STEPS * distance) ** 2 / (2 * variances)
    density = np.logaddexp(own, own[::-1].mT)
    before, after = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    return -np.expm1((density - np.minimum(before, after)).min(0))
