"""The block inside a program: a form of the E-step, and some rules for the M-step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rgpcm_jax.blocks.gaussian import moments as arithmetic
from rgpcm_jax.blocks.gaussian.estep import bands, direct, features, intervals, linear
from rgpcm_jax.blocks.gaussian.estep.normal import blanks_of, columns_of, log_peaks
from rgpcm_jax.blocks.gaussian.estep.student import next_degrees
from rgpcm_jax.blocks.gaussian.health import examine
from rgpcm_jax.blocks.gaussian.mstep.update import Rules, maximise
from rgpcm_jax.blocks.gaussian.types import Cells, Ellipsoids, Moments, Sums
from rgpcm_jax.em.kernel import Density, Evidence, Health, Kernel
from rgpcm_jax.em.types import Bounds, Choice, Scalar
from rgpcm_jax.options.criteria import penalty

Form = Literal["direct", "intervals", "features", "fused", "bands", "linear"]
DENSITIES: dict[Form, Callable[[Ellipsoids, Array], Density]] = {
    "direct": lambda params, peaks: partial(direct.evidence, params, peaks),
    "intervals": intervals.density,
    "features": features.density,
    "fused": partial(features.density, fused=True),
    "bands": bands.density,
    "linear": linear.density,
}


@dataclass(frozen=True)
class GaussianKernel(Kernel[Ellipsoids, Moments]):
    form: Form = "direct"
    rules: Rules = Rules()
    width: int | None = None  # if the columns are padded

    @property
    def fast(self) -> bool:
        return self.form not in ("direct", "intervals")

    @property
    def series(self) -> bool:
        return self.fast and self.form != "fused"

    def e_step_only(self) -> Self:
        return replace(self, rules=Rules())

    def density(self, params: Ellipsoids, log_weights: Array) -> Density:
        within = DENSITIES[self.form](params, log_peaks(params, log_weights))
        if params.outside is None:
            return within
        variance, directions = params.outside

        def evidence(cells: Cells) -> Evidence:
            assert cells.outside is not None
            deviance = directions * jnp.log(2 * jnp.pi * variance) + cells.outside / variance
            found = within(cells)
            return found._replace(log_joint=found.log_joint - deviance[None] / 2)

        return evidence

    def statistics(self, sums: Sums, params: Ellipsoids) -> tuple[Moments, Scalar | float]:
        if self.form == "linear":
            return linear.pooled_moments(sums, params)
        if self.fast:
            sums = (bands.unpack if self.form == "bands" else features.unpack)(sums, params)
        moments = arithmetic.to_moments(sums, None if self.fast else params.means)
        if self.rules.criterion is None or params.n_spared is None:
            return moments, 0.0
        price = penalty(self.rules.criterion, moments.counts.sum(), jnp.log)
        return moments, params.n_spared * price / 2

    def update(
        self, statistics: Moments, previous: Ellipsoids, bounds: Bounds, choice: Choice
    ) -> Ellipsoids:
        return maximise(self.rules, choice, statistics, previous, bounds)

    def health(self, params: Ellipsoids, real: Array) -> Health:
        found = examine(params, real, self.rules.accelerated)
        return Health(found.degenerate, found.strained & self.fast, found.imprecise & self.fast)

    def extremes(self, params: Ellipsoids, real: Array) -> Array:
        counted = real[:, None] & (jnp.arange(params.means.shape[1]) >= blanks_of(params))[None]
        least = jnp.where(counted, params.eigenvalues, jnp.inf).min()
        least = least if params.outside is None else params.outside.variance
        return jnp.stack([least, jnp.where(counted, params.eigenvalues, 0).max()])

    def leap(self, params: Ellipsoids, statistics: Moments) -> tuple[Ellipsoids, Scalar] | None:
        """A step in the degrees of freedom."""
        nu, tails = params.degrees_of_freedom, statistics.tails
        if nu is None or tails is None:
            return None
        new = next_degrees(nu, tails.score, statistics.counts.sum(), columns_of(params))
        return params._replace(degrees_of_freedom=new), tails.score * (new - nu) / 2

    def extrapolate(self, statistics: Moments, earlier: Moments, momentum: Scalar) -> Moments:
        """No weight may fall by more than half. A mean may cross 0."""
        ahead = jax.tree.map(lambda a, b: a + momentum * (a - b), statistics, earlier)
        return ahead._replace(counts=jnp.maximum(ahead.counts, statistics.counts / 2))

    def blend(self, running: Moments, batch: Moments, step_size: Scalar) -> Moments:
        return arithmetic.blend(running, batch, step_size)
