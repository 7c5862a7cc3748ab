"""Turn the memberships of the rows into the statistics from which a run begins."""

from collections.abc import Iterator

import numpy as np

from rgpcm_jax.arrays import join, one_hot, row_blocks
from rgpcm_jax.engine.assigned import AssignedRows, Offload
from rgpcm_jax.engine.block import Specification
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.hardware import Devices, accelerator
from rgpcm_jax.engine.plans import COMPONENTS, round_up
from rgpcm_jax.kernels.mixture import Statistics

# If a start assigns no rows to the noise component, it gets this share, or it could never grow.
NOISE_SHARE = 0.05


def statistics_of(
    spec: Specification, data: Data, members: np.ndarray, g: int, sets: np.ndarray, devices: Devices
) -> Statistics[np.ndarray]:
    """Compute sufficient statistics from labels (starts, n) or responsibilities (starts, G, n).

    Unassigned weight goes to the noise component. On stacked data, `sets` has each start's set.
    """
    views = data.views
    width = g + 4 * data.width + min(data.p, 32) ** 2 // 4
    pieces = row_blocks(data.n, width)
    offload = None
    if device := accelerator(devices):
        offload = Offload(device, n=round_up(pieces[0].stop, 0), g=max(g, COMPONENTS))

    def chunks(starts: slice) -> Iterator[AssignedRows]:
        for rows in pieces:
            own = members[starts, rows] if members.ndim == 2 else members[starts, :g, rows]
            if data.known is not None:
                known = data.known[rows]
                own = np.where(known >= 0, known if own.ndim == 2 else one_hot(known, g), own)
            if views is None or views.values is None:
                values = data.cells(rows)
                weights = data.frequencies(rows)
            else:
                values = views.values[sets[starts], rows]
                weights = views.weights[sets[starts], rows]
            yield AssignedRows(values, weights, own, g, offload)

    # Only the host expands labels to a number for each component.
    row_cells = width if views is not None else 1 if offload and members.ndim == 2 else g
    cuts = row_blocks(len(members), pieces[0].stop * row_cells if offload else data.n * row_cells)
    blocks = join([tuple(block.first_statistics(chunks(k)) for block in spec.blocks) for k in cuts])
    if not spec.noise:
        return Statistics(None, blocks)
    total = data.total_weight if views is None else views.weights.sum(1)[sets]
    left = total - blocks[0].counts.sum(1)
    return Statistics(np.where(left > 1e-6 * total, left, NOISE_SHARE * total), blocks)
