"""The kernel of categorical columns. The L levels of all its columns lie end to end.

With y_il = 1 where row i has level l, and 0 throughout a column that is missing,

    log f_g(row i) = Σ_l y_il log θ_gl        n_gl = Σ_i z_gi y_il

so the E-step is two matrix products. The M-step is θ_gl = (n_gl + α f_l) / (n_gj + α), where n_gj
sums over the levels of l's column j, and f_l is l's share of that column in all the rows. That is
the mode under a prior of α imaginary rows in each component.
"""

from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpcm_jax.kernels.algebra import einsum, least_variance, weighted_features
from rgpcm_jax.kernels.block import A, Bounds, Choice, Contribution, Density, EStepResult, Kernel
from rgpcm_jax.kernels.mixture import penalty


class Probabilities(NamedTuple, Generic[A]):
    values: A  # (G, L) θ
    log_prior: A  # α Σ f_l log(θ_gl / f_l), which is 0 where all components are alike
    n_unused: A  # the parameters that columns set aside do not use


class Tallies(NamedTuple, Generic[A]):
    counts: A  # (G,) Σ z
    levels: A  # (G, L) n_gl


@dataclass(frozen=True)
class CategoricalKernel(Kernel[Probabilities, Tallies]):
    n_columns: int  # with the padding
    prior: float  # α
    criterion: str | None  # the criterion that sets columns aside, if any

    def density(self, params: Probabilities, log_weights: Array) -> Density:
        coefficients = jnp.concatenate([log_weights[:, None], _log(params.values)], axis=1)

        def contribution(cells: Bool[Array, "L n"]) -> Contribution:
            y = jnp.concatenate([jnp.ones_like(cells[:1]), cells]).astype(coefficients.dtype)
            log_joint = einsum("gl,ln->gn", coefficients, y)
            # The log-densities are bounded, so the series lose no precision.
            return Contribution(log_joint, partial(weighted_features, y), series=True)

        return contribution

    def finish(self, sums: Array, params: Probabilities, real: Array) -> EStepResult[Tallies]:
        tallies = Tallies(sums[:, 0], sums[:, 1:])
        prior = params.log_prior
        if self.criterion is not None:
            prior += params.n_unused * penalty(self.criterion, tallies.counts.sum(), jnp.log) / 2
        return EStepResult(tallies, prior)

    def update(
        self, statistics: Tallies, previous: Probabilities, bounds: Bounds, choice: Choice
    ) -> Probabilities:
        """Take the M-step. The setting "columns" holds each level's column, and −1 for padding."""
        counts, levels = statistics
        columns = choice.shared["columns"]
        owner = (columns[:, None] == jnp.arange(self.n_columns)[None]).astype(levels.dtype)

        def column_sums(values: Float[Array, "G L"]) -> Float[Array, "G L"]:
            return einsum("gq,lq->gl", einsum("gl,lq->gq", values, owner), owner)

        observed = column_sums(levels)
        overall = (levels.sum(0) / jnp.maximum(observed.sum(0), least_variance(levels)))[None]
        seen = levels + self.prior * overall
        rows = observed + self.prior
        values = jnp.where(rows > 0, seen / jnp.where(rows > 0, rows, 1), overall)
        log_ratios = _log(values) - _log(overall)
        n_unused = jnp.zeros_like(counts[0])
        if self.criterion is not None:
            # A column differs between components only if that gains more than its parameters cost.
            gains = column_sums(2 * (seen * log_ratios).sum(0, keepdims=True))
            sizes = jnp.maximum(column_sums(jnp.ones_like(overall)), 1)
            extra = ((counts > 0).sum().astype(counts.dtype) - 1) * (sizes - 1)
            aside = gains <= extra * penalty(self.criterion, counts.sum(), jnp.log)
            values = jnp.where(aside, overall, values)
            log_ratios = jnp.where(aside, 0, log_ratios)
            n_unused = jnp.where(aside, extra / sizes, 0).sum().round()
        return Probabilities(values, self.prior * (overall * log_ratios).sum(), n_unused)


def _log(probabilities: Array) -> Array:
    """Take a finite logarithm, so that a probability of 0 cannot override a row's other columns."""
    return jnp.log(jnp.maximum(probabilities, least_variance(probabilities)))
