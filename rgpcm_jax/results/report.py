"""Summaries: a list of sentences and tables, shown as text or in a notebook."""

from html import escape

import numpy as np
import pandas as pd

from rgpcm_jax.models import find_model
from rgpcm_jax.results.record import Record
from rgpcm_jax.text import printable

SAME_LOGLIK = 0.01
MAX_COLUMNS = 30


class Text(str):
    """A string that shows without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Reported:
    """Gives a result its `summary` and its look in a notebook."""

    def _report(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def summary(self) -> str:
        """A readable account of the result."""
        parts = (
            part if isinstance(part, str) else f"\n{_printable(part).to_string()}\n"
            for part in self._report()
        )
        return Text("\n".join(parts).replace("\n\n\n", "\n\n").rstrip())

    def _repr_html_(self) -> str:
        parts = (
            f"<div>{escape(p)}</div>" if isinstance(p, str) else p.to_html(border=0)
            for p in self._report()
        )
        return f"<div>{''.join(parts)}</div>"


def describe_fit(
    record: Record, scores: dict[str, float], n_parameters: int
) -> list[str | pd.DataFrame]:
    g, p = record.means.shape
    model = find_model(record.model)
    name = model.name if model.name == model.long_name else f"{model.name} ({model.long_name})"
    noise = "" if record.noise_weight is None else " and noise"
    scaled = " (standardised)" if (record.scale != 1).any() or record.center.any() else ""
    state = "Converged after" if record.converged else "Not converged: stopped at"
    return [
        f"Model {name} with {_count(g, 'component')}{noise}, on {record.n_observations:,.10g} rows "
        f"and {_count(p, 'column')}{scaled}",
        ", ".join(f"{key} {value:.2f}" for key, value in scores.items())
        + f", {n_parameters} parameters",
        f"{state} {_count(len(record.trace), 'iteration')}. {_describe_starts(record)}",
        _describe_bounds(record),
        _components(record),
    ]


def _describe_starts(record: Record) -> str:
    status = pd.Series(record.starts["status"])
    reached = int((record.starts["loglik"] >= record.loglik - SAME_LOGLIK).sum())
    others = [
        f"{n} {name}"
        for name, n in status.value_counts().items()
        if name not in ("converged", "max_iter")
    ]
    rest = f" ({', '.join(others)})" if others else ""
    finished = int((status != "dropped").sum())
    noun = "start" if finished == len(status) else "finished start"
    return f"{reached} of {_count(finished, noun)} reached the best likelihood{rest}."


def _describe_bounds(record: Record) -> str:
    lower, upper = record.bounds
    if record.bounds_rule == "none":
        return "No bounds on the eigenvalues."
    on = [int(_on_bound(record, bound).sum()) for bound in record.bounds]
    return (
        f"Bounds [{lower:.4g}, {upper:.4g}] ({record.bounds_rule}): of {record.eigenvalues.size} "
        f"eigenvalues, {on[0]} on the lower bound and {on[1]} on the upper."
    )


def _on_bound(record: Record, bound: float) -> np.ndarray:
    return np.isclose(record.eigenvalues, bound, rtol=1e-6, atol=0).sum(1)


def _components(record: Record) -> pd.DataFrame:
    """A column for each component: its weight, eigenvalues on a bound, and means as measured."""
    rows = [("weight", [f"{weight:.3f}" for weight in record.weights])]
    for side, bound in zip(("lower", "upper"), record.bounds, strict=True):
        if (counts := _on_bound(record, bound)).any():
            rows.append((f"eigenvalues on {side} bound", [str(count) for count in counts]))
    means = (record.center + record.scale * record.means).T
    for j, column in enumerate(means[:MAX_COLUMNS]):
        rows.append(
            (
                f"mean {record.columns[j] if record.columns else f'x{j}'}",
                [f"{m:.5g}" for m in column],
            )
        )
    if len(means) > MAX_COLUMNS:
        rows.append((f"... and {len(means) - MAX_COLUMNS} more", [""] * len(record.weights)))
    table = pd.DataFrame([row for _, row in rows], [name for name, _ in rows])
    if record.noise_weight is not None:
        table["noise"] = [f"{record.noise_weight:.3f}"] + [""] * (len(table) - 1)
    return table.rename_axis(columns="component")


def _printable(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=printable)


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"
