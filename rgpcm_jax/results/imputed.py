"""Write imputed values into a copy of the caller's frame."""

import numpy as np
import pandas as pd

from rgpcm_jax.problem.categories import as_level
from rgpcm_jax.problem.matrix import frame_names
from rgpcm_jax.results.record import Record


def filled_frame(
    x: pd.DataFrame,
    filled: "np.ndarray | pd.DataFrame",
    gaps: np.ndarray,
    record: Record,
    columns: tuple[str, ...] | None,
) -> pd.DataFrame:
    """`gaps` has the blocks' order of the columns. `filled` is a frame if any is categorical."""
    places = range(gaps.shape[1]) if record.categories is None else record.categories.used
    if columns and (names := frame_names(x, columns)):
        places = [names.index(str(label)) for label in record.labels]
    frame = x.copy()
    for j in np.flatnonzero(gaps.any(0)):
        new = filled[:, j] if record.categories is None else filled[record.labels[j]]
        frame.isetitem(places[j], _with_gaps_filled(x.iloc[:, places[j]], new, gaps[:, j]))
    return frame


def _with_gaps_filled(old: pd.Series, new: "np.ndarray | pd.Series", gaps: np.ndarray) -> object:
    """A categorical column keeps its type, and its own spelling of the levels."""
    if not isinstance(new.dtype, pd.CategoricalDtype):
        return np.asarray(new)
    spelt = {str(as_level(level)): level for level in old.dropna().unique()}
    levels = [spelt.get(str(level), level) for level in np.asarray(new)[gaps].tolist()]
    if isinstance(old.dtype, pd.CategoricalDtype):
        old = old.cat.add_categories(list(set(levels) - set(old.cat.categories)))
    filled = (old.astype(object) if old.isna().all() else old).copy()
    filled.iloc[np.flatnonzero(gaps)] = levels
    return filled.array
