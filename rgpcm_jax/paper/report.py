"""Run the experiments, and lay each result beside the paper's."""

import inspect
import warnings
from collections.abc import Callable
from itertools import count
from pathlib import Path

import pandas as pd

from rgpcm_jax.api.calls import select
from rgpcm_jax.api.study import convergence_study
from rgpcm_jax.data.options import STUDY_MODELS
from rgpcm_jax.errors import InputError
from rgpcm_jax.files import OwnKind, check_destination, replacing
from rgpcm_jax.inference.agreement import adjusted_rand, classification_table
from rgpcm_jax.kernels.paper import REGIMES
from rgpcm_jax.paper import experiments, published
from rgpcm_jax.paper.experiments import FAMILIES, MANY_STARTS, ONE_START, REAL, SIMULATED, winner
from rgpcm_jax.paper.published import BOUNDED, WINNERS
from rgpcm_jax.results.page import Page
from rgpcm_jax.results.selection import Selection

PAPER = "Constrained Optimization for a Subset of the Gaussian Parsimonious Clustering Models"
SIMULATION_TABLES = {"heavy tails": "simulation1", "Gaussian with noise": "simulation2"}

Selections = dict[tuple[str, str], Selection]  # by family of models and kind of start

TITLE = "The rGPCM paper, reproduced"
PAGE = OwnKind("a page of this command", lambda path: TITLE.encode() in path.read_bytes())


class PaperPage(Page):
    """A page in a folder, with a CSV file beside it for each table."""

    def __init__(self, title: str, folder: Path) -> None:
        super().__init__(title)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--output must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / "index.html"
        self.files = dict[str, pd.DataFrame]()
        check_destination(self.path, PAGE)

    def data(self, name: str, table: pd.DataFrame) -> None:
        name = name.lower().replace(" ", "_") + ".csv"
        self.files[name] = table
        self.link(name)


def write_report(
    folder: Path, n_starts: int, replicates: int, seed: int, announce: Callable[[str], None]
) -> tuple[Path, pd.DataFrame]:
    """Write the report. Return its path, and the table of the best models on wine and crabs."""
    page = PaperPage(TITLE, folder)
    steps = count(1)
    total = (2 * len(FAMILIES) + 1) * len(REAL) + len(SIMULATED)

    def step(text: str) -> None:
        announce(f"[{next(steps)}/{total}] {text}")

    page.text(
        f"Browne, Subedi and McNicholas, “{PAPER}”, rerun with rgpcm-jax (seed {seed}). "
        "In every table the paper's value stands in brackets after ours, or in a column of its own."
    )
    page.text(
        "The 8 bounded models keep their eigenvalues between the least and greatest of the data's "
        "covariance, and BIC chooses (lower is better). The paper's BIC leaves out n·p·log 2π, so "
        "the tables here do too. The CSV files also hold the true BIC."
    )
    with warnings.catch_warnings():
        # The settings are the paper's, and the CSV files give each status.
        warnings.filterwarnings("ignore", ".*(reached max_iter|The best fit has|So few rows)")
        winners = pd.concat([_real_data(page, name, n_starts, seed, step) for name in REAL])
        for name in REAL:
            step(f"{name}: convergence study")
            _convergence(page, name, n_starts, seed)
        for name in SIMULATED:
            step(f"simulation: {name}, {replicates} replicates")
            _simulation(page, name, replicates, seed)
    for name, table in page.files.items():
        with replacing(folder / name) as draft:
            table.to_csv(draft, index=False, lineterminator="\n")
    page.write(page.path, PAGE)
    return page.path, winners


def _real_data(
    page: PaperPage, name: str, n_starts: int, seed: int, step: Callable[[str], None]
) -> pd.DataFrame:
    load, components = REAL[name]
    x, classes = load()
    x = experiments.standardised(x)
    selections = {}
    for family in FAMILIES:
        for starts, number in ((ONE_START, None), (MANY_STARTS, n_starts)):
            step(f"{name}: {family} models, {starts}")
            options = experiments.settings(family, number)
            selections[family, starts] = select(x, components, seed=seed, **options)

    page.heading(f"{name.capitalize()}, standardised")
    rows = []
    for (family, starts), selection in selections.items():
        best = winner(selection)
        paper = WINNERS[name, family]
        rows.append(
            {
                "data": name,
                "family": family,
                "starts": starts,
                "model": best.model,
                "G": best.n_components,
                "BIC": round(best.bic - published.bic_constant(x), 1),
                "ARI": round(adjusted_rand(classes, best.labels), 2),
                "paper's model": paper.model or "",
                "paper's G": paper.g,
                "paper's ARI": paper.ari,
            }
        )
    winners = pd.DataFrame(rows)
    caption = f"The BIC winners. “Many” is {n_starts} starts for each model and G."
    page.table(caption, winners, index=False)
    page.data(f"{name} winners", winners)
    page.text(
        "More starts find higher maxima, which need not agree better with the classes. The paper's "
        "EE and VE cells at G=1 are wrong: with one component both models equal VV."
    )
    _bic_tables(page, name, x, selections, name)
    page.figure(selections[BOUNDED, MANY_STARTS].plot())
    _classifications(page, name, classes, selections)
    page.figure(winner(selections[BOUNDED, ONE_START]).plot())
    return winners


