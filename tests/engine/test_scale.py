"""Many rows, many starts, threads and devices."""

import _thread
import os
import re
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import rgpcm_jax as rg
from rgpcm_jax.data.checks import checked
from rgpcm_jax.data.matrix import as_matrix
from rgpcm_jax.data.problem import preprocess
from rgpcm_jax.engine import advance, compiling, streaming
from rgpcm_jax.engine.data import Data
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.search import search
from tests.support import assert_never_falls, assert_same_fit, blobs, python

X, LABELS = blobs()
LARGE, LARGE_LABELS = blobs(20_000)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_blocks_from_a_memmap_follow_scikit_learn(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", LARGE)
    monkeypatch.setattr(streaming, "SLAB_CELLS", 10_000)
    monkeypatch.setattr(streaming, "room_for_rows", lambda _: 400_000)  # some blocks, not all
    options = {"init": LARGE_LABELS, "bounds": None, "tol": 0}
    first = rg.fit(LARGE, 3, max_iter=1, **options)
    fit = rg.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), 3, max_iter=6, **options)
    peer = GaussianMixture(
        3,
        tol=0,
        reg_covar=0,
        max_iter=5,
        weights_init=first.weights,
        means_init=first.means,
        precisions_init=np.linalg.inv(first.covariances),
    ).fit(LARGE)
    np.testing.assert_allclose(fit.covariances, peer.covariances_, atol=1e-8)
    np.testing.assert_allclose(fit.score_samples(LARGE), peer.score_samples(LARGE), atol=1e-7)


@pytest.mark.slow
def test_large_data_drop_starts_but_a_study_does_not():
    fit = rg.fit(LARGE, 3)
    assert (fit.starts.status == "dropped").sum() >= len(fit.starts) - 3 > 0
    assert fit.loglik == pytest.approx(rg.fit(LARGE, 3, init=LARGE_LABELS).loglik, abs=0.05)
    assert fit.loglik == pytest.approx(fit.score_samples(LARGE).sum())
    assert fit.n_iter == fit.starts.n_iter[fit.starts.loglik.idxmax()]
    assert_never_falls(fit)
    assert set(rg.convergence_study(LARGE, 3, models="VI", n_starts=2).runs.status) == {"converged"}


@pytest.mark.slow
def test_the_runner_up_goes_on_if_the_start_ahead_collapses(monkeypatch):
    real, collapsed = advance.Engine.advance, []

    def rigged(engine, runs, budget, watch):
        # The finalists must still have some way to go.
        runs, trace = real(engine, runs, 1 if budget == search.FINAL_ROUND else budget, watch)
        if len(runs) == 1 and not collapsed:
            runs = runs.changed(status=np.array([Status.DEGENERATE]))
            collapsed.append(runs.id[0])
        return runs, trace

    monkeypatch.setattr(advance.Engine, "advance", rigged)
    x = np.random.default_rng(0).random((9000, 3))
    fit = rg.fit(x, 3, model="VI", n_starts=8)
    assert fit.starts.status[collapsed[0]] == "degenerate"
    assert sorted(fit.starts.status[fit.starts.status != "dropped"]) == ["converged", "degenerate"]
    assert fit.loglik == pytest.approx(fit.score_samples(x).sum())


def test_minibatches_reach_full_em_in_fewer_passes():
    start = (LARGE[:, 0] > 0).astype(int) + (LARGE[:, 0] > 1)
    full, mini = (
        rg.fit(LARGE, 3, init=start, bounds=(0.5, 9), tol=1e-6, batch_size=size)
        for size in (None, 400)
    )
    assert mini.loglik == pytest.approx(full.loglik, rel=2e-5)
    assert mini.loglik_trace[0] > full.loglik_trace[5]
    assert mini.eigenvalues.min() >= 0.5


def test_waves_change_nothing(monkeypatch):
    whole = rg.select(X, [2, 3], models="VI", n_starts=9)
    monkeypatch.setattr(search, "WAVE_BYTES", 14_000)
    for g in (2, 3):
        parts = rg.fit(X, g, model="VI", n_starts=9)
        np.testing.assert_allclose(parts.starts.loglik, whole["VI", g].starts.loglik)
        assert_same_fit(parts, whole["VI", g], 1e-4)


@pytest.mark.slow
def test_threads_agree_with_serial_fits():
    x = rg.datasets.wine()[0]

    def logliks(seed):
        return rg.fit(x, 3, scale=True, seed=seed).starts.loglik.to_numpy()

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            np.hstack([*pool.map(logliks, range(6))]), np.hstack([*map(logliks, range(6))])
        )


