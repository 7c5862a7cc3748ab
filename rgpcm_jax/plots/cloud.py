"""Rows with their mixture, and the marks that several figures make of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from rgpcm_jax.plots.style import GREY, colour, marker

MAX_POINTS = 5000
COVERAGE = 0.9


class Cloud(NamedTuple):
    x: np.ndarray  # in the original units
    fitted: np.ndarray  # the same rows, in the units of the parameters
    labels: np.ndarray
    uncertainty: np.ndarray  # 1 − the greatest responsibility
    names: list[str]
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    degrees_of_freedom: float | None
    original: Callable[[np.ndarray], np.ndarray]  # from the fitted units

    def ellipses(self, plane: np.ndarray) -> np.ndarray:
        """(G, points, 2): where each component holds `COVERAGE` of its mass, seen in a plane."""
        nu, angles = self.degrees_of_freedom, np.linspace(0, 2 * np.pi, 100)
        square = stats.chi2.ppf(COVERAGE, 2) if nu is None else 2 * stats.f.ppf(COVERAGE, 2, nu)
        circle = np.sqrt(square) * np.column_stack([np.cos(angles), np.sin(angles)])
        values, axes = np.linalg.eigh(plane.T @ self.covariances @ plane)
        roots = axes * np.sqrt(np.maximum(values, 0))[:, None]
        return (self.means @ plane)[:, None] + circle @ roots.mT

    def outlines(self, i: int, j: int) -> np.ndarray:
        """The ellipses of two columns in the original units, where a transform bends them."""
        plane = np.eye(len(self.names))[:, [i, j]]
        return self.original(self.ellipses(plane) @ plane.T)[..., [i, j]]


def scatter(ax: Axes, cloud: Cloud, points: np.ndarray, outlines: np.ndarray, size: float) -> None:
    for k in range(len(outlines)):
        x, y = points[cloud.labels == k].T
        ax.scatter(x, y, s=size, c=colour(k), marker=marker(k), alpha=0.7, lw=0, label=str(k))
    if (cloud.labels < 0).any():
        x, y = points[cloud.labels < 0].T
        ax.scatter(x, y, s=size + 6, c=GREY, marker="x", lw=1, label="-1")
    for k, outline in enumerate(outlines):
        ax.plot(*outline.T, color=colour(k), lw=1.2)
    # A heavy tail's ellipse must not shrink the rows to a dot.
    margins = np.where(np.ptp(points, axis=0) > 0, 0.12 * np.ptp(points, axis=0), 1)
    xlim, ylim = zip(points.min(0) - margins, points.max(0) + margins, strict=True)
    ax.set(xlim=xlim, ylim=ylim)


def densities(ax: Axes, cloud: Cloud, j: int) -> None:
    """A column's histogram, under each component's share of its density."""
    ax.hist(cloud.x[:, j], bins=30, density=True, color="#dddddd")
    nu, points = cloud.degrees_of_freedom, np.zeros((400, len(cloud.names)))
    points[:, j] = np.linspace(cloud.fitted[:, j].min() - 1e-9, cloud.fitted[:, j].max(), 400)
    edges, law = cloud.original(points)[:, j], stats.norm() if nu is None else stats.t(nu)
    for k, weight in enumerate(cloud.weights):
        mass = law.cdf((points[:, j] - cloud.means[k, j]) / np.sqrt(cloud.covariances[k, j, j]))
        heights = weight * np.diff(mass) / np.maximum(np.diff(edges), 1e-300)
        ax.plot((edges[1:] + edges[:-1]) / 2, heights, color=colour(k), label=str(k))
