"""The parameter types of the public kernels, and conversions to the block's internal types."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.blocks.gaussian.estep.densities import FIRST_DEGREES
from rgpcm_jax.blocks.gaussian.kernel import GaussianKernel, pick, rules_of
from rgpcm_jax.blocks.gaussian.mstep.custom import check_shape
from rgpcm_jax.blocks.gaussian.mstep.update import maximise
from rgpcm_jax.blocks.gaussian.types import GaussianParams, Moments
from rgpcm_jax.blocks.models import Model
from rgpcm_jax.data.options import Ratio
from rgpcm_jax.em.block import A, Bounds, Choice, PerComponent, Scalar
from rgpcm_jax.em.estep import log_weight


class Params(NamedTuple):
    """A mixture with covariances Σ_g = D_g diag(eigenvalues_g) D_g′.

    `eigenvectors` holds D_g with one axis in each column. It is `None` where the axes are the
    columns of the data, and has length 1 where all components share them. A component of weight
    0 is padding, and changes nothing.
    """

    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None

    @property
    def degrees_of_freedom(self) -> None:
        """Gaussian components have none."""


class StudentParams(NamedTuple):
    """A mixture of t components. Σ_g is then the scale matrix, and the rest is as in `Params`."""

    weights: Float[Array, " G"]
    means: Float[Array, "G p"]
    eigenvalues: Float[Array, "G p"]
    eigenvectors: Float[Array, "#G p p"] | None = None
    noise_weight: Scalar | None = None
    degrees_of_freedom: Scalar | float = FIRST_DEGREES  # ν, one for all the components


AnyParams = Params | StudentParams


def as_params(weights: A, block: GaussianParams[A], noise_weight: A | float | None) -> AnyParams:
    plain, nu = Params(weights, *block[:3], noise_weight), block.degrees_of_freedom  # type: ignore[call-arg, arg-type]
    return plain if nu is None else StudentParams(*plain, nu)  # type: ignore[arg-type]


def unconstrain(params: AnyParams) -> dict[str, Array]:
    """Convert the parameters to a dict of unconstrained arrays, for use with an optimiser.

    What must be positive is given by its logarithm. Axes stay absent, shared or each component's
    own. Other constraints, such as EE's equal eigenvalues, are not kept, and nor are any bounds.
    """
    fields = params._asdict().items()
    free = {name: jnp.asarray(value) for name, value in fields if value is not None}
    return {
        name if name in _SIGNED else f"log_{name}": value if name in _SIGNED else log_weight(value)
        for name, value in free.items()
    }


def constrain(free: dict[str, Array]) -> AnyParams:
    """Invert `unconstrain`. Any values give a mixture, and the map is differentiable.

    >>> params = Params(jnp.array([0.25, 0.75]), jnp.zeros((2, 1)), jnp.ones((2, 1)))
    >>> [round(float(weight), 2) for weight in constrain(unconstrain(params)).weights]
    [0.25, 0.75]
    """
    g, noise, axes = len(free["means"]), free.get("log_noise_weight"), free.get("eigenvectors")
    shares = jax.nn.softmax(jnp.hstack([free["log_weights"], *([] if noise is None else [noise])]))
    if axes is not None:
        q, r = jnp.linalg.qr(axes)
        axes = q * jnp.where(jnp.diagonal(r, 0, 1, 2) < 0, -1, 1)[:, None]
    nu = jax.tree.map(jnp.exp, free.get("log_degrees_of_freedom"))
    block = GaussianParams(free["means"], jnp.exp(free["log_eigenvalues"]), axes, nu)
    return as_params(shares[:g], block, None if noise is None else shares[g])


_SIGNED = "means", "eigenvectors"


BoundsLike = tuple[ArrayLike | None, ArrayLike | None] | Array | Ratio | None


@dataclass(frozen=True)
class DifferentiableKernel(GaussianKernel):
    """A kernel whose M-step loops until the axes settle, but for a set length under `grad`."""

    def update(
        self, statistics: Moments, previous: GaussianParams, bounds: Bounds, choice: Choice
    ) -> GaussianParams:
        unrolled = partial(maximise, self.rules)
        if self.rules.custom or not self.rules.repeats:  # a user's rule may close over a tracer
            return unrolled(choice, statistics, previous, bounds)
        quick = jax.custom_jvp(lambda *given: maximise(self.rules._replace(turns=None), *given))
        quick.defjvp(partial(jax.jvp, unrolled))
        return quick(choice, statistics, previous, bounds)


def kernel_for(model: Model, g: int, sweeps: int, ratio: bool) -> tuple[GaussianKernel, Choice]:
    rules = rules_of(model, sweeps)._replace(ratio=ratio, turns=sweeps, precise=True)
    if callable(function := model.eigenvalues):

        def rule(variances: Array, shares: Array, bounds: Bounds) -> Array:
            eigenvalues = function(variances, shares, bounds)
            check_shape(eigenvalues, variances.shape, f"The function eigenvalues of {model.name!r}")
            return jnp.asarray(eigenvalues, variances.dtype)

        rules = rules._replace(custom=((g, rule),))
    shared, own = (jnp.array(part, jnp.int32) for part in pick(rules, model, sweeps))
    return DifferentiableKernel("direct", rules), Choice(shared, own)


def by_column(x: ArrayLike) -> Float[Array, "p n"]:
    x = jnp.asarray(x)
    if x.ndim != 2:
        raise ValueError(f"x must have shape (rows, columns), not {x.shape}.")
    return (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)).T


def by_component(responsibilities: ArrayLike, x: Float[Array, "p n"]) -> PerComponent:
    z = jnp.asarray(responsibilities, x.dtype).T
    if z.ndim != 2 or z.shape[1] != x.shape[1]:
        n = x.shape[1]
        raise ValueError(f"responsibilities must have shape ({n}, components), not {z.T.shape}.")
    return z


def bounds_array(bounds: BoundsLike, model: Model, g: int, x: Float[Array, "p n"]) -> Array:
    """Check the bounds, and return the lower and upper as an array (2,) or (2, G, p)."""
    if isinstance(bounds, Ratio):
        if not model.closed_form:
            raise ValueError(f"bounds: Ratio does not support {model.name}. Give (lower, upper).")
        bounds = None
    if isinstance(bounds, str) or (bounds is not None and len(bounds) != 2):
        raise ValueError(
            f"bounds must be (lower, upper), a Ratio or None, not {bounds!r}. For a rule such as "
            "'auto', pass the `bounds` of a Fit."
        )
    lower, upper = (None, None) if bounds is None else bounds
    ends = [0.0 if lower is None else lower, jnp.inf if upper is None else upper]
    arrays = [jnp.asarray(end, x.dtype) for end in ends]
    if all(end.size == 1 for end in arrays):
        return jnp.stack([end.reshape(()) for end in arrays])
    # Ends may differ only where the model lets the eigenvalues differ.
    each, own = model.closed_form or model.rule is None, not model.shares_eigenvalues
    most = (g if each and own else 1), (len(x) if each and not model.spherical else 1)
    for shape in (end.shape for end in arrays):
        if len(shape) > 2 or not all(map(np.isin, shape[::-1], [(1, n) for n in most[::-1]])):
            raise ValueError(
                f"bounds has an end of shape {shape}, and under {model.name} an end must broadcast "
                f"to {most}. A bound for each component has shape (G, 1), and needs a model whose "
                "components have their own eigenvalues: GI, VI, VV or VE."
            )
    return jnp.stack([jnp.broadcast_to(end, (g, len(x))) for end in arrays])
