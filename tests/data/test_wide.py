"""Wide tables, on their leading axes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.data import projection
from tests.support import assert_same_fit, naive_log_joint, survey

RNG, LABELS = np.random.default_rng(0), np.arange(120) % 2
X = RNG.normal(size=(120, 3)) @ RNG.normal(size=(3, 60)) / 2 + RNG.normal(size=(120, 60)) + 5
X[:, :10] += 4 * LABELS[:, None]
INCOMPLETE = np.where(RNG.random(X.shape) < 0.05, np.nan, X)


@pytest.fixture(scope="module")
def fit():
    return rg.fit(X, 2, n_axes=3, n_starts=4)


@pytest.mark.parametrize(("model", "scale"), [("VV", False), ("EI", True)])
def test_it_is_a_density_over_all_the_columns(model, scale, tmp_path):
    fit = rg.fit(X, 2, model=model, scale=scale, n_axes=3, n_starts=4)
    naive = logsumexp(naive_log_joint(fit, X), axis=1)
    np.testing.assert_allclose(fit.score_samples(X), naive)
    assert fit.loglik == fit.loglik_trace[-1] == pytest.approx(naive.sum())
    assert fit.bounds[0] <= fit.eigenvalues.min()
    fit.save(tmp_path / "m")
    loaded = rg.load(tmp_path / "m")
    assert (loaded.n_axes, loaded.summary()) == (3, fit.summary())
    np.testing.assert_array_equal(loaded.score_samples(X), fit.score_samples(X))
    np.testing.assert_array_equal(loaded.predict(X), fit.labels)


def test_one_component_is_probabilistic_pca():
    fit, peer = rg.fit(X, 1, n_axes=3, bounds=None), PCA(3, svd_solver="full").fit(X)
    np.testing.assert_allclose(fit.covariances[0], peer.get_covariance() * 119 / 120, atol=1e-9)
    incomplete = rg.fit(X, 1, n_axes=3, bounds=None, missing="em")
    np.testing.assert_allclose(
        incomplete.score_samples(INCOMPLETE), naive_log_joint(incomplete, INCOMPLETE)[:, 0]
    )
    row, (mean,), (cov,) = INCOMPLETE[0], fit.means, fit.covariances
    seen = ~np.isnan(row)
    expected = mean + cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], (row - mean)[seen])
    np.testing.assert_allclose(fit.impute(INCOMPLETE)[0], expected)


def test_subspace_iteration_finds_the_same_axes(fit, monkeypatch):
    monkeypatch.setattr(projection, "EXACT_WORK", 0)
    assert_same_fit(rg.fit(X, 2, n_axes=3, n_starts=4), fit, 1e-3)


def test_draws_have_the_moments_of_the_fit(fit):
    x, labels = fit.sample(20_000)
    np.testing.assert_allclose(x[labels == 0].mean(0), fit.means[0], atol=0.1)
    np.testing.assert_allclose(np.cov(x[labels == 0].T), fit.covariances[0], atol=0.25)


def test_weights_missing_cells_categories_and_constant_columns(fit):
    times, options = 1 + np.arange(120) % 3, {"n_axes": 3, "n_starts": 4}
    weighted = rg.fit(X, 2, sample_weight=times, **options)
    assert_same_fit(weighted, rg.fit(X.repeat(times, 0), 2, **options), 1e-5)
    padded = rg.fit(np.column_stack([X, np.ones(120)]), 2, **options)
    np.testing.assert_allclose(padded.means[:, :-1], fit.means, atol=1e-6)
    x = pd.DataFrame(INCOMPLETE).add_prefix("g").assign(answer=survey(120)[0].q0)
    mixed = rg.fit(x, 2, missing="em", **options)
    assert adjusted_rand_score(LABELS, mixed.labels) == 1
    assert mixed.score_samples(x).sum() == pytest.approx(mixed.loglik)
    assert list(mixed.sample(3)[0]) == list(mixed.relevance.index) == list(x)
    assert not mixed.impute(x).isna().any(axis=None)
    assert {"axis 1", "answer"} < set(mixed.bootstrap(8).table.column)


def test_discover_turns_to_the_axes_by_itself():
    found = rg.discover(X, range(1, 5))
    assert (found.best.n_axes, adjusted_rand_score(LABELS, found.best.labels)) == (4, 1)
    assert "% of the variance" in found.summary().replace("\n", " ")
    assert set(found.best.relevance.nlargest(10).index) == set(range(10))
    assert "axis" in found.best.plot().axes[0].get_xlabel()
    assert len(found.best.plot("profiles").axes[0].lines[-1].get_xdata()) == 60
    assert (
        rg.discover(
            X[:, 9:] - 4 * LABELS[:, None] * (np.arange(51) == 0), range(1, 5)
        ).best.n_components
        == 1
    )


@pytest.mark.slow
def test_nothing_of_p_by_p_is_made(fit, tmp_path):
    x = np.tile(X, 100)
    tracemalloc.start()
    model = rg.ConstrainedGaussianMixture(2, n_axes=3, n_init=4).fit(x)
    model.fit_.save(tmp_path / "m"), model.fit_.summary(), model.sample(5), model.score(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.shape[1] ** 2 / 3
    small = rg.ConstrainedGaussianMixture(2, n_axes=3, n_init=4, random_state=0).fit(X)
    np.testing.assert_allclose(small.covariances_, fit.covariances)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X[:20], {"n_axes": 25}, "only 19 to give"),
        (np.tile(X[:, :2], 3), {"n_axes": 3}, "only 2 to give"),
        (X, {"n_axes": 0}, "n_axes"),
        (X, {"n_axes": 2, "transform": "power"}, "mixes the columns"),
    ],
)
def test_axes_that_cannot_be(x, options, cause, compilations):
    with pytest.raises(ValueError, match=cause):
        rg.fit(x, 2, **options)
    assert not compilations


@pytest.mark.parametrize("kind", ["correlated", "counts"])
def test_clusters_that_differ_a_little_in_every_column_are_found(kind):
    rng, classes = np.random.default_rng(3), np.arange(150) % 3
    means = 0.18 * rng.normal(size=(3, 8000))[classes]
    factor = 0.3 * rng.normal(size=(150, 1)) * rng.normal(size=8000)
    x = rng.poisson(np.exp(means)) if kind == "counts" else rng.normal(means + factor)
    best = rg.discover(x).best
    assert best.n_components == 3
    assert len(set(zip(best.labels, classes, strict=True))) == 3
