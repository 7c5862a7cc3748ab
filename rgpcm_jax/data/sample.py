"""Draw the distinct, weighted rows that starts and data-driven bounds use, and tally values.

Merging repeated rows is what makes a weight of 2 the same as a row given twice.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.neighbours import mean_filled
from rgpcm_jax.engine.data import Data, Views

# Singular values of standardised columns below this share of the greatest are rounding error. It
# allows for data that were once held in float32.
RANK_TOLERANCE = 1e-5
NEIGHBOURS = 8
SUBSAMPLE_ROWS = 4096
LARGE_SAMPLE_ROWS = 65536
LEADING_AXES = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of one data set, or of a stack of them along a first axis."""

    data: Data
    sd: np.ndarray  # of the columns, in working units
    inflation: float = 1.0  # the weight that each row of a subsample stands for
    complete: bool = True  # True if the sample holds every row
    trees: dict = field(default_factory=dict)  # hierarchical clusterings, shared by every G
    scalings: dict[str, np.ndarray] = field(default_factory=dict)  # those of `scaled`, once made

    @property
    def n(self) -> int:
        return self.data.n

    @property
    def stacked(self) -> bool:
        return self.data.views is not None

    @cached_property
    def weights(self) -> np.ndarray:
        return self.data.frequencies() if self.data.views is None else self.data.views.weights

    @cached_property
    def cells(self) -> np.ndarray:
        """The Gaussian columns, followed by any codes."""
        views = self.data.views
        return self.data.cells() if views is None or views.values is None else views.values

    @property
    def values(self) -> np.ndarray:
        return self.cells[..., : self.data.p]

    @cached_property
    def standardised(self) -> np.ndarray:
        """The scaled rows. Missing cells are imputed from neighbours, only to give distances."""
        values = self.values / np.where(self.sd > 0, self.sd, 1)
        fill = np.vectorize(mean_filled, signature="(n,p)->(n,p)")
        return fill(values) if self.data.max_missing else values

    @cached_property
    def raw(self) -> np.ndarray:
        return self.standardised * self.sd

    @cached_property
    def whitened(self) -> np.ndarray:
        """Principal components of unit variance. There are as many as the data's rank."""
        centred = self.standardised - self._shares @ self.standardised
        _, widths, vt = np.linalg.svd(centred * np.sqrt(self._shares.mT), full_matrices=False)
        real = widths > np.maximum(RANK_TOLERANCE * widths[..., :1], 1e-12)
        whitened = centred @ (vt.mT / np.where(real, widths, np.inf)[..., None, :])
        return whitened[..., : real.sum(-1).max()]

    @property
    def _shares(self) -> np.ndarray:
        return (self.weights / self.weights.sum(-1, keepdims=True))[..., None, :]

    @cached_property
    def unfilled(self) -> "Sample":
        """The complete rows, if there are enough to show whether columns are collinear."""
        whole = np.flatnonzero(~np.isnan(self.values).any(1))
        if not 2 * self.data.p < len(whole) < self.n:
            return self
        return Sample(replace(self.data.subset(whole, self.weights[whole]), max_missing=0), self.sd)

    @property
    def rank(self) -> int:
        return self.unfilled.whitened.shape[1]

    @cached_property
    def sphered(self) -> np.ndarray:
        """The rows half whitened: the principal variances shrink to their square roots."""
        loadings = (self._shares * self.whitened.mT) @ self.standardised
        return self.whitened * np.linalg.norm(loadings, axis=-1)[..., None, :] ** 0.5

    def scaled(self, scaling: str) -> np.ndarray:
        """Scale the rows (sets, n, d) for a start. Each scaling weighs categories differently.

        Beside categories, the units of numbers mean nothing, and "raw" has the categories alone.
        """
        if scaling not in self.scalings and self.data.codes is not None:
            numbers = self.whitened if scaling == "whitened" else self.standardised
            if scaling == "raw":
                numbers = 0 * numbers
            cut = self.data.width - self.data.n_categorical
            others = _z_scores(self.cells[..., self.data.p : cut], self._shares)
            levels = indicators(np.fmax(self.cells[..., cut:], -1).astype(np.int8))
            joint = np.concatenate([numbers, others, levels], axis=-1)
            self.scalings[scaling] = (
                _leading(joint, self._shares) if scaling == "sphered" else joint
            )
        x = getattr(self, scaling) if self.data.codes is None else self.scalings[scaling]
        return x if self.stacked else x[None]

    @cached_property
    def isolation(self) -> np.ndarray:
        """For each row, the share of the data that lies farther from its neighbours."""
        from scipy.spatial import KDTree

        k = min(NEIGHBOURS + 1, self.n)
        distances = KDTree(self.standardised).query(self.standardised, [k])[0][:, 0]
        order = np.argsort(-distances, kind="stable")
        shares = np.empty(self.n)
        shares[order] = np.cumsum(self.weights[order]) / self.weights.sum()
        return shares

    def core(self, share: float) -> "Sample":
        """Return the sample without its most isolated rows, standardised by its own spreads."""
        kept = np.flatnonzero(self.isolation > max(share, self.isolation.min()))
        data = self.data.subset(kept, self.weights[kept])
        return Sample(data, np.nan_to_num(data.values()).std(0))

    def inliers(self, share: float, g: int) -> np.ndarray:
        """Return weights (sets, n), with 0 for the most isolated `share` if noise is fitted."""
        weights = self.weights.reshape(-1, self.n)
        if self.data.log_ranges is None or self.stacked or not share:
            return weights
        kept = self.isolation > share
        if self.data.known is not None:
            kept |= self.data.known >= 0
        return weights * kept if kept.sum() > g else weights


