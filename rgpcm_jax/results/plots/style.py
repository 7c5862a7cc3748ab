"""The look that all figures share. No global matplotlib setting is touched."""

import textwrap
from math import ceil
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rgpcm_jax.errors import InputError
from rgpcm_jax.results.text import printable, shortened

# Okabe and Ito's colours, which suit colour-blind readers, and then some more.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#7F3C8D", "#8C6D31", "#A6A600", "#E7298A", "#1B4F5C", "#80BA5A", "#A50F15", "#3F51FF"),
)
MARKERS = "os^Dv<>Ph*"
GREY = "#888888"
MOST_PANELS = 80
ACROSS = 4


def colour(k: int) -> str:
    """Return a cluster's colour, which all figures share. Noise, −1, is grey."""
    return GREY if k < 0 else COLOURS[k % len(COLOURS)]


def marker(k: int) -> str:
    return MARKERS[k % len(MARKERS)]


def wrapped(names: list[str], width: int = 30, lines: int = 3) -> list[str]:
    """Wrap names onto a few lines. Each side of "question = answer" is shortened separately."""
    first, signs, levels = zip(*(name.partition(" = ") for name in names), strict=True)
    parts = zip(shortened(first, (width - 4) * lines), signs, shortened(levels, width), strict=True)
    return [textwrap.fill("".join(own), width) for own in parts]


class Canvas(NamedTuple):
    """A figure's subject, the names of its clusters, and the caller's `ax` to draw on, if any."""

    subject: str = ""
    clusters: tuple[str, ...] = ()
    ax: Axes | None = None

    def panels(
        self,
        count: int,
        title: str,
        size: tuple[float, float] = (6.5, 4.2),
        rows: int = 1,
        **shared: Any,
    ) -> tuple[Any, Any]:
        """Return a figure with `count` panels in each row, and its panels as a flat sequence."""
        title = printable(": ".join(filter(None, (title, self.subject))))
        if self.ax is not None:
            if (total := count * rows) > 1:
                raise InputError(
                    f"This plot has {total} panels, so it cannot take ax. Leave it out."
                )
            self.ax.set_title(textwrap.fill(title, 60), parse_math=False)
            return self.ax.figure, [self.ax]
        figure, axes = plt.subplots(
            rows, count, figsize=size, layout="constrained", squeeze=False, **shared
        )
        figure.suptitle(textwrap.fill(title, int(10 * size[0])), parse_math=False)
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
        return figure, axes.ravel()

    def legend(self, figure: Figure, ax: Axes, side: str = "right", shares: Any = None) -> None:
        """Add the legend of one panel, whose artists are labelled by cluster number or −1."""
        handles, labels = ax.get_legend_handles_labels()
        look: dict = {"title": "Cluster", "frameon": False, "ncols": 1 + len(labels) // 17}
        look |= {"loc": f"outside {side} center"} if self.ax is None else {}
        legend = (self.ax or figure).legend(handles, labels, markerscale=1.5, **look)
        names = shortened(self.clusters, 28)
        for text, k in zip(legend.get_texts(), map(int, labels), strict=True):
            text.set(text=names[k] + ("" if shares is None else f" ({shares[k]:.0%})"))
            text.set_parse_math(False)


def grid(count: int, most: int = MOST_PANELS) -> tuple[int, int, str]:
    """Return the columns and rows for `count` panels, and a title suffix if some are left out."""
    shown = min(count, most)
    down = ceil(shown / ACROSS)
    suffix = f", in the first {most} of {count} panels" if count > most else ""
    return ceil(shown / max(down, 1)), down, suffix
