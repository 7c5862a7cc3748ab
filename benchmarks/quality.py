"""How well the defaults cluster, beside mclust and a scikit-learn BIC sweep.

    python -m benchmarks.quality [FOLDER] [--seeds 5] [--bounds auto,none]

FOLDER holds CSV files with the class in the last column, to which wine and crabs are added.
Without it, a grid is simulated.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import special_ortho_group
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import rgpcm_jax as rg
from benchmarks.common import OUT, mclust, show, standardised

BOUNDS = {"auto": "auto", "cv": "cv", "ratio": rg.Ratio(100), "sample": "sample", "none": None}
KINDS = ("plain", "unequal", "tails", "noise")
Labelled = tuple[str, np.ndarray, np.ndarray]


def simulated(seed: int) -> Iterator[Labelled]:
    """GaussianParams of random shape and orientation, the closest two `apart` from each other."""
    for i, (apart, p, g, kind) in enumerate(itertools.product((4, 7), (2, 5, 10), (3, 6), KINDS)):
        if (i + i // 4 + i // 8 + i // 24) % 2:  # half of the grid, with every level equally often
            continue
        rng = np.random.default_rng([seed, i])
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
    return list(from_folder(Path(sys.argv[1])) if len(sys.argv) > 1 else simulated(0))


def clusterings(
    x: np.ndarray, bounds: list[str], seed: int, peers: bool
) -> Iterator[tuple[str, np.ndarray]]:
    for name in bounds:
        selection = rg.select(x, bounds=BOUNDS[name], scale=True, seed=seed)
        for criterion in ("icl", "bic"):
            row = selection.table.loc[selection.table[criterion].idxmin()]
            yield f"{name}, {criterion}", selection[row.model, row.n_components].labels
    if peers:
        yield "mclust", mclust("default", x)[2:]
        z = standardised(x)
        sweep = itertools.product(range(1, 10), ("full", "tied", "diag", "spherical"))
        fits = [
            GaussianMixture(g, covariance_type=k, n_init=5, random_state=0).fit(z) for g, k in sweep
        ]
        yield "scikit-learn", min(fits, key=lambda fit: fit.bic(z)).predict(z)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=1, help="seeds of our starts")
    parser.add_argument("--grid-seed", type=int, default=0, help="seed of the simulated data")
    parser.add_argument("--bounds", default="auto,ratio,sample,none", help="cv is slow")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = from_folder(options.folder) if options.folder else simulated(options.grid_seed)
    path, rows = OUT / f"quality_{'labelled' if options.folder else 'simulated'}.csv", []
    for (name, x, y), seed in itertools.product(sets, range(options.seeds)):
        for method, labels in clusterings(x, options.bounds.split(","), seed, peers=seed == 0):
            ari = adjusted_rand_score(y, labels)
            rows.append({"data": name, "method": method, "ARI": ari, "G": len(set(labels))})
        pd.DataFrame(rows).to_csv(path, index=False)
    results = pd.DataFrame(rows)
    for value in ("ARI", "G"):
        wide = results.pivot_table(value, "data", "method", "median", sort=False)
        show(f"{value}, median over seeds", wide.round(2).reset_index())
    ari = results.pivot_table("ARI", "data", "method", sort=False)
    lead = ari.sub(ari.mclust, axis=0)
    means = pd.DataFrame({"ARI": ari.mean(), "less mclust's": lead.mean(), "se": lead.sem()})
    show("Mean ARI, and the paired difference", means.round(3).reset_index())


if __name__ == "__main__":
    main()
