"""The choice among the fits of a grid of models and numbers of components."""

import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax import migration
from rgpcm_jax.data.options import CRITERIA
from rgpcm_jax.errors import (
    MOST_SAMPLES,
    InputError,
    InputTypeError,
    for_caller,
    spelled,
    whole_number,
)
from rgpcm_jax.files import check_destination
from rgpcm_jax.inference.agreement import SAME_PARTITION, agreement
from rgpcm_jax.kernels.models import Model, name_of
from rgpcm_jax.results import checks, describe, html_report
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.grid import Fits
from rgpcm_jax.results.html_report import Section
from rgpcm_jax.results.summary import Part, Reported, as_text
from rgpcm_jax.search.candidates import Key
from rgpcm_jax.search.small import LEAST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__getattr__ = migration.former_names("Entry")

SHOWN = 5
ALTERNATIVES = 3
CONSIDERED = 40

ENUMERATION = (
    "This is the best fit for each number of clusters. Each criterion weighs the log-likelihood "
    "against the parameters, and lower is better. ICL also charges for overlap."
)
HEADINGS = {"loglik": "log L", "n_parameters": "parameters", "smallest_share": "smallest share"}
HEADINGS |= {"g2": "G²", "chi2": "χ²", "n_reached": "reached by", "n_starts": "of starts"}
HEADINGS |= {name: name for name in ("model", "entropy", "identified", "df")}
ENUMERATED = "n_components", "model", "loglik", "n_parameters", "aic", "bic", "sabic"


def _in_order(values: np.ndarray) -> list[int]:
    """Rank the values that are not NaN. Of models equal but for rounding, the first wins."""
    least = np.fmin.reduce(values)
    order = np.argsort(np.maximum(values, least + 1e-9 * (1 + abs(least))), kind="stable")
    return order[: np.count_nonzero(~np.isnan(values))].tolist()


def enumeration_parts(table: pd.DataFrame) -> list[Part]:
    """Format `Selection.enumeration` for a summary or a report."""
    table = table.set_index("n_components").rename_axis("clusters")
    for name in table.select_dtypes(float):
        style = "{:.3f}" if name in ("entropy", "smallest_share") else "{:.1f}"
        table[name] = table[name].map((style if name != "df" else "{:.3g}").format, "ignore")
    table["identified"] = np.where(table.identified, "yes", "no")
    table = table.rename(columns=lambda name: HEADINGS.get(name, name.upper()))
    return [ENUMERATION, table.loc[:, :"ICL"], table.loc[:, "entropy":]]


