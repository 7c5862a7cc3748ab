"""`discover` on folders of CSV files, which may have any kind of column and the class in the last.

    python -m benchmarks.real_tables FOLDER... [--known SHARE]

A table with one class is a single population. With --known, that share of the labels is given.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import describe_machine, show

SEEDS = range(3)


def unlabelled(x: pd.DataFrame, classes: pd.Series, seed: int) -> dict[str, float]:
    fit = rg.discover(x, seed=seed).best
    ari = adjusted_rand_score(classes, fit.labels)
    return {"G": fit.n_components, "one cluster": fit.n_components == 1, "ARI": ari}


def partly_labelled(x: pd.DataFrame, classes: pd.Series, seed: int, share: float) -> dict:
    known = np.random.default_rng(seed).random(len(x)) < share
    fit = rg.discover(x, known_labels=classes.where(known), seed=seed).best
    found = np.array(fit.classes)[fit.labels]
    return {"G": fit.n_components, "accuracy": (found == classes.astype(str))[~known].mean()}


def measure(folder: Path, share: float) -> None:
    rows = []
    for path in sorted(folder.glob("*.csv")):
        x = pd.read_csv(path)
        classes = x.pop(x.columns[-1])
        for seed in SEEDS:
            if share:
                found = partly_labelled(x, classes, seed, share)
            else:
                found = unlabelled(x, classes, seed)
            rows.append({"data": path.stem} | found)
    means = pd.DataFrame(rows).groupby("data").mean()
    means.loc["mean"] = means.mean()
    show(f"{folder.name}, over {len(SEEDS)} seeds", means.reset_index())


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.real_tables", description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--known", type=float, default=0.0)
    given = parser.parse_args()
    describe_machine()
    for folder in given.folders:
        measure(folder, given.known)
