"""The figures and the fits of a grid of models and numbers of components."""

from collections.abc import Callable
from functools import cache

import numpy as np

from rgpcm_jax.data.options import CRITERIA
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.search.candidates import Key

COLUMNS = (
    *("model", "n_components", "loglik", "n_parameters", "bic", "icl", "aic", "status", "family"),
    *("transform", "sabic", "entropy", "smallest", "n_starts"),
)


class Fits:
    """The statistics of each cell of a grid, and its `Fit`, which is built on demand.

    `tallies` computes each cell's entropy and smallest cluster size, which need the fitted rows.
    """

    def __init__(
        self,
        keys: list[Key],
        figures: dict[str, np.ndarray],
        fit: Callable[[int], Fit],
        tallies: Callable[[], np.ndarray],
    ) -> None:
        self.keys = keys
        self.figures = figures
        self.fit = cache(fit)
        self.tallies = tallies

    @classmethod
    def of(
        cls, keys: list[Key], results: list, n_parameters: list[int], n_starts: list[int]
    ) -> "Fits":
        """Build the grid from each cell's `Fit`, or from its status if it has no fit."""

        def tallies() -> np.ndarray:
            values = np.full((2, len(keys)), np.nan)
            for k, fit in enumerate(results):
                if isinstance(fit, Fit) and (fit := fit.components)._counted:
                    values[:, k] = fit.entropy, fit._tally[1][: fit.n_components, 0].min()
            return values

        def status(fit: Fit | str) -> str:
            return fit if isinstance(fit, str) else "converged" if fit.converged else "max_iter"

        names = "loglik", *CRITERIA
        figures = {name: np.array([getattr(f, name, np.nan) for f in results]) for name in names}
        figures |= {"n_parameters": np.array(n_parameters), "n_starts": np.array(n_starts)}
        figures["status"] = np.array(list(map(status, results)), object)
        return cls(keys, figures, results.__getitem__, tallies)

    @property
    def results(self) -> list[Fit | str]:
        pairs = enumerate(zip(self.figures["loglik"], self.figures["status"], strict=True))
        return [status if np.isnan(loglik) else self.fit(k) for k, (loglik, status) in pairs]

    def table(self) -> dict[str, np.ndarray]:
        models, g, families, transforms = np.array(self.keys, object).T
        found = self.figures | {"model": models, "n_components": g.astype(int)}
        found |= {"family": families, "transform": transforms}
        found["entropy"], found["smallest"] = self.tallies()
        return {name: found[name] for name in COLUMNS}

    def as_plain(self) -> tuple:
        """Return the arguments from which `of` builds this grid again."""
        return self.keys, self.results, self.figures["n_parameters"], self.figures["n_starts"]
