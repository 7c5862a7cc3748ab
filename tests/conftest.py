"""Fixtures for all the tests."""

import os
from collections import OrderedDict

import jax
import matplotlib
import pytest

from rgpcm_jax.engine import compiling, store

matplotlib.use("agg")


def pytest_configure(config):
    """The main tests run most of their own programs once, on few rows, so compile those hastily.

    The engine's programs keep their usual options. The slow tests have JAX's defaults throughout.
    """
    if config.option.markexpr.startswith("not slow"):
        flags = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
        if jax.__version_info__ < (0, 12):  # which has dropped the older code generator
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Let the workers share compiled programs, and keep them out of the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RGPCM_CACHE_DIR", os.environ.get("RGPCM_CACHE_DIR", str(folder)))
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains the name of each program that the process did not have yet."""
    seen, fetch = [], store.fetch
    monkeypatch.setattr(store, "fetch", lambda key, *rest: seen.append(key[0]) or fetch(key, *rest))
    return seen


@pytest.fixture
def traced_afresh(monkeypatch):
    """Let a test patch a kernel: no earlier program is used, and none of the test's is kept."""
    monkeypatch.setenv("RGPCM_NO_CACHE", "1")
    monkeypatch.setattr(compiling, "_loaded", OrderedDict())
    jax.clear_caches()
    yield
    jax.clear_caches()
