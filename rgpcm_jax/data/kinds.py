"""Decide whether each numeric column is continuous, ordinal or censored, and find its ties."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.sample import MANY_ROWS
from rgpcm_jax.data.ties import Levels, Ties
from rgpcm_jax.data.weights import n_copies, observations
from rgpcm_jax.errors import InputError, spelled

LOOKED_AT = 10_000  # the most rows used to guess a kind
# A column is ordinal if it has at most FEW_VALUES values, or two rows tie with chance ≥ TIE_CHANCE.
FEW_VALUES = 7
TIE_CHANCE = 1 / 12
ROWS_EACH = 4  # an ordinal column has at least this many rows for each distinct value
# A scale score is ordinal too: it has at most this many values, and one end does not thin out.
SCORE_VALUES = 40
# A pile (a spike at a column's minimum or maximum) needs this share of the rows, or `MANY_ROWS`.
PILE_SHARE = 0.03
PILE_ROWS = 5
# Heaps (values that others were rounded to) need this share in all, and must lie sd / 4 apart.
HEAPED_SHARE = 0.2
# A value is unrelated to the other columns if they explain less than this share of where it occurs.
UNRELATED = 0.1
# A spike inside a column is compared with this many values on either side.
REACH = 3
# The error that rounding to float32 may cause, in standard deviations.
ROUNDING = 1e-5


def read_kinds(matrix: Matrix, weights: np.ndarray | None) -> Ties | None:
    """Return each column's kind and tied values, or None if every column is continuous."""
    n, p = matrix.values.shape
    x = matrix.values
    kinds = kinds_asked(matrix.columns, p, matrix.kinds, "continuous")
    rows = observations(matrix, weights, LOOKED_AT, np.random.default_rng(0))
    sample = np.asarray(x[rows], float)
    tables = dict[tuple, np.ndarray]()
    # Two copies of a row are enough to show that a value is tied.
    copies = 1 if weights is None else n_copies(weights, matrix.surveyed).clip(0, 2).astype(int)
    counted = np.arange(n).repeat(copies)
    for j, kind in enumerate(kinds):
        if kind == "continuous":
            continue
        column = _Column(sample, j)
        guessed = kind == "auto"
        if guessed:
            kinds[j] = kind = column.kind(len(rows))
        if kind != "continuous":
            full = np.asarray(x[counted, j], float)
            levels = column.levels(full[~np.isnan(full)], kind, guessed)
            # The E-step takes correlated intervals in turn, so the finest columns are put first.
            coarseness = column.counts @ column.counts / max(column.n, 1) ** 2
            key = coarseness, column.values @ column.counts, j
            tables[key] = np.column_stack([np.full(len(levels.value), j), *levels])
    table = np.vstack([Ties.none(p).table, *(tables[key] for key in sorted(tables))])
    return None if set(kinds) == {"continuous"} else Ties(tuple(kinds), table)


def kinds_asked(
    names: tuple[str, ...] | None, p: int, kinds: object, otherwise: str | None
) -> list:
    """List each column's requested kind. In a mapping, the key `...` covers all the others."""
    if not isinstance(kinds, Mapping):
        return [kinds or otherwise] * p
    asked = [kinds.get(...) or otherwise] * p
    names = names or ()
    for key, kind in (item for item in kinds.items() if item[0] is not ...):
        if str(key) in names:
            asked[names.index(str(key))] = kind
        elif isinstance(key, int | np.integer) and -p <= key < p:
            asked[key] = kind
        else:
            has = f"the columns {', '.join(map(repr, names[:20]))}" if names else "no names"
            raise InputError(
                f"{spelled('kinds')} names {key!r}, which is no column of x. It has {has}. Give a "
                f"name, or a position from 0 to {p - 1}."
            )
    return asked


