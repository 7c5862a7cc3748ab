"""The bootstrap and the likelihood ratio test."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.inference import resampling
from rgpcm_jax.inference.agreement import agreement
from tests.support import blobs

X, LABELS = blobs(apart=14)
NORMAL = np.random.default_rng(0).normal(size=(120, 3))


def test_far_clusters_have_the_textbook_standard_errors():
    x = pd.DataFrame(X * [1, 10, 1000] + 50, columns=list("abc"))
    fit = rg.fit(x, 3, scale=True)
    found = fit.bootstrap(400, level=0.9)
    table, groups = found.table.set_index("parameter"), x.groupby(fit.labels)
    means = table.loc["mean"]
    assert list(means.column[:3]) == list("abc")
    np.testing.assert_allclose(means.estimate, groups.mean().to_numpy().ravel(), rtol=1e-3)
    np.testing.assert_allclose(means.se, groups.sem().to_numpy().ravel(), rtol=0.15)
    np.testing.assert_allclose(means.upper - means.lower, 2 * 1.645 * means.se, rtol=0.15)
    np.testing.assert_allclose(table.se["weight"], np.sqrt(2 / 9 / 120), rtol=0.15)
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert (found.stability > 0.98).all()
    assert "stability" in found.summary()


def test_a_seed_fixes_the_result_whatever_the_waves(monkeypatch):
    fit = rg.fit(NORMAL, 2, model="VI")
    whole = fit.bootstrap(40, seed=3)
    assert whole.stability.min() < 0.9  # there are no clusters to find again
    assert not np.allclose(fit.bootstrap(40).table.se, whole.table.se)
    monkeypatch.setattr(resampling, "MOST_VIEWS", 16)
    pd.testing.assert_frame_equal(fit.bootstrap(40, seed=3).table, whole.table, rtol=1e-5)


def test_switched_labels_do_not_widen_an_interval(monkeypatch):
    fit, begin = rg.fit(X, 3, model="VI"), resampling.Engine.begin
    usual = fit.bootstrap(30).table

    def switched(engine, data, spec, mode, start, *rest, **options):
        for array in start.statistics.blocks[0][:3]:
            array[1::2] = array[1::2, ::-1]
        return begin(engine, data, spec, mode, start, *rest, **options)

    monkeypatch.setattr(resampling.Engine, "begin", switched)
    np.testing.assert_allclose(fit.bootstrap(30).table.se, usual.se, rtol=1e-4)


def test_frequencies_are_resampled_as_the_rows_they_stand_for():
    plain, counted = (rg.fit(X, 3, model="VI", sample_weight=np.full(120, w)) for w in (1, 9))
    ratios = plain.bootstrap(200).table.se / counted.bootstrap(200).table.se
    assert ratios.mean() == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_failed_refits_are_counted():
    x = np.vstack([NORMAL, NORMAL[:2] + 30])
    with pytest.warns(UserWarning, match="refits failed"):
        found = rg.fit(x, 2, model="EI").bootstrap(200)
    assert found.n_failed == pytest.approx(200 * np.exp(-2), rel=0.5)


@pytest.mark.slow
def test_t_and_noise_are_resampled():
    table = rg.fit(X, 3, model="VI", family="t", noise=True, n_starts=2).bootstrap(20).table
    assert list(table.component[:4]) == [0, 1, 2, -1]
    assert np.isfinite(table.se).all()


def test_under_powers_the_intervals_are_of_means_in_the_original_units():
    x = 100 * np.exp(NORMAL / 2)
    fit = rg.fit(x, 1, model="VI", transform="power")
    table = fit.bootstrap(200).table.set_index("parameter")
    assert (fit.powers < 0.6).all()
    np.testing.assert_allclose(table.estimate["mean"], x.mean(0), rtol=0.02)
    np.testing.assert_allclose(table.se["mean"], x.std(0) / np.sqrt(120), rtol=0.2)
    np.testing.assert_allclose(table.estimate["variance"], x.var(0), rtol=0.3)


def test_the_test_finds_the_number_of_clusters():
    table = rg.likelihood_ratio_test(X, range(1, 4), n_samples=19)
    assert list(table) == ["n_components", "statistic", "p_value", "n_failed"]
    assert list(table.p_value[:2]) == [0.05, 0.05]
    assert table.p_value[2] > 0.05
    two, three = (rg.fit(X, g, bounds=None, n_starts=4) for g in (2, 3))
    gain = three.loglik - two.loglik
    free = rg.likelihood_ratio_test(X, 2, n_samples=19, bounds=None)
    assert free.statistic.item() == pytest.approx(2 * gain, abs=0.1)
    pd.testing.assert_frame_equal(
        rg.likelihood_ratio_test(X, 3, n_samples=19), table[2:].reset_index(drop=True), rtol=1e-5
    )


@pytest.mark.slow
def test_p_values_are_uniform_without_clusters():
    sets = np.random.default_rng(1).normal(size=(40, 60, 3))
    p = np.array(
        [
            rg.likelihood_ratio_test(x, 1, n_samples=19, seed=k).p_value[0]
            for k, x in enumerate(sets)
        ]
    )
    assert p.mean() == pytest.approx(0.525, abs=0.14)  # three standard errors
    assert (p <= 0.05).sum() <= 6


def test_options_that_need_each_sample_alone():
    incomplete = np.where(np.arange(360).reshape(120, 3) % 23 == 0, np.nan, X)
    options = {"model": "VI", "missing": "em", "sample_weight": np.arange(120) % 2 + 1}
    assert rg.likelihood_ratio_test(incomplete, 2, n_samples=4, **options).p_value.item() == 0.2
    with pytest.raises(ValueError, match="cannot take known_labels"):
        rg.likelihood_ratio_test(X, 2, known_labels=LABELS)


def test_agreement_is_the_adjusted_rand_index_of_the_repeated_rows():
    a, b, counts = np.random.default_rng(0).integers([[-1], [0], [0]], 3, (3, 200))
    b[:90] = a[:90]
    assert agreement(a, b, counts) == pytest.approx(
        adjusted_rand_score(a.repeat(counts), b.repeat(counts))
    )


@pytest.mark.filterwarnings("ignore:Column 2 has only two values")
def test_a_0_1_column_does_not_hide_clusters():
    x = np.column_stack([X[:, :2], np.random.default_rng(0).integers(2, size=120)])
    assert (rg.likelihood_ratio_test(x, [1, 2, 3], n_samples=9).statistic > 20).all()
