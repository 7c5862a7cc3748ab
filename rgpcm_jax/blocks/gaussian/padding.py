"""Blank columns, which let one program serve tables of several widths.

They come first and hold zeros. Each keeps its own axis, also among the first, and the variance
1/2π, at which it adds nothing to a log-density.
"""

from math import pi

import numpy as np

from rgpcm_jax.blocks.gaussian.types import Ellipsoids, Moments, Tails
from rgpcm_jax.em.block import widen

WIDTHS = (4, 6, 10, 14, 20, 26, 32)
MOST_BLANKS = 5
BLANK_VARIANCE = 1 / (2 * pi)


def pad_params(
    params: Ellipsoids[np.ndarray], g: int, width: int | None, frames: int
) -> Ellipsoids[np.ndarray]:
    """To `g` components and `frames` matrices of axes, and with a `width`, to so many columns."""
    means, eigenvalues, axes, *_ = params
    (count, _, p), dtype = means.shape, means.dtype
    size = width or p
    if frames:
        whole = np.empty((count, frames, size, size), dtype)
        whole[:] = np.eye(size)
        if axes is not None:  # shared axes are copied for every component
            whole[:, : frames if axes.shape[1] == 1 else axes.shape[1], -p:, -p:] = axes
        axes = whole
    blanks = None if width is None else np.full(count, width - p, dtype)
    means, eigenvalues = _pad(means, g, size), _pad(eigenvalues, g, size, BLANK_VARIANCE)
    return params._replace(means=means, eigenvalues=eigenvalues, axes=axes, blanks=blanks)


def pad_moments(moments: Moments[np.ndarray], g: int, size: int, full: bool) -> Moments[np.ndarray]:
    counts, means, scatter, tails = moments
    if full and scatter.ndim == 3:
        scatter = scatter[..., None] * np.eye(means.shape[2], dtype=means.dtype)
    tails = tails and Tails(widen(tails.weighted_counts, g), tails.score)
    return Moments(widen(counts, g), _pad(means, g, size), _pad(scatter, g, size), tails)


def unpad(
    params: Ellipsoids[np.ndarray], moments: Moments[np.ndarray], p: int, frames: int
) -> tuple[Ellipsoids[np.ndarray], Moments[np.ndarray]]:
    """To the `p` real columns, and `frames` matrices of axes. W may stand for every S_g."""
    means, eigenvalues, axes, *_ = params
    axes = axes[:, :frames, -p:, -p:] if axes is not None and frames else None
    scatter = moments.scatter
    if scatter.ndim == 4:
        scatter = scatter[..., -p:, :] if frames else np.diagonal(scatter, 0, 2, 3)
    scatter = np.broadcast_to(scatter[..., -p:], (*moments.counts.shape, *[p] * (scatter.ndim - 2)))
    return (
        params._replace(
            means=means[..., -p:], eigenvalues=eigenvalues[..., -p:], axes=axes, blanks=None
        ),
        moments._replace(means=moments.means[..., -p:], scatter=scatter),
    )


def _pad(array: np.ndarray, g: int, size: int, fill: float = 0) -> np.ndarray:
    count, real, *sides = array.shape
    whole = np.full((count, g, *[size] * len(sides)), fill, array.dtype)
    whole[:, :real, *[slice(-side, None) for side in sides]] = array
    return whole