class _Column:
    """The distinct values and counts of column j in a sample of rows."""

    def __init__(self, x: np.ndarray, j: int) -> None:
        self.x = x
        self.j = j
        self.seen = x[~np.isnan(x[:, j]), j]
        self.values, self.counts = np.unique(self.seen, return_counts=True)
        self.n = len(self.seen)
        self.k = len(self.values)

    def kind(self, n_rows: float) -> str:
        if self.k < 2 or self.counts.max() < 3:  # the usual case, which costs only a sort
            return "continuous"
        inner = np.where(self._peaks(), 1, self.counts)[1:-1]
        coarse = inner @ (inner - 1) >= TIE_CHANCE * inner.sum() ** 2 > 0
        least = np.maximum(self._usual() / 2, max(PILE_ROWS, PILE_SHARE * self.n))
        score = self.k <= SCORE_VALUES and (self.counts >= least)[[0, -1]].any()
        if (self.k <= FEW_VALUES or coarse or score) and n_rows >= ROWS_EACH * self.k:
            return "ordinal"
        return "censored" if self._piles().any() or self._heaps().any() else "continuous"

    def levels(self, whole: np.ndarray, kind: str, guessed: bool) -> Levels:
        """Find the tied values in `whole`, the full column. Only a `guessed` kind has heaps."""
        if kind == "ordinal":
            value, counts = np.unique(whole, return_counts=True)
            shared = np.flatnonzero(counts > 1)
            if guessed and len(shared) > 1:  # the open ends take in lone values, and so hide them
                value = value[shared[0] : shared[-1] + 1]
            start, stop = _around(value)
            lower = start.copy()
            upper = stop.copy()
        else:
            ends = np.unique([whole.min(), whole.max()])
            if guessed:
                piles = np.intersect1d(ends, self.values[self._piles()])
                value = np.union1d(piles, self.values[self._heaps()])
            else:
                value = ends[(whole == ends[:, None]).sum(1) > 1].astype(float)
            tolerance = ROUNDING * self.seen.std()
            start = value - tolerance
            stop = value + tolerance
            lower = np.where(value == ends[0], -np.inf, value)
            upper = np.where(value == ends[-1], np.inf, value)
        heaping = np.zeros(len(value))
        heaps = self._heaps() & np.isin(self.values, value) if guessed else np.zeros(self.k, bool)
        # A heap covers the values nearest to it, so a lone heap covers the whole line.
        for k, low, high in zip(np.flatnonzero(heaps), *_around(self.values[heaps]), strict=True):
            within = self.counts[(low < self.values) & (self.values <= high)].sum()
            place = np.searchsorted(value, self.values[k])
            lower[place] = low
            upper[place] = high
            heaping[place] = max(self.counts[k] - self._usual()[k], 1) / within
        if kind == "censored":  # a new row may lie beyond a floor or a ceiling
            start[(lower == -np.inf) & (heaping == 0)] = -np.inf
            stop[(upper == np.inf) & (heaping == 0)] = np.inf
        return Levels(value, start, stop, lower, upper, heaping)

    def _usual(self) -> np.ndarray:
        """Return the mean count of each value's neighbours, two on either side."""
        window = np.array([1, 1, 0, 1, 1])
        sums, sizes = (np.convolve(a, window)[2:-2] for a in (self.counts, np.ones(self.k)))
        return sums / np.maximum(sizes, 1)

    def _peaks(self) -> np.ndarray:
        """Mark spikes in the counts. Among few values a spike may be a mode, so none counts."""
        usual = self._usual()
        padded = np.pad(self.counts, 1)
        sudden = self.counts > 2 * np.maximum(padded[:-2], padded[2:])
        return sudden & (self.counts > usual + 3 * np.sqrt(usual + 0.5)) & (self.k > FEW_VALUES + 1)

    def _piles(self) -> np.ndarray:
        large = self.counts >= max(PILE_ROWS, min(PILE_SHARE * self.n, MANY_ROWS))
        return self._peaks() & large & np.isin(np.arange(self.k), [0, self.k - 1])

    def _heaps(self) -> np.ndarray:
        """Mark values that others were rounded to, or else one that can replace any value."""
        peaks = self._peaks()
        heaps = np.zeros(self.k, bool)
        standing = peaks & (self.counts > self._usual() + 5 * np.sqrt(self._usual() + 0.5))
        steps = np.diff(self.values[peaks])
        excess = (self.counts - self._usual())[peaks].sum()
        many = standing.sum() > 1 and len(steps) > 1 and excess > HEAPED_SHARE * self.n
        many &= self.counts.max() >= min(MANY_ROWS, self.n / 10)  # smaller ones mimic no cluster
        if many and (step := np.sort(steps)[len(steps) // 2]) > self.seen.std() / 4:
            turns = (self.values - self.values[(self.counts * peaks).argmax()]) / step
            on_grid = np.abs(turns - turns.round()) < 1e-6
            # In the tails too few rows fall on a heap to show it.
            regular = self.counts[peaks & on_grid].sum() > 0.9 * self.counts[peaks].sum()
            return on_grid if regular and on_grid.mean() < 0.6 else peaks
        for k in sorted({0, self.k - 1, int(self.counts.argmax())}, key=lambda k: -self.counts[k]):
            inside = standing[k] and self.counts[k] >= MANY_ROWS and self._interrupts(k)
            # The zeros of an amount are a hurdle even if they are related to the other columns.
            amount = self.values[k] == 0 and self.k > SCORE_VALUES
            if (inside or self._stands_apart(k)) and (amount or self._unrelated(k)):
                heaps[k] = True
                break
        return heaps

    def _interrupts(self, k: int) -> bool:
        """True if other values run on past value k. They would fall away from a group's mode."""
        gaps = np.diff(self.values)
        if not REACH <= k < self.k - REACH:
            return False
        near = self.counts[[k - 1, k + 1]].sum()
        far = self.counts[[k - REACH, k + REACH]].sum()
        sides = gaps[k - REACH : k].sum(), gaps[k : k + REACH].sum()
        return bool(near < 2 * far + 3 * np.sqrt(near) and max(sides) < 10 * min(sides))

    def _stands_apart(self, k: int) -> bool:
        """True if the data thin out towards end value k, unlike at a floor or ceiling."""
        away = np.sort(np.abs(self.seen - self.values[k]))[self.counts[k] :]
        if 0 < k < self.k - 1 or self.k < 4 or len(away) < MANY_ROWS or self.counts[k] < PILE_ROWS:
            return False
        if np.delete(self.counts, k)[-bool(k)] > len(away) / 3:  # the next value is the usual one
            return False
        if not self._peaks()[k]:
            return bool(self.k <= 12 and away[0] > 2.5 * np.median(np.diff(self.values)))
        ranks = np.array([0, max(8, len(away) // 20), max(24, len(away) // 3)])
        scores = ndtri((self.counts[k] + ranks) / (self.n + 1))
        near, far = np.diff([0, *away[ranks[1:]]]) / np.diff(scores)
        return bool(near > 2 * far)

    def _unrelated(self, k: int) -> bool:
        """True if the other columns do not predict value k. If they do, it is on the scale."""
        others = np.delete(self.x, self.j, 1)[:, : self.n // 10]
        design = np.column_stack([np.ones(len(others)), np.nan_to_num(others)])
        on = (self.x[:, self.j] == self.values[k]).astype(float)
        e = on - design @ np.linalg.lstsq(design, on)[0]
        return bool(e @ e / (len(on) - design.shape[1]) > (1 - UNRELATED) * on.var(ddof=1))


def _around(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return intervals that reach halfway to the next values. The outer two are unbounded."""
    edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
    return edges[: len(values)].copy(), edges[1 : 1 + len(values)].copy()