def test_another_seed_draws_another_subsample():
    first, again, other = (preprocess(as_matrix(LARGE), checked(seed=seed)) for seed in (1, 1, 2))
    for rows in (lambda p: p.sample.data.x, lambda p: p.some_rows):
        assert np.array_equal(rows(first), rows(again))
        assert not np.array_equal(rows(first), rows(other))


@pytest.mark.costly
def test_resumed_minibatches_go_on(monkeypatch):
    seen, chunks = [], Data.chunks

    def noting(data, index, *rest):
        seen.extend([index.tobytes()] if np.shape(index) == (500,) else [])
        return chunks(data, index, *rest)

    monkeypatch.setattr(Data, "chunks", noting)
    monkeypatch.setattr(search, "FINAL_ROUND", 1)  # so that the best run is paused
    fit = rg.fit(LARGE, 3, model="VI", batch_size=500, n_starts=2)
    rg.fit(LARGE, 3, model="VI", batch_size=500, init=fit)
    assert len(set(seen)) == len(seen) >= 3 * 40


def test_an_interrupt_ends_an_endless_fit_and_its_threads(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threading.Timer(1.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        rg.fit(X, 3, model="VI", tol=0, max_iter=10**9)
    while any(thread.name.startswith("rgpcm") for thread in threading.enumerate()):
        time.sleep(0.05)  # the suite's time-out fails this if they never end


def test_progress_goes_to_standard_error(capsys):
    rg.fit(X, 3, model="VI", n_starts=32, progress=True)
    out, err = capsys.readouterr()
    assert (out, "32/32" in err) == ("", True)


def test_a_notebook_without_widgets_gets_no_bar(capsys, monkeypatch):
    monkeypatch.setattr("rgpcm_jax.progress.PATIENCE_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    rg.fit(X, 3, model="VI")
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_every_program_lowers_for_cuda_without_a_host_callback(monkeypatch):
    lowered, call = {}, compiling.Program.__call__

    def lower_too(program, *arguments):
        if program not in lowered:
            exported = jax.export.export(jax.jit(program.function), platforms=["cuda"])
            lowered[program] = exported(*arguments).mlir_module()
        return call(program, *arguments)

    monkeypatch.setattr(compiling.Program, "__call__", lower_too)
    quick = {"n_starts": 2, "max_iter": 1, "tol": 0}
    rg.select(X, 2, models=rg.GPCM, **quick).best.bootstrap(2)
    rg.fit(blobs(90, 70)[0], 2, model="EE", **quick)
    wide = blobs(40, 10)[0]
    wide[0, 0] = np.nan
    options = {"missing": "em", "noise": True, "bounds": rg.Ratio(9), "dtype": "float32"}
    rg.fit(wide, 2, family="t", batch_size=20, **options, **quick).predict(wide)
    names = {"iterate", "m_step", "e_step", "conclude", "minibatch_steps", "score"}
    assert {program.name[0] for program in lowered} == names
    for text in lowered.values():
        targets = re.findall(r"custom_call @(\w+)", text)
        assert all(target.startswith("cu") for target in targets), targets  # cuSOLVER alone
        assert all(
            "HIGHEST" in line
            for line in text.splitlines()
            if "dot_general" in line and "stablehlo" in line
        )


SPREAD = """
import jax, numpy as np, rgpcm_jax as rg
from tests.support import assert_same_fit, blobs
{setup}
assert jax.device_count() == {count}
for x in (blobs()[0], blobs(9000)[0]):
    options = dict(n_starts=5, tol=0, max_iter=12)
    spread = rg.fit(x, 3, **options)
    single = rg.fit(x, 3, devices=jax.local_devices()[0], **options)
    assert_same_fit(spread, single, 1e-7)
    np.testing.assert_allclose(spread.starts.loglik, single.starts.loglik, rtol=1e-9)
    assert (spread.labels == single.labels).all()
print("same")
"""


@pytest.mark.slow
def test_several_devices_agree_with_one():
    assert "same" in python(
        SPREAD.format(setup="", count=3), JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"
    )


@pytest.mark.slow
def test_two_processes_agree_with_one(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)  # the two processes talk over loopback
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def process(rank):
        arguments = f"{address!r}, 2, {rank}, coordinator_bind_address={address!r}"
        setup = f"jax.distributed.initialize({arguments})"
        return python(SPREAD.format(setup=setup, count=2), JAX_PLATFORMS="cpu")

    with ThreadPoolExecutor(2) as pool:
        assert all("same" in output for output in pool.map(process, range(2)))
