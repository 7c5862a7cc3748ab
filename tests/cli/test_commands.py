"""The commands, as a user runs them."""

import csv
import io
import json
import os
from importlib import metadata
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from rgpcm_jax.paper import experiments
from tests.support import blobs

X, LABELS = blobs(apart=12)
TEXTS = ["=1+1", "007", " padded ", "<b>&", "bell\x07"]
TABLE = pd.DataFrame(X.round(3), columns=list("abc")).assign(
    note=np.resize(TEXTS, 120), label=np.array(["x", "y", "z"])[LABELS]
)
QUICK = "--kinds continuous --models VI --components 2-4 --starts 4"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False, float_format="%.4f")


def rgpcm(line, status=0, stdin=None):
    result = CliRunner().invoke(app, line.split(), input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_json_agrees_with_the_library():
    result = rgpcm(
        f"cluster - {QUICK} --truth label --scale --json", stdin=Path("data.csv").read_bytes()
    )
    fit, found = (
        rg.fit(X.round(3), 3, model="VI", scale=True, n_starts=4),
        json.loads(result.stdout),
    )
    assert (found["columns"], found["n_rows"], found["ari"]) == (list("abc"), 120, 1)
    assert (found["bic"], found["labels"]) == (pytest.approx(fit.bic), list(fit.labels))
    assert "Left out as text: note" in result.stderr


def test_save_and_predict_keep_the_users_rows():
    assert (
        "Best by ICL: VI with G=3"
        in rgpcm(f"cluster data.csv {QUICK} -o out.csv --save m --plot p.png").stdout
    )
    before, after = (
        list(csv.reader(io.StringIO(Path(name).read_text()))) for name in ("data.csv", "out.csv")
    )
    assert [row[:5] for row in after] == [[c.replace("=", "'=") for c in row] for row in before]
    kept = csv.reader(io.StringIO(rgpcm("predict m data.csv --keep-formulas").stdout))
    assert [row[:5] for row in kept] == before
    assert after[0][5:7] == ["rgpcm_label", "rgpcm_probability_0"]
    assert rgpcm("predict m data.csv").stdout == Path("out.csv").read_text()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")

    for name in ("o.xlsx", "o.html", "o.parquet"):
        rgpcm(f"predict m data.csv -o {name}")
    sheet = openpyxl.load_workbook("o.xlsx").active
    assert [(c.value, c.data_type) for c in sheet["D"][1:5]] == [(text, "s") for text in TEXTS[:4]]
    assert sheet["A2"].value == TABLE.a[0]
    assert "&lt;b&gt;&amp;" in Path("o.html").read_text()
    assert list(pd.read_parquet("o.parquet").note[:5]) == TEXTS


@pytest.mark.costly
def test_weights_known_labels_noise_and_missing_cells():
    table = TABLE.assign(w=np.arange(120) % 2 + 1, label=TABLE.label.where(np.arange(120) < 9))
    table.loc[20, "a"] = np.nan
    table.to_csv("more.csv", index=False)
    found = json.loads(
        rgpcm(
            f"cluster more.csv {QUICK} --weights w --known label --noise --missing --json -o o.csv "
            "--save m"
        ).stdout
    )
    known = np.where(np.arange(120) < 9, LABELS, -1)
    best = rg.select(
        table[list("abc")],
        range(2, 5),
        models="VI",
        n_starts=4,
        sample_weight=table.w,
        known_labels=known,
        noise=True,
        missing="em",
    ).best
    assert found["loglik"] == pytest.approx(best.loglik)
    assert (pd.read_csv("o.csv").rgpcm_label == TABLE.label).mean() > 0.9
    TABLE.assign(b=np.nan).to_csv("new.csv", index=False)
    assert set(json.loads(rgpcm("predict m new.csv --json").stdout)["labels"]) >= set("xyz")


def test_missing_codes_and_skipped_rows_reach_both_commands():
    coded = TABLE.assign(a=TABLE.a.mask(np.arange(120) % 50 == 0, -999))
    Path("coded.csv").write_text("1,2,3,4,5\n" + coded.to_csv(index=False))
    flags = "coded.csv --skip-rows 1 --missing-codes -999 --json"
    result = rgpcm(f"cluster {flags} {QUICK} --missing --truth label --save m")
    assert "codes as missing: a (3)" in result.stderr
    assert json.loads(result.stdout)["ari"] > 0.9
    assert (
        json.loads(rgpcm(f"predict m {flags}").stdout)["labels"]
        == json.loads(result.stdout)["labels"]
    )
    remembered = json.loads(rgpcm("predict m coded.csv --skip-rows 1 --json").stdout)
    assert remembered["labels"] == json.loads(result.stdout)["labels"]
    assert rg.load("m").predict(coded).tolist() == remembered["labels"]
    coded.replace(-999, -9999).to_csv("other.csv", index=False)
    warning = rgpcm("predict m other.csv").stderr
    assert "-9999 in 3 rows of column 'a'" in warning
    assert "--missing-codes" in warning


def test_output_is_checked_before_the_fit(monkeypatch):
    monkeypatch.setattr("rgpcm_jax.api.calls.select", lambda *_, **__: pytest.fail("fitted"))
    TABLE.assign(note="x" * 40_000).head(20).to_csv("long.csv", index=False)
    assert "32,767 characters" in rgpcm("cluster long.csv -o o.xlsx", status=2).stderr
    assert "16,384 columns" in rgpcm("cluster data.csv --components 16379 -o o.xlsx", 2).stderr


def test_running_out_of_memory_is_said(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("rgpcm_jax.cli.inputs.read_table", exhausted)
    assert "Out of memory" in rgpcm("cluster data.csv", status=2).stderr


def test_version():
    assert rgpcm("--version").stdout == f"rgpcm {metadata.version('rgpcm-jax')}\n"


def test_study():
    found = json.loads(rgpcm(f"study data.csv {QUICK} --json -o runs.csv --plot s.svg").stdout)
    assert found["n_runs"] == len(pd.read_csv("runs.csv")) == 3 * 4 * 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cluster absent.csv", "does not exist"),
        ("cluster data.csv -o data.csv", "would overwrite"),
        ("cluster data.csv --save link.csv", "would overwrite"),
        ("cluster data.csv -o a.csv --save a.csv", "also --output"),
        ("cluster data.csv -o no/such.csv", "folder does not exist"),
        ("cluster data.csv --truth absent", "no column 'absent'"),
        ("cluster data.csv --columns a,note --kinds continuous", "column 'note' holds"),
        ("cluster data.csv --components 9-1", "--components must"),
        ("cluster data.csv --components 500", "--components is 500"),
        ("cluster data.csv --bounds 1", "--bounds must"),
        ("cluster wine --models XX", "unknown model"),
        ("predict data.csv data.csv", "not an rgpcm-jax model"),
        ("reproduce -o data.csv", "must be a folder"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(line, message):
    os.link("data.csv", "link.csv")
    result = rgpcm(line, status=2)
    (error,) = (
        text for text in result.stderr.splitlines() if not text.startswith(("Note", "Warn"))
    )
    assert (message in error, result.stdout) == (True, "")


@pytest.mark.slow
def test_reproduce_on_fewer_models(monkeypatch):
    for family in experiments.FAMILIES.values():
        monkeypatch.setitem(family, "models", ["EI", "EV"])
    monkeypatch.setattr("rgpcm_jax.paper.report.STUDY_MODELS", ["EI"])
    assert "[13/13]" in rgpcm("reproduce -o report --starts 2 --replicates 2").stderr
    cells = pd.read_csv("report/crabs_bic.csv").dropna(subset="published")
    headline = cells.query("model == 'EV' and G == 4 and starts == 'one k-means start'").iloc[0]
    assert headline.bic_as_in_paper == pytest.approx(headline.published, abs=0.1)
    page = Path("report/index.html").read_text(encoding="utf-8")
    assert f"{headline.bic_as_in_paper:.1f} (-1963.9)" in page
    assert "t components (ours)" in page
    assert all(path.name in page for path in Path("report").glob("*.csv"))


@pytest.mark.slow
def test_intervals_and_the_test_join_the_report():
    line = f"cluster data.csv {QUICK} --family gaussian --fixed weights --bootstrap 19 --lrt 3"
    found = json.loads(rgpcm(f"{line} --json").stdout)
    assert [row["p_value"] for row in found["likelihood_ratio_test"]][:2] == [0.25, 0.25]
    assert len(found["bootstrap"]["table"]) == 3 + 2 * 9
    assert [row["rows"] for row in found["clusters"]] == [40, 40, 40]
    text = rgpcm(f"{line} --grid").stdout
    assert all(words in text for words in ("95% percentile", "2 against 3", "every model and G"))


@pytest.mark.slow
def test_discover_shares_the_flags_of_cluster():
    line = "discover data.csv --components 1-4 --truth label --save m -o o.csv --plot p.png"
    found = json.loads(rgpcm(f"{line} --plot-kind pairs --json").stdout)
    assert (found["n_components"], found["ari"], len(found["stability"])) == (3, 1, 3)
    assert list(pd.read_csv("o.csv").rgpcm_label) == found["labels"]
    assert json.loads(rgpcm("predict m data.csv --json").stdout)["labels"] == found["labels"]


@pytest.mark.parametrize("command", ["", "discover", "cluster", "predict", "study", "reproduce"])
def test_help_is_whole_and_ends_with_examples(command):
    text = rgpcm(f"{command} --help").stdout
    assert not any(mark in text for mark in ("<bool>", "…", "... │"))
    assert text.strip().splitlines()[-1].strip().startswith("rgpcm ")


@pytest.mark.filterwarnings("always")
def test_its_own_results_are_left_out_and_the_largest_g_is_told_once():
    rgpcm(f"cluster data.csv {QUICK} --truth label -o once.csv")
    rgpcm(f"cluster once.csv {QUICK} -o twice.csv")
    result = rgpcm("cluster twice.csv --models VI --components 1-2 --starts 4 --drop note,label")
    assert "earlier clustering: rgpcm_label, rgpcm_probability_0, " in result.stderr
    assert "rgpcm_rgpcm_probability_2. " in result.stderr
    assert result.output.count("Warning") == 1
    assert json.loads(rgpcm(f"cluster twice.csv {QUICK} --json").stdout)["columns"] == list("abc")


def test_predict_writes_utf8_whatever_the_locale():
    rgpcm(f"cluster data.csv {QUICK} --save m")
    TABLE.assign(note="Łódź").to_csv("new.csv", index=False)
    result = CliRunner(charset="cp1252").invoke(app, ["predict", "m", "new.csv"])
    assert result.stdout_bytes.decode().count("Łódź") == 120


def test_axes_and_a_bootstrap_under_powers():
    assert json.loads(rgpcm(f"cluster data.csv {QUICK} --n-axes 2 --json").stdout)["n_axes"] == 2
    np.save("skewed.npy", np.exp(X / 8))
    result = rgpcm("cluster skewed.npy --models VI --components 3 --transform power --bootstrap 9")
    assert "percentile intervals" in result.stdout
