"""Which components make up each cluster, and a cluster's quantities from those of its parts."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import one_hot

Estimates = dict[str, np.ndarray]


class Grouping(NamedTuple):
    """K components in G clusters. Where each has its own, every method returns what it is given."""

    cluster_of: np.ndarray  # (K,)

    @property
    def n_clusters(self) -> int:
        return int(self.cluster_of.max()) + 1

    @property
    def merged(self) -> bool:
        return self.n_clusters < len(self.cluster_of)

    def labels(self, components: np.ndarray) -> np.ndarray:
        """Convert labels of components. Noise, −1, stays."""
        return np.append(self.cluster_of, -1)[components] if self.merged else components

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """Add up the last axis by cluster. Any noise component after the K stays last."""
        if not self.merged:
            return shares
        own, noise = np.split(shares, [len(self.cluster_of)], axis=-1)
        return np.concatenate([own @ self._members.T, noise], axis=-1)

    def averaged(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Average (K, …) values within each cluster, by the components' weights."""
        if not self.merged:
            return values
        shares = self._members * weights[: len(self.cluster_of)].clip(1e-300)
        return np.tensordot(shares / shares.sum(1, keepdims=True), values, 1)

    def spread(self, weights: np.ndarray, means: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Apply the law of total variance to (K, p) variances, or to (K, p, p) covariances."""
        if not self.merged:
            return within
        away = means - self.averaged(weights, means)[self.cluster_of]
        between = away**2 if within.ndim == 2 else away[:, :, None] * away[:, None]
        return self.averaged(weights, within + between)

    def estimates(self, weights: np.ndarray, block: Estimates) -> Estimates:
        """Pool a block's estimates. A variance takes in the spread of the components' means."""
        pooled = {name: self.averaged(weights, values) for name, values in block.items()}
        if block.keys() == {"mean", "variance"}:
            pooled["variance"] = self.spread(weights, block["mean"], block["variance"])
        return pooled

    @property
    def _members(self) -> np.ndarray:
        return one_hot(self.cluster_of, self.n_clusters).astype(float)
