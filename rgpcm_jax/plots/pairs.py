"""A scatter plot for each pair of columns, with ellipses, and each column's density."""

import numpy as np
from matplotlib.figure import Figure

from rgpcm_jax.plots.cloud import COVERAGE, Cloud, densities, scatter
from rgpcm_jax.plots.style import Canvas, wrapped

MAX_COLUMNS = 5


def draw(cloud: Cloud, ranked: np.ndarray, canvas: Canvas) -> Figure:
    """Of many columns, the first of `ranked` are shown."""
    shown = np.sort(ranked[:MAX_COLUMNS])
    count, side = len(shown), max(4.6, 1.9 * len(shown))
    title, names = f"Pairs, with {COVERAGE:.0%} ellipses" * (count > 1), wrapped(cloud.names, 20, 2)
    if count < len(ranked):
        title += f". The {count} of {len(ranked)} columns that differ most"
    figure, axes = canvas.panels(count, title, (side + 1.2, side), count, sharex="col")
    axes = np.reshape(axes, (count, count))
    for (row, column), ax in np.ndenumerate(axes):
        i, j = shown[row], shown[column]
        ax.tick_params(labelsize=8, labelleft=column == 0 and row > 0)
        if row < column:
            ax.remove()
        elif row == column:
            densities(ax, cloud, j)
            ax.set_yticks([])
        else:
            size = 9 if len(cloud.x) < 1000 else 3
            scatter(ax, cloud, cloud.x[:, [j, i]], cloud.outlines(j, i), size)
    for k, j in enumerate(shown):
        axes[-1, k].set_xlabel(names[j], parse_math=False)
        axes[k, 0].set_ylabel(names[j] if k else "Density", parse_math=False)
    canvas.legend(figure, axes[-1, 0])
    return figure
