"""Get at a file's bytes, and turn text in any encoding into UTF-8."""

import codecs
import gzip
import io
import re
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
    limit, unpacked = unpacking_limit(TEXT_GROWTH), io.BytesIO()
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


MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(
    content: Content, encoding: str | None, source: str, notes: list[str]
) -> tuple[Content, str]:
    """Return the text converted to UTF-8, and its original encoding."""
    if encoding is None and _is_clean(content):
        return content, "utf-8-sig" if bytes_at(content, 0, 3) == codecs.BOM_UTF8 else "utf-8"
    with opened(content) as file:
        text, original = _decode(file.read(), encoding, source, notes)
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


def _decode(raw: bytes, encoding: str | None, source: str, notes: list[str]) -> tuple[str, str]:
    known = encoding or next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if known is None and raw[:400].count(0) > len(raw[:400]) / 3:
        known = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    for candidate in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(candidate)
        except LookupError:
            raise InputError(
                f"--encoding: {candidate!r} is not an encoding. Try utf-8 or cp1252."
            ) from None
        except UnicodeError:
            continue
        if nul_count := text.rstrip("\0").count("\0"):
            if 100 * nul_count > len(text):  # not text at all
                break
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{source}: line {line} holds a NUL character. Remove it, or give a text file."
            )
        if not known and candidate != "utf-8":
            if mended := _mend_utf8(raw, source, notes):
                text, candidate = mended, "utf-8"
            else:
                notes.append(
                    f"{source} is not UTF-8, and was read as {candidate}. If its text looks "
                    "wrong, pass --encoding."
                )
        return text.lstrip("\ufeff").rstrip("\x1a\0"), candidate
    raise InputError(
        f"{source} is not {known or 'readable'} text. Save it as CSV, TSV, .xlsx, Parquet or .npy, "
        "or pass --encoding."
    )


def _mend_utf8(raw: bytes, source: str, notes: list[str]) -> str | None:
    """Decode a file that is UTF-8 except for a few bytes, as a code page would garble the rest."""
    text = raw.decode("utf-8", "surrogateescape")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    n_invalid = len(text) - len(raw.decode("utf-8", "ignore"))
    if beyond_ascii <= 2 * n_invalid:
        return None
    invalid = re.compile("[\udc80-\udcff]")
    line = invalid.split(text, maxsplit=1)[0].count("\n") + 1
    notes.append(f"{source} is UTF-8 but for some bytes, from line {line} on, read as cp1252.")
    return invalid.sub(lambda c: bytes([ord(c[0]) - 0xDC00]).decode("cp1252", "replace"), text)
