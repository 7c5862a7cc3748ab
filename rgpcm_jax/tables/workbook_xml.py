"""Rewrite those parts of a workbook's XML that openpyxl would misread."""

import io
import re
import zipfile
from typing import BinaryIO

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
    """The same workbook, unpacked."""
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
    """A workbook spells a carriage return as _x000D_."""
    if isinstance(cell, str) and "_x" in cell:
        return ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
    return cell


def _with_formulas_shown(xml: bytes, uncalculated: bool) -> bytes:
    """A formula that has no result becomes its own text, and so does not pass for a gap.

    A program that cannot calculate stores nothing, or else 0 for every formula.
    """
    zeros = uncalculated and all(c["result"] in (None, b"0") for c in FORMULA_CELL.finditer(xml))

    def shown(cell: re.Match[bytes]) -> bytes:
        if (cell["result"] and not zeros) or b't="str"' in cell["attributes"]:
            return cell[0]
        prefix, attributes = cell["prefix"], re.sub(rb'\st="\w*"', b"", cell["attributes"])
        value = b"<%bv>=%b</%bv>" % (prefix, cell["formula"], prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)

    return FORMULA_CELL.sub(shown, xml)
