"""A `Fit` applied to rows: labelling, scoring, imputing, drawing and profiling them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.data.matrix import Matrix, frame_names
from rgpcm_jax.data.variables import as_table
from rgpcm_jax.errors import InputError, UnavailableError, collecting_warnings, whole_number
from rgpcm_jax.machine import require
from rgpcm_jax.results.imputed import as_given, filled_in
from rgpcm_jax.results.members.estimates import Estimates
from rgpcm_jax.results.profile import Observed, as_long_table
from rgpcm_jax.results.record import Training
from rgpcm_jax.results.rows import observe_columns


class Applying(Estimates):
    def predict(self, x: ArrayLike) -> np.ndarray:
        """Return each row's most probable cluster, or −1 for noise. Frames match by name."""
        likeliest = [part.labels for _, part in self._mixture.judge(*self._to_assign(x))]
        return self._record.with_noise_negative(np.concatenate(likeliest))

    def predict_proba(self, x: ArrayLike) -> np.ndarray:
        """Return (n, G) probabilities of membership, with one more column for any noise."""
        parts = self._mixture.memberships(*self._to_assign(x))
        return np.concatenate([part.responsibilities for part in parts])

    def score_samples(self, x: ArrayLike) -> np.ndarray:
        """Return each row's log-density in the original units, over its observed cells.

        An ordinal, censored or categorical cell contributes a probability instead of a density.
        """
        return self._mixture.log_density(*self._mixture.read(x))

    def impute(self, x: ArrayLike) -> "np.ndarray | pd.DataFrame":
        """Copy `x`, filling each missing cell with its conditional mean. A frame gives a frame.

        Under a transform, that mean is taken of the transformed column. An ordinal or censored
        column gets the value that the mean would be recorded as, and a categorical one its
        likeliest level.
        """
        rows = self._mixture.read(x, allow_missing=True)
        return filled_in(x, self._mixture.fill(*rows), self._record)

    def sample(
        self, n: int = 1, *, seed: int = 0
    ) -> "tuple[np.ndarray | pd.DataFrame, np.ndarray]":
        """Draw `n` rows in the original units, and return them with their clusters.

        With categorical columns, the rows are a frame.
        """
        n = whole_number(n, "n")
        require(32 * n * (1 + len(self.kinds)), f"Drawing {n:,} rows", "Draw fewer at a time.")
        rng = np.random.default_rng(whole_number(seed, "seed", 0))
        x, labels = self._mixture.draw(n, rng)
        return as_given(x, self._record), labels

    def profile(self, x: ArrayLike | None = None, *, new: bool | None = None) -> pd.DataFrame:
        """Tabulate the observed statistics of the rows in each cluster, and of "all" rows.

        The table has `column`, `level`, `statistic`, `component` and `value`. The statistics are
        "mean", "sd", "median", the shares of "zeros" and of "missing" cells, and a level's "share".

        If `x` has the fitted columns, its rows are labelled by the model. Otherwise it has other
        columns of the fitted rows. `new=True` or `False` says which is meant.
        """
        record = self._record
        if x is None:
            observed = record.profile or self._profile(self._rows("This model's profile"))
        elif self._are_new(x := as_table(x)) if new is None else new:
            rows = self._to_assign(x, allow_missing=True)
            labels = np.concatenate([part.labels for _, part in self._mixture.judge(*rows)])
            observed = observe_columns(x, labels, np.ones(len(labels)), record)
        else:
            observed = self._fitted("profile").observe(x, record)
        return as_long_table(observed, record.keys)

    def _profile(self, rows: Training) -> tuple[Observed, ...]:
        if self.n_axes and rows.wide is None:
            raise UnavailableError("This fit was pickled with no profile. Call profile(x).")
        return self._fitted("profile").profile(self._record)

    def _are_new(self, x: Any) -> bool:
        """True if `x` has the fitted columns, and other cells in them than the fitted rows have."""
        if (fitted := self._training) is None:
            return True
        names = frame_names(x) if hasattr(x, "columns") else None
        if names and self.columns:
            asked = {*self.columns} - {*self._record.boxes} or {*self.columns}
            if not asked <= {*names}:
                return False
        elif np.shape(x)[1:] != (len(self.kinds),):
            return False
        if len(x) != len(fitted.x):
            return True
        with collecting_warnings([]):
            rows, _ = self._mixture.read(x, allow_missing=True)
        pairs: Any = (rows.values, fitted.numbers), (rows.codes, fitted.codes)
        if all(old is None or np.array_equal(new, old, equal_nan=True) for new, old in pairs):
            return False
        if bool(names) != bool(self.columns):
            raise InputError(
                "x has the shape of the fitted table, and only one of them has column names. Pass "
                "new=True for new rows, or new=False for other columns of the fitted rows."
            )
        return True

    def _to_assign(self, x: object, allow_missing: bool = False) -> tuple[Matrix, int]:
        rows, max_missing = self._mixture.read(x, allow_missing)
        self._mixture.warn_of_far_rows(rows)
        return rows, max_missing
