"""Components that differ only within a subspace, outside which all directions share a variance.

Under `n_axes`, the leading principal axes span the subspace. With more columns than rows, a
non-diagonal model is fitted in the rows' span. That is exact, as other directions get the floor.
"""

from dataclasses import dataclass

import numpy as np

from rgpcm_jax.kernels.gaussian.types import GaussianParams


@dataclass(frozen=True, eq=False)
class Span:
    origin: np.ndarray  # (p,)
    directions: np.ndarray  # (p, r), orthonormal

    def project(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates of rows (…, p, n), and their squared distances from the span."""
        whole = x - self.origin[:, None]
        along = self.directions.T @ whole
        outside = ((whole - self.directions @ along) ** 2).sum(-2)
        return along.astype(x.dtype), outside.astype(x.dtype)

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        return self.origin + coordinates @ self.directions.T

    def eigenvalues(self, params: GaussianParams[np.ndarray]) -> np.ndarray:
        """Return all p eigenvalues of each component, with those outside the span first."""
        assert params.outside is not None
        shape = len(params.means), int(params.outside.directions)
        return np.hstack([np.full(shape, params.outside.variance), params.eigenvalues])

    def turned(self, axes: np.ndarray | None) -> np.ndarray:
        """Express the components' axes within the span in terms of all p columns."""
        return self.directions[None] if axes is None else self.directions @ axes

    def in_full(self, params: GaussianParams[np.ndarray]) -> GaussianParams[np.ndarray]:
        """Express the components in all p columns, with p × p matrices of axes."""
        within = self.turned(params.axes)
        others = np.linalg.qr(self.directions, "complete")[0][:, self.directions.shape[1] :]
        axes = np.concatenate([np.broadcast_to(others, (len(within), *others.shape)), within], 2)
        means = self.points(params.means)
        nu = params.degrees_of_freedom
        return GaussianParams(means, self.eigenvalues(params), axes, nu)
