"""A record as a distribution in the original units: its density, its draws and its margins."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from rgpcm_jax.covariances import diagonals
from rgpcm_jax.engine.data import Data, row_blocks
from rgpcm_jax.engine.devices import local_device, named_devices
from rgpcm_jax.engine.scoring import Scores, score
from rgpcm_jax.kernels.types import Params, StudentParams
from rgpcm_jax.problem.noise import Box
from rgpcm_jax.problem.power import Power
from rgpcm_jax.results.record import Record

QUANTILES = 400


class Mixture:
    def __init__(self, record: Record, devices: tuple[tuple[str, int], ...] = ()) -> None:
        self.record, self.devices = record, devices
        self.power = None if record.power is None else Power(*record.power)

    @cached_property
    def axes(self) -> np.ndarray | None:
        """The record's, with the directions outside a span put before them."""
        axes, span = self.record.axes, self.record.span
        if axes is None or span is None:
            return axes
        outside = np.linalg.qr(span, "complete")[0][:, span.shape[1] :]
        return np.concatenate(
            [np.broadcast_to(outside, (len(axes), *outside.shape)), span @ axes], 2
        )

    @property
    def params(self) -> Any:
        return self._params(self.record.means, self.record.eigenvalues, self.axes)

    def straighten(self, x: np.ndarray) -> np.ndarray:
        """Rows after the transform, if there is one."""
        return x if self.power is None else self.power.forward(x)

    def original(self, fitted: np.ndarray) -> np.ndarray:
        """Points in fitted units, in the original ones."""
        y = self.record.center + self.record.scale * fitted
        return y if self.power is None else self.power.inverse(y)

    def score(
        self, x: np.ndarray, n_gaps: int, known: np.ndarray | None = None
    ) -> Iterator[Scores]:
        """Score rows in the original units. The densities are those of the fitted units."""
        record, device = self.record, local_device(named_devices(self.devices))
        log_ranges = None
        if record.box is not None:
            log_ranges = Box(
                np.ptp(record.box, axis=0) / record.scale, record.noise_frame
            ).log_ranges
        units = record.center, record.scale, np.dtype(float)
        data = Data(self.straighten(x), *units, None, known, log_ranges, n_gaps)
        if record.span is None or n_gaps:
            return score(self.params, data, device)
        return self._score_in_span(data, record.span, device)

    def log_density(self, x: np.ndarray, n_gaps: int) -> np.ndarray:
        density = np.concatenate([part.log_density for part in self.score(x, n_gaps)])
        logs = np.log(self.record.scale)
        if self.power is not None:
            for rows in row_blocks(*x.shape):
                density[rows] += self.power.log_slopes(x[rows]).sum(1)
        return density - (~np.isnan(x) @ logs if n_gaps else logs.sum())

    def fill(self, x: np.ndarray, n_gaps: int) -> np.ndarray:
        filled, record = np.array(x, np.float64), self.record
        for part in self.score(x, n_gaps) if n_gaps else ():
            expected: Any = part.expected
            if record.box is not None:
                middle = (record.box.mean(0) - record.center) / record.scale
                expected = expected + part.responsibilities[:, -1:] * middle
            np.copyto(filled[part.rows], self.original(expected), where=np.isnan(filled[part.rows]))
        return filled

    def draw(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        record, (g, p) = self.record, self.record.means.shape
        shares = np.append(record.weights, record.noise_weight or 0.0)
        labels = rng.choice(g + 1, n, p=shares / shares.sum())
        x = rng.standard_normal((n, p))
        if (nu := record.degrees_of_freedom) is not None:
            x *= np.sqrt(nu / rng.chisquare(nu, (n, 1)))
        for k in range(g):
            spread = x[labels == k] * np.sqrt(record.eigenvalues[k])
            spread = spread if self.axes is None else spread @ self.axes[k % len(self.axes)].T
            x[labels == k] = record.means[k] + spread
        noise = x[labels == g].shape
        if record.noise_frame is not None:
            x[labels == g] = record.noise_frame[0] + rng.random(noise) @ record.noise_frame[1:]
        elif record.box is not None:
            x[labels == g] = (
                rng.uniform(record.box[0], record.box[1], noise) - record.center
            ) / record.scale
        return self.original(x), np.where(labels == g, -1, labels)

    @cached_property
    def variances(self) -> np.ndarray:
        """(G, p): the diagonals of the covariances, in fitted units."""
        values, axes, span = self.record.eigenvalues, self.record.axes, self.record.span
        if axes is None or span is None:
            return diagonals(values, axes)
        inside = diagonals(values[:, -span.shape[1] :], span @ axes)
        return inside + values[:, :1] * (1 - (span**2).sum(1))

    @cached_property
    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Each component's means and standard deviations in the original units.

        A t component's are its centre and its scale, since its variance may be infinite.
        """
        means, sds = self.record.means, np.sqrt(self.variances)
        if self.power is None:
            return self.original(means), sds * self.record.scale
        normal = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)
        points = self.original(means + sds * (normal / normal.std())[:, None, None])
        return points.mean(0), points.std(0)

    def _params(self, *arrays: Any) -> Any:
        record, nu = self.record, self.record.degrees_of_freedom
        params = Params(record.weights, *arrays, record.noise_weight)  # type: ignore[arg-type,call-arg]
        return params if nu is None else StudentParams(*params, nu)

    def _score_in_span(self, data: Data, span: np.ndarray, device: Any) -> Iterator[Scores]:
        """Outside the span every component has the same mean, and the floor for its variance."""
        record, (p, r) = self.record, span.shape
        floor = record.eigenvalues[0, 0]
        params = self._params(record.means @ span, record.eigenvalues[:, -r:], record.axes)
        for rows in row_blocks(data.n, p):
            values = np.clip(data.values(rows), -1e150, 1e150)
            apart = values - record.means[0]
            outside = ((apart - apart @ span @ span.T) ** 2).sum(1) / floor
            outside = -0.5 * (outside + (p - r) * np.log(2 * np.pi * floor))
            known = None if data.known is None else data.known[rows]
            inside = Data(values @ span, np.zeros(r), np.ones(r), data.dtype, None, known)
            for part in score(params, inside, device):
                place = slice(rows.start + part.rows.start, rows.start + part.rows.stop)
                yield part._replace(rows=place, log_density=part.log_density + outside[part.rows])
