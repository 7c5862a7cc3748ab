"""Draw the fitted rows: in a plane, in pairs of columns, and by their uncertainty."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import linalg, stats

from rgpcm_jax.results.plots.style import GREY, Canvas, colour, marker, wrapped
from rgpcm_jax.results.text import shortened

MAX_POINTS = 5000
COVERAGE = 0.9


class Cloud(NamedTuple):
    x: np.ndarray  # in the original units
    fitted: np.ndarray  # the same rows, in the units of the parameters
    labels: np.ndarray
    cluster_of: np.ndarray  # of the components, which the later fields describe
    uncertainty: np.ndarray  # 1 − the greatest responsibility
    names: list[str]
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    degrees_of_freedom: float | None
    original: Callable[[np.ndarray], np.ndarray]  # from the fitted units
    cutoffs: np.ndarray  # empty, unless the fit has one column

    def ellipses(self, plane: np.ndarray) -> np.ndarray:
        """Return (G, points, 2) ellipses that hold `COVERAGE` of each component in a plane."""
        nu = self.degrees_of_freedom
        angles = np.linspace(0, 2 * np.pi, 100)
        square = stats.chi2.ppf(COVERAGE, 2) if nu is None else 2 * stats.f.ppf(COVERAGE, 2, nu)
        circle = np.sqrt(square) * np.column_stack([np.cos(angles), np.sin(angles)])
        values, axes = np.linalg.eigh(plane.T @ self.covariances @ plane)
        roots = axes * np.sqrt(np.maximum(values, 0))[:, None]
        return (self.means @ plane)[:, None] + circle @ roots.mT

    def outlines(self, i: int, j: int) -> np.ndarray:
        """Return the ellipses of two columns in the original units. A transform distorts them."""
        plane = np.eye(len(self.names))[:, [i, j]]
        return self.original(self.ellipses(plane) @ plane.T)[..., [i, j]]


def scatter(ax: Axes, cloud: Cloud, points: np.ndarray, outlines: np.ndarray, size: float) -> None:
    for k in np.unique(cloud.cluster_of):
        x, y = points[cloud.labels == k].T
        ax.scatter(x, y, s=size, c=colour(k), marker=marker(k), alpha=0.7, lw=0, label=str(k))
    if (cloud.labels < 0).any():
        x, y = points[cloud.labels < 0].T
        ax.scatter(x, y, s=size + 6, c=GREY, marker="x", lw=1, label="-1")
    for k, outline in zip(cloud.cluster_of, outlines, strict=True):
        ax.plot(*outline.T, color=colour(k), lw=1.2)
    # A heavy tail's ellipse must not shrink the rows to a dot.
    margins = np.where(np.ptp(points, axis=0) > 0, 0.12 * np.ptp(points, axis=0), 1)
    xlim, ylim = zip(points.min(0) - margins, points.max(0) + margins, strict=True)
    ax.set(xlim=xlim, ylim=ylim)


def densities(ax: Axes, cloud: Cloud, j: int) -> None:
    """Draw a column's histogram, and each cluster's weighted density over it."""
    ax.hist(
        cloud.x[:, j],
        bins=int(np.clip(np.sqrt(len(cloud.x)), 30, 70)),
        density=True,
        color="#dddddd",
    )
    nu = cloud.degrees_of_freedom
    points = np.zeros((400, len(cloud.names)))
    points[:, j] = np.linspace(cloud.fitted[:, j].min() - 1e-9, cloud.fitted[:, j].max(), 400)
    edges = cloud.original(points)[:, j]
    law = stats.norm() if nu is None else stats.t(nu)
    sds = np.sqrt(cloud.covariances[:, j, j, None])
    masses = np.diff(law.cdf((points[:, j] - cloud.means[:, j, None]) / sds))
    heights = cloud.weights[:, None] * masses / np.maximum(np.diff(edges), 1e-300)
    for k in np.unique(cloud.cluster_of):
        curve = heights[cloud.cluster_of == k].sum(0)
        ax.plot((edges[1:] + edges[:-1]) / 2, curve, color=colour(k), label=str(k))
    if len(cloud.cutoffs):
        ax.plot((edges[1:] + edges[:-1]) / 2, heights.sum(0), color="black", lw=0.8, zorder=1.5)
    for cutoff in cloud.cutoffs[~np.isnan(cloud.cutoffs)]:
        ax.axvline(cutoff, color=GREY, ls="--", lw=1)


NAMED_COLUMNS = 3


def draw_clusters(cloud: Cloud, canvas: Canvas) -> Figure:
    """Draw the clusters and their uncertainty, or only the clusters on the caller's `ax`."""
    p = len(cloud.names)
    names = shortened(cloud.names, 48)
    points = cloud.x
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
        points = cloud.fitted @ plane - origin
        outlines = cloud.ellipses(plane) - origin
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
    """Find the two directions that best separate the means, relative to the cluster widths."""
    shares = weights / weights.sum()
    within = np.tensordot(shares, covariances, 1)
    sd = np.sqrt(np.diag(within))
    within = within / np.outer(sd, sd)
    offsets = (means - shares @ means) / sd
    # The small term picks the widest directions where the means fill fewer than two.
    between = (shares * offsets.T) @ offsets + 1e-6 * within @ within
    return linalg.eigh(between, within + 1e-10 * np.eye(len(sd)))[1][:, :-3:-1] / sd[:, None]


