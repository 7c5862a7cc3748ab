"""Gather the rows of each component, or of each pair, into batches for `kernels.splits`."""

from collections.abc import Callable, Iterator
from functools import partial
from math import isqrt
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.arrays import groups, row_blocks
from rgpcm_jax.engine.compiling import over_starts
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.hardware import accelerator
from rgpcm_jax.kernels.splits import TINY, Group, best_split, merger_loss
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.standings import WARM_START_ROWS

# Beyond this many columns, the stand-in components are diagonal.
FULL_COLUMNS = 32
# An accelerator repays its programs on this many cells.
OFFLOADED_CELLS = 2**22
LEAST_SHARE = 1e-300
# Without a floor, this share of a group's variance keeps its parts from being singular.
RIDGE = 1e-5


class Table(NamedTuple):
    """The rows of one data set or more, as the stand-in components see them."""

    numbers: np.ndarray  # (sets, n, p), with NaN for a missing cell
    levels: np.ndarray  # (sets, n, L)
    weights: np.ndarray  # (sets, n)
    scales: np.ndarray  # (sets, p)
    sets: np.ndarray  # each fit's

    @classmethod
    def of(cls, candidates: Candidates, rows: Data) -> "Table":
        sample = candidates.sample[0]
        cells = sample.cells if sample.stacked else rows.cells()[None]
        weights = sample.weights if sample.stacked else rows.frequencies()[None]
        numbers, codes = np.split(cells, [rows.width - rows.n_categorical], axis=2)
        sd = sample.sd.reshape(len(cells), rows.p)
        # The columns of a `Distribution` keep their units, so bring them to those of the floor.
        others = numbers[..., rows.p :]
        if others.size:
            others = others / np.nanstd(others, 1, keepdims=True).clip(LEAST_SHARE)
            numbers = np.concatenate([numbers[..., : rows.p], others], axis=2)
        scales = np.hstack([np.where(sd > 0, sd, 1), np.ones((len(cells), others.shape[2]))])
        sizes = np.fmax(codes, -1).max((0, 1), initial=-1).astype(int) + 1
        each = np.concatenate([np.arange(size) for size in (0, *sizes)])
        levels = np.repeat(codes, sizes, axis=2) == each
        return cls(numbers, levels, weights, scales, candidates.view * sample.stacked)


