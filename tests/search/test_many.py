"""`select_many`."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import rgpcm_jax as rg
from rgpcm_jax.engine import plans
from rgpcm_jax.search import candidates
from tests.support import blobs, naive_loglik, survey

SETS = np.array([blobs(g=1 + seed % 3, apart=7, seed=seed)[0] for seed in range(6)])
GRID = {"n_components": range(1, 5), "models": ["VI", "EE", "VV"]}


def assert_as_select(found, tables, **options):
    for k, x in enumerate(tables):
        alone = rg.select(x, **options)
        pd.testing.assert_frame_equal(found[k].table, alone.table, rtol=1e-5)
        assert (found[k].best.labels == alone.best.labels).all()
        assert found[k].best.loglik == found[k].table.loglik[found[k].table.icl.idxmin()]


@pytest.mark.costly
@pytest.mark.parametrize("many_runs", [1000, 100], ids=["each in its own batches", "all in one"])
def test_each_set_gets_the_answer_of_select(many_runs, monkeypatch):
    monkeypatch.setattr(plans, "MANY_RUNS", many_runs)
    options = GRID | {"models": ["VI", "VV"], "n_starts": 3}
    found = rg.select_many(SETS * [1, 1, 5], **options)
    assert [each.best.n_components for each in found] == [1, 2, 3] * 2
    assert_as_select(found, SETS * [1, 1, 5], **options)
    assert found[4].best.loglik == pytest.approx(naive_loglik(found[4].best, SETS[4] * [1, 1, 5]))


def test_the_race_and_the_table_of_sets_that_differ_in_length_and_units():
    tables = [x[: 120 - 9 * k] * 10.0**k for k, x in enumerate(SETS)]
    found = rg.select_many(tables, **GRID)
    assert list(found.table) == ["data", *found[0].table]
    assert list(found.table.data) == list(np.repeat(range(6), 12))
    for x, own, (_, rows) in zip(tables, found, found.table.groupby("data"), strict=True):
        alone = rg.select(x, **GRID).best
        assert (own.best.model, own.best.n_components) == (alone.model, alone.n_components)
        assert rows.icl.min() == own.best.icl == pytest.approx(alone.icl, abs=0.01)
        for row in rows.itertuples():
            fit = own[row.model, row.n_components]
            assert (row.entropy, row.smallest) == pytest.approx(
                (fit.entropy, fit.clusters.rows.min())
            )
    assert len(found[-2:]) == 2
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).table, found.table)


def test_a_set_that_fails_is_marked_and_stops_no_other():
    incomplete, flat = SETS[1].copy(), SETS[2] * [1, 1, 0]
    incomplete[3, 1] = np.nan
    tables = [SETS[0], incomplete, flat, SETS[1][:1], np.tile(SETS[0][:3], (9, 1)), SETS[1]]
    with pytest.warns(UserWarning, match="of 6 data sets, such as number 1: There is no fit"):
        found = rg.select_many(tables, 2, models="VV", bounds=None, n_starts=2)
    assert list(found.errors) == [1, 2, 3, 4]
    assert "missing value" in found.errors[1] and "Every start" in found.errors[2]
    assert list(found.table.status == "failed") == [False, True, True, True, True, False]
    with pytest.raises(rg.FitError, match=r"Data set 1 has no fit\. x has a missing value"):
        found[1].best  # noqa: B018
    assert found[5].best.loglik == pytest.approx(rg.fit(SETS[1], 2, bounds=None, n_starts=2).loglik)
    with pytest.warns(UserWarning, match="no fit"):
        assert list(rg.select_many([flat, SETS[0]], 1, models="VV", bounds="sample").errors) == [0]


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (SETS[0], {}, "For a single table, use select"),
        (pd.DataFrame(SETS[0]), {}, "For a single table, use select"),
        ([], {}, "tables is empty"),
        ([SETS[0], SETS[1][:, :2]], {}, r"has 3 columns, but tables\[1\] has 2"),
        (SETS, {"models": "XX"}, "unknown model"),
    ],
)
def test_bad_arguments(tables, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rg.select_many(tables, **options)


def test_each_kind_of_warning_comes_once_and_progress_counts_the_sets(capsys):
    with pytest.warns(UserWarning) as caught:
        rg.select_many(SETS, [1, 2], models="VV", progress=True)
    assert [str(w.message)[:60] for w in caught] == [
        "In 4 of 6 data sets, such as number 1: The best fit has 2 co"
    ]
    assert "6/6" in capsys.readouterr().err


def with_missing_cells(x):
    return np.where(np.arange(x.size).reshape(x.shape) % 17 == 0, np.nan, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "options"),
    [
        ([survey(seed=seed)[0] for seed in range(3)], {}),
        (
            [survey(120, seed=k)[0].assign(x=SETS[k, :, 0]) for k in range(3)],
            {"choose_columns": True},
        ),
        (with_missing_cells(SETS[:3]), {"missing": "em", "family": "t"}),
        (SETS[:3], {"noise": True, "sample_weight": np.arange(120) % 3}),
        (SETS[:3], {"survey_weight": np.arange(120) % 3 + 1, "scale": True, "n_axes": 2}),
        (SETS[:3].round(), {"kinds": "ordinal"}),
        (np.exp(SETS[:3] / 3), {"transform": [None, "power"]}),
        (SETS[:3], {"bounds": "cv"}),
        (SETS[:3], {"bounds": rg.Ratio(3), "fixed": "weights"}),
        ([blobs(400, 1, 1, seed=k)[0] * np.repeat([[0.1], [10]], 200, 0) for k in range(3)], {}),
    ],
)
def test_the_options_of_select(tables, options):
    options = options | {"n_components": [1, 2], "models": "VI", "n_starts": 4, "tol": 1e-11}
    found = rg.select_many(tables, **options)
    for x, own in zip(tables, found, strict=True):
        columns = ["loglik", "bic", "n_parameters"]
        pd.testing.assert_frame_equal(
            own.table[columns], rg.select(x, **options).table[columns], rtol=1e-5
        )


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_sets(monkeypatch):
    monkeypatch.setattr(candidates, "STACKED_CANDIDATES", 12 * 10)

    def beyond_the_results(count):
        gc.collect()
        tracemalloc.start()
        found = rg.select_many(np.resize(SETS, (count, 120, 3)), **GRID)
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(found) == count
        return peak - kept

    beyond_the_results(10)  # which compiles
    assert beyond_the_results(80) < 2 * beyond_the_results(20)
