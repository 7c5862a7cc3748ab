"""Where the command keeps compiled programs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs


@contextmanager
def keeping_programs() -> Iterator[None]:
    import jax

    from rgpcm_jax.engine.devices import Program
    from rgpcm_jax.engine.store import Store

    root = os.environ.get("RGPCM_CACHE_DIR") or platformdirs.user_cache_dir("rgpcm")
    if not jax.config.values["jax_compilation_cache_dir"]:  # else the user keeps a cache already
        with suppress(OSError):
            Program.store = Store(Path(root) / "programs")
    try:
        yield
    finally:
        Program.store = None
