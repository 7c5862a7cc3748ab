"""--output gives back every value."""

import csv
import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pyarrow import parquet

from rgpcm_jax.tables.write import check_room, write_table
from tests.tables.support import CLEAN, DATA, table_of

ADDED = pd.DataFrame({"label": np.arange(40) % 2})
TYPED = parquet.read_table(DATA / "typed_columns.parquet")


def written(content, name, **hints):
    """The new file's columns, as lists."""
    write_table(table_of(content, **hints), ADDED, Path(name))
    if name.endswith(".parquet"):
        return parquet.read_table(name).to_pydict()
    if name.endswith(".xlsx"):
        rows = list(openpyxl.load_workbook(name).active.values)
    else:
        with Path(name).open(newline="") as file:
            rows = list(csv.reader(file))
    return {column[0]: list(column[1:]) for column in zip(*rows, strict=True)}


def test_parquet_to_parquet_keeps_types():
    written(DATA / "typed_columns.parquet", "o.parquet")
    assert parquet.read_table("o.parquet").drop_columns("label").equals(TYPED)
    indexed = CLEAN.assign(kind=pd.Categorical(["a", "b"] * 20)).set_index("fat")
    written(indexed.to_parquet(), "o.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("o.parquet").drop(columns="label"), indexed)


@pytest.mark.parametrize("name", ["o.xlsx", "o.csv"])
def test_parquet_keeps_ids_and_lists_as_text(name):
    found = written(DATA / "typed_columns.parquet", name)
    for column in ("id", "tags"):
        assert found[column] == [str(value) for value in TYPED[column].to_pylist()]


def test_html_rounds_nothing():
    frame = CLEAN.assign(fat=CLEAN.fat / 7, tags=[list(range(2000))] * 40)
    write_table(table_of(frame.to_parquet()), ADDED, Path("o.html"))
    page = Path("o.html").read_text()
    assert f"<td>{28.6 / 7}</td>" in page
    assert str(list(range(2000))) in page


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.inf, "inf"),
        (0.1 + 0.2, 0.1 + 0.2),
        (np.float32(0.1), 0.1),
        (-(10**15) - 1, "-1000000000000001"),
        (Decimal("1234567890.123456789"), "1234567890.123456789"),
        (datetime.date(1850, 1, 2), "1850-01-02"),
        (datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 2)),
        (pd.Timestamp("2020-01-02", tz="UTC"), "2020-01-02 00:00:00+00:00"),
        ("#N/A", "#N/A"),
    ],
)
def test_excel_gets_text_only_where_it_would_change_a_value(value, expected):
    assert written(CLEAN.assign(v=value).to_parquet(), "o.xlsx")["v"] == [expected] * 40


@pytest.mark.parametrize("name", ["o.parquet", "o.xlsx"])
def test_text_becomes_numbers_only_where_nothing_is_lost(name):
    ids = pd.read_csv(DATA / "negative_ids.csv", dtype=str).id.tolist()
    assert written(DATA / "negative_ids.csv", name)["id"] == ids
    texts = ["-007", "9007199254740993.0", "0.12345678901234567891", "5%", "(5)", "none", "inf"]
    frame = CLEAN.assign(**{f"t{j}": text for j, text in enumerate(texts)})
    found = written(frame.assign(code=-999, e=f"{0.1:.18e}"), name, missing_codes="-999")
    assert [found[f"t{j}"][0] for j in range(len(texts))] == texts
    assert (found["fat"], found["code"][0], found["e"][0]) == (list(CLEAN.fat), -999, 0.1)


def test_a_sheet_keeps_its_types_in_parquet():
    day = datetime.datetime(2020, 1, 2)
    CLEAN.assign(day=day, mixed=[1, "a"] * 20).to_excel("a.xlsx", index=False)
    found = written(Path("a.xlsx"), "o.parquet")
    assert (found["fat"], found["day"][0], found["mixed"][:2]) == (list(CLEAN.fat), day, ["1", "a"])


def test_formulas_are_written_as_text_unless_asked():
    table = table_of(DATA / "formula_text.csv")
    (note,) = write_table(table, ADDED, Path("o.csv"))
    assert list(pd.read_csv("o.csv").note[:4]) == ["'=1+1", "'+A1", "'@x", "ok"]
    assert "30 of the cells" in note
    assert "--keep-formulas" in note
    assert write_table(table, ADDED, Path("o.csv"), keep_formulas=True) == []
    assert list(pd.read_csv("o.csv").note) == list(pd.read_csv(DATA / "formula_text.csv").note)


def test_signs_and_line_breaks_are_left_alone():
    cells = ["-1.5", "+2", "-1e-3", "-", "++", "-5%", "a\rb", "a\r\nb", ' "a" ', "-$3"] * 4
    text = CLEAN.assign(**{"=name": cells}).to_csv(index=False, quoting=csv.QUOTE_ALL)
    assert written(text, "o.csv")["'=name"] == cells


def test_the_limits_of_excel():
    np.save("wide.npy", np.ones((3, 16_380)))
    with pytest.raises(ValueError, match=r"16,384 columns.*16,385"):
        check_room(Path("o.xlsx"), table_of(Path("wide.npy")), 5)
    assert written(CLEAN.assign(v=["x" * 32_767, *"y" * 39]), "o.xlsx")["v"][0] == "x" * 32_767
    with pytest.raises(ValueError, match=r"32,767 characters.*line 3\), column 'v'"):
        written(CLEAN.assign(v=["y", "x" * 32_768, *"y" * 38]), "long.xlsx")
    assert not Path("long.xlsx").exists()
