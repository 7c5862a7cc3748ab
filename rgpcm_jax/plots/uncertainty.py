"""How sure each row's label is, cluster by cluster."""

import numpy as np
from matplotlib.figure import Figure

from rgpcm_jax.plots.cloud import Cloud
from rgpcm_jax.plots.style import Canvas, colour

DOUBTFUL = 0.2


def draw(cloud: Cloud, canvas: Canvas) -> Figure:
    share = (cloud.uncertainty > DOUBTFUL).mean()
    heading = f"{share:.0%} of the rows are less than {1 - DOUBTFUL:.0%} sure"
    figure, (ax,) = canvas.panels(1, heading, (8, 4.4))
    first = 0
    for k in [*range(len(cloud.weights)), -1]:
        if len(doubts := np.sort(cloud.uncertainty[cloud.labels == k])):
            edges, first = first + np.arange(len(doubts) + 1), first + len(doubts)
            # The bars begin below 0, so that a cluster with no doubt still shows.
            look = {"fill": True, "color": colour(k), "label": str(k)}
            ax.stairs(doubts, edges, baseline=-0.012, **look)
    ax.axhline(DOUBTFUL, color="black", lw=0.6, ls=":")
    ax.set(xlim=(0, first), ylim=(-0.012, max(0.5, cloud.uncertainty.max())))
    ax.set(xlabel="Rows, by cluster and then by uncertainty", ylabel="1 − greatest probability")
    canvas.legend(figure, ax)
    return figure
