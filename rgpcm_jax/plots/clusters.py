"""Rows and component ellipses in a plane, beside how uncertain each row's label is."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import linalg

from rgpcm_jax.plots.cloud import COVERAGE, Cloud, densities, scatter
from rgpcm_jax.plots.style import GREY, colour, legend, panels, shorten

NAMED_COLUMNS = 3


def draw(cloud: Cloud, title: str) -> Figure:
    p, names = len(cloud.names), cloud.names
    figure, (left, right) = panels(2, title, (10.5, 4.6), sharex=True, sharey=p > 1)
    if p == 1:
        densities(left, cloud, 0)
        colours = [colour(k) for k in cloud.labels]
        right.scatter(cloud.x[:, 0], cloud.uncertainty, s=12, c=colours)
        left.set_ylabel("Density")
        right.set_ylabel("Uncertainty: 1 − greatest probability")
    elif p == 2:
        _draw_plane(figure, left, right, cloud, cloud.x, cloud.outlines(0, 1))
    else:
        plane = _separating_plane(cloud.weights, cloud.means, cloud.covariances)
        origin = cloud.fitted.mean(0) @ plane
        points, ellipses = cloud.fitted @ plane - origin, cloud.ellipses(plane) - origin
        _draw_plane(figure, left, right, cloud, points, ellipses)
        names = [_made_of(direction, cloud) for direction in plane.T]
    for ax in (left, right):
        ax.set_xlabel(names[0], parse_math=False)
    if p > 1:
        left.set_ylabel(names[1], parse_math=False)
    legend(figure, left, "left")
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
    terms = [f"{loadings[j]:+.2f} {shorten(cloud.names[j])}".replace(" ", "\xa0") for j in order]
    return textwrap.fill(" ".join(terms + ["..."] * (len(order) < len(loadings))), 48)


def _draw_plane(
    figure: Figure, left: Axes, right: Axes, cloud: Cloud, points: np.ndarray, outlines: np.ndarray
) -> None:
    size = 16 if len(points) < 1000 else 5
    scatter(left, cloud, points, outlines, size)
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
    left.set_title(f"Clusters, with {COVERAGE:.0%} ellipses", fontsize="medium")
    right.set_title("Uncertainty", fontsize="medium")
