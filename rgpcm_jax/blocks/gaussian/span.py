"""With more columns than rows, a model that can turn its axes is fitted in the rows' span.

That is exact, since every other direction simply gets the floor.
"""

from dataclasses import dataclass

import numpy as np

from rgpcm_jax.blocks.gaussian.types import Ellipsoids


@dataclass(frozen=True, eq=False)
class Span:
    origin: np.ndarray  # (p,)
    directions: np.ndarray  # (p, r), orthonormal

    def project(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of rows (…, p, n), and their squared distances from the span."""
        whole = x - self.origin[:, None]
        along = self.directions.T @ whole
        outside = ((whole - self.directions @ along) ** 2).sum(-2)
        return along.astype(x.dtype), outside.astype(x.dtype)

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        return self.origin + coordinates @ self.directions.T

    def eigenvalues(self, params: Ellipsoids[np.ndarray]) -> np.ndarray:
        """Those outside the span come first."""
        assert params.outside is not None
        shape = len(params.means), int(params.outside.directions)
        return np.hstack([np.full(shape, params.outside.variance), params.eigenvalues])

    def in_full(self, params: Ellipsoids[np.ndarray]) -> Ellipsoids[np.ndarray]:
        """The same components in all the columns, with matrices of p × p."""
        assert params.axes is not None
        others = np.linalg.qr(self.directions, "complete")[0][:, self.directions.shape[1] :]
        others = np.broadcast_to(others, (len(params.axes), *others.shape))
        axes = np.concatenate([others, self.directions @ params.axes], 2)
        return Ellipsoids(self.points(params.means), self.eigenvalues(params), axes)
