"""Files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

from rgpcm_jax.tables.columns import features
from rgpcm_jax.tables.read import Hints, read_table

CLEAN = pd.DataFrame(
    np.random.default_rng(0).normal(5, 2, (12, 3)).round(2), columns=["länge", "b", "c"]
)
NAMED = CLEAN.assign(name=[f"Zoë, no {i}" for i in range(12)])
CSV = NAMED.to_csv(index=False)


def read(tmp_path, content, remedy="Pass --missing.", **hints):
    path = tmp_path / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(str(path), Hints(**hints))
    return features(table, None, set(), remedy), " ".join(table.notes)


VARIANTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "code page": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "tabs": NAMED.to_csv(index=False, sep="\t"),
    "decimal commas": NAMED.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": NAMED.to_csv(index=False, decimal=","),
    "declared delimiter": "sep=|\n" + NAMED.to_csv(index=False, sep="|"),
    "aligned": CLEAN.to_string(index=False),
    "title": "Survey, spring\n\n" + CSV,
    "padded title": "Survey,,,\n" + CSV + "Source: a survey,,,\n",
    "blank rows": CSV.replace("\n", "\n,,,\n\n"),
    "padded cells": CLEAN.to_csv(index=False).replace(",", " ,  "),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "parquet": NAMED.to_parquet(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_table(name, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[name])[0].astype(float), CLEAN)


def test_mixed_encodings_are_refused_with_the_line(tmp_path):
    with pytest.raises(ValueError, match=r"mixes encodings.*line 5"):
        read(tmp_path, CSV.encode().replace(b"no 3", b"n\xb0 3"))


def test_excel_and_npy(tmp_path):
    NAMED.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    np.save(tmp_path / "a.npy", CLEAN.to_numpy())
    for name in ("a.xlsx", "a.npy"):
        np.testing.assert_array_equal(read(tmp_path, (tmp_path / name).read_bytes())[0], CLEAN)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CSV, "Left out as text: name"),
        (CLEAN.to_csv(index=False, header=False), "no header"),
        (CLEAN.to_csv(index=False, header=False, sep=";", decimal=","), "no header"),
        (CLEAN.to_csv(), "row number or ID: Unnamed: 0"),
        (CLEAN.to_csv(index_label=False), "row number or ID: Unnamed: 0"),
        (CLEAN.set_axis(range(3), axis=1).to_csv(), "row number or ID: Unnamed: 0"),
        (CLEAN.to_csv(header=False), "row number or ID: x1"),
        (CLEAN.assign(patient_id=np.arange(12) ** 2).to_csv(index=False), "ID: patient_id"),
        (CLEAN.assign(k=np.arange(12) * 5 % 12 + 100).to_csv(index=False), "ID: k"),
    ],
)
def test_what_is_assumed_is_said(content, note, tmp_path):
    x, notes = read(tmp_path, content)
    np.testing.assert_array_equal(x, CLEAN)
    assert note in notes


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "null", "#N/A", "?", " - "])
def test_missing_values(spelling, tmp_path):
    content = f"a,b\n1.5,2\n2.5,{spelling}\n3.5,7\n"
    assert np.isnan(read(tmp_path, content, None)[0].b[1])
    with pytest.raises(
        ValueError, match=r"row 2 \(line 3\), column 'b' is missing. Pass --missing"
    ):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1.5,2\n2.5,1o\n3.5,7\n", r"row 2 \(line 3\), column 'b' holds '1o'"),
        ("a,b\n1.5,x\n2.5,1\n3.5,7\n", r"row 1 \(line 2\), column 'b' holds 'x'"),
        ("a,b,c\n1.5,2,3\n2.5,1\n3.5,7,1\n4,4,4\n", "line 3 has 2 cells"),
        ('a,b\n"1,234",2\n"2,500",3\n', "--decimal"),
        ("a\n1,5\n2,25\n3,75\n", "--decimal"),
        ("n,a,b\nx,1.5,2\ny,2.5,3\nTotal,4,5\n", "row of totals"),
        ("2019,2020,2021\n4,9,2\n5,1,7\n", "--header or --no-header"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (CSV.replace("no 3", "no\0 3"), "line 5 holds a NUL"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not readable text"),
        (b"PK\x03\x04 cut short", "cannot be read as an Excel workbook"),
    ],
)
def test_bad_and_ambiguous_files_name_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_flags_settle_ambiguous_files(tmp_path):
    assert list(read(tmp_path, "a\n1,5\n2,25\n", decimal=",")[0].a) == [1.5, 2.25]
    assert list(read(tmp_path, 'a,b\n"1,234",2\n"2,500",3\n', decimal=".")[0].a) == [1234, 2500]
    assert len(read(tmp_path, "2019,2020,2021\n4,9,2\n5,1,7\n", header=False)[0]) == 3
