"""The moments that a start gives the first M-step."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.impute import KNNImputer

from rgpcm_jax.blocks.gaussian import first_moments
from rgpcm_jax.blocks.gaussian.split import mergers, splits
from rgpcm_jax.options.checks import checked
from rgpcm_jax.problem.matrix import as_matrix
from rgpcm_jax.problem.pose import pose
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


@pytest.mark.parametrize("diagonal", [False, True])
def test_splits_and_mergers_keep_the_mean_and_covariance_of_the_whole(diagonal):
    x, labels = blobs(g=4)
    moments = first_moments.moments_of([(x, one_hot(labels, 4) * 1.0)], diagonal, x.var(0))
    for found, g in ((splits(moments, 2), 5), (mergers(moments, 2), 3)):
        assert found.counts.shape == (2, g)
        for counts, means, scatter in zip(*found[:3], strict=True):
            np.testing.assert_allclose(counts @ means / 120, x.mean(0))
            within = scatter if diagonal else np.diagonal(scatter, 0, 1, 2)
            np.testing.assert_allclose(counts @ (within + (means - x.mean(0)) ** 2) / 120, x.var(0))


def test_gaps_are_filled_for_the_starts_as_scikit_learn_would():
    x = blobs(p=5)[0]
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    sample = pose(as_matrix(x), checked(missing="em", scale=True)).sample
    np.testing.assert_allclose(
        sample.standardised, KNNImputer(n_neighbors=3).fit_transform(sample.values)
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
