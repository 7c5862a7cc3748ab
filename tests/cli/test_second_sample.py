"""Scoring a second sample, naming and choosing classes, and what the commands take for a fault."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rgpcm_jax as rg
from tests.cli.test_exports import run
from tests.support import blobs


def table(x):
    return pd.DataFrame(x, columns=["a", "b", "=c"])


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def predicted(x):
    table(x).to_csv("new.csv", index=False)
    return json.loads(run("predict", "model", "new.csv", "--json").stdout)


@pytest.mark.costly
def test_a_kind_that_was_never_fitted_shows_among_the_unlikely_rows():
    x = blobs(18_000, apart=8)[0]
    fit = rg.fit(table(x[:9000]), 3)
    fit.save("model")
    usual = predicted(x[9000:])
    assert not usual["unlikely"]["too_many"]
    assert [own["fitted_share"] for own in usual["clusters"]] == pytest.approx(fit.clusters.share)
    densities = fit.score_samples(table(x[:9000]))
    strange = np.repeat(x[[np.argsort(densities)[10]]], 60, axis=0)  # likelier than the worst row
    found = predicted(np.vstack([x[9000:], strange]))
    assert found["unlikely"]["too_many"]
    assert found["n_unlike"] == usual["n_unlike"]
    done = run("predict", "model", "new.csv", "--output", "out.csv", "--report", "new.html")
    assert "More rows are unlikely" in done.stdout and "in the fit" in done.stdout
    assert "More rows are unlikely" in Path("new.html").read_text("utf-8")


@pytest.mark.parametrize(("n", "p"), [(120, 3), (150, 12), (600, 8)])
@pytest.mark.slow
def test_new_rows_of_the_same_kind_are_not_called_unlikely_after_a_small_fit(n, p):
    alarms = 0
    for seed in range(10):
        x = blobs(n + 1500, p, apart=10, seed=seed)[0]
        rg.fit(x[:n], 3).save("model")
        np.save("new.npy", x[n:])
        found = json.loads(run("predict", "model", "new.npy", "--json").stdout)["unlikely"]
        alarms += found["too_many"]
    assert alarms <= 1


def test_our_own_output_with_an_escaped_header_is_read():
    table(blobs()[0]).to_csv("x.csv", index=False)
    run("cluster", "x.csv", "--components", 3, "--models", "VV", "--save", "model", "-o", "out.csv")
    out = pd.read_csv("out.csv")
    assert "'=c" in out
    again = json.loads(run("predict", "model", "out.csv", "--json").stdout)
    assert again["labels"] == out.label.tolist()


@pytest.mark.slow
def test_one_command_chooses_names_relates_and_enumerates():
    x, labels = blobs(apart=8)
    rng = np.random.default_rng(0)
    vote = np.where(rng.random(120) < 0.8, labels + 1, 1)
    table(x).assign(age=rng.normal(40, 9, 120), vote=vote).to_csv("x.csv", index=False)
    line = "cluster x.csv --components 1-4 --models EE,VV --choose 2 --names few,many"
    line = [*line.split(), "--covariates", "age", "--outcomes", "vote"]
    found = json.loads(run(*line, "--json").stdout)
    assert (found["n_components"], found["classes"]) == (2, ["few", "many"])
    assert [row["n_components"] for row in found["enumeration"]] == [1, 2, 3, 4]
    assert {row["component"] for row in found["covariates"]["table"]} == {"many"}
    assert {row["level"] for row in found["outcomes"]["table"]} == {1, 2, 3}
    text = " ".join(run(*line, "--report", "report.html").stdout.split())
    assert "with G=3" in text and "You chose G=2" in text and "each number of clusters" in text
    assert "--choose is 7" in run(*line[:7], 7).stderr
    named = json.loads(
        run("discover", "x.csv", "--names", "p,q,r", "--drop", "age,vote", "--json").stdout
    )
    assert named["classes"] == ["p", "q", "r"]


@pytest.mark.parametrize("name", ["names.csv", "kinds.csv", "n_components.csv", "sample_weight"])
def test_a_file_is_named_as_it_was_typed(name):
    assert run("discover", name).stderr.startswith(f"Error: {name} does not exist")


def test_a_fault_of_ours_is_not_blamed_on_the_user(monkeypatch):
    monkeypatch.setattr(rg, "select", lambda *_, **__: np.ones(2) + np.ones(3))
    done = run("cluster", "wine")
    assert isinstance(done.exception, ValueError)
    assert "Error:" not in done.stderr
