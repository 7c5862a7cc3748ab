"""A convergence table as a heat map, with a panel for each model."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rgpcm_jax.results.plots.style import Canvas
from rgpcm_jax.results.text import shortened


def draw(table: pd.DataFrame, column: str, title: str, canvas: Canvas) -> Figure:
    models, regimes = table.model.unique(), list(table.regime.unique())
    slant = 45 * (max(map(len, regimes)) > 6)
    size = (
        max(5.5, 1 + (0.3 + 0.4 * len(regimes)) * len(models)),
        1.7 + slant / 90 + 0.36 * table.n_components.nunique(),
    )
    figure, axes = canvas.panels(len(models), title, size, sharey=True)
    for ax, model in zip(axes, models, strict=True):
        wide = table[table.model == model].pivot(
            index="n_components", columns="regime", values=column
        )
        shares = wide[regimes].to_numpy()
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            ax.text(
                j,
                i,
                f"{share:.2f}",
                ha="center",
                va="center",
                size=8,
                color="white" if share > 0.6 else "black",
            )
        look = {"size": 8, "rotation": slant, "ha": "right" if slant else "center"}
        ax.set_xticks(range(len(regimes)), shortened(regimes, 20), parse_math=False, **look)
        ax.set_yticks(range(len(wide)), wide.index)
        ax.set_title(model, parse_math=False)
    axes[0].set_ylabel("Components, G")
    return figure
