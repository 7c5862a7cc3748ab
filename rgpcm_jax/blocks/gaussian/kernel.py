"""The Gaussian block inside a program: its kernel, encoder, cost and numerical checks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rgpcm_jax.blocks.gaussian import moments as arithmetic
from rgpcm_jax.blocks.gaussian.estep import bands, direct, features, intervals, linear
from rgpcm_jax.blocks.gaussian.estep.densities import blanks_of, columns_of, log_peaks, next_degrees
from rgpcm_jax.blocks.gaussian.mstep.eigenvalues import AVERAGES
from rgpcm_jax.blocks.gaussian.mstep.orientation import FEW_COLUMNS
from rgpcm_jax.blocks.gaussian.mstep.update import Rules, maximise
from rgpcm_jax.blocks.gaussian.small import batch_last, dot
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.gaussian.types import WIDTHS, Cells, GaussianParams, Intervals, Moments, Sums
from rgpcm_jax.blocks.models import Model
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.em.algebra import barrier, epsilon, least_variance
from rgpcm_jax.em.block import (
    Bounds,
    Choice,
    Context,
    Contribution,
    Cost,
    Density,
    EStepResult,
    Health,
    Kernel,
    Scalar,
)
from rgpcm_jax.em.mixture import penalty

Form = Literal["direct", "intervals", "features", "fused", "bands", "linear"]
DENSITIES: dict[Form, Callable[[GaussianParams, Array], Density]] = {
    "direct": lambda params, peaks: partial(direct.contribution, params, peaks),
    "intervals": intervals.density,
    "features": features.density,
    "fused": partial(features.density, fused=True),
    "bands": bands.density,
    "linear": linear.density,
}


@dataclass(frozen=True)
class GaussianKernel(Kernel[GaussianParams, Moments]):
    form: Form = "direct"
    rules: Rules = Rules()
    width: int | None = None  # if the columns are padded

    @property
    def fast(self) -> bool:
        """True if the E-step trades precision for speed, which `finish` must then monitor."""
        return self.form not in ("direct", "intervals")

    def density(self, params: GaussianParams, log_weights: Array) -> Density:
        within = DENSITIES[self.form](params, log_peaks(params, log_weights))

        def contribution(cells: Cells) -> Contribution:
            found = within(cells)._replace(series=self.fast and self.form != "fused")
            if params.outside is None:
                return found
            assert cells.outside is not None
            variance, directions = params.outside
            deviance = directions * jnp.log(2 * jnp.pi * variance) + cells.outside / variance
            return found._replace(log_joint=found.log_joint - deviance[None] / 2)

        return contribution

    def finish(self, sums: Sums, params: GaussianParams, real: Array) -> EStepResult[Moments]:
        moments, loglik = self._moments(sums, params)
        degenerate, losing_digits, imprecise = examine(params, real, self.rules.on_gpu)
        health = Health(degenerate, losing_digits & self.fast, imprecise & self.fast)
        gain = ecme_step(params, moments)[1]
        return EStepResult(moments, loglik, health, extremes(params, real), gain)

    def _moments(self, sums: Sums, params: GaussianParams) -> tuple[Moments, Scalar | float]:
        if self.form == "linear":
            return linear.pooled_moments(sums, params)
        if self.fast:
            sums = (bands.unpack if self.form == "bands" else features.unpack)(sums, params)
        moments = arithmetic.to_moments(sums, None if self.fast else params.means)
        if self.rules.criterion is None or params.n_unused is None:
            return moments, 0.0
        price = penalty(self.rules.criterion, moments.counts.sum(), jnp.log)
        return moments, params.n_unused * price / 2

    def update(
        self, statistics: Moments, previous: GaussianParams, bounds: Bounds, choice: Choice
    ) -> GaussianParams:
        return maximise(self.rules, choice, statistics, previous, bounds)

    def accelerate(
        self, params: GaussianParams, statistics: Moments, earlier: Moments, momentum: Scalar
    ) -> tuple[GaussianParams, Moments]:
        """Extend EM's last step. No weight may fall by more than half, but a mean may cross 0."""
        ahead = jax.tree.map(lambda a, b: a + momentum * (a - b), statistics, earlier)
        counts = jnp.maximum(ahead.counts, statistics.counts / 2)
        return ecme_step(params, statistics)[0], ahead._replace(counts=counts)

    def blend(self, running: Moments, batch: Moments, step_size: Scalar) -> Moments:
        return arithmetic.blend(running, batch, step_size)


def ecme_step(params: GaussianParams, statistics: Moments) -> tuple[GaussianParams, Scalar | None]:
    """Propose new degrees of freedom for t components, with the predicted gain in log L."""
    nu, tails = params.degrees_of_freedom, statistics.tails
    if nu is None or tails is None:
        return params, None
    new = next_degrees(nu, tails.score, statistics.counts.sum(), columns_of(params))
    return params._replace(degrees_of_freedom=new), tails.score * (new - nu) / 2


