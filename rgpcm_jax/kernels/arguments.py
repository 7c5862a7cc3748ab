"""Check the public kernels' arguments, and turn them into what the block's own kernel takes."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.blocks.gaussian.kernel import GaussianKernel
from rgpcm_jax.blocks.gaussian.models import Model
from rgpcm_jax.blocks.gaussian.mstep.custom import check_shape
from rgpcm_jax.blocks.gaussian.mstep.update import Rules, maximise
from rgpcm_jax.blocks.gaussian.types import Ellipsoids, Moments
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.em.kernel import Shares
from rgpcm_jax.em.types import Bounds, Choice

Interval = tuple[ArrayLike | None, ArrayLike | None] | Array | Ratio | None


@dataclass(frozen=True)
class DifferentiableKernel(GaussianKernel):
    """A loop that ends when the axes settle is quick, and one of set length has a gradient."""

    def update(
        self, statistics: Moments, previous: Ellipsoids, bounds: Bounds, choice: Choice
    ) -> Ellipsoids:
        unrolled = partial(maximise, self.rules)
        if self.rules.custom or not self.rules.repeats:  # a user's rule may close over a tracer
            return unrolled(choice, statistics, previous, bounds)
        quick = jax.custom_jvp(lambda *given: maximise(self.rules._replace(turns=None), *given))
        quick.defjvp(partial(jax.jvp, unrolled))
        return quick(choice, statistics, previous, bounds)


def kernel_for(model: Model, g: int, sweeps: int, ratio: bool) -> tuple[GaussianKernel, Choice]:
    rules = Rules.of(model, sweeps)._replace(ratio=ratio, turns=sweeps, precise=True)
    if callable(function := model.eigenvalues):

        def rule(variances: Array, shares: Array, bounds: Bounds) -> Array:
            found = function(variances, shares, bounds)
            check_shape(found, variances.shape, f"The function eigenvalues of {model.name!r}")
            return jnp.asarray(found, variances.dtype)

        rules = rules._replace(custom=((g, rule),))
    shared, own = (jnp.array(part, jnp.int32) for part in rules.pick(model, sweeps))
    return DifferentiableKernel("direct", rules), Choice(shared, own)


def by_column(x: ArrayLike) -> Float[Array, "p n"]:
    x = jnp.asarray(x)
    if x.ndim != 2:
        raise ValueError(f"x must have shape (rows, columns), not {x.shape}.")
    return (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)).T


def by_component(responsibilities: ArrayLike, x: Float[Array, "p n"]) -> Shares:
    z = jnp.asarray(responsibilities, x.dtype).T
    if z.ndim != 2 or z.shape[1] != x.shape[1]:
        raise ValueError(
            f"responsibilities must have shape ({x.shape[1]}, components), not {z.T.shape}."
        )
    return z


def interval(bounds: Interval, model: Model, g: int, x: Float[Array, "p n"]) -> Array:
    """The two ends: (2,), or else (2, G, p)."""
    if isinstance(bounds, Ratio):
        if not model.closed_form:
            raise ValueError(f"bounds: Ratio does not support {model.name}. Give (lower, upper).")
        bounds = 0, bounds.c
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
                f"to {most}. One for each component has the shape (G, 1), and needs a model whose "
                "components have their own eigenvalues: GI, VI, VV or VE."
            )
    return jnp.stack([jnp.broadcast_to(end, (g, len(x))) for end in arrays])
