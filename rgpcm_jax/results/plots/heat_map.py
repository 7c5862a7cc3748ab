"""A heat map of clusters by columns, for when the clusters are too many to draw as lines."""

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage

from rgpcm_jax.results.clusters import name_of
from rgpcm_jax.results.plots.style import Canvas
from rgpcm_jax.results.profile import Observed
from rgpcm_jax.results.text import shortened

MOST_COLUMNS = 40
MOST_LEVELS = 4
REACH = 3.0  # the colours span at most this many standard deviations on either side


def draw(columns: list[Observed], titles: list[str], canvas: Canvas) -> Figure:
    """Draw the first of the `columns`, with like clusters next to each other."""
    cells = {}
    for column in columns:
        name = name_of(column.name)
        differences = column.differences
        if column.is_number:
            cells[name] = differences[0]
            continue
        telling = np.sort(np.argsort(-np.ptp(differences[2:], axis=1))[:MOST_LEVELS])
        for k in [1] if len(column.levels) == 2 else telling:
            cells[f"{name} = {column.levels[k]}"] = differences[2 + k]
    names = list(cells)[:MOST_COLUMNS]
    values = np.column_stack([cells[name] for name in names])
    order = leaves_list(linkage(values, "average"))

    size = max(6, 3 + 0.3 * len(names)), min(2.5 + 0.25 * len(titles), 40)
    figure, (ax,) = canvas.panels(1, "Heat map of the clusters' means and shares", size)
    reach = np.clip(np.abs(values).max(), 0.5, REACH)
    image = ax.imshow(values[order], cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    slant: dict = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), shortened(names, 26), parse_math=False, **slant)
    ax.set_yticks(range(len(order)), shortened([titles[k] for k in order], 26), parse_math=False)
    ax.set_ylabel("Cluster")
    figure.colorbar(image, ax=ax, label="Standard deviations from all rows")
    return figure
