"""Rows and component ellipses in a plane, beside how uncertain each row's label is."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, stats

from rgpcm_jax.plots.style import GREY, MARKERS, colour, panels

MAX_POINTS = 5000
COVERAGE = 0.9


class Cloud(NamedTuple):
    x: np.ndarray
    labels: np.ndarray
    uncertainty: np.ndarray  # 1 − the greatest responsibility


def draw(
    cloud: Cloud,
    weights: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    columns: tuple[str, ...] | None,
    title: str,
) -> Figure:
    p = means.shape[1]
    names = columns or tuple(f"x{j}" for j in range(p))
    figure, (left, right) = panels(2, title, (10.5, 4.4), sharex=True, sharey=p > 1)
    if p == 1:
        _draw_line(left, right, cloud, weights, means[:, 0], np.sqrt(covariances[:, 0, 0]))
    elif p == 2:
        _draw_plane(figure, left, right, cloud, means, covariances)
    else:
        plane, origin = (
            _separating_plane(weights, means, covariances),
            weights @ means / weights.sum(),
        )
        flat = cloud._replace(x=(cloud.x - origin) @ plane)
        _draw_plane(
            figure, left, right, flat, (means - origin) @ plane, plane.T @ covariances @ plane
        )
        names = "Discriminant direction 1", "Discriminant direction 2"
    for ax in (left, right):
        ax.set_xlabel(names[0], parse_math=False)
    if p > 1:
        left.set_ylabel(names[1], parse_math=False)
    figure.legend(loc="outside left center", title="Component", frameon=False)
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


def _draw_plane(
    figure: Figure, left: Any, right: Any, cloud: Cloud, means: np.ndarray, covariances: np.ndarray
) -> None:
    size = 16 if len(cloud.x) < 1000 else 5
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = np.sqrt(stats.chi2.ppf(COVERAGE, 2)) * np.array([np.cos(angles), np.sin(angles)])
    for k, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        marker = MARKERS[k % len(MARKERS)]
        left.scatter(
            *cloud.x[cloud.labels == k].T,
            s=size,
            c=colour(k),
            marker=marker,
            alpha=0.7,
            lw=0,
            label=str(k),
        )
        values, axes = np.linalg.eigh(covariance)
        ellipse = mean[:, None] + axes * np.sqrt(np.maximum(values, 0)) @ circle
        left.plot(*ellipse, color=colour(k), lw=1.3)
        right.plot(*ellipse, color=GREY, lw=0.7)
    if (cloud.labels < 0).any():
        left.scatter(
            *cloud.x[cloud.labels < 0].T, s=size + 6, c=GREY, marker="x", lw=1, label="noise"
        )
    order = np.argsort(cloud.uncertainty)
    doubt = cloud.uncertainty[order]
    dots = right.scatter(
        *cloud.x[order].T,
        s=size * (0.7 + 6 * doubt),
        c=doubt,
        cmap="magma_r",
        vmin=0,
        vmax=max(0.5, doubt[-1]),
        edgecolors=GREY,
        lw=0.3,
    )
    figure.colorbar(dots, ax=right, label="1 − greatest responsibility")
    left.set_title(f"Clusters, with {COVERAGE:.0%} ellipses", fontsize="medium")
    right.set_title("Uncertainty", fontsize="medium")


def _draw_line(
    left: Any, right: Any, cloud: Cloud, weights: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> None:
    x = cloud.x[:, 0]
    edges = left.hist(x, bins=40, density=True, color="#dddddd")[1]
    grid = np.linspace(edges[0], edges[-1], 400)
    for k in range(len(weights)):
        left.plot(
            grid, weights[k] * stats.norm.pdf(grid, means[k], sds[k]), color=colour(k), label=str(k)
        )
    right.scatter(
        x, cloud.uncertainty, s=12, c=[GREY if k < 0 else colour(k) for k in cloud.labels]
    )
    left.set_ylabel("Density")
    right.set_ylabel("Uncertainty: 1 − greatest responsibility")