def extremes(params: GaussianParams, real: Array) -> Bounds:
    counted = real[:, None] & (jnp.arange(params.means.shape[1]) >= blanks_of(params))[None]
    least = jnp.where(counted, params.eigenvalues, jnp.inf).min()
    least = least if params.outside is None else params.outside.variance
    return jnp.stack([least, jnp.where(counted, params.eigenvalues, 0).max()])


# Beyond this many columns, a chunk's features outgrow the processor's cache.
FEATURE_COLUMNS = 64


@dataclass(frozen=True)
class Encode:
    p: int  # the block's columns, which come first
    max_missing: int = 0
    span: Span | None = None
    width: int | None = None  # with the blank columns
    ties: Ties | None = None
    squares: Literal["diagonal", "full"] | None = None
    reach: float = np.inf  # larger rows are shrunk to this, or squared distances would overflow

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> Cells[np.ndarray]:
        x, p = x[..., : self.p, :], self.width or self.p
        missing_at = squares = outside = intervals = None
        if self.ties is not None:
            x, intervals = self._intervals(x, self.ties)
        if blanks := p - x.shape[-2]:
            x = np.concatenate([np.zeros((*x.shape[:-2], blanks, x.shape[-1]), x.dtype), x], -2)
        if self.max_missing and intervals is None:
            missing, slots = np.isnan(x), min(p, 1 << (self.max_missing - 1).bit_length())
            first = np.argsort(~missing, axis=-2, kind="stable")[..., :slots, :]
            unused = p + np.arange(slots)[:, None]
            missing_at = np.where(np.take_along_axis(missing, first, -2), first, unused)
            missing_at = missing_at.astype(np.int32)
            x = np.where(missing, 0, x)
        if self.reach < np.inf and not np.abs(x).max() <= self.reach:
            x = np.nan_to_num(x)
            x = x / np.maximum(np.abs(x).max(-2, keepdims=True), self.reach) * self.reach
        if self.span is not None:
            x, outside = self.span.project(x)
        if self.squares:
            weighted = x * weights[..., None, :]
            squares = weighted @ x.mT if self.squares == "full" else (weighted * x).sum(-1)
        return Cells(x, missing_at, squares, outside, intervals)

    def _intervals(self, x: np.ndarray, ties: Ties) -> tuple[np.ndarray, Intervals[np.ndarray]]:
        """Split the exact cells from the intervals. A padded program has room for every column."""
        *chunks, p, n = x.shape
        lower, upper = (end.mT for end in ties.intervals(x.mT))
        others = np.setdiff1d(np.arange(p * bool(self.max_missing)), ties.columns)
        inexact = np.append(ties.columns, others)
        k, count = self.width or len(inexact), len(inexact)
        ends, columns = np.zeros((2, *chunks, k, n), x.dtype), np.zeros((*chunks, k), np.int32)
        ends[..., :count, :] = lower[..., inexact, :], upper[..., inexact, :]
        columns[..., :count] = inexact + (self.width or p) - p
        used = np.full(chunks, count, np.int32)
        return np.where(lower < upper, 0, x), Intervals(ends[0], ends[1], columns, used)


def rules_of(model: Model, sweeps: int) -> Rules:
    names = tuple(AVERAGES) if model.closed_form else (model.rule or "custom",)
    return Rules(model.orientation, names, sweeps > 1)


def pick(rules: Rules, model: Model, sweeps: int, blanks: int = 0) -> tuple[tuple, tuple]:
    """Return the two parts of a model's `Choice`, in the order in which `maximise` reads it."""
    rule = rules.eigenvalues.index(model.rule or "custom")
    kind = (model.orientation == name for name in ("pooled", "columns", "common"))
    own = *AVERAGES.get(model.rule or "", (False, False)), *kind
    return (sweeps, 0 if model.closed_form else rule, blanks), own


