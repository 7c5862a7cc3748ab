"""Keep compiled programs on disk. It is only ever a saving, never a cause of failure.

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
from pathlib import Path

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable

from rgpcm_jax.system.files import replacing

# Each new width of data adds programs, so the least used go once there are this many.
MAX_PROGRAMS = 2000


def fetch(key: tuple, devices: tuple, compile_it: Callable[[], jax.stages.Compiled]) -> Callable:
    """The program from disk, or else newly compiled and kept."""
    folder = _folder()
    if folder is None:
        return compile_it()
    hardware = devices[0].device_kind, devices[0].client.platform_version
    digest = hashlib.sha256(repr((key, hardware, _setting())).encode()).hexdigest()
    path = folder / f"{digest}.program"
    return _read(path, devices) or _write(path, compile_it())


def place() -> Path | str | None:
    """Where programs are kept, by us or by JAX, if they can be."""
    ours = _folder()
    return (
        ours
        if ours and os.access(ours, os.W_OK)
        else jax.config.values["jax_compilation_cache_dir"]
    )


def _folder() -> Path | None:
    off = os.environ.get("RGPCM_NO_CACHE", "") not in ("", "0")
    # Whoever has set up JAX's own cache keeps their programs there.
    if off or jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1:
        return None
    with suppress(OSError, RuntimeError):
        root = Path(os.environ.get("RGPCM_CACHE_DIR") or platformdirs.user_cache_dir("rgpcm"))
        folder = root.expanduser() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        if _private(folder.resolve()) and _private(folder.parent.resolve() / folder.name):
            return folder.resolve()
    return None


def _private(folder: Path) -> bool:
    """Programs are run as they are, so no other user may be able to write or replace the folder."""
    if not hasattr(os, "getuid"):
        return True
    for depth, path in enumerate([folder, *folder.parents]):
        status = path.stat()
        # Further up, the group is usually the user's own.
        writers = stat.S_IWOTH | (stat.S_IWGRP if depth < 2 else 0)
        sticky = depth > 0 and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (os.getuid(), 0) or (status.st_mode & writers and not sticky):
            return False
    return True


def _read(path: Path, devices: tuple) -> Callable | None:
    with suppress(Exception):  # absent or damaged: zlib's checksum tells
        code, in_tree, out_tree = pickle.loads(zlib.decompress(path.read_bytes()))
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
        for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-MAX_PROGRAMS]:
            old.unlink()
    return program


@cache
def _link_lapack(device: jax.Device) -> None:
    """JAX links LAPACK on first lowering a call to it for a CPU, which a stored program skips."""
    matrix = jax.ShapeDtypeStruct((2, 2), "f4", sharding=jax.sharding.SingleDeviceSharding(device))
    jax.jit(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False)).lower(matrix)


@cache
def _setting() -> str:
    """A digest of the programs' source, the versions, JAX's switches and the processor."""
    digest, engine = hashlib.sha256(), Path(__file__).parent
    kernels = [p for name in ("em", "blocks") for p in sorted((engine.parent / name).rglob("*.py"))]
    for path in [
        *kernels,
        *(engine / f"{name}.py" for name in ("programs", "packing", "compiling")),
    ]:
        digest.update(path.read_bytes())
    switches = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = sys.version, jax.__version__, jaxlib.__version__
    digest.update(repr((versions, switches, _processor())).encode())
    return digest.hexdigest()


def _processor() -> str:
    """Its instruction sets, or else the host: unlike machines may share a home folder."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.node()} {platform.machine()}"
