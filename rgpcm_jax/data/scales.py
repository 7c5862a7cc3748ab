"""Recognise ratings that are given in words, and put their levels in order."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Level, factorise, fold
from rgpcm_jax.errors import warn

Scales = dict[str | int, tuple]  # each column's levels, from lowest to highest

_POLES = (
    *("disagree agree", "dissatisfied satisfied", "unsatisfied satisfied", "unlikely likely"),
    *("unimportant important", "difficult easy", "unhappy happy", "oppose support", "oppose favor"),
    *("negative positive", "uncomfortable comfortable", "worse better", "bad good", "poor good"),
    *("disapprove approve", "false true", "untrue true", "inaccurate accurate"),
)
# The modifiers run from the strongest to the weakest.
_DEGREES = (
    "(completely|totally|entirely|extremely|definitely|very strongly|very much) {}",
    "(strongly|very|much|highly) {0}|{0} strongly",
    "{}",
    "(mostly|quite|probably) {}",
    "(moderately|fairly|rather) {0}|{0} moderately",
    "(somewhat|tend to|partly) {0}|{0} somewhat",
    "(slightly|a little) {0}|{0} (slightly|a little)",
)
_RISING = _DEGREES[::-1]
_MIDDLE = r"neutral|neither\b.*|undecided|fair|average|about the same|the same|no change"
# Each common scale has a pattern for each of its steps, from lowest to highest.
COMMON = [
    (*(d.format(low) for d in _DEGREES), _MIDDLE, *(d.format(high) for d in _RISING), "excellent")
    for low, high in map(str.split, _POLES)
] + [
    (
        *("never", "almost never|hardly ever|very rarely", "rarely|seldom", "occasionally"),
        *("sometimes|some of the time", "about half (of )?the time", "fairly often"),
        *("often|frequently", "usually|very often|very frequently|most of the time"),
        *("almost always|nearly always", "always|all (of )?the time"),
    ),
    ("never", "yearly", "less than monthly", "monthly", "weekly", "daily"),
    ("not at all", "several days", "more than half the days", "nearly every day"),
    tuple(
        rf"({words})( \w+)?"
        for words in (
            *(r"not at all|not \w+ at all", "not (very|too|so)", "slightly|a little( bit)?"),
            *("somewhat", "moderately|fairly", "quite( a bit)?", "very( much)?|a lot"),
            "extremely|completely|a great deal",
        )
    ),
]
NO_ANSWER = re.compile(
    r"(i )?do(n['’]?t| not) know|not sure|unsure|no (opinion|answer)|not applicable|n/?a"
    r"|does(n['’]?t| not) apply|prefer not to (say|answer)|refused"
)


def common_scale(levels: Iterable[Level]) -> tuple[int, dict[Level, int]] | None:
    """Find the first common scale that covers these answers, and the step of each answer."""
    answers = [level for level in levels if not NO_ANSWER.fullmatch(fold(level))]
    for k, steps in enumerate(COMMON if 0 < len(answers) <= 30 else ()):
        ranks = {}
        for level in answers:
            words = re.sub(r"^\W*\d+\W+|\W+\d+\W*$", "", fold(level))  # as in "5 - Agree"
            ranks[level] = next((i for i, s in enumerate(steps) if re.fullmatch(s, words)), -1)
            if ranks[level] < 0:
                break
        else:  # any numbers in the labels must rise with the scale, or they would mislead
            numbers = _numbers(sorted(ranks, key=ranks.__getitem__))
            return (k, ranks) if (np.diff(numbers) > 0).all() else None
    return None


def _numbers(levels: Iterable[Level]) -> list[int]:
    """Return the leading number of each label that has one."""
    return [int(found[0]) for level in levels if (found := re.match(r"\d+", str(level)))]


def find_scales(columns: dict[str | int, pd.Series], kinds: list, guess: bool) -> Scales:
    """Find the scales of text columns of kind "ordinal", and with `guess` of kind "auto"."""
    scales = Scales()
    names = defaultdict(list)
    steps = defaultdict[int, dict](dict)
    for (name, column), kind in zip(columns.items(), kinds, strict=True):
        if column.dtype.kind not in "OUS" or not (kind == "ordinal" or (kind == "auto" and guess)):
            continue
        levels = factorise(column)[1]
        ordered = getattr(column.dtype, "ordered", False)
        if not any(isinstance(own, str) and re.search(r"[^\d\s.eE+-]", own) for own in levels):
            continue
        if ordered and kind == "ordinal":
            declared = pd.Series(pd.Categorical(*[column.cat.categories] * 2))
            scales[name] = tuple(factorise(declared)[1])
        elif common := common_scale(levels):
            names[common[0]].append((name, kind))
            steps[common[0]] |= common[1]
        elif kind == "ordinal" and len(_numbers(levels)) == len(levels):
            scales[name] = tuple(levels[k] for k in np.argsort(_numbers(levels)))
    for k, found in steps.items():  # the items of one scale share its numbers
        words = tuple({fold(own): own for own in sorted(found, key=found.get)}.values())  # type: ignore[arg-type]
        scales |= {name: words for name, kind in names[k] if kind == "ordinal" or len(words) > 2}
    return scales


def as_ratings(column: pd.Series, levels: tuple, name: str | int) -> np.ndarray:
    """Number the ratings from 1 in the order of `levels`. Other answers become missing."""
    codes, met = factorise(column)
    places = {fold(own): k for k, own in enumerate(levels, 1)}
    if others := [repr(own) for own in met if fold(own) not in places]:
        message = f"Answers in column {name!r} match no step of its scale, so count as missing"
        warn(f"{message}: {', '.join(others[:5])}.", shareable=f"{message}.")
    return np.array([*(places.get(fold(own), np.nan) for own in met), np.nan])[codes]
