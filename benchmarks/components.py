"""Clusters missed, time and memory with many components, beside scikit-learn."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, show, timed, with_peak_memory

# Rows, columns, clusters, the spread of their means, and that of the logs of their sizes.
TABLES = (
    (7_500, 2, 50, 40, 0.0),
    (30_000, 8, 40, 3, 1.3),
    (50_000, 10, 100, 3, 0.7),
)


def clusters(n: int, p: int, g: int, spread: float, inequality: float) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng([n, p, g])
    sizes = rng.lognormal(0, inequality, g)
    labels = rng.choice(g, n, p=sizes / sizes.sum())
    x = rng.normal(size=(n, p))
    for k in range(g):
        root = np.eye(p) + rng.normal(size=(p, p)) / (2 * np.sqrt(p))
        x[labels == k] = rng.normal(0, spread, p) + rng.lognormal(0, 0.3) * x[labels == k] @ root
    return x, labels


def n_missed(truth: np.ndarray, labels: np.ndarray) -> int:
    """Count the true clusters that are the majority of no fitted one."""
    majorities = pd.crosstab(labels, truth).idxmax(axis=1)
    return len(np.unique(truth)) - majorities.nunique()


def contenders(x: np.ndarray, g: int) -> dict[str, Callable[[], np.ndarray]]:
    return {
        "default": lambda: rg.fit(x, g).labels,
        "scikit-learn": lambda: GaussianMixture(g, random_state=0).fit_predict(x),
    }


if __name__ == "__main__":
    describe_machine()
    rows = []
    for table in TABLES:
        x, truth = clusters(*table)
        for name, work in contenders(x, table[2]).items():
            row = {"n, p, G": table[:3], "fit": name}
            with suppress(rg.FitError):
                row["first call s"], row["GiB"] = with_peak_memory(work)
                row["again s"], labels = timed(work)
                row["missed"] = n_missed(truth, labels)
            rows.append(row)
            pd.DataFrame(rows).to_csv(OUT / "components.csv", index=False)
    show("VV with many components", rows)
