"""Calls that could give a wrong answer without a word, and sizes that are refused."""

import itertools
import pickle
import tracemalloc
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rgpcm_jax as rg
from rgpcm_jax.data import borrowing
from rgpcm_jax.results.record import Record
from rgpcm_jax.search import standings
from tests.support import blobs

X, LABELS = blobs(apart=6)
FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "use", [lambda s: s.best.labels, lambda s: s.table, lambda s: s.summary(), pickle.dumps]
)
def test_rows_that_were_not_copied_may_not_change(monkeypatch, order, use):
    monkeypatch.setattr(borrowing, "COPY_BYTES", 0)
    x = np.array(X, order=order)
    use(rg.select(x, 3, models="VV"))
    found = rg.select(x, 3, models="VV")
    x[[5, 6]] = x[[6, 5]]
    with pytest.raises(ValueError, match="changed since it was fitted"):
        use(found)


def means_of(profile, column):
    chosen = profile[(profile.column == column) & (profile.statistic == "mean")]
    return chosen.value.to_numpy()[:3]


def test_a_second_wave_of_the_same_size_gets_its_own_labels():
    fit = rg.fit(FRAME, 3)
    wave = pd.DataFrame(X[::-1].copy(), columns=FRAME.columns)
    wave.iloc[0, 1] = np.nan
    np.testing.assert_allclose(means_of(fit.profile(wave), "a"), means_of(fit.profile(), "a"))
    by_position = wave.a.groupby(fit.labels).mean()
    np.testing.assert_allclose(means_of(fit.profile(wave, new=False), "a"), by_position)
    with pytest.raises(ValueError, match="new=True"):
        fit.profile(X[::-1])


@pytest.mark.parametrize("name", ["sample_weight", "survey_weight", "known_labels"])
def test_a_series_in_another_order_is_refused(name):
    with pytest.raises(ValueError, match="another index"):
        rg.fit(FRAME, 3, **{name: pd.Series(LABELS)[::-1]})


@pytest.mark.slow
def test_one_variance_for_all_columns_is_not_taken_for_independence():
    def log_density(params, row):
        variance = params["variance"]
        return (
            -0.5 * ((row - params["mean"]) ** 2 / variance + jnp.log(2 * jnp.pi * variance)).sum()
        )

    def estimate(mean):
        variance = (mean[1] - mean[0] ** 2).mean()
        return {"mean": mean[0], "variance": jnp.full_like(mean[0], variance)}

    sphere = rg.Distribution(
        "sphere",
        statistics=lambda row: (row, row**2),
        estimate=estimate,
        log_density=log_density,
        n_parameters=lambda p: p + 1,
    )
    z = (X - X.mean(0)) / X.std(0)
    fit = rg.fit(z, 3, kinds=sphere, init=LABELS)
    assert fit.loglik == pytest.approx(rg.fit(z, 3, model="GI", init=LABELS, bounds=None).loglik)


@pytest.mark.slow
def test_counts_too_large_for_float32_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"loses its digits.*float64"):
        rg.fit(rng.poisson(np.repeat([1e7, 1.01e7], 150)), 2, kinds="poisson", dtype="float32")
    counts = rng.poisson(np.repeat([100, 300], 150))
    fits = [rg.fit(counts, 2, kinds="poisson", dtype=dtype) for dtype in ("float32", "float64")]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=0.1)


@pytest.mark.parametrize("fixed", [(), ("weights", "means", "covariances")])
@pytest.mark.slow
def test_a_fit_as_a_start_keeps_its_names_family_and_powers(fixed):
    skewed = np.exp(FRAME / 3)
    old = rg.fit(skewed, 3, family="t", transform="power").relabel(names=["x", "y", "z"])
    assert (old.powers != 1).any()
    rows = skewed.iloc[:90, ::-1]
    new = rg.fit(rows, 3, init=old, fixed=fixed)
    assert (new.classes, new.family) == (["x", "y", "z"], "t")
    np.testing.assert_array_equal(new.powers[::-1], old.powers)
    assert (new.labels == old.predict(rows)).mean() > 0.97
    if fixed:
        np.testing.assert_allclose(new.means[:, ::-1], old.means)
        np.testing.assert_allclose(new.covariances[:, ::-1, ::-1], old.covariances)
    else:
        plain = rg.fit(rows, 3, init=old, family="gaussian", transform=None)
        assert (plain.family, plain.powers) == ("gaussian", None)
    assert pickle.loads(pickle.dumps(new)).loglik == new.loglik


def test_partitions_of_equal_sizes_are_told_apart():
    across = np.array([[1.0, 0], [-1, 0]])
    centres = np.array([across, across[::-1] + 0.01, across[:, ::-1]])
    same, reordered, other = standings._signatures(np.full((3, 2), 50.0), centres)
    assert same == reordered != other


def test_a_covariate_may_be_called_intercept_or_be_in_small_units():
    fit = rg.fit(X, 2, model="EE")
    dollars = 3e4 * fit.labels + np.random.default_rng(0).normal(5e4, 3e4, len(X))
    found = fit.regress({"intercept": dollars})
    assert found.table.covariate.tolist() == ["(intercept)", "intercept"]
    assert f"{found.table.odds_ratio[1]:.5f}" in found.summary()


@pytest.mark.slow
def test_many_levels_are_saved_in_little_memory(tmp_path):
    codes = np.random.default_rng(0).integers(50, size=(300, 200))
    fit = rg.fit(codes, 1, kinds="categorical")
    tracemalloc.start()
    fit.save(tmp_path / "model")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28


@pytest.mark.parametrize(
    "call",
    [
        lambda found: rg.select(X, range(1, 10**9)),
        lambda found: rg.discover(X, 10**9),
        lambda found: rg.fit(X, 2, n_starts=10**10),
        lambda found: rg.select_many(itertools.repeat(X)),
        lambda found: rg.likelihood_ratio_test(X, n_samples=10**10),
        lambda found: found.enumeration(10**10),
        lambda found: found.best.bootstrap(10**10),
        lambda found: found.best.dependence(10**10),
        lambda found: found.best.sample(10**11),
    ],
)
def test_absurd_sizes_are_refused_at_once(call):
    with pytest.raises(ValueError, match=r"limit|GiB of memory"):
        call(rg.select(X, 3, models="VV"))


def test_a_fault_of_ours_in_load_is_not_called_damage(tmp_path, monkeypatch):
    rg.fit(X, 3).save(tmp_path / "model")
    monkeypatch.setattr(Record, "from_saved", lambda *_: replace(None))
    with pytest.raises(TypeError, match="dataclass"):
        rg.load(tmp_path / "model")


def test_a_known_component_is_moved_back_to_its_own_rows(monkeypatch):
    """Every drawn start gives the two known components each other's rows."""
    x, labels = blobs(3000, apart=8)
    known = np.where((np.arange(3000) < 9) & (labels < 2), labels, -1)
    wrong = np.array([1, 0, 2], np.int16)[labels]
    monkeypatch.setattr(
        "rgpcm_jax.search.starts.Drawn.labels", lambda _, __, sets, *___: wrong[None][0 * sets]
    )
    assert (rg.fit(x, 3, model="EE", known_labels=known).labels == labels).mean() > 0.99
