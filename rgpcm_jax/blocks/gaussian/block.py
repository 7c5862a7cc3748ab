"""The Gaussian block on the host during fitting: its kernel, its starts and its padding."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from rgpcm_jax.arrays import take
from rgpcm_jax.blocks.gaussian.encoding import Encode
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.moments import moments_of
from rgpcm_jax.blocks.gaussian.planning import Design, cost_of, design_for, standard_width
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.sample import STILL_MANY, many_rows
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.engine.assigned import AssignedRows
from rgpcm_jax.engine.block import Assessment, Block, Context, Implementation, Part, Settings
from rgpcm_jax.kernels.gaussian.custom import check_values, traced_rule
from rgpcm_jax.kernels.gaussian.kernel import GaussianKernel
from rgpcm_jax.kernels.gaussian.types import BLANK_VARIANCE, GaussianParams, Moments, Outside, Tails
from rgpcm_jax.kernels.gaussian.update import Rules
from rgpcm_jax.kernels.mixture import penalty
from rgpcm_jax.kernels.models import Model, find_model
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.kernels.student import FIRST_DEGREES
from rgpcm_jax.kernels.traced import UserFunction

Params = GaussianParams[np.ndarray]
Stats = Moments[np.ndarray]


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
        free = self.model.closed_form and not (ratio or set(options.fixed) - {"weights"})
        criterion = options.column_criterion if free else None
        fixed = options.fixed
        inner_iter = options.inner_iter
        return replace(self, ratio=ratio, criterion=criterion, fixed=fixed, inner_iter=inner_iter)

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
    def is_t(self) -> bool:
        return self.family == "t"

    def n_parameters(self, g: int) -> int:
        counts = {"means": g * self.p, "covariances": self.model.n_parameters(g, self.p)}
        return sum(n for part, n in counts.items() if part not in self.fixed) + self.is_t

    def implement(self, context: Context) -> Implementation:
        model = self.running_model
        p = self.width
        options = Rules(
            sweeps=self.inner_iter,
            ratio=bool(self.ratio),
            fixed=tuple(part for part in self.fixed if part != "weights"),
            criterion=self.criterion,
        )
        if isinstance(rule := model.eigenvalues, UserFunction):
            custom = traced_rule(rule, context.workload.components, p, context.dtype)
            options = options._replace(custom=custom)
        hidden = 0 if self.ties is None else p if context.max_missing else len(self.ties.columns)
        design = design_for(model, options, p, context, self.is_t, hidden > 0)
        encode = Encode(self.p, context.max_missing, self.span, design.width, self.ties)
        if design.form == "linear":
            encode = replace(encode, squares="diagonal" if model.diagonal else "full")
        shared, own = self._settings(design)
        return Implementation(
            kernel=design.kernel(self.is_t, self.span is not None),
            encode=encode,
            cost=cost_of(design, design.width or p, context.max_missing, hidden),
            shared=shared,
            own=own,
            has_ecme_step=self.is_t,
        )

    def _settings(self, design: Design) -> tuple[Settings, Settings]:
        """Return the settings that `Rules` lists, by which a program runs as this model."""
        model = self.running_model
        rules = design.rules
        shared: dict[str, Any] = {}
        own: dict[str, Any] = {}
        if len(rules.axes) > 1:
            own["axes"] = rules.axes.index(model.orientation)
        if len(rules.eigenvalues) > 1:
            (own if model.closed_form else shared)["rule"] = rules.eigenvalues.index(model.rule)
        if rules.sweeps is None:
            shared["sweeps"] = model.sweeps(self.inner_iter)
        if design.width is not None:
            shared["blanks"] = design.width - self.width
        if rules.custom:
            own["unit"] = float(self.size) ** 2
        if self.ratio:
            own["ratio"] = float(self.ratio)
        if rules.criterion is not None:
            own["chooses"] = int(self.chooses)
            own["own variances"] = int(not model.shares_eigenvalues)
        return tuple(shared.items()), tuple(own.items())

    def first_statistics(self, chunks: Iterable[AssignedRows]) -> Stats:
        chunks = (chunk._replace(values=chunk.values[..., : self.p]) for chunk in chunks)
        if (span := self.span) is not None:
            chunks = (chunk._replace(values=chunk.values @ span.directions) for chunk in chunks)
        variances = np.ones(self.p) if self.variances is None else self.variances
        return moments_of(chunks, self.running_model.diagonal, variances)

    def begin(self, statistics: Stats, previous: Params | None) -> tuple[Params, Stats]:
        """Start common axes at the eigenvectors of W. Other axes need no starting value."""
        model = self.running_model
        counts, means, scatter, tails = statistics
        if model.diagonal and scatter.ndim == 4:
            scatter = np.diagonal(scatter, axis1=2, axis2=3)
        count, g, p = means.shape
        axes = None
        if self.is_t and tails is None:
            tails = Tails(counts, np.zeros(count))
        if previous is None:
            if model.orientation == "common":
                axes = np.linalg.eigh(np.nan_to_num(pool(scatter, counts)))[1]
            elif not model.diagonal:
                axes = np.broadcast_to(np.eye(p), (count, model.n_frames(g), p, p))
            nu = np.full(count, FIRST_DEGREES) if self.is_t else None
            outside = Outside(np.ones(count), np.full(count, self.p - p)) if self.span else None
            previous = GaussianParams(means, np.ones_like(means), axes, nu, outside)
        n_unused = np.zeros(count) if self.criterion else None
        previous = previous._replace(n_unused=n_unused)
        return previous, Moments(counts, means, scatter, tails)

    def pad(self, part: Part[Params, Stats], how: Implementation, g: int) -> Part[Params, Stats]:
        """Pad to the kernel's shapes. A shared program has those of its most general model."""
        kernel = how.kernel
        encode = how.encode
        assert isinstance(kernel, GaussianKernel) and isinstance(encode, Encode)
        params, moments = part
        frames = 0 if params.axes is None else params.axes.shape[1]
        frames = g if frames > 1 or "own" in kernel.rules.axes else frames
        if moments is not None:
            moments = pad_moments(moments, g, encode.width or self.width, frames > 0)
            if encode.squares:  # the linear E-step keeps only W
                moments = moments._replace(scatter=pool(moments.scatter, moments.counts))
        return Part(pad_params(params, g, encode.width, frames), moments)

    def settings_by_run(self, counts: np.ndarray, floor: np.ndarray) -> dict[str, np.ndarray]:
        """Hold a start's small components to `floor`. It is settled once, so EM stays monotone."""
        model = self.running_model
        if not (model.closed_form or model.rule is None):
            return {}
        small = (counts < many_rows(self.p)) & (not model.shares_eigenvalues)
        return {"floors": small * floor[:, None]}

    def unpad(self, part: Part[Params, Stats]) -> Part[Params, Stats]:
        params, moments = part
        model = self.running_model
        p = self.width
        assert moments is not None
        frames = model.n_frames(params.means.shape[1])
        means, values, axes, *_ = params
        axes = axes[:, :frames, -p:, -p:] if axes is not None and frames else None
        params = params._replace(means=means[..., -p:], eigenvalues=values[..., -p:], axes=axes)
        scatter = moments.scatter
        if scatter.ndim == 4:
            scatter = scatter[..., -p:, :] if frames else np.diagonal(scatter, 0, 2, 3)
        shape = *moments.counts.shape, *[p] * (scatter.ndim - 2)  # W may stand for every S_g
        scatter = np.broadcast_to(scatter[..., -p:], shape)
        moments = moments._replace(means=moments.means[..., -p:], scatter=scatter)
        return Part(params._replace(blanks=None), moments)

    def scorer(
        self, params: Params, context: Context, dtype: np.dtype
    ) -> tuple[Implementation, Params]:
        params = params._replace(n_unused=None)
        span = self.span
        ties = self.ties if self.ties or context.max_missing else None
        design = Design(
            "intervals" if ties is not None else "missing" if context.max_missing else "direct"
        )
        if span is not None and (context.max_missing or context.standard):
            params = take(span.in_full(take(params, 0)), None)
            span = None
        if context.standard:
            design = Design(design.form, Rules(axes=("own",)), standard_width(self.p))
        least = params.eigenvalues if params.outside is None else params.outside.variance
        reach = float(np.finfo(dtype).max ** 0.45 * np.sqrt(least.min()))
        encode = Encode(self.p, context.max_missing, span, design.width, ties, reach=reach)
        kernel = design.kernel(params.degrees_of_freedom is not None, span is not None)
        return Implementation(kernel, encode), params

    def scores_by_column(self, params: Params) -> bool:
        return params.axes is None and self.ties is None

    def assess(
        self, params: Params, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> Assessment:
        if isinstance(rule := self.running_model.eigenvalues, UserFunction):
            check_values(params.eigenvalues * self.size**2, rule.label)
        narrow = (params.eigenvalues < floor[:, None, None] / 2).any(2)
        if self.running_model.shares_eigenvalues:  # then no variance rests on one component
            narrow[:] = False
        needed = narrow * STILL_MANY * many_rows(self.p)
        if no_outliers.any():
            needed = np.maximum(needed, no_outliers[:, None] * rows_if_outliers(params, counts))
        if self.criterion is None or params.n_unused is None:
            return Assessment(params.means, rows_needed=needed)
        price = penalty(self.criterion, counts.sum(1).clip(1), np.log)
        return Assessment(params.means, params.n_unused * price / 2, params.n_unused, needed)

    def fitted(self, params: Params) -> FittedGaussian:
        params = params._replace(n_unused=None)
        params = jax.tree.map(lambda a: np.array(a, float), params)
        return FittedGaussian(self, params, self.model, self.span)


def pad_params(params: Params, g: int, width: int | None, frames: int) -> Params:
    """Pad to `g` components, `frames` matrices of axes and, if given, `width` columns."""
    means, eigenvalues, axes, *_ = params
    count, _, p = means.shape
    dtype = means.dtype
    size = width or p
    if frames:
        whole = np.empty((count, frames, size, size), dtype)
        whole[:] = np.eye(size)
        if axes is not None:  # shared axes are copied for every component
            whole[:, : frames if axes.shape[1] == 1 else axes.shape[1], -p:, -p:] = axes
        axes = whole
    blanks = None if width is None else np.full(count, width - p, dtype)
    means = _pad(means, g, size)
    eigenvalues = _pad(eigenvalues, g, size, BLANK_VARIANCE)
    return params._replace(means=means, eigenvalues=eigenvalues, axes=axes, blanks=blanks)


def pad_moments(moments: Stats, g: int, size: int, full: bool) -> Stats:
    counts, means, scatter, tails = moments
    if full and scatter.ndim == 3:
        scatter = scatter[..., None] * np.eye(means.shape[2], dtype=means.dtype)
    tails = tails and Tails(_pad(tails.weighted_counts, g, size), tails.score)
    return Moments(_pad(counts, g, size), _pad(means, g, size), _pad(scatter, g, size), tails)


def _pad(array: np.ndarray, g: int, size: int, fill: float = 0) -> np.ndarray:
    count, real, *sides = array.shape
    whole = np.full((count, g, *[size] * len(sides)), fill, array.dtype)
    whole[:, :real, *[slice(-side, None) for side in sides]] = array
    return whole


# A component of outliers has under this share of the rows, and this many times the typical width.
OUTLIER_SHARE = 0.05
OUTLIER_WIDTH = 3.0
# Outliers surround the rest. A component GROUP_DISTANCE of its widths away needs only GROUP_ROWS.
GROUP_ROWS = 10
GROUP_DISTANCE = 1.5


def rows_if_outliers(params: Params, counts: np.ndarray) -> np.ndarray:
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
