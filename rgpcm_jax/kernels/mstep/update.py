"""One M-step for any model: an orientation rule, then an eigenvalue rule."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rgpcm_jax.kernels.algebra import epsilon
from rgpcm_jax.kernels.moments import about
from rgpcm_jax.kernels.mstep import orientation, volumes
from rgpcm_jax.kernels.mstep.eigenvalues import (
    AVERAGES,
    Variances,
    Weights,
    clip_to_ratio,
    objective,
    pooled,
)
from rgpcm_jax.kernels.types import Bounds, Mixture, Moments
from rgpcm_jax.models import Model, Orientation


class Choice(NamedTuple):
    """Which of a `Structure`'s models a run has. These are traced, so they need no new program."""

    orientation: Any
    rule: Any
    pool: Any  # whether "own" stands in for "pooled", with W for every S_g
    sweeps: Any


class Structure(NamedTuple):
    """What an M-step is compiled for. Models that share one share their compile time too."""

    orientations: tuple[Orientation, ...]
    rules: tuple[str, ...]
    repeats: bool = False  # whether the axes and the eigenvalues may take several turns
    ratio: bool = False  # the upper bound is then the greatest ratio of two eigenvalues
    fixed: tuple[str, ...] = ()  # what keeps its previous value
    cholesky: bool = False  # whether to spare the eigenvectors where no bound binds

    @classmethod
    def of(cls, model: Model, sweeps: int) -> "Structure":
        rules = tuple(AVERAGES) if model.closed_form else (model.rule,)
        return cls((model.orientation,), rules, sweeps > 1)

    @property
    def closed_form(self) -> bool:
        return self.rules[0] in AVERAGES

    def choose(self, model: Model, sweeps: int) -> Choice:
        pool = model.orientation not in self.orientations
        axes = self.orientations.index("own" if pool else model.orientation)
        return Choice(axes, self.rules.index(model.rule), pool, sweeps)


def maximise(
    structure: Structure,
    choice: Choice,
    moments: Moments,
    previous: Mixture,
    bounds: Bounds,
    spectrum: Any = True,
) -> Mixture:
    """The parameters that best fit the moments.

    Unless the `spectrum` is asked for, a `cholesky` structure may give the triangular factors of
    `orientation.factor` in place of eigenvalues and eigenvectors.
    """
    if "means" in structure.fixed:
        moments = about(moments, previous.means)
    weights = shares = moments.counts / moments.counts.sum()
    if "weights" in structure.fixed:
        weights = previous.weights / previous.weights.sum()
    params = previous._replace(weights=weights, means=moments.means)
    if moments.noise_count is not None:
        noise_weight = moments.noise_count / (moments.counts.sum() + moments.noise_count)
        params = params._replace(weights=weights * (1 - noise_weight), noise_weight=noise_weight)
    if "covariances" in structure.fixed:
        return params

    def turn(eigenvalues: Variances, axes: Any) -> tuple[Variances, Variances, Any]:
        variances, axes = _orient(
            structure, choice, moments.scatter, shares, eigenvalues, axes, bounds, spectrum
        )
        return (
            variances,
            _eigenvalues(structure, choice, variances, shares, eigenvalues, bounds),
            axes,
        )

    if structure.repeats:
        eigenvalues, axes = _alternate(turn, previous, shares, choice.sweeps)
    else:
        _, eigenvalues, axes = turn(previous.eigenvalues, previous.eigenvectors)
    return params._replace(eigenvalues=eigenvalues, eigenvectors=axes)


def _orient(
    structure: Structure,
    choice: Choice,
    scatter: Array,
    shares: Weights,
    eigenvalues: Variances,
    axes: Any,
    bounds: Bounds,
    spectrum: Any,
) -> tuple[Variances, Any]:
    """The new axes D_g, and the variances along them."""
    if axes is None:
        return jnp.broadcast_to(scatter, eigenvalues.shape), None

    def decompose(matrices: Array, free_rule: str) -> tuple[Variances, Array]:
        if not structure.cholesky:
            return orientation.eigen(matrices, axes[: len(matrices)])
        # Any other rule averages the eigenvalues, so it has to know them.
        needed = spectrum | (choice.rule != structure.rules.index(free_rule))
        return orientation.factor(matrices, bounds, needed)

    def own() -> tuple[Variances, Array]:
        if len(structure.orientations) == 1 or "pooled" in structure.orientations:
            return decompose(scatter, "free")
        return decompose(jnp.where(choice.pool, orientation.pool(scatter, shares), scatter), "free")

    rules: dict[str, Callable[[], tuple[Variances, Array]]] = {
        "identity": lambda: (jnp.diagonal(scatter, axis1=1, axis2=2), axes),
        "pooled": lambda: decompose(orientation.pool(scatter, shares), "equal"),
        "own": own,
        "common": lambda: orientation.rotate_common(scatter, axes, eigenvalues, shares),
    }

    def branch(name: str) -> tuple[Variances, Array]:
        variances, new = rules[name]()
        return jnp.broadcast_to(variances, eigenvalues.shape), jnp.broadcast_to(new, axes.shape)

    return lax.switch(choice.orientation, [partial(branch, o) for o in structure.orientations])


def _eigenvalues(
    structure: Structure,
    choice: Choice,
    variances: Variances,
    shares: Weights,
    before: Variances,
    bounds: Bounds,
) -> Variances:
    """The best eigenvalues within the bounds, for these variances along the axes."""
    # Padding borrows the pooled variances, so that it stays finite and sways no rule.
    variances = jnp.where(shares[:, None] > 0, variances, pooled(variances, shares))
    if not structure.closed_form:
        solvers = {
            "equal_volume": lambda: volumes.equal_volume(variances, shares, bounds),
            "equal_shape": lambda: volumes.equal_shape(variances, shares, bounds, before),
        }
        return lax.switch(choice.rule, [solvers[rule] for rule in structure.rules])
    averages = lax.select_n(choice.rule, *(AVERAGES[r](variances, shares) for r in structure.rules))
    if structure.ratio:
        return clip_to_ratio(averages, shares, bounds[1])
    return jnp.clip(averages, bounds[0], bounds[1])


class _Turn(NamedTuple):
    eigenvalues: Variances
    axes: Any
    value: Array
    gained: Array
    turns: Array


def _alternate(turn: Callable, previous: Mixture, shares: Weights, most: Any) -> tuple[Array, Any]:
    """Update the axes and the eigenvalues in turn, `most` times or until they settle."""

    def step(last: _Turn) -> _Turn:
        variances, eigenvalues, axes = turn(last.eigenvalues, last.axes)
        value = objective(eigenvalues, variances, shares)
        gained = last.value - value > epsilon(value) ** 0.75
        return _Turn(eigenvalues, axes, value, gained, last.turns + 1)

    worst = jnp.full((), jnp.inf, shares.dtype)
    start = _Turn(previous.eigenvalues, previous.eigenvectors, worst, jnp.array(True), jnp.int32(0))
    return lax.while_loop(lambda last: last.gained & (last.turns < most), step, start)[:2]
