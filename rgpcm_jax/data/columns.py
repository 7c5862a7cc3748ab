"""Read a table's columns as numbers, categories or distributions, for a fit or to match one."""

from typing import Any

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import OTHER, Assignment, Categories, factorise, level_places, recode
from rgpcm_jax.data.coding import (
    code_binary,
    code_categorical,
    keep_useful,
    may_have_binary,
    missing_remedy,
    refuse_missing,
)
from rgpcm_jax.data.dates import are_dates
from rgpcm_jax.data.kinds import kinds_asked
from rgpcm_jax.data.matrix import (
    Matrix,
    as_matrix,
    count_missing,
    frame_names,
    may_hold_text,
    numbers_of,
)
from rgpcm_jax.data.needless import DATES, needless_columns
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.scales import Scales, as_ratings, find_scales
from rgpcm_jax.data.series import as_floats, columns_of
from rgpcm_jax.data.weights import given_weights
from rgpcm_jax.errors import LEFT_OUT, InputError, Note, abridged, spelled, warn
from rgpcm_jax.kernels.distribution import Distribution

NOTHING_VARIES = (
    "x has no column left that could tell clusters apart. Give other columns, or fill the missing "
    "cells if they mean that a box was not ticked."
)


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
    return may_have_binary(x) or bool(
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
    coded = code_categorical(columns, kinds, labels, careful)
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
    kept = keep_useful(coded, kinds, labels, options, careful)
    binary = {}
    if careful and not (kept or assignments or options.n_axes):
        asked = kinds_asked(names, len(columns), options.kinds, None)
        fixed = {j for j in numeric if asked[j] != "auto"}
        binary = code_binary({j: columns[j] for j in numeric}, fixed, labels)
        kept = keep_useful(binary, kinds, labels, options, careful)
        numeric = [j for j in numeric if j not in binary]
    if not (coded or binary or assignments or needless):
        return as_matrix(x)._replace(kinds=given)
    if not (kept or numeric or assignments):
        raise InputError(NOTHING_VARIES)
    levels = [tuple(kept[j][1]) if j in kept else () for j in range(len(columns))]
    with_numbers = tuple(None if j in numeric else each for j, each in enumerate(levels))
    categories = Categories(names, with_numbers, assignments, tuple(kept) if binary else ())
    remedy = missing_remedy(options)
    matrix = _assembled(dict(enumerate(columns)), categories, [c for c, _ in kept.values()], remedy)
    pairs = zip(matrix.columns or (), numeric, strict=True)
    return matrix._replace(kinds={name: kinds[j] for name, j in pairs if kinds[j]} or None)


def match_columns(x: Any, categories: Categories, remedy: str | None) -> Matrix:
    """Read new rows like the fitted ones. Missing levels raise if there is a `remedy`."""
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
        new, present = factorise(as_floats(column, label) if j in categories.binary else column)
        refuse_missing(new, label, remedy)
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
    return _assembled(by_position, categories, codes, remedy)


def _assembled(
    columns: dict[int, pd.Series], categories: Categories, codes: list, remedy: str | None
) -> Matrix:
    """Put the numeric columns, those of distributions and the categories' codes in a `Matrix`."""

    def numbers(chosen: list[int]) -> Matrix:
        values = np.empty((len(next(iter(columns.values()))), len(chosen)))
        for k, j in enumerate(chosen):
            values[:, k] = numbers_of(columns[j].to_numpy(), f"column {categories.label(j)!r}")
        names = categories.names
        return Matrix(values, tuple(f"x{j}" if names is None else names[j] for j in chosen))

    matrix = numbers(categories.numeric)
    if categories.assignments:
        others = numbers([*categories.assigned])
        count_missing(others, not remedy, remedy or "")
        codes = [others.values, *(np.where(own < 0, np.nan, own) for own in codes)]
    if codes:
        return matrix._replace(codes=np.column_stack(codes), categories=categories)
    # Without names, only `categories` shows what is left out.
    return matrix._replace(categories=None if categories.names else categories)
