"""A user's distribution and the built-in Poisson, through the public calls."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from tests.support import blobs, survey

RATES, LABELS = np.array([[1.0, 9, 4], [8, 1, 4], [12, 14, 0.3]]), np.arange(300) % 3
COUNTS = np.random.default_rng(0).poisson(RATES[LABELS])
POISSON = rg.Distribution(
    "poisson",
    statistics=lambda row: row,
    estimate=lambda mean: {"rate": mean},
    log_density=lambda params, row: jax.scipy.stats.poisson.logpmf(row, params["rate"]).sum(),
    n_parameters=lambda p: p,
)
NORMAL = rg.Distribution(
    "normal",
    statistics=lambda row: {"x": row, "xx": jnp.outer(row, row)},
    estimate=lambda m: {"mean": m["x"], "covariance": m["xx"] - jnp.outer(m["x"], m["x"])},
    log_density=lambda params, row: jax.scipy.stats.multivariate_normal.logpdf(
        row, params["mean"], params["covariance"]
    ),
    n_parameters=lambda p: p + p * (p + 1) // 2,
)


def log_joint(fit, x):
    logs = stats.poisson.logpmf(x[:, None], fit.estimates["rate"])
    return np.log(fit.weights) + np.nansum(logs, 2)


def mixed_table():
    frame = pd.DataFrame(COUNTS, columns=["orders", "returns", "calls"]).astype(float)
    frame.insert(1, "answer", survey()[0].q0)
    frame.insert(2, "spend", 100 + 10 * blobs(300)[0][:, 0])
    return frame.mask(np.random.default_rng(1).random(frame.shape) < 0.05)


@pytest.mark.parametrize("kind", ["poisson", POISSON])
def test_counts_with_missing_cells_end_at_the_fixed_point_of_a_naive_em(kind):
    x = np.where(np.random.default_rng(1).random(COUNTS.shape) < 0.1, np.nan, COUNTS)
    fit = rg.select(x, range(1, 6), kinds=kind, missing="em", criterion="bic", tol=1e-12).best
    assert (fit.n_components, fit.n_parameters, fit.kinds[1]) == (3, 11, "poisson")
    assert fit.loglik == pytest.approx(logsumexp(log_joint(fit, x), 1).sum(), rel=1e-10)
    z = softmax(log_joint(fit, x), 1)
    rates = z.T @ np.nan_to_num(x) / (z.T @ ~np.isnan(x))
    np.testing.assert_allclose(fit.estimates["rate"], rates, rtol=1e-4)
    np.testing.assert_array_equal(fit.impute(x), np.where(np.isnan(x), (z @ rates).round(), x))
    assert adjusted_rand_score(LABELS, fit.labels) > 0.85


def test_one_population_of_counts_is_one_cluster():
    x = np.random.default_rng(2).poisson([2, 0.2, 30], (300, 3))
    assert rg.select(x, range(1, 6), kinds="poisson", criterion="bic").best.n_components == 1


def test_a_distribution_that_restates_the_normal_gives_vv():
    x, labels = blobs()
    x, options = 10 + 3 * x, {"init": labels, "tol": 1e-13, "bounds": None}
    mine, theirs = rg.fit(x, 3, kinds=NORMAL, scale=True, **options), rg.fit(x, 3, **options)
    assert mine.bic == pytest.approx(theirs.bic, rel=1e-9)
    np.testing.assert_allclose(mine.estimates["covariance"], theirs.covariances, atol=1e-4)
    x[:5, 0] = np.nan
    with pytest.warns(UserWarning, match="columns together, and 5 rows"):
        partial = rg.fit(x, 3, kinds=NORMAL, missing="em", **options)
    assert partial.loglik == pytest.approx(
        rg.fit(x[5:], 3, **options | {"init": labels[5:]}).loglik
    )


@pytest.mark.costly
def test_beside_numbers_and_categories_it_is_saved_sampled_and_described(tmp_path):
    frame, kinds = mixed_table(), {"orders": "poisson", "returns": "poisson", "calls": "poisson"}
    fit = rg.fit(frame, 3, model="VI", kinds=kinds, missing="em", scale=True)
    assert list(fit.kinds.values())[:3] == ["poisson", "categorical", "continuous"]
    found = fit.estimates
    spend = stats.norm.logpdf(frame[["spend"]], found["mean"].T, np.sqrt(found["variance"].T))
    answers = np.log(fit.probabilities.loc["answer"].reindex(frame.answer).to_numpy())
    joint = log_joint(fit, frame[[*kinds]].to_numpy()) + np.nansum([spend, answers], 0)
    np.testing.assert_allclose(fit.score_samples(frame), logsumexp(joint, 1))
    fit.save(tmp_path / "model")
    for again in (rg.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(again.predict(frame.iloc[:, ::-1]), fit.labels)
        assert again.summary() == fit.summary()
    assert "Poisson: orders, returns, calls." in " ".join(fit.summary().split())
    rows, labels = again.sample(6000)
    np.testing.assert_allclose(rows[[*kinds]].groupby(labels).mean(), found["rate"], atol=0.3)
    filled = fit.impute(frame)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(frame.isna()), frame)
    assert "orders" in [t.get_text() for t in fit.plot("profiles").axes[0].get_xticklabels()]
    assert fit.relevance.orders > 0 > fit.relevance.answer
    with pytest.warns(UserWarning, match="no cluster could give"):
        fit.predict(frame.assign(orders=-1))


def test_a_users_distribution_is_needed_to_load_its_fit(tmp_path):
    fit = rg.select(COUNTS, range(1, 6), kinds=POISSON).best
    fit.save(path := tmp_path / "model")
    with pytest.raises(ValueError, match=r"'poisson'.*distributions=\[...\]"):
        rg.load(path)
    with pytest.raises(ValueError, match="Pass the one that was fitted"):
        rg.load(path, distributions=[replace(NORMAL, name="poisson")])
    again = rg.load(path, distributions=[POISSON])
    np.testing.assert_array_equal(again.score_samples(COUNTS), fit.score_samples(COUNTS))
    with pytest.raises(ValueError, match=r"sample\(params, key\)"):
        fit.sample()


@pytest.mark.costly
def test_another_value_in_a_closure_gives_another_fit():
    def scaled(factor):
        return replace(POISSON, estimate=lambda mean: {"rate": factor * mean})

    for factor in (1.0, 1.5):
        rates = rg.fit(COUNTS, 1, kinds=scaled(factor)).estimates["rate"]
        np.testing.assert_allclose(rates[0], factor * COUNTS.mean(0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"statistics": jnp.log}, "NaN or infinity for row"),
        ({"estimate": lambda mean: mean}, "Expected a dict"),
        ({"estimate": lambda mean: {"rate": jnp.log(-mean)}}, "NaN or infinity in 'rate'"),
        ({"log_density": lambda params, row: -row * params["rate"]}, r"\(3,\).*one number"),
        ({"log_density": lambda params, row: params["mu"]}, "KeyError"),
        ({"log_density": lambda params, row: jnp.log(row - 1).sum()}, "NaN or infinity for row"),
        ({"n_parameters": lambda p: -p}, "whole number"),
    ],
)
def test_a_faulty_function_is_named(changes, message):
    with pytest.raises(
        ValueError, match=f"function {next(iter(changes))}.* of 'poisson'.*{message}"
    ):
        rg.fit(COUNTS, 2, kinds=replace(POISSON, **changes))


def test_what_is_no_count_is_refused_unless_its_row_has_no_weight():
    x = np.vstack([COUNTS, [1, 2.5, 3]])
    with pytest.raises(ValueError, match=r"row 300, where .*1 = 2\.5"):
        rg.fit(x, 3, kinds="poisson")
    fit = rg.fit(x, 3, kinds="poisson", sample_weight=np.arange(301) < 300)
    assert fit.loglik == pytest.approx(rg.fit(COUNTS, 3, kinds="poisson").loglik)


@pytest.mark.slow
def test_counts_go_through_the_bootstrap_the_test_and_many_sets():
    fit = rg.fit(COUNTS, 3, kinds="poisson")
    found = fit.bootstrap(200)
    expected = np.sqrt(fit.estimates["rate"] / 100).ravel()
    np.testing.assert_allclose(found.table.query("parameter == 'rate'").se, expected, rtol=0.4)
    assert "rate 1" in found.summary()
    p = rg.likelihood_ratio_test(COUNTS, [2, 3], kinds="poisson", n_samples=39).p_value
    assert p[0] == 0.025 < 0.05 < p[1]
    many = rg.select_many([COUNTS, COUNTS[:280], COUNTS[LABELS < 2]], range(1, 5), kinds=POISSON)
    assert [own.best.n_components for own in many] == [3, 3, 2]
    assert many[0].best.loglik == pytest.approx(fit.loglik)
    single = rg.fit(COUNTS, 3, kinds=POISSON, dtype="float32")
    assert single.loglik == pytest.approx(fit.loglik, rel=1e-5)
    assert rg.discover(COUNTS, range(1, 5), kinds="poisson").best.n_components == 3


def test_the_command_fits_and_predicts_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(COUNTS, columns=["a", "b", "c"]).to_csv("x.csv", index=False)
    fitted = "cluster x.csv --kinds poisson --components 1-5 --save model -o fitted.csv"
    for line in (fitted, "predict model x.csv -o new.csv"):
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == 0, result.output
    assert adjusted_rand_score(LABELS, pd.read_csv("new.csv").label) > 0.9
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("fitted.csv"))
