"""The moments that a start gives the first M-step."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from rgpcm_jax.blocks.gaussian import first_moments
from rgpcm_jax.starts.base import one_hot
from rgpcm_jax.starts.partitions import kmeans
from tests.support import blobs


@pytest.mark.parametrize("diagonal", [False, True])
def test_moments_match_numpy_in_pieces_and_one_component_at_a_time(diagonal, monkeypatch):
    x, labels = blobs()
    weights = np.random.default_rng(0).random(len(x))
    z = one_hot(labels, 3) * weights
    pieces = [(x[rows], z[:, rows]) for rows in (slice(50), slice(50, None))]
    for few in (0, x.size):
        monkeypatch.setattr(first_moments, "FEW_CELLS", few)
        moments = first_moments.moments_of(pieces, diagonal, x.var(0))
        for k in range(3):
            mine = labels == k
            covariance = np.cov(x[mine].T, aweights=weights[mine], ddof=0)
            assert moments.counts[k] == pytest.approx(weights[mine].sum())
            np.testing.assert_allclose(moments.means[k], np.average(x[mine], 0, weights[mine]))
            np.testing.assert_allclose(
                moments.scatter[k], np.diag(covariance) if diagonal else covariance
            )


def test_kmeans_in_stacks_and_in_float32_ends_where_scikit_learn_would_stay():
    sets = np.array([blobs(300, seed=seed)[0] for seed in range(3)])
    for rough in (False, True):
        found = kmeans(sets, np.ones(300), 4, np.random.default_rng(0), 5, rough)
        for x, labels in zip(sets, found, strict=True):
            centres = np.array([x[labels == k].mean(0) for k in range(4)])
            peer = KMeans(4, init=centres, n_init=1).fit(x)
            assert (peer.labels_ == labels).all()
            assert peer.inertia_ < 1.03 * KMeans(4, n_init=20, random_state=0).fit(x).inertia_
