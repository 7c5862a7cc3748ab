"""The blocks of a fitted mixture, taken together, and how to load them from a saved model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from scipy.linalg import block_diag

from rgpcm_jax.blocks.categorical.block import FittedCategorical, open_categorical
from rgpcm_jax.blocks.distribution.block import FittedDistribution, open_distribution
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.specify import ABSENT, distribution_blocks, level_counts
from rgpcm_jax.data.categories import Categories
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Units
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.engine.block import Fitted, Specification
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Outside
from rgpcm_jax.kernels.models import Model, find_model
from rgpcm_jax.kernels.params import AnyParams, as_params
from rgpcm_jax.kernels.traced import traceable

F = TypeVar("F", bound=Fitted)


@dataclass(frozen=True, eq=False)
class FittedBlocks:
    """The parameters of a mixture in fitted units, and the columns that each block describes."""

    weights: np.ndarray
    blocks: tuple[Fitted, ...]
    units: Units
    columns: tuple[str, ...] | None = None  # the names of the numeric columns
    categories: Categories | None = None
    noise_weight: float | None = None
    fixed: tuple[str, ...] = ()

    @property
    def shares(self) -> np.ndarray:
        """The weights of the components, and then that of any noise."""
        return np.append(self.weights, self.noise_weight or [])

    @cached_property
    def gaussian(self) -> FittedGaussian:
        """The Gaussian block in the caller's numeric columns, or an empty one if there are none."""
        if isinstance(block := self.blocks[0], FittedGaussian):
            return block if self.units.projection is None else block.within(self.units.projection)
        return ABSENT.fitted(GaussianParams(*np.empty((2, len(self.weights), 0))))

    @property
    def categorical(self) -> FittedCategorical | None:
        """The block of the caller's categorical columns, without the hurdle indicators."""
        block = self.blocks[-1]
        sizes = self.categories.sizes if self.categories else ()
        if not (sizes and isinstance(block, FittedCategorical)):
            return None
        params = block.params._replace(values=block.params.values[:, : sum(sizes)])
        return replace(block, params=params, sizes=sizes)

    @property
    def hurdles(self) -> dict[tuple[int, float], np.ndarray]:
        """Each component's probability of each hurdle, keyed by the hurdle's column and value."""
        block = self.blocks[-1]
        ties = self.units.ties
        categories = self.categories
        if ties is None or not isinstance(block, FittedCategorical):
            return {}
        shares = block.by_column[len(categories.sizes) if categories else 0 :]
        return {
            (int(j), v): own[:, 1] for (j, v, *_), own in zip(ties.hurdles, shares, strict=False)
        }

    @cached_property
    def numbers(self) -> tuple[FittedGaussian, Units]:
        """The Gaussian block and units that `Fit` shows, with binary numeric columns added."""
        categories = self.categories
        block = self.categorical
        units = self.units
        if not (categories and categories.binary and block):
            return self.gaussian, units
        low, high = np.array([categories.levels[j] for j in categories.binary], float).T
        means, values, axes, nu, *_ = self.gaussian.params
        shares = block.params.values[:, 1::2]
        order = np.argsort(categories.used)

        def joined(numbers: np.ndarray, others: np.ndarray | float) -> np.ndarray:
            others = np.broadcast_to(others, (*numbers.shape[:-1], len(low)))
            return np.hstack([numbers, others])[..., order]

        if axes is not None:
            axes = np.array([block_diag(own, np.eye(len(low)))[order][:, order] for own in axes])
        means = joined(means, shares)
        values = joined(values, shares * (1 - shares))
        power = units.power and Power(*(joined(own, 1) for own in units.power))
        return (
            replace(self.gaussian, params=GaussianParams(means, values, axes, nu)),
            Units(joined(units.center, low), joined(units.scale, high - low), power),
        )

    @property
    def distributions(self) -> list[FittedDistribution]:
        return [block for block in self.blocks if isinstance(block, FittedDistribution)]

    def estimates(self, each: list[dict[str, np.ndarray]] | None = None) -> list[dict]:
        """Return each block's estimates in the original units, under unique names.

        If `each` is given, convert its estimates, which are in fitted units, instead.
        """
        found = each or [block.estimates() for block in self.blocks]
        if len(self.units.center):
            numbers = each[0] if each else self.gaussian.estimates()
            found = [self.units.original_estimates(numbers), *found[1:]]
        names = [name for own in found for name in own]
        for k, block in enumerate(self.distributions, bool(len(self.units.center))):
            prefix = f"{block.block.assignment.distribution.name}_"
            found[k] = {prefix * (names.count(n) > 1) + n: own for n, own in found[k].items()}
        return found

    @property
    def labels(self) -> list[str | int]:
        """Each column's name, or else its position, in the order of the blocks."""
        if self.categories is not None:
            return list(map(self.categories.label, self.categories.used))
        return list(self.columns or range(len(self.units.center)))

    @property
    def kinds(self) -> list[str]:
        """The kind of each column, in the order of `labels`."""
        others = self.categories or Categories(None, ())
        levels = ["ordinal" if j in others.binary else "categorical" for j in others.categorical]
        return [*self.units.kinds, *others.assigned.values(), *levels]

    @property
    def latent(self) -> list[str | int]:
        """The columns whose parameters are those of latent scores, not of the observed values."""
        return [self.labels[j] for j in (self.units.ties.columns if self.units.ties else ())]

    @property
    def level_shares(self) -> list[np.ndarray]:
        """The (G, levels) probabilities of each of the caller's categorical columns."""
        return self.categorical.by_column if self.categorical else []

    @property
    def spec(self) -> Specification:
        blocks = tuple(fitted.block for fitted in self.blocks)
        return Specification(blocks, self.noise_weight is not None, "weights" in self.fixed)

    @property
    def params(self) -> AnyParams:
        """A copy of the Gaussian block's parameters, as the public kernels take them."""
        block = jax.tree.map(np.copy, self.gaussian.in_full)
        return as_params(self.weights.copy(), block, self.noise_weight)


