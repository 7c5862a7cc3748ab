"""A file's bytes: on disk where they can be read twice, and otherwise in memory."""

import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rgpcm_jax.system.files import check_unpacked, unpacking_limit

Content = Path | bytes

# Reading takes up to this many times the size of a text, if its numbers are short.
TEXT_GROWTH = 12
TOO_LARGE = "Give a sample of its rows, or save its numbers as .npy, which is read from disk."


def opened(content: Content) -> BinaryIO:
    return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)


def size_of(content: Content) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content)


def bytes_at(content: Content, start: int, count: int) -> bytes:
    """Some bytes. A negative `start` counts from the end."""
    with opened(content) as file:
        file.seek(start if start >= 0 else max(size_of(content) + start, 0))
        return file.read(count)


def blocks(content: Content) -> Iterator[bytes]:
    with opened(content) as file:
        yield from iter(lambda: file.read(2**18), b"")


@contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each format's library fails in its own ways
        raise ValueError(
            f"{source} cannot be read as {kind}: {error}. Save it again, or as CSV."
        ) from None


def gunzip(content: Content, source: str) -> bytes:
    limit, unpacked = unpacking_limit(TEXT_GROWTH), io.BytesIO()
    declared = int.from_bytes(bytes_at(content, -4, 4), "little")
    with reading(source, "gzip"), opened(content) as packed, gzip.open(packed) as file:
        while block := file.read(2**24):
            unpacked.write(block)
            size = unpacked.tell()
            # A file that was cut short declares nonsense, so the rate so far has to agree.
            if 2 * size * size_of(content) / packed.tell() > limit:
                size = max(size, declared)
            check_unpacked(size, source, TEXT_GROWTH, TOO_LARGE, limit)
    return unpacked.getvalue()
