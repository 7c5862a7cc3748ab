"""Let the pickles of earlier releases find the classes that have since moved."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

MOVED = {
    "blocks.categorical.fitted": "blocks.categorical.block",
    "blocks.gaussian.models": "blocks.models",
    "constraints": "data.constraints",
    "engine.devices": "engine.hardware",
    **dict.fromkeys(("estimator", "estimator.mixture"), "api.estimator"),
    **dict.fromkeys(("kernels.public", "kernels.types"), "kernels"),
    **dict.fromkeys(("options", "options.table"), "data.options"),
    **dict.fromkeys(("problem", "problem.power", "problem.units"), "data.units"),
    **{f"problem.{name}": f"data.{name}" for name in ("categories", "projection", "ties")},
    "results.report": "results.summary",
}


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
