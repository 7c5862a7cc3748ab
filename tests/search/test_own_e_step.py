"""`Schedule(posterior=...)`, `Study.labels` and `datasets.simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import rgpcm_jax as rg
from rgpcm_jax import kernels
from rgpcm_jax.engine import opening
from tests.support import blobs

X, LABELS = blobs(101, apart=3)
START = np.eye(3)[np.arange(101) * 7 % 3]


def restated(log_joint, v, key):
    return jax.nn.softmax(log_joint, axis=1)


def annealed_and_trimmed(log_joint, v, key):
    density = jax.nn.logsumexp(log_joint, axis=1, keepdims=True)
    return jax.nn.softmax((0.5 + 0.5 * v) * log_joint, axis=1) * (
        density > jnp.quantile(density, 0.1)
    )


def stochastic(log_joint, v, key):
    return jax.nn.one_hot(jax.random.categorical(key, log_joint), log_joint.shape[1])


def opened(posterior, length=5):
    return rg.Schedule("none", length, posterior=posterior)


def naive_run(length, n_iter):
    z = START
    for k in range(n_iter):
        weights = z.sum(0) / z.sum()
        laws = (
            stats.multivariate_normal(np.average(X, 0, own), np.cov(X.T, aweights=own, ddof=0))
            for own in z.T
        )
        log_joint = np.log(weights) + np.column_stack([law.logpdf(X) for law in laws])
        z = softmax(log_joint, axis=1)
        if k < length:
            z = np.asarray(annealed_and_trimmed(log_joint, k / (length - 1), None))
    return np.log(np.exp(log_joint).sum(1)).sum()


@pytest.mark.parametrize("n_iter", [3, 8])
def test_it_replaces_the_softmax_and_the_likelihood_stays_the_mixtures(n_iter):
    options = {"schedule": opened(annealed_and_trimmed), "max_iter": n_iter, "tol": 0}
    with jax.enable_x64(True):
        expected = naive_run(5, n_iter)
        assert kernels.run_em(X, START, **options).loglik == pytest.approx(expected)
    assert rg.fit(X, 3, init=START, bounds=None, **options).loglik == pytest.approx(expected)


def table(kind):
    words = np.where(X.mean(0) < X, "high", "low")
    return {
        "missing": np.where(np.eye(101, 3) > 0, np.nan, X),
        "mixed": pd.DataFrame(X[:, :2]).assign(word=words[:, 2]),
        "words": pd.DataFrame(words),
    }.get(kind, X)


CASES = {
    "EE": {"model": "EE"},
    "EVE": {"model": "EVE"},
    "t": {"family": "t"},
    "noise": {"noise": True},
    "known": {"known_labels": np.where(np.arange(101) < 9, LABELS, -1)},
    "weights": {"sample_weight": np.arange(101) % 4, "bounds": rg.Ratio(4)},
    "missing": {"missing": "em"},
    "mixed": {},
    "words": {},
    "float32": {"dtype": "float32"},
}


@pytest.mark.costly
@pytest.mark.parametrize(
    "case",
    [own if own in ("EE", "noise") else pytest.param(own, marks=pytest.mark.slow) for own in CASES],
)
def test_the_softmax_restated_is_plain_em(case):
    options = {"init": LABELS, "tol": 0, "max_iter": 5 if case == "t" else 12} | CASES[case]
    plain, own = (rg.fit(table(case), 3, schedule=s, **options) for s in ("none", opened(restated)))
    np.testing.assert_allclose(
        own.loglik_trace, plain.loglik_trace, 1e-4 if case == "float32" else 1e-7
    )


@pytest.mark.slow
def test_a_selection_shows_it_the_real_rows_and_components_in_their_units():
    shapes = set()

    def spying(log_joint, v, key):
        shapes.add(log_joint.shape)
        total = jax.nn.logsumexp(log_joint, axis=1).mean()
        return restated(log_joint, v, key) * jnp.where((total < -18) & (total > -25), 1, jnp.nan)

    options = {"models": ["EI", "VV"], "scale": False, "n_starts": 3}
    own = rg.select(100 * X, range(1, 4), schedule=opened(spying), **options)
    plain = rg.select(100 * X, range(1, 4), schedule="none", **options)
    np.testing.assert_allclose(own.table.loglik, plain.table.loglik, atol=0.01)
    assert shapes == {(101, 1), (101, 2), (101, 3)}
    assert rg.fit(X, 3, schedule=opened(stochastic)).converged


@pytest.mark.slow
def test_each_start_has_draws_of_its_own_and_plain_em_follows():
    starts = np.tile(START, (4, 1, 1))
    schedules = {"sem": opened(stochastic), "plain": "none"}
    study = rg.convergence_study(X, 3, models="VI", schedules=schedules, init=starts, max_iter=5)
    assert study.runs.groupby("regime").loglik.nunique().to_dict() == {"sem": 4, "plain": 1}
    run = jax.vmap(
        lambda key: kernels.run_em(X, START, schedule=opened(stochastic), key=key, max_iter=500)
    )
    runs = run(jax.random.split(jax.random.key(0), 3)[np.array([0, 0, 1])])
    assert runs.trace[0, 3] == runs.trace[1, 3] != runs.trace[2, 3]
    assert (np.diff(runs.trace[:, 5:]) > -1e-3).all()
    state = kernels.init(X, START, key=jax.random.split(jax.random.key(0), 3)[0])
    for _ in range(3):
        state = kernels.step(X, state, posterior=stochastic)
    assert state.loglik == pytest.approx(float(runs.trace[0, 2]), rel=1e-5)


@pytest.mark.slow
def test_a_temperature_has_a_derivative():
    def loglik(heat):
        schedule = opened(lambda log_joint, v, key: jax.nn.softmax(heat * log_joint, axis=1))
        return kernels.run_em(X, START, model="VI", schedule=schedule, max_iter=6, tol=0).loglik

    with jax.enable_x64(True):
        compiled = jax.jit(loglik)
        difference = float(compiled(1.2 + 1e-6) - compiled(1.2 - 1e-6)) / 2e-6
        assert jax.grad(loglik)(1.2) == pytest.approx(difference, rel=1e-4)


def transposed(log_joint, v, key):
    return log_joint.T


def negative(log_joint, v, key):
    return restated(log_joint, v, key) - 0.01 * (v > 0.4)


def undefined(log_joint, v, key):
    return jnp.sqrt(log_joint)


@pytest.mark.costly
@pytest.mark.parametrize(
    "posterior", [transposed, negative, pytest.param(undefined, marks=pytest.mark.slow)]
)
def test_a_faulty_function_is_named(posterior):
    with pytest.raises(ValueError, match=posterior.__name__):
        rg.fit(X, 3, schedule=opened(posterior), init=LABELS)
    if posterior is transposed:
        with pytest.raises(ValueError, match=r"transposed.* \(101, 3\)"):
            kernels.run_em(X, START, schedule=opened(posterior))
    else:
        run = kernels.run_em(X, START, schedule=opened(posterior))
        assert (run.status, run.loglik) == (kernels.Status.INVALID, -np.inf)


def test_rows_that_cannot_be_seen_at_once_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="all the rows at once"):
        rg.fit(X, 3, schedule=opened(restated), batch_size=20)
    monkeypatch.setattr(opening, "MOST_ROWS", 100)
    with pytest.raises(ValueError, match=r"at most 100\. x has 101"):
        rg.fit(X, 3, schedule=opened(restated))


def test_a_study_keeps_each_runs_labels():
    starts = np.stack([START, np.eye(3)[LABELS], np.eye(3)[LABELS % 2]])
    study = rg.convergence_study(X, 3, models=["EI", "VV"], init=starts)
    labels = study.labels("VVV", 3, "range")
    for start, own in zip(starts[:2], labels, strict=False):
        fit = rg.fit(X, 3, init=start, schedule="range", bounds=None)
        np.testing.assert_array_equal(own, fit.labels)
    assert labels.shape == (3, 101) and (labels[2] == -1).all()
    with pytest.raises(ValueError, match="no regime 'other'"):
        study.labels("VV", 3, "other")


@pytest.mark.parametrize(("p", "g", "overlap"), [(1, 2, 0.2), (4, 5, 0.01), (12, 3, 0.5)])
def test_simulated_mixtures_have_the_overlap(p, g, overlap):
    x, classes = rg.datasets.simulate(100_000, p, g, overlap=overlap, seed=p)
    groups = [own.to_numpy() for _, own in x.groupby(classes)]
    laws = [stats.multivariate_normal(own.mean(0), np.cov(own.T)) for own in groups]
    total = 0
    for k, rows in enumerate(groups):
        densities = np.array([law.logpdf(rows) for law in laws])
        total += (densities > densities[k]).mean(1).sum()
    assert total / (g * (g - 1) / 2) == pytest.approx(overlap, rel=0.08)
