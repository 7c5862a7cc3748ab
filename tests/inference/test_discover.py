"""`discover`."""

from collections import OrderedDict

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.engine import compiling
from tests.support import blobs

X, LABELS = blobs(apart=9)
FEW = range(1, 5)
RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=(120, 3)) @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]]

pytestmark = pytest.mark.slow


def test_skewed_clusters_in_any_units():
    found = rg.discover(np.exp(X / 2) * [1, 1e4, 1e-3], FEW)
    assert isinstance(found, rg.Selection)
    assert adjusted_rand_score(LABELS, found.best.labels) > 0.95
    assert (found.best.family, (found.best.powers != 1).any()) == ("gaussian", True)
    assert (found.p_value, found.alternatives[0]) == (None, found.best)
    assert found.stability.min() > 0.9
    assert "Several clusters fit better than one" in found.summary()


@pytest.mark.parametrize(
    "x",
    [
        NORMAL,
        NORMAL * np.sqrt(5 / RNG.chisquare(5, (120, 1))),
        np.exp(NORMAL),
        np.vstack([NORMAL, [10, 10, 10]]),
    ],
    ids=["Gaussian", "t", "log-normal", "an outlier"],
)
def test_one_cluster_is_reported_with_the_best_split_beside_it(x):
    found = rg.discover(x, FEW)
    assert found.best.n_components == 1
    assert found.p_value is None or found.p_value > 0.05
    assert found.alternatives[1].n_components > 1
    assert "no evidence of more than one cluster" in found.summary()


def test_close_calls_are_settled_by_simulation():
    """Groups this near are found in about 85% of sets."""
    sets = np.random.default_rng(1).normal(size=(8, 120, 3))
    sets[:, ::2, 0] += 3.6
    found = [rg.discover(x, FEW) for x in sets]
    assert sum(f.best.n_components == 2 and (f.p_value or 1) <= 0.05 for f in found) >= 5


def test_wine_has_three_clusters_for_five_programs(compilations, monkeypatch):
    monkeypatch.setattr(compiling, "_loaded", OrderedDict())
    x, cultivars = rg.datasets.wine()
    assert adjusted_rand_score(cultivars, rg.discover(x).best.labels) > 0.85
    assert len(compilations) <= 5


def test_a_few_outliers_are_no_cluster():
    found = rg.discover(np.vstack([X, NORMAL[:3] + np.array([30, -30, 0])]), range(1, 6))
    assert found.best.n_components == 3
    assert adjusted_rand_score(LABELS, found.best.labels[:120]) > 0.95


@pytest.mark.parametrize("distance", [30, 100])
def test_a_gross_outlier_hides_no_clusters(distance):
    x, labels = blobs(g=2, apart=12)
    x = np.vstack([x, distance * np.array([1, -1, 1])])
    for found in (rg.discover(x, FEW), rg.discover(x, 2)):
        assert adjusted_rand_score(labels, found.best.labels[:120]) > 0.95


def test_a_single_number_fixes_the_clusters_and_the_data_options_apply():
    known = np.where(np.arange(120) < 6, 2 - LABELS, -1)
    found = rg.discover(X, 3, known_labels=known, sample_weight=np.arange(120) % 2 + 1)
    assert (found.best.labels == 2 - LABELS).mean() > 0.97
    with pytest.raises(TypeError, match="scale"):
        rg.discover(X, scale=False)
