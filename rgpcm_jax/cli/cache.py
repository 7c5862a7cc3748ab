"""The command's cache of compiled programs. It is only ever a saving, never a cause of failure."""

import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

from rgpcm_jax import __version__

# Each new shape of data adds programs, so the oldest go once there are this many.
MAX_PROGRAMS = 500


def folder() -> Path:
    root = os.environ.get("RGPCM_CACHE_DIR") or platformdirs.user_cache_dir("rgpcm")
    return Path(root) / f"programs-{__version__}"


def enable() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"]:  # the user keeps a cache already
        return
    with suppress(OSError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        for old in sorted(folder().glob("*-cache"), key=os.path.getmtime)[:-MAX_PROGRAMS]:
            old.unlink()
        jax.config.update("jax_compilation_cache_dir", str(folder()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def absorb(warning: str) -> bool:
    """Whether a warning is JAX's about the cache. JAX never replaces a damaged entry, so we do."""
    if damaged := re.match(
        r"Error reading persistent compilation cache entry for '(\w+)'", warning
    ):
        with suppress(OSError):
            for entry in folder().glob(f"{damaged[1]}-*"):
                entry.unlink()
    return "persistent compilation cache" in warning