def choose_kernel(
    model: Model, rules: Rules, p: int, context: Context, is_t: bool, sweeps: int | None, tied: bool
) -> GaussianKernel:
    """Choose a model's kernel, generalising its `rules` where other models can then share it."""
    form: Form = (
        "intervals" if tied else "direct" if context.exact or context.max_missing else "features"
    )
    # Several runs share the cost of making the features.
    most = FEATURE_COLUMNS * (2 if context.runs_each > 2 else 1)
    form = "bands" if form == "features" and not model.diagonal and p > most else form
    one_sweep = context.momentum and p <= WIDTHS[-1] and not context.on_gpu
    rules = rules._replace(one_sweep=one_sweep, on_gpu=context.on_gpu)
    if model.rule is None:  # it shares with no other model, and sees no blank columns
        return GaussianKernel("fused" if context.on_gpu and form == "features" else form, rules)
    if not (model.closed_form or context.on_gpu):
        rules = rules._replace(eigenvalues=("equal_shape", "equal_volume"))
        rules = rules._replace(repeats=context.standard or model.orientation == "common")
    if context.standard:
        # A short race gains less from a program for the diagonal models than compiling it costs.
        alone = not is_t and (context.runs_each > 3 or context.n_models == 1)
        return _standard(model, rules, p, form, alone, sweeps)
    # One wide batch for seven models, at the price of decomposing matrices that some do not need.
    simple = model.closed_form and model.orientation != "common"
    if context.on_gpu and form == "features":
        form = "fused"
    shares_program = context.n_models > 1 or model.orientation == "own"
    if context.on_gpu and simple and shares_program and p <= WIDTHS[-1] and not tied:
        return GaussianKernel(form, rules._replace(orientation="any"))
    # Among other diagonal models, 1I and EI would gain too little for a program of their own.
    alone = not model.diagonal or context.n_models == 1
    plain = context.plain and not (is_t or rules.criterion) and form not in ("direct", "intervals")
    if model.shares_covariance and alone and plain:
        form = "linear"
    return GaussianKernel(form, rules)


def _standard(
    model: Model, rules: Rules, p: int, form: Form, alone: bool, sweeps: int | None
) -> GaussianKernel:
    """Choose a kernel for many models and widths. If `alone`, diagonal models may get their own."""
    maskable = model.closed_form and not rules.ratio
    width = next(width for width in WIDTHS if width >= p) if maskable else None
    if model.diagonal and p > FEW_COLUMNS and form == "features" and alone:
        return GaussianKernel(form, rules, width)
    rules = rules._replace(orientation="any", repeats=rules.repeats or (sweeps or 1) > 1)
    return GaussianKernel(form, rules, width)


def cost_of(orientation: str | None, form: Form, p: int, max_missing: int, hidden: int) -> Cost:
    """Estimate one component's time and memory. `hidden` counts the columns with intervals."""
    direct, max_missing = form in ("direct", "intervals"), 0 if hidden else max_missing
    entries = hidden if orientation == "columns" else hidden**2
    if form == "linear":
        products = p + 1
    elif orientation == "columns":
        products = 2 * p * (4 if direct else 1)
    elif direct:
        products = p * (p + 40) + 40 * max_missing * (p + max_missing**2)
    else:
        products = (p + 1) * (p + 2) // 2
    row_cells = 4 + p * (form == "bands")
    row_cells = 4 * (p + 2 * max_missing * (p + 2 * max_missing)) if direct else row_cells
    return Cost(
        row_seconds=4e-9 + 1e-10 * products + hidden * (5e-8 + 5e-10 * entries),
        seconds=1e-7 * p**2 * (orientation in ("common", "own", "any")) / 3,
        shared_seconds=1e-7 * p**2 * (orientation == "pooled"),
        row_bytes=8 * (row_cells + 4 * entries),
        bytes=8 * p * (10 if orientation == "columns" else 10 + 6 * p),
        serial=int(hidden > 0),
    )


# A mean this many squared widths from the origin costs the fast E-step digits that the direct
# one keeps.
FAR = 1e3


def examine(params: GaussianParams, real: Bool[Array, " G"], fused: bool = False) -> Health:
    """Judge each component by its own condition and mean, so that a tight cluster survives.

    With P = Σ⁻¹, Σ_k Σ_kk P_kk measures the condition of the correlation matrix, and Σ_k μ_k² P_kk
    the mean's size in the component's own widths. Neither depends on the columns' units.
    """
    values, eps = params.eigenvalues, epsilon(params.eigenvalues)
    if params.axes is None:
        variance, precision = values, 1 / values
    elif fused:
        variance, precision = ((params.axes**2 * v[:, None]).sum(2) for v in (values, 1 / values))
    else:
        axes = jnp.broadcast_to(params.axes, (*values.shape, values.shape[1]))
        variance, precision = (diagonal.T for diagonal in _diagonals(axes.T, values.T))
    condition = (variance * precision).sum(1)
    distance = (params.means**2 * precision).sum(1)

    positive = (values > least_variance(values) ** 0.9).all(1)
    sound = positive & (condition < eps**-0.75) & (distance < (100 * eps) ** -2)
    allowed = 1e-9 if values.dtype == jnp.float64 else 1e-3  # error in a row's log-density
    cancels = ~(eps * (condition + distance) < allowed) | ~positive
    far = cancels & (params.means**2 > FAR * variance).any(1)
    return Health((real & ~sound).any(), (real & cancels).any(), (real & far).any())


@batch_last
def _diagonals(axes: Float[Array, "p p B"], values: Float[Array, "p B"]) -> tuple[Array, Array]:
    """Σ_kk and P_kk, from the axes as rows."""
    squares, values = barrier((axes**2, values))
    return barrier((dot(squares, values[:, None]), dot(squares, (1 / values)[:, None])))
