"""What must hold for every model and regime."""

import numpy as np
import optax
import pytest

import rgpcm_jax as rg
from rgpcm_jax.engine import plans
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.kernels.paper import REGIMES
from rgpcm_jax.kernels.schedules import path_of
from rgpcm_jax.search.starts import INIT_NAMES
from tests.support import assert_never_falls, assert_same_fit, blobs, naive_loglik

X, LABELS = blobs()
STARTS = np.eye(3)[np.random.default_rng(1).integers(3, size=(4, len(X)))]


def assert_structure(fit):
    volume, shape, axes = find_model(fit.model).long_name
    sigma = fit.covariances
    volumes = np.linalg.det(sigma) ** (1 / sigma.shape[1])
    shapes = fit.eigenvalues / volumes[:, None]
    np.testing.assert_allclose(np.sort(fit.eigenvalues), np.linalg.eigvalsh(sigma), rtol=1e-9)
    if volume == "E":
        np.testing.assert_allclose(volumes, volumes[0], rtol=1e-8)
    if shape != "V":
        np.testing.assert_allclose(shapes / (shapes[0] if shape == "E" else 1), 1, rtol=1e-8)
    if axes == "I":
        assert (sigma * (1 - np.eye(sigma.shape[1])) == 0).all()
    if axes == "E":  # matrices with the same eigenvectors commute
        np.testing.assert_allclose(sigma @ sigma[0], sigma[0] @ sigma, atol=1e-9)


@pytest.mark.parametrize("model", rg.GPCM)
def test_every_regime(model):
    for regime in REGIMES:
        for bounds in ((0.5, 2.0), None):
            fit = rg.fit(X, 3, model=model, bounds=bounds, schedule=regime, init=STARTS)
            assert_never_falls(fit)
            assert_structure(fit)
            assert fit.loglik == pytest.approx(naive_loglik(fit, X), rel=1e-9)
            assert fit.bounds == (bounds or (0, np.inf))
            assert fit.bounds[0] <= fit.eigenvalues.min() <= fit.eigenvalues.max() <= fit.bounds[1]
            assert regime == "none" or fit.starts.n_iter.min() >= 25


@pytest.mark.parametrize("model", rg.GPCM)
@pytest.mark.slow
def test_a_start_alone_and_unpadded_is_as_in_a_padded_batch(model, monkeypatch):
    options = {"model": model, "bounds": (0.5, 2.0), "schedule": "range", "tol": 0, "max_iter": 40}
    together = rg.fit(X, 3, init=STARTS, **options)
    monkeypatch.setattr(plans, "MOST_COLUMNS", 0)
    monkeypatch.setattr(plans, "_cpu_rows", lambda *_: (120, 1))
    alone = [rg.fit(X, 3, init=start, **options) for start in STARTS]
    np.testing.assert_allclose([fit.loglik for fit in alone], together.starts.loglik, rtol=1e-7)


@pytest.mark.parametrize(("p", "family"), [(1, "t"), (5, "t"), (9, "gaussian"), (25, "gaussian")])
@pytest.mark.slow
def test_blank_columns_change_nothing(p, family, monkeypatch):
    x, labels = blobs(200, p, 2)
    options = {"init": labels, "family": family, "bounds": (0.5, 3), "tol": 0, "max_iter": 8}
    padded = rg.select(x, 2, models=["GI", "EV", "VE"], **options)
    monkeypatch.setattr(plans, "MOST_COLUMNS", 0)
    for model in ("GI", "EV", "VE"):
        plain = rg.fit(x, 2, model=model, **options)
        assert_same_fit(padded[model, 2], plain, 1e-6)
        np.testing.assert_allclose(padded[model, 2]._record.trace, plain._record.trace, rtol=1e-6)


@pytest.mark.parametrize("model", rg.RGPCM)
def test_ratio(model):
    fit = rg.fit(X * [1, 1, 4], 3, model=model, bounds=rg.Ratio(1.1), init=STARTS)
    assert_never_falls(fit)
    assert_structure(fit)
    assert fit.eigenvalues.max() <= 1.1 * fit.eigenvalues.min() * (1 + 1e-12)
    assert fit.loglik == pytest.approx(naive_loglik(fit, X * [1, 1, 4]), rel=1e-9)


def test_eigenvalues_follow_the_opening_bounds():
    for t in (1, 2, 13):
        fit = rg.fit(
            X * [1, 0.1, 9],
            3,
            bounds=None,
            schedule=rg.Schedule("range", beta=2),
            init=STARTS,
            max_iter=t,
            tol=0,
        )
        left = 1 - (t - 1) / 24
        assert (fit.eigenvalues.min(), fit.eigenvalues.max()) == pytest.approx(
            (2 * left, 2 * (1 - np.log(left)))
        )


def test_three_ways_to_give_a_schedule():
    paced = rg.Schedule("range", pace=optax.linear_schedule(0, 1, 24))
    array = path_of(rg.Schedule("range", beta=X.var(0, ddof=1).mean()))
    named, *others = (
        rg.fit(X, 3, schedule=s, bounds=None, init=STARTS) for s in ("range", paced, array)
    )
    for other in others:
        np.testing.assert_allclose(other.loglik_trace[:25], named.loglik_trace[:25], rtol=1e-6)


def test_more_sweeps_do_no_worse_in_one_step():
    logliks = [
        rg.fit(X, 3, model="VE", init=LABELS, inner_iter=m, max_iter=1, tol=0).loglik
        for m in (1, "converge")
    ]
    assert logliks[1] > logliks[0]


@pytest.mark.parametrize("init", ["auto", *INIT_NAMES])
def test_a_start_depends_on_its_seed_and_number_alone(init):
    few, many, other = (
        rg.fit(X, 5, model="VI", init=init, n_starts=n, seed=s).starts
        for n, s in ((6, 1), (12, 1), (12, 2))
    )
    np.testing.assert_allclose(few.loglik, many.loglik[:6], rtol=1e-9)
    assert not np.allclose(many.loglik, other.loglik)


def test_a_fit_as_a_start_goes_on_from_it():
    first = rg.fit(X, 3, model="VE", scale=True, n_starts=4)
    second = rg.fit(X, 3, model="VE", scale=True, init=first)
    assert second.loglik_trace[0] >= first.loglik - 1e-9
    assert second.n_iter <= 3


def test_scale_is_standardising_first():
    scaled = rg.fit(X * [1, 10, 1000] + 7, 3, scale=True, n_starts=4)
    first = rg.fit((X - X.mean(0)) / X.std(0, ddof=1), 3, n_starts=4)
    np.testing.assert_allclose(scaled.params.means, first.means, atol=1e-6)
    np.testing.assert_allclose(scaled.eigenvalues, first.eigenvalues, atol=1e-6)


def test_new_settings_need_no_new_program(compilations):
    x = blobs(70, 4)[0]
    rg.select(x, range(1, 7), models=["1I", "GI", "EI", "VI", "EV", "VV"], n_starts=4)
    assert len(compilations) <= 2  # to fit all 36 cells, and to score
    compilations.clear()
    for g, bounds, regime in ((2, None, "lower"), (4, "sample", "range"), (5, (0.1, 9), "none")):
        rg.fit(
            blobs(60 * g, 1 + g % 4)[0],
            g,
            bounds=bounds,
            schedule=regime,
            seed=g,
            n_starts=g + 4,
            tol=1e-5 * g,
            max_iter=500 + g,
        )
    assert not compilations
