"""Rows and component ellipses in a plane, beside how uncertain each row's label is."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import linalg

from rgpcm_jax.plots.cloud import COVERAGE, Cloud, densities, scatter
from rgpcm_jax.plots.style import GREY, Canvas, colour
from rgpcm_jax.system.text import shortened

NAMED_COLUMNS = 3


def draw(cloud: Cloud, canvas: Canvas) -> Figure:
    """On the caller's axes, only the clusters are drawn."""
    p, names, points = len(cloud.names), shortened(cloud.names, 48), cloud.x
    shared = {"sharex": True, "sharey": p > 1}
    figure, (left, *others) = canvas.panels(1 if canvas.ax else 2, "", (10.5, 4.6), **shared)
    size = 16 if len(points) < 1000 else 5
    if p == 1:
        densities(left, cloud, 0)
        names.append("Density")
    elif p == 2:
        scatter(left, cloud, points, outlines := cloud.outlines(0, 1), size)
    else:
        plane = _separating_plane(cloud.weights, cloud.means, cloud.covariances)
        origin = cloud.fitted.mean(0) @ plane
        points, outlines = cloud.fitted @ plane - origin, cloud.ellipses(plane) - origin
        scatter(left, cloud, points, outlines, size)
        names = [_made_of(direction, cloud) for direction in plane.T]
    for right in others:
        if p == 1:
            right.scatter(points, cloud.uncertainty, s=12, c=[colour(k) for k in cloud.labels])
            right.set_ylabel("Uncertainty: 1 − greatest probability")
        else:
            _uncertainty(figure, right, cloud, points, outlines, size)
            left.set_title(f"Clusters, with {COVERAGE:.0%} ellipses", fontsize="medium")
    for ax in (left, *others):
        ax.set_xlabel(names[0], parse_math=False)
    left.set_ylabel(names[1], parse_math=False)
    canvas.legend(figure, left, "left")
    return figure


def _separating_plane(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """The two directions in which the means lie farthest apart, measured in cluster widths."""
    shares = weights / weights.sum()
    within = np.tensordot(shares, covariances, 1)
    sd = np.sqrt(np.diag(within))
    within, apart = within / np.outer(sd, sd), (means - shares @ means) / sd
    # The small term picks the widest directions where the means fill fewer than two.
    between = (shares * apart.T) @ apart + 1e-6 * within @ within
    return linalg.eigh(between, within + 1e-10 * np.eye(len(sd)))[1][:, :-3:-1] / sd[:, None]


def _made_of(direction: np.ndarray, cloud: Cloud) -> str:
    """The standardised columns that weigh most in a direction."""
    loadings = direction * cloud.fitted.std(0)
    loadings /= np.linalg.norm(loadings) or 1
    order = np.argsort(-np.abs(loadings))[:NAMED_COLUMNS]
    names = shortened(cloud.names, 20)
    terms = [f"{loadings[j]:+.2f} {names[j]}".replace(" ", "\xa0") for j in order]
    return textwrap.fill(" ".join(terms + ["..."] * (len(order) < len(loadings))), 48)


def _uncertainty(
    figure: Figure, right: Axes, cloud: Cloud, points: np.ndarray, outlines: np.ndarray, size: float
) -> None:
    for outline in outlines:
        right.plot(*outline.T, color=GREY, lw=0.7)
    order = np.argsort(cloud.uncertainty)
    uncertainty = cloud.uncertainty[order]
    dots = right.scatter(  # type: ignore[misc]
        *points[order].T,
        s=size * (0.7 + 6 * uncertainty),
        c=uncertainty,
        cmap="magma_r",
        vmin=0,
        vmax=max(0.5, uncertainty[-1]),
        edgecolors=GREY,
        lw=0.3,
    )
    figure.colorbar(dots, ax=right, label="1 − greatest probability")
    right.set_title("Uncertainty", fontsize="medium")
