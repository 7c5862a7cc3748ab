"""The result of `convergence_study`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax.errors import InputError, UnavailableError
from rgpcm_jax.kernels.models import Model, name_of
from rgpcm_jax.results.record import History
from rgpcm_jax.results.summary import Part, Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CELL = ["model", "n_components"]


class Study(Reported):
    """The `runs` of a convergence study, and a `table` of how often each regime is best.

    Every share is out of all the starts, with a binomial standard error. A start on which all
    the regimes fail counts as best for none of them.

    Attributes:
        runs: `model`, `n_components`, `regime`, `start`, `loglik`, `n_iter` and `status`.
        table: `share_best`, `share_degenerate` and their standard errors, by model, G and regime.
    """

    def __init__(
        self, runs: pd.DataFrame, history: History, tie_tol: float, labels: np.ndarray
    ) -> None:
        self.runs = runs
        self.tie_tol = tie_tol
        self._history = history
        self._labels = labels
        top = runs.groupby([*CELL, "start"]).loglik.transform("max")
        best = runs.loglik >= top - tie_tol
        degenerate = runs.status == "degenerate"
        marked = runs.assign(best=best, degenerate=degenerate)
        groups = marked.groupby([*CELL, "regime"], sort=False)
        table = groups[["best", "degenerate"]].mean().add_prefix("share_")
        for name in ("best", "degenerate"):
            share = table[f"share_{name}"]
            table[f"se_{name}"] = np.sqrt(share * (1 - share) / groups.size())
        self.table = table.reset_index()

    def labels(self, model: str | Model, n_components: int, regime: str) -> np.ndarray:
        """Return the (starts, n) labels at which these runs ended. A failed start has only −1."""
        if not hasattr(self, "_labels"):
            raise UnavailableError("This study was pickled by an earlier release. Run it again.")
        cell = self._cell(name_of(model), n_components)
        regimes = self.runs.regime.to_numpy()[cell]
        if regime not in regimes:
            names = ", ".join(map(repr, dict.fromkeys(regimes)))
            raise InputError(f"The study has no regime {regime!r}. It has {names}.")
        return self._labels[cell[regimes == regime]].astype(int)

    def _cell(self, name: str, g: int) -> np.ndarray:
        cell = np.flatnonzero((self.runs.model == name) & (self.runs.n_components == g))
        if not len(cell):
            raise InputError(f"The study has no runs of {name} with {g} components. See its table.")
        return cell

    def plot(
        self,
        kind: str = "best",
        *,
        model: str | Model | None = None,
        n_components: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a heat map of the shares "best" or "degenerate", or one cell's "traces".

        The traces are by default those of the last model and number of components.
        """
        from rgpcm_jax.results.plots import charts
        from rgpcm_jax.results.plots.style import Canvas

        if kind in ("best", "degenerate"):
            title = f"Share of starts on which a regime is {kind}"
            return charts.heat_map(self.table, f"share_{kind}", title, Canvas(ax=ax))
        if kind != "traces":
            raise InputError(f"kind must be 'best', 'degenerate' or 'traces', not {kind!r}.")
        runs = self.runs
        name = runs.model.iloc[-1] if model is None else name_of(model)
        g = runs.n_components.iloc[-1] if n_components is None else n_components
        cell = self._cell(name, g)
        canvas = Canvas(f"{name}, G = {g}", ax=ax)
        return charts.traces(self._history.logliks(cell), list(runs.regime[cell]), canvas)

    def __repr__(self) -> str:
        return f"Study({len(self.runs)} runs, tie_tol={self.tie_tol})"

    def _report(self) -> list[Part]:
        shares = ["share_best", "share_degenerate"]
        wide = self.table.pivot_table(shares, CELL, "regime", sort=False)
        wide = wide.reindex(columns=pd.MultiIndex.from_product([shares, self.runs.regime.unique()]))
        wide.loc[("mean", ""), :] = wide.mean()
        failed = int(self.runs.groupby([*CELL, "start"]).loglik.count().eq(0).sum())
        return [
            f"Convergence study of {len(self.runs):,} runs. A regime is best on a start if its "
            f"log-likelihood is within {self.tie_tol:g} of the best.",
            f"All the regimes failed on {failed} starts, which count as best for none. "
            f"Standard errors are at most {self.table.se_best.max():.2f}.",
            wide.map("{:.2f}".format).rename_axis(index=["model", "G"]),
        ]
