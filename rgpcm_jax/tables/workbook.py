"""Read a sheet of an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections import Counter
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from rgpcm_jax.errors import InputError
from rgpcm_jax.files import check_archive, check_unpacked
from rgpcm_jax.tables.content import TEXT_GROWTH, TOO_LARGE, Content, opened, reading
from rgpcm_jax.tables.grid import Grid, filled, sample_size
from rgpcm_jax.tables.spelling import unit_of


def read_sheet(content: Content, wanted: str | None, source: str, notes: list[str]) -> Grid:
    """Read the `wanted` sheet, or else the first that is visible and holds a table."""
    import openpyxl

    with opened(content) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and the like, which are not read
        with reading(source, "an Excel workbook"):
            check_archive(archive := zipfile.ZipFile(file), source, TEXT_GROWTH, TOO_LARGE)
            book = openpyxl.load_workbook(readable(archive), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            heads = {title: _rows(page, sample_size(1)).values() for title, page in pages.items()}
        tables = {title: _data_in(list(rows)) for title, rows in heads.items() if rows}
        hidden = {title for title in tables if pages[title].sheet_state != "visible"}
        title = _choose(tables, hidden, wanted, source, notes)
        with reading(source, "an Excel workbook"):
            rows = _rows(pages[title], None)
    width = max(map(len, rows.values()))
    check_unpacked(8 * width * len(rows), source, TEXT_GROWTH, TOO_LARGE)
    cells = np.full((len(rows), width), None)
    for target, row in zip(cells, rows.values(), strict=True):
        target[: len(row)] = row
    return Grid(pd.DataFrame(cells, dtype=object), np.array(list(rows)), [])


def _rows(page: Any, count: int | None) -> dict[int, list]:
    """Return the first `count` non-empty rows (all, for None), keyed by row number."""
    page.reset_dimensions()  # some programs record the sheet's size wrongly
    rows = {}
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        if filled(cells := list(map(unescaped, row))):
            while cells[-1] is None:
                cells.pop()
            rows[number] = cells
        if len(rows) == count:
            break
    return rows


def _data_in(rows: list[list]) -> int:
    """Count the rows that hold a number, or only words that other rows have too."""
    seen = Counter(word for row in rows for word in set(row))
    return sum(
        any(unit_of(cell) is not None for cell in row)
        or (filled(row) > 1 and all(seen[word] > 1 for word in row[1:]))
        for row in rows
    )


def _choose(
    sizes: dict[str, int], hidden: set[str], wanted: str | None, source: str, notes: list[str]
) -> str:
    listed = ", ".join(f"{title!r} (hidden)" if title in hidden else repr(title) for title in sizes)
    if not sizes:
        raise InputError(f"{source} is empty. Give a table with a row for each observation.")
    if wanted is not None:
        alike = [title for title in sizes if title.strip().casefold() == wanted.strip().casefold()]
        if not alike:
            raise InputError(
                f"--sheet: {source} has no sheet {wanted!r} with data. It has {listed}."
            )
        return wanted if wanted in sizes else alike[0]
    largest = max((size for title, size in sizes.items() if title not in hidden), default=0)
    # Notes may hold a few numbers too, such as a version and a year.
    enough = min(5, largest) if largest else max(sizes.values())
    title = min((t for t in sizes if sizes[t] >= enough), key=hidden.__contains__)
    if len(sizes) > 1 or hidden:
        notes.append(f"Read the sheet {title!r}, of {listed}. Pass --sheet for another.")
    return title


# Excel's "Strict Open XML" is the same markup under other names.
NAMESPACES = {
    b"purl.oclc.org/ooxml/spreadsheetml/": b"schemas.openxmlformats.org/spreadsheetml/2006/",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}
ANY_FORMULA = re.compile(rb"[<:]f[ />]")
FORMULA_CELL = re.compile(
    rb"<(?P<prefix>\w+:|)c(?P<attributes>\s[^<>]*|)>\s*"
    rb"<(?P=prefix)f\b[^<>]*>(?P<formula>[^<]*)(?:</(?P=prefix)f>\s*)?"
    rb"(?:<(?P=prefix)v\s*/>|<(?P=prefix)v>(?P<result>[^<]*)</(?P=prefix)v>)?\s*</(?P=prefix)c>"
)
ESCAPE = re.compile(r"_x(?![Dd][89A-Fa-f])([0-9A-Fa-f]{4})_")


def readable(archive: zipfile.ZipFile) -> BinaryIO:
    """Return an uncompressed copy of the workbook, adjusted so that openpyxl reads it correctly."""
    parts = {}
    for member in archive.infolist():
        with archive.open(member) as file:
            parts[member.filename] = file.read(member.file_size)
    uncalculated = b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b"")
    with zipfile.ZipFile(unpacked := io.BytesIO(), "w") as new:
        for name in list(parts):
            xml = parts.pop(name)
            for strict, usual in NAMESPACES.items():
                xml = xml.replace(strict, usual)
            if "worksheets/" in name and ANY_FORMULA.search(xml):
                xml = _with_formulas_shown(xml, uncalculated)
            # openpyxl undoes this one escape, after which the others could not be told from text.
            new.writestr(name, xml.replace(b"_x005F_", b"_x005f_"))
    return unpacked


def unescaped(cell: object) -> object:
    """Undo a workbook's escapes, such as _x000D_ for a carriage return."""
    if isinstance(cell, str) and "_x" in cell:
        return ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
    return cell


def _with_formulas_shown(xml: bytes, uncalculated: bool) -> bytes:
    """Replace a formula that has no result by its text, so that it is not read as a missing value.

    A program that cannot calculate stores nothing, or else 0 for every formula.
    """
    zeros = uncalculated and all(c["result"] in (None, b"0") for c in FORMULA_CELL.finditer(xml))

    def shown(cell: re.Match[bytes]) -> bytes:
        if (cell["result"] and not zeros) or b't="str"' in cell["attributes"]:
            return cell[0]
        prefix = cell["prefix"]
        attributes = re.sub(rb'\st="\w*"', b"", cell["attributes"])
        value = b"<%bv>=%b</%bv>" % (prefix, cell["formula"], prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)

    return FORMULA_CELL.sub(shown, xml)
