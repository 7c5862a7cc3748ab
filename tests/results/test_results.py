"""`Fit`, `Selection` and `Study`: their numbers, summaries and plots."""

import pickle
import re
from itertools import combinations

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import logsumexp, softmax
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from tests.support import blobs, naive_log_joint

X, LABELS = blobs()
FRAME = pd.DataFrame(X * [1, 10, 100] + 5, columns=["a", "<b>", "$c^$\x1b[2J"])


@pytest.fixture(scope="module")
def selection():
    return rg.select(FRAME, range(1, 4), models=["vvv", "VI"], scale=True, n_starts=8)


@pytest.fixture(scope="module")
def study():
    return rg.convergence_study(
        X[:30], [2, 5], models=["VI", "VV"], n_starts=10, tie_tol=0.5, seed=3
    )


def test_scores_and_criteria(selection):
    fit = selection["VV", 3]
    joint = naive_log_joint(fit, FRAME)
    z = softmax(joint, axis=1)
    np.testing.assert_allclose(fit.predict_proba(FRAME), z, atol=1e-10)
    np.testing.assert_allclose(fit.score_samples(FRAME), logsumexp(joint, axis=1))
    assert fit.bic == pytest.approx(-2 * fit.loglik + 29 * np.log(120))
    assert fit.aic == pytest.approx(-2 * fit.loglik + 58)
    assert fit.icl == pytest.approx(fit.bic - 2 * np.log(z.max(1)).sum())
    assert selection.best.icl == selection.table.icl.min()


def test_samples_have_the_fitted_moments(selection):
    fit = selection["VV", 3]
    x, labels = fit.sample(60_000, seed=1)
    z = (x - fit.units.center) / fit.units.scale
    np.testing.assert_allclose(np.bincount(labels) / 60_000, fit.weights, atol=0.01)
    np.testing.assert_allclose(z[labels == 1].mean(0), fit.params.means[1], atol=0.02)
    errors = np.cov(x[labels == 1].T) - fit.covariances[1]
    assert np.abs(errors / np.outer(fit.units.scale, fit.units.scale)).max() < 0.02


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        jnp.asarray,
        pd.DataFrame,
        pl.DataFrame,
        lambda x: pd.DataFrame(x).convert_dtypes(),
    ],
)
def test_kinds_of_input(convert):
    x = X.astype(np.float32)
    assert rg.fit(convert(x), 3, model="VI").loglik == pytest.approx(
        rg.fit(x, 3, model="VI").loglik
    )


def test_a_fit_does_not_change_with_the_callers_array():
    x = X.copy()
    fit = rg.fit(x, 3, model="VI")
    x[:] = 0
    assert (pickle.loads(pickle.dumps(fit)).labels == fit.predict(X)).all()


def test_impute_keeps_a_frame_as_it_was(selection):
    frame = FRAME.iloc[::-1, ::-1].assign(note="text")
    frame.loc[3, "a"] = np.nan
    filled = selection.best.impute(frame)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.drop(3), frame.drop(3))


def test_summaries_name_columns_and_keep_them_text(selection):
    assert "mean <b>" in selection.summary()
    assert "\x1b" not in selection.summary()
    assert "&lt;b&gt;" in selection._repr_html_()
    assert "of 8 independent starts reached this optimum" in selection.summary()


def test_selection_warns_once_of_an_edge_and_marks_failed_cells():
    with pytest.warns(UserWarning, match="the largest number tried"):
        assert "Warning" not in rg.select(blobs(apart=12)[0], [1, 2], models="VI").summary()
    assert "edge of the range" in rg.select(blobs(apart=12)[0], [3, 4], models="VI").summary()
    selection = rg.select(X[:12], [1, 5, 13], models="VV", bounds=None)
    assert list(selection.table.status) == ["converged", "degenerate", "skipped"]
    with pytest.raises(KeyError, match="degenerate"):
        selection["VV", 5]


def test_a_studys_runs_repeat_through_fit(study):
    for (model, g, regime), runs in study.runs.groupby(["model", "n_components", "regime"]):
        if runs.loglik.notna().any():
            fit = rg.fit(
                X[:30],
                g,
                model=model,
                init="points",
                n_starts=10,
                bounds=None,
                schedule=regime,
                seed=3,
            )
            np.testing.assert_allclose(fit.starts.loglik, runs.loglik, rtol=1e-8)


def test_a_study_of_any_schedules_repeats_through_fit():
    pulse = [[0.1, 9], [2, 2], [0.5, 4], [3, 3]]  # in fitted units, and not nested
    schedules = {"pulse $": pulse, "short": rg.Schedule("range", 5), "plain": None}
    x, options = 3 * X, {"n_starts": 6, "family": "t", "init": "points", "bounds": None}
    study = rg.convergence_study(x, 4, models="VI", schedules=schedules, **options)
    assert list(study.table.regime) == list(schedules)
    for name, runs in study.runs.groupby("regime"):
        fit = rg.fit(x, 4, model="VI", schedule=schedules[name], **options)
        np.testing.assert_allclose(fit.starts.loglik, runs.loglik, rtol=1e-8)
    pulsed = rg.fit(x, 4, model="VI", schedule=pulse, **options | {"max_iter": 4, "tol": 0})
    assert (pulsed.eigenvalues == 3).all()
    assert [t.get_text() for t in study.plot().axes[0].get_xticklabels()] == list(schedules)
    assert [ax.get_title() for ax in study.plot("traces").axes] == list(schedules)
    assert "short" in study.summary()
    with pytest.raises(ValueError, match=r"schedules\['odd'\]"):
        rg.convergence_study(x, schedules={"odd": "sideways"})


