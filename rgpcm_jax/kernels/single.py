"""The kernel and the first parameters of a single model, as the public functions need them."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels import paper, student
from rgpcm_jax.kernels.arguments import BoundsLike
from rgpcm_jax.kernels.block import Bounds, Choice, PerComponent
from rgpcm_jax.kernels.gaussian import direct
from rgpcm_jax.kernels.gaussian.axes import library_eigen
from rgpcm_jax.kernels.gaussian.custom import check_shape
from rgpcm_jax.kernels.gaussian.densities import Form
from rgpcm_jax.kernels.gaussian.kernel import GaussianKernel
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.gaussian.update import Rules
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.kernels.ratio import Ratio


def kernel_of(form: Form, is_t: bool, rules: Rules = Rules()) -> GaussianKernel:
    if is_t:
        return student.StudentKernel(student.heavy_tailed(form), rules)
    return GaussianKernel(form, rules)


def rules_of(model: Model, g: int, sweeps: int, bounds: BoundsLike) -> Rules:
    rules = Rules(axes=(model.orientation,), sweeps=sweeps, ratio=isinstance(bounds, Ratio))
    if isinstance(model.eigenvalues, str):
        return rules._replace(eigenvalues=(model.eigenvalues,))
    return rules._replace(custom=((g, _checked(model.eigenvalues, model.name)),))


def choice_of(bounds: BoundsLike, x: Array) -> Choice:
    own = {"unit": jnp.ones((), x.dtype)}
    if isinstance(bounds, Ratio):
        own["ratio"] = jnp.asarray(bounds.c, x.dtype)
    return Choice({}, own)


def _checked(function: Callable, name: str) -> Callable:
    def rule(variances: Array, shares: Array, bounds: Bounds) -> Array:
        eigenvalues = function(variances, shares, bounds)
        check_shape(eigenvalues, variances.shape, f"The function eigenvalues of {name!r}")
        return jnp.asarray(eigenvalues, variances.dtype)

    return rule


def moments_of(
    model: Model, x: Float[Array, "p n"], z: PerComponent, last: GaussianParams | None
) -> Moments:
    """Compute the moments. If `last` has t components, they weigh the rows."""
    if last is None or last.degrees_of_freedom is None:
        return direct.moments_under(z, x, model.diagonal)
    t = student.density_of(last, x)
    weighted = direct.moments_under(z * t.weights, x, model.diagonal)
    return student.reweighted(weighted, z.sum(1), (z * t.score).sum())


def can_continue(model: Model, last: GaussianParams | None) -> bool:
    """True if `last` has the kind of axes that the model has."""
    if last is None:
        return False
    return (0 if last.axes is None else len(last.axes)) == model.n_frames(len(last.means))


def first_params(model: Model, moments: Moments, last: GaussianParams | None) -> GaussianParams:
    """Return what the first M-step continues from. Common axes begin as the eigenvectors of W."""
    if last is not None and can_continue(model, last):
        return last
    g, p = moments.means.shape
    ones = jnp.ones_like(moments.means)
    axes = None
    if model.orientation == "common":
        shares = moments.counts / moments.counts.sum()
        _, axes = library_eigen(paper.pooled_axes(moments.scatter, shares, ones).matrices)
    elif not model.diagonal:
        axes = jnp.broadcast_to(jnp.eye(p, dtype=ones.dtype), (model.n_frames(g), p, p))
    return GaussianParams(moments.means, ones, axes, last and last.degrees_of_freedom)