def fitted_block(working: F, units: Units) -> F:
    """Convert a block from working units to fitted ones. Only Gaussian columns have units."""
    if not isinstance(working, FittedGaussian):
        return working
    return working.affine(np.asarray(units.zero), units.size)


def working_block(fitted: F, units: Units) -> F:
    if not isinstance(fitted, FittedGaussian):
        return fitted
    return fitted.affine(-np.asarray(units.zero) / units.size, 1 / units.size)


def open_blocks(
    members: Mapping[str, Any], units: Units, categories: Categories | None, model: Model | None
) -> tuple[Fitted, ...]:
    """Rebuild the blocks of a saved model. Raise `ValueError` if its arrays are inconsistent."""
    found: list[Fitted] = [open_gaussian(members, units.fitted_ties, model)] if units.kinds else []
    count = members.get("n_hurdles", 0) + (len(categories.sizes) if categories else 0)
    found += [open_distribution(own, members) for own in distribution_blocks(categories, count)]
    if count:
        found.append(open_categorical(members["probabilities"], level_counts(categories, count)))
    return tuple(found)


def open_gaussian(
    members: Mapping[str, Any], ties: Ties | None = None, model: Model | None = None
) -> FittedGaussian:
    """Rebuild a saved Gaussian block. Raise `ValueError` if its arrays are inconsistent."""
    model = _model(members) if model is None else traceable(model)
    means = members["means"]
    values = members["eigenvalues"]
    axes, nu, directions = (members.get(name) for name in ("axes", "degrees_of_freedom", "span"))
    g, p = means.shape
    fixed = tuple(members.get("fixed", ()))
    nu = None if nu is None else np.array(nu, float)
    params = GaussianParams(means, values, axes, nu)
    span = None
    r = p
    if directions is not None:  # only pickles hold a span
        span = Span(means[0], directions)
        r = directions.shape[1]
        outside = Outside(values[0, 0], np.array(p - r))
        params = GaussianParams((means - means[0]) @ directions, values[:, -r:], axes, nu, outside)
    block = Gaussian(model, "gaussian" if nu is None else "t", p, fixed, span=span, ties=ties)
    shapes = [None] if block.running_model.diagonal else [(1, r, r), (g, r, r)]
    fitting = values.shape == (g, p) and getattr(axes, "shape", None) in shapes
    if not (fitting and (values > 0).all() and (nu is None or nu > 0)):
        raise InputError("its arrays do not fit together")
    return FittedGaussian(block, params, model, span)


def _model(members: Mapping[str, Any]) -> Model:
    """Rebuild the `Model`. A user's rule is not saved, since prediction does not need it."""
    if "orientation" not in members:
        return find_model(members["model"])
    name, axes, count = (members[k] for k in ("model", "orientation", "n_covariance_parameters"))
    model = Model(name, orientation=axes, eigenvalues="free", n_parameters=lambda *_: count)
    return find_model(model)