def as_points(cells: np.ndarray, n_categorical: int) -> np.ndarray:
    """Standardise the numbers of complete rows, and turn their last columns into indicators."""
    numbers, codes = np.split(cells, [cells.shape[1] - n_categorical], axis=1)
    points = _z_scores(numbers, np.full((1, len(cells)), 1 / len(cells)))
    if not n_categorical:
        return points
    return np.hstack([points, indicators(np.fmax(codes, -1).astype(np.int8))])


def indicators(codes: np.ndarray) -> np.ndarray:
    """Turn codes (…, n, q) into centred indicators (…, n, levels), which are 0 if missing."""
    if not codes.size:
        return codes
    sizes = codes.reshape(-1, codes.shape[-1]).max(0).astype(int) + 1
    tiled = np.repeat(codes, sizes, -1)
    hot = tiled == np.concatenate([np.arange(size) for size in sizes])
    seen = tiled >= 0
    shares = hot.sum(-2, keepdims=True) / np.maximum(seen.sum(-2, keepdims=True), 1)
    return np.sqrt(2) * (hot - shares) * seen


def _z_scores(x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Standardise the columns, and put each missing cell at the mean."""
    centred = np.nan_to_num(x - shares @ np.nan_to_num(x) / (shares @ ~np.isnan(x)).clip(1e-300))
    return centred / np.sqrt(shares @ centred**2).clip(1e-300)


def _leading(x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the first principal components, in which columns of noise count for little."""
    x = x - shares @ x
    return x @ np.linalg.eigh(x.mT * shares @ x)[1][..., -LEADING_AXES:]


def stack_sets(like: Data, sets: list[np.ndarray], frequencies: list[np.ndarray]) -> Sample:
    """Stack data sets in working units, with the columns of `like`. Padding has weight 0."""
    p = like.p
    weights = np.zeros((len(sets), max(map(len, sets))))
    cells = np.tile(like.blank, (*weights.shape, 1))
    for k, (rows, own) in enumerate(zip(sets, frequencies, strict=True)):
        cells[k, : len(rows)] = rows
        weights[k, : len(rows)] = own
    shares = (weights / weights.sum(1, keepdims=True))[:, None]
    x = np.nan_to_num(cells[..., :p])
    codes = cells[0, :, p:]
    data = Data(x[0], np.zeros(p), np.ones(p), like.dtype, log_ranges=like.log_ranges)
    max_missing = int(np.isnan(cells[..., :p]).sum(2).max())
    views = Views(weights, cells)
    data = replace(data, max_missing=max_missing, views=views, codes=codes if codes.size else None)
    data = replace(data, n_categorical=like.n_categorical)
    return Sample(data, np.sqrt(shares @ (x - shares @ x) ** 2))


def some_rows(data: Data, seed: int) -> np.ndarray:
    """Return the rows of positive weight, or `SUBSAMPLE_ROWS` of them at random."""
    counted = np.flatnonzero(data.frequencies())
    if len(counted) <= SUBSAMPLE_ROWS:
        return counted
    return np.sort(np.random.default_rng(seed).choice(counted, SUBSAMPLE_ROWS, replace=False))


def subsample_size(p: int) -> int:
    """Return the number of rows in a subsample. Data up to twice that size are used whole."""
    return max(SUBSAMPLE_ROWS, min(100 * p, 2**23 // max(p, 1)), 2 * p)


def draw_sample(data: Data, sd: np.ndarray, seed: int, least: int = 0) -> Sample:
    """Take all the rows, or a random subsample of large data with the same total weight."""
    size = max(subsample_size(data.p), least)
    weights = data.weights
    if (data.n if weights is None else np.count_nonzero(weights)) <= 2 * size:
        index = np.arange(data.n) if weights is None else np.flatnonzero(weights)
        return Sample(data.distinct(index, data.frequencies(index)), sd)

    # Draw a row from each of `size` equal slices of the weight, to cover sorted data evenly.
    inflation = data.total_weight / size
    points = (np.arange(size) + np.random.default_rng(seed).random(size)) * inflation
    drawn = points.astype(int) if weights is None else np.searchsorted(weights.cumsum(), points)
    drawn = np.minimum(drawn, data.n - 1)
    rare = _rare_rows(data, drawn, sd)
    shares = np.append(np.full(size, inflation), data.frequencies(rare))
    return Sample(data.distinct(np.append(drawn, rare), shares), sd, inflation, complete=False)


def _rare_rows(data: Data, drawn: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the rows that a subsample must not miss.

    They are some of each known class, the extremes of a column whose spread the subsample lacks,
    one row of each level, and rare rows if few are distinct.
    """
    rare = [np.empty(0, int)]
    if (unseen := np.nan_to_num(data.values(drawn)).std(0) < sd / 10).any():
        for rows in row_blocks(data.n, data.p):
            rare.append(rows.start + np.nan_to_num(np.abs(data.values(rows)[:, unseen])).argmax(0))
    if data.known is not None:
        for label in range(data.known.max() + 1):
            rare.append(np.flatnonzero(data.known == label)[:100])
    for column in () if data.codes is None else data.codes.T[::-1][: data.n_categorical]:
        rare.append(np.unique(column, return_index=True)[1])
    if len(np.unique(data.keys(drawn))) < 100:
        for rows in row_blocks(data.n, data.width):
            rare.append(rows.start + np.unique(data.keys(rows), return_index=True)[1][:100])
    index = np.setdiff1d(np.concatenate(rare), drawn)
    return index[data.frequencies(index) > 0]


MANY_VALUES = 10
MANY_ROWS = 30
# A component that began with many rows still counts as large while it keeps this share of many.
STILL_MANY = 2 / 3


def many_rows(p: int) -> int:
    """Return a number of rows too large to line up by chance in p dimensions."""
    return max(MANY_ROWS, 5 * p)


def tally(column: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's distinct observed values in order, and the frequency of each."""
    seen = ~np.isnan(column)
    values, inverse = np.unique(column[seen], return_inverse=True)
    return values, np.bincount(inverse, weights[seen])


def mostly_tied(counts: np.ndarray) -> bool:
    """True if a tally has few values, or over half of its rows on one value."""
    return bool(len(counts) < MANY_VALUES or 2 * counts.max() > counts.sum())
