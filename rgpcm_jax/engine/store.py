"""Keep compiled programs on disk. It is only ever a saving, never a cause of failure.

JAX's own cache must trace a program before it can look it up, which takes as long as a small fit.
Here the key is the program's name, its arguments' shapes, and all else that decides its code.
"""

import hashlib
import os
import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from rgpcm_jax.files import replacing

# Each new shape of data adds programs, so the least used go once there are this many.
MAX_PROGRAMS = 500


class Store:
    """A folder of programs. They are run as they are, so no other user may be able to write it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError(f"Other users can write {folder}.")
        for old in sorted(folder.glob("*.program"), key=os.path.getmtime)[:-MAX_PROGRAMS]:
            old.unlink()
        self._folder = folder
        self._locks: dict[tuple, threading.Lock] = {}
        self._loaded: dict[tuple, Callable] = {}

    def find(
        self, name: tuple, devices: tuple, arguments: tuple, compile_it: Callable[[], Any]
    ) -> Callable:
        """The program for these arguments: from memory, from disk, or else newly compiled."""
        leaves, tree = jax.tree.flatten(arguments)
        key = name, devices, tree, *((leaf.shape, leaf.dtype) for leaf in leaves)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._loaded:
                hardware = devices[0].device_kind, devices[0].client.platform_version
                digest = hashlib.sha256(repr((key, hardware, _setting())).encode()).hexdigest()
                path = self._folder / f"{digest}.program"
                self._loaded[key] = _read(path, devices) or _write(path, compile_it())
            return self._loaded[key]


def _read(path: Path, devices: tuple) -> Callable | None:
    with suppress(Exception):  # absent or damaged: zlib's checksum tells
        code, in_tree, out_tree = pickle.loads(zlib.decompress(path.read_bytes()))
        _link_lapack()
        program = serialize_executable.deserialize_and_load(
            code, in_tree, out_tree, backend=devices[0].client, execution_devices=devices
        )
        with suppress(OSError):
            path.touch()
        return program
    return None


def _write(path: Path, program: Any) -> Callable:
    with suppress(Exception), replacing(path) as draft:
        draft.write_bytes(zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
    return program


@cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a stored program skips."""
    jax.jit(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False)).lower(np.eye(2, dtype="f4"))


@cache
def _setting() -> str:
    """A digest of our source, the versions, JAX's switches and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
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
