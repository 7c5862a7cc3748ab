"""The block on the host, while it is being fitted."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from rgpcm_jax.blocks.gaussian import padding
from rgpcm_jax.blocks.gaussian.arrange import Encode, choose_kernel, cost_of
from rgpcm_jax.blocks.gaussian.covariances import pool
from rgpcm_jax.blocks.gaussian.estep.student import FIRST_DEGREES
from rgpcm_jax.blocks.gaussian.first_moments import moments_of
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.kernel import GaussianKernel
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.blocks.gaussian.mstep.custom import check_values, traced_rule
from rgpcm_jax.blocks.gaussian.mstep.update import Rules
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.gaussian.strays import rows_of_strays
from rgpcm_jax.blocks.gaussian.types import Ellipsoids, Moments, Outside, Tails
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.em.block import Arrangement, Block, Bonus, Part, Piece, Work
from rgpcm_jax.em.kernel import Kernel
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.traced import UserFunction
from rgpcm_jax.options.criteria import penalty
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.ties import Ties, many_rows

Params = Ellipsoids[np.ndarray]
Found = Moments[np.ndarray]


@dataclass(frozen=True, eq=False)
class Gaussian(Block):
    """Gaussian or t components in `p` columns, with the covariances of one `model`."""

    model: Model
    family: str
    p: int
    fixed: tuple[str, ...] = ()
    inner_iter: int | None = None
    ratio: bool = False  # whether the upper bound is the greatest ratio of two eigenvalues
    variances: np.ndarray | None = None  # of the columns, which stand in for a start's gaps
    span: Span | None = None
    ties: Ties | None = None  # the values that stand for intervals
    criterion: str | None = None  # which sets columns aside under EI and VI, if any does
    size: float = 1.0  # of its unit, in fitted units

    def under(self, options: Options) -> Self:
        ratio, fixed = isinstance(options.bounds, Ratio), options.fixed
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
        """Held covariances may have any form."""
        return find_model("VV") if "covariances" in self.fixed else self.model

    @property
    def width(self) -> int:
        """The columns that its kernel sees."""
        return self.p if self.span is None else self.span.directions.shape[1]

    @property
    def start_key(self) -> Hashable:
        return self.running_model.diagonal, self.span

    @property
    def heavy(self) -> bool:
        return self.family == "t"

    def n_parameters(self, g: int) -> int:
        counts = {"means": g * self.p, "covariances": self.model.n_parameters(g, self.p)}
        return sum(n for part, n in counts.items() if part not in self.fixed) + self.heavy

    def arrange(self, work: Work) -> Arrangement:
        model, p = self.running_model, self.width
        sweeps, held = model.sweeps(self.inner_iter), tuple(f for f in self.fixed if f != "weights")
        rules = Rules.of(model, sweeps)
        rules = rules._replace(ratio=self.ratio, fixed=held, criterion=self.criterion)
        if isinstance(rule := model.eigenvalues, UserFunction):
            rules = rules._replace(custom=traced_rule(rule, work.components, p, work.dtype))
        hidden = 0 if self.ties is None else p if work.gaps else len(self.ties.columns)
        kernel = choose_kernel(model, rules, p, work, self.heavy, self.inner_iter, hidden > 0)
        encode = Encode(self.p, work.gaps, self.span, kernel.width, self.ties)
        if kernel.form == "linear":
            encode = replace(encode, squares="diagonal" if model.diagonal else "full")
        cost = cost_of(kernel.rules.orientation, kernel.form, kernel.width or p, work.gaps, hidden)
        shared, own = kernel.rules.pick(model, sweeps, (kernel.width or p) - p)
        own += (round(np.log2(self.size)),) * bool(rules.custom)
        return Arrangement(kernel, encode, cost, shared, own, self.heavy)

    def first_statistics(self, pieces: Iterable[Piece]) -> Found:
        pieces = ((values[..., : self.p], z) for values, z in pieces)
        if (span := self.span) is not None:
            pieces = ((values @ span.directions, z) for values, z in pieces)
        variances = np.ones(self.p) if self.variances is None else self.variances
        return moments_of(pieces, self.running_model.diagonal, variances)

    def begin(self, statistics: Found, previous: Params | None) -> tuple[Params, Found]:
        """Common axes begin as the eigenvectors of W. The M-step finds the other kinds unaided."""
        model, (counts, means, scatter, tails) = self.running_model, statistics
        if model.diagonal and scatter.ndim == 4:
            scatter = np.diagonal(scatter, axis1=2, axis2=3)
        (count, g, p), axes = means.shape, None
        if self.heavy and tails is None:
            tails = Tails(counts, np.zeros(count))
        if previous is None:
            if model.orientation == "common":
                axes = np.linalg.eigh(np.nan_to_num(pool(scatter, counts)))[1]
            elif not model.diagonal:
                axes = np.broadcast_to(
                    np.eye(p), (count, g if model.orientation == "own" else 1, p, p)
                )
            nu = np.full(count, FIRST_DEGREES) if self.heavy else None
            outside = Outside(np.ones(count), np.full(count, self.p - p)) if self.span else None
            previous = Ellipsoids(means, np.ones_like(means), axes, nu, outside)
        previous = previous._replace(n_spared=np.zeros(count) if self.criterion else None)
        return previous, Moments(counts, means, scatter, tails)

    def pad(self, part: Part[Params, Found], kernel: Kernel, g: int) -> Part[Params, Found]:
        """A program that several models share has the matrices of the most general."""
        assert isinstance(kernel, GaussianKernel)
        params, moments = part
        frames = 0 if params.axes is None else params.axes.shape[1]
        frames = g if frames > 1 or kernel.rules.orientation in ("own", "any") else frames
        if moments is not None:
            moments = padding.pad_moments(moments, g, kernel.width or self.width, frames > 0)
            if kernel.form == "linear":
                moments = moments._replace(scatter=pool(moments.scatter, moments.counts))
        return Part(padding.pad_params(params, g, kernel.width, frames), moments)

    def unpad(self, part: Part[Params, Found]) -> Part[Params, Found]:
        (params, moments), model = part, self.running_model
        assert moments is not None
        frames = {"columns": 0, "own": params.means.shape[1]}.get(model.orientation, 1)
        return Part(*padding.unpad(params, moments, self.width, frames))

    def scorer(self, params: Params, work: Work, dtype: np.dtype) -> tuple[Arrangement, Params]:
        params = params._replace(n_spared=None)
        span, ties = self.span, self.ties if self.ties or work.gaps else None
        kernel = GaussianKernel("direct" if ties is None else "intervals")
        if span is not None and (work.gaps or work.standard):
            params, span = take(span.in_full(take(params, 0)), None), None
        if work.standard:
            width = next(width for width in padding.WIDTHS if width >= self.p)
            kernel = GaussianKernel(kernel.form, Rules("own"), width)
        least = params.eigenvalues if params.outside is None else params.outside.variance
        reach = float(np.finfo(dtype).max ** 0.45 * np.sqrt(least.min()))
        encode = Encode(self.p, work.gaps, span, kernel.width, ties, reach=reach)
        return Arrangement(kernel, encode), params

    def check(self, params: Params) -> None:
        if isinstance(rule := self.running_model.eigenvalues, UserFunction):
            check_values(params.eigenvalues * self.size**2, rule.label)

    def bonus(self, params: Params, n: np.ndarray) -> Bonus:
        if self.criterion is None or params.n_spared is None:
            return Bonus()
        return Bonus(params.n_spared * penalty(self.criterion, n, np.log) / 2, params.n_spared)

    def fitted(self, params: Params) -> FittedGaussian:
        params = jax.tree.map(lambda a: np.array(a, float), params._replace(n_spared=None))
        return FittedGaussian(self, params, self.model, self.span)

    def rows_needed(
        self, params: Params, counts: np.ndarray, floor: np.ndarray, no_outliers: np.ndarray
    ) -> np.ndarray:
        needed = np.where((params.eigenvalues < floor[:, None, None]).any(2), many_rows(self.p), 0)
        if not no_outliers.any():
            return needed
        return np.maximum(needed, no_outliers[:, None] * rows_of_strays(params, counts))
