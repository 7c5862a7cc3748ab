"""Whole runs of the public kernels: starts, schedules, `init`, `step` and `run_em`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import rgpcm_jax as rg
from rgpcm_jax import kernels
from rgpcm_jax.kernels import Status, guarded
from tests.support import blobs

REGIMES = "none", "lower", "upper", "range"
X, LABELS = blobs(apart=2.5)
Z = np.eye(3)[LABELS]
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def naive_em(x, z, intervals):
    """Return log L after each iteration of VV, with the eigenvalues clipped to each interval."""
    logliks = []
    for lower, upper in intervals:
        joint = []
        for weights in z.T:
            values, axes = np.linalg.eigh(np.cov(x.T, aweights=weights, ddof=0))
            covariance = (axes * values.clip(lower, upper)) @ axes.T
            density = multivariate_normal(np.average(x, 0, weights), covariance)
            joint.append(np.log(weights.mean()) + density.logpdf(x))
        log_density = logsumexp(joint, axis=0)
        z = np.exp(joint - log_density).T
        logliks.append(log_density.sum())
    return np.array(logliks)


def test_the_papers_experiment_agrees_with_the_study():
    crabs = rg.datasets.crabs()[0]
    x = ((crabs - crabs.mean()) / crabs.std()).to_numpy()
    starts = jax.vmap(lambda key: kernels.start(key, x, 4))(jax.random.split(KEY, 10))
    schedules = jnp.stack([kernels.schedule(regime) for regime in REGIMES])

    def run(start, schedule):
        return kernels.run_em(x, start, model="VV", schedule=schedule, max_iter=1000).loglik

    loglik = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(starts, schedules)
    runs = rg.convergence_study(x, 4, models="VV", init=np.asarray(starts)).runs
    expected = runs.pivot(index="start", columns="regime", values="loglik")[list(REGIMES)]
    np.testing.assert_allclose(loglik, expected.fillna(-np.inf), atol=1e-4)
    assert np.ptp(loglik, axis=1).max() > 1  # the regimes do differ


@pytest.mark.parametrize("chunk_rows", [4096, 50])
def test_a_run_follows_its_schedule_and_then_its_bounds(monkeypatch, chunk_rows):
    monkeypatch.setattr(guarded, "CPU_CHUNK_ROWS", chunk_rows)
    opening = kernels.schedule("range", 5, 0.8)
    run = kernels.run_em(X, Z, schedule=opening, bounds=(0.3, 2.0), max_iter=8, tol=0)
    intervals = np.clip([*np.asarray(opening), *[(0, np.inf)] * 3], 0.3, 2.0)
    np.testing.assert_allclose(run.trace, naive_em(X, Z, intervals), rtol=1e-11)
    assert (run.n_iter, run.status) == (8, Status.MAX_ITER)


def test_the_schedule_is_the_papers():
    v = np.linspace(0, 1, 25)[:-1]
    opening = jax.jit(lambda beta: kernels.schedule("range", beta=beta))(2.0)
    np.testing.assert_allclose(opening[:-1], 2 * np.c_[1 - v, 1 - np.log(1 - v)])
    assert opening[-1].tolist() == [0, np.inf]
    assert (kernels.schedule("none") == np.array([[0, np.inf]])).all()


def test_a_regimes_name_has_the_mean_column_variance_for_beta():
    beta = X.var(0, ddof=1).mean()
    traces = [
        kernels.run_em(X, Z, model="VI", schedule=schedule, max_iter=25).trace
        for schedule in (
            "range",
            rg.Schedule("range", beta=beta),
            kernels.schedule("range", 25, beta),
        )
    ]
    np.testing.assert_allclose(traces[1:], [traces[0]] * 2, rtol=1e-12)


def test_each_run_of_a_batch_stops_as_it_would_alone():
    starts = jax.vmap(lambda key: kernels.start(key, X, 3))(jax.random.split(KEY, 4))
    run = jax.jit(partial(kernels.run_em, X, model="VI", max_iter=2000))
    batch = jax.vmap(run)(starts)
    assert (batch.status == Status.CONVERGED).all()
    assert len(set(batch.n_iter.tolist())) > 1
    for start, trace, n_iter in zip(starts, batch.trace, batch.n_iter, strict=True):
        np.testing.assert_allclose(trace, run(start).trace, rtol=1e-12)
        settled = np.diff(trace) < 1e-8 * (1 + np.abs(trace[1:]))
        assert n_iter == settled.argmax() + 2


def test_steps_from_init_make_the_same_run():
    def under(state, bounds):
        state = kernels.step(X, state, bounds)
        return state, state.loglik

    opening = kernels.schedule("lower", 6)
    state, logliks = jax.lax.scan(under, kernels.init(X, Z), opening)
    np.testing.assert_allclose(logliks, naive_em(X, Z, np.asarray(opening)), rtol=1e-11)
    assert state.n_iter == 6
    joint = jax.jit(kernels.log_joint)(X, state.params)
    assert logsumexp(joint, axis=1).sum() == pytest.approx(float(state.loglik), rel=1e-12)


def test_a_run_goes_on_from_params():
    run = partial(kernels.run_em, X, model="VI", tol=0)
    whole, half = run(Z, max_iter=8), run(Z, max_iter=4)
    np.testing.assert_allclose(run(half.params, max_iter=4).trace, whole.trace[4:], rtol=1e-12)
    assert kernels.init(X, half.params, model="VI").loglik == pytest.approx(float(half.loglik))


def test_weights_repeat_rows_and_a_weight_of_zero_hides_one():
    counts = np.random.default_rng(0).integers(4, size=len(X))
    x = np.where(counts[:, None] > 0, X, np.nan)
    run = kernels.run_em(x, Z, sample_weight=counts, max_iter=8, tol=0)
    expected = naive_em(X.repeat(counts, 0), Z.repeat(counts, 0), [(0, np.inf)] * 8)
    np.testing.assert_allclose(run.trace, expected, rtol=1e-11)


def test_weights_may_be_shares():
    run = partial(kernels.run_em, X, Z, model="VI", schedule="range", max_iter=25)
    shares = np.full(len(X), 1 / len(X))
    np.testing.assert_allclose(run(sample_weight=shares).trace * len(X), run().trace)


def test_frames_of_mixed_types_and_lists_are_numbers():
    frame = pd.DataFrame(X.round()).convert_dtypes().astype({0: float})
    params = kernels.Params([1.0], [[0.0] * 3], [[1.0] * 3])
    expected = multivariate_normal(np.zeros(3)).logpdf(X.round()).sum()
    assert kernels.log_likelihood(frame, params) == pytest.approx(expected)


def test_the_c_of_a_ratio_can_be_traced():
    def spread(c):
        values = kernels.run_em(X, Z, model="VI", bounds=rg.Ratio(c), max_iter=5).params.eigenvalues
        return values.max() / values.min()

    ratios = jnp.array([1.0, 1.2, 1.5])
    np.testing.assert_allclose(jax.jit(jax.vmap(spread))(ratios), ratios)


def test_a_tight_cluster_far_from_the_rest_keeps_its_digits():
    x = np.where((LABELS == 0)[:, None], 100 + 1e-6 * X, X)
    mixed = np.eye(3)[np.arange(len(X)) // 40]  # a start that needs no guard at first
    runs = jax.jit(jax.vmap(partial(kernels.run_em, x, max_iter=3, tol=0)))(np.array([Z, mixed]))
    for start, trace in zip((Z, mixed), runs.trace, strict=True):
        np.testing.assert_allclose(trace, naive_em(x, start, [(0, np.inf)] * 3), rtol=1e-8)


@pytest.mark.parametrize("method", ["points", "partition", "kmeans"])
def test_a_start_is_a_partition_that_depends_on_its_key(method):
    draw = jax.jit(jax.vmap(lambda key: kernels.start(key, X, 5, method)))
    starts = np.asarray(draw(jax.random.split(KEY, 6)))
    assert set(starts.ravel()) == {0, 1}
    assert (starts.sum(2) == 1).all()
    assert (starts.sum(1) > 0).all()
    assert len(np.unique(starts, axis=0)) > 1
    if method == "kmeans":  # every row is nearest to its own group's mean
        for z in starts:
            means = z.T @ X / z.sum(0)[:, None]
            assert (((X[:, None] - means) ** 2).sum(2).argmin(1) == z.argmax(1)).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: kernels.run_em(X, Z, bounds=(2, 1)), ValueError, "lower ≤ upper"),
        (lambda: kernels.m_step(X, Z, bounds=jnp.array([2, 1])), ValueError, "lower ≤ upper"),
        (lambda: kernels.run_em(X, Z, schedule=[[2, 1]]), ValueError, "row of schedule"),
        (lambda: kernels.run_em(X, Z, schedule="both"), ValueError, "unknown regime"),
        (lambda: kernels.run_em(X, LABELS), ValueError, "one_hot"),
        (lambda: kernels.run_em(X, LABELS[:, None]), ValueError, "one_hot"),
        (lambda: kernels.run_em(X, KEY), TypeError, "array of numbers"),
        (lambda: kernels.m_step(X * np.nan, Z), ValueError, "complete rows"),
        (lambda: kernels.m_step(X, Z, bounds=([3, 2, 1], None)), ValueError, "may not fall"),
        (lambda: kernels.run_em(X, "kmeans"), TypeError, "array of numbers"),
        (lambda: kernels.run_em(X * np.nan, Z), ValueError, "complete rows"),
        (lambda: kernels.run_em(X, Z, sample_weight=-LABELS), ValueError, "at least 0"),
        (lambda: kernels.run_em(X, Z, max_iter=2.5), (TypeError, ValueError), "max_iter"),
        (lambda: kernels.e_step(X, Z), TypeError, "must be Params"),
        (lambda: kernels.step(X, Z), TypeError, "must be a State"),
        (lambda: kernels.step(X, kernels.init(X, Z, model="EV")), ValueError, "same model"),
        (lambda: kernels.start(0, X, 3), TypeError, "JAX key"),
        (lambda: kernels.start(KEY, X[:2], 3), ValueError, "only 2 rows"),
    ],
)
def test_a_wrong_argument_gets_our_own_error(call, error, words):
    with pytest.raises(error, match=words):
        call()
