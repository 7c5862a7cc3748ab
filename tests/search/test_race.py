"""The race, its acceleration, and the cheaper algebra of large and wide fits."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from tests.support import assert_never_falls, assert_same_fit, blobs, naive_loglik

X, LABELS = blobs(apart=6)


def iterations(selection):
    cells = selection.table[["model", "n_components"]].itertuples(index=False)
    return sum(selection[tuple(cell)].starts.n_iter.sum() for cell in cells)


@pytest.mark.slow
def test_the_race_finds_the_full_searchs_winner_for_far_less_work():
    raced, full = rg.select(X), rg.select(X, n_starts=32)
    table = raced.table
    assert raced.best.icl == pytest.approx(full.best.icl, abs=0.01)
    assert iterations(raced) < iterations(full) / 8
    assert set(table.status) == {"converged"}
    assert table.n_starts.median() < 12
    pd.testing.assert_frame_equal(rg.select(X).table, table, check_exact=True)


def test_a_given_tolerance_holds_for_every_candidate():
    selection = rg.select(X, range(2, 8), tol=1e-10)
    for model, g in selection.table[["model", "n_components"]].to_numpy():
        trace = selection[model, g].loglik_trace
        assert trace[-1] - trace[-2] < 1e-10 * (1 + abs(trace[-1]))


@pytest.mark.parametrize("model", ["EI", "VV", "VE", "VEV", "EVE"])
def test_momentum_keeps_to_the_bounds_and_saves_iterations(model):
    x = blobs(apart=2.5)[0]
    options = {"model": model, "bounds": (0.4, 2.0), "tol": 1e-10}
    raced, plain = rg.fit(x, 2, **options), rg.fit(x, 2, n_starts=32, **options)
    assert_never_falls(raced)
    assert raced.loglik == pytest.approx(naive_loglik(raced, x), rel=1e-9)
    assert raced.loglik > plain.loglik - 1e-4
    assert (
        0.4 - 1e-12
        <= raced._record.trace[:, 1:].min()
        <= raced._record.trace[:, 1:].max()
        <= 2 + 1e-12
    )
    assert raced.starts.n_iter.sum() < plain.starts.n_iter.sum()


def test_borrowed_starts_improve_the_losing_cells():
    x = rg.datasets.crabs()[0]
    selection = rg.select(x, scale=True, bounds="sample")
    alone = rg.select(x, scale=True, bounds="sample", init="kmeans", n_starts=1, schedule="none")
    gains = selection.table.loglik - alone.table.loglik
    assert gains.min() > -0.5 and (gains > 1).mean() > 0.4
    assert "borrowed" in set(selection["VI", 8].starts.init)
    assert set(rg.select(X, init="points")["VI", 8].starts.init) == {"points"}


@pytest.mark.filterwarnings("ignore:The covariance of x is singular")
@pytest.mark.slow
def test_wide_data_fit_in_their_span_as_in_full(monkeypatch, tmp_path):
    x, labels = blobs(7, 33, 2, apart=9)
    options = {"models": ["EE", "VV"], "init": labels, "schedule": "range"}
    spanned, new = rg.select(x, 2, **options), blobs(5, 33, seed=1)[0]
    monkeypatch.setattr("rgpcm_jax.blocks.specify.fits_in_span", lambda *_: False)
    full = rg.select(x, 2, **options)
    for model in options["models"]:
        fit = spanned[model, 2]
        assert fit._record.gaussian.span and not full[model, 2]._record.gaussian.span
        assert_same_fit(fit, full[model, 2], 1e-6)
        np.testing.assert_allclose(fit.loglik_trace, full[model, 2].loglik_trace, rtol=1e-7)
        fit.save(tmp_path / "m")
        for same in (fit, rg.load(tmp_path / "m")):
            np.testing.assert_allclose(
                same.score_samples(new), full[model, 2].score_samples(new), rtol=1e-6
            )


@pytest.mark.slow
def test_a_large_selection_ends_on_all_the_rows():
    x, labels = blobs(9000, apart=8)
    selection = rg.select(x, range(1, 6), models=["EI", "VV"])
    assert adjusted_rand_score(labels, selection.best.labels) > 0.95
    for key in (("EI", 5), ("VV", 3)):
        assert selection[key].loglik == pytest.approx(selection[key].score_samples(x).sum())
