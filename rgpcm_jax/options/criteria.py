"""The information criteria."""

from math import log

CRITERIA = ("icl", "bic", "sabic", "aic")


def penalty(criterion: str, n: float) -> float:
    """What a parameter costs on `n` rows. ICL has BIC's, and adds the entropy of the labels."""
    return 2.0 if criterion == "aic" else log((n + 2) / 24 if criterion == "sabic" else n)
