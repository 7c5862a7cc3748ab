"""The block once it is fitted."""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from rgpcm_jax.blocks.categorical.kernel import Probabilities, Tallies
from rgpcm_jax.em.block import Fitted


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
        """The codes of the levels."""
        cuts = (own.cumsum(1)[labels, :-1] for own in self.by_column)
        return np.column_stack([(rng.random((len(labels), 1)) >= own).sum(1) for own in cuts])

    def expected(self, responsibilities: np.ndarray) -> np.ndarray:
        """The likeliest levels."""
        return np.column_stack([(responsibilities @ own).argmax(1) for own in self.by_column])

    def estimates(self) -> dict[str, np.ndarray]:
        return {"probability": self.params.values}

    def members(self) -> dict[str, object]:
        return {"probabilities": self.params.values}

    def relevance(self, statistics: Tallies[np.ndarray], price: float) -> np.ndarray:
        """The likelihood ratio of each column's table against the components, less its price."""
        levels = statistics.levels.astype(float)
        observed = np.repeat(self.column_sums(levels), self.sizes, axis=1)
        expected = observed * levels.sum(0) / observed.sum(0)
        gains = 2 * self.column_sums(rel_entr(levels, expected).sum(0))
        gains -= price * (len(levels) - 1) * (np.array(self.sizes) - 1)
        aside = self.column_sums(np.ptp(self.params.values, axis=0)) == 0
        return np.where(aside, np.minimum(gains, 0), gains)
