"""Turn the memberships of the rows into the statistics from which a run begins."""

from collections.abc import Iterator

import numpy as np

from rgpcm_jax.arrays import join, one_hot, row_blocks
from rgpcm_jax.engine.block import Specification, WeightedRows
from rgpcm_jax.engine.data import Data
from rgpcm_jax.kernels.mixture import Statistics

# If a start assigns no rows to the noise component, it gets this share, or it could never grow.
NOISE_SHARE = 0.05


def statistics_of(
    spec: Specification, data: Data, members: np.ndarray, g: int, sets: np.ndarray
) -> Statistics[np.ndarray]:
    """Compute sufficient statistics from labels (starts, n) or responsibilities (starts, G, n).

    Unassigned weight goes to the noise component. On stacked data, `sets` has each start's set.
    """
    views, width = data.views, g + 4 * data.width + min(data.p, 32) ** 2 // 4

    def chunks(starts: slice) -> Iterator[WeightedRows]:
        for rows in row_blocks(data.n, width):
            chunk = members[starts, ..., rows]
            z = one_hot(chunk, g) if chunk.ndim == 2 else chunk[:, :g]
            if data.known is not None:
                z = np.where(data.known[rows] >= 0, one_hot(data.known[rows], g), z)
            if views is None or views.values is None:
                yield data.cells(rows), z * data.frequencies(rows)
            else:
                yield views.values[sets[starts], rows], z * views.weights[sets[starts], None, rows]

    cuts = row_blocks(len(members), data.n * (g if views is None else width))
    blocks = join([tuple(block.first_statistics(chunks(k)) for block in spec.blocks) for k in cuts])
    if not spec.noise:
        return Statistics(None, blocks)
    total = data.total_weight if views is None else views.weights.sum(1)[sets]
    left = total - blocks[0].counts.sum(1)
    return Statistics(np.where(left > 1e-6 * total, left, NOISE_SHARE * total), blocks)
