"""Read `known_labels`, which number the components or name the classes."""

import numpy as np
import pandas as pd

from rgpcm_jax.data.checks import check_names
from rgpcm_jax.data.matrix import per_row

UNKNOWN = "", "-1", "-1.0"


def read_known(labels: object, n: int) -> tuple[np.ndarray, list[str] | None]:
    """Return each row's class or −1, and the classes' names in order if they are words."""
    cells = np.asarray(labels, object)
    if cells.shape != (n,):
        return per_row(np.zeros(cells.shape), "known_labels", n), None
    column = pd.Series(cells)
    if pd.api.types.infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
        return per_row(column.mask(column.isna(), -1), "known_labels", n), None
    words = column.astype(str).str.strip()
    codes, names = pd.factorize(words.mask(column.isna() | words.isin(UNKNOWN)), sort=True)
    return codes, check_names(names, len(names), "known_labels") if len(names) else None
