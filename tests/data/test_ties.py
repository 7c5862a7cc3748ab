"""Ordinal and censored columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, multivariate_t, norm

import rgpcm_jax as rg
from rgpcm_jax.data.kinds import read_kinds
from rgpcm_jax.data.matrix import as_matrix
from tests.support import assert_never_falls, assert_same_fit, blobs, labelled

LATENT, LABELS = blobs(240, 3, 2, apart=5)
RATINGS = np.clip(LATENT.round(), -1, 4)


def boxes(x):
    """The interval that each rating stands for."""
    return np.where(x == x.min(0), -np.inf, x - 0.5), np.where(x == x.max(0), np.inf, x + 0.5)


@pytest.fixture(scope="module")
def fit():
    return rg.fit(RATINGS, 2, kinds="ordinal", n_starts=2)


def test_a_diagonal_model_has_the_exact_likelihood():
    fit, (lower, upper) = rg.fit(RATINGS, 2, model="VI", kinds="ordinal"), boxes(RATINGS)
    cells = norm(fit.means[:, None], np.sqrt(fit.eigenvalues)[:, None])
    naive = np.log(fit.weights @ (cells.cdf(upper) - cells.cdf(lower)).prod(2))
    np.testing.assert_allclose(fit.score_samples(RATINGS), naive, atol=1e-6)
    assert fit.loglik == pytest.approx(naive.sum(), abs=1e-4)
    assert_never_falls(fit)


@pytest.mark.parametrize("family", ["gaussian", pytest.param("t", marks=pytest.mark.slow)])
def test_a_correlated_model_is_near_numerical_integration(family):
    fit = rg.fit(RATINGS, 2, kinds="ordinal", family=family, n_starts=2)
    lower, upper = (np.clip(ends[:12], -60, 60) for ends in boxes(RATINGS))
    parts = [
        multivariate_normal(mean, cov, seed=0)
        if family == "gaussian"
        else multivariate_t(mean, cov, fit.degrees_of_freedom, seed=0)
        for mean, cov in zip(fit.means, fit.covariances, strict=True)
    ]
    masses = [[d.cdf(b, lower_limit=a) for a, b in zip(lower, upper, strict=True)] for d in parts]
    errors = np.abs(fit.score_samples(RATINGS[:12]) - np.log(fit.weights @ masses))
    assert np.median(errors) < 0.01
    assert errors.max() < 0.1  # a row at the open ends of correlated columns


def test_a_censored_column_gets_the_estimates_of_a_general_solver():
    x = np.minimum(np.random.default_rng(0).normal(80, 12, (240, 3)), [85, 200, 200])
    top, seen = np.sum(x[:, 0] == 85), x[x[:, 0] < 85, 0]
    best = minimize(
        lambda v: -norm.logpdf(seen, *v).sum() - top * norm.logsf(85, *v),
        [80, 10],
        method="Nelder-Mead",
    )
    fit = rg.fit(x, 1, model="VI", kinds="censored", bounds=None, tol=1e-12)
    np.testing.assert_allclose([fit.means[0, 0], fit.eigenvalues[0, 0] ** 0.5], best.x, rtol=1e-4)


def test_the_means_are_those_behind_the_ties(fit):
    truth = np.array([LATENT[k == LABELS].mean(0) for k in (0, 1)])
    np.testing.assert_allclose(fit.means[fit.labels[:2]], truth, atol=0.2)


def test_a_frequency_is_a_repeated_row():
    times = 1 + np.arange(240) % 2
    options = {"kinds": "ordinal", "tol": 0, "max_iter": 10}
    a = rg.fit(RATINGS, 2, init=LABELS, sample_weight=times, **options)
    assert_same_fit(a, rg.fit(RATINGS.repeat(times, 0), 2, init=LABELS.repeat(times), **options))


def test_a_gap_is_the_sum_over_the_ratings():
    x = np.where(np.random.default_rng(0).random(RATINGS.shape) < 0.05, np.nan, RATINGS)
    fit, rows = rg.fit(x, 2, model="VI", kinds="ordinal", missing="em"), np.ones((7, 3))
    rows[:, 0] = [*range(-1, 5), np.nan]
    chances = np.exp(fit.score_samples(rows))
    assert chances[:-1].sum() == pytest.approx(chances[-1])
    assert set(fit.impute(x).ravel()) <= set(range(-1, 5))


def test_draws_are_ratings_and_predict_takes_any_number(fit):
    drawn = fit.sample(4000)[0]
    assert set(drawn.ravel()) == set(range(-1, 5))
    np.testing.assert_allclose(drawn.mean(0), RATINGS.mean(0), atol=0.15)
    assert (fit.predict(RATINGS + 0.2) == fit.labels).all()


def test_the_bootstrap_and_the_test_take_ties(fit):
    means = fit.bootstrap(24).table.query("parameter == 'mean'")
    assert ((means.lower < means.estimate) & (means.estimate < means.upper)).all()
    assert means.se.between(0.03, 0.3).all()
    table = rg.likelihood_ratio_test(RATINGS, [1, 2], kinds="ordinal", n_samples=9)
    assert table.p_value[0] == 0.1
    assert table.statistic[1] < table.statistic[0] / 10


def test_a_saved_model_keeps_its_ties(fit, tmp_path):
    fit.save(tmp_path / "m")
    loaded = rg.load(tmp_path / "m")
    assert (loaded.kinds, loaded.summary()) == (dict.fromkeys(range(3), "ordinal"), fit.summary())
    np.testing.assert_allclose(loaded.score_samples(RATINGS).sum(), fit.loglik)


def test_auto_reads_each_kind_and_leaves_measurements_alone():
    z = np.random.default_rng(1).normal(size=(400, 4))
    x = pd.DataFrame({"a": z[:, 0].round(2), "b": z[:, 1].round(), "c": z[:, 2].clip(None, 1)})
    x["d"] = (4 * z[:, 3]).round().clip(-9, 6) / 4
    kinds = read_kinds(as_matrix(x)._replace(kinds="auto"), None).kinds
    assert kinds == ("continuous", "ordinal", "censored", "ordinal")
    for name in ("iris", "wine", "crabs", "diabetes"):
        assert read_kinds(as_matrix(labelled(name)[0])._replace(kinds="auto"), None) is None


def test_fit_keeps_its_default_and_points_to_the_option():
    with pytest.warns(UserWarning, match="kinds='auto'"):
        assert set(rg.fit(RATINGS + 2, 1).kinds.values()) == {"continuous"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kinds": {"age": "ordinal"}}, "'age', which is no column"),
        ({"kinds": {7: "ordinal"}}, "position from 0 to 2"),
        ({"kinds": "rating"}, "must be one of"),
        ({"kinds": "ordinal", "noise": True}, "open ends"),
        ({"survey_weight": -np.ones(240)}, "negative"),
        ({"survey_weight": np.ones(240), "sample_weight": np.ones(240)}, "not both"),
    ],
)
def test_a_kind_that_cannot_be_is_refused_before_anything_compiles(options, cause, compilations):
    with pytest.raises(ValueError, match=cause):
        rg.fit(RATINGS, 2, **options)
    assert not compilations
