"""Kinds of input that break other mixture libraries."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from tests.awkward import check, generate
from tests.support import blobs, labelled, naive_loglik

X, LABELS = blobs(apart=10)
NORMAL = np.random.default_rng(0).normal(size=(120, 3))
HALVES = np.arange(120) % 2


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_float32_columns_far_from_zero(dtype):
    far = (X + 1e6).astype(np.float32)
    assert (rg.fit(far, 3, dtype=dtype).labels == rg.fit(far - np.float32(1e6), 3).labels).all()


@pytest.mark.parametrize("model", ["VI", "VV"])
def test_tight_clusters_far_apart(model):
    x = NORMAL * 1e-4 + 1e4 * HALVES[:, None]
    fit = rg.fit(x, 2, model=model, bounds=None)
    for k in range(2):
        np.testing.assert_allclose(
            np.diag(fit.covariances[k]), x[fit.labels == k].var(0), rtol=1e-6
        )
    assert adjusted_rand_score(HALVES, fit.labels) == 1


@pytest.mark.filterwarnings("ignore:The covariance of x is singular")
@pytest.mark.parametrize("points", [[[0.0], [1.0]], [[1.0, 2.0], [3.0, 7.0]]])
@pytest.mark.filterwarnings("ignore:Column.* only two values")
def test_two_distinct_points(points):
    x = np.repeat(points, 500, axis=0)
    with pytest.raises(ValueError, match="only 2 distinct rows"):
        rg.fit(x, 5)
    assert rg.select(x, models=["1I", "VI", "VV"], kinds="continuous").best.n_components == 2


def test_no_component_collapses_onto_ties():
    petals = labelled("iris")[0].iloc[:, 2:]
    fit = rg.select(petals, models=["VI", "VV"], criterion="bic").best
    assert fit.eigenvalues.min() > 0.1**2 / 12
    assert petals.groupby(fit.labels).nunique().min(axis=None) > 1


def test_failed_starts_are_marked_and_never_win():
    x = np.vstack([NORMAL[:18], NORMAL[18:20] + 8])
    fit = rg.fit(x, 2, bounds=None, n_starts=64)
    failed = fit.starts.status == "degenerate"
    assert failed.any()
    assert fit.starts.loglik[failed].isna().all()
    assert fit.loglik == fit.starts.loglik.max() == pytest.approx(naive_loglik(fit, x))
    with pytest.raises(rg.FitError, match=r"degenerate.*bounds='auto'"):
        rg.fit(x, 2, bounds=None, init=np.arange(20) // 18)


@pytest.mark.parametrize("units", [[1e6, 1, 1], [1, 1e-6, 1e-3]])
def test_columns_in_very_different_units(units):
    x = (NORMAL + [0, 9, 0] * HALVES[:, None]) * units
    assert (
        adjusted_rand_score(
            HALVES, rg.select(x, range(1, 5), models=["VI", "EE", "VV"]).best.labels
        )
        == 1
    )


def test_long_parallel_clusters():
    x = (NORMAL * [30, 1, 1] + [0, 9, 0] * HALVES[:, None]) @ np.linalg.qr(NORMAL[:3])[0]
    assert adjusted_rand_score(HALVES, rg.fit(x, 2).labels) == 1


@pytest.mark.costly
@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.column_stack([X[:, :2], np.full(120, 0.1)]), "column 2 is constant"),
        (np.column_stack([X[:, :2], X[:, 0] + X[:, 1]]), "collinear"),
        (NORMAL.reshape(12, 30), "12 distinct rows for 30 columns"),
    ],
)
def test_singular_data(x, cause):
    with pytest.warns(UserWarning, match=cause):
        fit = rg.fit(x, 3, n_starts=8)
    assert np.isfinite(fit.loglik)
    assert np.linalg.eigvalsh(fit.covariances).min() > 0
    with pytest.raises(ValueError, match=f"no floor.*{cause}"):
        rg.fit(x, 3, bounds="sample")


@pytest.mark.parametrize(
    ("x", "g", "groups"),
    [
        (
            X[:, 0],
            2,
            [
                ["1I", "EI", "EE", "EV", "EVI", "EVE", "EVV"],
                ["GI", "VI", "VV", "VE", "VEI", "VEE", "VEV"],
            ],
        ),
        (
            X,
            1,
            [
                ["1I", "GI"],
                ["EI", "VI", "VEI", "EVI"],
                ["EE", "EV", "VV", "VE", "VEE", "EVE", "VEV", "EVV"],
            ],
        ),
    ],
)
@pytest.mark.slow
def test_models_that_coincide(x, g, groups):
    table = rg.select(x, g, models=rg.GPCM).table.set_index("model")
    for group in groups:
        assert (
            np.ptp(table.loc[group, ["loglik", "n_parameters", "bic"]].to_numpy(), axis=0).max()
            < 1e-6
        )


def test_columns_in_another_order():
    frame = pd.DataFrame(blobs()[0], columns=list("abc"))
    fit = rg.fit(frame, 4)
    assert (rg.fit(frame[list("cab")], 4).labels == fit.labels).all()
    assert (fit.predict(frame[list("cab")].assign(note="text")) == fit.labels).all()


def test_overlapping_groups_pass_the_plateau():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(0, 1, 300), rng.normal(2.5, 1, 100))
    options = {"model": "EI", "init": rng.integers(2, size=400)}
    assert rg.fit(x, 2, model="EI").loglik == pytest.approx(
        rg.fit(x, 2, model="EI", tol=1e-13).loglik, abs=1e-3
    )
    with pytest.warns(UserWarning, match="max_iter=5"):
        assert not rg.fit(x, 2, max_iter=5, tol=1e-15, **options).converged


def test_diagnostics_belong_to_the_winning_start():
    fit = rg.fit(X, 5)
    winner = fit.starts.loc[fit.starts.loglik.idxmax()]
    assert (fit.loglik, fit.n_iter, fit.converged) == (
        winner.loglik,
        winner.n_iter,
        winner.status == "converged",
    )
    assert fit.loglik_trace[-1] == fit.loglik
    assert (fit.labels == fit.predict(X)).all()


def spoilt(value):
    frame = pd.DataFrame(X, columns=list("abc")).astype(object)
    frame.loc[4, "b"] = value
    return frame


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": spoilt(np.nan)}, "x has a missing value.*row 4, column 'b'"),
        ({"x": spoilt(np.inf), "missing": "em"}, "x has an infinite value at row 4, column 'b'"),
        ({"x": spoilt("oops")}, "x has 'oops' at row 4, column 'b'"),
        ({"x": spoilt(1).assign(c=np.nan), "missing": "em"}, "no observed value in column 'c'"),
        ({"x": X[:0]}, "x has no rows"),
        ({"x": X[:1]}, "x has only 1 row"),
        ({"x": [[1, 2], [3]]}, "x has rows of different lengths"),
        ({"x": X * 1e200}, "scale=True"),
        ({"n_components": 121}, "n_components is 121, but x has only 120 rows"),
        ({"n_components": 2.5}, "n_components must be a whole number"),
        ({"bounds": (2, 1)}, "bounds must have 0 <= lower <= upper"),
        ({"bounds": "tight"}, "bounds must be one of"),
        ({"bounds": rg.Ratio(5), "schedule": "lower"}, "Ratio takes no schedule"),
        ({"bounds": rg.Ratio(5), "model": "VEV"}, "Ratio does not support VEV"),
        ({"model": "XY"}, "model: unknown model"),
        ({"init": np.zeros(7)}, r"init must be.*shape \(7,\)"),
        ({"init": np.ones((120, 3))}, "init: responsibilities.*row 0"),
        ({"init": np.arange(120) % 5}, "init has 5 different labels"),
        ({"schedule": [[1, 2], [3.5, 3]]}, "schedule: every row"),
        ({"sample_weight": -np.ones(120)}, "sample_weight is negative"),
        ({"sample_weight": np.zeros(120)}, "sample_weight is zero"),
        ({"known_labels": np.full(120, 3)}, "known_labels names component 3"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"tol": -1}, "tol must be"),
        ({"devices": ["cpu"]}, "devices must be"),
    ],
)
def test_bad_input_is_named_before_anything_compiles(changes, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.fit(**({"x": X, "n_components": 3} | changes))
    assert not compilations


def test_a_pace_must_rise_from_0_to_1():
    with pytest.raises(ValueError, match="pace must rise"):
        rg.Schedule("range", pace=lambda step: 1 - step / 24)


def test_work_beyond_memory_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB"):
        rg.fit(np.tile(NORMAL[:10], 100_000), 3)


@pytest.mark.costly
def test_the_estimate_of_memory_knows_which_wide_data_are_fitted_in_their_span(monkeypatch):
    monkeypatch.setattr("rgpcm_jax.machine.free_memory", lambda: 2**27)
    wide = np.random.default_rng(0).normal(size=(12, 1000))
    assert rg.fit(wide, 2, bounds=(0.5, None), n_starts=1).means.shape == (2, 1000)
    with pytest.warns(UserWarning, match="singular"):
        rg.fit(wide, 2, n_starts=1)
    with pytest.raises(MemoryError, match="needs about"):
        rg.fit(wide, 2, noise=True, n_starts=1)


@pytest.mark.parametrize("number", range(0, 2000, 67))
@pytest.mark.slow
def test_awkward_input_gives_a_sound_fit_or_a_clear_error(number):
    assert check(*generate(number)) in ("fit", "refused", "failed")


THREE = np.random.default_rng(0).normal(size=(300, 2)) + 6 * (np.arange(300) % 3)[:, None]


@pytest.mark.parametrize("options", [{}, {"model": "EI", "noise": True}, {"family": "t"}])
def test_probabilities_sum_to_1_however_far_a_row_lies(options):
    far = [[-3.4e38, 0], [1e155, 0], [1.7e308, -1.7e308], [0, 5e-324]]
    fit = rg.fit(THREE * 1e-3, 3, n_starts=2, **options)
    np.testing.assert_allclose(fit.predict_proba(far).sum(1), 1)
    assert np.isfinite(fit.score_samples(far)).all()


@pytest.mark.parametrize("scale", [False, True])
def test_a_wild_cell_is_named(scale):
    with pytest.raises(ValueError, match=r"1e\+20 at row 300, column 0"):
        rg.fit(np.vstack([THREE, [1e20, 0]]), 3, noise=True, scale=scale)
    with pytest.warns(UserWarning, match=r"-1e\+10 at row 300, column 1"):
        rg.fit(np.vstack([THREE, [0, -1e10]]), 1, scale=scale)


def test_mclusts_names_for_one_column():
    equal, varied = (rg.fit(X[:, 0], 2, model=name) for name in "EV")
    assert (equal.n_parameters, varied.n_parameters) == (4, 5)
    with pytest.raises(ValueError, match="model of one column"):
        rg.fit(X, 2, model="V")


def test_noise_is_uniform_on_the_smaller_box():
    x = np.vstack([THREE, [[30, 33], [-20, -18]]])
    fit = rg.fit(x, 3, noise=True, n_starts=2)
    volume = np.ptp(x @ np.linalg.eigh(np.cov(x.T))[1], axis=0).prod()
    assert volume < np.ptp(x, axis=0).prod() / 5
    assert fit.score_samples([[900, -900]]) == pytest.approx(np.log(fit.noise_weight / volume))
    assert fit.loglik == pytest.approx(fit.score_samples(x).sum())
    rows, labels = fit.sample(9000)
    assert np.corrcoef(rows[labels == -1].T)[0, 1] > 0.9
