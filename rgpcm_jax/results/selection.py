"""The fits of a grid of models and numbers of components, and the choice among them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.blocks.gaussian.models import find_model
from rgpcm_jax.inference.partitions import agreement
from rgpcm_jax.options.criteria import CRITERIA
from rgpcm_jax.results import describe
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.report import Part, Reported, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Key = tuple[str, int, str, str | None]  # model, G, family and transform

SHOWN, ALTERNATIVES, CONSIDERED = 5, 3, 40
# Partitions with an adjusted Rand index above this count as the same.
SAME_PARTITION = 0.9


class Entry(NamedTuple):
    result: Fit | str  # or why there is none
    n_parameters: int
    n_starts: int


class Selection(Reported):
    """What `select` and `discover` give. `selection["VE", 3]` is the best such fit.

    Attributes:
        best: The `Fit` that was chosen.
        criterion: The name of what ranks the fits.
    """

    def __init__(self, entries: dict[Key, Entry], criterion: str) -> None:
        self.criterion, self._entries = criterion, entries
        self.best = self._ranked(criterion)[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each candidate.

        `status` is its best start's, how its starts failed ("degenerate", "empty"), or "skipped"
        where it was not tried. `smallest` counts the rows of the smallest cluster, and `n_starts`
        the starts that the candidate got.
        """
        return pd.DataFrame([_row(key, entry) for key, entry in self._entries.items()])

    @cached_property
    def alternatives(self) -> list[Fit]:
        """Up to three fits whose partitions really differ: `best`, and then the next best."""
        chosen, weights = [self.best], self.best._rows("alternatives").weights
        for fit in self._rivals():
            same = (
                agreement(fit.labels, other.labels, weights) > SAME_PARTITION for other in chosen
            )
            if len(chosen) < ALTERNATIVES and not any(same):
                chosen.append(fit)
        return chosen

    def __getitem__(self, key: tuple[str, int]) -> Fit:
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError(
                f"Give a model and a number of components, as in selection['VE', 3], not {key!r}."
            )
        cell = find_model(key[0]).name, key[1]
        if fits := [
            fit for fit in (self.best, *self._ranked(self.criterion)) if fit._key[:2] == cell
        ]:
            return fits[0]
        status = [entry.result for other, entry in self._entries.items() if other[:2] == cell]
        reason = f"has no fit: its status is {status[0]!r}" if status else "was not tried"
        raise KeyError(f"{key[0]} with {key[1]} components {reason}. See selection.table.")

    def summary(self, grid: bool = False) -> str:
        """A readable account of the result. `grid` adds the criterion of every model and G."""
        shown = self._wide(self.criterion).map(lambda v: "-" if np.isnan(v) else f"{v:.1f}")
        caption = f"{self.criterion.upper()} of every model and G. A dash marks one with no fit."
        return as_text(self._report() + (["", caption, shown] if grid else []))

    def plot(self, criterion: str | None = None) -> "Figure":
        """Draw the criterion that chose, or another, against G. The winner is marked."""
        from rgpcm_jax.plots import curves

        criterion, best = self.criterion if criterion is None else criterion, self.best
        if criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}.")
        winner = best.model, best.n_components, getattr(best, criterion)
        return curves.criterion(self._wide(criterion), criterion.upper(), winner)

    def __repr__(self) -> str:
        cells = len(self._entries)
        return f"Selection({cells} cells, criterion={self.criterion!r}, best={self.best!r})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fits" in state:  # pickled by release 0.1.0
            fits, counts = state.pop("_fits").items(), state.pop("table").n_parameters
            state["_entries"] = {
                (*key, "gaussian", None): Entry(fit, count, len(getattr(fit, "starts", ())))
                for (key, fit), count in zip(fits, counts, strict=True)
            }
        vars(self).update(state)

    def _without_rows(self) -> "Selection":
        entries = {
            key: entry._replace(result=entry.result._without_rows())
            if isinstance(entry.result, Fit)
            else entry
            for key, entry in self._entries.items()
        }
        return Selection(entries, self.criterion)

    def _ranked(self, criterion: str) -> list[Fit]:
        """Models that coincide differ only by rounding. The one listed first then wins."""
        fits = [entry.result for entry in self._entries.values() if isinstance(entry.result, Fit)]
        least = min(getattr(fit, criterion) for fit in fits)
        return sorted(
            fits, key=lambda f: max(getattr(f, criterion), least + 1e-9 * (1 + abs(least)))
        )

    def _rivals(self) -> list[Fit]:
        """The fits that could be alternatives, the best first."""
        return self._ranked(self.criterion)[:CONSIDERED]

    def _wide(self, criterion: str) -> pd.DataFrame:
        """A row for each G and a column for each model, with the best family and transform."""
        tried = [key for key, entry in self._entries.items() if entry.result != "skipped"]
        values: dict[str, dict] = {key[0]: {} for key in tried}
        for fit in reversed(self._ranked(criterion)):
            values[fit.model][fit.n_components] = getattr(fit, criterion)
        rows = pd.Index(sorted({key[1] for key in tried}), name="G")
        return pd.DataFrame(values, rows, dtype=float)

    def _report(self) -> list[Part]:
        record = self.best._completed()
        return [*describe.answer(record), "", *self._choice(), *describe.diagnostics(record)]

    def _choice(self) -> list[Part]:
        best, name, ranked = self.best, self.criterion.upper(), self._ranked(self.criterion)
        parts: list[Part] = [
            f"Best by {name}: {best.model} with G={best.n_components}, of {len(ranked)} fits. "
            "Lower is better.",
            self._leaders(ranked[:SHOWN]),
        ]
        if (by_bic := self._ranked("bic")[0]) is not best:
            parts.append(f"BIC prefers {by_bic.model} with G={by_bic.n_components}.")
        results = [entry.result for entry in self._entries.values() if entry.result != "skipped"]
        if failed := len(results) - len(ranked):
            parts.append(f"{failed} of {len(results)} candidates failed from every start.")
        return parts + self._remarks()

    def _leaders(self, fits: list[Fit]) -> pd.DataFrame:
        columns: dict[str, list] = {
            "model": [fit.model for fit in fits],
            "G": [fit.n_components for fit in fits],
        }
        if len({key[2:] for key in self._entries}) > 1:
            columns["family"] = [fit.family for fit in fits]
            columns["powers"] = [0 if f.powers is None else (f.powers != 1).sum() for f in fits]
        for name in dict.fromkeys([self.criterion, "icl", "bic"]):
            columns[name.upper()] = [f"{getattr(fit, name):.1f}" for fit in fits]
        return pd.DataFrame(columns, ["chosen" if fit is self.best else "" for fit in fits])

    def _remarks(self) -> list[Part]:
        """That the largest G won is a warning of the call."""
        least, g = min(key[1] for key in self._entries), self.best.n_components
        if len(self._wide(self.criterion)) > 1 and g == least > 1:
            return [f"Warning: G={g} is at the lower edge of the range tried. Try a wider range."]
        return []


def _row(key: Key, entry: Entry) -> dict[str, object]:
    fit = entry.result
    counted = isinstance(fit, Fit) and fit._counted
    entropy, clusters = fit._tally if counted else (np.nan, np.full((1, 1), np.nan))  # type: ignore[union-attr]
    return {
        "model": key[0],
        "n_components": key[1],
        "loglik": getattr(fit, "loglik", np.nan),
        "n_parameters": entry.n_parameters,
        **{name: getattr(fit, name, np.nan) for name in ("bic", "icl", "aic")},
        "status": fit if isinstance(fit, str) else "converged" if fit.converged else "max_iter",
        "family": key[2],
        "transform": key[3],
        "sabic": getattr(fit, "sabic", np.nan),
        "entropy": entropy,
        "smallest": clusters[: key[1], 0].min(),
        "n_starts": entry.n_starts,
    }
