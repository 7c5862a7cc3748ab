"""Job schedulers, forks and JAX's own switches."""

import sys

import jax
import pytest

import rgpcm_jax as rg
from rgpcm_jax import machine
from tests.support import blobs, python

X = blobs()[0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_a_fork_is_refused_only_if_the_parent_has_used_jax():
    code = """
import multiprocessing, jax
def work(_):
    import rgpcm_jax as rg
    jax.devices()
    try:
        return rg.fit([1.0, 2, 3, 7, 8, 9], 2, model="VI").n_components
    except RuntimeError as error:
        return "spawn" in str(error)
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(work, [0]).get(100), flush=True)
    jax.numpy.ones(3).sum().block_until_ready()
"""
    assert python(code).startswith("[2]\n[True]\n")


def test_the_thread_variable_limits_the_cores(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert machine.count_cores() == 16
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert machine.count_cores() == 1


@pytest.mark.slow
def test_a_forked_worker_gets_an_error_and_scores_run_on_the_chosen_device():
    code = """
import multiprocessing, jax, rgpcm_jax as rg
from rgpcm_jax.engine import compiling
x = [1.0, 2, 3, 7, 8, 9]
def work(_):
    return rg.fit(x, 2, model="VI").labels
with jax.default_device(jax.devices()[1]):
    fit = rg.fit(x, 2, model="VI")
fit.labels, fit.score_samples(x)
print({device.id for key in compiling._loaded for device in key[1]})
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.map(work, [0])
    except RuntimeError as error:
        print(error)
"""
    printed = python(code, JAX_NUM_CPU_DEVICES="2")
    assert printed.startswith("{1}")
    assert "get_context('spawn')" in printed


def test_a_fit_ignores_the_hunt_for_nans():
    jax.config.update("jax_debug_nans", True)
    try:
        assert len(set(rg.fit(X, 3).labels)) == 3
    finally:
        jax.config.update("jax_debug_nans", False)
