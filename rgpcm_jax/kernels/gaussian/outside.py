"""Components that differ only within a span, outside which all directions share one variance."""

from dataclasses import replace

import jax.numpy as jnp

from rgpcm_jax.kernels.block import Contribution, Density
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams


def in_a_span(form: Form) -> Form:
    """Add to a form's densities those of the directions outside the span."""

    def density(params: GaussianParams, peaks: Peaks) -> Density:
        within = form.density(params, peaks)

        def contribution(cells: Cells) -> Contribution:
            assert params.outside is not None and cells.outside is not None
            variance, directions = params.outside
            deviance = directions * jnp.log(2 * jnp.pi * variance) + cells.outside / variance
            found = within(cells)
            return found._replace(log_joint=found.log_joint - deviance[None] / 2)

        return contribution

    return replace(form, name=f"{form.name}, in a span", density=density)
