"""Write files atomically, and refuse to unpack a file that would not fit in memory."""

import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from rgpcm_jax.errors import InputError, TooLargeError
from rgpcm_jax.machine import free_memory


class OwnKind(NamedTuple):
    """A kind of file that may replace only another of its kind."""

    name: str
    recognises: Callable[[Path], bool]


def check_destination(path: str | os.PathLike[str], kind: OwnKind | None = None) -> Path:
    """Resolve `path`, and raise an `OSError` if a file cannot or should not be written there."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if _is_stream(Path(path)) or (target.exists() and not target.is_file()):
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only. Choose another.")
    if not target.exists():
        return target
    # Renaming a draft would succeed whatever the permissions, and so would any write by root.
    if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name.")
    if kind and target.stat().st_size and not kind.recognises(target):
        raise FileExistsError(
            f"Cannot write {path}: it exists, and is not {kind.name}. Choose another name, or "
            "delete it first."
        )
    return target


def _is_stream(path: Path) -> bool:
    """True for a name of an open stream, such as /dev/stdout, whose file the shell has opened."""
    folder = path.parent.resolve()
    if folder.name == "fd" and folder.parts[1] in ("dev", "proc"):
        return True
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return True
    return False


@contextmanager
def replacing(path: str | os.PathLike[str], kind: OwnKind | None = None) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block ends without error."""
    target = check_destination(path, kind)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def unpacking_limit(growth: int) -> int:
    """Return the most bytes that a file may unpack to, if reading needs `growth` times as many."""
    return max(free_memory() // growth, 2**24)


def check_unpacked(
    size: int, source: object, growth: int, remedy: str, limit: int | None = None
) -> None:
    """Refuse a file whose unpacked `size` is over the limit, before memory runs out."""
    if size > (limit := limit or unpacking_limit(growth)):
        raise TooLargeError(
            f"{source} unpacks to at least {_amount(size)}. The limit is {_amount(limit)}, which "
            f"is 1/{growth} of the free memory. {remedy}"
        )


def check_archive(
    archive: zipfile.ZipFile,
    source: object,
    growth: int = 2,
    remedy: str = "Check where the file came from, or use a machine with more memory.",
) -> None:
    """Apply `check_unpacked` to a zip archive. Only deflate can be held to its declared sizes."""
    usual = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
    if any(member.compress_type not in usual for member in archive.infolist()):
        raise InputError("it uses a compression method other than deflate, which is not supported")
    check_unpacked(sum(member.file_size for member in archive.infolist()), source, growth, remedy)


def _amount(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
