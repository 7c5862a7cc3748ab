"""The kernel of columns that follow a `Distribution`. With T the distribution's statistics,

    θ_g = estimate(Σ_i z_gi T(x_i) / Σ_i z_gi)

Where the columns are independent, the functions are applied to each alone, so that a row may lack
some. The sums of 1, x and x² over each column's observed cells are also kept, for summaries.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from math import prod
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpcm_jax.errors import InputError, InputTypeError
from rgpcm_jax.kernels.algebra import weighted_features
from rgpcm_jax.kernels.block import A, Bounds, Choice, Contribution, Density, Kernel, PerComponent
from rgpcm_jax.kernels.estep import LOG_ZERO
from rgpcm_jax.kernels.traced import Portable, Trace, shapes_of


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Portable):
    """How some columns are distributed within a component. Assign it to columns in `kinds`.

    The functions are pure `jax.numpy`. Each sees one row, of the p columns that have this kind, in
    the original units.

    If they give the same density for each column alone as for all together, the columns are
    independent, and a row may lack any of them. Otherwise a row that lacks one is clustered by its
    other columns, with a warning. float32 is refused where it would spoil the log-density.
    A start whose likelihood becomes NaN counts as degenerate.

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
            raise InputTypeError(
                f"A Distribution needs a name, such as 'gamma', not {self.name!r}."
            )
        for role, given in vars(self).items():
            if not (callable(given) or role == "name" or (role, given) == ("sample", None)):
                raise InputTypeError(f"{role} of {self.name!r} must be a function, not {given!r}.")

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


# A new built-in kind of column is one more entry here.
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


class Estimates(NamedTuple, Generic[A]):
    values: dict[str, A]  # θ, each with the components first
    means: A  # (G, groups, 1 + F): the sums divided by the counts; 0 for padding


class Sums(NamedTuple, Generic[A]):
    counts: A  # (G,) Σ z
    totals: A  # (G, groups, 1 + F): for each column, or for all together, Σ z [1, x, x², T(x)]


@dataclass(frozen=True)
class DistributionKernel(Kernel[Estimates, Sums]):
    summed: Trace
    estimate: Trace
    log_density: Trace
    column_axes: tuple[tuple[str, int], ...] | None  # of each parameter, if columns are independent
    dtype: np.dtype

    def features(self, cells: Float[Array, "p n"]) -> Float[Array, "groups F n"]:
        """Return [1, x, x², T(x)] for each group of columns, or 0 where it has a missing cell."""

        def one(row: Array) -> Array:
            parts = jnp.ones_like(row[:1]), row, row**2, *jax.tree.leaves(self.summed(row))
            found = jnp.concatenate([part.ravel() for part in parts])
            return jnp.where(jnp.isnan(row).any(), 0, found)

        return jax.vmap(jax.vmap(one, 1, 1))(self._grouped(cells))

    def density(self, params: Estimates, log_weights: Array) -> Density:
        values = {name: own[:, None] for name, own in params.values.items()}
        for name, axis in self.column_axes or ():
            values[name] = jnp.swapaxes(values[name], 1, 2 + axis)

        def one(values: dict[str, Array], row: Array) -> Array:
            log_f = self.log_density(values, row)
            return jnp.where(jnp.isnan(row).any(), 0, jnp.maximum(log_f, LOG_ZERO))

        def contribution(cells: Float[Array, "p n"]) -> Contribution:
            over_all = jax.vmap(jax.vmap(jax.vmap(one, (None, 1))), (0, None))
            logs = over_all(values, self._grouped(cells)).sum(1)
            f = self.features(cells)

            def sums(z: PerComponent) -> Sums:
                totals = weighted_features(f.reshape(-1, f.shape[2]), z)
                return Sums(z.sum(1), totals.reshape(-1, *f.shape[:2]))

            real = params.means[:, :, 0].any(1)[:, None]
            return Contribution(log_weights[:, None] + jnp.where(real, logs, 0), sums)

        return contribution

    def update(
        self, statistics: Sums, previous: object, bounds: Bounds | None, choice: Choice | None
    ) -> Estimates:
        """Take the M-step. A component with no cell in a column gets the pooled sums, made tiny."""
        counts, totals = statistics
        totals = jnp.where(totals[..., :1] > 0, totals, 1e-10 * totals.sum(0)[None] / counts.sum())
        shapes, tree = jax.tree.flatten(self.summed.result)
        ends = np.cumsum([0, *(prod(own.shape) for own in shapes)])

        def one(total: Array) -> dict[str, Array]:
            parts = jnp.split(total[len(total) - ends[-1] :] / total[0], ends[1:-1])
            mean = [part.reshape(own.shape) for part, own in zip(parts, shapes, strict=True)]
            return self.estimate(jax.tree.unflatten(tree, mean))

        values = jax.vmap(jax.vmap(one))(totals)
        for name, axis in self.column_axes or ():
            values[name] = jnp.swapaxes(values[name], 1, 2 + axis)
        means = jnp.where(counts[:, None, None] > 0, totals / counts[:, None, None], 0)
        return Estimates({name: own[:, 0] for name, own in values.items()}, means)

    def _grouped(self, cells: Float[Array, "p n"]) -> Float[Array, "groups k n"]:
        return cells[None] if self.column_axes is None else cells[:, None]


def kernel_of(
    distribution: Distribution, p: int, by_column: bool, dtype: np.dtype
) -> DistributionKernel:
    """Build the kernel. Raise `ValueError` on a wrong shape, or if `by_column` is impossible."""
    whole = _traces(distribution, p, dtype)
    if not by_column or p == 1:
        return DistributionKernel(*whole, None, dtype)
    single = _traces(distribution, 1, dtype)
    axes = []
    for name, own in whole[1].result.items():
        alone = getattr(single[1].result.get(name), "shape", None)
        sides = enumerate(own.shape)
        found = [k for k, n in sides if n == p and _with_one(own.shape, k) == alone]
        if len(found) != 1:
            raise InputError(f"The parameter {name!r} has no entry for each column.")
        axes.append((name, found[0]))
    return DistributionKernel(*single, tuple(axes), dtype)


def _with_one(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return *shape[:axis], 1, *shape[axis + 1 :]


def _traces(distribution: Distribution, p: int, dtype: np.dtype) -> tuple[Trace, Trace, Trace]:
    def traced(role: str, like: tuple, right: Callable[[object], bool], expected: str) -> Trace:
        function = getattr(distribution, role)
        if not right((found := function.trace(*like)).result):
            raise InputError(
                f"{function.label} gave the shape {shapes_of(found.result)} for {p} columns. "
                f"Expected {expected}."
            )
        return found

    def named(result: object) -> bool:
        each = result.items() if isinstance(result, dict) else ()
        return bool(each) and all(isinstance(k, str) and hasattr(v, "shape") for k, v in each)

    row = jax.ShapeDtypeStruct((p,), dtype)
    summed = traced("statistics", (row,), lambda found: bool(jax.tree.leaves(found)), "an array")
    estimate = traced("estimate", (summed.result,), named, "a dict of arrays, by their names")
    arguments = (estimate.result, row)
    number = "one number: the sum over the columns"
    log_density = traced("log_density", arguments, lambda r: getattr(r, "shape", 0) == (), number)
    return summed, estimate, log_density