def test_a_studys_shares(study):
    assert len(study.runs) == 2 * 2 * 4 * 10
    assert study.table.share_degenerate.max() > 0
    for row in study.table.itertuples():
        cell = study.runs[
            (study.runs.model == row.model) & (study.runs.n_components == row.n_components)
        ]
        logliks = cell.pivot(index="start", columns="regime", values="loglik")
        share = np.mean([r[row.regime] >= r.max() - 0.5 for _, r in logliks.iterrows()])
        assert (row.share_best, row.se_best) == pytest.approx(
            (share, np.sqrt(share * (1 - share) / 10))
        )


def test_every_plot_draws(selection, study):
    fit = selection["VV", 3]
    figures = [
        selection.plot(),
        fit.plot(),
        *(fit.plot(kind) for kind in ("pairs", "profiles", "uncertainty", "traces")),
        fit.bootstrap(9).plot(),
        fit.plot("eigenvalues"),
        study.plot(),
        study.plot("degenerate"),
        study.plot("traces"),
        rg.fit(X, 2, model="VI", bounds="cv").plot("cv"),
        rg.fit(X[:, 0], 2, model="VI").plot(),
        rg.fit(FRAME.iloc[:, 1:], 2, model="VI", noise=True).plot(),
    ]
    for figure in figures:
        figure.canvas.draw()
        assert figure.axes[0].has_data()
    line = figures[0].axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), selection.table.query("model == 'VV'").icl)
    assert figures[-1].axes[0].get_xlabel() == "<b>"
    plt.close("all")


def test_entropy_sabic_and_clusters(selection):
    fit = selection["VV", 3]
    z = softmax(naive_log_joint(fit, FRAME), axis=1)
    assert fit.entropy == pytest.approx(1 + (z * np.log(z)).sum() / (120 * np.log(3)))
    assert fit.sabic == pytest.approx(-2 * fit.loglik + 29 * np.log(122 / 24))
    sure = pd.Series(z.max(1)).groupby(z.argmax(1))
    np.testing.assert_allclose(fit.clusters, np.c_[sure.size(), sure.size() / 120, sure.mean()])
    row = selection.table.query("model == 'VV' and n_components == 3").iloc[0]
    assert (row.entropy, row.smallest, row.n_starts) == (fit.entropy, sure.size().min(), 8)
    assert selection["VV", 1].entropy == 1
    by_sabic = rg.select(X, range(1, 5), models="VI", criterion="sabic")
    assert by_sabic.best.sabic == by_sabic.table.sabic.min()


def test_alternatives_really_differ(selection):
    found = selection.alternatives
    assert found[0] is selection.best
    assert [fit.icl for fit in found] == sorted(fit.icl for fit in found)
    assert len(found) == 3
    assert all(adjusted_rand_score(a.labels, b.labels) <= 0.9 for a, b in combinations(found, 2))


def test_a_summary_leads_with_the_answer_and_fits_the_screen():
    x = pd.DataFrame(blobs(300, 200, 15, apart=9)[0]).add_prefix("a rather long name of a column ")
    text = rg.select(x, [14, 15], models="EI", n_starts=2).summary(grid=True)
    assert re.match(r"1\d clusters in 300 rows of 200 columns", text)
    assert "shared variances, no correlations" in text
    assert max(map(len, text.splitlines())) <= 80 < len(text.splitlines()) < 170


def test_a_summary_gives_spreads_in_the_original_units(selection):
    fit = selection["VV", 3]
    mean, sd = fit.means[0, 1], fit.covariances[0, 1, 1] ** 0.5
    shown = re.search(r"mean <b> +(\S+) \((\S+)\)", fit.summary()).groups()
    assert tuple(map(float, shown)) == pytest.approx((mean, sd), abs=0.05 * sd)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X * [1, 1, 300], {"scale": False}, "spread of column 2 is .* times that of column"),
        (blobs(apart=12)[0], {"n_components": [1, 2]}, "largest number tried"),
        (X, {"sample_weight": np.full(120, 0.01)}, "weights are frequencies"),
        (np.where(np.arange(120)[:, None] == [3, -1, -1], -999, X), {"kinds": None}, "-999"),
    ],
)
def test_a_caution_comes_once(x, options, message):
    with pytest.warns(UserWarning) as caught:
        rg.select(x, **{"n_components": [2, 3, 4], "models": ["EI", "VI"]} | options)
    assert sum(bool(re.search(message, str(w.message))) for w in caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"family": "t"}, {"transform": "power"}, {"scale": True}])
def test_predict_warns_of_rows_far_from_every_cluster(options):
    x = pd.DataFrame(blobs()[0] + 20, columns=list("abc"))
    fit = rg.fit(x, 3, model="VI", n_starts=2, **options)
    fit.predict(x), fit.predict(fit.sample(5000)[0]), fit.score_samples(x - 99)
    for method in (fit.predict, fit.predict_proba):
        with pytest.warns(UserWarning, match="1 row far outside .* -99 in column 'b'"):
            method(x[:2].assign(b=[20, -99]))
