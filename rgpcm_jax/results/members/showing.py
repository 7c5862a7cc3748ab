"""The summary, the plots and the report of a `Fit`."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from rgpcm_jax.errors import LEFT_OUT, UnavailableError, kind_of
from rgpcm_jax.files import check_destination
from rgpcm_jax.results import checks, describe, html_report
from rgpcm_jax.results.html_report import Section
from rgpcm_jax.results.members.inferring import Inferring
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.summary import Part
from rgpcm_jax.search.small import LEAST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Showing(Inferring):
    def plot(
        self,
        kind: str = "clusters",
        *,
        columns: Sequence[str | int] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a figure. "clusters", and any figure of one panel, can go on your own `ax`.

        The kinds "clusters", "pairs" and "uncertainty" show the rows, "profiles" shows the means
        and levels, and "traces", "eigenvalues" and "cv" show the search. "pairs" shows the
        `columns` of these names or positions, or else the five that differ most.

        "clusters" shows the plane that best separates them, and an ellipse holds 90% of its
        component. A figure holds up to 80 panels. A loaded model has no rows to show, and only the
        trace of its best start.
        """
        from rgpcm_jax.results.plots.figures import Figures

        mixture = Mixture(self._record, self._mixture.devices)
        return Figures(mixture, lambda member: self._fitted(member).training, self._history).draw(
            kind, ax, self._completed, columns
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        covariates: ArrayLike | None = None,
        outcomes: ArrayLike | None = None,
    ) -> None:
        """Write a self-contained HTML report, with the results of any `regress` and `compare`.

        Its picture shows up to 12 items, and is a heat map for over seven clusters. Its profiles
        have up to 200 columns.
        """
        check_destination(path, html_report.REPORT)
        self._write_report(path, covariates, outcomes)

    def _completed(self, described: bool = True) -> Record:
        """Return the record, completed with the fields that are computed from the fitted rows."""
        entropy, clusters = self._tally if self._counted else (None, None)
        rows = self._training
        more = {}
        if described and rows is not None:
            more = dict(self._described)
            if rows.log is not None and rows.options is not None:
                more |= {"call": rows.log.call, "seed": rows.options.seed}
                notes = dict.fromkeys(rows.log.warnings)
                more["notes"] = [str(note) for note in notes if kind_of(note) != LEFT_OUT]
                more["left_out"] = [str(note) for note in notes if kind_of(note) == LEFT_OUT]
        return replace(self._record, icl=self.icl, entropy=entropy, clusters=clusters, **more)

    @cached_property
    def _described(self) -> dict[str, Any]:
        rows = self._fitted("summary")
        fields: dict[str, Any] = {
            "dependent": checks.dependent_pairs(rows.components),
            "profile": None,
        }
        with suppress(UnavailableError):
            fields["profile"] = self._profile(rows.training)
            if self.noise and self._tally[1][-1, 0] < LEAST_ROWS:
                fields["profile"] = tuple(
                    own.without(self.n_components) for own in fields["profile"]
                )
        return fields

    def _write_report(
        self,
        path: str | os.PathLike[str],
        covariates: Any,
        outcomes: Any,
        caveats: Iterable[str] = (),
        before: Iterable[Section] = (),
    ) -> None:
        """Write the report, with its sections on uncertainty and on related columns."""
        steps = ("Covariates", self.regress, covariates), ("Outcomes", self.compare, outcomes)
        related = [(title, relate(x)) for title, relate, x in steps if x is not None]
        record = self._completed()
        rows = self._training
        figure = None
        stable = True
        sure: list[Part] = [*describe.certainty(record)]
        if rows is not None and rows.options is not None:
            sure += ["", *self._stability.described(record.titles)]
            caveats = [*caveats, *self._stability.caveats(record.titles)]
            stable = self._stability.all_stable
            figure = partial(self.plot, "clusters" if len(record.units.center) else "uncertainty")
        first = [Section("How sure it is", sure, figure)] if any(sure) else []
        last = [Section(title, own._report(), own.plot) for title, own in related]
        html_report.write(path, record, list(caveats), [*first, *before, *last], stable)

    def _report(self) -> list[Part]:
        record = self._completed()
        return [*describe.answer(record), *describe.diagnostics(record)]
