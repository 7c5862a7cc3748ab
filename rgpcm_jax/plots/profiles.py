"""Each cluster's means across the columns, with their spread, and its shares of the levels."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rgpcm_jax.plots.style import GREY, colour, legend, marker, panels, shorten

# More columns than this are drawn as curves.
MAX_COLUMNS, MAX_CATEGORICAL = 40, 12
# Columns whose spreads are within this factor of the usual one probably share a unit.
ALIKE = 10
# Beyond this many bars, they would hide the lines.
CROWD = 120


def draw(
    weights: np.ndarray,
    means: np.ndarray,
    sds: np.ndarray,
    names: list[str],
    levels: pd.DataFrame,
    title: str,
) -> Figure:
    """`levels` has a row of probabilities for each level that is shown."""
    sizes = [size for size in (min(len(names), MAX_COLUMNS), len(levels)) if size]
    what = ["means ± one standard deviation"] * bool(names) + ["shares of levels"] * bool(
        len(levels)
    )
    title = f"{', and '.join(what).capitalize()}: {title}"
    size = max(7.5, 1 + 1.5 * len(sizes) + 0.3 * sum(sizes)), 4.8
    figure, axes = panels(len(sizes), title, size, width_ratios=[2 + own for own in sizes])
    if names:
        # Columns have different units, so each is shown on the scale of the whole mixture.
        shares = weights / weights.sum()
        middle = shares @ means
        unit = np.sqrt(shares @ (sds**2 + (means - middle) ** 2)).clip(1e-300)
        wide = len(names) > MAX_COLUMNS
        if wide and unit.max() < ALIKE * np.median(unit):
            axes[0].set_ylabel("Original units")
        else:
            means, sds = (means - middle) / unit, sds / unit
            axes[0].axhline(0, color=GREY, lw=0.6)
            axes[0].set_ylabel("Standard deviations from the overall mean")
        (_curves if wide else _lines)(axes[0], weights, means, sds, list(map(shorten, names)))
    if len(levels):
        heights = levels.to_numpy().T
        _lines(
            axes[-1], weights, heights, 0 * heights, [shorten(name, 30) for name in levels.index]
        )
        axes[-1].set(ylim=(-0.03, 1.03), ylabel="Share of the cluster")
    legend(figure, axes[0])
    return figure


def _curves(
    ax: Axes, weights: np.ndarray, heights: np.ndarray, reaches: np.ndarray, names: list[str]
) -> None:
    places, ticks = np.arange(len(names)), np.linspace(0, len(names) - 1, 9).astype(int)
    for k, (own, reach) in enumerate(zip(heights, reaches, strict=True)):
        ax.plot(places, own, color=colour(k), lw=1.2, label=f"{k} ({weights[k]:.0%})")
        ax.fill_between(places, own - reach, own + reach, color=colour(k), alpha=0.12, lw=0)
    ax.set_xticks(ticks, [names[j] for j in ticks], parse_math=False)
    ax.set_xlim(0, len(names) - 1)


def _lines(
    ax: Axes, weights: np.ndarray, heights: np.ndarray, reaches: np.ndarray, names: list[str]
) -> None:
    g, p = heights.shape
    for k, (own, reach) in enumerate(zip(heights, reaches, strict=True)):
        places, label = np.arange(p) + 0.5 * (k + 0.5 - g / 2) / g, f"{k} ({weights[k]:.0%})"
        ax.plot(places, own, color=colour(k), marker=marker(k), ms=5, lw=1.2, label=label)
        alpha = 0.5 if g * p <= CROWD else 0.2
        ax.vlines(places, own - reach, own + reach, color=colour(k), alpha=alpha)
    slanted = p > 4 or max(map(len, names)) > 20
    slant: dict = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(range(p), names, parse_math=False, **slant)
    ax.set_xlim(-0.5, p - 0.5)
