"""The public kernels in JAX's default precision, against themselves in float64."""

from functools import partial

import jax
import numpy as np
import pytest

import rgpcm_jax as rg
from rgpcm_jax import kernels
from tests.support import blobs


def in_both_precisions(function, x):
    """Both get the same numbers, so that only their arithmetic differs."""
    x = x.astype(np.float32)
    single = jax.device_get(jax.jit(function)(x))
    with jax.enable_x64(True):
        return single, jax.device_get(jax.jit(function)(x.astype(np.float64)))


@pytest.mark.parametrize("model", ["VI", "VV"])
def test_healthy_rows_far_from_zero_converge(model):
    x, labels = blobs()
    run = partial(kernels.run_em, responsibilities=np.eye(3)[labels], model=model)
    single, double = in_both_precisions(run, x + 1e4)
    assert single.loglik.dtype == np.float32
    assert single.status == kernels.Status.CONVERGED
    assert single.loglik == pytest.approx(double.loglik, abs=0.02)


@pytest.mark.parametrize("p", [6, 30])
def test_columns_of_very_different_sizes(p):
    x, labels = blobs(600, p)
    scales = np.random.default_rng(0).permutation(np.logspace(-2, 2, p))
    run = partial(kernels.run_em, responsibilities=np.eye(3)[labels], max_iter=5, tol=0)
    single, double = in_both_precisions(
        run, (x + np.random.default_rng(1).normal(size=x.shape)) * scales
    )
    assert single.loglik == pytest.approx(double.loglik, abs=0.1)


@pytest.mark.parametrize("large", [0, 2])
def test_a_gradient_through_m_step_with_one_large_column(large):
    x, labels = blobs()
    scales = np.where(np.arange(3) == large, 1000, 1)
    held_out = blobs(seed=1)[0] * scales

    def loss(x):
        return kernels.log_likelihood(held_out, kernels.m_step(x, np.eye(3)[labels]))

    single, double = in_both_precisions(jax.grad(loss), x * scales)
    errors = np.linalg.norm(single - double, axis=0) / np.linalg.norm(double, axis=0)
    assert errors.max() < 1e-3


@pytest.mark.costly
@pytest.mark.parametrize("call", ["run_em", "fit"])
def test_noise_in_the_likelihood_does_not_stop_a_run(call):
    """The crabs' columns are nearly collinear, so rounding moves log L by far more than `tol`."""
    crabs = rg.datasets.crabs()[0]
    x = ((crabs - crabs.mean()) / crabs.std()).to_numpy()
    starts = jax.vmap(lambda key: kernels.start(key, x, 3))(jax.random.split(jax.random.key(1), 30))
    options = {"bounds": (1e-4, None), "max_iter": 1000}
    fit = partial(rg.fit, x, 3, init=np.asarray(starts), **options)
    if call == "fit":
        runs = fit(dtype="float32").starts
        assert (runs.status == "converged").all()
    else:
        runs = jax.jit(jax.vmap(partial(kernels.run_em, x, **options)))(starts)
        assert (runs.status == kernels.Status.CONVERGED).all()
    behind = fit(tol=1e-6).starts.loglik.to_numpy() - np.asarray(runs.loglik)
    assert (behind > 0.1).sum() <= 1
