"""The look that all figures share. No global matplotlib setting is touched."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# Okabe and Ito's colours, which suit colour-blind readers, and then some more.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#7F3C8D", "#8C6D31", "#A6A600", "#E7298A", "#1B4F5C", "#80BA5A", "#A50F15"),
)
MARKERS = "os^Dv<>Ph*"
GREY = "#888888"


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def panels(
    count: int, title: str, size: tuple[float, float] = (6.5, 4.2), **shared: Any
) -> tuple[Figure, Any]:
    """A figure with a row of axes."""
    figure, axes = plt.subplots(
        1, count, figsize=size, layout="constrained", squeeze=False, **shared
    )
    figure.suptitle(title, parse_math=False)
    for ax in axes[0]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[0]
