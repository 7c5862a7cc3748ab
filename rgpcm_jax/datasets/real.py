"""Measured data that ship with the package."""

from importlib.resources import files

import pandas as pd


def wine() -> tuple[pd.DataFrame, pd.Series]:
    """13 chemical measurements of 178 Italian wines, and their three cultivars.

    From Forina et al. (1986), as in R's gclus. UCI Machine Learning Repository, Aeberhard and
    Forina, DOI 10.24432/C5PC7J, CC BY 4.0. scikit-learn's copy differs in two cells.

    >>> wine()[0].shape
    (178, 13)
    """
    return _read("wine")


def crabs() -> tuple[pd.DataFrame, pd.Series]:
    """Five body measurements of 200 crabs, and their four groups of colour and sex.

    From Campbell and Mahon (1974), as in R's MASS.
    """
    return _read("crabs")


def _read(name: str) -> tuple[pd.DataFrame, pd.Series]:
    with (files(__package__) / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file)
    return table.iloc[:, :-1].astype(float), table.iloc[:, -1]
