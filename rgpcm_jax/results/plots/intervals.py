"""Estimates with their intervals: a panel for each parameter, and a mark for each cluster."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rgpcm_jax.results.plots.style import GREY, Canvas, colour, grid, wrapped
from rgpcm_jax.results.text import shortened


def draw(
    table: pd.DataFrame, clusters: dict, title: str, ax: Axes | None, null: float | None = None
) -> Figure:
    """Draw the intervals. `clusters` names each component, and a line marks the value `null`."""
    groups, names = table.groupby("name", sort=False), wrapped([*table.name.unique()])
    across, down, suffix = grid(len(groups))
    height = 0.7 + 0.2 * (table.component.nunique() + max(name.count("\n") + 1 for name in names))
    size = max(5, 1 + 2.6 * across), 0.6 + down * height
    figure, axes = Canvas(ax=ax).panels(across, title + suffix, size, down)
    tints = {key: colour(-1 if key == -1 else k) for k, key in enumerate(clusters)}
    ticks = dict(zip(clusters, shortened(clusters.values(), 20), strict=True))
    for k, (panel, name, (_, rows)) in enumerate(zip(axes, names, groups, strict=False)):
        colours, places = [tints[key] for key in rows.component], range(len(rows))
        panel.hlines(places, rows.lower, rows.upper, colors=colours, lw=2)
        panel.scatter(rows.estimate.where(rows.se.notna()), places, c=colours, s=22)
        if null is not None:
            panel.axvline(null, color=GREY, lw=0.6)
        panel.set_yticks(places, [ticks[key] for key in rows.component], parse_math=False)
        panel.set(ylim=(len(rows) - 0.5, -0.5), ylabel="" if k % across else "Cluster")
        (panel.set_xlabel if ax else panel.set_title)(name, fontsize="medium", parse_math=False)
    for panel in axes[len(groups) :]:
        panel.remove()
    return figure
