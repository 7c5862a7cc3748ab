"""Read limits of detection, such as "<0.6", as values that are censored there."""

import re

import numpy as np

from rgpcm_jax.tables.numbers import Numbers, as_objects
from rgpcm_jax.tables.spelling import to_quantity
from rgpcm_jax.tables.table import Table

SIDES = {"<": "<≤＜", ">": ">≥＞"}


def with_limits(table: Table, name: str, found: Numbers) -> Numbers:
    """A column has one floor and one ceiling, so all beyond the tightest limit is put on it."""
    rows = np.flatnonzero(found.bad)
    if not len(rows) or np.isnan(found.values).all():
        return found
    cells, read, ends = as_objects(table.cells[name].iloc[rows]), np.full(len(rows), np.nan), {}
    for side, signs in SIDES.items():
        limits = {
            cell: _limit(cell, signs, table.decimal, found.unit) for cell in set(map(str, cells))
        }
        if len(own := np.array([limits[str(cell)] for cell in cells])) and not np.isnan(own).all():
            read, ends[side] = np.fmin(read, own), np.nanmax(own) if side == "<" else np.nanmin(own)
    low, high = ends.get("<", -np.inf), ends.get(">", np.inf)
    # A stray limit must not wipe out the measurements of the other rows.
    if not ends or np.sum((found.values < low) | (found.values > high)) > np.isfinite(read).sum():
        return found
    values, bad = found.values.copy(), found.bad.copy()
    values[rows], bad[rows] = read, np.isnan(read)
    return found._replace(
        values=values.clip(low, high),
        bad=bad,
        limits=tuple(f"{side}{end:g}" for side, end in ends.items()),
    )


def _limit(cell: str, signs: str, decimal: str, unit: str) -> float:
    match = re.fullmatch(rf"\s*[{signs}]=?(.+)", cell)
    found = match and to_quantity(match[1].strip(), decimal)
    return found.value if found and found.unit in ("", unit) else np.nan
