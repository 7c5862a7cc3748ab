"""Labelled tables of numbers: those of a folder with wine and crabs, or else a simulated grid."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import special_ortho_group

import rgpcm_jax as rg

KINDS = ("plain", "unequal", "tails", "noise")
Labelled = tuple[str, np.ndarray, np.ndarray]


def simulated() -> Iterator[Labelled]:
    """Yield clusters of random shape and orientation, whose closest means are `apart` apart."""
    for i, (apart, p, g, kind) in enumerate(itertools.product((4, 7), (2, 5, 10), (3, 6), KINDS)):
        if (i + i // 4 + i // 8 + i // 24) % 2:  # half of the grid, with every level equally often
            continue
        rng = np.random.default_rng([0, i])
        shares = 0.55 ** np.arange(g) if kind == "unequal" else np.ones(g)
        y = np.repeat(np.arange(g), np.ceil(60 * g * shares / shares.sum()).astype(int))
        means = rng.normal(size=(g, p))
        means *= apart / min(np.linalg.norm(a - b) for a, b in itertools.combinations(means, 2))
        x = rng.normal(size=(len(y), p))
        if kind == "tails":
            x *= np.sqrt(5 / rng.chisquare(5, (len(y), 1)))
        for k in range(g):
            root = np.exp(rng.uniform(-1, 0.5, (p, 1))) * special_ortho_group.rvs(
                p, random_state=rng
            )
            x[y == k] = means[k] + x[y == k] @ root
        if kind == "noise":
            x = np.vstack([x, rng.uniform(x.min(0), x.max(0), (len(y) // 20, p))])
            y = np.append(y, np.full(len(y) // 20, -1))
        yield f"{kind} apart={apart} p={p} G={g}", x, y


def from_folder(folder: Path) -> Iterator[Labelled]:
    for path in sorted(folder.glob("*.csv")):
        table = pd.read_csv(path)
        yield path.stem, table.iloc[:, :-1].to_numpy(float), table.iloc[:, -1].to_numpy()
    for name in ("crabs", "wine"):
        if not (folder / f"{name}.csv").exists():
            yield name, *(part.to_numpy() for part in getattr(rg.datasets, name)())


def labelled_sets() -> list[Labelled]:
    """Those of the folder that the command line names, or else simulated ones."""
    return list(from_folder(Path(sys.argv[1])) if len(sys.argv) > 1 else simulated())
