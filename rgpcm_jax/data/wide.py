"""Project a wide table onto its leading principal axes, as one more step of its units.

The search sees a plain table of scores, and a fitted mixture reaches them through its units.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from rgpcm_jax.arrays import join, row_blocks
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.options import Options, Parameters
from rgpcm_jax.data.problem import Problem, Source, Units, preprocess
from rgpcm_jax.data.projection import Projected, Projection, leading_axes
from rgpcm_jax.engine.data import Data
from rgpcm_jax.errors import InputError, spelled

# With more numeric columns than this, `discover` seeks clusters along the leading principal axes.
WIDE_COLUMNS = 50
# G means span G − 1 directions, so up to max(G, USUAL_AXES) principal axes are allowed.
USUAL_AXES = 10
# Columns are taken to share a unit if no standard deviation is this factor from the median.
ALIKE = 5


@dataclass(frozen=True, eq=False)
class ProjectedUnits(Units):
    """Units whose last step is a projection, so that the blocks see only the principal scores."""

    projection: Projection = field(kw_only=True)

    def project(self, x: np.ndarray) -> Projected:
        return join([self.projection.project(self.to_fitted(x[rows])) for rows in self._blocks(x)])

    def as_data(self, x: np.ndarray, max_missing: int) -> Data:
        k = len(self.projection.names)
        return Units(np.zeros(k), np.ones(k)).as_data(self.project(x).scores, 0)

    def recorded(
        self, fitted: np.ndarray, rng: Generator | None = None, at: np.ndarray | None = None
    ) -> np.ndarray:
        assert rng is not None  # only drawn rows come here, since `imputed` leaves no cell missing
        return self.to_original(self.projection.draw(fitted, rng))

    def imputed(self, x: np.ndarray) -> np.ndarray:
        x = np.array(x, np.float64)
        origin = self.projection.origin
        for rows in (x[block] for block in self._blocks(x)):
            filled = origin + self.projection.filled(self.to_fitted(rows) - origin)[0]
            np.copyto(rows, self.to_original(filled), where=np.isnan(rows))
        return x

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.project(x)[1:]

    def _blocks(self, x: np.ndarray) -> list[slice]:
        return row_blocks(len(x), x.shape[1] + len(self.projection.names) ** 2)


def why_not_projected(matrix: Matrix, options: Options) -> str | None:
    """Name any option that refers to single columns, which the principal axes would mix."""
    kinds = matrix.kinds
    init = options.init
    if {"ordinal", "censored"} & set(kinds.values() if isinstance(kinds, dict) else [kinds]):
        return "ordinal or censored columns in kinds"
    if isinstance(init, Parameters) and not (init.means is None and init.covariances is None):
        return "means or covariances in init"
    return "transform='power'" if "power" in options.transform else None


def preprocess_columns(matrix: Matrix, options: Options, keep_shared_unit: bool) -> Problem:
    """Validate the original columns and choose their units, before any projection.

    Similar columns can share a scale, as scaling each would amplify noise in spectra or images.
    """
    if obstacle := why_not_projected(matrix, options):
        raise InputError(
            f"{spelled('n_axes')} mixes the columns, so it cannot take {obstacle}. Leave one out."
        )
    if not matrix.values.shape[1]:
        raise InputError(
            f"{spelled('n_axes')} needs columns of numbers, and x has none. Leave it out."
        )
    problem = preprocess(matrix._replace(kinds=None), replace(options, noise=False))
    spreads = problem.columns.sd[problem.columns.sd > 0]
    if keep_shared_unit and spreads.size and _share_a_unit(problem):
        shared = np.sqrt(np.mean((spreads / spreads.max()) ** 2)) * spreads.max()
        one = np.full_like(problem.columns.sd, shared)
        units = replace(problem.units, scale=one)
        data = problem.data
        data = replace(data, unit=one * units.size)
        unscaling = -float(problem.columns.observed @ np.log(one))
        return replace(problem, units=units, data=data, unscaling=unscaling)
    return problem


def _share_a_unit(problem: Problem) -> bool:
    """A narrow column counts for nothing if it is mostly one value, as at the edge of an image."""
    sd = problem.columns.sd
    usual = np.median(sd[sd > 0])
    narrow = np.flatnonzero((sd > 0) & (sd < usual / ALIKE))
    cells = problem.data.x[np.ix_(problem.some_rows, narrow)]
    varies = (np.ptp(np.nanquantile(column, [0.25, 0.75])) > 0 for column in cells.T)
    return bool(sd.max() <= ALIKE * usual and not any(varies))


def projected(wide: Problem, options: Options, g: int) -> Problem:
    """Return the problem on enough principal axes for up to `g` components."""
    data = wide.data
    units = wide.units
    columns = wide.columns
    observed = (columns.sd > 0) * columns.observed / data.total_weight
    projection = leading_axes(data, observed, options.n_axes, max(USUAL_AXES, g))
    projection = projection.affine(np.asarray(units.zero), units.size)
    if isinstance(options.bounds, tuple):
        variance = float(np.clip(projection.residual_variance, *options.bounds))
        projection = replace(projection, residual_variance=variance)
    units = ProjectedUnits(units.center, units.scale, projection=projection)
    scores, log_residual, squares = units.project(data.x)
    weights = data.frequencies()
    units = replace(units, projection=replace(projection, reach=float(squares[weights > 0].max())))
    source = Source(
        wide.matrix, units, float(weights @ np.nan_to_num(log_residual)) + wide.unscaling
    )
    matrix = wide.matrix._replace(values=scores, columns=projection.names, weights=data.weights)
    return replace(preprocess(matrix, replace(options, scale=False)), source=source)
