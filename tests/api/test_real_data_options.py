"""Weights, known labels, noise and missing cells, alone and together."""

import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.engine import plans
from tests.support import (
    assert_never_falls,
    assert_same_fit,
    blobs,
    labelled,
    naive_log_joint,
    naive_loglik,
)

X, LABELS = blobs()
RNG = np.random.default_rng(5)
# Repeating rows by these weights gives as many rows again, so programs are shared.
WEIGHTS = RNG.permutation(np.arange(len(X)) % 3)
INCOMPLETE = np.where(RNG.random(X.shape) < 0.15, np.nan, X)
INCOMPLETE[7] = np.nan
KNOWN = np.where(RNG.random(len(X)) < 0.2, LABELS, -1)


@pytest.mark.parametrize("bounds", ["auto", "sample"])
def test_weights_are_repeated_rows(bounds):
    options = {"models": ["VI", "EE", "VV", "VE"], "scale": True, "bounds": bounds, "n_starts": 8}
    wild = np.where(WEIGHTS[:, None] == 0, 1e30, X)
    weighted = rg.select(wild, 3, sample_weight=WEIGHTS, **options)
    repeated = rg.select(np.repeat(X, WEIGHTS, axis=0), 3, **options)
    for model in options["models"]:
        assert_same_fit(weighted[model, 3], repeated[model, 3])
    np.testing.assert_allclose(weighted.table.icl, repeated.table.icl, rtol=1e-8)


def test_all_labels_known_is_discriminant_analysis():
    known = 2 - LABELS
    selection = rg.select(X, models=["VV", "EE"], known_labels=known, bounds=None)
    own = np.array([np.cov(X[known == k].T, ddof=0) for k in range(3)])
    np.testing.assert_allclose(selection["VV", 3].means, [X[known == k].mean(0) for k in range(3)])
    np.testing.assert_allclose(selection["VV", 3].covariances, own, atol=1e-8)
    np.testing.assert_allclose(selection["EE", 3].covariances[1], own.mean(0), atol=1e-8)
    assert (selection.best.labels == known).all()
    assert set(selection.table.query("n_components != 3").status) == {"skipped"}


def test_a_few_known_labels_set_the_numbering():
    x, y = blobs(apart=12)
    fit = rg.fit(x, 3, known_labels=np.where(np.arange(120) < 3, (y + 1) % 3, -1), n_starts=8)
    assert (fit.labels == (y + 1) % 3).mean() > 0.98


def test_noise_takes_the_outliers():
    x, y = labelled("noisy")
    selection = rg.select(x, range(1, 6), noise=True, scale=True)
    fit = selection.best
    assert fit.n_components == 2
    assert adjusted_rand_score(y, fit.labels) > 0.95
    assert (fit.labels[y == 0] == -1).mean() > 0.7
    assert fit.weights.sum() + fit.noise_weight == pytest.approx(1)
    assert fit.loglik == pytest.approx(naive_loglik(fit, x), rel=1e-9)
    assert selection["1I", 1].n_parameters == 3 + 1 + 1
    assert "noise" in fit.summary()


@pytest.mark.parametrize("model", ["VI", "VV"])
def test_missing_cells_give_the_observed_margins(model):
    fit = rg.fit(INCOMPLETE, 3, model=model, missing="em", scale=True, n_starts=4)
    assert_never_falls(fit)
    assert fit.loglik == pytest.approx(naive_loglik(fit, INCOMPLETE), rel=1e-9)
    assert fit.score_samples(INCOMPLETE).sum() == pytest.approx(fit.loglik, rel=1e-9)
    assert_same_fit(
        rg.fit(X, 3, model=model, missing="em", n_starts=4), rg.fit(X, 3, model=model, n_starts=4)
    )


def test_missing_cells_reach_the_closed_form_of_a_monotone_pattern():
    x = X.copy()
    x[80:, 2] = np.nan
    fit = rg.fit(x, 1, missing="em", bounds=None, tol=1e-14)
    design = np.column_stack([np.ones(120), x[:, :2]])
    slopes, squares = np.linalg.lstsq(design[:80], x[:80, 2])[:2]
    predicted = design @ slopes
    assert fit.means[0, 2] == pytest.approx(predicted.mean(), rel=1e-6)
    assert fit.covariances[0, 2, 2] == pytest.approx(predicted.var() + squares[0] / 80, rel=1e-6)
    np.testing.assert_allclose(fit.impute(x)[:, 2], np.append(x[:80, 2], predicted[80:]), atol=1e-5)


def test_new_patterns_of_missing_cells_need_no_new_program(compilations):
    rg.fit(INCOMPLETE, 3, missing="em", n_starts=4)
    compilations.clear()
    rg.fit(INCOMPLETE[::-1, [2, 0, 1]], 3, missing="em", n_starts=4)
    assert not compilations


TOGETHER = {
    "sample_weight": WEIGHTS + 0.5,
    "known_labels": KNOWN,
    "noise": True,
    "missing": "em",
    "schedule": "range",
    "bounds": (0.2, 9),
    "n_starts": 2,
}


@pytest.mark.slow
def test_all_four_together_with_all_fourteen_models():
    selection = rg.select(INCOMPLETE, 3, models=rg.GPCM, **TOGETHER)
    for model in rg.GPCM:
        fit = selection[model, 3]
        joint = naive_log_joint(fit, INCOMPLETE)
        rows = np.where(KNOWN >= 0, joint[np.arange(120), KNOWN], logsumexp(joint, axis=1))
        assert fit.loglik == pytest.approx(TOGETHER["sample_weight"] @ rows, rel=1e-9)
        assert_never_falls(fit)


@pytest.mark.slow
def test_all_four_together_in_blocks_of_rows(monkeypatch):
    resident = rg.fit(INCOMPLETE, 3, **TOGETHER)
    monkeypatch.setattr(plans, "MOST_ROWS", 10)
    monkeypatch.setattr(plans, "SLAB_CHUNK_ROWS", (25, 25))
    assert_same_fit(rg.fit(INCOMPLETE, 3, **TOGETHER), resident, 1e-7)


def test_a_class_of_weight_0_is_no_class():
    weighted = rg.fit(X, 2, model="VI", known_labels=LABELS, sample_weight=LABELS < 2)
    assert_same_fit(weighted, rg.fit(X[LABELS < 2], 2, model="VI", known_labels=LABELS[LABELS < 2]))


@pytest.mark.slow
def test_a_fit_of_whole_rows_can_start_one_with_missing_cells():
    whole = rg.fit(X, 3, model="VI")
    assert (
        rg.fit(INCOMPLETE, 3, model="VI", missing="em", init=whole).labels == whole.labels
    ).mean() > 0.8
