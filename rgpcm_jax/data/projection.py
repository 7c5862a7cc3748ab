"""The leading principal axes of wide rows, along which alone the components then differ.

With V the axes and Λ their variances, all the rows together have the covariance
V Λ V′ + σ² (I − V V′). A row's density is the mixture's at its scores V′x, times a spherical
Gaussian's at what is left. Nothing here has p × p entries, unless there are more rows than columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rgpcm_jax.data.sample import RANK_TOLERANCE
from rgpcm_jax.engine.data import Data, row_blocks

# Up to so many operations, a full SVD. Beyond them, passes of subspace iteration with spare axes.
EXACT_WORK, PASSES, SPARE_AXES = 4e9, 6, 16
# Unless it is asked for, an axis needs so many rows.
LEAST_AXES, ROWS_EACH = 2, 10
# σ² stays above this share of the last axis's variance, since the axes may hold all there is.
LEAST_REST = 1e-6
TRACY_WIDOM = 2.02  # its 99th percentile


class Projected(NamedTuple):
    scores: np.ndarray  # (n, k)
    log_rest: np.ndarray  # (n,) the log-density of what the axes leave out
    squares: np.ndarray  # (n,) of the distance from the axes, over σ²


@dataclass(frozen=True, eq=False)
class Projection:
    """In the fitted units of the columns."""

    origin: np.ndarray  # (p,)
    directions: np.ndarray  # (p, k) V
    variances: np.ndarray  # (k,) Λ
    rest: float  # σ²
    total: float  # the variance of all the columns
    reach: float | None = None  # the greatest of the fitted rows' `squares`

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"axis {j + 1}" for j in range(len(self.variances)))

    def project(self, fitted: np.ndarray) -> Projected:
        (x, log_missing), (p, k) = self.filled(fitted - self.origin), self.directions.shape
        scores = x @ self.directions
        with np.errstate(over="ignore"):
            squares = ((x - scores @ self.directions.T) ** 2).sum(1) / self.rest
        log_rest = log_missing - ((p - k) * np.log(2 * np.pi * self.rest) + squares) / 2
        return Projected(scores, log_rest, squares)

    def filled(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows with conditional means in their gaps, and what integrating those out adds to log f.

        With D = σ² Λ⁻¹ − I and A = V′V over a row's gaps, its scores are (I + A D)⁻¹ V′x, where x
        has 0 in the gaps. The gaps are then −V D times the scores.
        """
        gaps, log_missing = np.isnan(centred), np.zeros(len(centred))
        if not len(incomplete := np.flatnonzero(gaps.any(1))):
            return centred, log_missing
        x, d = np.where(gaps, 0, centred), self.rest / self.variances - 1
        parts = (self.directions[gaps[i]] for i in incomplete)
        systems = np.array([own.T @ own for own in parts]) * d + np.eye(len(d))
        scores = np.linalg.solve(systems, (x[incomplete] @ self.directions)[..., None])[..., 0]
        x[incomplete] -= gaps[incomplete] * (scores * d @ self.directions.T)
        log_missing[incomplete] = -np.linalg.slogdet(systems)[1] / 2
        return x, log_missing + gaps.sum(1) * np.log(2 * np.pi * self.rest) / 2

    def draw(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = np.sqrt(self.rest) * rng.standard_normal((len(scores), len(self.origin)))
        return self.origin + noise + (scores - noise @ self.directions) @ self.directions.T

    def moved(self, shift: np.ndarray, factor: float) -> Self:
        """The same for the values shift + factor·x."""
        spreads = {n: getattr(self, n) * factor**2 for n in ("variances", "rest", "total")}
        return replace(self, origin=shift + factor * self.origin, **spreads)


def leading_axes(data: Data, observed: np.ndarray, n_axes: int | None, most: int) -> Projection:
    """In working units. `observed` is the share of each column that has values which vary.

    Without `n_axes`, it takes up to `most`. Gaps are filled anew from the axes of each pass.
    """
    exact = data.n * data.p * min(data.n, data.p) <= EXACT_WORK
    size = min((n_axes or most) + SPARE_AXES, data.p)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((data.p, size)))[0]
    found: Projection | None = None

    def blocks() -> Iterator[np.ndarray]:
        for rows in row_blocks(data.n, data.p):
            x = data.values(rows)
            if data.max_missing:
                x = np.nan_to_num(x) if found is None else found.filled(x)[0]
            x *= np.sqrt(data.frequencies(rows) / data.total_weight)[:, None]
            yield x

    for _ in range(1 if exact and not data.max_missing else PASSES):
        if exact:
            _, widths, axes = np.linalg.svd(np.vstack(list(blocks())), full_matrices=False)
            values, directions, total = widths**2, axes.T, widths @ widths
        else:
            product, total = np.zeros_like(basis), 0.0
            for x in blocks():
                product, total = product + x.T @ (x @ basis), total + np.vdot(x, x)
            values, turn = (array[..., ::-1] for array in np.linalg.eigh(basis.T @ product))
            directions, basis = basis @ turn, np.linalg.qr(product)[0]
        rank = int(np.sum(values > RANK_TOLERANCE**2 * values[0]))
        k = n_axes or min(rank, count_axes(values[:most], total, data.total_weight, observed.sum()))
        if not 0 < k <= rank:
            raise ValueError(
                f"n_axes is {k or 1}, but x has only {rank} to give: that is the rank of its "
                f"{data.n:,} rows and {np.count_nonzero(observed):,} columns that vary. Ask for "
                "fewer."
            )
        rest = (total - values[:k].sum()) / max(observed.sum() - k, 1)
        directions = directions[:, :k] * np.sign(directions[:, :k].sum(0) + 1e-300)
        rest = float(np.clip(rest, LEAST_REST * values[k - 1], values[k - 1]))
        found = Projection(np.zeros(data.p), directions, values[:k], rest, float(total))
    assert found is not None
    return found


def count_axes(values: np.ndarray, total: float, n: float, p: float) -> int:
    """How many of these variances stand above those that noise would give, within limits.

    Noise of variance σ² reaches up to σ² (1 + √(p / n))² (Marchenko and Pastur, 1967), give or take
    a term of Tracy and Widom's. Each axis takes a row's share of the noise with it.
    """
    k = np.arange(min(len(values), max(LEAST_AXES, int(n / ROWS_EACH))))
    rows, columns = np.maximum(n - k - 2, 1), np.maximum(p - k - 1, 1)
    noise, edge = (total - values[k].cumsum()) / (rows * columns), np.sqrt(rows) + np.sqrt(columns)
    above = values[k] > noise * edge * (edge + TRACY_WIDOM * np.cbrt(rows**-0.5 + columns**-0.5))
    return max(LEAST_AXES, int(above.cumprod().sum()))
