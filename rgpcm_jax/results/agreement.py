"""Compare labels with true classes. Rows whose class is missing are left out."""

import numpy as np
import pandas as pd


def adjusted_rand(truth: pd.Series, labels: np.ndarray) -> float:
    from sklearn.metrics import adjusted_rand_score

    codes = pd.factorize(truth)[0]
    return float(adjusted_rand_score(codes[codes >= 0], labels[codes >= 0]))


def classification_table(truth: pd.Series, labels: np.ndarray) -> pd.DataFrame:
    """Counts with a row for each class, and the components in the order of their main class."""
    table = pd.crosstab(truth.to_numpy(), labels, rownames=["class"], colnames=["component"])
    table = table.loc[truth.dropna().unique()]
    return (
        table.iloc[:, np.argsort(table.to_numpy().argmax(0), kind="stable")]
        if table.size
        else table
    )
