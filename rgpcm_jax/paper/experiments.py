"""The paper's experiments, with its settings: bounds="sample", BIC, and no schedule."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from rgpcm_jax import datasets
from rgpcm_jax.api.calls import select
from rgpcm_jax.blocks.gaussian.models import GPCM, RGPCM
from rgpcm_jax.paper.published import BOUNDED, UNBOUNDED
from rgpcm_jax.results.agreement import adjusted_rand
from rgpcm_jax.results.selection import Selection

FAMILIES: dict[str, dict[str, Any]] = {
    BOUNDED: {"models": RGPCM, "bounds": "sample"},
    UNBOUNDED: {"models": GPCM, "bounds": None},
}
# The paper has no t components. They are tried on its heavy tails, beside its own two families.
OURS = "8 bounded, t components (ours)"
ONE_START, MANY_STARTS = "one k-means start", "many starts"
REAL = {"wine": (datasets.wine, range(1, 10)), "crabs": (datasets.crabs, range(1, 13))}
SIMULATED: dict[str, Callable[[int], tuple[pd.DataFrame, pd.Series]]] = {
    "heavy tails": datasets.simulate_heavy_tails,
    "Gaussian": datasets.simulate_gaussian,
    "Gaussian with noise": partial(datasets.simulate_gaussian, noise=True),
}
SIMULATED_COMPONENTS = range(1, 7)


def choose(
    x: pd.DataFrame, components: range, family: str, n_starts: int | None, **options: Any
) -> Selection:
    """Select from our mix of `n_starts`, or with None from the paper's one k-means start."""
    starts: dict[str, Any] = (
        {"init": "kmeans", "n_starts": 1, "schedule": "none"}
        if n_starts is None
        else {"n_starts": n_starts}
    )
    kind = FAMILIES[BOUNDED] | {"family": "t"} if family == OURS else FAMILIES[family]
    return select(x, components, criterion="bic", progress=False, **kind, **starts, **options)


def simulate(
    name: str, replicates: int, seed: int
) -> tuple[pd.DataFrame, dict[str, Selection], pd.Series]:
    """Each family's winner on every replicate, and the first replicate's selections and classes."""
    rows = []
    first: dict[str, Selection] = {}
    data = [SIMULATED[name](seed * replicates + replicate) for replicate in range(replicates)]
    for replicate, (x, classes) in enumerate(data):
        for family in [*FAMILIES, OURS] if name == "heavy tails" else FAMILIES:
            selection = choose(x, SIMULATED_COMPONENTS, family, None, seed=seed)
            if family in FAMILIES:
                first.setdefault(family, selection)
            best = selection.best
            # Noise rows belong to no cluster, so they do not count towards the ARI.
            ari = adjusted_rand(classes.where(classes >= 0), best.labels)
            rows.append(
                {
                    "data": name,
                    "family": family,
                    "replicate": replicate,
                    "model": best.model,
                    "G": best.n_components,
                    "ari": ari,
                }
            )
    return pd.DataFrame(rows), first, data[0][1]
