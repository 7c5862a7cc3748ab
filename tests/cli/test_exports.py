"""Files as survey tools and laboratories write them."""

import io
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.cli.inputs import load_dataset, open_table
from rgpcm_jax.cli.main import app
from rgpcm_jax.data.scales import common_scale
from tests.support import DATA

EXPORTS = DATA / "exports"
ITEMS = [f"Q1_{k}" for k in range(1, 7)]


def read(path, chooses=True, reading=None, **named):
    flags = Flags(file=str(path), **reading or {}, **named)
    return load_dataset(open_table(flags), flags, chooses)


def run(*line):
    return CliRunner().invoke(app, list(map(str, line)))


def written(tmp_path, name="x.csv", **columns):
    pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
    return tmp_path / name


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "name, wanted, note",
    [
        ("ticks_one_or_blank", [f"Q2_{k}" for k in range(1, 9)], "not ticked"),
        ("ticks_word_or_blank", [f"Q2_{k}" for k in range(1, 9)], "not ticked"),
        ("qualtrics_words_only", ITEMS, "second header: line 3"),
        ("qualtrics_words", ITEMS, "bookkeeping of Qualtrics"),
        ("qualtrics_values", ITEMS, "LocationLatitude"),
        ("forms_words_age", ["How old are you?", "How far do you agree? [Item 6]"], "Timestamp"),
        ("monkey", ["Do you have a garden?", "Which do you grow? - Lilies"], "two rows"),
        ("select_all", ["Which do you grow? [Beans]", "Where do you shop? [Online]"], "several"),
        ("multi_select_codes", ["Q1", "Q7 [6]"], "several answers"),
    ],
)
def test_each_respondent_is_a_row_and_each_answer_a_column(name, wanted, note, form, tmp_path):
    path = EXPORTS / f"{name}.csv"
    if form == "xlsx":
        cells = pd.read_csv(path, header=None, dtype=str)
        cells.to_excel(path := tmp_path / "x.xlsx", header=False, index=False)
    data = read(path)
    assert len(data.x) == 300 and data.x.notna().all(axis=None) and note in " ".join(data.notes)
    assert (
        [*data.x] == wanted
        if len(wanted) > 2
        else [data.x.columns[0], data.x.columns[-1]] == wanted
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", pd.read_csv(EXPORTS / "true_groups.csv").columns)
def test_discover_finds_the_groups_and_predict_repeats_them(name, tmp_path):
    path, truth = EXPORTS / f"{name}.csv", pd.read_csv(EXPORTS / "true_groups.csv")[name]
    done = run("discover", path, "--json", "--save", tmp_path / "m")
    labels = json.loads(done.stdout)["labels"]
    assert adjusted_rand_score(truth, labels) > 0.7
    lines = path.read_text().splitlines(keepends=True)
    (tmp_path / "few.csv").write_text("".join(lines[: len(lines) - 270]))
    found = run("predict", tmp_path / "m", tmp_path / "few.csv")
    assert pd.read_csv(io.StringIO(found.stdout)).label.tolist() == labels[:30]


@pytest.mark.costly
def test_words_on_a_scale_are_the_ratings_that_they_stand_for():
    words = pd.read_csv(EXPORTS / "forms_words.csv").iloc[:, 1:]
    scale = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
    numbers = words.map(lambda word: scale.index(word) + 1)
    a, b = (rg.fit(x, 2, model="EI", kinds="ordinal") for x in (words, numbers))
    np.testing.assert_allclose(a.means, b.means)
    assert all(f"Item {k}" in a.summary() for k in range(1, 7))
    assert read(EXPORTS / "forms_words.csv", False).x.iloc[:, 0].cat.categories.tolist() == scale
    words.iloc[0, 0] = "Don't know"
    with pytest.warns(UserWarning, match="no step of its scale"):
        assert rg.fit(words, 1, model="EI", kinds="ordinal", missing="em").n_components == 1


@pytest.mark.parametrize(
    "scale",
    [
        "Very dissatisfied|Somewhat dissatisfied|Neither satisfied nor dissatisfied|Very satisfied",
        "STRONGLY DISAGREE|disagree|Slightly disagree|Somewhat agree|Agree|Agree strongly",
        "Never|Rarely|Sometimes|Often|Always",
        "Not at all likely|Slightly likely|Moderately likely|Very likely|Extremely likely",
        "Very poor|Poor|Fair|Good|Very good|Excellent",
        "1 - Strongly disagree|2 - Disagree|4 - Agree",
    ],
)
def test_the_common_scales(scale):
    steps = common_scale(sorted(scale.split("|")))[1]
    assert sorted(steps, key=steps.get) == scale.split("|") and len({*steps.values()}) == len(steps)
    assert common_scale([*steps, "Banana"]) is None
    assert common_scale(["1 Agree", "2 Neutral", "3 Disagree"]) is None


def test_limits_are_censored_there(tmp_path):
    x = np.random.default_rng(0).normal(1, 1, 600).round(2)
    for cells, floor in [
        (np.where(x < 0.6, "<0.6", x), 0.6),
        (np.where(x < 1.3, "< 1.3", x), 1.3),
        (
            np.where(
                x < 0.6, np.where(np.arange(600) % 2, "<0.6", np.where(x < 0.2, "≤0.2", x)), x
            ),
            0.6,
        ),
    ]:
        data = read(written(tmp_path, crp=cells, other=x[::-1]), False)
        assert data.x.crp.min() == floor and "censored" in data.notes[0]
        np.testing.assert_allclose(
            rg.fit(data.x, 1, model="VI", **data.options).means, 1, atol=0.15
        )


def test_levels_are_kept_apart(tmp_path):
    path = written(tmp_path, code=["1.1", "1.10", "2", "2.0"] * 9, land=["NA", "None", "DE"] * 12)
    data = read(path, kinds="categorical", missing=True)
    assert data.x.code.cat.categories.tolist() == [1.1, 2, "1.10"]
    assert data.x.land.isna().sum() == 12 and "--not-missing: land (NA)" in " ".join(data.notes)
    assert "--not-missing" in run("cluster", path, "--kinds", "categorical").stderr
    run(
        "cluster",
        path,
        "--kinds",
        "categorical",
        "--not-missing",
        "NA",
        "--components",
        1,
        "--save",
        tmp_path / "m",
    )
    assert rg.load(tmp_path / "m").probabilities.loc["land"].index.tolist() == ["DE", "NA", "None"]
    assert run("predict", tmp_path / "m", path).exit_code == 0


def test_what_spss_and_parquet_declare(tmp_path):
    x = pd.DataFrame(
        {"size": np.sin(np.arange(60.0)), "region": np.arange(60.0) % 5, "job": np.arange(60.0) % 3}
    )
    labels = {"job": {0: "Other", 1: "Nurse", 2: "Other"}}
    pyreadstat.write_sav(
        x, tmp_path / "x.sav", variable_value_labels=labels, variable_measure={"region": "nominal"}
    )
    data = read(tmp_path / "x.sav", kinds="auto")
    assert data.x.region.dtype == "category"
    assert data.x.job.cat.categories.tolist() == ["Other (0)", "Nurse", "Other (2)"]
    assert "declares region to be categories" in " ".join(read(tmp_path / "x.sav", False).notes)
    x.assign(tags=[["a", "b"], []] * 30, parts=[{"a": 1}] * 60).to_parquet(tmp_path / "x.parquet")
    assert "lists or records: tags, parts" in " ".join(
        read(tmp_path / "x.parquet", kinds="auto").notes
    )
    with pytest.raises(ValueError, match="lists or records"):
        read(tmp_path / "x.parquet", columns="tags")


def test_constants_and_look_alikes(tmp_path):
    with pytest.raises(ValueError, match="only constant columns"):
        read(written(tmp_path, batch=[7] * 30, year=[2020] * 30))
    ticks = pd.read_csv(EXPORTS / "ticks_one_or_blank.csv").iloc[:, 1:]
    assert set(rg.select(ticks, [1, 2]).best.kinds.values()) == {"categorical"}
    halves, answers = (
        ["1", "1,5", "2", "2,5", "3", "4,5", "5"] * 6,
        ["Yes, often", "Yes, once", "No"] * 14,
    )
    data = read(
        written(tmp_path, stars=halves, seen=answers, Status=np.arange(42) % 9), kinds="auto"
    )
    assert [*data.x] == ["stars", "seen", "Status"] and data.x.stars[1] == 1.5
