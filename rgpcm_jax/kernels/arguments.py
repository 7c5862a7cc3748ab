"""Check the arguments of the public kernels. Values are checked too, unless they are traced."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.errors import InputError, InputTypeError
from rgpcm_jax.kernels.algebra import is_traced
from rgpcm_jax.kernels.block import PerComponent
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.kernels.params import AnyParams
from rgpcm_jax.kernels.ratio import Ratio

FAMILIES = ("gaussian", "t")
CONVERGE = 1000  # the most sweeps under inner_iter="converge"

BoundsLike = tuple[ArrayLike | None, ArrayLike | None] | Array | Ratio | None


def find_family(name: object) -> str:
    if not isinstance(name, str) or name.lower() not in FAMILIES:
        raise InputError(f"family must be 'gaussian' or 't', not {name!r}.")
    return name.lower()


def find_sweeps(inner_iter: object) -> int | None:
    """Return the maximum number of sweeps, or None for the model's default."""
    if inner_iter is None:
        return None
    if isinstance(inner_iter, str) and inner_iter == "converge":
        return CONVERGE
    if isinstance(inner_iter, Integral) and inner_iter is not True and int(inner_iter) > 0:
        return int(inner_iter)
    raise InputError(f"inner_iter must be a positive integer or 'converge', not {inner_iter!r}.")


def numbers(value: Any, name: str) -> Any:
    """Convert to an array of real numbers. It stays NumPy's unless it is JAX's or traced."""
    try:
        array = (
            value if isinstance(value, Array) else (jnp if is_traced(value) else np).asarray(value)
        )
        if array.dtype == object and array.ndim:  # a frame whose columns differ in type
            return array.astype(float)
        if any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            return array
    except (TypeError, ValueError):
        pass
    raise InputTypeError(f"{name} must be an array of numbers, not {_described(value)}.")


def _described(value: object) -> str:
    text = repr(value)
    return text if len(text) < 40 else f"this {type(value).__name__}"


def by_column(x: ArrayLike) -> Float[Array, "p n"]:
    rows = numbers(x, "x")
    if rows.ndim != 2 or not rows.size:
        raise InputError(f"x must have shape (rows, columns), not {rows.shape}.")
    rows = jnp.asarray(rows)
    dtype = rows.dtype if jnp.issubdtype(rows.dtype, jnp.floating) else jnp.result_type(float)
    return rows.astype(jnp.promote_types(dtype, jnp.float32)).T


def check_complete(x: ArrayLike, sample_weight: ArrayLike | None = None) -> None:
    if is_traced((x, sample_weight)):
        return
    broken = ~np.isfinite(np.asarray(numbers(x, "x"))).all(1)
    if (broken & (sample_weight is None or np.asarray(sample_weight) > 0)).any():
        raise InputError(
            "x has NaN or infinite values, and the kernels need complete rows. For missing cells, "
            "use fit with missing='em'."
        )


def non_negative(value: ArrayLike, name: str) -> Any:
    array = numbers(value, name)
    if not is_traced(array) and not ((np.asarray(array) >= 0) & np.isfinite(array)).all():
        raise InputError(f"{name} must be finite and at least 0.")
    return array


def one_number(value: ArrayLike, name: str, dtype: np.dtype) -> Array:
    array = non_negative(value, name)
    if array.shape:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return jnp.asarray(array, dtype)


def by_component(responsibilities: ArrayLike, x: Float[Array, "p n"]) -> PerComponent:
    z = numbers(responsibilities, "responsibilities")
    n = x.shape[1]
    if z.ndim != 2 or len(z) != n:
        raise InputError(
            f"responsibilities must have shape ({n}, components), not {z.shape}. Turn labels into "
            "them with jax.nn.one_hot, and use jax.vmap for several starts."
        )
    return jnp.asarray(non_negative(z, "responsibilities"), x.dtype).T


def check_not_labels(start: ArrayLike) -> None:
    if not is_traced(start) and np.shape(start)[1] == 1 and (np.asarray(start) != 1).any():
        raise InputError(
            "The start has one column, which is not all 1. Turn labels into responsibilities with "
            "jax.nn.one_hot."
        )


def row_weights(sample_weight: ArrayLike | None, x: Float[Array, "p n"]) -> Float[Array, " n"]:
    n = x.shape[1]
    if sample_weight is None:
        return jnp.ones(n, x.dtype)
    weights = non_negative(sample_weight, "sample_weight")
    if weights.shape != (n,):
        raise InputError(f"sample_weight must have shape ({n},), not {weights.shape}.")
    return jnp.asarray(weights, x.dtype)


