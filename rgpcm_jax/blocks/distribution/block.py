"""The block of a `Distribution` on the host, during and after fitting."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rgpcm_jax.data.categories import Assignment
from rgpcm_jax.engine.assigned import AssignedRows
from rgpcm_jax.engine.block import Assessment, Block, Context, Cost, Fitted, Implementation
from rgpcm_jax.engine.compiling import over_rows
from rgpcm_jax.engine.hardware import widest_float
from rgpcm_jax.errors import InputError, MissingFunctionsError
from rgpcm_jax.kernels.distribution import DistributionKernel, Estimates, Sums, kernel_of
from rgpcm_jax.kernels.traced import shapes_of

Params = Estimates[np.ndarray]
Stats = Sums[np.ndarray]


@dataclass(frozen=True)
class DistributionBlock(Block):
    assignment: Assignment
    first: int  # the position of its first column, counted back from the end of a row

    @property
    def p(self) -> int:
        return len(self.assignment.columns)

    def kernel(self, dtype: np.dtype) -> DistributionKernel:
        return kernel_of(self.assignment.distribution, self.p, self.assignment.independent, dtype)

    def n_parameters(self, g: int) -> int:
        return g * self.assignment.distribution.n_parameters(self.p)

    def __call__(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Pick the block's columns from cells (…, width, n). Equal blocks are equal encoders."""
        return x[..., x.shape[-2] - self.first :, :][..., : self.p, :]

    def implement(self, context: Context) -> Implementation:
        cost = Cost(
            row_seconds=3e-9 * (1 + self.p),
            row_bytes=32 + 16 * self.p,
            feature_bytes=64 * self.p,
            bytes=256 * self.p,
        )
        return Implementation(self.kernel(context.dtype), self, cost)

    def first_statistics(self, chunks: Iterable[AssignedRows]) -> Stats:
        """Sum a start's rows, plus an average row per component: EM cannot leave a rate of 0."""
        kernel = self.kernel(widest_float())
        sums = []
        for chunk in chunks:
            rows = self(chunk.values.mT).mT
            f = over_rows(("features", kernel), kernel.features, rows.reshape(-1, self.p))
            counts, totals = chunk.totals(f.reshape(*rows.shape[:-1], -1))
            sums.append((counts, totals.reshape(*totals.shape[:-1], *f.shape[1:])))
        counts, totals = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
        average = totals.sum(1, keepdims=True) / counts.sum(1)[:, None, None, None]
        return Sums(counts, totals + average * (counts > 0)[..., None, None])

    def begin(self, statistics: Stats, previous: Params | None) -> tuple[Params, Stats]:
        like = kernel_of(
            self.assignment.distribution, self.p, False, widest_float()
        ).estimate.result
        values = {name: np.ones(statistics.counts.shape + own.shape) for name, own in like.items()}
        return Estimates(values, np.zeros_like(statistics.totals)), statistics

    def assess(self, params: Params, counts: np.ndarray, *_: np.ndarray) -> Assessment:
        return Assessment(params.means[..., 1])

    def fitted(self, params: Params) -> "FittedDistribution":
        return FittedDistribution(self, jax.tree.map(lambda a: np.array(a, float), params))


@dataclass(frozen=True, eq=False)
class FittedDistribution(Fitted):
    block: DistributionBlock
    params: Params

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances of the observed cells, each (G, p)."""
        means = self.params.means
        k = self.block.p // self.params.means.shape[1]
        first, second = (means[..., 1 + j : 1 + j + k] / means[..., :1] for j in (0, k))
        return first.reshape(len(means), -1), (second - first**2).clip(0).reshape(len(means), -1)

    def statistics(self, counts: np.ndarray) -> Stats:
        return Sums(counts, counts[:, None, None] * self.params.means)

    def expected(self, responsibilities: np.ndarray) -> np.ndarray:
        means = responsibilities @ self.moments[0]
        return means.round() if self.block.assignment.whole else means

    def draw(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        distribution = self.block.assignment.distribution
        p = self.block.p
        if distribution.sample is None:
            raise InputError(
                f"Rows cannot be drawn from {distribution.name!r}. Give the Distribution a "
                "function sample(params, key), and fit it again."
            )
        sample: Any = distribution.sample
        like = kernel_of(distribution, p, False, widest_float()).estimate.result
        trace = sample.trace(like, jax.eval_shape(jax.random.key, 0))
        if getattr(trace.result, "shape", None) != (p,):
            raise InputError(
                f"{sample.label} gave the shape {shapes_of(trace.result)}. Expected a row, ({p},)."
            )

        def draw(values: dict, seeds: jax.Array) -> jax.Array:
            return jax.vmap(trace, -1, -1)(values, jax.vmap(jax.random.wrap_key_data, 1)(seeds))

        values = {name: own[labels] for name, own in self.params.values.items()}
        seeds = rng.integers(2**32, size=(len(labels), 2), dtype=np.uint32)
        return over_rows(("draw", trace), draw, values, seeds)

    def estimates(self) -> dict[str, np.ndarray]:
        return dict(self.params.values)

    def to_save(self) -> dict[str, object]:
        prefix = f"distribution{self.block.first}"
        values = self.params.values
        arrays = {f"{prefix}_{k}": values[name] for k, name in enumerate(sorted(values))}
        return {f"{prefix}_names": sorted(values), f"{prefix}_means": self.params.means, **arrays}

    def relevance(self, statistics: Stats, price: float) -> np.ndarray:
        """Judge each column by its means, as for a Gaussian: a density need not factorise."""
        means, variances = self.moments
        counts = statistics.counts
        shares = counts / counts.sum()
        g = len(counts)
        between = shares @ (means - shares @ means) ** 2
        within = shares @ variances
        gains = counts.sum() * np.log1p(between / np.maximum(within, 1e-12 * between + 1e-300))
        return gains - price * self.block.n_parameters(g - 1) / self.block.p


def open_distribution(block: DistributionBlock, members: Mapping[str, Any]) -> FittedDistribution:
    """Rebuild a saved distribution block. Raise `ValueError` if its arrays are inconsistent."""
    prefix = f"distribution{block.first}"
    g = len(members["weights"])
    values = {name: members[f"{prefix}_{k}"] for k, name in enumerate(members[f"{prefix}_names"])}
    fitted = FittedDistribution(block, Estimates(values, members[f"{prefix}_means"]))
    sound = all(np.isfinite(own).all() and len(own) == g for own in jax.tree.leaves(fitted.params))
    if not (sound and fitted.moments[0].shape == (g, block.p)):
        raise InputError("its arrays do not fit together")
    distribution = block.assignment.distribution
    like = kernel_of(distribution, block.p, False, widest_float()).estimate.result
    if (saved := shapes_of({k: own[0] for k, own in values.items()})) != shapes_of(like):
        raise MissingFunctionsError(
            f"has the parameters {saved} for {distribution.name!r}, but the Distribution of that "
            f"name gives {shapes_of(like)}. Pass the one that was fitted."
        )
    return fitted
