"""From the bytes of a text file to its rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from rgpcm_jax.tables.numbers import looks_numeric

Line = tuple[int, list]  # its number in the file, and its cells

DELIMITERS = "\t;,| "
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, encoding: str | None, source: str, notes: list[str]) -> tuple[str, str]:
    """The text and its encoding."""
    found = encoding or next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if found is None and raw[:400].count(0) > len(raw[:400]) / 3:
        found = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    for candidate in [found] if found else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(candidate)
        except LookupError:
            raise ValueError(
                f"--encoding: {candidate!r} is not an encoding. Try utf-8 or cp1252."
            ) from None
        except UnicodeError:
            continue
        if nul_count := text.rstrip("\0").count("\0"):
            if 100 * nul_count > len(text):  # not text at all
                break
            line = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(
                f"{source}: line {line} holds a NUL character. Remove it, or give a text file."
            )
        if not found and candidate != "utf-8":
            if mended := _mend_utf8(raw, source, notes):
                text, candidate = mended, "utf-8"
            else:
                notes.append(
                    f"{source} is not UTF-8, and was read as {candidate}. If its text looks "
                    "wrong, pass --encoding."
                )
        return text.lstrip("\ufeff").rstrip("\x1a\0"), candidate
    raise ValueError(
        f"{source} is not {found or 'readable'} text. Save it as CSV, TSV, .xlsx, Parquet or .npy, "
        "or pass --encoding."
    )


def split(text: str, source: str, decimal: str | None) -> tuple[list[Line], str]:
    """The rows, and the delimiter that divides them most evenly."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel reads it
        delimiter, text = declared[1], text[declared.end() :]
    else:
        scores = {mark: _evenness(text[:200_000], mark) for mark in DELIMITERS}
        if decimal == "," and '"' not in text:
            del scores[","]
        delimiter = max(scores, key=lambda mark: (scores[mark], mark == ","))
    lines: list[Line] = []
    try:
        lines.extend(_rows(text, delimiter))
    except csv.Error as error:
        after = lines[-1][0] if lines else 0
        raise ValueError(
            f"{source} cannot be read after line {after}: {error}. Look for an unclosed quote."
        ) from None
    return lines, delimiter


def _mend_utf8(raw: bytes, source: str, notes: list[str]) -> str | None:
    """The text of a file that is UTF-8 but for a few bytes. A code page would garble the rest."""
    text = raw.decode("utf-8", "surrogateescape")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    strays = len(text) - len(raw.decode("utf-8", "ignore"))
    if beyond_ascii <= 2 * strays:
        return None
    stray = re.compile("[\udc80-\udcff]")
    line = stray.split(text, maxsplit=1)[0].count("\n") + 1
    notes.append(f"{source} is UTF-8 but for some bytes, from line {line} on, read as cp1252.")
    return stray.sub(lambda c: bytes([ord(c[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _rows(text: str, delimiter: str) -> Iterator[Line]:
    stream: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        stream = (line.strip() for line in stream)
    # Spaces are skipped only where they would hide a quote, so that cells stay as they were.
    padded = delimiter == " " or re.search(
        rf'(^|{re.escape(delimiter)}) +"', text[:200_000], re.MULTILINE
    )
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=bool(padded))
    line = 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _evenness(text: str, delimiter: str) -> tuple[float, float]:
    """Whether rows have one width above 1 and hold numbers, and how little text is left."""
    try:
        rows = [cells for _, cells in islice(_rows(text, delimiter), 200) if "".join(cells).strip()]
    except csv.Error:
        return 0, 0
    width, count = Counter(map(len, reversed(rows))).most_common(1)[0] if rows else (1, 0)
    if width == 1:
        return 0, 0
    cells = [cell for row in rows if len(row) == width for cell in row[:50]]
    numeric = sum(map(looks_numeric, cells)) / len(cells)
    # Decimal commas also divide rows evenly, so a tab or a semicolon that does comes first.
    rank = (
        {"\t": 3, ";": 3, " ": 0.5}.get(delimiter, 1) if count >= 0.7 * len(rows) and numeric else 0
    )
    return rank, numeric * count / len(rows) + 1e-3
