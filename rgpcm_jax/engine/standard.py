"""The standard programs: a few shapes that serve every small table, whatever its rows and models.

Small tables take longer to compile for than to fit. So these programs have room for the most rows,
and are told how many there are; and blocks pad their columns to a few widths.
"""

from rgpcm_jax.em.block import Cost
from rgpcm_jax.engine.data import Data

MOST_ROWS, MOST_COLUMNS, CHUNK_ROWS = 8192, 32, 64
VIEWS = 8  # of the weights
COMPONENTS, FEW_COMPONENTS = 9, 5
# A program for few components pays where the rows take this long for each, in one iteration.
COSTLY_SECONDS = 5e-6


def serves(data: Data) -> bool:
    views = data.views
    shared = views is None or (views.values is None and len(views.weights) <= VIEWS)
    return shared and data.n <= MOST_ROWS and data.p <= MOST_COLUMNS


def components(g: int, n: int, cost: Cost, thorough: bool) -> int:
    """How many a run is padded to."""
    thorough = thorough and not cost.serial
    if g <= FEW_COMPONENTS and thorough and n * cost.row_seconds >= COSTLY_SECONDS:
        return FEW_COMPONENTS
    return COMPONENTS if g <= COMPONENTS else 4 * -(-g // 4)


def batch_width(g: int, cost: Cost) -> int:
    """Places that stand idle cost more than a look at the batch does, once matrices are large."""
    return 4 if g * cost.seconds > 1e-4 else 8
