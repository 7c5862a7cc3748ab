"""Keep pickles working: those that hold a user's lambdas, and those of earlier releases."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Self

# The modules that have held a pickled class, and where that class is now.
MOVED = {
    "blocks.categorical.fitted": "blocks.categorical.block",
    "blocks.gaussian.models": "blocks.models",
    "em.types": "em.mixture",
    "engine.devices": "engine.hardware",
    **dict.fromkeys(("estimator", "estimator.mixture"), "api.estimator"),
    **dict.fromkeys(("kernels.public", "kernels.types"), "kernels"),
    **dict.fromkeys(
        ("options", "options.table", "constraints", "data.constraints"), "data.options"
    ),
    **dict.fromkeys(("problem", "problem.power", "problem.units", "data.units"), "data.problem"),
    **{f"problem.{name}": f"data.{name}" for name in ("categories", "projection", "ties")},
    "results.report": "results.summary",
}


class Portable:
    """A base class for objects whose functions may be lambdas, which `pickle` alone refuses."""

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        from joblib import wrap_non_picklable_objects as wrap

        members = vars(self).items()
        return {name: wrap(item, False) if callable(item) else item for name, item in members}


def add_former_modules() -> None:
    """Register an empty module under each former name. It imports nothing until it is used."""
    for former, present in MOVED.items():
        module = ModuleType(f"rgpcm_jax.{former}")
        vars(module)["__getattr__"] = partial(_find, present)
        sys.modules.setdefault(module.__name__, module)


def _find(module: str, name: str) -> object:
    if name.startswith("__"):  # tools that walk through all modules ask for these
        raise AttributeError(name)
    return getattr(import_module(f"rgpcm_jax.{module}"), name)
