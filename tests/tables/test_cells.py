"""Numbers with thousands, units, limits and codes, and columns that are not measurements."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rgpcm_jax.tables.columns import classes
from rgpcm_jax.tables.levels import read_levels
from tests.tables.support import CLEAN, CSV, DATA, assert_reads, read, table_of

WHOLE = pd.read_csv(DATA / "clean_whole_numbers.csv")


@pytest.mark.parametrize("delimiter", [";", "\t", "|"])
@pytest.mark.parametrize(("name", "decimal"), [("point", ","), ("comma", ".")])
def test_thousands_that_could_be_decimals_need_the_flag(name, decimal, delimiter):
    text = (DATA / f"thousands_{name}.csv").read_text().replace(";", delimiter)
    with pytest.raises(ValueError, match=r"column 'intake'.*'1[.,]408'.*--decimal"):
        read(text)
    assert_reads(text, WHOLE, decimal=decimal)


def test_thousands_left_as_text_in_a_sheet():
    cells = [v if v < 1000 else f"{v / 1000:.3f}" for v in WHOLE.intake]
    WHOLE.assign(intake=cells).to_excel("a.xlsx", index=False)
    with pytest.raises(ValueError, match=r"column 'intake'.*--decimal"):
        read(Path("a.xlsx"))
    assert_reads(Path("a.xlsx"), WHOLE, decimal=",")


def test_one_doubtful_cell_is_found_in_a_long_file():
    rows = [f"{i % 50 + 900},{i % 7}" for i in range(9000)]
    rows[4001] = "1.408,3"
    with pytest.raises(ValueError, match=r"column 'a'.*'1\.408'"):
        read("a,b\n" + "\n".join(rows))


def test_three_decimals_are_not_doubted_without_cause():
    frame = pd.DataFrame({"a": [1.408, 2.125, 3.001, 2], "b": [7, 3, 9, 3]})
    assert_reads(frame.to_csv(index=False, float_format="%g"), frame)
    text = frame.to_csv(index=False, float_format="%.3f", sep=";", decimal=",")
    assert_reads(text, frame, "comma in a was read as marking decimals")


def test_other_columns_settle_the_mark():
    grouped = CLEAN.assign(intake=[f"{v:,.0f}".replace(",", ".") for v in CLEAN.intake])
    assert_reads(grouped.to_csv(index=False, sep=";", decimal=","))
    assert "'intake', 1.408 stands beside 954" in read(grouped)[1]


def test_percent_and_currency():
    assert_reads(DATA / "percent_and_currency.csv", note="units: fat (%), intake ($)")


@pytest.mark.parametrize(
    "spelling",
    ["{} kg", "{}kg", "{}\u00a0%", "€{}", "{} €", "USD {}", "R$ {}", "{} °C", "{} µg/m³", "{} m²"],
)
@pytest.mark.parametrize("decimal", ".,")
def test_units_in_cells(spelling, decimal):
    frame = CLEAN.assign(fat=[spelling.format(str(v).replace(".", decimal)) for v in CLEAN.fat])
    assert_reads(frame.to_csv(index=False, sep=";", decimal=decimal), note="units: fat (")


@pytest.mark.parametrize("spelling", ["({})", "{}-", "(${})", "$({})", "-${}", "$-{}"])
def test_negatives(spelling):
    expected = CLEAN.assign(ratio=CLEAN.ratio.where(CLEAN.ratio > 1, -CLEAN.ratio))
    cells = [spelling.format(-v) if v < 0 else v for v in expected.ratio]
    assert_reads(expected.assign(ratio=cells), expected, "ratio")


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["<0.01", "< 0.01", "0.02", "<LOD"], "mostly limits such as '<0.01'"),
        (["2 kg", "900 g", "3 lb", "4 oz"], "mixing the units"),
        (["1,5", "2,25", "3,5", "4,5"], "another decimal mark"),
        (["1A", "2A", "3A", "4A"], "as text"),
        (["1st", "2nd", "3rd", "4th"], "as text"),
        (["5 Jan", "6 Jan", "7 Jan", "9 Jan"], "as text"),
        (["2020-01-05", "10:30", "1-2", "3 (4)"], "as text"),
        (["NA", "", "-", ""], "no values"),
    ],
)
def test_columns_left_out_say_why(cells, note):
    assert_reads(CLEAN.assign(other=cells * 10), note=note)


@pytest.mark.parametrize(
    ("cell", "usual", "message"),
    [
        ("<1", "0.5", "a limit"),
        ("<LOD", "0.5", "a limit"),
        ("900 g", "2 kg", r"unit of the other cells \(kg\)"),
        ("0.28", "28%", r"unit of the other cells \(%\)"),
        ("5%", "0.05", r"unit of the other cells \(none\)"),
        ("12²", "12", "not a finite number"),
    ],
)
def test_a_stray_cell_is_placed(cell, usual, message):
    with pytest.raises(ValueError, match=rf"line 5\), column 'other'.*{message}"):
        read(CLEAN.assign(other=[cell if i == 3 else usual for i in range(40)]))


@pytest.mark.parametrize("codes", ["-999", "ratio=-999", "ND,-999.0"])
def test_declared_codes(codes):
    expected = CLEAN.assign(ratio=CLEAN.ratio.mask(CLEAN.index.isin([3, 17, 28])))
    assert_reads(DATA / "missing_code.csv", expected, "ratio (3)", missing_codes=codes)


def test_codes_may_be_words_or_belong_to_one_column():
    text = CSV.replace("28.6,1408,1.78", "954,ND,1.78")
    x, _ = read(text, missing=True, missing_codes="ND,fat=954")
    assert np.argwhere(x.isna()).tolist() == [[0, 0], [0, 1]]
    assert x.intake[1] == 954


def test_a_sorted_measurement_is_kept_and_thinned_row_numbers_are_not():
    expected = CLEAN.sort_values("intake", ignore_index=True)[["intake", "fat", "ratio"]]
    assert_reads(DATA / "sorted_first_column.csv", expected)
    for name, first in (("n", np.arange(40) * 3 // 2 + 1), ("patient", expected.intake)):
        assert_reads(pd.concat([pd.Series(first, name=name), CLEAN], axis=1), note=f"ID: {name}")


def test_a_blank_column_is_left_out():
    assert_reads(DATA / "blank_column.csv", note="no values: remarks")


def test_long_class_numbers_stay_apart():
    assert classes(table_of(DATA / "negative_ids.csv"), "id").nunique() == 40


def test_spellings_of_one_level_are_merged():
    cells = ["Café", "Café", "Cafe\u0301", " CAFÉ", "tea", "tea", "\uff54ea"]
    levels = read_levels(table_of(pd.DataFrame({"drink": cells, "n": range(7)})), "drink")
    assert list(levels.values) == ["Café"] * 4 + ["tea"] * 3
    assert len(levels.merged) == 3
