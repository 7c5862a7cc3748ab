"""The block on the host, while it is being fitted."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from rgpcm_jax.blocks.gaussian.arrange import Encode, choose_kernel, cost_of
from rgpcm_jax.blocks.gaussian.covariances import pool, principal
from rgpcm_jax.blocks.gaussian.estep.student import FIRST_DEGREES
from rgpcm_jax.blocks.gaussian.first_moments import moments_of
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.kernel import GaussianKernel
from rgpcm_jax.blocks.gaussian.models import Model, find_model
from rgpcm_jax.blocks.gaussian.mstep.update import Rules
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.blocks.gaussian.types import Ellipsoids, Moments, Outside, Tails
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.em.block import Arrangement, Block, Part, Piece, Work, widen
from rgpcm_jax.em.kernel import Kernel
from rgpcm_jax.options.table import Options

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

    def under(self, options: Options) -> Self:
        ratio = isinstance(options.bounds, Ratio)
        return replace(self, fixed=options.fixed, inner_iter=options.inner_iter, ratio=ratio)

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
    def leaps(self) -> bool:
        return self.family == "t"

    def n_parameters(self, g: int) -> int:
        counts = {"means": g * self.p, "covariances": self.model.n_parameters(g, self.p)}
        return sum(n for part, n in counts.items() if part not in self.fixed) + (self.family == "t")

    def arrange(self, work: Work) -> Arrangement:
        model, p = self.running_model, self.width
        sweeps, held = model.sweeps(self.inner_iter), tuple(f for f in self.fixed if f != "weights")
        rules = Rules.of(model, sweeps)._replace(ratio=self.ratio, fixed=held)
        kernel = choose_kernel(model, rules, p, work, self.leaps, bool(self.span), self.inner_iter)
        encode = Encode(work.gaps, self.span)
        if kernel.form == "linear":
            encode = replace(encode, squares="diagonal" if model.diagonal else "full")
        widest = "own" if "own" in kernel.rules.orientations else model.orientation
        cost = cost_of(widest, kernel.form, p, work.gaps)
        return Arrangement(kernel, encode, cost, *kernel.rules.pick(model, sweeps))

    def first_statistics(self, pieces: Iterable[Piece]) -> Found:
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
        if self.leaps and tails is None:
            tails = Tails(counts, np.zeros(count))
        if previous is None:
            if model.orientation == "common":
                axes = np.linalg.eigh(np.nan_to_num(pool(scatter, counts)))[1]
            elif not model.diagonal:
                axes = np.broadcast_to(
                    np.eye(p), (count, g if model.orientation == "own" else 1, p, p)
                )
            nu = np.full(count, FIRST_DEGREES) if self.leaps else None
            outside = Outside(np.ones(count), np.full(count, self.p - p)) if self.span else None
            previous = Ellipsoids(means, np.ones_like(means), axes, nu, outside)
        return previous, Moments(counts, means, scatter, tails)

    def pad(self, part: Part[Params, Found], kernel: Kernel, g: int) -> Part[Params, Found]:
        """A program that several models share has the matrices of the most general."""
        assert isinstance(kernel, GaussianKernel)
        params, orientations = part.params, kernel.rules.orientations
        basis, identity = params.basis, np.eye(self.width, dtype=params.means.dtype)
        if "own" in orientations:
            basis = np.tile(identity, (len(params.means), 1, 1, 1)) if basis is None else basis
            basis = widen(basis, g, basis[:, :1])

        def padded(moments: Found) -> Found:
            counts, means, scatter, tails = moments
            if kernel.form == "linear":
                scatter = pool(scatter, counts)
            else:
                full = basis is not None and scatter.ndim == 3
                scatter = widen(scatter[..., None] * identity if full else scatter, g)
            tails = tails and Tails(widen(tails.weighted_counts, g), tails.score)
            return Moments(widen(counts, g), widen(means, g), scatter, tails)

        means, diagonal = widen(params.means, g), widen(params.diagonal, g, 1)
        params = params._replace(means=means, diagonal=diagonal, basis=basis)
        return Part(params, padded(part.statistics), part.earlier and padded(part.earlier))

    def unpad(self, part: Part[Params, Found], like: Part[Params, Found]) -> Part[Params, Found]:
        """W may stand for every S_g."""
        if like.params.basis is None and part.params.basis is not None:
            part = part._replace(params=part.params._replace(basis=None))
            part = jax.tree.map(lambda a: np.diagonal(a, 0, 2, 3) if a.ndim == 4 else a, part)
        return super().unpad(part, like)

    def scorer(self, params: Params, work: Work, dtype: np.dtype) -> tuple[Arrangement, Params]:
        span = self.span
        if span is not None and work.gaps:
            params, span = span.in_full(params), None
        if params.basis is None and work.sharing and self.p <= 16:
            params = params._replace(basis=np.eye(self.p)[None])
        least = params.diagonal.min() if params.outside is None else params.outside.variance
        reach = float(np.finfo(dtype).max ** 0.45 * np.sqrt(least))
        return Arrangement(GaussianKernel(), Encode(work.gaps, span, reach=reach)), params

    def fitted(self, params: Params) -> FittedGaussian:
        eps = float(np.finfo(params.means.dtype).eps)
        params = jax.tree.map(lambda array: np.array(array, float), params)
        if self.running_model.name in ("EE", "VV") and params.basis is not None:
            values, axes = principal(params.diagonal, params.basis, eps)
            params = params._replace(diagonal=values, basis=axes)
        return FittedGaussian(self, params, self.model, self.span)

    def log_widths(self, params: Params) -> np.ndarray:
        return np.log(params.diagonal).mean(2) / 2

    def narrowest(self, params: Params) -> np.ndarray:
        return self.fitted(params).params.diagonal.min(2)
