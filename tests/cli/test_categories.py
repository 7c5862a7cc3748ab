"""Categories and other kinds of column, through the commands."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import rgpcm_jax as rg
from tests.cli.test_commands import rgpcm
from tests.support import blobs, survey

ANSWERS = survey()[0].replace("no view", "none")
MIXED = ANSWERS.assign(**dict(zip("abc", blobs(300, 3, 2, apart=2)[0].round(3).T, strict=True)))
QUICK = "--components 2 --models VV --starts 4 --json"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_labelled(writer, path):
    codes = ANSWERS.apply(lambda column: pd.factorize(column, sort=True)[0] + 1.0)
    labels = {name: {1: "agree", 2: "none", 3: "reject"} for name in ANSWERS}
    writer(MIXED.assign(**codes), path, variable_value_labels=labels)


WRITERS = {
    "csv": lambda path: MIXED.to_csv(path, index=False),
    "xlsx": lambda path: MIXED.to_excel(path, index=False),
    "parquet": lambda path: MIXED.astype({"q0": "category"}).to_parquet(path),
    "sav": lambda path: write_labelled(pyreadstat.write_sav, path),
    "dta": lambda path: write_labelled(pyreadstat.write_dta, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_fit_of_the_library(suffix):
    WRITERS[suffix](path := f"data.{suffix}")
    found = json.loads(rgpcm(f"cluster {path} {QUICK} --kinds auto --save m").stdout)
    fit = rg.fit(MIXED, 2, n_starts=4)
    assert (found["loglik"], found["kinds"]) == (pytest.approx(fit.loglik), fit.kinds)
    assert [row["level"] for row in found["probabilities"][:3]] == ["agree", "none", "reject"]
    assert json.loads(rgpcm(f"predict m {path} --json").stdout)["labels"] == list(fit.labels)


def test_text_is_left_out_unless_it_is_asked_for():
    MIXED.assign(name=[f"n{i}" for i in range(300)]).to_csv("data.csv", index=False)
    result = rgpcm(f"cluster data.csv {QUICK}")
    assert json.loads(result.stdout)["columns"] == list("abc")
    assert "pass --kinds auto" in result.stderr
    for flags in ("--kinds q1=categorical", "--columns q1,a,b,c"):
        found = json.loads(rgpcm(f"cluster data.csv {QUICK} {flags}").stdout)
        assert found["columns"] == ["q1", *"abc"]
    assert "like names" in rgpcm(f"cluster data.csv {QUICK} --kinds auto").stderr
    assert "like names" in rgpcm(f"cluster data.csv {QUICK} --kinds name=categorical", 2).stderr
    assert "column 'q0'" in rgpcm(f"cluster data.csv {QUICK} --kinds q0=censored", 2).stderr


@pytest.mark.parametrize(("sep", "header"), [(",", True), (";", True), ("\t", False)])
def test_a_file_with_no_numbers_needs_no_flag(sep, header):
    x = ANSWERS.replace("reject", "no, not at all")
    untidy = x.mask(np.eye(*x.shape, dtype=bool), x.map(lambda word: f" {word.upper()}"))
    untidy.to_csv("data.csv", index=False, sep=sep, header=header)
    result, fit = rgpcm(f"cluster data.csv {QUICK} --save m"), rg.fit(x, 2, n_starts=4)
    assert json.loads(result.stdout)["loglik"] == pytest.approx(fit.loglik)
    assert "differ in case or spaces" in result.stderr
    x[:9].map(str.title).to_csv("new.csv", index=False, header=header)
    assert json.loads(rgpcm("predict m new.csv --json").stdout)["labels"] == list(fit.labels[:9])


def test_missing_cells_weights_and_chosen_columns():
    x, weights = ANSWERS.mask(np.eye(300, 5, dtype=bool)), 100.0 * (1 + np.arange(300) % 3)
    x.assign(w=weights).to_csv("data.csv", index=False)
    assert (
        "row 1 (line 2), column 'q0'"
        in rgpcm("cluster data.csv --drop w --models VV --components 2", 2).stderr
    )
    assert "2 clusters" in rgpcm("discover data.csv --drop w").stdout
    line = f"cluster data.csv {QUICK} --missing --survey-weight w --choose-columns"
    fit = rg.fit(x, 2, n_starts=4, missing="em", survey_weight=weights, choose_columns=True)
    assert json.loads(rgpcm(line).stdout)["bic"] == pytest.approx(fit.bic)
