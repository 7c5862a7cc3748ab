"""The paper's experiments, with its settings: bounds="sample", BIC, and no schedule."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from rgpcm_jax import datasets
from rgpcm_jax.api.many import select_many
from rgpcm_jax.inference.agreement import adjusted_rand
from rgpcm_jax.kernels.models import GPCM, RGPCM
from rgpcm_jax.paper.published import BOUNDED, UNBOUNDED
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection

FAMILIES: dict[str, dict[str, Any]] = {
    BOUNDED: {"models": RGPCM, "bounds": "sample"},
    UNBOUNDED: {"models": GPCM, "bounds": None},
}
# The paper has no t components. We add them to its two families in the heavy-tailed simulation.
OURS = "8 bounded, t components (ours)"
ONE_START = "one k-means start"
MANY_STARTS = "many starts"
REAL = {"wine": (datasets.wine, range(1, 10)), "crabs": (datasets.crabs, range(1, 13))}
SIMULATED: dict[str, Callable[[int], tuple[pd.DataFrame, pd.Series]]] = {
    "heavy tails": datasets.simulate_heavy_tails,
    "Gaussian": datasets.simulate_gaussian,
    "Gaussian with noise": partial(datasets.simulate_gaussian, noise=True),
}
SIMULATED_COMPONENTS = range(1, 7)


def settings(family: str, n_starts: int | None) -> dict[str, Any]:
    """Return the options for `n_starts` mixed starts, or for None the paper's one k-means start."""
    kind = FAMILIES[BOUNDED] | {"family": "t"} if family == OURS else FAMILIES[family]
    one = {"init": "kmeans", "n_starts": 1, "schedule": "none"}
    starts = {"n_starts": n_starts} if n_starts else one
    as_they_are = {"kinds": "continuous", "scale": False}
    return {"criterion": "bic", "progress": False, **as_they_are, **kind, **starts}


def standardised(x: pd.DataFrame) -> pd.DataFrame:
    return (x - x.mean()) / x.std()


def winner(selection: Selection) -> Fit:
    """Return the fit with the best BIC. Unlike `best`, it may have a cluster of a few rows."""
    bic = selection.table.bic
    row = selection.table[bic <= bic.min() + 1e-9 * (1 + abs(bic.min()))].iloc[0]
    return selection[row.model, row.n_components]


def simulate(
    name: str, replicates: int, seed: int
) -> tuple[pd.DataFrame, dict[str, Selection], pd.Series]:
    """Return each family's winner per replicate, and replicate 0's selections and classes."""
    drawn = (SIMULATED[name](seed * replicates + k) for k in range(replicates))
    tables, classes = zip(*drawn, strict=True)
    fits = {
        family: select_many(tables, SIMULATED_COMPONENTS, seed=seed, **settings(family, None))
        for family in ([*FAMILIES, OURS] if name == "heavy tails" else FAMILIES)
    }
    winners = {family: list(map(winner, results)) for family, results in fits.items()}
    rows = [
        {
            "data": name,
            "family": family,
            "replicate": k,
            "model": best[k].model,
            "G": best[k].n_components,
            # Noise rows belong to no cluster, so they do not count towards the ARI.
            "ari": adjusted_rand(truth.where(truth >= 0), best[k].labels),
        }
        for k, truth in enumerate(classes)
        for family, best in winners.items()
    ]
    return pd.DataFrame(rows), {family: fits[family][0] for family in FAMILIES}, classes[0]
