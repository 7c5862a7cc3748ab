"""One fitted mixture."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import entr

from rgpcm_jax.constraints import whole_number
from rgpcm_jax.covariances import compose
from rgpcm_jax.engine.memory import require
from rgpcm_jax.engine.scoring import Scores
from rgpcm_jax.inputs import as_matrix, count_gaps
from rgpcm_jax.models import find_model, penalty
from rgpcm_jax.results import describe, storage
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.report import Part, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rgpcm_jax.results.bootstrap import Bootstrap


class Fit(Reported):
    """One fitted mixture, from `fit`, `select`, `discover` or `load`.

    Parameters and `bounds` describe (x − center) / scale, after the transform if there is one.
    Methods take and give the original units.

    Attributes:
        model, n_components, columns: The covariance structure, G, and the columns' names or None.
        weights, noise_weight: The components' shares. Together they sum to 1.
        means, eigenvalues: Each (G, p).
        center, scale: Each (p,): 0 and 1 unless the columns were standardised.
        bounds: The limits that the eigenvalues were kept within.
        loglik, n_parameters, bic, aic: Lower is better for the criteria.
        loglik_trace, n_iter, converged: How the winning start went. An iteration is an E-step.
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
        (g, p), model = self.means.shape, find_model(record.model)
        self.n_parameters = model.n_parameters(g, p, record.fixed, self.family, self.noise)
        self.n_parameters += 0 if self.powers is None else int((self.powers != 1).sum())
        self.bic, self.aic = self._criterion("bic"), self._criterion("aic")

    @property
    def family(self) -> str:
        """The components: "gaussian" or "t"."""
        return "gaussian" if self.degrees_of_freedom is None else "t"

    @property
    def degrees_of_freedom(self) -> float | None:
        """Of t components, between 2 and 200. The lower it is, the heavier are the tails."""
        return self._record.degrees_of_freedom

    @property
    def powers(self) -> np.ndarray | None:
        """(p,) under a transform: 1 leaves a column as it is, and 0 is its logarithm."""
        return None if self._record.power is None else self._record.power[0]

    @property
    def classes(self) -> list | None:
        """Names for the first components, which are saved and which the command uses as labels."""
        return self._record.classes

    @classes.setter
    def classes(self, names: list | None) -> None:
        self._record = replace(self._record, classes=list(names) if names else None)

    @property
    def noise(self) -> bool:
        """Whether there is a noise component."""
        return self._record.noise_weight is not None

    @property
    def missing(self) -> str:
        """As it was fitted: "em" if the methods accept rows with gaps, and otherwise "error"."""
        return "em" if self._record.allows_gaps else "error"

    @cached_property
    def eigenvectors(self) -> np.ndarray:
        """(G, p, p), with a column for each of `eigenvalues`."""
        (g, p), axes = self.means.shape, self._mixture.axes
        require(32 * g * p * p, "Writing out the axes", "Use `eigenvalues`, or fewer columns.")
        return np.broadcast_to(np.eye(p) if axes is None else axes, (g, p, p)).copy()

    @cached_property
    def covariances(self) -> np.ndarray:
        """(G, p, p). For t components these are the scale matrices."""
        product = compose(self.eigenvalues, self.eigenvectors)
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
        doubt = sum(weights @ np.log(z.max(1)) for z, weights in self._weighted("icl"))
        return float(self.bic - 2 * doubt)

    @property
    def sabic(self) -> float:
        """The sample-size-adjusted BIC, with log((n + 2) / 24) for log n."""
        return self._criterion("sabic")

    @property
    def entropy(self) -> float:
        """1 − Σ −z log z / (n log G): 1 if every row's cluster is certain, and 0 if none is.

        A noise component counts among the G.
        """
        return self._tally[0]

    @property
    def clusters(self) -> pd.DataFrame:
        """Each cluster's `rows`, their `share`, and their `mean_probability` of being in it."""
        rows, probability = self._tally[1].T
        rows = rows.astype(int) if (rows % 1 == 0).all() else rows
        labels = pd.Index([*range(self.n_components), -1][: len(rows)], name="cluster")
        columns = {"rows": rows, "share": rows / rows.sum(), "mean_probability": probability}
        return pd.DataFrame(columns, labels)

    @cached_property
    def labels(self) -> np.ndarray:
        """Each fitted row's most probable component; −1 is noise."""
        return np.concatenate([self._label(part) for part in self._score_training("labels")])

    @cached_property
    def responsibilities(self) -> np.ndarray:
        """(n, G) probabilities of membership for the fitted rows, and a last column for noise."""
        parts = self._score_training("responsibilities")
        return np.concatenate([part.responsibilities for part in parts])

    def predict(self, x: Any) -> np.ndarray:
        """Each row's most probable component; −1 is noise. A frame is matched by column name."""
        return np.concatenate([self._label(part) for part in self._mixture.score(*self._check(x))])

    def predict_proba(self, x: Any) -> np.ndarray:
        """(n, G) probabilities of membership, with one more column for a noise component."""
        parts = self._mixture.score(*self._check(x))
        return np.concatenate([part.responsibilities for part in parts])

    def score_samples(self, x: Any) -> np.ndarray:
        """Each row's log-density in the original units, over its observed cells."""
        return self._mixture.log_density(*self._check(x))

    def impute(self, x: Any) -> Any:
        """A copy of `x` with each gap filled by its conditional mean. A frame gives a frame.

        Under a transform, that mean is taken of the transformed column.
        """
        values, n_gaps = self._check(x, gaps=True)
        filled = self._mixture.fill(values, n_gaps)
        if not isinstance(x, pd.DataFrame):
            return filled
        frame, names = x.copy(), as_matrix(x, self.columns).columns
        by_name = {str(label): label for label in x.columns}
        for j in np.flatnonzero(np.isnan(values).any(0)):
            frame[x.columns[j] if names is None else by_name[names[j]]] = filled[:, j]
        return frame

    def sample(self, n: int = 1, *, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Draw `n` rows in the original units. Gives the rows and their components."""
        rng = np.random.default_rng(whole_number(seed, "seed", 0))
        return self._mixture.draw(whole_number(n, "n"), rng)

    def bootstrap(self, n_samples: int = 999, *, level: float = 0.95, seed: int = 0) -> "Bootstrap":
        """Standard errors, percentile intervals and each cluster's stability, from resampled rows.

        Each resample is refitted from this fit, with its bounds and options.
        """
        from rgpcm_jax.results.bootstrap import run_bootstrap

        return run_bootstrap(self._mixture, self._rows("bootstrap"), n_samples, level, seed)

    def plot(self, kind: str = "clusters") -> "Figure":
        """Draw a figure.

        Of the rows: "clusters", "pairs" or "uncertainty". Of the means: "profiles". Of the search:
        "traces", "eigenvalues" or "cv".
        """
        from rgpcm_jax.results.figures import draw

        return draw(self, kind)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters and diagnostics, and no row of data, to one file for `load`."""
        storage.write(replace(self._without_rows()._record, axes=self._mixture.axes), path)

    def __repr__(self) -> str:
        return (
            f"Fit(model={self.model!r}, n_components={self.n_components}, "
            f"loglik={self.loglik:.3f}, bic={self.bic:.3f}, converged={self.converged})"
        )

    @property
    def _key(self) -> tuple[str, int, str, str | None]:
        return self.model, self.n_components, self.family, None if self.powers is None else "power"

    @cached_property
    def _mixture(self) -> Mixture:
        options = None if self._training is None else self._training.options
        return Mixture(self._record, () if options is None else options.devices)

    @property
    def _counted(self) -> bool:
        """Whether the clusters' rows are known. The first release did not save their numbers."""
        return self._training is not None or self._record.clusters is not None

    @cached_property
    def _tally(self) -> tuple[float, np.ndarray]:
        record = self._record
        if record.entropy is not None and record.clusters is not None:
            return record.entropy, record.clusters
        k = self.n_components + self.noise
        disorder, (rows, certainty) = 0.0, np.zeros((2, k))
        for z, weights in self._weighted("entropy"):
            disorder += weights @ entr(z).sum(1)
            rows += np.bincount(z.argmax(1), weights, k)
            certainty += np.bincount(z.argmax(1), weights * z.max(1), k)
        entropy = 1 - disorder / (rows.sum() * np.log(k)) if k > 1 else 1.0
        return float(entropy), np.column_stack([rows, certainty / np.where(rows > 0, rows, np.nan)])

    def _without_rows(self) -> "Fit":
        entropy, clusters = self._tally if self._counted else (None, None)
        record = replace(self._record, icl=self.icl, entropy=entropy, clusters=clusters)
        return Fit(record, None, self._history)

    def _criterion(self, name: str) -> float:
        return -2 * self.loglik + self.n_parameters * penalty(name, self._record.n_observations)

    def _report(self) -> list[Part]:
        return [*describe.answer(self), *describe.clusters(self), *describe.diagnostics(self)]

    def _rows(self, member: str) -> Training:
        if self._training is None:
            raise NoRowsError(
                f"{member} needs the rows that were fitted, and a saved model holds none. "
                "Call predict(x) or predict_proba(x) on your data, or fit them with init=model."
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

    def _score_training(self, member: str) -> Iterator[Scores]:
        rows = self._rows(member)
        return self._mixture.score(rows.x, rows.n_gaps, rows.known)

    def _weighted(self, member: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the fitted rows' responsibilities, with their frequencies."""
        weights = self._rows(member).weights
        for part in self._score_training(member):
            z = part.responsibilities
            yield z, np.ones(len(z)) if weights is None else weights[part.rows]

    def _label(self, part: Scores) -> np.ndarray:
        labels = part.responsibilities.argmax(1)
        return np.where(labels == self.n_components, -1, labels)


class NoRowsError(AttributeError, ValueError):
    """A loaded model was asked for something that needs the rows it was fitted on."""


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a model written by `Fit.save`. No code in the file is run."""
    return Fit(storage.read(path))
