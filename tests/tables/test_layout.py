"""Rows that are not observations, and line numbers."""

import numpy as np
import pandas as pd
import pytest

from tests.tables.support import CLEAN, CSV, DATA, assert_reads, read

HEADER, BODY = CSV.split("\n", 1)
NAMED = CLEAN.set_axis([f"S{i}" for i in range(40)])


@pytest.mark.parametrize(
    ("name", "lines"), [("mean_and_sd_rows", "42-43"), ("unlabelled_total_row", "42-42")]
)
def test_summary_rows_are_refused_with_the_flag_that_skips_them(name, lines):
    with pytest.raises(ValueError, match=f"line 42 is a row of totals.*--skip-rows {lines},"):
        read(DATA / f"{name}.csv")
    pd.testing.assert_frame_equal(read(DATA / f"{name}.csv", skip_rows=lines)[0], CLEAN)
    assert len(read(DATA / f"{name}.csv", skip_rows="0")[0]) == int(lines[-2:]) - 1


@pytest.mark.parametrize(
    ("label", "statistic"),
    [
        *[("", "mean"), ("", "sum"), ("", "std"), ("Průměr", "mean"), ("Total (n=40)", "sum")],
        *[("SD", "std"), ("Median", "median"), ("Max", "max"), ("min", "min"), ("N", "count")],
    ],
)
def test_statistics_by_any_name(label, statistic):
    row = NAMED.agg([statistic]).round(2).set_axis([label])
    with pytest.raises(ValueError, match="line 42 is a row of totals"):
        read(pd.concat([NAMED, row]).to_csv())


def test_totals_at_the_top_and_in_the_middle():
    with pytest.raises(ValueError, match="--skip-rows 2-2,"):
        read(pd.concat([NAMED.agg(["sum"]), NAMED]).to_csv())
    parts = [p for h in (NAMED[:20], NAMED[20:]) for p in (h, h.agg(["sum"]).set_axis(["A Total"]))]
    with pytest.raises(ValueError, match="--skip-rows 22-22,43-43,"):
        read(pd.concat(parts).to_csv())


@pytest.mark.parametrize("names", [["Max"], ["SD"], ["average", "average"], ["Total", "Shell"]])
def test_names_that_only_sound_like_statistics(names):
    assert_reads(NAMED.set_axis([*NAMED.index[: -len(names)], *names]).to_csv(), note="as text")


def test_ordinary_rows_are_not_taken_for_statistics():
    rng = np.random.default_rng(0)
    for n, p in [(8, 2), (30, 1), (30, 3), (60, 12)] * 5:
        for values in (rng.integers(1, 6, (n, p)), rng.lognormal(0, 2, (n, p)).round(2)):
            assert len(read(pd.DataFrame(values).add_prefix("v"))[0]) == n


@pytest.mark.parametrize(
    "row", ["(%),(kcal),-", "%,kcal,1", "[g/100g],,", "-,-,-", "---,---,---", "Body fat,Energy,W/H"]
)
def test_a_row_of_units(row):
    assert_reads(f"{HEADER}\n{row}\n{BODY}", note="second header: line 2")


def test_two_header_rows():
    assert_reads(DATA / "units_row.csv", note="line 2")
    assert_reads(f"body,diet,diet\n{CSV}", note="title or remark: line 1")
    assert_reads(f"# by site, year, sex\n{CSV}", note="title or remark: line 1")
    assert_reads(f"first,second,third\n{CSV}", skip_rows="1")
    assert_reads(f"1,2,3\n4,5,6\n{CSV}", skip_rows="2")
    assert_reads(f"{HEADER}\n4,5,6\n{BODY}7,8,9\n", skip_rows="2,43")
    with pytest.raises(ValueError, match="--skip-rows must"):
        read(CSV, skip_rows="5-2")


@pytest.mark.parametrize("row", ["ND,ND,ND", "<LOD,<LOD,<LOQ"])
def test_a_failed_observation_is_not_a_row_of_units(row):
    with pytest.raises(ValueError, match=r"line 2\), column 'fat'"):
        read(f"{HEADER}\n{row}\n{BODY}")


def test_names_with_units_are_a_header():
    names = ["400nm", "5%", "10 kg"]
    assert_reads(CLEAN.set_axis(names, axis=1), CLEAN.set_axis(names, axis=1))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("row", "message"),
    [("1.5,oops,x", r"line 70005\), column 'b'"), ("1.5,2", "line 70005 has 2 cells")],
)
def test_an_error_deep_in_a_long_file_has_its_line(row, message, end):
    rows = ["Title", "", "a,b,c", '1.5,2,"two', 'lines"', *["1.25,3.5,some text"] * 80_000]
    rows[40_000], rows[50_000], rows[70_004] = "", "# remark", row
    with pytest.raises(ValueError, match=message):
        read(end.join(rows))


def test_a_long_file_gives_every_value():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30_000, 3)), columns=list("abc"))
    frame.loc[20_000, "b"] = np.nan
    for sep, decimal in (",.", ";,", " ."):
        rows = frame.to_csv(index=False, sep=sep, decimal=decimal, na_rep="NA").splitlines()
        rows[9000] += sep
        assert_reads("\n".join(["Title", *rows, "End"]), frame, "line 1, 30003")


@pytest.mark.parametrize("size", [140_000, 3_000_000])
def test_a_very_long_field_is_read(size):
    assert_reads(CLEAN.assign(note=["x, " * (size // 3), *["y"] * 39]), note="as text: note")


@pytest.mark.parametrize("sep", ", ")
def test_a_cell_may_span_lines(sep):
    frame = pd.concat([pd.Series(['two\n"lines"'] * 40, name="note"), CLEAN], axis=1)
    assert_reads(frame.to_csv(index=False, sep=sep), note="as text: note")


@pytest.mark.parametrize("second", ["ok", '"6 inch'])
def test_an_unclosed_quote_hides_no_rows(second):
    rows = CLEAN.assign(note="ok").to_csv(index=False).splitlines()
    rows[30], rows[35] = rows[30].replace("ok", '"5 inch'), rows[35].replace("ok", second)
    with pytest.raises(ValueError, match="line 31 has an unclosed quote"):
        read("\n".join(rows))
