"""Options that once went wrong together, each with its right value."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rgpcm_jax as rg
from rgpcm_jax.data.projection import count_axes
from tests.support import blobs, survey


def test_a_table_of_counts_is_its_rows():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"score": rng.normal(50, 12, 3000).round().clip(max=60)})
    counts = x.value_counts().reset_index()
    a = rg.fit(x, 1, model="VI", kinds="auto")
    b = rg.fit(counts[["score"]], 1, model="VI", kinds="auto", sample_weight=counts["count"])
    assert a.kinds == b.kinds == {"score": "censored"}
    assert_allclose([a.means.item(), b.means.item()], 50, atol=0.5)
    assert_allclose(a.loglik, b.loglik)
    x, _ = survey()
    counts = x.assign(copy=x.q0.str.upper())[["q0", "copy", "q1"]].value_counts().reset_index()
    with pytest.warns(UserWarning, match="says the same"):
        rg.fit(counts.iloc[:, :3], 1, sample_weight=counts["count"])


@pytest.mark.slow
@pytest.mark.parametrize("n", [2000, 50_000])
def test_counts_of_one_population_have_one_cluster(n):
    z = np.random.default_rng(n).multivariate_normal([50, 50], [[100, 50], [50, 100]], n)
    counts = pd.DataFrame((z / 3).round().clip(max=20)).value_counts().reset_index()
    assert rg.discover(counts[[0, 1]], sample_weight=counts["count"]).best.n_components == 1


@pytest.mark.costly
def test_the_weights_of_latent_classes_can_be_held():
    x, _ = survey()
    start = rg.fit(pd.concat([x[::2], x[1:60:2]]), 2)
    assert_allclose(rg.fit(x, 2, init=start, fixed="weights").weights, start.weights)
    held = rg.fit(x, 2, init=rg.Parameters(weights=[0.3, 0.7]), fixed="weights")
    assert_allclose(held.weights, [0.3, 0.7])


def test_a_row_far_off_the_axes_is_not_given_a_cluster_in_silence(recwarn):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(240, 300)) + 6 * np.eye(300)[np.arange(240) % 3]
    fit = rg.fit(x[:120], 3, model="EI", n_axes=2, noise=True)
    fit.predict(x)
    assert not recwarn
    with pytest.warns(UserWarning, match="1 row far outside the fitted axes"):
        fit.predict(x[:2] + 50 * np.outer([0, 1], np.eye(300)[77]))
    with pytest.raises(ValueError, match="other axes"):
        rg.fit(x[120:], 3, model="EI", n_axes=2, init=fit, fixed="means")


@pytest.mark.parametrize("n, p", [(100, 5000), (60, 400), (1000, 80)])
@pytest.mark.parametrize("k", [0, 4])
def test_only_the_axes_above_the_noise_are_kept(n, p, k):
    rng = np.random.default_rng(n)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, k)) @ rng.normal(size=(k, p)) * 0.5
    values = np.linalg.svd(x - x.mean(0), compute_uv=False) ** 2 / n
    assert count_axes(values[:10], values.sum(), n, p) == max(2, k)


def test_the_test_refuses_survey_weights_that_follow_the_values():
    x, rng = np.random.default_rng(0).normal(size=(120, 3)), np.random.default_rng(1)
    for weights in (np.exp(x[:, 0]), 1 + x[:, 1] ** 2):
        with pytest.raises(ValueError, match="design effect"):
            rg.likelihood_ratio_test(x, 1, model="EI", survey_weight=weights)
    found = rg.likelihood_ratio_test(
        x, 1, model="EI", n_samples=19, survey_weight=rng.uniform(1, 4, 120)
    )
    assert found.p_value.item() > 0.05


def test_impute_changes_only_missing_cells():
    x = (
        survey()[0]
        .iloc[:, :3]
        .assign(name=[f"p{k}" for k in range(300)], size=np.arange(300.0) % 7)
    )
    with pytest.warns(UserWarning):
        fit, unnamed = (
            rg.fit(x, 2, model="VI"),
            rg.fit(x.to_numpy()[:, 3:], 1, kinds={1: "continuous"}),
        )
    new = x[:4].copy()
    new.loc[0, "q0"], new.loc[1, "q0"], new.loc[2, "size"] = "never seen", None, np.nan
    for table, model in ((new, fit), (pl.from_pandas(new), fit), (new.to_numpy(), fit)):
        with pytest.warns(UserWarning, match="never seen"):
            filled = np.asarray(model.impute(table), object)
        assert_array_equal(filled[new.notna()], new.to_numpy()[new.notna()])
        assert not pd.isna(filled).any()
    assert np.asarray(unnamed.impute(new.to_numpy()[:, 3:]))[:, 0].tolist() == new.name.tolist()
    plain = rg.fit(x[["size"]], 1).impute(pl.DataFrame({"other": [1.0, 2], "size": [None, 5.0]}))
    assert_allclose(plain, [[1, x["size"].mean()], [2, 5]])


def test_a_start_that_the_race_abandoned_is_dropped():
    fit = rg.select(blobs(400, 6, apart=2)[0], 5, models=["VV", "EE"]).best
    for start in fit.starts.query("status == 'converged' and n_iter > 1").index:
        assert (
            np.diff(fit._history.traces[start][-2:, 0]).item() < 0.011
            or fit.starts.loglik[start] == fit.loglik
        )
    assert fit.starts.query("status == 'dropped'").loglik.isna().all()
    assert (fit.starts.status == "dropped").any()


def test_each_start_of_latent_classes_has_its_own_likelihood():
    x = survey()[0]
    many = rg.fit(x, 4, n_starts=6, init="partition")
    assert_allclose(many.starts.loglik[0], rg.fit(x, 4, n_starts=1, init="partition").loglik)
    assert many.starts.loglik.round(1).nunique() > 1


def test_resamples_owe_nothing_to_the_users_generator():
    rng = np.random.default_rng(0)
    labels = rng.random(2000) < 0.5
    fit = rg.fit(8.0 * labels + rng.normal(size=2000), 2, model="EI")
    assert_allclose(fit.bootstrap(40).table.se[0], np.sqrt(0.25 / 2000), rtol=0.3)


def test_series_arrow_tables_and_categories_of_codes():
    x, numbers = survey()[0], blobs(300)[0][:, 0]
    assert_array_equal(rg.fit(x.q0, 1).predict(x.q0), 0)
    fit = rg.fit(pa.Table.from_pandas(x), 2)
    assert_array_equal(fit.predict(pa.Table.from_pandas(x)), rg.fit(x, 2).labels)
    codes = np.arange(300) % 3
    arrow = pa.table({"a": numbers, "b": pa.array(codes).dictionary_encode()})
    polars = pl.DataFrame({"a": numbers, "b": pl.Series(codes.astype(str), dtype=pl.Categorical)})
    for table in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), polars):
        fit = rg.fit(table, 1, model="VI")
        assert (
            fit.kinds == {"a": "continuous", "b": "categorical"} and len(fit.impute(table)) == 300
        )
    with pytest.raises(ValueError, match="holds lists"):
        rg.fit(pd.DataFrame({"a": numbers, "b": [[1, 2]] * 300}), 1)


def test_an_ordered_categorical_of_words_is_ordinal_in_its_order(tmp_path):
    codes, sizes = (
        (blobs(300)[0] / 2).round().clip(0, 3).astype(int),
        ["tiny", "small", "big", "huge"],
    )
    words = pd.DataFrame(
        {
            k: pd.Categorical.from_codes(own, sizes, True)
            for k, own in zip("abc", codes.T, strict=True)
        }
    )
    a, b = (rg.fit(x, 2, model="VI", kinds="ordinal") for x in (words, codes + 1))
    assert_allclose(a.means, b.means)
    a.save(tmp_path / "m")
    assert_array_equal(rg.load(tmp_path / "m").predict(words.astype(str)), b.labels)
    assert a.sample(50)[0].a.cat.categories.tolist() == sizes and "1 tiny, 2 small" in a.summary()
    assert a.profile().level.dropna().unique().tolist() == sizes
    with pytest.raises(ValueError, match="ordered Categorical"):
        rg.fit(words.astype(str), 2, kinds="ordinal")