def _bic_tables(
    page: PaperPage, name: str, x: pd.DataFrame, selections: Selections, table: str | None
) -> None:
    paper = published.published_bic()
    paper = paper[paper.data == table].drop(columns="data").rename(columns={"bic": "published"})
    parts = []
    for (family, starts), selection in selections.items():
        cells = selection.table[["model", "n_components", "status", "loglik", "bic"]]
        cells = cells.rename(columns={"n_components": "G"}).assign(family=family, starts=starts)
        cells["bic_as_in_paper"] = cells.bic - published.bic_constant(x)
        if family == BOUNDED:
            cells = cells.merge(paper, "left", ["model", "G"])
            shown = cells.assign(both=_beside(cells.bic_as_in_paper, cells.published, 1))
            caption = f"BIC of the bounded models, {starts}"
            if name in REAL:
                gain = cells.published - cells.bic_as_in_paper
                better = (gain > 0.1).sum()
                worse = (gain < -0.1).sum()
                same = gain.count() - better - worse
                caption += f": {same} cells match within 0.1, {better} are better, {worse} worse"
            wide = shown.pivot(index="G", columns="model", values="both")
            page.table(caption, wide[cells.model.unique()])
        parts.append(cells)
    page.data(f"{name} bic", pd.concat(parts))


def _classifications(
    page: PaperPage, name: str, classes: pd.Series, selections: Selections
) -> None:
    page.heading("Classification tables", 3)
    parts = []
    for (family, starts), selection in selections.items():
        best = winner(selection)
        table = classification_table(classes, best.labels)
        page.table(f"{family}, {starts}: {best.model}", table)
        cells = table.stack().rename("count").reset_index()
        parts.append(cells.assign(family=family, starts=starts))
    for family in FAMILIES:
        if counts := WINNERS[name, family].classification:
            table = pd.DataFrame(counts).T
            page.table(f"The paper, {family}", table.loc[classes.unique()])
    page.data(f"{name} classification", pd.concat(parts))


def _convergence(page: PaperPage, name: str, n_starts: int, seed: int) -> None:
    x = REAL[name][0]()[0]
    options = {"n_starts": n_starts, "seed": seed, "progress": False}
    study = convergence_study(experiments.standardised(x), models=STUDY_MODELS, **options)
    paper = published.published_convergence().query("data == @name").drop(columns="data")
    ours = study.table.rename(columns={"n_components": "G"})
    both = ours.merge(paper, "left", ["model", "G", "regime"], suffixes=("", "_published"))
    page.heading(f"Convergence on {name}")
    page.text(
        f"Four regimes run from the same {n_starts} starts (the nearest of G random rows), with no "
        f"static bounds. Log-likelihoods within {study.tie_tol} tie, and a start on which all four "
        "fail is best for none. The paper gives neither its starts nor its tolerance, so single "
        "cells cannot be expected to match. Our standard errors are at most "
        f"{ours.se_best.max():.2f}."
    )
    for kind in ("best", "degenerate"):
        columns = [f"share_{kind}", f"share_{kind}_published"]
        means = both.groupby("regime")[columns].mean().reset_index().assign(model="mean", G="")
        cells = pd.concat([both, means], ignore_index=True)
        cells["both"] = _beside(cells[columns[0]], cells[columns[1]], 2)
        wide = cells.pivot_table("both", ["model", "G"], "regime", "first", sort=False)
        page.table(f"Share of starts on which a regime is {kind}", wide[list(REGIMES)])
    page.data(f"{name} convergence", both)
    page.data(f"{name} runs", study.runs)
    page.figure(study.plot("best"))
    page.figure(study.plot("degenerate"))


def _simulation(page: PaperPage, name: str, replicates: int, seed: int) -> None:
    winners, first, classes = experiments.simulate(name, replicates, seed)
    generator = SIMULATED[name]
    page.heading(f"Simulation: {name}")
    page.text(inspect.getdoc(getattr(generator, "func", generator)) or "")
    page.text(
        "Each replicate is fitted unscaled for G=1..6 from one k-means start, and the ARI leaves "
        "out noise rows. The paper shows one data set and gives no means or covariances, so its "
        "numbers are for other data than ours."
    )
    rows = []
    for family, ours in winners.groupby("family", sort=False):
        paper = WINNERS.get((name, family), published.Winner(None, None, None))
        rows.append(
            {
                "family": family,
                "share that picks G=2": (ours.G == 2).mean(),
                "mean ARI": ours.ari.mean(),
                "standard error": ours.ari.sem(),
                "commonest model": ours.model.mode()[0],
                "paper's model": paper.model,
                "paper's G": paper.g,
                "paper's ARI": paper.ari or float("nan"),
            }
        )
    page.table(f"Over {replicates} replicates", pd.DataFrame(rows), index=False)
    page.data(f"{name} replicates", winners)
    page.heading("The first replicate", 3)
    selections = {(family, ONE_START): selection for family, selection in first.items()}
    _bic_tables(page, name, generator(0)[0], selections, SIMULATION_TABLES.get(name))
    _classifications(page, name, classes, selections)
    for family, selection in first.items():
        figure = winner(selection).plot()
        figure.suptitle(f"{family}: {figure.get_suptitle()}")
        page.figure(figure)


def _beside(ours: pd.Series, paper: pd.Series, digits: int) -> list[str]:
    return [
        ("failed" if pd.isna(a) else f"{a:.{digits}f}")
        + ("" if pd.isna(b) else f" ({b:.{digits}f})")
        for a, b in zip(ours, paper, strict=True)
    ]
