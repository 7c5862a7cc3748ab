"""Compiled programs that are kept on disk."""

import ast
import gc
import os
import shutil
from collections import OrderedDict

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from rgpcm_jax.cli.main import app
from rgpcm_jax.engine import compiling, store
from tests.support import ROOT, python
from tests.test_architecture import TREES, imports

# Thirteen columns, so that the stored program calls LAPACK.
CODE = """
import jax, rgpcm_jax as rg
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
fit = rg.fit(rg.datasets.wine()[0][:{rows}], 3, model="EE", scale=True, n_starts=4)
print(fit.loglik, fit.labels.sum(), sum(event.endswith("compile_duration") for event in seen))
"""


@pytest.mark.parametrize("devices", ["1", "2"])
@pytest.mark.slow
def test_a_new_process_compiles_nothing_for_data_of_a_similar_size(devices, tmp_path):
    def run(rows):
        where = {"RGPCM_CACHE_DIR": str(tmp_path), "JAX_NUM_CPU_DEVICES": devices}
        return python(CODE.format(rows=rows), **where).split()

    *result, compiled = run(178)
    assert 2 <= int(compiled) <= 3  # to fit and to score, and one try if XLA lacks an option
    assert run(178) == [*result, "0"] if devices == "2" else run(125)[-1] == "0"


@pytest.mark.slow
def test_after_compiling_ahead_new_tables_compile_nothing(tmp_path):
    """For one of the widths, which the others only repeat."""
    ahead = """
from rgpcm_jax.api import ahead
from rgpcm_jax.cli.main import app
ahead.STANDARD_COLUMNS, ahead.STANDARD_LEVELS = (14,), (32,)
app(["compile"])
"""
    calls = """
import warnings, numpy as np, rgpcm_jax as rg
from rgpcm_jax.engine import compiling
from tests.support import blobs, survey
warnings.simplefilter("ignore")
compiling.Program._compile = None
tight = blobs(200, 13, 2, apart=1e5)[0]  # which needs the exact E-step
for x in (np.exp(blobs(60, 12, 2)[0] / 4), blobs(8, 11)[0], tight):
    rg.select(x).summary(), rg.discover(x).summary()
x, answers = blobs(300, 11, 2, apart=9)[0], survey()[0]
x[::7, 1] = np.nan
for table in (x, answers, answers.assign(**{f"x{j}": own for j, own in enumerate(x.T)})):
    rg.discover(table).summary()
rg.select(answers).summary()
rg.select(blobs(2500, 11)[0], range(2, 7), models=["VI", "EE"]).table
"""
    assert f"The programs are in {tmp_path}" in python(ahead, RGPCM_CACHE_DIR=str(tmp_path))
    assert python(calls, RGPCM_CACHE_DIR=str(tmp_path)) == ""


@pytest.mark.slow
def test_a_kept_program_finds_lapack_where_the_default_device_is_a_gpu(tmp_path):
    as_on_a_gpu = """
import jax, numpy as np
from types import SimpleNamespace
jit = jax.jit
def jit_for_a_gpu(function, *arguments, **options):
    if function.__module__ != "rgpcm_jax.engine.store":
        return jit(function, *arguments, **options)
    def lower(a):
        platform = "cpu" if getattr(a, "sharding", None) else "cuda"
        return jit(function).trace(a).lower(lowering_platforms=(platform,))
    return SimpleNamespace(lower=lower)
jax.jit = jit_for_a_gpu
"""
    code, where = CODE.format(rows=178), {"RGPCM_CACHE_DIR": str(tmp_path)}
    assert python(code, **where).split()[:2] == python(as_on_a_gpu + code, **where).split()[:2]


