"""Decide which columns a call that chooses leaves out: identifiers, dates and derived columns."""

from collections.abc import Mapping

import numpy as np

from rgpcm_jax.data.derived import derived_columns
from rgpcm_jax.data.identifiers import ID_NAME, added_by_survey_tool, is_identifier
from rgpcm_jax.data.suspects import holds_dates
from rgpcm_jax.data.wide import WIDE_COLUMNS
from rgpcm_jax.errors import abridged

COMPARED_ROWS = 1000
COMPARED_COLUMNS = 200
# A sum is exact if it holds to this relative error, which allows for the digits that a file keeps.
TOLERANCE = 1e-11
FLOAT32_TOLERANCE = 1e-6
DATES = "holds dates, which can be fitted once you turn them into days"


def needless_columns(
    names: tuple[str, ...] | None,
    numbers: Mapping[int, np.ndarray],
    codes: Mapping[int, np.ndarray],
    declared: set[int],
    weights: np.ndarray | None,
) -> dict[int, str]:
    """Map positions to the reasons for leaving them out. `declared` columns always stay.

    `numbers` and `codes` have the numeric and the categorical columns, by position.
    """
    tool, added = added_by_survey_tool(names or ())
    reasons = {}
    for j in sorted({*numbers, *codes} - declared):
        name = names[j] if names else ""
        if name in added:
            reasons[j] = f"is the bookkeeping of {tool}"
        elif is_identifier(name, numbers[j], j == 0) if j in numbers else ID_NAME.fullmatch(name):
            reasons[j] = "is a row number or an ID"
        elif j in numbers and holds_dates(name, numbers[j]):
            reasons[j] = DATES
    if len(reasons) == len(numbers) + len(codes):
        return {}
    numeric = [j for j in numbers if j not in reasons]
    if not 0 < len(numeric) <= WIDE_COLUMNS:
        return reasons
    # Declared columns go first, so that of two copies it is the other that is left out.
    numeric.sort(key=lambda j: j not in declared)
    coded = [j for j in codes if j not in reasons][:COMPARED_COLUMNS]
    rows = _some_rows(len(numbers[numeric[0]]), weights)
    levels = (np.where(codes[j][rows] < 0, np.nan, codes[j][rows]) for j in coded)
    x = np.column_stack([*(numbers[j][rows].astype(float) for j in numeric), *levels])
    x[np.isinf(x)] = np.nan
    single = any(numbers[j].dtype == np.float32 for j in numeric)
    tolerance = FLOAT32_TOLERANCE if single else TOLERANCE
    places = numeric + coded
    is_numeric = np.arange(len(places)) < len(numeric)
    for k, origin in derived_columns(x, is_numeric, tolerance).items():
        sources = (places[own] for own in origin.sources)
        if places[k] not in declared:
            listed = abridged((f"column {names[j] if names else j!r}" for j in sources), 4)
            reasons[places[k]] = origin.relation.format(listed)
    return reasons


def _some_rows(n: int, weights: np.ndarray | None) -> np.ndarray:
    rows = np.arange(n) if weights is None else np.flatnonzero(weights)
    if len(rows) <= COMPARED_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, COMPARED_ROWS, replace=False))
