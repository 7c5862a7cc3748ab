"""A convergence table as a heat map, with a panel for each model."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rgpcm_jax.constraints import REGIMES
from rgpcm_jax.plots.style import panels


def draw(table: pd.DataFrame, column: str, title: str) -> Figure:
    models = table.model.unique()
    size = max(5.5, 1 + 1.9 * len(models)), 1.7 + 0.36 * table.n_components.nunique()
    figure, axes = panels(len(models), title, size, sharey=True)
    for ax, model in zip(axes, models, strict=True):
        wide = table[table.model == model].pivot(
            index="n_components", columns="regime", values=column
        )
        shares = wide[list(REGIMES)].to_numpy()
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
        ax.set_xticks(range(len(REGIMES)), REGIMES, size=8)
        ax.set_yticks(range(len(wide)), wide.index)
        ax.set_title(model)
    axes[0].set_ylabel("Components, G")
    return figure
