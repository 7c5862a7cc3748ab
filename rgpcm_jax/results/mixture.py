"""A fitted mixture as a distribution in the original units: scoring, imputing and sampling."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from scipy.special import stdtrit

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.box import Box
from rgpcm_jax.data.columns import match_columns, with_ratings
from rgpcm_jax.data.matrix import Matrix, as_frame, as_matrix, count_missing
from rgpcm_jax.engine.data import Data, is_missing
from rgpcm_jax.engine.hardware import local_device, named_devices
from rgpcm_jax.engine.scoring import Scores, judge, score
from rgpcm_jax.engine.verdicts import Verdicts
from rgpcm_jax.errors import InputError, count, spelled, warn
from rgpcm_jax.kernels.estep import LOG_ZERO
from rgpcm_jax.kernels.mixture import Components
from rgpcm_jax.migration import former_names
from rgpcm_jax.results.record import Record
from rgpcm_jax.tables.frames import new_rows

# An outlier lies over FAR_SDS standard deviations from every cluster. With t components, it must
# also be so rare that FAR_TABLES tables of the fitted size would hold only one such value.
FAR_SDS = 10.0
FAR_TABLES = 100


class Mixture:
    def __init__(self, record: Record, devices: tuple[tuple[str, int], ...] = ()) -> None:
        self.record = record
        self.units = record.units
        self.devices = devices

    def read(self, x: object, allow_missing: bool = False) -> tuple[Matrix, int]:
        """Read new rows like the fitted ones. Also return the most missing cells in any row."""
        allow_missing = allow_missing or self.record.allows_missing
        p = len(self.units.center)
        record = self.record
        numeric = set(record.columns or ()) - set(record.scales or ())
        x = with_ratings(
            new_rows(as_frame(x), record.reading, record.boxes, numeric), record.scales
        )
        remedy = "Fill it with impute(x), or fit with missing='em'."
        if (categories := self.record.categories) is None:
            matrix = as_matrix(x, self.record.columns)
        else:
            matrix = match_columns(x, categories, None if allow_missing else remedy)
        if matrix.values.shape[1] != p:
            raise InputError(
                f"{spelled('x')} has {matrix.values.shape[1]} columns, but the model was fitted on "
                f"{p}. Give an array of shape (rows, {p})."
            )
        if self.record.hurdles and (ties := self.units.ties):
            matrix = matrix._replace(codes=ties.with_hurdles(matrix.values, matrix.codes))
        return matrix, count_missing(matrix, allow_missing, remedy)

    def score(
        self, rows: Matrix, max_missing: int, known: np.ndarray | None = None
    ) -> Iterator[Scores]:
        """Score rows in the original units. The densities are those of the fitted units."""
        data = self._as_data(rows, max_missing, known)
        return score(self.record.spec, self._params, data, self._device)

    def judge(
        self, rows: Matrix, max_missing: int, known: np.ndarray | None = None
    ) -> Iterator[tuple[slice, Verdicts[np.ndarray]]]:
        """Score rows likewise, and keep only each one's cluster. Any noise has the last label."""
        data = self._as_data(rows, max_missing, known)
        cluster_of = self.record.grouping.cluster_of
        return judge(self.record.spec, self._params, cluster_of, data, self._device)

    def _as_data(self, rows: Matrix, max_missing: int, known: np.ndarray | None) -> Data:
        record = self.record
        data = self.units.as_data(rows.values, max_missing)
        data = replace(data, known=known, codes=rows.codes)
        if record.box is not None:
            box = Box(np.ptp(record.box, axis=0) / data.unit, record.noise_frame)
            data = replace(data, log_ranges=box.log_ranges)
        return data

    @property
    def _params(self) -> Components[np.ndarray]:
        record = self.record
        noise = None if record.noise_weight is None else np.array(record.noise_weight)
        return Components(record.weights, noise, tuple(block.params for block in record.blocks))

    @property
    def _device(self) -> jax.Device:
        return local_device(named_devices(self.devices))

    def memberships(
        self, rows: Matrix, max_missing: int, known: np.ndarray | None = None
    ) -> Iterator[Scores]:
        """Score rows as `score` does, but with a probability for each cluster."""
        for part in self.score(rows, max_missing, known):
            yield part._replace(responsibilities=self.record.grouping.summed(part.responsibilities))

    def log_density(self, rows: Matrix, max_missing: int) -> np.ndarray:
        density = np.concatenate([part.log_density for _, part in self.judge(rows, max_missing)])
        if self.record.distributions:
            density[density < LOG_ZERO / 2] = -np.inf
        density += self.units.residuals(rows.values)[0]
        return density + self.units.log_jacobian(rows.values, max_missing > 0)

    def filled_log_density(self, rows: Matrix, max_missing: int) -> np.ndarray:
        """Return log-densities after imputing missing cells, so that all rows are comparable."""
        if max_missing or (rows.codes is not None and is_missing(rows.codes).any()):
            values, codes = np.split(self.fill(rows, max_missing), [rows.values.shape[1]], axis=1)
            rows = rows._replace(values=values, codes=codes if codes.size else None)
        return self.log_density(rows, 0)

    def fill(self, rows: Matrix, max_missing: int) -> np.ndarray:
        """Return the numeric columns and then any category codes, with missing cells imputed."""
        filled = self.units.imputed(rows.values)
        max_missing = 0 if self.units.projection else max_missing  # principal scores are complete
        others = self.record.blocks[1:] if rows.values.size else self.record.blocks
        codes = np.empty((len(filled), 0)) if rows.codes is None else rows.codes.copy()
        for part in self.score(rows, max_missing) if max_missing or is_missing(codes).any() else ():
            z = part.responsibilities
            numbers = filled[part.rows]
            own = codes[part.rows]
            if others:
                expected = np.hstack([block.expected(z) for block in others])
                np.copyto(own, expected, "unsafe", is_missing(own))
            if max_missing:
                expected = np.hstack(part.expected)
                if self.record.box is not None:  # noise imputes the centre of its box
                    expected = expected + z[:, -1:] * self._corners.mean(0)
                np.copyto(numbers, self.units.recorded(expected), where=np.isnan(numbers))
        return np.hstack([filled, codes]) if codes.size else filled

    def rows(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.draw(n, rng)[0]

    def draw(
        self, n: int, rng: np.random.Generator, known: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows (numbers, then any codes) and their clusters. `known` fixes components."""
        record = self.record
        g = len(self.record.weights)
        shares = np.append(record.weights, record.noise_weight or 0.0)
        labels = rng.choice(g + 1, n, p=shares / shares.sum())
        labels = labels if known is None else np.where(known < 0, labels, known)
        x = np.hstack([block.draw(labels, rng) for block in record.blocks], dtype=float)
        noise = x[labels == g].shape
        if record.noise_frame is not None:
            x[labels == g] = record.noise_frame[0] + rng.random(noise) @ record.noise_frame[1:]
        elif record.box is not None:
            x[labels == g] = rng.uniform(self._corners[0], self._corners[1], noise)
        p = len(record.projected.units.center)
        indicators = x[:, len(record.projected.labels) :]
        x = np.hstack([self.units.recorded(x[:, :p], rng, indicators), x[:, p:]])
        return x, record.grouping.labels(np.where(labels == g, -1, labels))

    @cached_property
    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's means and standard deviations in the original units.

        A t component gives its centre and its scale instead, since its variance may be infinite.
        """
        found = self.units.original_estimates(self.record.gaussian.estimates())
        each = [(found["mean"], found["variance"]), *(b.moments for b in self.record.distributions)]
        means, variances = map(np.hstack, zip(*each, strict=True))
        variances = self.record.grouping.spread(self.record.weights, means, variances)
        return self.record.by_cluster(means), np.sqrt(variances)

    def warn_of_far_rows(self, rows: Matrix) -> None:
        """Warn of outliers, which the widest cluster takes with certainty if there is no noise."""
        record = self.record
        x = rows.values
        if record.distributions:
            max_missing = int(np.isnan(x).sum(1).max())
            if (impossible := ~np.isfinite(self.log_density(rows, max_missing))).any():
                warn(
                    f"{spelled('x')} has {count(int(impossible.sum()), 'row')} that no cluster "
                    f"could give, such as row {impossible.argmax()}. The cluster given to such a "
                    "row means nothing. Check that its values suit the distribution."
                )
        if record.noise_weight is None:
            self._warn_of_far_cells(x)
        if self.units.projection is not None:  # no component can detect a row far off the axes
            usual = self.units.projection.usual_squares(record.n_observations)
            if (far := self.units.residuals(x)[1] > usual + FAR_SDS**2).any():
                warn(
                    f"{spelled('x')} has {count(int(far.sum()), 'row')} far outside the fitted "
                    f"axes, such as row {far.argmax()}. Labels use only the principal axes, so the "
                    "cluster given to such a row means little, however certain. Check its values."
                )

    def _warn_of_far_cells(self, x: np.ndarray) -> None:
        record = self.record
        gaussian = self.record.gaussian
        nu = gaussian.degrees_of_freedom
        rarity = 1 / (FAR_TABLES * max(record.n_observations, 1))
        reach = np.sqrt(gaussian.variances) * np.fmax(FAR_SDS, -stdtrit(nu or np.nan, rarity))
        ends = np.array([(gaussian.means - reach).min(0), (gaussian.means + reach).max(0)])
        low, high = self.units.to_original(ends)
        far = np.concatenate([((x[i] < low) | (x[i] > high)).any(1) for i in row_blocks(*x.shape)])
        if far.any():
            row = x[far.argmax()]
            j = int(((row < low) | (row > high)).argmax())
            warn(
                f"{spelled('x')} has {count(int(far.sum()), 'row')} far outside every cluster, "
                f"such as {row[j]:.7g} in column {record.labels[j]!r}. The cluster given to such a "
                "row means little, however certain. Check the units, and for codes of missing "
                "values."
            )

    @property
    def _corners(self) -> np.ndarray:
        """The two corners of the noise component's box, in fitted units."""
        units = self.record.projected.units
        return (self.record.box - units.center) / units.scale


__getattr__ = former_names("WideMixture")
