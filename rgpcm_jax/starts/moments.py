"""The moments of a start. Centring each block in float64 keeps them exact for any data."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rgpcm_jax.kernels.types import Moments

# A start that gives the noise component no rows still gives it this share, or it could never grow.
NOISE_SHARE = 0.05

Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, frequencies, labels or (n, G) shares


def moments_of(blocks: Iterable[Block], g: int, sd: np.ndarray, diagonal: bool, noise: bool) -> Any:
    """Each component's size, mean and covariance.

    A missing cell stands at its component's mean, with that component's variance in its column.
    """
    p, total = len(sd), 0.0
    counts, seen, means = np.zeros(g), np.zeros((g, p)), np.zeros((g, p))
    scatter = np.zeros((g, p) if diagonal else (g, p, p))
    for values, frequencies, membership in blocks:
        total += frequencies.sum()
        has_gaps = np.isnan(values).any()
        for k in range(g):
            share = membership == k if membership.ndim == 1 else membership[:, k]
            rows = np.flatnonzero(share)
            z, d = frequencies[rows] * share[rows], values[rows]
            size = observed = z.sum()
            if size == 0:
                continue
            if has_gaps:
                gaps = np.isnan(d)
                d[gaps], observed = 0, z @ ~gaps
            middle = z @ d / np.maximum(observed, 1e-300)
            d -= middle
            if has_gaps:
                d[gaps] = 0
            d *= np.sqrt(z)[:, None]
            scatter[k] += (d * d).sum(0) if diagonal else d.T @ d
            share_new = observed / np.maximum(seen[k] + observed, 1e-300)
            if counts[k]:  # blocks combine by the rule of Chan, Golub and LeVeque
                apart = (middle - means[k]) * np.sqrt(seen[k] * share_new)
                scatter[k] += apart**2 if diagonal else np.outer(apart, apart)
            means[k] += share_new * (middle - means[k])
            counts[k] += size
            seen[k] += observed

    variances = scatter if diagonal else np.einsum("gii->gi", scatter)  # a view
    variances += (counts[:, None] - seen) * np.where(
        variances > 0, variances / np.maximum(seen, 1e-300), sd**2
    )
    scatter /= np.expand_dims(np.maximum(counts, 1e-300), tuple(range(1, scatter.ndim)))
    noise_count = None
    if noise:
        left = total - counts.sum()
        noise_count = np.float64(left if left > 1e-6 * total else NOISE_SHARE * total)
    return Moments(counts, means, scatter, noise_count)  # type: ignore[arg-type]


def moments_of_partition(
    values: np.ndarray, weights: np.ndarray, labels: np.ndarray, g: int, diagonal: bool
) -> Any:
    """The same for a few rows with no gaps or noise, where a loop over components is the cost.

    `values` and `labels` may be stacks of data sets.
    """
    members = (labels[..., None, :] == np.arange(g)[:, None]) * weights
    counts = members.sum(-1)
    shares = members / np.maximum(counts, 1e-300)[..., None]
    means = shares @ values
    d = values - np.take_along_axis(means, labels[..., None], axis=-2)
    if diagonal:
        return Moments(counts, means, shares @ (d * d))
    return Moments(
        counts, means, (shares[..., None, :] * d.mT[..., None, :, :]) @ d[..., None, :, :]
    )
