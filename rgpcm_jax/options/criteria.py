"""The information criteria."""

from collections.abc import Callable
from math import log
from typing import TypeVar

Number = TypeVar("Number")

CRITERIA = ("icl", "bic", "sabic", "aic")


def penalty(criterion: str, n: Number, log: Callable = log) -> Number:
    """What a parameter costs on `n` rows. ICL has BIC's, and adds the entropy of the labels."""
    return 2.0 if criterion == "aic" else log((n + 2) / 24 if criterion == "sabic" else n)  # type: ignore[operator, return-value]
