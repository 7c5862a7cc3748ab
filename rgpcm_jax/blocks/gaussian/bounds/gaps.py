"""The pooled covariance of rows with gaps, by EM on the host. `estep/gaps.py` has the equations."""

import numpy as np

from rgpcm_jax.blocks.gaussian.first_moments import moments_of
from rgpcm_jax.constraints import Pair
from rgpcm_jax.engine.data import one_hot
from rgpcm_jax.problem.sample import Sample

MAX_ITER = 200


def pooled_with_gaps(sample: Sample, labels: np.ndarray, floor: float, tol: float) -> Pair:
    """The extreme eigenvalues of W, from a partition in which −1 is noise."""
    x, weights, missing = sample.values, sample.weights, np.isnan(sample.values)
    z, (n, p) = one_hot(labels, labels.max() + 1) * weights, x.shape
    counts, means, scatter, _ = moments_of([(x, z)], False, sample.sd**2)
    squares, last = np.tensordot(counts, scatter, 1), np.nan
    slots = np.argsort(~missing, axis=1, kind="stable")[:, : missing.sum(1).max()]
    rows, cells = np.arange(n)[:, None], slots[:, :, None] * p + slots[:, None]
    real = missing[rows, slots][:, :, None] & missing[rows, slots][:, None]
    ranges = sample.data.log_ranges
    for _ in range(MAX_ITER):
        values, axes = np.linalg.eigh(squares / counts.sum())
        values = np.maximum(values, floor)
        precision = axes / values @ axes.T
        blocks = np.where(real, precision.ravel()[cells], np.eye(slots.shape[1]))
        unseen, d = np.linalg.inv(blocks) * real, np.where(missing, 0, x - means[:, None])
        d[:, rows, slots] -= np.einsum("nij,gnj->gni", unseen, (d @ precision)[:, rows, slots])
        log_det = np.log(values).sum() + np.linalg.slogdet(blocks)[1]
        deviance = np.einsum("gni,gni->gn", d @ precision, d) + log_det
        deviance += (~missing).sum(1) * np.log(2 * np.pi)
        joint = np.log(counts / weights.sum())[:, None] - deviance / 2
        if ranges is not None and labels.min() < 0:
            share = max(1 - counts.sum() / weights.sum(), 1e-300)
            joint = np.vstack([joint, np.log(share) - ~missing @ ranges])
        density = np.logaddexp.reduce(joint)
        z, loglik = (np.exp(joint - density) * weights)[: len(counts)], weights @ density
        if abs(loglik - last) < tol * (1 + abs(loglik)) or not z.any(1).all():
            break
        counts, last = z.sum(1), loglik
        shift = np.einsum("gn,gni->gi", z, d) / counts[:, None]
        d = ((d - shift[:, None]) * np.sqrt(z)[..., None]).reshape(-1, p)
        filled = np.bincount(cells.ravel(), (unseen * z.sum(0)[:, None, None]).ravel(), p * p)
        means, squares = means + shift, d.T @ d + filled.reshape(p, p)
    return float(values[0]), float(values[-1])