class Pricer:
    """Prices the components of some fits, given their `labels` (fits, n)."""

    def __init__(
        self, table: Table, labels: np.ndarray, candidates: Candidates, n_steps: int
    ) -> None:
        self.table = table
        self.n_steps = n_steps
        self.shape = len(labels), candidates.g.max()
        self.devices = candidates.problem[0].options.devices
        # With the cells of `labels` sorted by fit and component, each component is a range.
        keys = np.arange(len(labels))[:, None] * self.shape[1] + labels
        keys = np.where((labels >= 0) & (table.weights[table.sets] > 0), keys, np.prod(self.shape))
        self.order = np.argsort(keys, axis=None, kind="stable")
        self.sizes = np.bincount(keys.ravel(), minlength=np.prod(self.shape) + 1)[:-1]
        self.firsts = np.cumsum(self.sizes) - self.sizes

        p = table.numbers.shape[2]
        models = [candidates.cell(k)[0] for k in range(len(candidates))]
        self.diagonal = np.array([own.diagonal or not 0 < p <= FULL_COLUMNS for own in models])
        self.spherical = np.array([own.spherical for own in models])
        self.pooled = np.array([own.shares_covariance for own in models])
        self.floor = candidates.bounds[:, 0]
        self.least = np.maximum(candidates.least_rows, WARM_START_ROWS)

    def splits(self) -> tuple[np.ndarray, np.ndarray]:
        gains = np.full(self.shape, -np.inf)
        sides = np.zeros((self.shape[0], self.table.weights.shape[1]), bool)
        whole = np.flatnonzero(self.sizes > 1)
        for index, cells, group, apply in self._batches(best_split, whole, None):
            scales = self.table.scales[self.table.sets[whole[index] // self.shape[1]]]
            split = apply(group, scales)
            gains.flat[whole[index]] = split.gain
            sides.flat[cells[split.side & (group.weights > 0)]] = True
        return gains, sides

    def mergers(self, partners: np.ndarray) -> np.ndarray:
        """Return what each component would lose by merging with its partner."""
        own = np.arange(partners.size)
        other = own - own % self.shape[1] + partners.ravel()
        real = (self.sizes > 0) & (self.sizes[other] > 0) & (own != other)
        twin = (other[other] == own) & (other < own)
        first = np.flatnonzero(real & ~twin)
        losses = np.full(partners.size, np.inf)
        for index, cells, group, apply in self._batches(merger_loss, first, other[first]):
            side = np.arange(cells.shape[1]) >= self.sizes[first[index], None]
            loss = apply(group, side)
            losses[first[index]] = np.where(np.isfinite(loss), loss, np.inf)
        return np.where(twin, losses[other], losses).reshape(self.shape)

    def _batches(
        self, kernel: Callable, first: np.ndarray, second: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Group, Callable]]:
        """Yield positions in `first`, their cells of `labels`, their rows, and the kernel."""
        sizes = self.sizes[first] if second is None else self.sizes[first] + self.sizes[second]
        fits = first // self.shape[1]
        p = self.table.numbers.shape[2]
        n_levels = self.table.levels.shape[2]
        rooms = 2 ** np.ceil(np.log2(np.maximum(sizes, 64))).astype(int)
        for alike in groups(rooms, self.diagonal[fits]):
            diagonal = bool(self.diagonal[fits[alike[0]]])
            n_features = 8 + n_levels + (2 * p if diagonal else p * (p + 3) // 2)
            settings = {"diagonal": diagonal, "n_steps": self.n_steps}
            apply = partial(kernel, **settings)
            m = max(sizes[alike].max(), 8)
            row_cells = n_features + 2 * isqrt(m) if self.n_steps else n_features
            device = accelerator(self.devices)
            if device and sizes[alike].sum() * row_cells > OFFLOADED_CELLS:
                m = int(rooms[alike[0]])
                name = (kernel.__name__, *settings.values())
                apply = partial(_offloaded, name, apply, device, m * (n_features + 4 * isqrt(m)))
                row_cells = (p + n_levels) // 8
            for index in (alike[part] for part in row_blocks(len(alike), m * row_cells)):
                places = np.arange(m)
                inside = places < sizes[index, None]
                positions = self.firsts[first[index], None] + places
                if second is not None:
                    beyond = places - self.sizes[first[index], None]
                    later = self.firsts[second[index], None] + beyond
                    positions = np.where(beyond < 0, positions, later)
                cells = self.order[positions * inside]
                yield index, cells, self._group(fits[index], cells, inside), apply

    def _group(self, fits: np.ndarray, cells: np.ndarray, inside: np.ndarray) -> Group:
        table = self.table
        rows = table.sets[fits, None], cells % table.weights.shape[1]
        weights = table.weights[rows] * inside
        x = np.ascontiguousarray(table.numbers[rows].mT)
        seen = ~np.isnan(x) & inside[:, None]
        x = np.where(seen, x, 0)
        means = x @ weights[..., None] / (seen @ weights[..., None]).clip(LEAST_SHARE)
        x = (x - means) * seen
        variances = (x**2 @ weights[..., None])[..., 0] / weights.sum(1, keepdims=True)
        return Group(
            x=x,
            levels=table.levels[rows].mT.astype(float),
            weights=weights,
            floor=self.floor[fits, None] + RIDGE * variances + TINY,
            spherical=self.spherical[fits],
            pooled=self.pooled[fits],
            least=self.least[fits],
        )


def _offloaded(
    name: tuple, kernel: Callable, device: jax.Device, cells: int, *own: object
) -> object:
    def precise(*own: object) -> object:
        with jax.default_matmul_precision("highest"):
            return kernel(*own)

    return over_starts(name, precise, device, own, (), cells)
