"""Return simulated and imputed rows in the form of the caller's own table."""

from typing import Any

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Categories, as_level, factorise, is_dictionary
from rgpcm_jax.data.matrix import as_frame
from rgpcm_jax.data.series import columns_of
from rgpcm_jax.results.record import Record


def as_given(cells: np.ndarray, record: Record) -> "np.ndarray | pd.DataFrame":
    """Convert numbers and codes to the caller's columns, as a frame if any column holds text."""
    if record.categories is None and not record.scales:
        return cells[:, : len(record.labels)]
    frame = _frame(cells, record)
    return frame if _has_text(record) else frame.to_numpy(float)


def _has_text(record: Record) -> bool:
    return bool(record.scales or (record.categories and record.categories.has_text))


def _frame(cells: np.ndarray, record: Record) -> pd.DataFrame:
    plain = Categories(record.columns, (None,) * len(record.labels))
    frame = (record.categories or plain).frame(cells)
    for name, levels in (record.scales or {}).items():
        frame[name] = pd.Categorical.from_codes(frame[name].round().astype(int) - 1, levels, True)
    return frame


def filled_in(x: Any, cells: np.ndarray, record: Record) -> "np.ndarray | pd.DataFrame":
    """Return a copy of `x` whose missing cells are taken from `cells`."""
    if record.categories is None and not (record.scales or hasattr(as_frame(x), "columns")):
        return cells[:, : len(record.labels)]
    names, columns = columns_of(x)
    new = _frame(cells, record)
    keys = names or range(len(columns))
    frame = x.copy() if isinstance(x, pd.DataFrame) else pd.concat(columns, axis=1, keys=keys)
    places = record.categories.used if record.categories else range(len(record.labels))
    for label, place in zip(record.labels, places, strict=True):
        if label in record.boxes:  # a blank is an answer there
            continue
        place = names.index(str(label)) if names and str(label) in names else place
        old = columns[place]
        missing = old.isna().to_numpy() if old.dtype.kind in "fiub" else factorise(old)[0] < 0
        if missing.any():
            frame.isetitem(place, _filled(old, new[label], missing))
    words = any(own.dtype.kind not in "fiub" for own in columns)
    text = _has_text(record) or (words and len(columns) > len(places))
    return frame if isinstance(x, pd.DataFrame) or text else frame.to_numpy(float)


def _filled(old: pd.Series, new: pd.Series, missing: np.ndarray) -> object:
    """Fill one column. A categorical one keeps its type and its own spelling of the levels."""
    if not isinstance(new.dtype, pd.CategoricalDtype):
        return np.asarray(new)
    spelt = {str(as_level(level)): level for level in old.dropna().unique()}
    levels = [spelt.get(str(level), level) for level in np.asarray(new)[missing].tolist()]
    if isinstance(old.dtype, pd.CategoricalDtype):
        old = old.cat.add_categories(list(set(levels) - set(old.cat.categories)))
    filled = (old.astype(object) if old.isna().all() or is_dictionary(old) else old).copy()
    filled.iloc[np.flatnonzero(missing)] = levels
    return filled.array
