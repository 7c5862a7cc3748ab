"""Find the columns that are categorical, code their levels, and keep those that are of use."""

from contextlib import suppress

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Level, factorise, is_dictionary, recode, tidied
from rgpcm_jax.data.dates import are_dates
from rgpcm_jax.data.matrix import MISSING_REMEDY
from rgpcm_jax.data.needless import DATES
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.series import as_floats
from rgpcm_jax.data.weights import given_weights, n_copies
from rgpcm_jax.data.wide import WIDE_COLUMNS
from rgpcm_jax.errors import LEFT_OUT, InputError, Note, abridged, spelled, warn

MOST_LEVELS = 50
# Columns are first compared on COMPARED_ROWS rows. Below FEWEST_ROWS they may agree by chance.
COMPARED_ROWS = 500
FEWEST_ROWS = 20

Coded = tuple[np.ndarray, list[Level]]


def code_binary(
    columns: dict[int, pd.Series], fixed: set[int], labels: list[str]
) -> dict[int, Coded]:
    """Code the numeric columns that have two values, unless the others make a wide table."""
    free = {j: as_floats(columns[j], labels[j]) for j in columns if j not in fixed}
    binary = [j for j, own in free.items() if _has_two_values(own) and not np.isinf(own).any()]
    if len(columns) - len(binary) > WIDE_COLUMNS:
        return {}
    return {j: factorise(free[j]) for j in binary}


def may_have_binary(x: np.ndarray) -> bool:
    """False if the first rows show that `code_binary` would find nothing, which saves much time."""
    head = x[:100].astype(float)
    n_others = ((head > np.fmin.reduce(head)) & (head < np.fmax.reduce(head))).any(0).sum()
    return bool(n_others < x.shape[1] and n_others <= WIDE_COLUMNS)


def _has_two_values(column: pd.Series) -> bool:
    return column.iloc[:1000].nunique() <= 2 and column.nunique() == 2


def missing_remedy(options: Options) -> str | None:
    """Return the advice for a missing cell, or None if missing cells are allowed."""
    return MISSING_REMEDY if options.missing == "error" else None


def refuse_missing(codes: np.ndarray, label: str, remedy: str | None) -> None:
    if remedy and codes.min() < 0:
        raise InputError(
            f"{spelled('x')} has a missing value at row {codes.argmin()}, {label}. {remedy}"
        )


def why_unusable(n_levels: int, n_cells: float) -> str | None:
    """Return the reason why a column cannot be categorical, or None if it can."""
    if n_levels > max(4, n_cells / 2):
        return f"looks like names or free text, with {n_levels:,} different values"
    if n_levels > MOST_LEVELS:
        return f"has {n_levels:,} levels, and the limit is {MOST_LEVELS}"
    return None


def code_categorical(
    columns: list[pd.Series], kinds: list, labels: list[str], careful: bool
) -> dict[int, Coded]:
    """Code text and requested columns, and beside them numbered categories and binary columns."""
    coded = {}
    numbered = []
    for j, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        may_be_text = column.dtype.kind in "OUS"
        holds_dates = column.dtype.kind == "M" and kind == "auto"
        if not (kind == "categorical" or may_be_text or holds_dates):
            continue
        pair = factorise(column)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        text = 1 if is_dictionary(column) and kind in (None, "auto") else _share_of_text(*pair)
        if kind == "categorical" or (text > (0 if declared else 0.5) and kind in (None, "auto")):
            coded[j] = pair
        elif text > 0.5:
            raise InputError(
                f"{spelled('kinds')} makes {labels[j]} {getattr(kind, 'name', kind)}, but it holds "
                f"text such as {pair[1][-1]!r}. Make it categorical, or give it as numbers or as "
                "an ordered Categorical."
            )
        elif declared and careful and kind == "auto":
            coded[j] = pair
        elif declared and kind in (None, "auto"):
            numbered.append(j)
    if coded or len(numbered) == len(columns):
        coded |= {j: factorise(columns[j]) for j in numbered}
        for j in (j for j, kind in enumerate(kinds) if kind == "auto" and j not in coded):
            if _has_two_values(columns[j]):
                coded[j] = factorise(columns[j])
    elif numbered:
        warn(
            f"The categories of {labels[numbered[0]]} are numbers, so it is fitted as numeric. If "
            "they are codes, name the column in kinds as 'categorical'."
        )
    return dict(sorted(coded.items()))


