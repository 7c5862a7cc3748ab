"""The moments of a start. Centring each piece in float64 keeps them exact for any data."""

from collections.abc import Iterable

import numpy as np

from rgpcm_jax.blocks.gaussian.types import Moments
from rgpcm_jax.em.block import Piece

# Beyond this many cells, each component looks only at its own rows.
FEW_CELLS = 5000
TINY = 1e-300


def moments_of(
    pieces: Iterable[Piece], diagonal: bool, variances: np.ndarray
) -> Moments[np.ndarray]:
    """Each component's size, mean and covariance.

    A missing cell stands at its component's mean, with that component's variance in its column, or
    else with the column's own, from `variances`.
    """
    each = (_summarise(values, z, diagonal) for values, z in pieces)
    counts, seen, means, squares = next(each)
    for more, also_seen, other_means, other_squares in each:
        # Pieces combine by the rule of Chan, Golub and LeVeque.
        share = also_seen / np.maximum(seen + also_seen, TINY)
        gap = (other_means - means) * np.sqrt(seen * share)
        squares += other_squares + (gap**2 if diagonal else gap[..., None] * gap[..., None, :])
        counts, seen, means = counts + more, seen + also_seen, means + share * (other_means - means)
    if (unseen := counts[..., None] - seen).any():
        spread = squares if diagonal else np.einsum("...ii->...i", squares)  # a view
        spread += unseen * np.where(spread > 0, spread / np.maximum(seen, TINY), variances)
    sizes = np.maximum(counts, TINY)[..., None]
    return Moments(counts, means, squares / (sizes if diagonal else sizes[..., None]))


def _summarise(values: np.ndarray, z: np.ndarray, diagonal: bool) -> tuple[np.ndarray, ...]:
    """Σ z, the same over each column's observed cells, the means, and the squares about them."""
    counts, gaps = z.sum(-1), np.isnan(values)
    seen, has_gaps = counts[..., None], gaps.any()
    if has_gaps:
        values, seen = np.where(gaps, 0, values), z @ ~gaps
    means = z @ values / np.maximum(seen, TINY)

    def squares(components: slice, rows: slice | np.ndarray) -> np.ndarray:
        d = values[..., None, rows, :] - means[..., components, None, :]
        d *= np.sqrt(z[..., components, rows])[..., None]
        if has_gaps:
            d *= ~gaps[..., None, rows, :]
        return (d * d).sum(-2) if diagonal else d.mT @ d

    if z.ndim > 2 or values.size < FEW_CELLS:
        return counts, seen, means, squares(slice(None), slice(None))
    own = [squares(slice(k, k + 1), np.flatnonzero(z[k])) for k in range(len(z))]
    return counts, seen, means, np.concatenate(own)
