"""The accelerator's layout, on CPU devices."""

import jax
import numpy as np
import pytest

import rgpcm_jax as rg
from rgpcm_jax.engine import compiling, hardware, plans, resident
from rgpcm_jax.kernels import missing
from rgpcm_jax.search import stand_ins
from tests.support import assert_same_fit, blobs, python

X, LABELS = blobs()


@pytest.fixture
def accelerator(monkeypatch):
    """Switches to the accelerator's layout, and gives the lists of calls and of transfers back."""

    def switch():
        calls, fetched, call, fetch = [], [], compiling.Program.__call__, hardware.fetch

        def guarded(program, *arguments):
            if program.name[0] != "iterate":
                return call(program, *arguments)
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))
            calls.append(arguments[0].shape[:1])
            with jax.transfer_guard("disallow"):
                return call(program, *arguments)

        def counted(tree, where):
            fetched.append(sum(leaf.size for leaf in jax.tree.leaves(tree)))
            return fetch(tree, where)

        monkeypatch.setattr(hardware, "is_accelerator", lambda _: True)
        monkeypatch.setattr(compiling.Program, "__call__", guarded)
        monkeypatch.setattr("rgpcm_jax.engine.resident.fetch", counted)
        return calls, fetched

    return switch


def test_on_an_accelerator_a_study_is_one_batch_that_stays_there(accelerator):
    options = {"models": "VV", "n_starts": 5, "bounds": (0.05, None)}
    usual = rg.convergence_study(X, [2, 3, 4], **options).runs
    calls, fetched = accelerator()
    runs = rg.convergence_study(X, [2, 3, 4], **options).runs
    np.testing.assert_allclose(runs.loglik, usual.loglik, rtol=1e-8)
    assert calls == [(64,)] * -(-runs.n_iter.max() // 25)  # 60 runs, and 25 iterations in a scan
    assert fetched[:-1] == [1] * len(calls)


@pytest.mark.slow
def test_the_last_runs_of_a_wide_batch_go_on_in_a_narrow_one(accelerator, monkeypatch):
    options = {"models": "VI", "n_starts": 20}
    usual = rg.convergence_study(X, 4, **options)
    monkeypatch.setattr(plans, "IDLE_WIDTH", 16)
    monkeypatch.setattr(plans, "WIDE", 64)
    monkeypatch.setattr(plans, "MANY_RUNS", 1)
    calls, _ = accelerator()
    study = rg.convergence_study(X, 4, **options)
    assert list(dict.fromkeys(calls)) == [(80,), (16,)]
    np.testing.assert_allclose(study.runs.loglik, usual.runs.loglik, rtol=1e-8)
    np.testing.assert_array_equal(study.labels("VI", 4, "range"), usual.labels("VI", 4, "range"))


def test_an_accelerator_sends_back_labels_and_not_responsibilities(accelerator, monkeypatch):
    fit = rg.fit(X, 4, model="VI", noise=True).merge([[0, 2]])
    new = np.vstack([blobs(9000)[0], 3 * X])
    labels, densities = fit.predict_proba(new).argmax(1), fit.score_samples(new)
    accelerator()
    shapes, fetch = [], hardware.fetch

    def noted(tree, devices):
        shapes.extend(leaf.shape for leaf in jax.tree.leaves(tree))
        return fetch(tree, devices)

    monkeypatch.setattr("rgpcm_jax.engine.scoring.fetch", noted)
    np.testing.assert_array_equal(fit.predict(new) % 4, labels)
    assert set(shapes) == {(1, 16384)} and set(labels) == {0, 1, 2, 3}
    np.testing.assert_allclose(fit.score_samples(new), densities)


def test_an_accelerator_scores_a_diagonal_model_in_fewer_launches(accelerator, monkeypatch):
    fits = {model: rg.fit(X, 4, model=model) for model in ("VI", "VV")}
    new = blobs(9000)[0]
    expected = {model: fit.score_samples(new) for model, fit in fits.items()}
    accelerator()
    monkeypatch.setattr(hardware, "device_bytes", lambda _: 2**22)
    chunk_rows, fetch = {}, hardware.fetch
    for model, fit in fits.items():

        def noted(tree, devices, model=model):
            chunk_rows[model] = jax.tree.leaves(tree)[0].shape[-1]
            return fetch(tree, devices)

        monkeypatch.setattr("rgpcm_jax.engine.scoring.fetch", noted)
        np.testing.assert_allclose(fit.score_samples(new), expected[model])
    assert chunk_rows["VI"] > chunk_rows["VV"]


@pytest.mark.slow
def test_on_an_accelerator_seven_models_share_a_batch(accelerator):
    models = [name for name in rg.RGPCM if name != "VE"]
    options = {"models": models, "n_starts": 2, "tol": 0, "max_iter": 20, "choose_columns": True}
    x = np.column_stack([X, np.random.default_rng(0).normal(size=120)])
    usual = rg.select(x, [2, 3], **options).table
    calls, _ = accelerator()
    np.testing.assert_allclose(rg.select(x, [2, 3], **options).table.bic, usual.bic, rtol=1e-9)
    assert calls == [(32,)]


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "whole"), [(2**33, True), (2**21, False)])
def test_an_accelerators_memory_sizes_its_chunks(accelerator, monkeypatch, memory, whole):
    x = blobs(9000)[0]
    options = {"model": "EE", "n_starts": 3, "tol": 0, "max_iter": 9}
    usual, seen, build = rg.fit(x, 3, **options), set(), resident.programs.iterate
    accelerator()
    monkeypatch.setattr(plans, "device_bytes", lambda _: memory)
    monkeypatch.setattr(
        resident.programs, "iterate", lambda plan, *rest: seen.add(plan) or build(plan, *rest)
    )
    assert_same_fit(rg.fit(x, 3, **options), usual)
    assert {plan.chunk_rows >= len(x) for plan in seen} == {whole}