def _share_of_text(codes: np.ndarray, levels: list[Level]) -> float:
    words = np.ones(len(levels), bool)
    for k, level in enumerate(levels):
        with suppress(ValueError):
            words[k] = float(level) is None
    return float(words[codes[codes >= 0]].mean()) if levels else 0.0


def keep_useful(
    coded: dict[int, Coded], kinds: list, labels: list[str], options: Options, careful: bool
) -> dict[int, Coded]:
    """Keep the categorical columns that could tell clusters apart, and warn of the others."""
    if not coded:
        return {}
    n = len(next(iter(coded.values()))[0])
    given = given_weights(options, n)
    weights = np.ones(1) if given is None else given
    counted = np.broadcast_to(weights > 0, n)
    copies = np.broadcast_to(n_copies(weights, options.survey_weight is not None), n)
    kept = {}
    notes = []
    for j, (codes, present) in coded.items():
        observed = counted & (codes >= 0)
        seen = codes[observed]
        levels = [present[k] for k in np.flatnonzero(np.bincount(seen))]
        why = why_unusable(len(levels), len(seen) if options.sample_weight is None else np.inf)
        if why and kinds[j] == "categorical":
            raise InputError(
                f"{spelled('kinds')} makes {labels[j]} categorical, but it {why}. Merge its "
                "levels, or drop it."
            )
        if why and are_dates(pd.Series(levels)):
            why = DATES
        if careful and not why:
            counts = np.bincount(seen, copies[observed])
            levels = tidied(levels, counts[counts > 0])
        if why or len(levels) < 2:
            notes.append(f"{labels[j]} {why or ('has only one level' if levels else 'is empty')}")
            continue
        refuse_missing(codes, labels[j], missing_remedy(options))
        kept[j] = recode(codes, present, levels), levels
    # FEWEST_ROWS copies of a row are enough for every threshold in `_copies`.
    times = copies.clip(0, FEWEST_ROWS).astype(int)
    for copy, original in _copies({j: own.repeat(times) for j, (own, _) in kept.items()}).items():
        notes.append(f"{labels[copy]} says the same as {labels[original]}")
        del kept[copy]
    if notes:
        warn(Note.of(LEFT_OUT, f"Left out of the fit: {abridged(notes, separator='; ')}."))
    return kept


def _copies(columns: dict[int, np.ndarray]) -> dict[int, int]:
    """Map each column that only relabels another to it. Such a pair would create classes."""
    order = sorted(columns, key=lambda j: np.count_nonzero(columns[j] < 0))
    copies = {}
    if len(order) < 2:
        return {}
    step = max(1, len(columns[order[0]]) // COMPARED_ROWS)
    sample = np.column_stack([columns[j][::step] for j in order])
    for place, j in enumerate(order):
        alike = np.ones(place, bool)
        own = sample[:, place]
        for rows in (sample[own == level, :place] for level in range(own.max() + 1)):
            alike &= ((rows == rows.max(0, initial=0)) | (rows < 0)).all(0)
        for other in (order[k] for k in np.flatnonzero(alike) if order[k] not in copies):
            a = columns[j]
            b = columns[other]
            pairs = np.bincount((a * np.int32(MOST_LEVELS) + b)[(a >= 0) & (b >= 0)])
            first, second = divmod(np.flatnonzero(pairs), MOST_LEVELS)
            paired = len(first) == len(set(first)) == len(set(second)) == a.max() + 1
            if paired and pairs.sum() >= FEWEST_ROWS and pairs.sum() - pairs.max() > 2:
                copies[j] = other
                break
    return copies
