"""Covariates, outcomes and bivariate residuals: how often they hold the truth.

python -m benchmarks.relations [REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, show

# Three classes answer six items, after Vermunt (2010). These chances give entropies of 0.5 to 0.9.
CHANCES, PATTERNS = (0.76, 0.825, 0.905), np.array([[1] * 6, [1] * 3 + [0] * 3, [0] * 6])
SLOPES = np.array([0, 0.5, -1.0])
MEANS = np.array([0, 0.5, 1.0])
ROWS = 500


def simulate(n: int, chance: float, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """`cause` and `result` are related to the class. `idle` and `unmoved` are not."""
    others = pd.DataFrame(rng.normal(size=(n, 4)), columns=["cause", "idle", "result", "unmoved"])
    shares = softmax(np.outer(others.cause, SLOPES), axis=1)
    classes = (rng.random((n, 1)) > shares.cumsum(1)).sum(1)
    items = rng.random((n, 6)) < np.where(PATTERNS, chance, 1 - chance)[classes]
    return items * 1, others.assign(result=others.result + MEANS[classes])


def true_classes(probabilities: np.ndarray) -> np.ndarray:
    """For each fitted class, from its (G, items) chances of a 1."""
    return linear_sum_assignment(((probabilities[:, None] - PATTERNS) ** 2).sum(2))[1]


def replicate(n: int, chance: float, seed: int) -> dict[str, float]:
    items, others = simulate(n, chance, np.random.default_rng([n, seed]))
    fit = rg.fit(items, 3, kinds="categorical", seed=seed)
    true = true_classes(fit.probabilities.to_numpy()[1::2].T)
    logit = fit.regress(others[["cause", "idle"]], reference=int(true.argmin()))
    means = fit.compare(others[["result", "unmoved"]])
    found = {"entropy": fit.entropy}
    for name, own, truth in (("slope", logit.table[2:4], SLOPES), ("mean", means.table[:3], MEANS)):
        wanted = truth[true[own.component]]
        found[f"{name} covered"] = np.mean((own.lower <= wanted) & (wanted <= own.upper))
    found["covariate rejected"] = logit.tests.p_value[1] < 0.05
    found["outcome rejected"] = means.tests.p_value[4] < 0.05
    if seed % 8 == 0:  # each set has 15 pairs
        found["residual rejected"] = np.mean(fit.dependence(99).p_value <= 0.05)
    return found


def coverage(replicates: int) -> None:
    rows = []
    for chance in CHANCES:
        found = pd.DataFrame([replicate(ROWS, chance, seed) for seed in range(replicates)])
        rows.append({"chance": chance, **found.mean()})
        pd.DataFrame(rows).to_csv(OUT / "relations.csv", index=False)
    show(f"95% intervals, and tests at 5% of no effect, over {replicates} sets", rows)


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
