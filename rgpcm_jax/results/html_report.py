"""The HTML report of a fit: the finding, then the profiles, the uncertainty and the methods."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rgpcm_jax import __version__
from rgpcm_jax.errors import count
from rgpcm_jax.files import OwnKind
from rgpcm_jax.results import clusters, describe
from rgpcm_jax.results.clusters import figures, name_of, percentages
from rgpcm_jax.results.profile import Observed
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.relations import BLURRED
from rgpcm_jax.results.summary import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_COLUMNS = 200
MOST_PANELS = 12
# By convention, classes are well separated above this entropy.
DISTINCT = 0.8
SIGNATURE = "This report was written by rgpcm-jax"


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 200))
        return SIGNATURE.encode() in file.read()


REPORT = OwnKind("one of our reports", _is_report)


class Section(NamedTuple):
    title: str
    parts: list[Part]
    figure: "Callable[[], Figure] | None" = None


def write(
    path: str | os.PathLike[str],
    record: Record,
    caveats: list[str],
    sections: Iterable[Section],
    stable: bool,
) -> None:
    """Write the report, with the `caveats` printed beside the finding."""
    from rgpcm_jax.results.page import Page
    from rgpcm_jax.results.plots.figures import canvas_of, draw_overview

    finding, *model = describe.what_was_fitted(record)
    columns = clusters.ranked(record)
    page = Page(describe.headline(record))
    pointer = "See the warnings and notes below." if record.notes else ""
    page.add([*_finding(record, columns, stable), *describe.cutoffs(record), *caveats, pointer])
    if len(record.titles) > 1:
        page.items(clusters.in_words(record, columns, 200))
    page.figure(draw_overview(record, canvas_of(record)._replace(subject=""), MOST_PANELS))
    for title, parts, figure in (Section("Profiles", _profiles(record, columns)), *sections):
        page.heading(title)
        page.add(parts)
        if figure is not None:
            page.figure(figure())
    for title, lines in (
        ("Warnings and notes", record.notes),
        ("Columns left out", record.left_out),
    ):
        page.heading(title)
        page.items(lines or ["None." if record.call else "This model has no record of them."])
    page.heading("Methods")
    method = f"A finite mixture was fitted by the EM algorithm from several starts: {finding}"
    page.add([method, *model, *describe.diagnostics(record)[1:]])
    seed = "" if record.seed is None else f" with seed {record.seed}"
    call = [f"The call was {record.call}{seed}."] if record.call else []
    page.add([*call, f"{SIGNATURE} {__version__}."])
    page.write(path, REPORT)


def write_new_rows(path: str | os.PathLike[str], record: Record, parts: list[Part]) -> None:
    """Write the report on a second sample, whose sizes and profile the `record` has."""
    from rgpcm_jax.results.page import Page

    page = Page("New rows under a saved model")
    page.add(parts)
    page.heading("Profiles of the new rows")
    page.add(_profiles(record, clusters.ranked(record)))
    page.heading("The model")
    page.add([*describe.what_was_fitted(record), f"{SIGNATURE} {__version__}."])
    page.write(path, REPORT)


def _finding(record: Record, columns: list[Observed], stable: bool) -> list[str]:
    if len(record.titles) == 1:
        return ["The rows are described as one group, so there are no clusters to compare."]
    names = [name_of(own.name) for own in columns[:3]]
    most = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    n_clusters = count(record.n_clusters, "cluster")
    lines = [f"The rows fall into {n_clusters}, which differ most in {most}."]
    if record.entropy is not None:
        degrees = (
            "overlap much",
            "overlap somewhat",
            "are well apart" if stable else "overlap little",
        )
        how = degrees[np.searchsorted([BLURRED, DISTINCT], record.entropy)]
        sure = min(float(clusters.sizes(record)["mean probability"][-1]), 0.999)
        lines.append(f"They {how}: on average, a row is {sure:.1%} sure of its cluster.")
    return lines


def _profiles(record: Record, columns: list[Observed]) -> list[Part]:
    rows = {(name, ""): cells for name, cells in clusters.sizes(record).items()}
    for col in columns[:MOST_COLUMNS]:
        name = name_of(col.name)
        latent = record.profile is None and col.name in record.latent
        for statistic in ("mean", "sd", "median"):
            if not np.isnan(col(statistic)[-1]):
                title = f"latent {statistic}" if latent else statistic
                rows[name, title] = figures(col, statistic)
        for level, shares in zip(col.levels, col.shares, strict=True):
            rows[name, f"is {level}"] = percentages(shares)
        for statistic in ("missing",) if col.levels else ("zeros", "missing"):
            if col(statistic)[-1] > 1e-9:
                rows[name, statistic] = percentages(col(statistic))
    source = (
        "Each row is counted in its most probable cluster, and these figures are observed in those "
        "rows. Missing cells are left out of all figures but the share that is missing."
        if record.profile
        else "This model was saved with no profile, so these figures are the model's own."
    )
    some = (
        f", and {MOST_COLUMNS} of {len(columns):,} are shown" if len(columns) > MOST_COLUMNS else ""
    )
    parts: list[Part] = [
        f"{source} The columns that differ most come first{some}. The sd is a standard deviation.",
        clusters.table(record, rows),
    ]
    items = [col for col in clusters.implied(record) if col.levels][:MOST_COLUMNS]
    if record.profile and items and len(record.titles) > 1:
        rows = {
            (name_of(col.name), str(level)): list(map("{:.3f}".format, shares))
            for col in items
            for level, shares in zip(col.levels, col.shares, strict=True)
        }
        parts += [
            "These are the model's probabilities of each level in each latent class, as usually "
            "reported. They differ from the shares above where a row's cluster is in doubt.",
            clusters.table(record, rows),
        ]
    return parts
