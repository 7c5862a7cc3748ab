"""Starting from parameters, and holding some of them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import rgpcm_jax as rg
from tests.support import (
    DATA,
    assert_never_falls,
    blobs,
    labelled,
    naive_log_joint,
    naive_loglik,
    standardised,
)

X, LABELS = blobs(apart=6)
MEANS = np.array([X[k == LABELS].mean(0) + 0.3 for k in (2, 0, 1)])
COVARIANCES = np.array([np.cov(X[k == LABELS].T) * 1.5 for k in (2, 0, 1)])
GIVEN = rg.Parameters([0.2, 0.3, 0.5], MEANS, COVARIANCES)


def test_a_start_from_means_keeps_their_order():
    fit = rg.fit(X * 100, 3, init=rg.Parameters(means=MEANS * 100), scale=True)
    assert (fit.labels == (LABELS + 1) % 3).mean() > 0.9
    assert list(fit.starts.init) == ["parameters"]


@pytest.mark.slow
def test_held_means_for_all_fourteen_models():
    options = {"models": rg.GPCM, "init": GIVEN, "bounds": None, "tol": 1e-13}
    selection = rg.select(X, 3, fixed="means", **options)
    for model in rg.GPCM:
        fit = selection[model, 3]
        np.testing.assert_allclose(fit.means, MEANS)
        assert_never_falls(fit)
        assert fit.loglik == pytest.approx(naive_loglik(fit, X))
    fit = selection["VV", 3]
    z, d = softmax(naive_log_joint(fit, X), axis=1)[:, 0], X - MEANS[0]
    np.testing.assert_allclose(fit.covariances[0], z * d.T @ d / z.sum(), atol=1e-5)
    assert fit.n_parameters == 2 + 18


def test_held_covariances_overrule_the_model_and_the_bounds():
    fit = rg.fit(
        X,
        3,
        model="1I",
        init=GIVEN,
        fixed=["covariances", "weights"],
        bounds=(0.5, 0.6),
        scale=True,
    )
    np.testing.assert_allclose(fit.covariances, COVARIANCES)
    np.testing.assert_allclose(fit.weights, GIVEN.weights)
    assert (fit.n_parameters, fit.loglik) == (9, pytest.approx(naive_loglik(fit, X)))


def test_under_held_covariances_relevance_is_that_of_the_general_model():
    diagonal, general = (
        rg.fit(X, 3, model=m, init=GIVEN, fixed="covariances") for m in ("VI", "VV")
    )
    np.testing.assert_allclose(diagonal.relevance, general.relevance)


@pytest.mark.slow
def test_equal_weights_reach_mclusts_equal_proportions():
    x, y = labelled("diabetes")
    options = {"init": y, "bounds": None, "tol": 1e-12, "max_iter": 5000}
    selection = rg.select(standardised(x), 3, models=rg.GPCM, fixed="weights", **options)
    for row in pd.read_csv(DATA / "mclust_equal_weights.csv").itertuples():
        fit = selection[row.model, 3]
        np.testing.assert_allclose(fit.weights, 1 / 3)
        assert fit.n_parameters == row.n_parameters
        # Common axes are found by steps, whose path decides the optimum.
        margin = 5 if row.model in ("EVE", "VEE", "VVE") else 1e-4
        assert fit.loglik == pytest.approx(row.loglik, abs=margin), row


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "means"}, "init does not give them"),
        ({"fixed": "sizes"}, "Each of fixed must be one of"),
        ({"init": rg.Parameters(means=MEANS[:2])}, r"means must have shape \(3, 3\)"),
        ({"init": rg.Parameters(weights=[0.1, 0.1, 0.1])}, "sum to 1"),
        ({"init": rg.Parameters(covariances=-COVARIANCES)}, "positive definite"),
        ({"init": GIVEN, "transform": "power"}, "a transform would change"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rg.fit(X, 3, **options)
