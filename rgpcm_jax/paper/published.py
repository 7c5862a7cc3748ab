"""The results that Browne, Subedi and McNicholas report. None of our own results is stored."""

from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd


class Winner(NamedTuple):
    """A best model as the paper gives it, with None for what it leaves out."""

    model: str | None
    g: int | None
    ari: float | None
    classification: dict[object, list[int]] | None = None


BOUNDED = "8 bounded"
UNBOUNDED = "14 unbounded"
WINNERS = {
    ("wine", BOUNDED): Winner(
        "VE", 3, 0.96, {"Barolo": [58, 1, 0], "Grignolino": [1, 70, 0], "Barbera": [0, 0, 48]}
    ),
    ("wine", UNBOUNDED): Winner(None, 3, 0.90),
    ("crabs", BOUNDED): Winner(
        "EV",
        4,
        0.80,
        {
            "blue_male": [38, 12, 0, 0],
            "blue_female": [0, 50, 0, 0],
            "orange_male": [0, 0, 50, 0],
            "orange_female": [0, 0, 5, 45],
        },
    ),
    ("crabs", UNBOUNDED): Winner(None, 9, 0.50),
    ("heavy tails", BOUNDED): Winner("EV", 2, 1.0, {0: [100, 0], 1: [0, 100]}),
    ("heavy tails", UNBOUNDED): Winner("VEV", 4, 0.75, {0: [92, 8, 0, 0], 1: [0, 1, 21, 78]}),
    ("Gaussian", BOUNDED): Winner("EE", 2, 1.0),
    ("Gaussian", UNBOUNDED): Winner("EE", 2, 1.0),
    ("Gaussian with noise", BOUNDED): Winner("EE", 2, None, {0: [100, 0], 1: [0, 100], -1: [4, 6]}),
    # The table has six components, though the text says eight.
    ("Gaussian with noise", UNBOUNDED): Winner(
        "EE", 6, None, {0: [100, 0, 0, 0, 0, 0], 1: [0, 0, 0, 0, 0, 100], -1: [1, 2, 2, 1, 1, 3]}
    ),
}


def published_bic() -> pd.DataFrame:
    return _read("published_bic.csv")


def published_convergence() -> pd.DataFrame:
    return _read("published_convergence.csv")


def bic_constant(x: pd.DataFrame) -> float:
    """Return n·p·log 2π, which the paper's BIC leaves out."""
    return x.size * np.log(2 * np.pi)


def _read(name: str) -> pd.DataFrame:
    with (files(__package__) / name).open("rb") as file:
        return pd.read_csv(file)
