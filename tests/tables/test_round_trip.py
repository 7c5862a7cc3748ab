"""Whatever a format can hold comes back unchanged from --output."""

import csv
import datetime as dt
import struct
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from openpyxl.utils.escape import unescape
from pyarrow import parquet

from rgpcm_jax.tables.write import write_table
from tests.tables.support import CLEAN, DATA, assert_reads, read, table_of

N, EPOCH = 40, dt.datetime(1990, 1, 1)
PIECES = [*"aZ09 ,;'\"\t\n<&_é€Ł字", "\r", "\r\n", "😀", "_x000D_", "NA", "1.5", "\\"]

# How to draw a value, and how to read it from text.
KINDS = {
    "real": (lambda r: r.normal() * 10.0 ** int(r.integers(-30, 30)), float),
    "single": (lambda r: round(r.normal(), 3), float),
    "whole": (lambda r: int(r.integers(-(2**31) + 30, 2**31 - 30)), int),
    "long": (lambda r: int(r.integers(-(2**63), 2**63)), int),
    "decimal": (lambda r: Decimal(int(r.integers(10**18))).scaleb(-9), Decimal),
    "text": (lambda r: f"t{''.join(r.choice(PIECES, 6))}t", str),
    "flag": (lambda r: bool(r.integers(2)), "True".__eq__),
    "day": (lambda r: EPOCH.date() + dt.timedelta(int(r.integers(-3e4, 9e4))), pd.Timestamp),
    "moment": (lambda r: EPOCH + dt.timedelta(seconds=int(r.integers(1e9))), pd.Timestamp),
    "nanos": (lambda r: pd.Timestamp(int(r.integers(2**60)), tz="Asia/Tokyo"), pd.Timestamp),
    "clock": (lambda r: dt.time(*map(int, r.integers(24, size=3))), dt.time.fromisoformat),
    "span": (lambda r: dt.timedelta(seconds=int(r.integers(-1e5, 1e6))), pd.Timedelta),
    "month": (lambda r: pd.Period(ordinal=int(r.integers(-99, 999)), freq="M"), pd.Period),
}
PACKAGES = "real whole text day moment clock span"
HOLDS = {
    "parquet": " ".join(KINDS),
    "csv": "real whole long text",
    "xlsx": "single whole text flag moment clock span",
    "sav": PACKAGES,
    "dta": "real whole text day moment clock month",
}


def save(columns, path):
    """By other writers than ours."""
    frame = pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in columns.items()})
    if path.suffix == ".parquet":
        types = {"single": "float32", "month": "period[M]", "nanos": "datetime64[ns, Asia/Tokyo]"}
        frame.astype(types).to_parquet(path)
    elif path.suffix == ".csv":
        frame.to_csv(path, index=False, quoting=csv.QUOTE_ALL)
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.to_numpy().tolist()]:
            book.active.append([escape(c) if isinstance(c, str) else c for c in row])
        book.save(path)
    elif path.suffix == ".sav":
        frame["span"] = frame["span"].map(dt.timedelta.total_seconds, "ignore")
        pyreadstat.write_sav(frame, path, variable_format={"span": "TIME9"})
    else:
        frame["month"] = [np.nan if m is None else m.ordinal + 120.0 for m in frame["month"]]
        pyreadstat.write_dta(frame, path, variable_format={"month": "%tm"})


def escape(text):
    return text.replace("_x", "_x005F_x").replace("\r", "_x000D_")


def written(source, suffix, **hints):
    """The columns of the output, by other readers than ours."""
    table = table_of(source, **hints)
    write_table(table, pd.DataFrame(), path := Path(f"out.{suffix}"))
    if suffix == "parquet":
        frame = parquet.read_table(path).to_pandas(integer_object_nulls=True)
        rows = [list(frame), *zip(*(frame[name].array for name in frame), strict=True)]
    elif suffix == "xlsx":
        rows = openpyxl.load_workbook(path).active.values
        rows = [[unescape(c) if isinstance(c, str) else c for c in row] for row in rows]
    else:
        with path.open(newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file))
    return {column[0]: list(column[1:]) for column in zip(*rows, strict=True)}


def value(cell, kind):
    if pd.isna(cell) or cell == "":
        return None
    parse = KINDS[kind][1]
    return int(Decimal(str(cell))) if parse is int else parse(str(cell))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("source", HOLDS)
