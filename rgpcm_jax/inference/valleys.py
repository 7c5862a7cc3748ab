"""Look for valleys in the density of the rows between two clusters.

Two clusters are projected on a few of the directions that best separate them. The density along
each is estimated with a Gaussian kernel, whose width is half that of the narrower cluster. Depths
are logs of the density in a valley over that at the lesser peak, so 0 means that there is none.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

# Rows must rule out a fall to the first of these shares of the peak before clusters are joined.
# Clusters are certainly apart if the rows show a fall below the second.
JOINED_ABOVE = 1 / 2
APART_BELOW = 2 / 3
ERRORS = 2.0  # the standard errors by which either must hold
BLENDS = 0.5, 0.1, 0.9  # of the two covariances, each of which gives a direction
FEWEST_ROWS = 5
NEIGHBOURS = 8
# The steps of the grid, within a bandwidth and in all.
STEPS = 4
MOST_STEPS = 2000


class Depth(NamedTuple):
    value: float
    error: float

    @classmethod
    def of(cls, valley: float, peak: float) -> "Depth":
        """Compare two kernel counts. The variance of such a count is its mean over √2."""
        return cls(np.log(valley / peak), np.sqrt((1 / valley + 1 / peak) / np.sqrt(2)))


class Valley(NamedTuple):
    deepest: Depth  # anywhere between the clusters. Being the least of many, it is too deep.
    border: Depth  # where the clusters meet, against their centres


class Cluster:
    def __init__(self, rows: np.ndarray, members: frozenset[int]) -> None:
        self.members = members
        # A wild cell would set the direction and the bandwidth by itself.
        low, middle, high = np.quantile(rows, [0.05, 0.5, 0.95], axis=0)
        reach = np.where(high > low, 2 * (high - low), np.inf)
        self.rows = rows.clip(middle - reach, middle + reach)
        self.mean = self.rows.mean(0)

    @cached_property
    def covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.rows.T))


def valleys(a: Cluster, b: Cluster) -> Iterator[Valley]:
    apart = b.mean - a.mean
    for blend in BLENDS:
        spread = blend * a.covariance + (1 - blend) * b.covariance
        ridge = 1e-4 * np.trace(spread) / len(apart) + 1e-12
        direction = np.linalg.solve(spread + ridge * np.eye(len(apart)), apart)
        yield _along(a.rows @ direction, b.rows @ direction)


def _along(u: np.ndarray, v: np.ndarray) -> Valley:
    """Measure the valley between the projections of two clusters."""
    centres = np.array([np.median(u), np.median(v)])
    widths = np.array([u.std(), v.std()]).clip(1e-9)
    bandwidth = widths.min() / 2
    low = (centres - widths).min()
    high = (centres + widths).max()
    step = max(bandwidth / STEPS, (high - low) / MOST_STEPS)
    margin = 4 * STEPS
    n_bins = int((high - low) / step) + 1 + 2 * margin
    start = low - margin * step
    binned = np.histogram(np.append(u, v), n_bins, (start, start + n_bins * step))[0]
    smooth = gaussian_filter1d(binned.astype(float), bandwidth / step, mode="constant")
    counts = smooth[margin:-margin] * max(np.sqrt(2 * np.pi) * bandwidth / step, 1) + 0.5

    border = centres @ widths[::-1] / widths.sum()
    first, meeting, last = ((np.sort([*centres, border]) - low) / step).astype(int)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    lowest = first + (counts / peaks)[first : last + 1].argmin()
    if counts[lowest] == peaks[lowest]:
        lowest = meeting
    return Valley(
        deepest=Depth.of(counts[lowest], peaks[lowest]),
        border=Depth.of(counts[meeting], min(counts[first], counts[last])),
    )


def _no_valley(a: Cluster, b: Cluster) -> float:
    """Return a positive margin if the rows show no valley, and can rule out a deep one."""
    found = []
    for valley in valleys(a, b):
        found.append(valley)
        if valley.deepest.value < np.log(JOINED_ABOVE):
            break
    deepest, border = map(min, zip(*found, strict=True))
    shallow = deepest.value - ERRORS * deepest.error - np.log(JOINED_ABOVE)
    return min(shallow, border.value + border.error / 2)


def _no_certain_valley(a: Cluster, b: Cluster) -> float:
    """Return a positive margin unless the rows show a deep valley."""
    deepest = min(valley.deepest for valley in valleys(a, b))
    return deepest.value + ERRORS * deepest.error - np.log(APART_BELOW)


def joined(points: np.ndarray, labels: np.ndarray, g: int, n_known: int = 0) -> list[list[int]]:
    """Group the g clusters that have no valley between them. The first `n_known` stay apart."""
    return _groups(points, labels, g, _no_valley, n_known)


def count_apart(points: np.ndarray, labels: np.ndarray, g: int) -> int:
    """Count the groups of clusters that deep valleys certainly part."""
    sizes = np.bincount(labels, minlength=g)
    groups = _groups(points, labels, g, _no_certain_valley, 0)
    return sum(sizes[group].sum() >= FEWEST_ROWS for group in groups)


def _groups(
    points: np.ndarray,
    labels: np.ndarray,
    g: int,
    margin: Callable[[Cluster, Cluster], float],
    n_known: int,
) -> list[list[int]]:
    """Join the pair with the greatest positive margin, for as long as there is one."""

    def cluster(members: frozenset[int]) -> Cluster:
        return Cluster(points[np.isin(labels, list(members))], members)

    large = np.bincount(labels, minlength=g) >= FEWEST_ROWS
    clusters = [cluster(frozenset([k])) for k in np.flatnonzero(large).tolist()]
    margins: dict[tuple[Cluster, Cluster], float] = {}
    while pairs := _neighbours(clusters, n_known):
        margins |= {pair: margin(*pair) for pair in pairs if pair not in margins}
        a, b = max(pairs, key=margins.__getitem__)
        if margins[a, b] <= 0:
            break
        clusters = [own for own in clusters if own not in (a, b)]
        clusters.append(cluster(a.members | b.members))
    small = ([k] for k in np.flatnonzero(~large).tolist())
    return sorted([*(sorted(own.members) for own in clusters), *small])


def _neighbours(clusters: list[Cluster], n_known: int) -> list[tuple[Cluster, Cluster]]:
    """List the pairs in which one is among the other's nearest, and that may be joined."""
    if len(clusters) < 2:
        return []
    means = np.array([own.mean for own in clusters])
    ranks = np.linalg.norm(means[:, None] - means, axis=2).argsort(1).argsort(1)
    near = np.minimum(ranks, ranks.T) <= NEIGHBOURS
    known = [min(own.members) < n_known for own in clusters]
    pairs = combinations(range(len(clusters)), 2)
    return [(clusters[i], clusters[j]) for i, j in pairs if near[i, j] and not known[i] & known[j]]
