"""How a table's cells were written. A model keeps this, so that it reads new rows alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

LARGEST = float(np.finfo(float).max)  # JSON has no infinity


class Codes(NamedTuple):
    """The words and ranges of numbers that are declared to mean a missing value."""

    words: frozenset[str] = frozenset()
    ranges: tuple[tuple[float, float], ...] = ()

    def cover(self, values: np.ndarray) -> np.ndarray:
        covered = np.zeros(len(values), bool)
        for ends in self.ranges:
            covered |= (values >= ends[0]) & (values <= ends[1])
            with np.errstate(over="ignore"):  # a file may hold -999.9 in single precision
                covered |= values == float(np.float32(ends[0]))
        return covered

    def joined(self, other: "Codes") -> "Codes":
        return Codes(self.words | other.words, self.ranges + other.ranges)


NO_CODES = Codes()


class Reading(NamedTuple):
    """Each field is keyed by the name of a column."""

    units: Mapping[str, str] = {}  # such as the kg of "12 kg"
    separators: Mapping[str, str] = {}  # between several answers in one cell
    codes: Mapping[str, Codes] = {}

    def to_save(self) -> dict[str, Any]:
        codes = {
            name: {
                "words": sorted(own.words),
                "ranges": np.clip(own.ranges, -LARGEST, LARGEST).tolist(),
            }
            for name, own in self.codes.items()
        }
        return {"units": dict(self.units), "separators": dict(self.separators), "codes": codes}

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> Self:
        codes = {
            name: Codes(
                frozenset(map(str, own["words"])),
                tuple((float(low), float(high)) for low, high in own["ranges"]),
            )
            for name, own in saved["codes"].items()
        }
        return cls(
            units={name: str(unit) for name, unit in saved["units"].items()},
            separators={name: str(mark) for name, mark in saved["separators"].items()},
            codes=codes,
        )
