"""Each cluster's means across the columns, with their spread."""

import numpy as np
from matplotlib.figure import Figure

from rgpcm_jax.plots.style import GREY, colour, legend, marker, panels, shorten

MAX_COLUMNS = 40
# Beyond this many bars, they would hide the lines.
CROWD = 120


def draw(
    weights: np.ndarray, means: np.ndarray, sds: np.ndarray, names: list[str], title: str
) -> Figure:
    """Columns have different units, so each is shown on the scale of the whole mixture."""
    (g, p), shares = means.shape, weights / weights.sum()
    middle = shares @ means
    unit = np.sqrt(shares @ (sds**2 + (means - middle) ** 2))
    figure, (ax,) = panels(
        1, f"Means ± one standard deviation: {title}", (max(7.5, 2.5 + 0.3 * p), 4.8)
    )
    ax.axhline(0, color=GREY, lw=0.6)
    for k in range(g):
        places, heights = np.arange(p) + 0.5 * (k + 0.5 - g / 2) / g, (means[k] - middle) / unit
        label = f"{k} ({weights[k]:.0%})"
        ax.plot(places, heights, color=colour(k), marker=marker(k), ms=5, lw=1.2, label=label)
        reach, alpha = sds[k] / unit, 0.5 if g * p <= CROWD else 0.2
        ax.vlines(places, heights - reach, heights + reach, color=colour(k), alpha=alpha)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if p > 4 else {}
    ax.set_xticks(range(p), map(shorten, names), parse_math=False, **slant)
    ax.set(xlim=(-0.5, p - 0.5), ylabel="Standard deviations from the overall mean")
    legend(figure, ax)
    return figure
