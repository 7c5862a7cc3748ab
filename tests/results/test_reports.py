"""Profiles, names, figures and reports, as an analyst hands them on."""

import io
import json
import pickle
import re
from functools import cache
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from rgpcm_jax.results.text import shortened
from tests.support import DATA, blobs, survey

NAMES = ["<b>$a^$</b>", "=1+1", "_low, quiet"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def shop():
    """Spending with a floor at 0, a rating, a category with missing cells, and a plain number."""
    rng, (x, labels) = np.random.default_rng(0), blobs(300, apart=6)
    table = {
        "noise": rng.normal(size=300),
        "spend": np.maximum(x[:, 0] - 1, 0) * 100,
        "rating": (x[:, 1] / 2 + 1.5).round().clip(1, 5),
        "plan": np.array(["basic", "plus", "<i>pro"])[np.where(rng.random(300) < 0.8, labels, 0)],
    }
    table = pd.DataFrame(table, np.arange(300) * 2)
    table.loc[:40:4, "plan"] = None
    return table, rg.fit(table, 3, model="VI", kinds="auto", missing="em", scale=True)


def values(profile, column, statistic, level=None):
    rows = profile[(profile.column == column) & (profile.statistic == statistic)]
    return (rows if level is None else rows[rows.level == level]).value.to_numpy()


def run(*line):
    done = CliRunner().invoke(app, list(map(str, line)))
    assert done.exit_code == 0, (done.stderr, done.exception)
    return done


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_profile_is_what_pandas_sees():
    x, fit = shop()
    found = fit.profile()
    assert [*found] == ["column", "level", "statistic", "component", "value"]
    assert found.component.tolist()[:4] == [0, 1, 2, "all"]
    checks = [
        ("spend", "mean", None, lambda rows: rows.spend.mean()),
        ("spend", "sd", None, lambda rows: rows.spend.std()),
        ("spend", "median", None, lambda rows: rows.spend.median()),
        ("spend", "zeros", None, lambda rows: (rows.spend == 0).mean()),
        ("rating", "share", 2, lambda rows: (rows.rating == 2).mean()),
        ("plan", "missing", None, lambda rows: rows.plan.isna().mean()),
        ("plan", "share", "plus", lambda rows: (rows.plan.dropna() == "plus").mean()),
    ]
    for *key, of in checks:
        wanted = [*(of(x[fit.labels == k]) for k in range(3)), of(x)]
        assert_allclose(values(found, *key), wanted, atol=1e-12)
    other = fit.profile(pd.DataFrame({"twice": 2 * x.spend}))
    assert_allclose(values(other, "twice", "median"), 2 * values(found, "spend", "median"))
    assert_allclose(values(fit.profile(x[:90]), "spend", "mean")[-1], x.spend[:90].mean())
    with pytest.raises(ValueError, match="another index"):
        fit.profile(x[["spend"]].reset_index(drop=True))


def test_frequencies_and_axes_give_the_profile_of_the_rows():
    x, weights = blobs()[0], np.arange(120) % 4
    a, b = (
        rg.fit(x, 3, model="EI", sample_weight=weights),
        rg.fit(x.repeat(weights, 0), 3, model="EI"),
    )
    assert_allclose(a.profile().value, b.profile().value)
    fit = rg.fit(x, 3, model="EI", n_axes=2)
    assert_allclose(values(fit.profile(), 2, "mean")[0], x[fit.labels == 0, 2].mean())


def test_the_summary_shows_what_is_observed_and_calls_the_rest_latent():
    _, fit = shop()
    summary = fit.summary()
    assert fit.means[:, 1].min() < 0
    assert "-" not in re.search("mean spend.*", summary)[0]
    assert summary.index("mean spend") < summary.index("mean noise")
    assert len(re.findall(r"Cluster \d \(\d", summary)) == 3
    assert re.search(r"(spend|rating)\sis\shigh", summary) and "noise is" not in summary
    intervals = fit.bootstrap(8).summary()
    assert "latent mean spend" in intervals and "latent mean noise" not in intervals
    older = rg.load(DATA / "format_3.rgpcm")
    assert "the model's" in older.summary() and "latent mean" in older.summary()
    with pytest.raises(ValueError, match="needs the rows"):
        older.profile()


@pytest.mark.costly
def test_a_new_order_moves_everything_and_names_reach_every_table(tmp_path):
    (x, fit), order = shop(), [2, 0, 1]
    new = fit.relabel(order, NAMES)
    assert fit.classes is None and new.bic == fit.bic
    assert_array_equal(np.array(order)[new.labels], fit.labels)
    assert_allclose(new.predict_proba(x), fit.predict_proba(x)[:, order], atol=1e-12)
    assert_allclose(new.means, fit.means[order])
    assert_allclose(new.probabilities[NAMES[0]], fit.probabilities[2])
    assert new.clusters.rows[NAMES[0]] == fit.clusters.rows[2]
    other = pd.Series(np.arange(300.0) % 7, x.index, name="other")
    for table in (new.profile(), new.compare(other).table, new.bootstrap(8).table):
        assert table.component.tolist()[:3] == NAMES
    assert set(new.regress(other, reference="=1+1").table.component) == {NAMES[0], NAMES[2]}
    new.save(tmp_path / "m")
    for copy in (rg.load(tmp_path / "m"), pickle.loads(pickle.dumps(new))):
        assert copy.summary() == new.summary() and all(name in copy.summary() for name in NAMES)
        back = copy.relabel([NAMES[1], NAMES[2], NAMES[0]])
        assert_allclose(back.profile().value, fit.profile().value)
    for kind in ("clusters", "pairs", "profiles", "uncertainty"):
        (figure := new.plot(kind)).canvas.draw()
        assert [t.get_text().split(" (")[0] for t in figure.legends[0].get_texts()] == NAMES
    for bad in (
        {"order": [0, 0, 1]},
        {"order": [0, 1, 3]},
        {"names": ["a", "b"]},
        {"names": "abc"},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            fit.relabel(**bad)


def test_known_labels_follow_a_new_order():
    x, labels = blobs(apart=1)
    fit = rg.fit(x, 3, model="EI", known_labels=np.where(np.arange(120) < 60, labels, -1))
    assert_array_equal(fit.relabel([1, 2, 0]).labels[:60], (labels[:60] - 1) % 3)


@pytest.mark.costly
def test_each_item_has_a_panel_and_long_questions_stay_apart():
    stem = (
        "Thinking of your last visit to one of our shops, how far do you agree that the {} was good"
    )
    x = survey(q=18)[0].set_axis([stem.format(f"thing {chr(97 + k)}") for k in range(18)], axis=1)
    fit = rg.fit(x, 2)
    axes = fit.plot("profiles").axes
    assert len({ax.get_title() for ax in axes}) == len(axes) == 18
    assert_allclose(
        [bar.get_width() for bar in axes[3].patches], fit.probabilities[9:12].T.values.ravel()
    )
    assert len(fit.bootstrap(8).plot().axes) == 1 + 18 * 3
    rows = [
        line.split("  ")[0] for line in fit.summary().splitlines() if re.search(r"%  +\d+%$", line)
    ]
    assert len(set(rows)) == len(rows) == 45 and all("thing" in row for row in rows)
    names = [f"{a} {'x' * 60} {b} {'y' * 60} {c}" for a in "ab" for b in "cd" for c in "ef"]
    assert len(set(shortened(names, 20))) == 8 and max(map(len, shortened(names, 20))) <= 20


def test_plots_of_one_panel_go_on_the_callers_axes():
    selection = rg.select(blobs()[0], range(1, 4), models="EI")
    figure, axes = plt.subplots(1, 4)
    assert selection.plot(ax=axes[0]) is figure
    for ax, kind in zip(axes[1:], ("clusters", "profiles", "uncertainty"), strict=True):
        assert selection.best.plot(kind, ax=ax) is figure
    assert all(ax.has_data() for ax in axes) and len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="cannot take ax"):
        selection.best.plot("pairs", ax=axes[0])


def test_a_report_has_it_all_and_keeps_text_as_text(tmp_path):
    x, labels = blobs()
    x = pd.DataFrame(x, columns=["<script>a</script>", "=SUM(A1)", "c"]).assign(one="same")
    with pytest.warns(UserWarning):
        selection = rg.select(x, range(1, 4), models="EI", seed=7)
    selection.best.classes = NAMES
    other = pd.DataFrame({"<u>y": labels + np.arange(120) % 5})
    selection.report(tmp_path / "r.html", covariates=other, outcomes=other)
    page = Parsed(tmp_path / "r.html")
    assert not page.tags & {"script", "b", "u", "link", "a"} and not plt.get_fignums()
    assert page.links and all(link.startswith("data:image/png") for link in page.links)
    assert not [text for text in page.texts if text in ("=1+1", "=SUM(A1)")]
    wanted = ["3 clusters", *NAMES, "<script>a</script>", "median", "Stability", "CAIC", "Odds"]
    wanted += ["BCH", "the largest number tried", "'one' has only one level", rg.__version__]
    wanted += ["rg.select(x, n_components=range(1, 4), models='EI', seed=7)"]
    assert [text for text in wanted if text not in page.text] == []
    before = (tmp_path / "r.html").read_bytes()
    with pytest.raises(ValueError, match="rows"):
        selection.report(tmp_path / "r.html", outcomes=other[:5])
    assert (tmp_path / "r.html").read_bytes() == before and len([*tmp_path.iterdir()]) == 1


@pytest.mark.parametrize("name", ["1", "2", "3", "3_axes", "4"])
def test_every_saved_model_can_be_shown_and_reported(name, tmp_path):
    done = run("show", DATA / f"format_{name}.rgpcm", "--report", tmp_path / "r.html")
    assert done.stdout.split(" of ")[0] in Parsed(tmp_path / "r.html").text


def test_the_commands_name_report_and_score(tmp_path):
    (x, labels), (rows, model, page) = (
        blobs(apart=8),
        (tmp_path / n for n in ("x.csv", "m", "r.html")),
    )
    table = pd.DataFrame(x, columns=[*"abc"]).assign(id=range(120), kind=np.array([*"uvw"])[labels])
    table.to_csv(rows, index=False)
    run("cluster", rows, "--models", "VI", "--components", "3", "--save", model, "--report", page)
    assert "row number or ID: id" in Parsed(page).text and "rgpcm cluster" in Parsed(page).text
    order = ",".join(map(str, rg.load(model).predict(table[:3])))
    assert (
        "w (33.3%)"
        in run("show", model, "--order", order, "--names", "u,v,w", "--save", model).stdout
    )
    found = json.loads(run("predict", model, rows, "--truth", "kind", "--json").stdout)
    assert (found["n_unlike"], found["accuracy"], found["confusion"]["v"]["v"]) == (0, 1, 40)
    # Each value is usual, but no fitted row has them together.
    table.loc[:4, ["a", "b"]] = x[:, 0].max(), x[:, 1].min()
    table.to_csv(rows, index=False)
    done = run("predict", model, rows, "--log-density", "--truth", "kind")
    assert "5 of 120 rows are unlike" in done.stderr and "ARI against kind" in done.stderr
    written = pd.read_csv(io.StringIO(done.stdout))
    assert_allclose(written.log_density, rg.load(model).score_samples(table))
    assert written.label[5:].tolist() == table.kind[5:].tolist()
    assert CliRunner().invoke(app, ["show", str(model), "--names", "a,b"]).exit_code == 2
