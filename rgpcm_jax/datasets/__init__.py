"""The paper's two data sets, and generators of simulated ones. Each gives (x, classes).

The paper gives no means or covariances for its simulations, so those are our own choice.
"""

from importlib.resources import files

import numpy as np
import pandas as pd

from rgpcm_jax.datasets.overlap import random_mixture
from rgpcm_jax.errors import InputError, is_number, whole_number
from rgpcm_jax.machine import require

__all__ = ["crabs", "simulate", "simulate_gaussian", "simulate_heavy_tails", "wine"]

ROWS = 100
NOISE_ROWS = 10
DEGREES_OF_FREEDOM = 5
LEAST_OVERLAP = 1e-5
MOST_OVERLAP = 0.9
MOST_COMPONENTS = 1000


def wine() -> tuple[pd.DataFrame, pd.Series]:
    """Load 13 chemical measurements of 178 Italian wines, and their three cultivars.

    From Forina et al. (1986), as in R's gclus. UCI Machine Learning Repository, Aeberhard and
    Forina, DOI 10.24432/C5PC7J, CC BY 4.0. scikit-learn's copy differs in two cells.

    >>> wine()[0].shape
    (178, 13)
    """
    return _read("wine")


def crabs() -> tuple[pd.DataFrame, pd.Series]:
    """Load five body measurements of 200 crabs, and their four groups of colour and sex.

    From Campbell and Mahon (1974), as in R's MASS.
    """
    return _read("crabs")


def simulate(
    n: int, p: int, n_components: int, *, overlap: float = 0.05, seed: int = 0
) -> tuple[pd.DataFrame, pd.Series]:
    """Draw n rows of p columns from a random Gaussian mixture, with its components' labels.

    `overlap` is the mean, over all pairs of components, of the two chances that a row of one is
    likelier under the other (Maitra and Melnykov, 2010). It is met by simulation, within about 2%
    if it is 0.001 or more. The weights are equal, the means uniform on the unit cube, and the axes
    random. The mixture depends on the seed, and not on n.

    >>> x, classes = simulate(300, 4, 3, overlap=0.01)
    >>> x.shape, classes.nunique()
    ((300, 4), 3)
    """
    n = whole_number(n, "n")
    p = whole_number(p, "p")
    g = whole_number(n_components, "n_components", most=MOST_COMPONENTS)
    if not (is_number(overlap) and LEAST_OVERLAP <= overlap <= MOST_OVERLAP):
        raise InputError(
            f"overlap must lie between {LEAST_OVERLAP} and {MOST_OVERLAP}, not {overlap!r}."
        )
    require(32 * p * (n + g * p), f"Simulating {n:,} rows of {p:,} columns", "Ask for fewer.")
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    means, roots = random_mixture(p, g, overlap, rng)
    classes = rng.integers(g, size=n)
    x = rng.standard_normal((n, p))
    for k in range(g):
        x[classes == k] = means[k] + x[classes == k] @ roots[k].T
    return _as_frames(x, classes)


def simulate_heavy_tails(seed: int = 0) -> tuple[pd.DataFrame, pd.Series]:
    """Draw two EV clusters of 100 rows in 4 columns, t-distributed with 5 degrees of freedom.

    The centres are 0 and (5, 5, 5, 5). Both scale matrices have the eigenvalues 4, 2, 1 and 0.5.
    The first is diagonal, and the second's eigenvectors are the columns of a 4×4 Hadamard matrix.
    """
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    hadamard = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
    groups = []
    for centre, axes in ((0, np.eye(4)), (5, hadamard)):
        normal = rng.standard_normal((ROWS, 4)) * np.sqrt([4, 2, 1, 0.5]) @ axes.T
        stretch = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (ROWS, 1)))
        groups.append(centre + stretch * normal)
    return _labelled(groups)


def simulate_gaussian(seed: int = 0, *, noise: bool = False) -> tuple[pd.DataFrame, pd.Series]:
    """Draw two Gaussian EE clusters of 100 rows in 3 columns.

    The means are 0 and (5, 5, 0), and the covariance is 0.5^|i−j|. `noise` adds 10 rows of class
    −1 to the same clusters, uniform on the box that reaches 5 beyond the means in each column.
    """
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    means = np.array([[0, 0, 0], [5, 5, 0]])
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(3), range(3))))
    groups = [mean + rng.standard_normal((ROWS, 3)) @ root.T for mean in means]
    if noise:
        groups.append(rng.uniform(means[0] - 5, means[1] + 5, (NOISE_ROWS, 3)))
    return _labelled(groups)


def _labelled(groups: list[np.ndarray]) -> tuple[pd.DataFrame, pd.Series]:
    x = np.vstack(groups)
    classes = np.repeat([0, 1, -1][: len(groups)], [len(group) for group in groups])
    return _as_frames(x, classes)


def _as_frames(x: np.ndarray, classes: np.ndarray) -> tuple[pd.DataFrame, pd.Series]:
    columns = [f"x{j + 1}" for j in range(x.shape[1])]
    return pd.DataFrame(x, columns=columns), pd.Series(classes, name="class")


def _read(name: str) -> tuple[pd.DataFrame, pd.Series]:
    with (files(__package__) / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file)
    return table.iloc[:, :-1].astype(float), table.iloc[:, -1]
