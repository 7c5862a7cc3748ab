"""Each cluster's means across the columns, and a panel of bars for each category or rating."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rgpcm_jax.results.clusters import name_of
from rgpcm_jax.results.plots.style import GREY, Canvas, colour, grid, marker, wrapped
from rgpcm_jax.results.profile import Observed
from rgpcm_jax.results.text import shortened

# More columns than this are drawn as curves.
MAX_COLUMNS = 40
# Columns whose spreads are within this factor of the median spread probably share a unit.
ALIKE = 10
# More error bars than this are drawn fainter, so that they do not hide the lines.
MAX_ERROR_BARS = 120


class Means(NamedTuple):
    names: list[str]
    means: np.ndarray  # (G + 1, p), with those of all rows last
    sds: np.ndarray
    source: str


def draw(
    weights: np.ndarray, numbers: Means, items: list[Observed], canvas: Canvas, most: int
) -> Figure:
    across, down, suffix = grid(len(items), most)
    p = len(numbers.names)
    g = len(weights)
    rows = [items[:most][k * across :][:across] for k in range(down)]
    level_height = max(0.3, 0.08 + 0.075 * g)
    heights = [3.8] if p else []
    heights += [1.1 + max(len(item.levels) for item in row) * level_height for row in rows]
    what = [f"{numbers.source} ± one standard deviation"] if p else []
    if items:
        what.append("the levels in each cluster")
    size = max(7.5, 2 + 0.3 * min(p, MAX_COLUMNS), 1.5 + 3 * across), 0.6 + sum(heights)
    title = ", and ".join(what).capitalize() + suffix
    layout = {"height_ratios": heights}
    figure, axes = canvas.panels(max(across, 1), title, size, len(heights), **layout)
    if p and across > 1:  # the means take a whole row
        whole = figure.add_subplot(axes[0].get_gridspec()[0, :])
        whole.spines[["top", "right"]].set_visible(False)
        for ax in axes[:across]:
            ax.remove()
        axes = [whole, *axes[across:]]
    if p:
        _means(axes[0], numbers)
    names = wrapped([name_of(item.name) for item in items]) if items else []
    item_axes = axes[1:] if p else axes
    for ax, own, name in zip(item_axes, items[:most], names, strict=False):
        _bars(ax, own, g)
        (ax.set_ylabel if canvas.ax else ax.set_title)(name, fontsize="medium", parse_math=False)
    for ax in item_axes[len(items[:most]) :]:
        ax.remove()
    canvas.legend(figure, axes[0], "right", weights)
    return figure


def _means(ax: Axes, numbers: Means) -> None:
    """Draw the means. Columns differ in units, so each is standardised over all the rows."""
    names, means, sds, _ = numbers
    places = np.arange(len(numbers.names))
    unit = np.fmax(sds[-1], 1e-300)
    wide = len(names) > MAX_COLUMNS
    g = len(means) - 1
    if wide and unit.max() < ALIKE * np.median(unit):
        ax.set_ylabel("Original units")
    else:
        means = (means - means[-1]) / unit
        sds = sds / unit
        ax.axhline(0, color=GREY, lw=0.6)
        ax.set_ylabel("Standard deviations from\nthe overall mean")
    for k, (mean, sd) in enumerate(zip(means[:-1], sds[:-1], strict=True)):
        at = places if wide else places + 0.5 * (k + 0.5 - g / 2) / g
        ax.plot(at, mean, color=colour(k), marker="" if wide else marker(k), ms=5, lw=1.2, label=k)
        if wide:
            ax.fill_between(at, mean - sd, mean + sd, color=colour(k), alpha=0.12, lw=0)
        else:
            alpha = 0.5 if g * len(names) <= MAX_ERROR_BARS else 0.2
            ax.vlines(at, mean - sd, mean + sd, color=colour(k), alpha=alpha)
    ticks = np.linspace(0, places[-1], 9).astype(int) if wide else places
    names = shortened(names, 26)
    slanted = len(ticks) > 4 or max(map(len, names)) > 20
    slant: dict = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(ticks, [names[j] for j in ticks], parse_math=False, **slant)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _bars(ax: Axes, item: Observed, g: int) -> None:
    places = np.arange(len(item.levels))
    for k, shares in enumerate(item.shares.T[:g]):
        ax.barh(places + 0.8 * (k + 0.5 - g / 2) / g, shares, 0.8 / g, color=colour(k), label=k)
    ax.set_yticks(places, shortened(item.levels, 22), parse_math=False, fontsize="small")
    ax.set(xlim=(0, 1), ylim=(len(places) - 0.5, -0.5), xticks=[0, 0.5, 1])
    source = "Observed share" if item.is_number else "Probability in the model"
    ax.set_xlabel(source, fontsize="small")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
