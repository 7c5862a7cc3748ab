"""Choose the kernel that a model gets, and put the rows in the form that it takes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rgpcm_jax.blocks.gaussian.kernel import Form, GaussianKernel
from rgpcm_jax.blocks.gaussian.models import Model
from rgpcm_jax.blocks.gaussian.mstep.orientation import FEW_COLUMNS
from rgpcm_jax.blocks.gaussian.mstep.update import Rules
from rgpcm_jax.blocks.gaussian.padding import WIDTHS
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.gaussian.types import Cells, Intervals
from rgpcm_jax.em.block import Cost, Work
from rgpcm_jax.problem.ties import Ties

# Beyond this many columns, a chunk's features outgrow the processor's cache.
FEATURE_COLUMNS = 64


@dataclass(frozen=True)
class Encode:
    p: int  # the block's columns, which come first
    gaps: int = 0
    span: Span | None = None
    width: int | None = None  # with the blank columns
    ties: Ties | None = None
    squares: Literal["diagonal", "full"] | None = None
    reach: float = np.inf  # a row beyond it is drawn in, or its squared distance would overflow

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> Cells[np.ndarray]:
        x, p = x[..., : self.p, :], self.width or self.p
        gaps = squares = outside = intervals = None
        if self.ties is not None:
            x, intervals = self._intervals(x, self.ties)
        if blanks := p - x.shape[-2]:
            x = np.concatenate([np.zeros((*x.shape[:-2], blanks, x.shape[-1]), x.dtype), x], -2)
        if self.gaps and intervals is None:
            missing, slots = np.isnan(x), min(p, 1 << (self.gaps - 1).bit_length())
            first = np.argsort(~missing, axis=-2, kind="stable")[..., :slots, :]
            unused = p + np.arange(slots)[:, None]
            gaps = np.where(np.take_along_axis(missing, first, -2), first, unused).astype(np.int32)
            x = np.where(missing, 0, x)
        if self.reach < np.inf and not np.abs(x).max() <= self.reach:
            x = np.nan_to_num(x)
            x = x / np.maximum(np.abs(x).max(-2, keepdims=True), self.reach) * self.reach
        if self.span is not None:
            x, outside = self.span.project(x)
        if self.squares:
            weighted = x * weights[..., None, :]
            squares = weighted @ x.mT if self.squares == "full" else (weighted * x).sum(-1)
        return Cells(x, gaps, squares, outside, intervals)

    def _intervals(self, x: np.ndarray, ties: Ties) -> tuple[np.ndarray, Intervals[np.ndarray]]:
        """The exact cells, and the others. A padded program has room for every column."""
        *chunks, p, n = x.shape
        lower, upper = (end.mT for end in ties.intervals(x.mT))
        some = np.append(ties.columns, np.setdiff1d(np.arange(p * bool(self.gaps)), ties.columns))
        k, count = self.width or len(some), len(some)
        ends, columns = np.zeros((2, *chunks, k, n), x.dtype), np.zeros((*chunks, k), np.int32)
        ends[..., :count, :] = lower[..., some, :], upper[..., some, :]
        columns[..., :count] = some + (self.width or p) - p
        used = np.full(chunks, count, np.int32)
        return np.where(lower < upper, 0, x), Intervals(ends[0], ends[1], columns, used)


def choose_kernel(
    model: Model, rules: Rules, p: int, work: Work, heavy: bool, sweeps: int | None, tied: bool
) -> GaussianKernel:
    """The kernel for a model whose own `rules` these are, widened where it can be shared."""
    form: Form = "intervals" if tied else "direct" if work.exact or work.gaps else "features"
    # Several runs share the cost of making the features.
    most = FEATURE_COLUMNS * (2 if work.runs_each > 2 else 1)
    form = "bands" if form == "features" and not model.diagonal and p > most else form
    one_sweep = work.momentum and p <= WIDTHS[-1] and not work.accelerated
    rules = rules._replace(one_sweep=one_sweep, accelerated=work.accelerated)
    if model.rule is None:  # it shares with no other model, and sees no blank columns
        return GaussianKernel("fused" if work.accelerated and form == "features" else form, rules)
    if not (model.closed_form or work.accelerated):
        rules = rules._replace(eigenvalues=("equal_shape", "equal_volume"))
        rules = rules._replace(repeats=work.standard or model.orientation == "common")
    if work.standard:
        # A short race gains less from a program for the diagonal models than compiling it costs.
        alone = not heavy and (work.runs_each > 3 or work.n_models == 1)
        return _standard(model, rules, p, form, alone, sweeps)
    # One wide batch for seven models, at the price of decomposing matrices that some do not need.
    simple = model.closed_form and model.orientation != "common"
    if work.accelerated and form == "features":
        form = "fused"
    joins = work.n_models > 1 or model.orientation == "own"  # which decomposes every matrix anyway
    if work.accelerated and simple and joins and p <= WIDTHS[-1] and not tied:
        return GaussianKernel(form, rules._replace(orientation="any"))
    # Among other diagonal models, 1I and EI would gain too little for a program of their own.
    alone = not model.diagonal or work.n_models == 1
    if (
        model.shares_covariance
        and alone
        and work.plain
        and not (heavy or rules.criterion)
        and form in ("features", "fused", "bands")
    ):
        form = "linear"
    return GaussianKernel(form, rules)


def _standard(
    model: Model, rules: Rules, p: int, form: Form, alone: bool, sweeps: int | None
) -> GaussianKernel:
    """One kernel for many models and widths, unless diagonal ones may be `alone`."""
    maskable = model.closed_form and not rules.ratio
    width = next(width for width in WIDTHS if width >= p) if maskable else None
    if model.diagonal and p > FEW_COLUMNS and form == "features" and alone:
        return GaussianKernel(form, rules, width)
    rules = rules._replace(orientation="any", repeats=rules.repeats or (sweeps or 1) > 1)
    return GaussianKernel(form, rules, width)


def cost_of(orientation: str | None, form: Form, p: int, gaps: int, hidden: int) -> Cost:
    """`hidden` counts the columns that have intervals."""
    direct, gaps = form in ("direct", "intervals"), 0 if hidden else gaps
    entries = hidden if orientation == "columns" else hidden**2
    if form == "linear":
        products = p + 1
    elif orientation == "columns":
        products = 2 * p * (4 if direct else 1)
    else:
        products = p * (p + 40) + 40 * gaps * (p + gaps**2) if direct else (p + 1) * (p + 2) // 2
    row_cells = 4 * (p + 2 * gaps * (p + 2 * gaps)) if direct else 4 + p * (form == "bands")
    return Cost(
        row_seconds=4e-9 + 1e-10 * products + hidden * (5e-8 + 5e-10 * entries),
        seconds=1e-7 * p**2 * (orientation in ("common", "own", "any")) / 3,
        shared_seconds=1e-7 * p**2 * (orientation == "pooled"),
        row_bytes=8 * (row_cells + 4 * entries),
        bytes=8 * p * (10 if orientation == "columns" else 10 + 6 * p),
        serial=int(hidden > 0),
    )
