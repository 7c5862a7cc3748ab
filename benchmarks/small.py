"""Many small runs on wine and crabs, beside mclust from the same starts."""

import os

import numpy as np
import pandas as pd

import rgpcm_jax as rg
from benchmarks.common import (
    MCLUST,
    describe_machine,
    output_of,
    show,
    standardised,
    timed,
    write_csv,
)
from rgpcm_jax.api.calls import prepare
from rgpcm_jax.data.checks import checked
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.search.init import resolve_init

DATA = {"wine": rg.datasets.wine()[0], "crabs": rg.datasets.crabs()[0]}
COMPONENTS, STARTS = range(2, 7), 50
PLAIN = {"init": "points", "n_starts": STARTS, "bounds": None, "schedule": "none", "scale": True}


def first_labels(name: str) -> np.ndarray:
    """The very starts that we draw, as a column of labels for each."""
    problem, _ = prepare(DATA[name], "VV", list(COMPONENTS), checked(**PLAIN))
    g, numbers = np.array([(g, i) for g in COMPONENTS for i in range(STARTS)]).T
    return resolve_init(problem, list(COMPONENTS)).drawn.labels(problem.sample, 0 * g, g, numbers).T


def mclust_runs(
    name: str, models: tuple[str, ...] = rg.RGPCM
) -> dict[str, tuple[float, np.ndarray]]:
    """Each model's seconds and log-likelihoods."""
    files = write_csv("x.csv", DATA[name]), write_csv("starts.csv", first_labels(name))
    lines = output_of([*MCLUST, "em", *files, *(find_model(m).long_name for m in models)])
    numbers = [np.array(line.replace("NA", "nan").split(), float) for line in lines.splitlines()]
    return {model: (row[0], row[1:]) for model, row in zip(models, numbers, strict=True)}


def many_starts(peer: dict) -> None:
    def both() -> list:
        tables = map(standardised, DATA.values())
        return [rg.select(x, COMPONENTS, kinds="continuous", **PLAIN) for x in tables]

    first, _ = timed(both)
    seconds, selections = timed(both, 3)
    theirs = sum(time for runs in peer.values() for time, _ in runs.values())
    row = {
        "mclust s": theirs,
        "ours s": seconds,
        "ratio": theirs / seconds,
        "compile s": first - seconds,
    }
    show("50 starts of 8 models at G=2..6, on both data sets", [row])

    # A group with no more rows than columns leaves EV's axes undefined, so the two may then part.
    defined = [
        np.bincount(z).min() > x.shape[1] for name, x in DATA.items() for z in first_labels(name).T
    ]
    rows = []
    for model in rg.RGPCM:
        mine = pd.concat([s[model, g].starts.loglik for s in selections for g in COMPONENTS])
        gain = mine.to_numpy() - np.concatenate([peer[name][model][1] for name in DATA])
        gain = gain[defined & ~np.isnan(gain)]
        rows.append(
            {
                "model": model,
                "runs compared": len(gain),
                "same": np.mean(abs(gain) < 0.01),
                "ours higher": np.mean(gain >= 0.01),
            }
        )
        assert model == "VE" or rows[-1]["same"] > 0.95, rows[-1]  # mclust's VVE stops short
    show("Share of runs that end at the same log-likelihood, within 0.01", rows)


if __name__ == "__main__":
    os.environ["RGPCM_NO_CACHE"] = "1"  # so that compiling is timed
    describe_machine()
    peer_runs = {name: mclust_runs(name) for name in DATA}
    many_starts(peer_runs)
