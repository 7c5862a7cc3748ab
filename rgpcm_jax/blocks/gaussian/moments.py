"""The moments of the rows under the memberships of some starts."""

from collections.abc import Iterable

import numpy as np

from rgpcm_jax.engine.assigned import AssignedRows
from rgpcm_jax.kernels.gaussian.types import Moments
from rgpcm_jax.kernels.summaries import Summary, summarise

# Up to this many columns, one matrix product gives the squares of all the components.
PRODUCT_COLUMNS = 32
# That product loses digits where a variance is under this share of the mean square.
CANCELLATION = 1e-3
TINY = 1e-300


def moments_of(
    chunks: Iterable[AssignedRows], diagonal: bool, variances: np.ndarray
) -> Moments[np.ndarray]:
    """Compute each component's size, mean and covariance.

    A missing cell is imputed by its component's mean. It adds that component's variance in its
    column or, if that is 0, the column's overall variance from `variances`.
    """
    summaries = (_summary(chunk, diagonal) for chunk in chunks)
    counts, seen, means, squares = next(summaries)
    for more, also_seen, other_means, other_squares in summaries:
        # Chunks combine by the rule of Chan, Golub and LeVeque.
        share = also_seen / np.maximum(seen + also_seen, TINY)
        diff = (other_means - means) * np.sqrt(seen * share)
        squares += other_squares + (diff**2 if diagonal else diff[..., None] * diff[..., None, :])
        counts = counts + more
        seen = seen + also_seen
        means = means + share * (other_means - means)
    if (unseen := counts[..., None] - seen).any():
        spread = squares if diagonal else np.einsum("...ii->...i", squares)  # a view
        spread += unseen * np.where(spread > 0, spread / np.maximum(seen, TINY), variances)
    sizes = np.maximum(counts, TINY)[..., None]
    return Moments(counts, means, squares / (sizes if diagonal else sizes[..., None]))


def _summary(chunk: AssignedRows, diagonal: bool) -> Summary[np.ndarray]:
    if chunk.offload:
        return chunk.offloaded(summarise, chunk.values, diagonal=diagonal)
    return _on_host(chunk.values, chunk.shares(), diagonal)


def _on_host(values: np.ndarray, z: np.ndarray, diagonal: bool) -> Summary[np.ndarray]:
    """Do what `summarise` does, by one matrix product wherever that keeps the digits."""
    counts = z.sum(-1)
    observed = ~np.isnan(values)
    p = values.shape[-1]
    complete = observed.all()
    x = values if complete else np.where(observed, values, 0)
    seen = counts[..., None] if complete else z @ observed
    means = z @ x / np.maximum(seen, TINY)

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a * b if diagonal else a[..., None] * b[..., None, :]

    def total(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # Long loops are the quicker.
        a = np.ascontiguousarray(a.mT)
        b = np.ascontiguousarray(b.mT)
        products = a * b if diagonal else a[..., None, :] * b[..., None, :, :]
        products = products.reshape(*a.shape[:-2], -1, a.shape[-1])
        return (z @ products.mT).reshape(*means.shape, *([p] if not diagonal else []))

    if diagonal or p <= min(PRODUCT_COLUMNS, counts.size):
        squares = total(x, x)
        raw = (squares if diagonal else np.diagonal(squares, 0, -2, -1)).copy()
        if complete or diagonal:
            squares -= times(seen * means, means)
        else:
            mixed = total(x, observed) * means[..., None, :]
            squares += total(observed, observed) * times(means, means) - mixed - mixed.mT
        inexact = (raw - seen * means**2 < CANCELLATION * raw).any(-1)
    else:
        squares = np.zeros((*means.shape, p))
        inexact = counts > 0
    for *start, k in np.argwhere(inexact).tolist():  # about its own mean, on its own rows
        shares = z[*start, k]
        rows: tuple = (*start[: x.ndim - 2], np.flatnonzero(shares))
        d = (x[rows] - means[*start, k]) * np.sqrt(shares[rows[-1], None])
        d = d if complete else d * observed[rows]
        squares[*start, k] = (d * d).sum(0) if diagonal else d.T @ d
    return Summary(counts, seen, means, squares)
