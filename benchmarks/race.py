"""What the race costs in quality, and what its momentum saves.

python -m benchmarks.race [FOLDER]
"""

from functools import partial
from unittest.mock import patch

import pandas as pd

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, show
from benchmarks.quality import labelled_sets
from rgpcm_jax.search import race
from rgpcm_jax.search.runner import open_runner


def steps(selection: rg.Selection) -> int:
    fitted = selection.table.dropna(subset="loglik")[["model", "n_components"]]
    return sum(selection[model, g].starts.n_iter.sum() for model, g in fitted.to_numpy())


def without_momentum(candidates: object, runs_each: int, momentum: bool) -> object:
    return open_runner(candidates, runs_each, momentum=False)


if __name__ == "__main__":
    describe_machine()
    rows = []
    for name, x, _ in labelled_sets():
        select = partial(rg.select, x, range(1, 10), kinds="continuous")
        raced, full = select(), select(n_starts=32)
        with patch.object(race, "open_runner", without_momentum):
            plain = select()
        rows.append(
            {
                "data": name,
                "ICL less that of 32 starts": raced.best.icl - full.best.icl,
                "E-steps": steps(raced),
                "without momentum": steps(plain),
                "with 32 starts": steps(full),
            }
        )
        pd.DataFrame(rows).to_csv(OUT / "race.csv", index=False)
    table = pd.DataFrame(rows)
    show("The default select beside n_starts=32", table)
    within = (table["ICL less that of 32 starts"] <= 2).sum()
    show(
        f"Means. The ICL is within 2, or better, on {within} of {len(table)}",
        [table.iloc[:, 2:].mean()],
    )
