"""The Gaussian block on the host during fitting, with its padding and its check for outliers."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from rgpcm_jax.blocks.gaussian.estep.densities import FIRST_DEGREES
from rgpcm_jax.blocks.gaussian.first_moments import moments_of
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.kernel import Encode, GaussianKernel, choose_kernel, cost_of
from rgpcm_jax.blocks.gaussian.mstep.custom import check_values, traced_rule
from rgpcm_jax.blocks.gaussian.mstep.update import Rules
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.gaussian.types import (
    BLANK_VARIANCE,
    WIDTHS,
    GaussianParams,
    Moments,
    Outside,
    Tails,
)
from rgpcm_jax.blocks.models import Model, find_model
from rgpcm_jax.data.constraints import Ratio
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.sample import many_rows
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.em.block import (
    Arrangement,
    Block,
    LogPrior,
    Part,
    Piece,
    Work,
    pad_components,
    penalty,
)
from rgpcm_jax.em.kernel import Kernel
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.traced import UserFunction

Params = GaussianParams[np.ndarray]
Found = Moments[np.ndarray]


@dataclass(frozen=True, eq=False)
class Gaussian(Block):
    """Gaussian or t components in `p` columns, with the covariances of one `model`."""

    model: Model
    family: str
    p: int
    fixed: tuple[str, ...] = ()
    inner_iter: int | None = None
    ratio: float | None = None  # the c of a `Ratio`
    variances: np.ndarray | None = None  # of the columns, for a start's missing cells
    span: Span | None = None
    ties: Ties | None = None  # the values that stand for intervals
    criterion: str | None = None  # the criterion that sets columns aside under EI and VI, if any
    size: float = 1.0  # the working unit, in fitted units

    def with_options(self, options: Options) -> Self:
        ratio = options.bounds.c if isinstance(options.bounds, Ratio) else None
        fixed = options.fixed
        free = self.model.closed_form and not (ratio or set(fixed) - {"weights"})
        criterion = options.column_criterion if free else None
        return replace(
            self, fixed=fixed, inner_iter=options.inner_iter, ratio=ratio, criterion=criterion
        )

    @property
    def chooses(self) -> bool:
        return self.criterion is not None and self.model.name in ("EI", "VI")

    @property
    def running_model(self) -> Model:
        """The model that the kernel runs: VV if covariances are fixed, as they may be anything."""
        return find_model("VV") if "covariances" in self.fixed else self.model

    @property
    def width(self) -> int:
        """The number of columns that the kernel sees."""
        return self.p if self.span is None else self.span.directions.shape[1]

    @property
    def start_key(self) -> Hashable:
        return self.running_model.diagonal, self.span

    @property
    def is_t(self) -> bool:
        return self.family == "t"

    def n_parameters(self, g: int) -> int:
        counts = {"means": g * self.p, "covariances": self.model.n_parameters(g, self.p)}
        return sum(n for part, n in counts.items() if part not in self.fixed) + self.is_t

    def arrange(self, work: Work) -> Arrangement:
        model, p = self.running_model, self.width
        sweeps, held = model.sweeps(self.inner_iter), tuple(f for f in self.fixed if f != "weights")
        rules = Rules.of(model, sweeps)
        rules = rules._replace(ratio=bool(self.ratio), fixed=held, criterion=self.criterion)
        if isinstance(rule := model.eigenvalues, UserFunction):
            rules = rules._replace(custom=traced_rule(rule, work.components, p, work.dtype))
        hidden = 0 if self.ties is None else p if work.max_missing else len(self.ties.columns)
        kernel = choose_kernel(model, rules, p, work, self.is_t, self.inner_iter, hidden > 0)
        encode = Encode(self.p, work.max_missing, self.span, kernel.width, self.ties)
        if kernel.form == "linear":
            encode = replace(encode, squares="diagonal" if model.diagonal else "full")
        cost = cost_of(
            kernel.rules.orientation, kernel.form, kernel.width or p, work.max_missing, hidden
        )
        shared, own = kernel.rules.pick(model, sweeps, (kernel.width or p) - p)
        own += (round(np.log2(self.size)),) * bool(rules.custom)
        return Arrangement(kernel, encode, cost, shared, own, self.is_t)

    def first_statistics(self, pieces: Iterable[Piece]) -> Found:
        pieces = ((values[..., : self.p], z) for values, z in pieces)
        if (span := self.span) is not None:
            pieces = ((values @ span.directions, z) for values, z in pieces)
        variances = np.ones(self.p) if self.variances is None else self.variances
        return moments_of(pieces, self.running_model.diagonal, variances)

    def begin(self, statistics: Found, previous: Params | None) -> tuple[Params, Found]:
        """Start common axes at the eigenvectors of W. Other axes need no starting value."""
        model, (counts, means, scatter, tails) = self.running_model, statistics
        if model.diagonal and scatter.ndim == 4:
            scatter = np.diagonal(scatter, axis1=2, axis2=3)
        (count, g, p), axes = means.shape, None
        if self.is_t and tails is None:
            tails = Tails(counts, np.zeros(count))
        if previous is None:
            if model.orientation == "common":
                axes = np.linalg.eigh(np.nan_to_num(pool(scatter, counts)))[1]
            elif not model.diagonal:
                axes = np.broadcast_to(
                    np.eye(p), (count, g if model.orientation == "own" else 1, p, p)
                )
            nu = np.full(count, FIRST_DEGREES) if self.is_t else None
            outside = Outside(np.ones(count), np.full(count, self.p - p)) if self.span else None
            previous = GaussianParams(means, np.ones_like(means), axes, nu, outside)
        ratio = np.full(count, float(self.ratio)) if self.ratio else None
        previous = previous._replace(
            n_unused=np.zeros(count) if self.criterion else None, ratio=ratio
        )
        return previous, Moments(counts, means, scatter, tails)

    def pad(self, part: Part[Params, Found], kernel: Kernel, g: int) -> Part[Params, Found]:
        """Pad to the kernel's shapes. A shared program has those of its most general model."""
        assert isinstance(kernel, GaussianKernel)
        params, moments = part
        frames = 0 if params.axes is None else params.axes.shape[1]
        frames = g if frames > 1 or kernel.rules.orientation in ("own", "any") else frames
        if moments is not None:
            moments = pad_moments(moments, g, kernel.width or self.width, frames > 0)
            if kernel.form == "linear":
                moments = moments._replace(scatter=pool(moments.scatter, moments.counts))
        return Part(pad_params(params, g, kernel.width, frames), moments)

    def unpad(self, part: Part[Params, Found]) -> Part[Params, Found]:
        (params, moments), model = part, self.running_model
        assert moments is not None
        frames = {"columns": 0, "own": params.means.shape[1]}.get(model.orientation, 1)
        return Part(*unpad(params, moments, self.width, frames))

    def scorer(self, params: Params, work: Work, dtype: np.dtype) -> tuple[Arrangement, Params]:
        params = params._replace(n_unused=None, ratio=None)
        span, ties = self.span, self.ties if self.ties or work.max_missing else None
        kernel = GaussianKernel("direct" if ties is None else "intervals")
        if span is not None and (work.max_missing or work.standard):
            params, span = take(span.in_full(take(params, 0)), None), None
        if work.standard:
            width = next(width for width in WIDTHS if width >= self.p)
            kernel = GaussianKernel(kernel.form, Rules("own"), width)
        least = params.eigenvalues if params.outside is None else params.outside.variance
        reach = float(np.finfo(dtype).max ** 0.45 * np.sqrt(least.min()))
        encode = Encode(self.p, work.max_missing, span, kernel.width, ties, reach=reach)
        return Arrangement(kernel, encode), params

    def check(self, params: Params) -> None:
        if isinstance(rule := self.running_model.eigenvalues, UserFunction):
            check_values(params.eigenvalues * self.size**2, rule.label)

    def log_prior(self, params: Params, n: np.ndarray) -> LogPrior:
        if self.criterion is None or params.n_unused is None:
            return LogPrior()
        return LogPrior(params.n_unused * penalty(self.criterion, n, np.log) / 2, params.n_unused)

    def fitted(self, params: Params) -> FittedGaussian:
        params = jax.tree.map(
            lambda a: np.array(a, float), params._replace(n_unused=None, ratio=None)
        )
        return FittedGaussian(self, params, self.model, self.span)

    def rows_needed(
        self, params: Params, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> np.ndarray:
        needed = np.where((params.eigenvalues < floor[:, None, None]).any(2), many_rows(self.p), 0)
        if not no_outliers.any():
            return needed
        return np.maximum(needed, no_outliers[:, None] * rows_if_outliers(params, counts))


def pad_params(
    params: GaussianParams[np.ndarray], g: int, width: int | None, frames: int
) -> GaussianParams[np.ndarray]:
    """Pad to `g` components, `frames` matrices of axes and, if given, `width` columns."""
    means, eigenvalues, axes, *_ = params
    (count, _, p), dtype = means.shape, means.dtype
    size = width or p
    if frames:
        whole = np.empty((count, frames, size, size), dtype)
        whole[:] = np.eye(size)
        if axes is not None:  # shared axes are copied for every component
            whole[:, : frames if axes.shape[1] == 1 else axes.shape[1], -p:, -p:] = axes
        axes = whole
    blanks = None if width is None else np.full(count, width - p, dtype)
    means, eigenvalues = _pad(means, g, size), _pad(eigenvalues, g, size, BLANK_VARIANCE)
    return params._replace(means=means, eigenvalues=eigenvalues, axes=axes, blanks=blanks)


def pad_moments(moments: Moments[np.ndarray], g: int, size: int, full: bool) -> Moments[np.ndarray]:
    counts, means, scatter, tails = moments
    if full and scatter.ndim == 3:
        scatter = scatter[..., None] * np.eye(means.shape[2], dtype=means.dtype)
    tails = tails and Tails(pad_components(tails.weighted_counts, g), tails.score)
    return Moments(pad_components(counts, g), _pad(means, g, size), _pad(scatter, g, size), tails)


def unpad(
    params: GaussianParams[np.ndarray], moments: Moments[np.ndarray], p: int, frames: int
) -> tuple[GaussianParams[np.ndarray], Moments[np.ndarray]]:
    """Cut to the `p` real columns and `frames` matrices of axes. W may stand for every S_g."""
    means, eigenvalues, axes, *_ = params
    axes = axes[:, :frames, -p:, -p:] if axes is not None and frames else None
    scatter = moments.scatter
    if scatter.ndim == 4:
        scatter = scatter[..., -p:, :] if frames else np.diagonal(scatter, 0, 2, 3)
    scatter = np.broadcast_to(scatter[..., -p:], (*moments.counts.shape, *[p] * (scatter.ndim - 2)))
    return (
        params._replace(
            means=means[..., -p:], eigenvalues=eigenvalues[..., -p:], axes=axes, blanks=None
        ),
        moments._replace(means=moments.means[..., -p:], scatter=scatter),
    )


def _pad(array: np.ndarray, g: int, size: int, fill: float = 0) -> np.ndarray:
    count, real, *sides = array.shape
    whole = np.full((count, g, *[size] * len(sides)), fill, array.dtype)
    whole[:, :real, *[slice(-side, None) for side in sides]] = array
    return whole


# A component of outliers has under this share of the rows, and this many times the typical width.
OUTLIER_SHARE, OUTLIER_WIDTH = 0.05, 3.0
# Outliers surround the rest. A component GROUP_DISTANCE of its widths away needs only GROUP_ROWS.
GROUP_ROWS, GROUP_DISTANCE = 10, 3.0


def rows_if_outliers(params: GaussianParams[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Return the rows (runs, G) that a component needs if it looks like outliers, or else 0."""
    with np.errstate(all="ignore"):  # a failed run may hold anything
        shares = counts / counts.sum(1, keepdims=True)
        log_widths = np.log(params.eigenvalues).mean(2) / 2
        wide = log_widths - (shares * log_widths).sum(1, keepdims=True) > np.log(OUTLIER_WIDTH)
        if not (suspect := wide & (shares < OUTLIER_SHARE)).any():
            return np.zeros(counts.shape)
        away = params.means - shares[:, None] @ params.means
        squares = (away if params.axes is None else (away[:, :, None] @ params.axes)[:, :, 0]) ** 2
        distance = squares.sum(2) / np.sqrt((squares * params.eigenvalues).sum(2))
    many = OUTLIER_SHARE * counts.sum(1, keepdims=True)
    return suspect * np.where(distance > GROUP_DISTANCE, np.minimum(GROUP_ROWS, many), many)


def pool(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each run's W = Σ π_g S_g, shaped as the scatter of a single component."""
    with np.errstate(all="ignore"):  # a failed run may hold anything
        return np.einsum("rg,rg...->r...", counts / counts.sum(1, keepdims=True), scatter)[:, None]
