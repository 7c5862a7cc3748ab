"""Get at a file's bytes, and turn text in any encoding into UTF-8."""

import codecs
import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rgpcm_jax.errors import InputError
from rgpcm_jax.files import check_unpacked, unpacking_limit

Content = Path | bytes

# Reading takes up to this many times the size of a text, if its numbers are short.
TEXT_GROWTH = 12
TOO_LARGE = "Give a sample of its rows, or save its numbers as .npy, which is read from disk."
OTHER_FORMATS = "Save it as CSV, TSV, .xlsx, Parquet or .npy, or pass --encoding."


def opened(content: Content) -> BinaryIO:
    return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)


def size_of(content: Content) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content)


def bytes_at(content: Content, start: int, count: int) -> bytes:
    """Read up to `count` bytes from `start`, which counts from the end if it is negative."""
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
        raise InputError(
            f"{source} cannot be read as {kind}: {error}. Save it again, or as CSV."
        ) from None


def gunzip(content: Content, source: str) -> bytes:
    limit = unpacking_limit(TEXT_GROWTH)
    unpacked = io.BytesIO()
    declared = int.from_bytes(bytes_at(content, -4, 4), "little")
    with reading(source, "gzip"), opened(content) as packed, gzip.open(packed) as file:
        while block := file.read(2**24):
            unpacked.write(block)
            size = unpacked.tell()
            # A truncated file declares a wrong size, so trust that only if the ratio so far agrees.
            if 2 * size * size_of(content) / packed.tell() > limit:
                size = max(size, declared)
            check_unpacked(size, source, TEXT_GROWTH, TOO_LARGE, limit)
    return unpacked.getvalue()


# Others, such as cp1250, cannot be told from cp1252 by a few names among numbers.
LIKELY = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def as_utf8(
    content: Content, encoding: str | None, source: str, notes: list[str]
) -> tuple[Content, str]:
    """Return the text converted to UTF-8, and its original encoding."""
    if encoding is None and _is_clean(content):
        return content, "utf-8-sig" if bytes_at(content, 0, 3) == codecs.BOM_UTF8 else "utf-8"
    with opened(content) as file:
        raw = file.read()
    original = encoding or _encoding_of(raw, source, notes)
    try:
        text = raw.decode(original).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(
            f"--encoding: {original!r} is not an encoding. Try utf-8 or cp1252."
        ) from None
    except UnicodeError:
        raise InputError(f"{source} is not {original} text. {OTHER_FORMATS}") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}: line {line} holds a NUL character. {OTHER_FORMATS}")
    return text.encode(), original


def _is_clean(content: Content) -> bool:
    """True if the file is UTF-8 that can be parsed as it is, without a copy in memory."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        if any("\0" in decoder.decode(block) for block in blocks(content)):
            return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return bytes_at(content, -1, 1) != b"\x1a" and bytes_at(content, 3, 3) != codecs.BOM_UTF8


def _encoding_of(raw: bytes, source: str, notes: list[str]) -> str:
    from charset_normalizer import from_bytes

    match = from_bytes(raw, cp_isolation=LIKELY, threshold=1.0, preemptive_behaviour=False).best()
    if match is None:
        raise InputError(f"{source} is not readable text. {OTHER_FORMATS}")
    encoding = codecs.lookup(match.encoding).name
    if not encoding.startswith("utf"):
        _refuse_mixture(raw, source)
        notes.append(
            f"{source} is not UTF-8, and was read as {encoding}. If its text looks wrong, pass "
            "--encoding."
        )
    return encoding


def _refuse_mixture(raw: bytes, source: str) -> None:
    """In a file that is partly UTF-8, any one encoding would make two levels of one word."""
    text = raw.decode("utf-8", "replace")
    n_invalid = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 1.5 * n_invalid:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"{source} mixes encodings: it is partly UTF-8, but line {line} is not. Save it again "
            "as UTF-8, or pass --encoding."
        )
