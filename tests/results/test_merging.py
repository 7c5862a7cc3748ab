"""Clusters of several components."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from tests.support import blobs

X, LABELS = blobs(240, g=4, apart=5)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(X, columns=[*"abc"])
WORDS = np.where(RNG.random(240) < 0.2 + 0.2 * LABELS, "yes", "no")
MEMBERS = np.array([[1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])


@pytest.fixture(scope="module")
def split():
    return rg.fit(FRAME, 4, model="VV", init=LABELS, bounds=None, tol=1e-12)


@pytest.fixture(scope="module")
def merged(split):
    return split.merge([[0, 2]])


def test_a_cluster_has_the_moments_of_its_rows(split, merged):
    z = split.responsibilities @ MEMBERS.T
    assert (merged.n_components, merged.cluster_of.tolist()) == (3, [0, 1, 0, 2])
    np.testing.assert_allclose(merged.predict_proba(FRAME), z)
    assert (merged.labels == z.argmax(1)).all() and (merged.predict(FRAME) == merged.labels).all()
    np.testing.assert_allclose(merged.weights, z.mean(0), atol=1e-5)
    for k, own in enumerate(z.T):
        covariance = np.cov(X.T, aweights=own, ddof=0)
        np.testing.assert_allclose(merged.means[k], np.average(X, 0, own), atol=1e-4)
        np.testing.assert_allclose(merged.covariances[k], covariance, atol=1e-3)
        np.testing.assert_allclose(merged.estimates["variance"][k], np.diag(covariance), atol=1e-3)
    assert merged.clusters.rows.tolist() == np.bincount(merged.labels).tolist()
    assert set(merged.sample(100)[1]) == {0, 1, 2}


def test_the_density_and_the_criteria_stay(split, merged):
    assert (merged.bic, merged.icl, merged.loglik) == (split.bic, split.icl, split.loglik)
    np.testing.assert_array_equal(merged.score_samples(X), split.score_samples(X))
    assert merged.components is split is split.components
    assert len(merged.params.weights) == len(merged.eigenvectors) == 4
    assert rg.fit(FRAME, 4, init=merged, bounds=None).loglik == pytest.approx(split.loglik)


def test_groups_take_their_places_in_order_and_merge_again(split, merged):
    assert split.merge([[3], [1, 2], [0]]).cluster_of.tolist() == [2, 1, 1, 0]
    assert merged.merge([[1, 2]]).cluster_of.tolist() == [0, 1, 0, 1]
    assert merged.relabel([2, 0, 1]).cluster_of.tolist() == [1, 2, 1, 0]
    named = split.relabel(names=["x", "y", "x", "z"])
    assert (named.classes, named.cluster_of.tolist()) == ([*"xyz"], [0, 1, 0, 2])
    assert named.merge([["y", "z"]]).classes == ["x", "y + z"]
    assert "1 cluster in" in split.merge([range(4)]).summary()


@pytest.mark.parametrize("groups", [[0, 1], [[0, 1], [1, 2]], [[0, 7]], [[]], "ab", 3])
def test_bad_groups_are_refused(split, groups):
    with pytest.raises((TypeError, ValueError), match="groups"):
        split.merge(groups)


def test_it_is_saved_and_pickled(merged, tmp_path):
    merged.save(tmp_path / "m")
    for copy in (rg.load(tmp_path / "m"), pickle.loads(pickle.dumps(merged))):
        np.testing.assert_allclose(copy.predict_proba(X), merged.predict_proba(X))
        assert copy.summary() == merged.summary()
        assert "4 clusters" in copy.components.summary()


@pytest.mark.costly
def test_a_saved_model_merges_as_the_rows_would(tmp_path):
    x = FRAME.assign(likes=WORDS, a=FRAME.a.mask(RNG.random(240) < 0.1))
    fit = rg.fit(x, 4, model="VI", init=LABELS, missing="em")
    fit.save(tmp_path / "m")
    line = ["show", tmp_path / "m", "--names", "x,y,x,z", "--save", tmp_path / "n"]
    result = CliRunner().invoke(app, [*map(str, line), "--report", str(tmp_path / "r.html")])
    assert "3 clusters" in result.stdout
    saved, live = rg.load(tmp_path / "n"), fit.relabel(names=[*"xyxz"])
    np.testing.assert_allclose(saved.clusters, live.clusters, atol=0.03)
    assert saved.entropy == pytest.approx(live.entropy, abs=0.05)
    ours, exact = (own.profile().query("statistic != 'median'").value for own in (saved, live))
    np.testing.assert_allclose(ours, exact, atol=1e-9)
    np.testing.assert_allclose(saved.probabilities.sum(), 1)


def test_inference_is_by_cluster(merged):
    table = merged.bootstrap(64).table
    weights = table.query("parameter == 'weight'")
    np.testing.assert_allclose(weights.estimate, merged.weights)
    expected = np.sqrt(merged.weights * (1 - merged.weights) / 240)
    np.testing.assert_allclose(weights.se, expected, rtol=0.3)
    first = table.query("parameter == 'mean' and component == 0")
    np.testing.assert_allclose(first.se, np.sqrt(np.diag(merged.covariances[0]) / 120), rtol=0.3)
    y = pd.DataFrame({"y": (LABELS % 2 == 0) + RNG.normal(0, 0.5, 240)})
    np.testing.assert_allclose(merged.compare(y).table.estimate, [1, 0, 0], atol=0.2)
    assert (merged.regress(y).table.query("covariate == 'y'").estimate < -2).sum() == 2


@pytest.mark.parametrize("kind", ["clusters", "pairs", "profiles", "uncertainty"])
def test_plots_name_the_clusters(merged, kind):
    figure = merged.plot(kind)
    assert [text.get_text()[0] for text in figure.legends[0].get_texts()] == [*"012"]
    plt.close(figure)


def test_pairs_shows_the_columns_that_are_asked_for(split):
    figure = split.plot("pairs", columns=["c", 0])
    assert [ax.get_xlabel() for ax in figure.axes[1:]] == ["c", "a"]
    plt.close(figure)
    with pytest.raises(ValueError, match="They are 'a', 'b', 'c'"):
        split.plot("pairs", columns=["z"])


def test_a_report_of_many_clusters_opens_with_a_heat_map(merged, tmp_path):
    x, labels = blobs(360, g=9, apart=9)
    for fit, many in ((rg.fit(x, 9, model="EI", init=labels), True), (merged, False)):
        fit.report(tmp_path / "r.html")
        first = (tmp_path / "r.html").read_text("utf-8").partition('<img alt="')[2]
        assert first.startswith("Heat map") == many
