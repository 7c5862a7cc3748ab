"""Workbooks, SPSS and Stata files, formats that are refused, and the limit on unpacking."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import feather, parquet

from rgpcm_jax import files
from rgpcm_jax.errors import TooLargeError
from rgpcm_jax.tables.write import write_table
from tests.tables.support import CLEAN, CSV, DATA, assert_reads, read, table_of

INCOMPLETE = CLEAN.assign(fat=CLEAN.fat.mask(CLEAN.index < 3))


def zipped(name, content=""):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["hidden_first_sheet", "notes_first_sheet"])
def test_the_first_visible_table_is_read(name):
    assert_reads(DATA / f"{name}.xlsx", note="Read the sheet 'data'")


def test_sheets_by_name_and_notes_that_hold_numbers():
    assert len(read(DATA / "hidden_first_sheet.xlsx", sheet="old")[0]) == 20
    with pytest.raises(ValueError, match=r"no sheet 'new'.*'old' \(hidden\), 'data'"):
        read(DATA / "hidden_first_sheet.xlsx", sheet="new")
    with pd.ExcelWriter("a.xlsx") as book:
        pd.Series({"version": 2, "year": 2024}).to_excel(book, sheet_name="about")
        CLEAN.to_excel(book, sheet_name="rows", index=False)
    assert_reads(Path("a.xlsx"), note="Read the sheet 'rows'")


@pytest.mark.parametrize("compress", [False, True])
def test_spss_missing_values_and_ranges(compress):
    coded = CLEAN.assign(fat=[-99, 997, 999, *CLEAN.fat[3:]])
    declared = {"fat": [{"lo": 990, "hi": 999}, -99]}
    pyreadstat.write_sav(coded, "a.sav", missing_ranges=declared, compress=compress)
    assert_reads(Path("a.sav"), INCOMPLETE, "codes as missing: fat (3)")
    write_table(table_of(Path("a.sav")), pd.DataFrame(), Path("o.csv"))
    pd.testing.assert_frame_equal(pd.read_csv("o.csv"), coded)


def test_stata_missing_values():
    coded = CLEAN.assign(fat=["a", "z", np.nan, *CLEAN.fat[3:]])
    pyreadstat.write_dta(coded, "a.dta", missing_user_values={"fat": ["a", "z"]})
    assert_reads(Path("a.dta"), INCOMPLETE, "codes as missing: fat (2)")
    for version in (114, 118):
        INCOMPLETE.to_stata("b.dta", version=version, write_index=False)
        assert_reads(gzip.compress(Path("b.dta").read_bytes()), INCOMPLETE)


def test_parquet_with_an_index_codes_and_text():
    frame = CLEAN.assign(fat=np.float32([-999.9, *range(39)]), ratio=CLEAN.ratio.astype(str))
    frame = frame.assign(kind=pd.Categorical(["a", "b"] * 20), ok=True).set_axis(range(80, 0, -2))
    expected = CLEAN.assign(fat=[np.nan, *range(39)])
    assert_reads(frame.to_parquet(), expected, "text: kind, ok", missing_codes="-999.9")


def feathered():
    feather.write_feather(CLEAN, buffer := io.BytesIO())
    return buffer.getvalue()


REFUSED = {
    "SAS data set": bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "SAS transport": b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!000",
    r"\(RDS\)": gzip.compress(b"X\n\0\0\0\x03\0\x04\x02\x01"),
    r"\(RData\)": gzip.compress(b"RDX3\nX\n\0\0\0\x03"),
    r"\(\.xls\)": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    r"\(\.ods\)": zipped("content.xml"),
    "HDF5": b"\x89HDF\r\n\x1a\n\0",
    "Feather": feathered(),
    "JSON": CLEAN.to_json(),
    "JSON,": CLEAN.to_json(orient="records", indent=2),
    "JSON, which": CLEAN.to_json(orient="values"),
    "JSON.*lines=True": CLEAN.to_json(orient="records", lines=True),
    "HTML": CLEAN.to_html(),
    "ARFF": "% notes\n@RELATION a\n@attribute b real\n@data\n1\n",
    "pickle": pickle.dumps([1.5]),
    "zip archive": zipped("a.csv", CSV),
    r"\(\.npz\)": zipped("a.npy"),
    "bzip2": bz2.compress(b"a"),
    "xz": lzma.compress(b"a"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_formats_are_named(name):
    with pytest.raises(ValueError, match=f"input is .*{name}"):
        read(REFUSED[name])


@pytest.mark.parametrize("first", ["[fat]", "<fat>", "{fat}", "X", "BZh", "PAR1"])
def test_a_header_is_not_taken_for_a_format(first):
    assert_reads(CSV.replace("fat", first), CLEAN.rename(columns={"fat": first}))


def repeated(column):
    parquet.write_table(pa.table({"a": column}), buffer := io.BytesIO(), store_schema=False)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"1,2\n" * 10**7, 1),
        lambda: gzip.compress(b"1,2\n" * 10**6, 1) * 10,
        lambda: zipped("xl/workbook.xml", " " * 20_000_000),
        lambda: repeated(np.zeros(3_000_000)),
        lambda: repeated(pa.DictionaryArray.from_arrays([0] * 1000, ["x" * 100_000])),
    ],
    ids=["gzip", "gzip in parts", "Excel", "Parquet numbers", "Parquet text"],
)
def test_what_would_not_fit_in_memory_is_refused(make, monkeypatch):
    monkeypatch.setattr(files, "free_memory", lambda: 80_000_000)
    with pytest.raises(TooLargeError, match=r"at least \d+ MB\. The limit is \d+ MB.*\.npy"):
        read(make())


def test_a_cut_gzip_is_damaged_and_not_large():
    with pytest.raises(ValueError, match="cannot be read as gzip"):
        read(gzip.compress(CSV.encode())[:-20] + b"\xff" * 4)
