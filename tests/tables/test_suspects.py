"""Warnings about numbers that are not measurements."""

import numpy as np
import pandas as pd
import pytest

import rgpcm_jax as rg
from rgpcm_jax.cli.console import reporting, tell
from rgpcm_jax.data.suspects import suspicions
from tests.tables.support import CLEAN, DATA

RNG = np.random.default_rng(0)
DAYS = pd.Timestamp("2019-01-01") + pd.to_timedelta(RNG.integers(0, 900, 40), "D")


def about(frame):
    return suspicions(frame.to_numpy(float), tuple(frame))


def test_a_code_is_named_with_its_column_and_count():
    (message,) = about(pd.read_csv(DATA / "missing_code.csv"))
    assert "-999 in 3 rows of column 'ratio'" in message


@pytest.mark.parametrize("code", [-9999, -99, -9, -1, 99, 999, 888, 999.9, -999.25, 9.96921e36])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_other_codes(code, dtype):
    values = CLEAN.to_numpy(dtype, copy=True)
    values[[4, 9], 0], values[5, 0] = code, np.nan
    (message,) = suspicions(values, None)
    assert f"{code} in 2 rows of column 0" in message


def test_a_date_and_a_patient_number():
    date, number = about(pd.read_csv(DATA / "date_and_number_columns.csv"))
    assert "'visit' looks like dates" in date
    assert "'patient' looks like ID" in number


@pytest.mark.parametrize(
    ("name", "column", "kind"),
    [
        ("v", DAYS.strftime("%Y%m%d"), "dates"),
        ("v", DAYS.strftime("%d%m%Y"), "dates"),
        ("v", DAYS.strftime("%Y%m%d093000"), "dates"),
        ("v", (DAYS - pd.Timestamp("1899-12-30")).days, "Excel date"),
        ("birthDate", RNG.uniform(21_000, 33_000, 40), "Excel date"),
        ("v", RNG.integers(10**7, 10**8, 40), "ID"),
        ("subject", np.arange(40) // 2, "ID"),
        ("v", RNG.integers(0, 2, 40), "two values"),
        ("v", RNG.poisson(1.5, 40), "a few whole values"),
        ("Label", np.arange(40) % 10, "class labels"),
    ],
)
def test_suspect_columns(name, column, kind):
    (message,) = about(CLEAN.assign(**{name: column}))
    assert f"Column {name!r}" in message
    assert kind in message


def test_measurements_raise_no_alarm():
    ordinary = CLEAN.assign(
        to_99=np.arange(60, 100),
        around_zero=np.arange(40) - 1,
        salary=RNG.integers(38_000, 48_000, 40),
        price=RNG.integers(200, 900, 40) * 1000,
        population=RNG.lognormal(12, 1, 40).round(),
        missing=np.nan,
    )
    for frame in (ordinary, rg.datasets.wine()[0], rg.datasets.crabs()[0]):
        assert about(frame) == []


def test_many_columns_give_one_short_message():
    (message,) = suspicions(RNG.random((100, 200)) < 0.5, None)
    assert "0, 1, 2, 3, 4 and 195 more" in message


def test_only_a_sample_of_a_huge_array_is_read():
    row = np.array([1.5, 0.0])
    assert suspicions(np.broadcast_to(row, (10**12, 2)), None) == []
    values = np.resize(np.float32([*range(20, 60), -999]), (2**23 + 1000, 1))
    assert "-999 in at least" in suspicions(values, None)[0]


def test_the_command_gives_flags_as_remedies(capsys):
    frame = pd.read_csv(DATA / "missing_code.csv").assign(label=np.arange(40) % 3, v=[0, 1] * 20)
    with reporting():
        for message in about(frame):
            tell("Warning", message)
    code, label, binary = capsys.readouterr().err.splitlines()
    assert "--missing-codes" in code
    assert "--truth" in label
    assert binary.endswith("drop it with --drop. For ratings or counts, pass --kinds auto.")