class Selection(Reported):
    """The result of `select` or `discover`. `selection[3]` or `["VE", 3]` is the best such fit.

    Attributes:
        criterion: The name of the criterion that ranks the fits.
    """

    _refused: tuple[int, ...] = ()  # the cells whose fits have too small a cluster to win

    def __init__(self, fits: Fits, criterion: str) -> None:
        self.criterion = criterion
        self._fits = fits
        self._refused = tuple(np.flatnonzero(fits.figures.get("refused", ())).tolist())

    @cached_property
    def best(self) -> Fit:
        """The `Fit` that was chosen."""
        return self._fits.fit(self._ranked(self.criterion)[0])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A table with a row for each candidate.

        `status` is that of the candidate's best start, or says how its starts failed ("degenerate",
        "empty"), or is "skipped" if it was not tried. `smallest` counts the rows of the smallest
        cluster, and `n_starts` the starts that the candidate got.
        """
        return pd.DataFrame(self._fits.table())

    @cached_property
    def alternatives(self) -> list[Fit]:
        """Up to three fits whose partitions really differ: `best`, and then the next best."""
        return self._differing([self.best])

    def _differing(self, chosen: list[Fit]) -> list[Fit]:
        weights = self.best._rows("alternatives").weights
        for fit in self._rivals():
            if len(chosen) == ALTERNATIVES:
                break
            indices = (agreement(fit.labels, other.labels, weights) for other in chosen)
            if fit._record.identified and not any(index > SAME_PARTITION for index in indices):
                chosen.append(fit)
        return chosen

    def enumeration(self, n_samples: int = 0) -> pd.DataFrame:
        """Tabulate the best fit for each number of classes, as latent class papers do.

        It has `n_components`, `model`, `loglik`, `n_parameters`, `aic`, `bic`, `sabic`, `caic`,
        `icl`, `entropy`, `smallest_share`, and `identified`, which is False where other classes
        would fit as well. `n_reached` of the fit's `n_starts` independent starts reached its
        optimum. All-categorical data add `g2`, `chi2` and `df`, which take any missing
        cells as missing at random. The first two are NaN if very many cells are missing.
        With `n_samples`, `p_value` is the likelihood-ratio test against one class fewer, with any
        powers held fixed.
        """
        n_samples = whole_number(n_samples, "n_samples", 0, MOST_SAMPLES)
        rows = []
        have = {key[:2] for key in self._fitted_keys}
        for fit in (self[g].components for g in sorted({g for _, g in have})):
            record = fit._record
            g = fit.n_components
            row = {name: getattr(fit, name) for name in ENUMERATED}
            row |= {"caic": fit.bic + fit.n_parameters, "icl": fit.icl, "entropy": fit.entropy}
            row |= {"smallest_share": fit.weights.min(), "identified": record.identified}
            row["n_reached"], row["n_starts"] = record.thoroughness
            if fit._training is not None:
                row |= checks.against_patterns(record, fit._fitted("enumeration"))
            if n_samples:
                row["p_value"] = np.nan
            if n_samples and any(own == g - 1 for _, own in have):
                null = self[fit.model, g - 1] if (fit.model, g - 1) in have else self[g - 1]
                row["p_value"] = checks.p_value_of_one_more(null._fitted("The test"), n_samples)
            rows.append(row)
        return pd.DataFrame(rows)

    def __getitem__(self, key: int | tuple[str | Model, int]) -> Fit:
        whole = isinstance(key, Integral) and not isinstance(key, bool)
        if not (whole or (isinstance(key, tuple) and len(key) == 2)):
            raise InputTypeError(
                "Give a number of components, as in selection[3], or a model and a number, as in "
                f"selection['VE', 3], not {key!r}."
            )
        model, g = (name_of(key[0]), key[1]) if isinstance(key, tuple) else (None, key)
        meant = [own[1] == g and model in (None, own[0]) for own in self._fits.keys]
        if self._winner._key[1] == g and model in (None, self._winner.model):
            return self._winner
        if matches := [k for k in self._ranked(self.criterion) if meant[k]]:
            return self._fits.fit(matches[0])
        status = self._fits.figures["status"][meant]
        reason = f"has no fit: its status is {status[0]!r}" if len(status) else "was not tried"
        raise KeyError(f"{model or 'A mixture'} with {g} components {reason}. See selection.table.")

    __iter__ = None  # or else Python would count up from selection[0]

    def summary(self, grid: bool = False) -> str:
        """Return a readable account. `grid` adds the criterion of every model and G."""
        shown = self._wide(self.criterion).map(lambda v: "-" if np.isnan(v) else f"{v:.1f}")
        caption = f"{self.criterion.upper()} of every model and G. A dash marks one with no fit."
        return as_text(self._report() + (["", caption, shown] if grid else []))

    def plot(self, criterion: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a criterion against G, by default the one that chose. The best fit is marked."""
        from rgpcm_jax.results.plots import charts
        from rgpcm_jax.results.plots.style import Canvas

        criterion = self.criterion if criterion is None else criterion
        best = self.best
        if criterion not in CRITERIA:
            raise InputError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}.")
        winner = best.model, best._key[1], getattr(best, criterion)
        return charts.criterion(self._wide(criterion), criterion.upper(), winner, Canvas(ax=ax))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        covariates: ArrayLike | None = None,
        outcomes: ArrayLike | None = None,
    ) -> None:
        """Write the report of `best`, with the alternatives and the enumeration."""
        check_destination(path, html_report.REPORT)
        self._write_report(path, covariates, outcomes)

    def _write_report(
        self,
        path: str | os.PathLike[str],
        covariates: Any,
        outcomes: Any,
        more: Iterable[Section] = (),
    ) -> None:
        parts = self._choice() if self.best._training is not None else []
        parts += ["", *enumeration_parts(table := self.enumeration())]
        figure = self.plot if len(table) > 1 else None
        more = [Section("Alternatives and enumeration", parts, figure), *more]
        self.best._write_report(path, covariates, outcomes, self._caveats(), more)

    def __repr__(self) -> str:
        cells = len(self._fits.keys)
        return f"Selection({cells} cells, criterion={self.criterion!r}, best={self.best!r})"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_fits"}
        return state | {"_grid": self._fits.as_plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(**migration.selection(state))

    def _restore(self, _grid: tuple, **attributes: object) -> None:
        vars(self).update(attributes, _fits=Fits.of(*_grid))

    def _with_best(self, fit: Fit) -> Self:
        """Return the same table with another `best`, such as a named one or one of another G."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), best=fit)
        vars(other).pop("alternatives", None)
        return other

    def _without_rows(self) -> "Selection":
        keys, results, *counts = self._fits.as_plain()
        results = [f._without_rows(f is self.best) if isinstance(f, Fit) else f for f in results]
        return Selection(Fits.of(keys, results, *counts), self.criterion)

    def _ranked(self, criterion: str) -> list[int]:
        """Rank the cells that have a fit, with the refused ones last."""
        values = self._fits.figures[criterion]
        refused = np.isin(np.arange(len(values)), self._refused)
        sound = _in_order(np.where(refused, np.nan, values))
        return sound + _in_order(np.where(refused, values, np.nan))

    @property
    def _winner(self) -> Fit:
        """The fit in the table from which `best` comes."""
        return self.best

    @property
    def _best_key(self) -> Key:
        return self._fits.keys[self._ranked(self.criterion)[0]]

    def _rivals(self) -> Iterator[Fit]:
        """Yield the fits that could be alternatives, the best first."""
        return map(self._fits.fit, self._ranked(self.criterion)[:CONSIDERED])

    @property
    def _fitted_keys(self) -> list[Key]:
        return [self._fits.keys[k] for k in self._ranked(self.criterion)]

    @property
    def _tried(self) -> list[Key]:
        pairs = zip(self._fits.keys, self._fits.figures["status"], strict=True)
        return [key for key, status in pairs if status != "skipped"]

    def _wide(self, criterion: str) -> pd.DataFrame:
        """Tabulate the criterion by G and model, each with its best family and transform."""
        values: dict[str, dict] = {key[0]: {} for key in self._tried}
        for k in reversed(self._ranked(criterion)):
            model, g, *_ = self._fits.keys[k]
            values[model][g] = self._fits.figures[criterion][k]
        rows = pd.Index(sorted({key[1] for key in self._tried}), name="G")
        return pd.DataFrame(values, rows, dtype=float)

    def _report(self) -> list[Part]:
        record = self.best._completed()
        parts = describe.answer(record)
        place = 0 if record.level_shares else 2
        parts[place:place] = self._disagreement()
        return [*parts, "", *self._stability_text(), *self._choice(), *describe.diagnostics(record)]

    def _stability_text(self) -> list[Part]:
        return []

    def _caveats(self) -> list[str]:
        bic, icl = self._preferred
        return (
            [
                f"BIC and ICL disagree on the number of clusters: BIC prefers {bic}, and ICL "
                f"{icl}. ICL charges for overlap, while a latent class analysis usually goes by "
                f"BIC. This is the choice of {self.criterion.upper()}."
            ]
            if bic != icl and self.best._key == self._best_key
            else []
        )

    @property
    def _preferred(self) -> list[int]:
        """The G that BIC prefers, and the one that ICL does."""
        return [self._fits.keys[self._ranked(name)[0]][1] for name in ("bic", "icl")]

    def _disagreement(self) -> list[str]:
        bic, icl = self._preferred
        criterion, other = ("icl", icl) if self._best_key[1] == bic else ("bic", bic)
        take = for_caller(f"take selection[{other}], or ", "")
        advice = f"For the other, {take}pass {spelled('criterion', criterion)}."
        return [part for text in self._caveats() for part in (f"{text} {advice}", "")]

    def _choice(self) -> list[Part]:
        name = self.criterion.upper()
        ranked = self._ranked(self.criterion)
        model, g, *_ = self._best_key
        leaders = [self._fits.fit(k) for k in ranked[:SHOWN]]
        leaders = [self.best if fit._key == self.best._key else fit for fit in leaders]
        parts: list[Part] = [
            f"Best by {name}: {model} with G={g}, of {len(ranked)} fits. Lower is better.",
            self._leaders(leaders + ([self.best] if self.best not in leaders else [])),
        ]
        if self.best._key[1] != g:
            parts.append(f"You chose G={self.best._key[1]}, and this is its best fit.")
        if (by_bic := self._fits.keys[self._ranked("bic")[0]]) != self._best_key:
            parts.append(f"BIC prefers {by_bic[0]} with G={by_bic[1]}.")
        if self._refused and ranked[0] not in self._refused:
            parts.append(
                f"Fits with a cluster of under {LEAST_ROWS} rows were passed over: "
                f"{len(self._refused)} of them. The table has their figures."
            )
        if failed := len(self._tried) - len(ranked):
            parts.append(f"{failed} of {len(self._tried)} candidates failed from every start.")
        return parts + self._remarks()

    def _leaders(self, fits: list[Fit]) -> pd.DataFrame:
        columns: dict[str, list] = {"model": [fit.model for fit in fits]}
        columns["G"] = [fit._key[1] for fit in fits]
        if any(fit._record.cluster_of is not None for fit in fits):
            columns["clusters"] = [fit.n_components for fit in fits]
        if len({key[2:] for key in self._fits.keys}) > 1:
            columns["family"] = [fit.family for fit in fits]
            columns["powers"] = [0 if f.powers is None else (f.powers != 1).sum() for f in fits]
        for name in dict.fromkeys([self.criterion, "icl", "bic"]):
            columns[name.upper()] = [f"{getattr(fit, name):.1f}" for fit in fits]
        return pd.DataFrame(columns, ["chosen" if fit is self.best else "" for fit in fits])

    def _remarks(self) -> list[Part]:
        """Warn if the smallest G won. The call itself has already warned if the largest did."""
        least = min(key[1] for key in self._fits.keys)
        g = self.best._key[1]
        if len(self._wide(self.criterion)) > 1 and g == least > 1:
            return [f"Warning: G={g} is at the lower edge of the range tried. Try a wider range."]
        return []
