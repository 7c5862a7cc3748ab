"""Trace a user's functions, and freeze each as it was when a call first used it.

Two closures can share a name and a source. So a program is keyed by what was traced, with all its
constants, and it runs that very trace.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from rgpcm_jax.errors import InputError

Owner = TypeVar("Owner")


@dataclass(frozen=True)
class Trace:
    """A function traced for one shape and type of arguments. Equal traces give equal results."""

    digest: str
    jaxpr: ClosedJaxpr = field(compare=False, repr=False)
    result: Any = field(compare=False, repr=False)  # the tree of the result's shapes

    def __call__(self, *arguments: object) -> Any:
        leaves = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)


class UserFunction:
    """A user's function with its cached counts and traces. `label` names it in errors."""

    def __init__(self, function: Callable, label: str) -> None:
        self.function = function
        self.label = label
        self._counts: dict[tuple, int] = {}
        self._traces: dict[str, Trace] = {}

    def __call__(self, *sizes: int) -> int:
        """Call a function that counts parameters, and check that it returns a whole number."""
        if sizes not in self._counts:
            count = self.function(*sizes)
            count = np.asarray(count).item() if np.shape(count) == () else count
            if not (isinstance(count, Real) and float(count) >= 0 and count % 1 == 0):
                raise InputError(
                    f"{self.label} gave {count!r} for {sizes}. Expected a whole number, 0 or more."
                )
            self._counts[sizes] = int(float(count))
        return self._counts[sizes]

    def trace(self, *like: object) -> Trace:
        """Trace on trees of `jax.ShapeDtypeStruct`. The result is cast to the arguments' type."""
        if (key := str(like)) not in self._traces:
            dtype = jax.tree.leaves(like)[0].dtype

            def function(*arguments: object) -> object:  # a new one, which JAX has not cached
                output = self.function(*arguments)
                return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, dtype), output)

            try:
                with jax.enable_x64(dtype == np.float64), jax.numpy_rank_promotion("allow"):
                    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*like)
            except Exception as error:
                raise InputError(
                    f"{self.label} failed on arguments of shape {shapes_of(like)}. Expected a "
                    f"pure function in jax.numpy. {type(error).__name__}: {error}"
                ) from error
            digest = hashlib.sha256(f"{jaxpr} {result}".encode())
            for constant in _constants(jaxpr):
                digest.update(constant)
            self._traces[key] = Trace(digest.hexdigest(), jaxpr, result)
        return self._traces[key]


class Portable:
    """A base class for objects whose functions may be lambdas, which `pickle` alone refuses."""

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        from joblib import wrap_non_picklable_objects as wrap

        members = ((name, _bare(item)) for name, item in vars(self).items())
        return {name: wrap(item, False) if callable(item) else item for name, item in members}


def traceable(owner: Owner) -> Owner:
    """Copy a `Model` or `Distribution` for one call, wrapping each function in `UserFunction`."""
    functions = {}
    for role, function in vars(owner).items():
        function = _bare(function)
        if callable(function):
            name = getattr(function, "__name__", "<lambda>")
            alias = "" if name in ("<lambda>", role) else f" ({name})"
            label = f"The function {role}{alias} of {vars(owner)['name']!r}"
            functions[role] = UserFunction(function, label)
    return replace(owner, **functions)  # type: ignore[type-var]


def _bare(item: Any) -> Any:
    return item.function if isinstance(item, UserFunction) else item


def shapes_of(tree: object) -> str:
    return str(jax.tree.map(np.shape, tree))


def _constants(part: Any) -> Iterator[bytes]:
    """Yield the bytes of the arrays in a jaxpr and its nested jaxprs, which its text omits."""
    values = list(getattr(part, "consts", ()))
    inner = list(part) if isinstance(part, tuple | list) else []
    for equation in getattr(part, "eqns", ()):
        values += [item.val for item in equation.invars if isinstance(item, Literal)]
        inner += equation.params.values()
    for value in values:
        dtype = value.dtype if isinstance(value, jax.Array) else float
        is_key = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    for item in inner:
        yield from _constants(item)
