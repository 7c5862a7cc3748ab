"""Partitions, and the moments that they give the first M-step."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.cluster import KMeans
from sklearn.impute import KNNImputer
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.arrays import take
from rgpcm_jax.blocks.gaussian import moments as first
from rgpcm_jax.data.checks import checked
from rgpcm_jax.data.matrix import as_matrix
from rgpcm_jax.data.problem import preprocess
from rgpcm_jax.engine.assigned import AssignedRows, Offload
from rgpcm_jax.search import partitions
from tests.support import blobs


@pytest.fixture(params=["host", "accelerator"])
def device(request):
    """A CPU stands in for the accelerator."""
    return jax.devices()[0] if request.param == "accelerator" else None


@pytest.mark.parametrize("diagonal", [False, True])
def test_moments_match_numpy_in_pieces_and_one_component_at_a_time(diagonal, device, monkeypatch):
    x, labels = blobs()
    weights = np.random.default_rng(0).random(len(x))
    offload = device and Offload(device, 128, 4)
    pieces = [
        AssignedRows(x[rows], weights[rows], labels[None, rows], 3, offload)
        for rows in (slice(50), slice(50, None))
    ]
    for columns in (0, 3):
        monkeypatch.setattr(first, "PRODUCT_COLUMNS", columns)
        moments = take(first.moments_of(pieces, diagonal, x.var(0)), 0)
        for k in range(3):
            mine = labels == k
            covariance = np.cov(x[mine].T, aweights=weights[mine], ddof=0)
            assert moments.counts[k] == pytest.approx(weights[mine].sum())
            np.testing.assert_allclose(moments.means[k], np.average(x[mine], 0, weights[mine]))
            np.testing.assert_allclose(
                moments.scatter[k], np.diag(covariance) if diagonal else covariance
            )


@pytest.mark.parametrize("distance", [0, 1e7])
def test_moments_of_many_starts_keep_their_digits_beside_missing_values(distance, device):
    x, labels = blobs()
    x += distance * labels[:, None]
    x[::7, 1] = np.nan
    rows = AssignedRows(
        x, np.ones(120), np.array([labels] * 2), 3, device and Offload(device, 128, 4)
    )
    found = first.moments_of([rows], False, 1.0)
    for k, own in ((k, x[labels == k]) for k in range(3)):
        d = np.nan_to_num(own - np.nanmean(own, 0))
        expected = d.T @ d / len(d)
        np.fill_diagonal(expected, np.nanvar(own, 0))
        np.testing.assert_allclose(found.scatter[:, k], [expected] * 2, atol=1e-7)


@pytest.mark.parametrize("g", [1, 2, 7, 120])
def test_a_cut_of_the_tree_is_scipys(g, device):
    x = blobs()[0]
    labels = partitions.cut_tree(partitions.grow_tree(x, device), g)
    assert adjusted_rand_score(labels, fcluster(ward(x), g, "maxclust")) == 1
    assert set(labels) == set(range(g))


def test_a_tree_of_tied_rows_keeps_equal_rows_together(device):
    x = np.random.default_rng(0).integers(3, size=(100, 2)) * 1.0
    labels = partitions.cut_tree(partitions.grow_tree(x, device), 9)
    assert adjusted_rand_score(labels, x @ [1, 3]) == 1


def test_missing_cells_are_filled_for_the_starts_as_scikit_learn_would():
    x = blobs(p=5)[0]
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    sample = preprocess(as_matrix(x), checked(missing="em", scale=True)).sample
    np.testing.assert_allclose(
        sample.standardised, KNNImputer(n_neighbors=3).fit_transform(sample.values)
    )


def test_kmeans_of_many_sets_and_sizes_at_once_ends_where_scikit_learn_would_stay(device):
    sets, rng = np.array([blobs(300, seed=seed)[0] for seed in range(3)]), np.random.default_rng(0)
    requests = [
        partitions.KMeans(sets[..., :d], np.ones((3, 300)), g, rng, 5) for g, d in ((4, 3), (2, 2))
    ]
    for request, found in zip(requests, partitions.kmeans(requests, device=device), strict=True):
        for x, centres in zip(request.x, found, strict=True):
            peer = KMeans(request.g, init=centres, n_init=1).fit(x)
            assert (peer.labels_ == partitions.nearest(x, centres)).all()
            assert (
                peer.inertia_ < 1.03 * KMeans(request.g, n_init=20, random_state=0).fit(x).inertia_
            )


@pytest.mark.parametrize("init", ["kmeans", "points", "hierarchical"])
def test_a_named_start_sees_the_numbers_beside_a_category(init):
    """By a word of two levels alone, a third group would be one row, or none."""
    x, labels = blobs()
    table = pd.DataFrame(x).assign(word=np.random.default_rng(0).choice(["u", "v"], len(x)))
    options = {"model": "VI", "bounds": None, "schedule": "none"}
    fit = rg.fit(table, 3, init=init, n_starts=6, **options)
    assert fit.starts.status[0] == "converged"
    assert (fit.starts.status == "converged").sum() >= 5
    assert fit.loglik >= rg.fit(table, 3, init=labels, **options).loglik - 0.01
