"""Split UTF-8 text into cells. The delimiter is found from a sample, and pyarrow reads the rest."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rgpcm_jax.errors import InputError
from rgpcm_jax.tables.content import Content, blocks, bytes_at, opened, size_of
from rgpcm_jax.tables.grid import Grid, Line, Skipped
from rgpcm_jax.tables.spelling import unit_of

DELIMITERS = "\t;,| "
LONGEST = 2**31 - 2  # the most bytes in a cell or a row, as pyarrow counts in 32 bits


def split(content: Content, source: str, decimal: str | None, skipped: Skipped) -> tuple[Grid, str]:
    """Return the rows, and the delimiter that divides them most evenly."""
    csv.field_size_limit(LONGEST)
    head = bytes_at(content, 0, 200_000).decode("utf-8-sig", "ignore")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', head):  # as Excel reads it
        delimiter = declared[1]
        skipped = (*skipped, range(1, 2))
    else:
        marks = DELIMITERS.replace(",", "") if decimal == "," and '"' not in head else DELIMITERS
        scores = {
            mark: _evenness(_sample(content, mark, _padded(head, mark), skipped, 200), mark)
            for mark in marks
        }
        delimiter = max(scores, key=lambda mark: (scores[mark], mark == ","))

    padded = _padded(head, delimiter)
    width = _usual_width(_sample(content, delimiter, padded, skipped, 2000)[-200:])[0]
    if padded or not delimiter.isascii():  # pyarrow can parse neither case
        cells, odd = _parse(_tidied(content, delimiter, padded), ",", width, source)
    else:
        cells, odd = _parse(content, delimiter, width, source)
    lines = np.arange(1, len(cells) + len(odd) + 1)
    if any(b'"' in block for block in blocks(content)) and _may_span_lines(content, len(lines)):
        lines = _first_lines(content, delimiter, padded, source)
    grid = Grid(cells, np.delete(lines, list(odd)), [(int(lines[i]), odd[i]) for i in odd])
    return grid.without(skipped), delimiter


def _padded(head: str, delimiter: str) -> bool:
    """True if spaces must be skipped: they delimit, or hide a quote. Others stay in the cells."""
    hides_quote = ' "' in head and re.search(rf'(^|{re.escape(delimiter)}) +"', head, re.MULTILINE)
    return delimiter == " " or bool(hides_quote)


def _text_lines(content: Content, delimiter: str) -> Iterator[str]:
    with io.TextIOWrapper(opened(content), "utf-8-sig", newline="") as text:
        yield from (line.strip() + "\n" for line in text) if delimiter == " " else text


def _rows(content: Content, delimiter: str, padded: bool) -> Iterator[Line]:
    text = _text_lines(content, delimiter)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=padded)
    line = 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _sample(
    content: Content, delimiter: str, padded: bool, skipped: Skipped, count: int
) -> list[list]:
    rows = []
    size = 0
    for line, cells in _rows(content, delimiter, padded):
        if any(map(str.strip, cells)) and not any(line in span for span in skipped):
            rows.append(cells)
            size += sum(map(len, cells))
        if len(rows) >= count or (size > 2**20 and len(rows) >= 30):
            break
    return rows


def _usual_width(rows: list[list]) -> tuple[int, int]:
    """Return the commonest width, and how many rows have it. A tie goes to the last one seen."""
    return Counter(map(len, reversed(rows))).most_common(1)[0] if rows else (1, 0)


def _evenness(rows: list[list], delimiter: str) -> tuple[float, float]:
    """Score a delimiter: first by even rows that hold numbers, then by how little text is left."""
    width, count = _usual_width(rows)
    if width == 1:
        return 0, 0
    cells = [cell for row in rows if len(row) == width for cell in row[:50]]
    numeric = sum(unit_of(cell) is not None for cell in cells) / len(cells)
    words = count == len(rows) or (count >= 0.9 * len(rows) and width > 2)
    if not numeric and words and delimiter != " ":  # categories alone, which may hold spaces
        tie_break = 0 if delimiter == "," else 1e-3
        return 0.75, count / len(rows) + tie_break
    # Decimal commas also divide rows evenly, so a tab or a semicolon that does comes first.
    rank = {"\t": 3, ";": 3, " ": 0.5}.get(delimiter, 1)
    return rank if count >= 0.7 * len(rows) and numeric else 0, numeric * count / len(rows) + 1e-3


def _tidied(content: Content, delimiter: str, padded: bool) -> bytes:
    """Rewrite the rows as plain CSV."""
    tidy = io.BytesIO()
    with io.TextIOWrapper(tidy, "utf-8", newline="") as text:
        csv.writer(text).writerows(cells for _, cells in _rows(content, delimiter, padded))
        text.flush()
        return tidy.getvalue()


def _parse(
    content: Content, delimiter: str, width: int, source: str
) -> tuple[pd.DataFrame, dict[int, list]]:
    """Return the rows of `width` cells as text, and the other rows keyed by their position."""
    names = [str(j) for j in range(width)]
    odd: dict[int, list] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = next(csv.reader([row.text], delimiter=delimiter))
        return "skip"

    parsing = arrow_csv.ParseOptions(delimiter=delimiter, invalid_row_handler=set_aside)
    parsing.newlines_in_values = True
    parsing.ignore_empty_lines = False
    types = dict.fromkeys(names, pa.string())
    as_text = arrow_csv.ConvertOptions(column_types=types, check_utf8=False)
    # A row has to fit in a block, and only a whole file is sure to hold the longest.
    whole = min(size_of(content) + 1, LONGEST)
    on_disk = isinstance(content, Path)
    for block in (min(max(2**20, 2**12 * width), whole), whole):
        odd.clear()
        # pyarrow numbers the invalid rows only when it uses one thread.
        reading = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=block)
        try:
            with pa.OSFile(os.fsencode(content)) if on_disk else pa.BufferReader(content) as file:
                table = arrow_csv.read_csv(file, reading, parsing, as_text)
            return table.to_pandas(types_mapper=pd.ArrowDtype), odd
        except pa.ArrowInvalid as error:
            cause = str(error)
    if "Empty CSV" in cause:
        return pd.DataFrame(), {}
    raise InputError(f"{source} cannot be read as a table: {cause}. Save it again as CSV.")


def _may_span_lines(content: Content, rows: int) -> bool:
    """False if there are surely as many lines as rows."""
    count = 0
    last = b""
    for block in blocks(content):
        count += block.count(b"\n") - (last == b"\r" and block[:1] == b"\n")
        if b"\r" in block:
            count += block.count(b"\r") - block.count(b"\r\n")
        last = block[-1:]
    return count + (last not in b"\r\n") != rows


def _first_lines(content: Content, delimiter: str, padded: bool, source: str) -> np.ndarray:
    """Return the line on which each row starts. Refuse an unclosed quote, which would hide rows."""
    taken: list[str] = []

    def recorded() -> Iterator[str]:
        for text in _text_lines(content, delimiter):
            taken.append(text)
            yield text

    starts = [1]
    for _ in csv.reader(recorded(), delimiter=delimiter, skipinitialspace=padded):
        if len(taken) > 1:
            # Padding after a quote is no mistake.
            tight = [text if delimiter == " " else re.sub('" +', '"', text) for text in taken]
            try:
                next(csv.reader(tight, delimiter=delimiter, skipinitialspace=padded, strict=True))
            except csv.Error:
                raise InputError(
                    f"{source}: line {starts[-1]} has an unclosed quote, which would hide the "
                    "lines after it. Close or remove it."
                ) from None
        starts.append(starts[-1] + len(taken))
        taken.clear()
    return np.array(starts[:-1])