def _made_of(direction: np.ndarray, cloud: Cloud) -> str:
    """Label a direction with the standardised columns that have the largest loadings."""
    loadings = direction * cloud.fitted.std(0)
    loadings /= np.linalg.norm(loadings) or 1
    order = np.argsort(-np.abs(loadings))[:NAMED_COLUMNS]
    names = shortened(cloud.names, 20)
    terms = [f"{loadings[j]:+.2f} {names[j]}".replace(" ", "\xa0") for j in order]
    return textwrap.fill(" ".join(terms + (["..."] if len(order) < len(loadings) else [])), 48)


def _uncertainty(
    figure: Figure, right: Axes, cloud: Cloud, points: np.ndarray, outlines: np.ndarray, size: float
) -> None:
    for outline in outlines:
        right.plot(*outline.T, color=GREY, lw=0.7)
    order = np.argsort(cloud.uncertainty)
    uncertainty = cloud.uncertainty[order]
    look: dict = {"cmap": "magma_r", "vmin": 0, "vmax": max(0.5, uncertainty[-1]), "lw": 0.3}
    x, y = points[order].T
    sizes = size * (0.7 + 6 * uncertainty)
    dots = right.scatter(x, y, s=sizes, c=uncertainty, edgecolors=GREY, **look)
    figure.colorbar(dots, ax=right, label="1 − greatest probability")
    right.set_title("Uncertainty", fontsize="medium")


def draw_pairs(cloud: Cloud, shown: np.ndarray, remark: str, canvas: Canvas) -> Figure:
    """Draw a scatterplot matrix of the columns that are to be `shown`."""
    count = len(shown)
    side = max(4.6, 1.9 * count)
    names = wrapped(cloud.names, 20, 2)
    title = f"Pairs, with {COVERAGE:.0%} ellipses" if count > 1 else ""
    if remark:
        title += f". {remark}"
    figure, axes = canvas.panels(count, title, (side + 1.2, side), count, sharex="col")
    axes = np.reshape(axes, (count, count))
    for (row, column), ax in np.ndenumerate(axes):
        i = shown[row]
        j = shown[column]
        ax.tick_params(labelsize=8, labelleft=column == 0 and row > 0)
        if row < column:
            ax.remove()
        elif row == column:
            densities(ax, cloud, j)
            ax.set_yticks([])
        else:
            size = 9 if len(cloud.x) < 1000 else 3
            scatter(ax, cloud, cloud.x[:, [j, i]], cloud.outlines(j, i), size)
    for k, j in enumerate(shown):
        axes[-1, k].set_xlabel(names[j], parse_math=False)
        axes[k, 0].set_ylabel(names[j] if k else "Density", parse_math=False)
    canvas.legend(figure, axes[-1, 0])
    return figure


DOUBTFUL = 0.2


def draw_uncertainty(cloud: Cloud, canvas: Canvas) -> Figure:
    share = (cloud.uncertainty > DOUBTFUL).mean()
    heading = f"{share:.0%} of the rows are less than {1 - DOUBTFUL:.0%} sure"
    figure, (ax,) = canvas.panels(1, heading, (8, 4.4))
    first = 0
    for k in [*np.unique(cloud.cluster_of), -1]:
        if len(uncertainty := np.sort(cloud.uncertainty[cloud.labels == k])):
            edges = first + np.arange(len(uncertainty) + 1)
            first = first + len(uncertainty)
            # The bars begin below 0, so that a cluster with no doubt still shows.
            look = {"fill": True, "color": colour(k), "label": str(k)}
            ax.stairs(uncertainty, edges, baseline=-0.012, **look)
    ax.axhline(DOUBTFUL, color="black", lw=0.6, ls=":")
    ax.set(xlim=(0, first), ylim=(-0.012, max(0.5, cloud.uncertainty.max())))
    ax.set(xlabel="Rows, by cluster and then by uncertainty", ylabel="1 − greatest probability")
    canvas.legend(figure, ax)
    return figure