@pytest.mark.costly
@pytest.mark.parametrize(
    "call",
    [
        lambda x: rg.fit(x, 3, model="VI"),
        lambda x: rg.fit(
            x,
            4,
            model="VI",
            init=np.eye(4)[np.random.default_rng(0).integers(4, size=(7, len(x)))],
            tol=1e-7,
        ),
        pytest.param(lambda x: rg.select(x, range(1, 5)).best, marks=pytest.mark.slow),
    ],
)
def test_on_many_rows_most_iterations_are_useful(accelerator, monkeypatch, call):
    x, ids, launch = blobs(12_000, apart=6)[0], [], resident.Resident.__call__

    def noted(stepper, table, queued):
        table, entries = launch(stepper, table, queued)
        if stepper.job.data.n == len(x):
            ids.extend(entries[:, 0])  # of each slot in each iteration, and −1 if it was idle
        return table, entries

    usual = call(x)
    accelerator()
    monkeypatch.setattr(resident.Resident, "__call__", noted)
    assert call(x).loglik == pytest.approx(usual.loglik, rel=1e-6)
    assert np.mean(np.array(ids) >= 0) > 0.5


@pytest.mark.costly
@pytest.mark.parametrize(
    ("model", "p", "dtype", "apart"),
    [
        ("VV", 6, "float32", 1e4),
        ("VV", 6, "float64", 1e8),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("EE", 6, "float32", 1e4),
                ("VEV", 6, "float64", 1e8),
                ("VV", 40, "float64", 1e8),
            ]
        ),
    ],
)
def test_badly_scaled_columns_give_the_cpus_fit(accelerator, model, p, dtype, apart):
    x, labels = blobs(600, p)
    rng = np.random.default_rng(1)
    x = (x + rng.normal(size=x.shape)) * rng.permutation(np.geomspace(1, apart, p))
    options = {"model": model, "init": labels, "bounds": None}
    usual = rg.fit(x, 3, **options)
    accelerator()
    fit = rg.fit(x, 3, dtype=dtype, **options)
    assert fit.loglik == pytest.approx(usual.loglik, abs=0.2 if dtype == "float32" else 0.01)


@pytest.mark.slow
def test_runs_that_collapse_on_plain_columns_need_no_second_program(accelerator, monkeypatch):
    wine, modes, plan = rg.datasets.wine()[0], set(), plans.make_plans
    options = {"init": "points", "n_starts": 20, "bounds": None, "schedule": "none", "scale": True}
    usual = rg.fit(wine, 4, **options).starts.status
    accelerator()
    monkeypatch.setattr(
        plans,
        "make_plans",
        lambda *given, **rest: modes.add(given[2].exact) or plan(*given, **rest),
    )
    assert rg.fit(wine, 4, **options).starts.status.tolist() == usual.tolist()
    assert (usual == "degenerate").any()
    assert modes == {False}


