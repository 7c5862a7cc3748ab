"""Estimates with their bootstrap intervals: a panel for each parameter, a mark for each cluster."""

from math import ceil

import pandas as pd
from matplotlib.figure import Figure

from rgpcm_jax.plots.style import GREY, colour, panels, shorten
from rgpcm_jax.system.text import printable

ACROSS = 4


def draw(table: pd.DataFrame, clusters: dict, title: str, null: float | None = None) -> Figure:
    """`clusters` has a title for each component. A line marks the value `null`."""
    groups = table.groupby("name", sort=False)
    across, down = min(ACROSS, len(groups)), ceil(len(groups) / ACROSS)
    size = 1 + 2.4 * across, 0.6 + down * (0.9 + 0.2 * table.component.nunique())
    tints = {key: colour(-1 if key == -1 else k) for k, key in enumerate(clusters)}
    figure, axes = panels(across, title, size, down)
    for ax, (name, rows) in zip(axes, groups, strict=False):
        colours, places = [tints[k] for k in rows.component], range(len(rows))
        if null is not None:
            ax.axvline(null, color=GREY, lw=0.6)
        ax.hlines(places, rows.lower, rows.upper, colors=colours, lw=2)
        ax.scatter(rows.estimate, places, c=colours, s=22)
        ax.set_yticks(
            places, [shorten(printable(clusters[k])) for k in rows.component], parse_math=False
        )
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.set_title(shorten(printable(name), 26), fontsize="medium", parse_math=False)
    for ax in axes[len(groups) :]:
        ax.remove()
    figure.supylabel("Cluster", fontsize="medium")
    return figure
