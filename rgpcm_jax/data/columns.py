"""Read a table's columns as numbers, categories or distributions, for a fit or to match one."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rgpcm_jax.data.categories import (
    OTHER,
    Assignment,
    Categories,
    Level,
    factorise,
    is_dictionary,
    level_places,
    recode,
    tidied,
)
from rgpcm_jax.data.dates import are_dates
from rgpcm_jax.data.kinds import kinds_asked
from rgpcm_jax.data.matrix import (
    MISSING_REMEDY,
    Matrix,
    as_array,
    as_frame,
    as_matrix,
    count_missing,
    frame_names,
    given_weights,
    may_hold_text,
    n_copies,
    numbers_of,
)
from rgpcm_jax.data.needless import DATES, needless_columns
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.scales import Scales, as_ratings, find_scales
from rgpcm_jax.data.wide import WIDE_COLUMNS
from rgpcm_jax.errors import LEFT_OUT, InputError, Note, abridged, spelled, warn
from rgpcm_jax.kernels.distribution import Distribution

MOST_LEVELS = 50
# Columns are first compared on COMPARED_ROWS rows. Below FEWEST_ROWS they may agree by chance.
COMPARED_ROWS = 500
FEWEST_ROWS = 20

NOTHING_VARIES = (
    "x has no column left that could tell clusters apart. Give other columns, or fill the missing "
    "cells if they mean that a box was not ticked."
)

Coded = tuple[np.ndarray, list[Level]]


def read_columns(x: Any, options: Options, careful: bool) -> Matrix:
    """Read a table that may have categories, ratings in words, or columns with a `Distribution`.

    A `careful` reading is that of a call that chooses. It leaves out needless columns, and pools
    rare words. A column whose kind is "auto" is then ordinal if its words are those of a common
    scale, and if the table has only numbers, those with two values are fitted as categories.
    """
    asked = options.kinds
    scales = Scales()
    names, columns = columns_of(x)
    declared = declared_columns(names, len(columns), asked) if careful else None
    if asked is not None and may_hold_text(x, asked):
        kinds = kinds_asked(names, len(columns), asked, None)
        if careful:
            pairs = zip(kinds, columns, strict=True)
            kinds = [
                "ordinal" if kind == "auto" and _is_ordered(own) else kind for kind, own in pairs
            ]
        named: dict = dict(zip(names or range(len(columns)), columns, strict=True))
        scales = find_scales(named, kinds, careful)
        if scales or careful:
            asked = {name: kind for name, kind in zip(named, kinds, strict=True) if kind}
            asked |= dict.fromkeys(scales, "ordinal")
    matrix = _by_kind(with_ratings(x, scales), asked, options, declared)
    return matrix._replace(scales=scales or None)


def _is_ordered(column: pd.Series) -> bool:
    return getattr(column.dtype, "ordered", False) and column.cat.categories.dtype.kind in "fiu"


def declared_columns(names: tuple[str, ...] | None, p: int, kinds: object) -> set[int]:
    """Return the columns that the caller has vouched for, by naming them or by "continuous"."""
    if isinstance(kinds, dict):
        named = {key: kind for key, kind in kinds.items() if key is not ...}
        return {j for j, kind in enumerate(kinds_asked(names, p, named, "auto")) if kind != "auto"}
    return set() if isinstance(kinds, str) and kinds != "continuous" else set(range(p))


def needs_care(matrix: Matrix, options: Options) -> bool:
    """False if a careful reading would keep a table of numbers as it is, which saves a copy."""
    x = matrix.values
    p = x.shape[1]
    declared = declared_columns(matrix.columns, p, options.kinds)
    if len(declared) == p:
        return False
    weights = given_weights(options, len(x))
    numbers = dict(enumerate(x.T))
    return _may_have_binary(x) or bool(
        needless_columns(matrix.columns, numbers, {}, declared, weights)
    )


def with_ratings(x: Any, scales: Scales | None) -> Any:
    """Replace each rating in words by its position on its scale."""
    if not scales:
        return x
    names, columns = columns_of(x)
    columns = [column.reset_index(drop=True) for column in columns]
    frame = pd.concat(columns, axis=1, keys=names or range(len(columns)))
    for name, levels in scales.items():
        if name in frame:
            frame[name] = as_ratings(frame[name], levels, name)
    return frame


def _by_kind(x: Any, given: object, options: Options, declared: set[int] | None) -> Matrix:
    """Sort the columns into numbers, categories, distributions and those that are left out.

    `declared` is None unless the reading is careful.
    """
    careful = declared is not None
    names, columns = columns_of(x)
    kinds = kinds_asked(names, len(columns), given, None)
    labels = [f"column {(j if names is None else names[j])!r}" for j in range(len(columns))]
    coded = _categorical(columns, kinds, labels, careful)
    assignments = tuple(
        Assignment(kind, tuple(j for j, own in enumerate(kinds) if own is kind))
        for kind in dict.fromkeys(kinds)
        if isinstance(kind, Distribution)
    )
    numeric = [j for j, own in enumerate(kinds) if j not in coded and isinstance(own, str | None)]
    needless = {}
    if declared is not None and len(declared) < len(columns):
        numbers = {j: numbers_of(columns[j].to_numpy(), labels[j]) for j in numeric}
        codes = {j: own for j, (own, _) in coded.items()}
        weights = given_weights(options, len(columns[0]))
        needless = needless_columns(names, numbers, codes, declared, weights)
        dated = (j for j in coded.keys() - declared if are_dates(pd.Series(coded[j][1])))
        needless |= dict.fromkeys(dated, DATES)
    if needless:
        reasons = (f"{labels[j]} {why}" for j, why in sorted(needless.items()))
        to_keep = f"To keep a column, give its kind by name in {spelled('kinds')}."
        warn(
            Note.of(
                LEFT_OUT, f"Left out of the fit: {abridged(reasons, separator='; ')}. {to_keep}"
            )
        )
        numeric = [j for j in numeric if j not in needless]
        coded = {j: own for j, own in coded.items() if j not in needless}
    kept = _useful(coded, kinds, labels, options, careful)
    binary = {}
    if careful and not (kept or assignments or options.n_axes):
        asked = kinds_asked(names, len(columns), options.kinds, None)
        fixed = {j for j in numeric if asked[j] != "auto"}
        binary = _binary({j: columns[j] for j in numeric}, fixed, labels)
        kept = _useful(binary, kinds, labels, options, careful)
        numeric = [j for j in numeric if j not in binary]
    if not (coded or binary or assignments or needless):
        return as_matrix(x)._replace(kinds=given)
    if not (kept or numeric or assignments):
        raise InputError(NOTHING_VARIES)
    levels = [tuple(kept[j][1]) if j in kept else () for j in range(len(columns))]
    with_numbers = tuple(None if j in numeric else each for j, each in enumerate(levels))
    categories = Categories(names, with_numbers, assignments, tuple(kept) if binary else ())
    remedy = MISSING_REMEDY * (options.missing == "error")
    matrix = _matrix(dict(enumerate(columns)), categories, [c for c, _ in kept.values()], remedy)
    pairs = zip(matrix.columns or (), numeric, strict=True)
    return matrix._replace(kinds={name: kinds[j] for name, j in pairs if kinds[j]} or None)


def _binary(columns: dict[int, pd.Series], fixed: set[int], labels: list[str]) -> dict[int, Coded]:
    """Code the numeric columns that have two values, unless the others make a wide table."""
    free = {j: _floats(columns[j], labels[j]) for j in columns if j not in fixed}
    binary = [j for j, own in free.items() if _has_two_values(own) and not np.isinf(own).any()]
    if len(columns) - len(binary) > WIDE_COLUMNS:
        return {}
    return {j: factorise(free[j]) for j in binary}


def _may_have_binary(x: np.ndarray) -> bool:
    """False if the first rows show that `_binary` would find nothing, which saves much time."""
    head = x[:100].astype(float)
    n_others = ((head > np.fmin.reduce(head)) & (head < np.fmax.reduce(head))).any(0).sum()
    return bool(n_others < x.shape[1] and n_others <= WIDE_COLUMNS)


def _has_two_values(column: pd.Series) -> bool:
    return column.iloc[:1000].nunique() <= 2 and column.nunique() == 2


def _floats(column: pd.Series, label: str) -> pd.Series:
    return pd.Series(numbers_of(column.to_numpy(), label), dtype=float)


def match_columns(x: Any, categories: Categories, missing_remedy: str | None) -> Matrix:
    """Read new rows like the fitted ones. Missing levels raise if there is a `missing_remedy`."""
    names, columns = columns_of(x)
    width = len(categories.levels)
    by_position = dict(enumerate(columns))
    if names and categories.names:
        wanted = {j: categories.names[j] for j in categories.used}
        frame_names(x, tuple(wanted.values()))
        by_position = {j: columns[names.index(name)] for j, name in wanted.items()}
    elif len(columns) != width:
        raise InputError(
            f"{spelled('x')} has {len(columns)} columns, but the model was fitted on {width}."
        )
    codes = []
    unseen = []
    pooled = False
    for j, levels in categories.categorical.items():
        column = by_position[j]
        label = f"column {categories.label(j)!r}"
        new, present = factorise(_floats(column, label) if j in categories.binary else column)
        _refuse_missing(new, label, missing_remedy)
        # In a column that pools rare words, only a common one is news.
        common = np.bincount(new + 1, minlength=len(present) + 1)[1:] > (OTHER in levels)
        absent = common & (np.array(level_places(present, levels), int) < 0)
        unseen += [f"{present[k]!r} in {label}" for k in np.flatnonzero(absent)]
        pooled |= bool(absent.any()) and OTHER in levels
        codes.append(recode(new, present, levels))
    if unseen:
        taken = (
            f"{OTHER} where a column has that level, or else as missing" if pooled else "missing"
        )
        warn(
            f"{spelled('x')} has levels that the model has not seen, which are taken as {taken}: "
            f"{abridged(unseen)}."
        )
    return _matrix(by_position, categories, codes, missing_remedy)


def _refuse_missing(codes: np.ndarray, label: str, remedy: str | None) -> None:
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


def columns_of(x: Any, argument: str = "x") -> tuple[tuple[str, ...] | None, list[pd.Series]]:
    if isinstance(x := as_frame(x), pd.DataFrame):
        names = frame_names(x)
        columns = [column for _, column in x.items()]
    elif hasattr(x, "columns"):
        names = frame_names(x)
        columns = [_from_polars(x[name]) for name in x.columns]
    else:
        names = None
        columns = [pd.Series(column, copy=False) for column in as_array(x).T]
    if not (columns and len(columns[0])):
        raise InputError(f"{argument} has no {'rows' if columns else 'columns'}.")
    return names, columns


def _from_polars(column: Any) -> pd.Series:
    """Convert a Polars column. A Categorical becomes an Arrow dictionary, as pandas allows."""
    if hasattr(column.dtype, "categories") and hasattr(column.dtype.categories, "to_list"):
        return pd.Series(pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), True))
    if type(column.dtype).__name__ == "Categorical":
        encoded = pa.array(column.to_list(), pa.string()).dictionary_encode()
        return pd.Series(pd.arrays.ArrowExtensionArray(encoded))
    return pd.Series(column.to_numpy(), copy=False)


def _categorical(
    columns: list[pd.Series], kinds: list, labels: list[str], careful: bool
) -> dict[int, Coded]:
    """Code text and requested columns, and beside them numbered categories and binary columns."""
    coded = {}
    numbered = []
    for j, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        if kind != "categorical" and column.dtype.kind not in "OUS" + (
            "M" if kind == "auto" else ""
        ):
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


def _useful(
    coded: dict[int, Coded], kinds: list, labels: list[str], options: Options, careful: bool
) -> dict[int, Coded]:
    """Keep the categorical columns that could tell clusters apart, and warn of the others."""
    if not coded:
        return {}
    n = len(next(iter(coded.values()))[0])
    weights = np.ones(1) if (given := given_weights(options, n)) is None else given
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
        _refuse_missing(codes, labels[j], MISSING_REMEDY * (options.missing == "error"))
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


def _matrix(
    columns: dict[int, pd.Series], categories: Categories, codes: list, missing_remedy: str | None
) -> Matrix:
    def numbers(chosen: list[int]) -> Matrix:
        values = np.empty((len(next(iter(columns.values()))), len(chosen)))
        for k, j in enumerate(chosen):
            values[:, k] = numbers_of(columns[j].to_numpy(), f"column {categories.label(j)!r}")
        names = categories.names
        return Matrix(values, tuple(f"x{j}" if names is None else names[j] for j in chosen))

    matrix = numbers(categories.numeric)
    if categories.assignments:
        others = numbers([*categories.assigned])
        count_missing(others, not missing_remedy, missing_remedy or "")
        codes = [others.values, *(np.where(own < 0, np.nan, own) for own in codes)]
    if codes:
        return matrix._replace(codes=np.column_stack(codes), categories=categories)
    # Without names, only `categories` shows what is left out.
    return matrix._replace(categories=None if categories.names else categories)
