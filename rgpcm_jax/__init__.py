"""Model-based clustering with eigenvalue-constrained Gaussian mixtures, on JAX.

`discover` finds the clusters with no choices to make, `select` compares the models and numbers of
clusters that you name, and `fit` fits one of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rgpcm_jax.errors import FitError
from rgpcm_jax.migration import add_former_modules

if TYPE_CHECKING:
    from rgpcm_jax import datasets, kernels
    from rgpcm_jax.api.calls import fit, select
    from rgpcm_jax.api.discover import discover
    from rgpcm_jax.api.estimator import ConstrainedGaussianMixture
    from rgpcm_jax.api.likelihood_ratio import likelihood_ratio_test
    from rgpcm_jax.api.many import select_many
    from rgpcm_jax.api.study import convergence_study
    from rgpcm_jax.data.options import Parameters
    from rgpcm_jax.kernels.distribution import Distribution
    from rgpcm_jax.kernels.models import GPCM, RGPCM, Model
    from rgpcm_jax.kernels.ratio import Ratio
    from rgpcm_jax.kernels.schedules import Schedule
    from rgpcm_jax.results.fit import Fit, load
    from rgpcm_jax.results.selection import Selection
    from rgpcm_jax.results.study import Study

__version__ = "0.1.0"

__all__ = [
    "GPCM",
    "RGPCM",
    "ConstrainedGaussianMixture",
    "Distribution",
    "Fit",
    "FitError",
    "Model",
    "Parameters",
    "Ratio",
    "Schedule",
    "Selection",
    "Study",
    "convergence_study",
    "datasets",
    "discover",
    "fit",
    "kernels",
    "likelihood_ratio_test",
    "load",
    "select",
    "select_many",
]

add_former_modules()

# Names load on first use, so that importing the package costs nothing.
_HOMES = {
    "data.options": ("Parameters",),
    "kernels.distribution": ("Distribution",),
    "kernels.models": ("GPCM", "RGPCM", "Model"),
    "kernels.ratio": ("Ratio",),
    "kernels.schedules": ("Schedule",),
    "api.estimator": ("ConstrainedGaussianMixture",),
    "api.calls": ("fit", "select"),
    "api.study": ("convergence_study",),
    "api.discover": ("discover",),
    "api.likelihood_ratio": ("likelihood_ratio_test",),
    "api.many": ("select_many",),
    "results.fit": ("Fit", "load"),
    "results.selection": ("Selection",),
    "results.study": ("Study",),
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "kernels"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"{__name__}.{home}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
