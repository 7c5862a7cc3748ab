"""Section 3 of Browne, Subedi and McNicholas: the constrained M-step, and its schedule of bounds.

Component g has the weight π_g, the mean μ_g and the covariance Σ_g = D_g B_g D_g′. The columns of
D_g are its axes, and the diagonal of B_g holds its eigenvalues b_gk, which must lie in [a, b].
Given the E-step's sample covariances S_g, the M-step minimises

    Σ_g π_g Σ_k (log b_gk + v_gk / b_gk),        where v_g = diag(D_g′ S_g D_g).

A model is a function for its axes and one for its eigenvalues:

                   equal_sphere   sphere   equal   free
    column_axes    1I             GI       EI      VI
    pooled_axes                            EE
    own_axes                               EV      VV
    common_axes                                    VE

The paper takes v_g along the previous axes, and alternates eigenvalues and axes several times. Here
the axes turn first, so one round is exact for every model but VE. `gaussian/update.py` repeats it
for `inner_iter`. `em.step` follows it with an E-step, and `run.run_em` scans that over a schedule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.block import A, Bounds, Scalar
from rgpcm_jax.kernels.gaussian.axes import Aim, Solver
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments, Shares, Variances

# 3.1 The axes. Each function gives an `Aim`: some matrices, and whether the axes are to be their
# eigenvectors. A solver in `gaussian/axes.py` then turns the axes, and gives the variances v_g.


def column_axes(scatter: Array, shares: Shares, eigenvalues: Variances) -> Aim:
    """D_g = I, so v_g = diag(S_g)."""
    return Aim(scatter)


def own_axes(scatter: Array, shares: Shares, eigenvalues: Variances) -> Aim:
    """D_g = the eigenvectors of S_g."""
    return Aim(scatter, principal=True)


def pooled_axes(scatter: Array, shares: Shares, eigenvalues: Variances) -> Aim:
    """D = the eigenvectors of W = Σ_g π_g S_g."""
    return Aim((shares[:, None, None] * scatter).sum(0, keepdims=True), principal=True)


def common_axes(scatter: Array, shares: Shares, eigenvalues: Variances) -> Aim:
    """D lowers Σ_g Σ_k (π_g / b_gk) v_gk, by Flury's rotations. It has no closed form."""
    return Aim(scatter, costs=shares[:, None] / eigenvalues)


# 3.1 The eigenvalues. Each rule averages the variances as its model asks, and clips the result.
# What the components or the axes share has length 1 there, and `m_step` repeats it.


class Spread(NamedTuple):
    """The input of a rule for the eigenvalues."""

    variances: Variances  # v_gk. Along principal axes, the least comes first
    shares: Shares  # π_g
    last: Variances  # the previous eigenvalues, where a rule without a closed form begins


def clip(variances: Variances, bounds: Bounds) -> Variances:
    """min(b, max(v, a)): the paper's constraint."""
    return jnp.minimum(bounds[1], jnp.maximum(variances, bounds[0]))


def pooled(spread: Spread) -> Float[Array, "1 p"]:
    """Σ_g π_g v_gk."""
    return (spread.shares[:, None] * spread.variances).sum(0, keepdims=True)


def free(spread: Spread, bounds: Bounds) -> Variances:
    """b_gk = clip(v_gk)."""
    return clip(spread.variances, bounds)


def equal(spread: Spread, bounds: Bounds) -> Variances:
    """b_gk = clip(Σ_h π_h v_hk)."""
    return clip(pooled(spread), bounds)


def sphere(spread: Spread, bounds: Bounds) -> Variances:
    """b_gk = clip(Σ_j v_gj / p)."""
    return clip(spread.variances.mean(1, keepdims=True), bounds)


def equal_sphere(spread: Spread, bounds: Bounds) -> Variances:
    """b_gk = clip(Σ_h π_h Σ_j v_hj / p)."""
    return clip(pooled(spread).mean(1, keepdims=True), bounds)


# 3.1 The M-step.

AxesRule = Callable[[Array, Shares, Variances], Aim]
EigenvalueRule = Callable[[Spread, Bounds], Variances]

# `models.py` gives each model one name from each of these tables.
AXES: dict[str, AxesRule] = {
    "columns": column_axes,
    "pooled": pooled_axes,
    "own": own_axes,
    "common": common_axes,
}
# Only averages belong here, since these rules also get columns that are mere padding.
AVERAGES: dict[str, EigenvalueRule] = {
    "equal_sphere": equal_sphere,
    "sphere": sphere,
    "equal": equal,
    "free": free,
}


class Structure(NamedTuple):
    """A model of the covariances."""

    axes: AxesRule
    eigenvalues: EigenvalueRule


def m_step(
    structure: Structure, solve: Solver, moments: Moments, last: GaussianParams, bounds: Bounds
) -> tuple[GaussianParams, Scalar]:
    """Update the means, the axes and then the eigenvalues. Also return the `objective`."""
    shares = moments.counts / moments.counts.sum()
    aim = structure.axes(moments.scatter, shares, last.eigenvalues)
    variances, axes = solve(aim, last.axes)
    variances = jnp.broadcast_to(variances, last.eigenvalues.shape)
    eigenvalues = structure.eigenvalues(Spread(variances, shares, last.eigenvalues), bounds)
    eigenvalues = jnp.broadcast_to(eigenvalues, variances.shape)
    params = last._replace(means=moments.means, eigenvalues=eigenvalues, axes=axes)
    return params, objective(eigenvalues, variances, shares)


def objective(eigenvalues: Variances, variances: Variances, shares: Shares) -> Scalar:
    """Σ_g π_g Σ_k (log b_gk + v_gk / b_gk)."""
    return (shares[:, None] * (jnp.log(eigenvalues) + variances / eigenvalues)).sum()


# 3.2 The schedule.

REGIMES = ("none", "lower", "upper", "range")


def widening(regime: str, v: A, beta: Any) -> A:
    """(a, b) = β (1 − v, 1 − log(1 − v)), which widens from (β, β) to (0, ∞) as v goes from 0 to 1.

    The regime says which of the two bounds apply. `v` is an array of JAX or of NumPy.
    """
    xp: Any = v.__array_namespace__()
    has_lower = regime in ("lower", "range")
    has_upper = (v < 1) & (regime in ("upper", "range"))
    lower = xp.where(has_lower, beta * (1 - v), 0)
    upper = xp.where(has_upper, beta * (1 - xp.log(xp.where(has_upper, 1 - v, 1))), xp.inf)
    return xp.stack([lower, upper], axis=1)