def test_compiling_ahead_needs_a_place(monkeypatch):
    monkeypatch.setenv("RGPCM_NO_CACHE", "1")
    result = CliRunner().invoke(app, ["compile"])
    assert (result.exit_code, "cannot be kept" in result.output) == (2, True)


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Fetches a small program, and says whether it had to be compiled."""
    monkeypatch.setenv("RGPCM_CACHE_DIR", str(tmp_path / "cache"))

    def compiled():
        calls = []

        def build():
            calls.append(1)
            return jax.jit(lambda a: a + 1).lower(np.float32(0)).compile()

        assert store.fetch(("add",), tuple(jax.devices()[:1]), build)(np.float32(2)) == 3
        return bool(calls)

    assert compiled()
    assert not compiled()
    return compiled


def test_a_damaged_program_is_replaced(fetch, tmp_path):
    (entry,) = tmp_path.rglob("*.program")
    entry.write_bytes(entry.read_bytes()[:100])
    assert (fetch(), fetch()) == (True, False)


@pytest.mark.parametrize(
    ("folder", "mode", "passed_over"),
    [
        ("cache/programs", 0o777, True),
        ("cache", 0o775, True),
        ("cache", 0o1777, False),
        (".", 0o757, True),
    ],
)
def test_a_shared_folder_is_passed_over(folder, mode, passed_over, fetch, tmp_path, recwarn):
    (tmp_path / folder).chmod(mode)
    assert fetch() == fetch() == passed_over
    notes = [str(w.message) for w in recwarn if "not kept" in str(w.message)]
    assert [f"{tmp_path / folder}. " in note for note in notes] == [True] * passed_over


def test_a_program_that_others_can_change_is_replaced(fetch, tmp_path):
    (entry,) = tmp_path.rglob("*.program")
    entry.chmod(0o664)
    assert (fetch(), fetch()) == (True, False)
    if os.getuid() == 0:  # nobody else can give a file away
        os.chown(entry, 12345, -1)
        assert (fetch(), fetch()) == (True, False)


def test_the_store_can_be_off_or_unwritable(fetch, tmp_path, monkeypatch):
    monkeypatch.setenv("RGPCM_NO_CACHE", "1")
    assert fetch()
    monkeypatch.delenv("RGPCM_NO_CACHE")
    monkeypatch.setenv("RGPCM_CACHE_DIR", str(next(tmp_path.rglob("*.program")) / "under a file"))
    assert fetch()


def test_programs_beyond_the_limit_are_really_freed(monkeypatch):
    """Each holds some hundred memory mappings, and a process that runs out of those aborts."""
    monkeypatch.setenv("RGPCM_NO_CACHE", "1")
    monkeypatch.setattr(compiling, "MAX_LOADED", 2)
    monkeypatch.setattr(compiling, "_loaded", OrderedDict())
    device = jax.devices()[0]
    double = compiling.Program(("double",), lambda a: 2 * a, (device,))
    before = len(device.client.live_executables())
    for size in range(1, 9):
        assert np.asarray(double(np.ones(size, np.float32))).sum() == 2 * size
    gc.collect()
    assert len(device.client.live_executables()) <= before + 2


KEY = "from rgpcm_jax.engine import store; print(store._setting(), store.__file__)"


@pytest.mark.slow
def test_a_change_of_code_renews_the_programs_and_nothing_else_does(tmp_path):
    package = shutil.copytree(ROOT / "rgpcm_jax", tmp_path / "rgpcm_jax")

    def key(place=tmp_path, before=""):
        found, file = python(
            f"import sys; sys.path.insert(0, {str(place)!r}); {before}{KEY}"
        ).split()
        assert file.startswith(str(place))
        return found

    keys = [key()]
    zipped = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "rgpcm_jax")
    with (package / "cli" / "main.py").open("a") as file:
        file.write("\n")
    assert key(zipped) == key(before="import platform; platform.node = lambda: 'cafe'; ") == keys[0]
    for name in ("kernels/gaussian/axes.py", "engine/stepping.py", "__init__.py"):
        with (package / name).open("a") as file:
            file.write("\n__version__ = '9'\n")
        keys.append(key())
    assert len(set(keys)) == 4


def test_the_key_covers_the_code_that_the_programs_import():
    """What is not in it only checks arguments or prepares rows, on the host."""
    covered = tuple(name.removesuffix(".py").replace("/", ".") for name in store.SOURCES)
    traced = [name for name, tree in TREES.items() if "jnp" in ast.dump(tree)]
    others = {name for module in traced if module.startswith(covered) for name in imports(module)}
    assert {name for name in others if not name.startswith(covered)} <= {
        *("errors", "data.options", "data.distributions", "data.ties", "engine.data"),
        *("engine.hardware", "engine.plans", "pickles", "engine.store"),
    }