@pytest.mark.costly
@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in [
                {"model": "VI", "kinds": {0: "categorical"}},
                {"noise": True, "known_labels": np.where(np.arange(120) < 9, LABELS, -1)},
            ]
        ),
    ],
)
def test_an_accelerator_computes_the_same_starts_itself(accelerator, monkeypatch, options):
    """After one iteration, a start's log-likelihood still shows its very partition."""
    x = np.column_stack([np.arange(120) % 2, X]) if "kinds" in options else X
    options = {"n_starts": 12, "tol": 0, "max_iter": 1} | options
    usual = rg.fit(x, 4, **options).starts
    accelerator()
    for name in (
        "search.partitions._on_host",
        "search.partitions.ward",
        "blocks.gaussian.moments._on_host",
    ):
        monkeypatch.delattr(f"rgpcm_jax.{name}")
    starts = rg.fit(x, 4, **options).starts
    assert {"kmeans", "hierarchical"} <= set(starts.init)
    np.testing.assert_allclose(starts.loglik, usual.loglik, rtol=1e-9)


def test_the_product_for_missing_cells_is_the_scatter():
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(3, 2, 2, 50)).astype(np.float32)
    columns = rng.permuted(np.tile(np.arange(7), (50, 1)), axis=1)[:, :2].T.astype(
        np.int32
    )  # 5 and 6 are unused
    np.testing.assert_allclose(
        missing._multiplied(5, blocks, columns),
        missing._scattered(5, blocks, jax.numpy.asarray(columns)),
        atol=1e-5,
    )


@pytest.mark.slow
def test_several_accelerators_share_out_runs_or_rows():
    code = """
import rgpcm_jax as rg
from rgpcm_jax.engine import hardware
from rgpcm_jax.search import stand_ins
from tests.support import assert_same_fit, blobs
options = dict(model="EI", n_starts=3, tol=0, max_iter=30)
sets = blobs()[0], blobs(9000)[0]
import jax
single = [rg.fit(x, 3, devices=jax.devices()[1], **options) for x in sets]
assert single[0]._mixture.devices == (("cpu", 1),)
hardware.is_accelerator = lambda _: True
for x, fit in zip(sets, single):
    assert_same_fit(rg.fit(x, 3, **options), fit)
"""
    assert python(code, JAX_NUM_CPU_DEVICES="2") == ""


def test_a_device_without_float64_works_in_float32(monkeypatch):
    usual, seen, call = rg.fit(X, 3, n_starts=2), set(), compiling.Program.__call__

    def note(program, *arguments):
        seen.update(leaf.dtype.name for leaf in jax.tree.leaves(arguments))
        assert not jax.config.jax_enable_x64
        return call(program, *arguments)

    monkeypatch.setattr(hardware, "has_float64", lambda _: False)
    monkeypatch.setattr(compiling.Program, "__call__", note)
    with pytest.raises(ValueError, match='dtype="float32"'):
        rg.fit(X, 3)
    fit = rg.fit(X, 3, n_starts=2, dtype="float32")
    assert (fit.labels == fit.predict(X)).all()
    assert fit.loglik == pytest.approx(usual.loglik, abs=0.1)
    assert seen == {"float32", "int32"}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"model": "VI", "kinds": {0: "categorical"}}], ids=str)
def test_an_accelerator_prices_the_repairs_of_large_data(accelerator, monkeypatch, options):
    rng = np.random.default_rng(0)
    x = np.r_[3 * rng.normal(size=(955, 3)), rng.normal([1, -1, 0.5], 0.05, (45, 3))]
    x = np.c_[rng.integers(2, size=1000), x] if options else x
    usual, names, over_starts = rg.fit(x, 2, **options), set(), stand_ins.over_starts
    accelerator()
    monkeypatch.setattr(stand_ins, "OFFLOADED_CELLS", 0)
    monkeypatch.setattr(
        stand_ins, "over_starts", lambda name, *rest: names.add(name[0]) or over_starts(name, *rest)
    )
    assert rg.fit(x, 2, **options).loglik == pytest.approx(usual.loglik, abs=0.01)
    assert names == {"best_split", "merger_loss"}