def test_every_value_comes_back(source, seed):
    rng = np.random.default_rng(seed)
    columns = {
        kind: [None if i > 2 and rng.random() < 0.1 else KINDS[kind][0](rng) for i in range(N)]
        for kind in HOLDS[source].split()
    }
    save(columns, path := Path(f"in.{source}"))
    for suffix in ("csv", "xlsx", "parquet"):
        found = written(path, suffix)
        for kind, cells in columns.items():
            expected = [value(cell, kind) for cell in cells]
            assert [value(cell, kind) for cell in found[kind]] == expected, (suffix, kind)


@pytest.mark.parametrize(
    "index",
    [
        [*range(20)] * 2,
        pd.Index(CLEAN.fat * 2, name="dose"),
        pd.MultiIndex.from_arrays([[1.5, 2.5] * 20, ["a", "b"] * 20]),
        pd.period_range("2020-01", periods=40, freq="M"),
    ],
)
def test_a_stored_index_is_no_measurement_and_stays(index):
    frame = CLEAN.set_axis(index)
    assert_reads(frame.to_parquet(), note="stored index")
    first = next(iter(written(frame.to_parquet(), "csv").values()))
    assert first == list(map(str, frame.index.get_level_values(0)))
    write_table(table_of(frame.to_parquet()), pd.DataFrame(), Path("o.parquet"))
    pd.testing.assert_frame_equal(pd.read_parquet("o.parquet"), frame)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([6_000_000] * N, pa.date32()), "18397-06-11"),
        (pa.array([-(10**14)] * N, pa.timestamp("ms", "UTC")), "-1199-02-15T14:13:20.000 UTC"),
        (pa.array([1] * N, pa.time64("ns")), "00:00:00.000000001"),
        (pa.array([10**15] * N, pa.duration("s")), "duration 1000000000000000 seconds"),
    ],
)
def test_times_that_python_cannot_hold(column, expected):
    parquet.write_table(pa.Table.from_pandas(CLEAN).append_column("t", column), "a.parquet")
    assert_reads(Path("a.parquet"), note="text: t")
    assert written(Path("a.parquet"), "xlsx")["t"] == [expected] * N


def test_stata_encodings_single_precision_and_letters():
    assert written(DATA / "cp1251.dta", "csv", encoding="windows-1251")["name"][0] == "Иван"
    assert "-0.94" in {c for cells in written(DATA / "float32.dta", "csv").values() for c in cells}
    coded = CLEAN.assign(fat=["a", "z", *CLEAN.fat[2:]])
    pyreadstat.write_dta(coded, "a.dta", missing_user_values={"fat": ["a", "z"]})
    assert written(Path("a.dta"), "csv")["fat"][:3] == [".a", ".z", str(CLEAN.fat[2])]
    (note,) = write_table(table_of(Path("a.dta")), pd.DataFrame(), Path("o.parquet"))
    assert ".a to .z in fat" in note
    pd.testing.assert_series_equal(
        pd.read_parquet("o.parquet").fat, CLEAN.fat.mask(CLEAN.index < 2)
    )


def test_a_date_with_a_declared_missing_value():
    assert list(read(DATA / "missing_date.sav")[0]) == ["a", "b", "g"]
    assert written(DATA / "missing_date.sav", "csv")["seen"][0] == "2020-01-01"


def test_a_strict_workbook():
    assert read(DATA / "strict.xlsx")[0].iloc[0].tolist() == [1.66, 0.9]


def with_formulas(rows, result=b"<v />"):
    cells = [f"=A{i + 2}*2" if i in rows else 1.5 + i for i in range(N)]
    CLEAN.assign(twice=cells).to_excel("a.xlsx", index=False)
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            new.writestr(name, xml.replace(b"<v />", result))
    return Path("b.xlsx")


@pytest.mark.parametrize("result", [b"<v/>", b"", b"<v>0</v>"])
def test_formulas_with_no_result_do_not_vanish(result):
    assert_reads(with_formulas(range(N), result), note="results are not stored: twice")
    with pytest.raises(ValueError, match=r"line 7.*formula '=A7\*2'.*save it again"):
        read(with_formulas([5], result), missing=True)
    assert read(with_formulas([5], b"<v>8</v>"))[0].twice[5] == 8


def test_a_workbook_cannot_understate_its_size():
    CLEAN.to_excel("a.xlsx", index=False)
    content = bytearray(Path("a.xlsx").read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 10)
    with pytest.raises(ValueError, match="cannot be read as an Excel workbook"):
        read(bytes(content))
