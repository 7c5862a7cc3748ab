"""Open the pickles of the releases that stored our inner classes. Nothing else knows their shapes.

This module is imported with the package, so it finds the present classes only when a pickle asks.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

State = dict[str, Any]

# The modules that have held a pickled class, and where their classes are now.
MOVED = {
    "blocks.categorical.fitted": "blocks.categorical.block",
    "blocks.categorical.kernel": "kernels.categorical",
    "blocks.distribution.kernel": "kernels.distribution",
    "blocks.gaussian.models": "kernels.models",
    "blocks.gaussian.public": "kernels",
    "blocks.gaussian.types": "kernels.gaussian.types",
    "blocks.models": "kernels.models",
    "constraints": "data.options",
    "data.constraints": "data.options",
    "data.distributions": "kernels.distribution",
    "data.units": "data.problem",
    "em.mixture": "kernels",
    "em.types": "kernels",
    "engine.devices": "engine.hardware",
    "engine.traced": "kernels.traced",
    "estimator": "api.estimator",
    "estimator.mixture": "api.estimator",
    "kernels.public": "kernels",
    "kernels.types": "kernels",
    "options": "data.options",
    "options.table": "data.options",
    "problem": "data.problem",
    "problem.categories": "data.categories",
    "problem.power": "data.problem",
    "problem.projection": "data.projection",
    "problem.ties": "data.ties",
    "problem.units": "data.problem",
    "results.report": "results.summary",
}


def add_former_modules() -> None:
    """Register an empty module under each former name. It imports nothing until it is used."""
    for former, present in MOVED.items():
        module = ModuleType(f"rgpcm_jax.{former}")
        vars(module)["__getattr__"] = partial(_find, present)
        sys.modules.setdefault(module.__name__, module)


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk through all modules ask for these
        raise AttributeError(name)
    return _STAND_INS.get(name) or _present(module, name)


def _present(module: str, name: str) -> Any:
    return getattr(import_module(f"rgpcm_jax.{module}"), name)


def former_names(*names: str) -> Callable[[str], Any]:
    """Make the `__getattr__` of a module that still exists, but no longer has these classes."""

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return _STAND_INS.get(name) or getattr(import_module("rgpcm_jax"), name)

    return find


# A pickle builds each of these by calling `__new__`, which gives it the present kind of object.


class _Model:
    def __new__(cls, *strings: str) -> Any:
        """A built-in model was once four strings, of which the first was its name."""
        if strings:
            return _present("kernels.models", "find_model")(strings[0])
        return object.__new__(_present("kernels.models", "Model"))


class _GaussianParams:
    def __new__(cls, *fields: object) -> Any:
        """An eighth field held the c of a `Ratio`, which a fitted mixture does not need."""
        return _present("kernels.gaussian.types", "GaussianParams")(*fields[:7])


class _Entry:
    def __new__(cls, result: object, n_parameters: int, n_starts: int) -> Any:
        return result, n_parameters, n_starts


class _Cache:
    """Something that a result had computed, and can compute again."""


_STAND_INS = {
    "Model": _Model,
    "GaussianParams": _GaussianParams,
    "Ellipsoids": _GaussianParams,
    "Entry": _Entry,
    "WideMixture": _Cache,
}

# Each function below turns an old state of one public class into the present one, which it leaves.


def fit(state: State) -> State:
    if "_record" not in state:
        return state
    fields = vars(state["_record"])
    parts = _record(dict(fields)), state["_training"], state["_history"]
    attributes = {name: value for name, value in state.items() if name not in ("center", "scale")}
    new = _present("results.fit", "Fit")(*parts)._state(attributes)
    new["members"]["unscaling"] = fields.get("unscaling")
    return new | {"format_version": 4}


def _record(fields: State) -> Any:
    record = _present("results.record", "Record")
    if "blocks" not in fields:  # the first two releases pickled the saved members
        return record.from_saved(fields)
    units = fields["units"]
    apart = fields.pop("projection", None)
    if apart is not None:  # the Gaussian block was then kept in all the columns
        first, *others = fields["blocks"]
        fields["blocks"] = first.block.fitted(first.params._replace(outside=None)), *others
        projected = _present("data.wide", "ProjectedUnits")
        units = projected(units.center, units.scale, projection=apart)
    if units.projection is not None:
        projection = _renamed(vars(units.projection), {"rest": "residual_variance"})
        units = replace(units, projection=_built(type(units.projection), projection))
    saved_as = _present("results.record", "SAVED_AS")
    fields = _renamed(fields, {saved: name for name, saved in saved_as.items()})
    return _built(record, fields | {"units": units})


def _renamed(fields: State, names: dict[str, str]) -> State:
    return {names.get(name, name): value for name, value in fields.items()}


def _built(kind: Any, fields: State) -> Any:
    """Build a dataclass from those of the fields that it still has."""
    return kind(**{name: fields[name] for name in kind.__dataclass_fields__ if name in fields})


def selection(state: State) -> State:
    state = dict(state)
    table: Any = state.pop("table", None)  # whose criteria may be those of standardised columns
    if "_grid" in state:
        return state
    if "p_value" in state:  # a `Discovery`
        state = {"_reason": "", "_finalists": ()} | state
    fits = state.pop("_fits", None)
    entries = state.pop("_entries", None)
    if isinstance(fits, dict):  # the first release had only Gaussian fits, without transforms
        entries = {
            (*key, "gaussian", None): (own, count, len(getattr(own, "starts", ())))
            for (key, own), count in zip(fits.items(), table.n_parameters, strict=True)
        }
    if entries is None:
        return state | {"_grid": fits.as_plain()}
    return state | {"_grid": (list(entries), *map(list, zip(*entries.values(), strict=True)))}


def notes_apart(notes: list[str]) -> State:
    """Earlier releases kept the notes on columns that were left out among the others."""
    left_out = [note for note in notes if note.startswith("Left out")]
    return {"notes": [note for note in notes if note not in left_out], "left_out": left_out}


def bootstrap(state: State) -> State:
    titles = {k: "noise" if k == -1 else str(k) for k in state["table"].component}
    return {"_titles": titles, "_latent": set()} | state


def estimator(state: State) -> State:
    """Add the parameters and the fitted attributes that came later."""
    model = _present("api.estimator", "ConstrainedGaussianMixture")()
    vars(model).update(state)
    if "fit_" in state and "_form" not in state:
        model._form = model._layout(), model.scale
        model._as_fitted = _present("api.attributes", "attributes_of")(model.fit_, *model._form)
    return vars(model)
