"""Distributions for columns that are neither Gaussian nor categorical.

A new built-in kind of column is one more entry in `BUILT_IN`.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array

from rgpcm_jax.pickles import Portable


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Portable):
    """How some columns are distributed within a component. Assign it to columns in `kinds`.

    The functions are pure `jax.numpy`. Each sees one row, of the p columns that have this kind, in
    the original units.

    Attributes:
        name: The name used in `Fit.kinds`, summaries and saved models.
        statistics: Maps a row (p,) to its sufficient statistics: an array, or a dict of arrays.
        estimate: Maps the weighted mean statistics to one component's parameters, a dict of arrays.
        log_density: Maps a component's parameters and a row to the row's log-density.
        n_parameters: Maps p to the number of parameters of one component.
        sample: Maps a component's parameters and a JAX key to a random row. Only `Fit.sample` and
            `likelihood_ratio_test` need it.
    """

    name: str
    _: KW_ONLY
    statistics: Callable
    estimate: Callable
    log_density: Callable
    n_parameters: Callable[[int], int]
    sample: Callable | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise TypeError(f"A Distribution needs a name, such as 'gamma', not {self.name!r}.")
        for role, given in vars(self).items():
            if not (callable(given) or role == "name" or (role, given) == ("sample", None)):
                raise TypeError(f"{role} of {self.name!r} must be a function, not {given!r}.")

    def __repr__(self) -> str:
        return f"Distribution({self.name!r})"

    @property
    def built_in(self) -> bool:
        """True for a built-in distribution, and False for a user's of the same name."""
        function = getattr(self.log_density, "function", self.log_density)
        return self.name in BUILT_IN and BUILT_IN[self.name].log_density is function


def _poisson(params: dict[str, Array], row: Array) -> Array:
    logs = jax.scipy.special.xlogy(row, params["rate"]) - params["rate"] - jax.lax.lgamma(row + 1)
    return jnp.where((row >= 0) & (row % 1 == 0), logs, -jnp.inf).sum()


BUILT_IN = {
    "poisson": Distribution(
        "poisson",
        statistics=lambda row: row,
        estimate=lambda mean: {"rate": mean},
        log_density=_poisson,
        n_parameters=lambda p: p,
        sample=lambda params, key: jax.random.poisson(key, params["rate"]),
    ),
}
