"""Cache compiled programs on disk. A fault in the cache costs time, but never fails a fit.

JAX's own cache must trace a program before it can look it up, which takes as long as a small fit.
Here the key is the program's name, its arguments' shapes, and all else that decides its code.
"""

import hashlib
import os
import pickle
import platform
import stat
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from rgpcm_jax import __version__
from rgpcm_jax.errors import warn
from rgpcm_jax.files import replacing

# Each new width of data adds programs, so the least recently used are deleted beyond this many.
MAX_PROGRAMS = 2000
# All the code that is traced into a program. A user's functions are in the program's own key.
SOURCES = "kernels", "blocks", "engine"
OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH

_reported: dict[Path, object] = {}


def fetch(key: tuple, devices: tuple, compile_it: Callable[[], jax.stages.Compiled]) -> Callable:
    """Load the program from disk, or else compile and store it."""
    folder = _folder()
    if folder is None:
        return compile_it()
    hardware = devices[0].device_kind, devices[0].client.platform_version
    digest = hashlib.sha256(repr((key, hardware, _setting())).encode()).hexdigest()
    path = folder / f"{digest}.program"
    return _read(path, devices) or _write(path, compile_it())


def place() -> Path | str | None:
    """Return the folder where this package or JAX caches programs, or None if neither can."""
    if (ours := _folder()) and os.access(ours, os.W_OK):
        return ours
    return jax.config.values["jax_compilation_cache_dir"]


def _folder() -> Path | None:
    off = os.environ.get("RGPCM_NO_CACHE", "") not in ("", "0")
    # A user who has set up JAX's own cache keeps the programs there.
    if off or jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1:
        return None
    with suppress(OSError, RuntimeError):
        root = Path(os.environ.get("RGPCM_CACHE_DIR") or platformdirs.user_cache_dir("rgpcm"))
        folder = root.expanduser() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        shared = _shared(folder.resolve()) or _shared(folder.parent.resolve() / folder.name)
        if shared is None:
            return folder.resolve()
        if _reported.setdefault(shared, mine := object()) is mine:  # warn once across threads
            warn(
                f"Compiled programs are not kept, since another user could change {shared}. So "
                "each process compiles them again. Run chmod go-w on it, or set RGPCM_CACHE_DIR "
                "to a folder of your own."
            )
    return None


def _shared(folder: Path) -> Path | None:
    """Find a folder through which another user could swap the programs, which run unchecked."""
    for depth, path in enumerate([folder, *folder.parents]):
        sticky = depth > 0 and path.stat().st_mode & stat.S_ISVTX
        # Further up, the group is usually the user's own.
        if not _private(path, 0 if sticky else OTHERS_WRITE if depth < 2 else stat.S_IWOTH):
            return path
    return None


def _private(path: Path, writers: int = OTHERS_WRITE) -> bool:
    """True if other users cannot write `path`. Windows relies on the user's profile folder."""
    status = path.stat()
    return os.name == "nt" or (status.st_uid in (os.getuid(), 0) and not status.st_mode & writers)


def _read(path: Path, devices: tuple) -> Callable | None:
    with suppress(Exception):  # the file is absent, or damaged (zlib's checksum detects that)
        if not _private(path):
            path.unlink()
        code, in_tree, out_tree = pickle.loads(zlib.decompress(path.read_bytes()))
        if b"lapack" in code:
            _link_lapack(devices[0])
        program = serialize_executable.deserialize_and_load(
            code, in_tree, out_tree, backend=devices[0].client, execution_devices=devices
        )
        with suppress(OSError):
            path.touch()
        return program
    return None


def _write(path: Path, program: jax.stages.Compiled) -> Callable:
    with suppress(Exception), replacing(path) as draft:
        draft.write_bytes(zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
        draft.chmod(0o644)  # whatever the umask
        for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-MAX_PROGRAMS]:
            old.unlink()
    return program


@cache
def _link_lapack(device: jax.Device) -> None:
    """Make JAX link LAPACK. It does so on first lowering a call, which a stored program skips."""
    matrix = jax.device_put(np.eye(2, dtype="f4"), device)
    jax.jit(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False)).lower(matrix)


@cache
def _setting() -> str:
    """Hash the programs' source, the versions, JAX's environment variables and the processor."""
    digest = hashlib.sha256()
    for name in SOURCES:
        for source in _sources(files("rgpcm_jax").joinpath(*name.split("/"))):
            digest.update(source)
    switches = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = __version__, sys.version, jax.__version__, jaxlib.__version__
    digest.update(repr((versions, switches, _processor())).encode())
    return digest.hexdigest()


def _sources(place: Traversable) -> list[bytes]:
    """Read the Python files at or under `place`, even if the package is in a zip file."""
    if not place.is_dir():
        return [place.read_bytes()] if place.name.endswith(".py") and place.is_file() else []
    return [text for child in sorted(place.iterdir(), key=str) for text in _sources(child)]


def _processor() -> str:
    """Describe the processor's instruction sets, as different machines may share a home folder."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    extensions = np.show_config("dicts").get("SIMD Extensions")
    return repr((platform.machine(), platform.processor(), extensions))
