"""The fits of a grid of models and numbers of components, and the choice among them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax.models import find_model
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.report import Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITERIA = ("icl", "bic", "aic")


class Selection(Reported):
    """What `select` gives: `best`, any cell as `selection["VE", 3]`, and `table`.

    A cell's `status` is its best start's, how its starts failed ("degenerate", "empty"), or
    "skipped" where the data cannot have that many components.
    """

    def __init__(self, cells: dict[tuple[str, int], tuple[Fit | str, int]], criterion: str) -> None:
        self.criterion = criterion
        self._fits = {key: fit for key, (fit, _) in cells.items()}
        self.table = pd.DataFrame([_row(*key, *cell) for key, cell in cells.items()])
        self.best = self._winner(criterion)

    def __getitem__(self, key: tuple[str, int]) -> Fit:
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError(
                f"Give a model and a number of components, as in selection['VE', 3], not {key!r}."
            )
        fit = self._fits.get((find_model(key[0]).name, key[1]))
        if not isinstance(fit, Fit):
            reason = "was not tried" if fit is None else f"has no fit: its status is {fit!r}"
            raise KeyError(f"{key[0]} with {key[1]} components {reason}. See selection.table.")
        return fit

    def plot(self, criterion: str = "bic") -> "Figure":
        """Draw "bic", "icl" or "aic" against G, with a line for each model."""
        from rgpcm_jax.plots import curves

        if criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}.")
        return curves.criterion(self._wide(criterion), criterion.upper())

    def __repr__(self) -> str:
        return (
            f"Selection({len(self.table)} cells, criterion={self.criterion!r}, best={self.best!r})"
        )

    def _winner(self, criterion: str) -> Fit:
        # Models that coincide differ only by rounding. The one listed first then wins.
        values = self.table[criterion]
        row = self.table[values <= values.min() + 1e-9 * (1 + abs(values.min()))].iloc[0]
        return self[row.model, int(row.n_components)]

    def _wide(self, criterion: str) -> pd.DataFrame:
        wide = self.table.pivot(index="n_components", columns="model", values=criterion)
        return wide[self.table.model.unique()].rename_axis(index="G")

    def _report(self) -> list[str | pd.DataFrame]:
        best, name = self.best, self.criterion.upper()
        lines = [f"Best by {name}: {best.model} with G={best.n_components}."]
        if (by_bic := self._winner("bic")) is not best:
            lines.append(
                f"BIC prefers {by_bic.model} with G={by_bic.n_components} (BIC {by_bic.bic:.2f})."
            )
        tried = self.table.n_components
        possible = tried[self.table.status != "skipped"]
        if possible.nunique() > 1 and best.n_components in {tried.min(), tried.max()} - {1}:
            lines.append(
                f"Warning: G={best.n_components} is at the edge of the range tried "
                f"({tried.min()} to {tried.max()}). Try a wider range."
            )
        if failed := int(self.table.status.isin(["degenerate", "empty"]).sum()):
            lines.append(
                f"{failed} of {len(self.table)} cells failed from every start, and show as -."
            )
        wide = self._wide(self.criterion).loc[possible.unique()]
        shown = wide.map(lambda value: "-" if np.isnan(value) else f"{value:.1f}")
        return [*lines, shown.rename_axis(columns=f"{name}, lower is better"), *best._report()]


def _row(model: str, g: int, fit: Fit | str, n_parameters: int) -> dict[str, object]:
    scores = {name: getattr(fit, name, np.nan) for name in ("loglik", "bic", "icl", "aic")}
    status = fit if isinstance(fit, str) else "converged" if fit.converged else "max_iter"
    head = {"model": model, "n_components": g, "loglik": scores.pop("loglik")}
    return {**head, "n_parameters": n_parameters, **scores, "status": status}
