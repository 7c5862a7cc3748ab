"""Find the columns that were computed from others, such as an age group beside the age.

Such a column adds nothing, but makes the rows lie on steps, a curve or a plane. A mixture then
spends its components on following that shape.
"""

from typing import NamedTuple

import numpy as np

# Below these numbers of rows, a pattern may be chance.
FEWEST_ROWS = 20
FEWEST_BANDED = 10
FEWEST_VALUES = 10
MOST_BANDS = 50


class Origin(NamedTuple):
    relation: str  # with "{}" for the sources
    sources: list[int]


def derived_columns(x: np.ndarray, numeric: np.ndarray, tolerance: float) -> dict[int, Origin]:
    """Map each derived column of `x` to its origin. Those that are not `numeric` hold codes.

    Of columns that determine each other, the coarser or the later is taken as derived.
    """
    found: dict[int, Origin] = {}
    if len(x) < FEWEST_ROWS:
        return found
    n_values = (np.diff(np.sort(x, axis=0), axis=0) > 0).sum(0) + 1
    for source in sorted(np.flatnonzero(numeric).tolist(), key=lambda j: -n_values[j]):
        if source in found or n_values[source] < FEWEST_VALUES:
            continue
        steps = np.diff(x[np.argsort(x[:, source])[: (~np.isnan(x[:, source])).sum()]], axis=0)
        # This only screens. A row whose source is tied may be out of order.
        turns = np.minimum((steps > 0).sum(0), (steps < 0).sum(0))
        likely = turns <= (steps[:, source] == 0).sum() + n_values * (n_values <= MOST_BANDS)
        for j in np.flatnonzero(likely & (n_values <= n_values[source])).tolist():
            if j == source or j in found or n_values[j] < 2:
                continue
            if relation := _relation(x[:, source], x[:, j], numeric[j]):
                found[j] = Origin(relation, [source])
    for transform in (np.asarray, np.log):
        usable = numeric & (n_values > 1) & ~np.isin(np.arange(len(numeric)), [*found])
        if transform is np.log:
            usable &= ~(x <= 0).any(0)
        found |= _sums(transform(x[:, usable]), np.flatnonzero(usable), tolerance)
    return found


def _relation(source: np.ndarray, other: np.ndarray, numeric: bool) -> str | None:
    seen = ~np.isnan(source + other)
    source = source[seen]
    other = other[seen]
    levels, codes, counts = np.unique(other, return_inverse=True, return_counts=True)
    if len(source) < FEWEST_ROWS or len(source) - counts.max() < FEWEST_BANDED:
        return None
    centres = np.bincount(codes, source) / counts
    order = np.lexsort((centres[codes], source))
    source = source[order]
    codes = codes[order]
    cuts = np.flatnonzero(np.diff(codes))
    if len(cuts) >= len(levels):
        return None
    if 2 * len(levels) <= len(np.unique(source)) and len(levels) <= MOST_BANDS:
        return None if _are_groups(source, codes, centres, cuts) else "is {} cut into ranges"
    monotone = len(np.unique(np.sign(np.diff(codes)[cuts]))) == 1
    return (
        "is {} on another scale" if numeric and monotone and len(levels) >= FEWEST_VALUES else None
    )


def _are_groups(
    source: np.ndarray, codes: np.ndarray, centres: np.ndarray, cuts: np.ndarray
) -> bool:
    """True if the levels part the sorted `source` only at wide gaps, as real groups would."""
    variances = np.bincount(codes, (source - centres[codes]) ** 2) / np.bincount(codes)
    steps = np.diff(source)
    wide = max(np.sqrt(variances.mean()) / 2, 3 * np.median(steps[steps > 0]))
    return bool(variances.min() > 0 and steps[cuts].min() > wide)


def _sums(x: np.ndarray, columns: np.ndarray, tolerance: float) -> dict[int, Origin]:
    """Find the columns that are a weighted sum of earlier ones, in the complete rows."""
    x = x[~np.isnan(x).any(1)]
    if (
        len(columns) < 2
        or len(np.unique(x.sum(1) + x[:, 0] / np.pi)) < len(columns) + FEWEST_VALUES
    ):
        return {}
    # Columns and then rows get one size, so that neither units nor a wild row hide the others.
    sizes = np.median(np.abs(x), axis=0)
    design = np.c_[np.ones(len(x)), x / np.where(sizes > 0, sizes, 1)]
    design /= np.linalg.norm(design, axis=1, keepdims=True)
    design /= np.linalg.norm(design, axis=0).clip(1e-300)
    exact = np.abs(np.diag(np.linalg.qr(design, mode="r")))[1:] < tolerance
    found = {}
    for k in np.flatnonzero(exact & (np.ptp(x, axis=0) > 0)):
        earlier = np.flatnonzero(~exact[:k])
        slopes = np.linalg.lstsq(design[:, [0, *(1 + earlier)]], design[:, 1 + k])[0][1:]
        if len(sources := columns[earlier[np.abs(slopes) > 1e-4]]):
            found[int(columns[k])] = Origin("follows from {}", sources.tolist())
    return found
