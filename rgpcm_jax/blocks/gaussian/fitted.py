"""The Gaussian block once it is fitted: its parameters by their usual names."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.data.options import Pair
from rgpcm_jax.data.projection import Projection
from rgpcm_jax.engine.block import Fitted
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments, Outside
from rgpcm_jax.kernels.models import Model


def compose(eigenvalues: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return Σ_g = D_g B_g D_g′."""
    return axes * eigenvalues[..., None, :] @ axes.mT


def diagonals(eigenvalues: np.ndarray, axes: np.ndarray | None) -> np.ndarray:
    """Return the diagonal of Σ_g. If `axes` is None, the matrices are diagonal already."""
    return eigenvalues if axes is None else (axes**2 @ eigenvalues[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class FittedGaussian(Fitted):
    params: GaussianParams[np.ndarray]
    model: Model
    span: Span | None

    @cached_property
    def in_full(self) -> GaussianParams[np.ndarray]:
        return self.params if self.span is None else self.span.in_full(self.params)

    @property
    def means(self) -> np.ndarray:
        return self.params.means if self.span is None else self.span.points(self.params.means)

    @property
    def eigenvalues(self) -> np.ndarray:
        return self.params.eigenvalues if self.span is None else self.span.eigenvalues(self.params)

    @property
    def axes(self) -> np.ndarray | None:
        """The eigenvectors D_g: None for a diagonal model, and of length 1 where shared."""
        return self.in_full.axes

    @property
    def degrees_of_freedom(self) -> float | None:
        nu = self.params.degrees_of_freedom
        return None if nu is None else float(nu)

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonals of the covariances."""
        _, values, axes, _, outside, *_ = self.params
        if self.span is None or outside is None:
            return diagonals(values, axes)
        left = 1 - (self.span.directions**2).sum(1)
        return diagonals(values, self.span.turned(axes)) + outside.variance * left

    @property
    def covariances(self) -> np.ndarray:
        """The matrices Σ_g, as an array (G, p, p)."""
        axes = np.eye(self.means.shape[1]) if self.axes is None else self.axes
        return compose(self.eigenvalues, axes)

    def statistics(self, counts: np.ndarray) -> Moments[np.ndarray]:
        means, values, axes, *_ = self.params
        return Moments(counts, means, values if axes is None else compose(values, axes))

    def draw(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        means, values, axes, nu, *_ = self.in_full
        x = rng.standard_normal((len(labels), means.shape[1]))
        if nu is not None:
            x *= np.sqrt(nu / rng.chisquare(nu, (len(labels), 1)))
        for k in range(len(means)):
            spread = x[labels == k] * np.sqrt(values[k])
            x[labels == k] = means[k] + (spread if axes is None else spread @ axes[k % len(axes)].T)
        return x

    def estimates(self) -> dict[str, np.ndarray]:
        return {"mean": self.means, "variance": self.variances}

    def relevance(self, statistics: Moments[np.ndarray], price: float) -> np.ndarray:
        """Judge each column alone. A column that is set aside is judged by its statistics."""
        counts = statistics.counts
        means = self.means
        variances = self.variances
        aside = np.ptp(means, axis=0) == 0
        free = not self.model.shares_eigenvalues
        shares = counts / counts.sum()
        if self.model.name in ("EI", "VI") and self.span is None and self.params.axes is None:
            within = np.maximum(statistics.scatter, variances.min())
            means = np.where(aside, statistics.means, means)
            variances = np.where(aside, within if free else shares @ within, variances)
        total = shares @ (variances + (means - shares @ means) ** 2)
        gains = counts @ np.log(total / variances) - price * (len(counts) - 1) * (1 + free)
        return np.where(aside, np.minimum(gains, 0), gains)

    def to_save(self) -> dict[str, object]:
        saved: dict[str, object] = {"means": self.means, "eigenvalues": self.eigenvalues}
        saved |= {"axes": self.params.axes, "degrees_of_freedom": self.degrees_of_freedom}
        if self.span is not None:  # the axes are then those within it
            saved["span"] = self.span.directions
        if not (model := self.model).built_in:
            count = model.n_parameters(*self.means.shape)
            saved |= {"orientation": model.orientation, "n_covariance_parameters": count}
        return {"model": model.name, **saved}

    def affine(self, shift: np.ndarray, factor: float) -> Self:
        means, values, axes, nu, outside, *_ = self.params
        outside = outside and outside._replace(variance=outside.variance * factor**2)
        params = GaussianParams(means * factor, values * factor**2, axes, nu, outside)
        block: Any = self.block
        ties = block.ties and block.ties.mapped(lambda x: shift + factor * x)
        block = replace(block, ties=ties, size=block.size / factor)
        if self.span is None:
            return replace(self, block=block, params=params._replace(means=params.means + shift))
        span = Span(self.span.origin * factor + shift, self.span.directions)
        return replace(self, block=replace(block, span=span), params=params, span=span)

    def within(self, projection: Projection) -> Self:
        """Turn a mixture of the scores on some principal axes into one of all the columns."""
        span = Span(projection.origin, projection.directions)
        n_outside = np.subtract(*span.directions.shape)
        outside = Outside(np.array(projection.residual_variance), n_outside)
        return replace(self, params=self.params._replace(outside=outside), span=span)

    def in_all_columns(self) -> "FittedGaussian":
        block: Any = self.block
        return replace(block, span=None).fitted(self.in_full)

    def rounded_to(self, bounds: Pair, rounding: float) -> Self:
        """Clip the eigenvalues that lie outside the bounds only through rounding error."""

        def onto(values: np.ndarray) -> np.ndarray:
            within = np.clip(values, *bounds)
            return np.where(np.abs(within - values) <= rounding * within, within, values)

        outside = self.params.outside
        outside = outside and outside._replace(variance=onto(outside.variance))
        params = self.params._replace(eigenvalues=onto(self.params.eigenvalues), outside=outside)
        return replace(self, params=params)
