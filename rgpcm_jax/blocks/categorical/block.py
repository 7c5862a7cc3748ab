"""The categorical block on the host, during and after fitting."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
from scipy.special import rel_entr

from rgpcm_jax.arrays import padded
from rgpcm_jax.data.options import Options
from rgpcm_jax.engine.assigned import AssignedRows
from rgpcm_jax.engine.block import Assessment, Block, Context, Cost, Fitted, Implementation, Part
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.categorical import CategoricalKernel, Probabilities, Tallies
from rgpcm_jax.kernels.mixture import penalty


@dataclass(frozen=True, eq=False)
class FittedCategorical(Fitted):
    params: Probabilities[np.ndarray]
    sizes: tuple[int, ...]

    @property
    def by_column(self) -> list[np.ndarray]:
        """The (G, levels) probabilities of each column."""
        return np.split(self.params.values, np.cumsum(self.sizes)[:-1], axis=-1)

    def column_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.cumsum((0, *self.sizes[:-1])), axis=-1)

    def statistics(self, counts: np.ndarray) -> Tallies[np.ndarray]:
        return Tallies(counts, counts[:, None] * self.params.values)

    def draw(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a row of level codes from each label's component."""
        cuts = (own.cumsum(1)[labels, :-1] for own in self.by_column)
        return np.column_stack([(rng.random((len(labels), 1)) >= own).sum(1) for own in cuts])

    def expected(self, responsibilities: np.ndarray) -> np.ndarray:
        """Return each row's most probable level in each column."""
        return np.column_stack([(responsibilities @ own).argmax(1) for own in self.by_column])

    def estimates(self) -> dict[str, np.ndarray]:
        return {"probability": self.params.values}

    def to_save(self) -> dict[str, object]:
        return {"probabilities": self.params.values}

    def relevance(self, statistics: Tallies[np.ndarray], price: float) -> np.ndarray:
        """Return each column's likelihood-ratio statistic against the components, less penalty."""
        levels = statistics.levels.astype(float)
        observed = np.repeat(self.column_sums(levels), self.sizes, axis=1)
        expected = observed * levels.sum(0) / observed.sum(0)
        gains = 2 * self.column_sums(rel_entr(levels, expected).sum(0))
        gains -= price * (len(levels) - 1) * (np.array(self.sizes) - 1)
        aside = self.column_sums(np.ptp(self.params.values, axis=0)) == 0
        return np.where(aside, np.minimum(gains, 0), gains)


Params = Probabilities[np.ndarray]
Stats = Tallies[np.ndarray]

PRIOR_ROWS = 1.0
LEAST_WIDTH = 32  # of a standard program, in levels


@dataclass(frozen=True)
class OneHot:
    """An encoder that turns the codes in a chunk's last columns into `width` rows of indicators."""

    sizes: tuple[int, ...]
    width: int

    def __call__(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        codes = np.fmax(x[..., -len(self.sizes) :, :], -1).astype(np.int8)
        levels = np.concatenate([np.arange(size, dtype=np.int8) for size in self.sizes])
        indicators = np.zeros((*x.shape[:-2], self.width, x.shape[-1]), bool)
        indicators[..., : len(levels), :] = np.repeat(codes, self.sizes, -2) == levels[:, None]
        return indicators


@dataclass(frozen=True)
class Categorical(Block):
    sizes: tuple[int, ...]  # each column's number of levels
    prior: float = 0.0
    criterion: str | None = None

    def with_options(self, options: Options) -> Self:
        prior = 0.0 if options.bounds == (0, np.inf) else PRIOR_ROWS
        return replace(self, prior=prior, criterion=options.column_criterion)

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """The column that each level belongs to."""
        return tuple(np.repeat(np.arange(len(self.sizes)), self.sizes).tolist())

    def n_parameters(self, g: int) -> int:
        return g * (len(self.columns) - len(self.sizes))

    def implement(self, context: Context) -> Implementation:
        """Choose a kernel with room for half as many columns as levels: each has at least two."""
        count = len(self.columns)
        width = count + count % 2
        width = max(LEAST_WIDTH, 1 << (count - 1).bit_length()) if context.standard else width
        cost = Cost(
            row_seconds=3e-9 + 1e-10 * width,
            seconds=2e-8 * width,
            feature_bytes=16 * width,
            bytes=80 * width,
        )
        kernel = CategoricalKernel(width // 2, self.prior, self.criterion)
        shared = (("columns", self.columns + (-1,) * (width - count)),)
        return Implementation(kernel, OneHot(self.sizes, width), cost, shared)

    def first_statistics(self, chunks: Iterable[AssignedRows]) -> Stats:
        """Tally a start, always with the prior's row, since EM cannot leave a probability of 0."""
        encode = OneHot(self.sizes, len(self.columns))
        tallies = [chunk.totals(encode(chunk.values.mT).mT) for chunk in chunks]
        counts, levels = (np.sum(parts, axis=0) for parts in zip(*tallies, strict=True))
        overall = levels.sum(-2, keepdims=True) / counts.sum(-1)[..., None, None]
        return Tallies(counts, levels + (PRIOR_ROWS - self.prior) * overall)

    def begin(self, statistics: Stats, previous: Params | None) -> tuple[Params, Stats]:
        none = np.zeros(len(statistics.counts))
        return previous or Probabilities(np.ones_like(statistics.levels), none, none), statistics

    def pad(self, part: Part[Params, Stats], how: Implementation, g: int) -> Part[Params, Stats]:
        kernel = how.kernel
        assert isinstance(kernel, CategoricalKernel)
        part = super().pad(part, how, g)
        n_levels = 2 * kernel.n_columns
        return jax.tree.map(lambda a: padded(a, 2, n_levels) if a.ndim == 3 else a, part)

    def unpad(self, part: Part[Params, Stats]) -> Part[Params, Stats]:
        return jax.tree.map(lambda a: a[..., : len(self.columns)] if a.ndim == 3 else a, part)

    def assess(self, params: Params, counts: np.ndarray, *_: np.ndarray) -> Assessment:
        price = penalty(self.criterion, counts.sum(1).clip(1), np.log) / 2 if self.criterion else 0
        return Assessment(
            params.values, params.log_prior + price * params.n_unused, params.n_unused
        )

    def fitted(self, params: Params) -> FittedCategorical:
        params = jax.tree.map(lambda a: np.array(a, float), params)
        return FittedCategorical(self, params, self.sizes)


def open_categorical(probabilities: np.ndarray, sizes: tuple[int, ...]) -> FittedCategorical:
    """Rebuild a saved categorical block. Raise `ValueError` if its arrays are inconsistent."""
    fitted = Categorical(sizes).fitted(Probabilities(probabilities, np.zeros(()), np.zeros(())))
    if probabilities.shape[1:] != (sum(sizes),) or probabilities.min() < 0:
        raise InputError("its arrays do not fit together")
    if not np.allclose(fitted.column_sums(probabilities), 1, atol=1e-3):
        raise InputError("its probabilities do not sum to 1")
    return fitted
