"""Nothing that is written singles out a person, or destroys a file that is not ours."""

import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from tests.support import blobs

X, LABELS = blobs(apart=10)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


def stored_numbers(fit, folder):
    fit.save(folder / "m")
    with np.load(folder / "m") as members:
        return np.concatenate([members[name].ravel() for name in members if "." not in name])


def stored_text(fit, folder):
    fit.save(folder / "m")
    fit.report(folder / "r.html")
    with zipfile.ZipFile(folder / "m") as archive:
        return archive.read("header.json").decode() + (folder / "r.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n_outliers", [1, 3])
@pytest.mark.parametrize("call", [rg.select, pytest.param(rg.discover, marks=pytest.mark.slow)])
def test_far_outliers_get_no_cluster(call, n_outliers, tmp_path):
    x, labels = blobs(300, apart=14)
    x = np.exp(x / 10)
    x[:n_outliers] = np.random.default_rng(0).normal([20, 1, 15], 0.1, (n_outliers, 3))
    fit = call(x, range(1, 7)).best
    assert fit.clusters.rows.min() >= 5
    assert adjusted_rand_score(labels, fit.labels) > 0.5
    assert not np.isclose(stored_numbers(fit, tmp_path)[:, None], x[0, [0, 2]], rtol=1e-9).any()


def test_a_passed_over_fit_stays_in_the_table_and_a_named_one_is_kept():
    x = np.r_[X, [[90, -90, 0]]]
    selection = rg.select(x, range(1, 6), models=["EI", "EE"], n_starts=4)
    row = selection.table.loc[selection.table.icl.idxmin()]
    assert row.smallest == selection[row.model, row.n_components].clusters.rows.min() == 1
    assert selection.best.clusters.rows.min() >= 5
    assert "passed over" in selection.summary()
    assert pickle.loads(pickle.dumps(selection)).best.icl == selection.best.icl
    assert rg.fit(x, 4, model="EI").clusters.rows.min() == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{"transform": "power"}, {"noise": True}, {"kinds": "auto"}])
def test_no_extreme_is_stored(options, tmp_path):
    x = np.c_[np.exp(X[:, :2] / 4), np.random.default_rng(0).poisson(1.5, 120)]
    x[0, 2] = 137
    fit = rg.fit(x, 2, model="VI", n_starts=2, **options)
    extremes = np.r_[x.max(0), x[:, :2].min(0)]
    assert not np.isclose(stored_numbers(fit, tmp_path)[:, None], extremes, rtol=1e-9).any()


@pytest.mark.filterwarnings("ignore")
def test_one_persons_words_are_not_stored(tmp_path):
    job = np.array(["nurse", "clerk"], object)[np.arange(120) % 2]
    job[:2] = "mayor of Quuxton", "last lamplighter"
    x = FRAME.assign(job=job)
    fit = rg.select(x, [2, 3], models="VI").best
    assert set(fit.probabilities.loc["job"].index) == {"nurse", "clerk", "(other)"}
    assert "Quuxton" not in stored_text(fit, tmp_path)
    np.testing.assert_allclose(fit.predict_proba(x), fit.responsibilities)


def test_a_warning_that_quotes_a_cell_is_stored_without_it(tmp_path):
    x = FRAME.copy()
    x.loc[7, "b"] = 31415900
    with pytest.warns(UserWarning) as caught:
        fit = rg.fit(x, 1, model="VI")
    assert any("3.14159e+07 at row 7" in str(own.message) for own in caught)
    text = stored_text(fit, tmp_path)
    assert "far outlier" in text and "at row 7" not in text


def test_a_pickle_drops_the_index_and_still_checks_it():
    x = FRAME.set_axis([f"person {k}" for k in range(120)])
    data = pickle.dumps(rg.fit(x, 3, model="VI", n_starts=2))
    assert b"person" not in data
    fit = pickle.loads(data)
    assert fit.compare(x[["a"]]).tests.p_value.min() < 0.01
    with pytest.raises(ValueError, match="another index"):
        fit.compare(x[["a"]][::-1])


@pytest.mark.parametrize(("method", "name"), [("save", "wave2.csv"), ("report", "index.html")])
def test_only_a_file_of_the_same_kind_is_replaced(method, name, tmp_path):
    write, path = getattr(rg.fit(X, 3, model="VI", n_starts=2), method), tmp_path / name
    path.write_text("theirs")
    with pytest.raises(FileExistsError, match="is not"):
        write(path)
    assert path.read_text() == "theirs"
    path.write_text("")
    write(path)
    write(path)
    assert path.stat().st_size > 1000


@pytest.mark.parametrize(
    ("flag", "name", "cause"),
    [
        ("--save", "wave2.csv", "not a saved model"),
        ("--report", "wave2.html", "not one of our reports"),
        ("--output", "locked.csv", "read-only"),
        ("--output", "book.xlsx", "single sheet"),
    ],
)
def test_the_command_refuses_before_it_fits(flag, name, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("rgpcm_jax.api.calls.search_grid", None)
    path = tmp_path / name
    path.write_text("a,b\n1,2\n")
    if name == "book.xlsx":
        with pd.ExcelWriter(path) as book:
            for sheet in ("clusters", "budget"):
                FRAME.to_excel(book, sheet_name=sheet)
    path.chmod(0o444 if name == "locked.csv" else 0o644)
    before = path.read_bytes()
    result = CliRunner().invoke(app, ["cluster", "wine", flag, str(path)])
    assert (result.exit_code, path.read_bytes()) == (2, before)
    assert cause in result.output


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
def test_a_log_behind_standard_output_is_not_replaced(tmp_path):
    log = tmp_path / "log.txt"
    log.write_text("earlier\n")
    command = [sys.executable, "-m", "rgpcm_jax", "cluster", "wine", "--output", "/dev/stdout"]
    with log.open("a") as stream:
        result = subprocess.run(command, stdout=stream, stderr=subprocess.PIPE, check=False)
    assert (result.returncode, log.read_text()) == (2, "earlier\n")