def check_params(params: object, x: Float[Array, "p n"], name: str) -> None:
    if not isinstance(params, AnyParams):
        raise InputTypeError(
            f"{name} must be Params or StudentParams, such as a Fit's `params`, not "
            f"{_described(params)}."
        )
    g = np.size(params.weights)
    p = len(x)
    allowed: dict[str, list[tuple]] = {
        "weights": [(g,)],
        "means": [(g, p)],
        "eigenvalues": [(g, p)],
        "eigenvectors": [(g, p, p), (1, p, p)],
    }
    for field, shapes in allowed.items():
        value = getattr(params, field)
        if value is not None and np.shape(value) not in shapes:
            raise InputError(
                f"{name} has {field} of shape {np.shape(value)}, but {g} components and {p} "
                f"columns need {shapes[0]}."
            )


def bounds_array(bounds: BoundsLike, model: Model, g: int, x: Float[Array, "p n"]) -> Array:
    """Check the bounds, and return the lower and upper as an array (2,) or (2, G, p)."""
    if isinstance(bounds, Ratio) and not model.closed_form:
        raise InputError(f"bounds: Ratio does not support {model.name}. Give (lower, upper).")
    lower, upper = (None, None) if bounds is None or isinstance(bounds, Ratio) else _pair(bounds)
    lower = numbers(0.0 if lower is None else lower, "The lower bound")
    upper = numbers(np.inf if upper is None else upper, "The upper bound")
    if lower.size == upper.size == 1:
        lower = lower.reshape(())
        upper = upper.reshape(())
        shape = tuple[int, ...]()
    else:
        shape = g, len(x)
        for end in (lower, upper):
            _check_varying_end(end, model, g, len(x))
    check_order(lower, upper, "bounds")
    return jnp.stack([jnp.broadcast_to(jnp.asarray(end, x.dtype), shape) for end in (lower, upper)])


def _pair(bounds: Any) -> tuple[Any, Any]:
    is_sequence = isinstance(bounds, tuple | list) or np.ndim(bounds) > 0
    if not (is_sequence and len(bounds) == 2):
        raise InputError(
            f"bounds must be (lower, upper), a Ratio or None, not {_described(bounds)}. For a rule "
            "such as 'auto', pass the `bounds` of a Fit."
        )
    # Under `jit`, indexing a constant JAX array would trace it, and so escape the checks.
    lower, upper = (
        np.asarray(bounds) if isinstance(bounds, Array) and not is_traced(bounds) else bounds
    )
    return lower, upper


def _check_varying_end(end: Any, model: Model, g: int, p: int) -> None:
    """A bound may vary only where the model lets the eigenvalues differ."""
    shape = end.shape
    separable = model.closed_form or model.rule is None
    by_component = separable and not model.shares_eigenvalues
    by_axis = separable and not model.spherical
    most = (g if by_component else 1), (p if by_axis else 1)
    fits = all(size in (1, limit) for size, limit in zip(shape[::-1], most[::-1], strict=False))
    if len(shape) > 2 or not fits:
        raise InputError(
            f"bounds has an end of shape {shape}, and under {model.name} an end must broadcast "
            f"to {most}. A bound for each component has shape (G, 1), and needs a model whose "
            "components have their own eigenvalues: GI, VI, VV or VE."
        )
    ranked = model.orientation in ("own", "pooled") and shape and not is_traced(end)
    if ranked and (np.asarray(end)[..., 1:] < np.asarray(end)[..., :-1]).any():
        raise InputError(
            f"Under {model.name}, the kth bound in a row applies to the kth least eigenvalue, so "
            "bounds may not fall along a row. A bound for each component has shape (G, 1)."
        )


def check_order(lower: Any, upper: Any, name: str) -> None:
    if is_traced((lower, upper)):
        return
    lower, upper = np.broadcast_arrays(lower, upper)
    wrong = ~((lower >= 0) & (lower <= upper) & (upper > 0) & (lower < np.inf))
    if wrong.any():
        raise InputError(
            f"{name} must have 0 ≤ lower ≤ upper, with a finite lower and a positive upper bound, "
            f"not ({lower[wrong][0]:g}, {upper[wrong][0]:g})."
        )
