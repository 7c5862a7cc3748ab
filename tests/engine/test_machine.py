"""Containers, job schedulers, forks and JAX's own switches."""

import sys

import jax
import numpy as np
import psutil
import pytest

import rgpcm_jax as rg
from rgpcm_jax import machine
from tests.support import blobs, python

X = blobs()[0]


@pytest.fixture
def job(tmp_path, monkeypatch):
    """The folder of a control group, above the one that this process seems to be in."""
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "member").write_text("0::/job/step\n")
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "member")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return tmp_path / "job"


def test_a_nested_limit_counts_and_the_pages_of_a_memmap_do_not(job):
    np.save(job / "x.npy", np.ones(2**24))
    usage = psutil.Process().memory_info()
    (job / "memory.max").write_text(str(usage.rss - usage.shared + 2**28))
    mapped = np.load(job / "x.npy", mmap_mode="r")
    assert mapped.sum() == 2**24
    assert machine.free_memory() == pytest.approx(2**28, rel=0.1)


@pytest.mark.parametrize(
    ("limit", "usage", "prefix"),
    [("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_")],
)
def test_other_processes_in_the_container_count(job, limit, usage, prefix):
    (job / f"memory.{limit}").write_text(str(2**36))
    (job / f"memory.{usage}").write_text(str(2**36 - 2**20))
    (job / "memory.stat").write_text(f"{prefix}inactive_file {2**21}\n{prefix}anon 5\n")
    assert machine.free_memory() == 3 * 2**20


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


def test_a_quota_and_the_thread_variable_limit_the_cores(job, monkeypatch):
    assert machine.count_cores() == 16
    (job / "cpu.max").write_text("250000 100000\n")
    assert machine.count_cores() == 3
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
