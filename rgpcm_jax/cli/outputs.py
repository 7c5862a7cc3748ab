"""The outputs that several commands share: labels, agreement with true classes, and figures."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.errors import InputError
from rgpcm_jax.files import replacing
from rgpcm_jax.inference.agreement import adjusted_rand, classification_table
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.summary import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def renamed(fit: Fit, flags: Flags) -> Fit:
    """Apply --order and --names."""
    order = _items(flags.order)
    places = None if order is None else [int(k) if k.isdecimal() else k for k in order]
    return fit.relabel(places, _items(flags.names))


def _items(text: str | None) -> list[str] | None:
    """Split a list at commas. As in a CSV file, an item in double quotes may hold a comma."""
    rows = csv.reader([text or ""], skipinitialspace=True)
    return None if text is None else [item.strip() for item in next(rows, [])]


def memberships(probabilities: np.ndarray, names: list) -> pd.DataFrame:
    titles = [f"probability_{'noise' if name == -1 else name}" for name in names]
    table = pd.DataFrame(probabilities.round(10), columns=titles)
    table.insert(0, "label", pd.Series(names).to_numpy()[probabilities.argmax(1)])
    return table


def against_truth(
    truth: pd.Series, labels: np.ndarray, titles: list[str]
) -> tuple[list[Part], dict]:
    """Compare labels with true classes. Return parts of a summary, and members for the JSON."""
    if truth.isna().all():
        raise InputError(f"--truth: column {truth.name!r} is empty. Name one that has the classes.")
    ari = adjusted_rand(truth, labels)
    table = classification_table(truth, labels)
    table = table.rename(index=str, columns=titles.__getitem__).rename_axis(columns="cluster")
    text = (
        f"ARI against {truth.name}: {ari:.3f}. This adjusted Rand index is 1 for the same "
        "partition, and about 0 for an unrelated one."
    )
    members = {"ari": ari, "confusion": table.to_dict("index")}
    if set(table.index) <= set(titles) and not all(map(str.isdecimal, titles)):
        members["accuracy"] = sum(table.loc[k].get(k, 0) for k in table.index) / truth.count()
        text += f" The label is the true class in {members['accuracy']:.1%} of the rows."
    return [text, table], members


def save_figure(draw: Callable[[], "Figure"], path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")  # no window, whatever the desktop
    with replacing(path) as draft:
        draw().savefig(draft, dpi=150)
