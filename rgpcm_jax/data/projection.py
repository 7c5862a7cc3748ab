"""Project wide data onto their leading principal axes, along which alone components differ.

With V the principal axes and Λ their variances, all the rows together have the covariance
V Λ V′ + σ² (I − V V′). A row's density is the mixture's at its scores V′x, times a spherical
Gaussian's at its residual. Nothing here has p × p entries, unless there are more rows than columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.sample import RANK_TOLERANCE
from rgpcm_jax.engine.data import Data
from rgpcm_jax.errors import InputError, spelled

# A full SVD is used up to EXACT_WORK operations, and then subspace iteration with spare vectors.
EXACT_WORK = 4e9
PASSES = 6
SPARE_AXES = 16
# Without `n_axes`, each principal axis beyond the first LEAST_AXES needs ROWS_EACH rows.
LEAST_AXES = 2
ROWS_EACH = 10
# σ² stays above this share of the last variance in Λ, since the residuals may all be zero.
LEAST_RESIDUAL = 1e-6
TRACY_WIDOM = 2.02  # the 99th percentile of the Tracy–Widom distribution


class Projected(NamedTuple):
    scores: np.ndarray  # (n, k)
    log_residual: np.ndarray  # (n,): the log-density of each row's residual
    squares: np.ndarray  # (n,): each residual's squared length, over σ²


@dataclass(frozen=True, eq=False)
class Projection:
    """The principal axes and their variances, in the fitted units of the columns."""

    origin: np.ndarray  # (p,)
    directions: np.ndarray  # (p, k) V
    variances: np.ndarray  # (k,) Λ
    residual_variance: float  # σ²
    total: float  # the variance of all the columns
    reach: float | None = None  # the greatest of the fitted rows' `squares`

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"axis {j + 1}" for j in range(len(self.variances)))

    def project(self, fitted: np.ndarray) -> Projected:
        x, log_missing = self.filled(fitted - self.origin)
        p, k = self.directions.shape
        scores = x @ self.directions
        with np.errstate(over="ignore"):
            squares = ((x - scores @ self.directions.T) ** 2).sum(1) / self.residual_variance
        log_residual = (
            log_missing - ((p - k) * np.log(2 * np.pi * self.residual_variance) + squares) / 2
        )
        return Projected(scores, log_residual, squares)

    def filled(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Impute conditional means, and return what integrating out missing cells adds to log f.

        With D = σ² Λ⁻¹ − I and A = V′V over a row's missing cells, its scores are (I + A D)⁻¹ V′x,
        where x has 0 in those cells. Their conditional means are then −V D times the scores.
        """
        missing = np.isnan(centred)
        log_missing = np.zeros(len(centred))
        if not len(incomplete := np.flatnonzero(missing.any(1))):
            return centred, log_missing
        x = np.where(missing, 0, centred)
        d = self.residual_variance / self.variances - 1
        parts = (self.directions[missing[i]] for i in incomplete)
        systems = np.array([part.T @ part for part in parts]) * d + np.eye(len(d))
        scores = np.linalg.solve(systems, (x[incomplete] @ self.directions)[..., None])[..., 0]
        x[incomplete] -= missing[incomplete] * (scores * d @ self.directions.T)
        log_missing[incomplete] = -np.linalg.slogdet(systems)[1] / 2
        return x, log_missing + missing.sum(1) * np.log(2 * np.pi * self.residual_variance) / 2

    def usual_squares(self, n: float) -> float:
        """Return a limit for new rows' `squares`, as the axes lie nearer to the `n` fitted rows."""
        p, k = self.directions.shape
        return (self.reach or 4 * (p - k)) * (1.1 + 3 * (k + 1) / n)

    def draw(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = np.sqrt(self.residual_variance) * rng.standard_normal(
            (len(scores), len(self.origin))
        )
        return self.origin + noise + (scores - noise @ self.directions) @ self.directions.T

    def affine(self, shift: np.ndarray, factor: float) -> Self:
        """Return the projection for the values shift + factor·x."""
        spreads = {
            n: getattr(self, n) * factor**2 for n in ("variances", "residual_variance", "total")
        }
        return replace(self, origin=shift + factor * self.origin, **spreads)


def leading_axes(data: Data, observed: np.ndarray, n_axes: int | None, most: int) -> Projection:
    """Find the principal axes in working units: `n_axes` of them, or else up to `most`.

    `observed` is each column's observed share (0 if constant). Each pass re-imputes missing cells.
    """
    exact = data.n * data.p * min(data.n, data.p) <= EXACT_WORK
    size = min((n_axes or most) + SPARE_AXES, data.p)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((data.p, size)))[0]
    latest: Projection | None = None

    def blocks() -> Iterator[np.ndarray]:
        for rows in row_blocks(data.n, data.p):
            x = data.values(rows)
            if data.max_missing:
                x = np.nan_to_num(x) if latest is None else latest.filled(x)[0]
            x *= np.sqrt(data.frequencies(rows) / data.total_weight)[:, None]
            yield x

    for _ in range(1 if exact and not data.max_missing else PASSES):
        if exact:
            _, widths, vt = np.linalg.svd(np.vstack(list(blocks())), full_matrices=False)
            values = widths**2
            directions = vt.T
            total = widths @ widths
        else:
            product = np.zeros_like(basis)
            total = 0.0
            for x in blocks():
                product = product + x.T @ (x @ basis)
                total = total + np.vdot(x, x)
            values, turn = (array[..., ::-1] for array in np.linalg.eigh(basis.T @ product))
            directions = basis @ turn
            basis = np.linalg.qr(product)[0]
        rank = int(np.sum(values > RANK_TOLERANCE**2 * values[0]))
        k = n_axes or min(rank, count_axes(values[:most], total, data.total_weight, observed.sum()))
        if not 0 < k <= rank:
            raise InputError(
                f"{spelled('n_axes')} is {k or 1}, but {spelled('x')} has only {rank} to give: "
                f"that is the rank of its {data.n:,} rows and {np.count_nonzero(observed):,} "
                "columns that vary. Ask for fewer."
            )
        residual = (total - values[:k].sum()) / max(observed.sum() - k, 1)
        directions = directions[:, :k] * np.sign(directions[:, :k].sum(0) + 1e-300)
        residual = float(np.clip(residual, LEAST_RESIDUAL * values[k - 1], values[k - 1]))
        latest = Projection(np.zeros(data.p), directions, values[:k], residual, float(total))
    assert latest is not None
    return latest


def count_axes(values: np.ndarray, total: float, n: float, p: float) -> int:
    """Count the variances that exceed what noise would give, within limits.

    Noise of variance σ² reaches up to σ² (1 + √(p / n))² (Marchenko and Pastur, 1967), plus a
    Tracy–Widom term. Each principal axis removes one row's share of the noise.
    """
    k = np.arange(min(len(values), max(LEAST_AXES, int(n / ROWS_EACH))))
    rows = np.maximum(n - k - 2, 1)
    columns = np.maximum(p - k - 1, 1)
    noise = (total - values[k].cumsum()) / (rows * columns)
    return max(LEAST_AXES, int((values[k] > noise * noise_edge(rows, columns)).cumprod().sum()))


def noise_edge(rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
    """Return the 99th percentile of the greatest eigenvalue of X′X, for standard normal X."""
    a = np.sqrt(rows)
    b = np.sqrt(columns)
    return (a + b) * (a + b + TRACY_WIDOM * np.cbrt(1 / a + 1 / b))
