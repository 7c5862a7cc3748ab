"""One fitted mixture."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rgpcm_jax.constraints import whole_number
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.scoring import Scores, score
from rgpcm_jax.inputs import as_matrix, count_gaps
from rgpcm_jax.kernels.types import Params
from rgpcm_jax.models import find_model
from rgpcm_jax.results import storage
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.report import Reported, describe_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Reported):
    """The best start of `fit`. Get one from `fit`, `select` or `load`.

    Parameters, `bounds` and `loglik` describe (x − center) / scale, and methods take and give the
    original units. Lower is better for `bic`, `icl` and `aic`. With a noise component, `weights`
    and `noise_weight` together sum to 1.
    """

    def __init__(
        self, record: Record, training: Training | None = None, history: History | None = None
    ) -> None:
        self._record, self._training, self._history = record, training, history
        self.model, self.columns = record.model, record.columns
        self.weights, self.noise_weight = record.weights, record.noise_weight or 0.0
        self.means, self.eigenvalues = record.means, record.eigenvalues
        self.center, self.scale, self.bounds = record.center, record.scale, record.bounds
        self.loglik, self.loglik_trace = record.loglik, record.trace[:, 0]
        self.n_components, self.n_iter = len(record.weights), len(record.trace)
        self.converged = record.converged
        self.n_parameters = find_model(record.model).n_parameters(*record.means.shape)
        self.n_parameters += record.noise_weight is not None
        self.bic = float(-2 * self.loglik + self.n_parameters * np.log(record.n_observations))
        self.aic = -2 * self.loglik + 2 * self.n_parameters

    @cached_property
    def eigenvectors(self) -> np.ndarray:
        """(G, p, p), with a column for each of `eigenvalues`."""
        g, p = self.means.shape
        axes = np.eye(p) if self._record.axes is None else self._record.axes
        return np.broadcast_to(axes, (g, p, p)).copy()

    @cached_property
    def covariances(self) -> np.ndarray:
        """(G, p, p)."""
        product = self.eigenvectors * self.eigenvalues[:, None] @ self.eigenvectors.mT
        return (product + product.mT) / 2

    @cached_property
    def starts(self) -> pd.DataFrame:
        """A row for each start. `loglik` is NaN for one that failed or was dropped."""
        return pd.DataFrame(self._record.starts).rename_axis("start")

    @cached_property
    def icl(self) -> float:
        """BIC − 2 Σ log of each row's greatest responsibility."""
        if self._record.icl is not None:
            return self._record.icl
        weights, doubt = self._rows("icl").weights, 0.0
        for part in self._score_training("icl"):
            logs = np.log(part.responsibilities.max(1))
            doubt += logs.sum() if weights is None else np.nansum(weights[part.rows] * logs)
        return float(self.bic - 2 * doubt)

    @cached_property
    def labels(self) -> np.ndarray:
        """Each fitted row's most probable component; −1 is noise."""
        return np.concatenate([self._label(part) for part in self._score_training("labels")])

    @cached_property
    def responsibilities(self) -> np.ndarray:
        """(n, G) for the fitted rows, with one more column for a noise component."""
        return np.concatenate(
            [part.responsibilities for part in self._score_training("responsibilities")]
        )

    def predict(self, x: Any) -> np.ndarray:
        """Each row's most probable component; −1 is noise. A frame is matched by column name."""
        return np.concatenate([self._label(part) for part in self._score(*self._check(x))])

    def predict_proba(self, x: Any) -> np.ndarray:
        """(n, G) probabilities of membership, with one more column for a noise component."""
        return np.concatenate([part.responsibilities for part in self._score(*self._check(x))])

    def score_samples(self, x: Any) -> np.ndarray:
        """Each row's log-density in the original units, over its observed cells."""
        values, n_gaps = self._check(x)
        density = np.concatenate([part.log_density for part in self._score(values, n_gaps)])
        logs = np.log(self.scale)
        return density - (~np.isnan(values) @ logs if n_gaps else logs.sum())

    def impute(self, x: Any) -> Any:
        """A copy of `x` with each gap filled by its conditional mean. A frame gives a frame."""
        values, n_gaps = self._check(x, gaps=True)
        filled, box = np.array(values, np.float64), self._record.box
        for part in self._score(values, n_gaps) if n_gaps else ():
            expected = part.expected
            if box is not None:
                expected = (
                    expected
                    + part.responsibilities[:, -1:] * (box.mean(0) - self.center) / self.scale
                )
            np.copyto(
                filled[part.rows],
                self.center + self.scale * expected,
                where=np.isnan(filled[part.rows]),
            )
        if not isinstance(x, pd.DataFrame):
            return filled
        frame, names = x.copy(), as_matrix(x, self.columns).columns
        by_name = {str(label): label for label in x.columns}
        for j in np.flatnonzero(np.isnan(values).any(0)):
            frame[x.columns[j] if names is None else by_name[names[j]]] = filled[:, j]
        return frame

    def sample(self, n: int = 1, *, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Draw `n` rows in the original units. Gives the rows and their components."""
        rng, g = np.random.default_rng(whole_number(seed, "seed", 0)), self.n_components
        shares = np.append(self.weights, self.noise_weight)
        labels = rng.choice(g + 1, whole_number(n, "n"), p=shares / shares.sum())
        x = rng.standard_normal((n, self.means.shape[1]))
        for k in range(g):
            spread = x[labels == k] * np.sqrt(self.eigenvalues[k])
            spread = spread if self._record.axes is None else spread @ self.eigenvectors[k].T
            x[labels == k] = self.center + self.scale * (self.means[k] + spread)
        if self._record.box is not None:
            low, high = self._record.box
            x[labels == g] = rng.uniform(low, high, x[labels == g].shape)
        return x, np.where(labels == g, -1, labels)

    def plot(self, kind: str = "clusters") -> "Figure":
        """Draw the "clusters", the starts' "traces", the "eigenvalues" or the "cv" curve."""
        from rgpcm_jax.plots import clusters, curves

        record, title = self._record, f"{self.model}, G = {self.n_components}"
        if kind == "clusters":
            x = self._rows("The plot of clusters").x
            shown = np.linspace(0, len(x) - 1, min(len(x), clusters.MAX_POINTS)).astype(int)
            cloud = clusters.Cloud(
                self.impute(x[shown]), self.labels[shown], 1 - self.predict_proba(x[shown]).max(1)
            )
            means = self.center + self.scale * self.means
            covariances = self.covariances * np.outer(self.scale, self.scale)
            return clusters.draw(cloud, self.weights, means, covariances, self.columns, title)
        if kind == "traces":
            if self._history is None:
                return curves.traces([self.loglik_trace], ["best start"], title)
            shown = np.flatnonzero(self.starts.status != "dropped")
            return curves.traces(
                self._history.logliks(shown), list(self.starts.regime[shown]), title
            )
        if kind == "eigenvalues":
            return curves.eigenvalues(
                record.trace[:, 1:], record.intervals, self.eigenvalues, title
            )
        if kind != "cv":
            raise ValueError(
                f"kind must be 'clusters', 'traces', 'eigenvalues' or 'cv', not {kind!r}."
            )
        if record.cv is None:
            raise ValueError("There is no held-out likelihood to plot. Fit with bounds='cv'.")
        return curves.held_out(record.cv, self.bounds[0], title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters and diagnostics, and no row of data, to one file for `load`."""
        storage.write(replace(self._record, icl=self.icl), path)

    def __repr__(self) -> str:
        return (
            f"Fit(model={self.model!r}, n_components={self.n_components}, "
            f"loglik={self.loglik:.3f}, bic={self.bic:.3f}, converged={self.converged})"
        )

    def _report(self) -> list[str | pd.DataFrame]:
        scores = {"log-likelihood": self.loglik, "BIC": self.bic, "ICL": self.icl, "AIC": self.aic}
        return describe_fit(self._record, scores, self.n_parameters)

    def _rows(self, member: str) -> Training:
        if self._training is None:
            raise NoRowsError(
                f"{member} needs the rows that were fitted, and a saved model holds none. "
                "Call predict(x) or predict_proba(x) on your data."
            )
        return self._training

    def _check(self, x: Any, gaps: bool = False) -> tuple[np.ndarray, int]:
        matrix, p = as_matrix(x, self.columns), self.means.shape[1]
        if matrix.values.shape[1] != p:
            raise ValueError(
                f"x has {matrix.values.shape[1]} columns, but the model was fitted on {p}. "
                f"Give an array of shape (rows, {p})."
            )
        remedy = "Fill it with impute(x), or fit with missing='em'."
        return matrix.values, count_gaps(matrix, gaps or self._record.allows_gaps, remedy)

    def _score(
        self, x: np.ndarray, n_gaps: int, known: np.ndarray | None = None
    ) -> Iterator[Scores]:
        record = self._record
        log_ranges = None if record.box is None else np.log(np.ptp(record.box, axis=0) / self.scale)
        arrays: Any = self.weights, self.means, self.eigenvalues, record.axes, record.noise_weight
        return score(
            Params(*arrays),
            Data(x, self.center, self.scale, np.dtype(float), None, known, log_ranges, n_gaps),
        )

    def _score_training(self, member: str) -> Iterator[Scores]:
        rows = self._rows(member)
        return self._score(rows.x, rows.n_gaps, rows.known)

    def _label(self, part: Scores) -> np.ndarray:
        labels = part.responsibilities.argmax(1)
        return np.where(labels == self.n_components, -1, labels)


class NoRowsError(AttributeError, ValueError):
    """A loaded model was asked for something that needs the rows it was fitted on."""


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a model written by `Fit.save`. No code in the file is run."""
    return Fit(storage.read(path))
