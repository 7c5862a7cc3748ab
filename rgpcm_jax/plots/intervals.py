"""Estimates with their bootstrap intervals: a panel for each parameter, a mark for each cluster."""

from math import ceil

import pandas as pd
from matplotlib.figure import Figure

from rgpcm_jax.plots.style import colour, panels, shorten
from rgpcm_jax.system.text import printable

ACROSS = 4


def draw(table: pd.DataFrame, title: str) -> Figure:
    groups = table.groupby("name", sort=False)
    across, down = min(ACROSS, len(groups)), ceil(len(groups) / ACROSS)
    size = 1 + 2.4 * across, 0.6 + down * (0.9 + 0.2 * table.component.nunique())
    figure, axes = panels(across, title, size, down)
    for ax, (name, rows) in zip(axes, groups, strict=False):
        colours, places = [colour(k) for k in rows.component], range(len(rows))
        ax.hlines(places, rows.lower, rows.upper, colors=colours, lw=2)
        ax.scatter(rows.estimate, places, c=colours, s=22)
        ax.set_yticks(places, [str(k) if k >= 0 else "noise" for k in rows.component])
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.set_title(shorten(printable(name), 26), fontsize="medium", parse_math=False)
    for ax in axes[len(groups) :]:
        ax.remove()
    figure.supylabel("Cluster", fontsize="medium")
    return figure
