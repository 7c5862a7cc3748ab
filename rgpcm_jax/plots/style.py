"""The look that all figures share. No global matplotlib setting is touched."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which suit colour-blind readers, and then some more.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#7F3C8D", "#8C6D31", "#A6A600", "#E7298A", "#1B4F5C", "#80BA5A", "#A50F15", "#3F51FF"),
)
MARKERS = "os^Dv<>Ph*"
GREY = "#888888"


def colour(k: int) -> str:
    """A cluster's colour in every figure. Noise, −1, is grey."""
    return GREY if k < 0 else COLOURS[k % len(COLOURS)]


def marker(k: int) -> str:
    return MARKERS[k % len(MARKERS)]


def shorten(name: str, width: int = 20) -> str:
    return name if len(name) <= width else f"{name[: width - 9]}...{name[-6:]}"


def legend(figure: Any, ax: Axes, side: str = "right") -> None:
    """The clusters of one panel, beside the figure."""
    handles, labels = ax.get_legend_handles_labels()
    place, columns = f"outside {side} center", 1 + len(labels) // 17
    figure.legend(
        handles, labels, loc=place, title="Cluster", frameon=False, ncols=columns, markerscale=1.5
    )


def panels(
    count: int, title: str, size: tuple[float, float] = (6.5, 4.2), rows: int = 1, **shared: Any
) -> tuple[Figure, Any]:
    """A figure with `count` axes in each of its rows, given one after another."""
    figure, axes = plt.subplots(
        rows, count, figsize=size, layout="constrained", squeeze=False, **shared
    )
    figure.suptitle(title, parse_math=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()
