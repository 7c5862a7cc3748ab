"""The parameters of a `Fit`, its criteria, and the clusters of its rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from rgpcm_jax.errors import UnavailableError
from rgpcm_jax.kernels.params import AnyParams
from rgpcm_jax.machine import require
from rgpcm_jax.results import clusters, distribution
from rgpcm_jax.results.members.state import FitState


class Estimates(FitState):
    @property
    def family(self) -> str:
        """The distribution of the components: "gaussian" or "t"."""
        return self._key[2]

    @property
    def degrees_of_freedom(self) -> float | None:
        """The t components' degrees of freedom, from 2 to 200. Fewer give heavier tails."""
        return self._record.gaussian.degrees_of_freedom

    @property
    def powers(self) -> np.ndarray | None:
        """The (p,) powers of a transform: 1 leaves a column as it is, and 0 takes its logarithm."""
        return None if (power := self._record.numbers[1].power) is None else power.powers

    @property
    def n_axes(self) -> int | None:
        """The number of principal axes along which clusters differ, or None without `n_axes`."""
        projection = self._record.units.projection
        return None if projection is None else len(projection.names)

    @property
    def kinds(self) -> dict[str | int, str]:
        """The kind that each column was treated as, keyed by its name or else its position."""
        return self._by_column(self._record.kinds)

    @property
    def probabilities(self) -> pd.DataFrame | None:
        """Each cluster's probability of each `column` and `level`. None without categories."""
        if not ((block := self._record.categorical) and (categories := self._record.categories)):
            return None
        shares = self._record.by_cluster(block.estimates()["probability"])
        return pd.DataFrame(shares.T, categories.index, self._record.keys)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The parameters of every kind of column in the original units, with the clusters first.

        Numbers have a "mean" and a "variance", categories a "probability" for each level, and a
        `Distribution` its own. A name that clashes is prefixed with the distribution's name.
        """
        blocks = self._record.cluster_estimates()
        return {name: values.copy() for block in blocks for name, values in block.items()}

    @property
    def params(self) -> AnyParams:
        """The `Params` or `StudentParams` in fitted units, as the kernels and `init` take them."""
        record = self._record
        if len(record.labels) > len(record.units.center):
            raise UnavailableError(
                "params needs a fit of Gaussian or t columns alone. See estimates."
            )
        return record.params

    @property
    def distribution(self) -> AnyParams:
        """The `Params` or `StudentParams` in the original units, to use as a distribution.

        Under powers, or with categories, ties or noise, it raises an error that says why.
        """
        return distribution.in_original_units(self._record)

    def cutoffs(self) -> np.ndarray:
        """For one column, return where each two neighbouring clusters are equally probable.

        The values rise. One is NaN if the same cluster is the more probable at both centres.
        """
        return distribution.cutoffs(self._record)

    @property
    def relevance(self) -> pd.Series:
        """How much the criterion gains from letting each column differ between the clusters.

        Each column is judged alone, with the memberships fixed. A column set aside has 0 or less.
        """
        gains = self._by_column(self._record.gains)
        return pd.Series(gains, name="relevance").rename_axis("column")

    @property
    def classes(self) -> list | None:
        """Names for the first clusters, which summaries, plots and files use. See `relabel`."""
        return self._record.classes

    @classes.setter
    def classes(self, names: list | None) -> None:
        self._record = replace(self._record, classes=list(names) if names else None)

    @property
    def noise(self) -> bool:
        """True if the mixture has a noise component."""
        return self._record.noise_weight is not None

    @property
    def missing(self) -> str:
        """The `missing` option: "em" if the methods accept missing values, or else "error"."""
        return "em" if self._record.allows_missing else "error"

    @cached_property
    def eigenvectors(self) -> np.ndarray:
        """The (G, p, p) eigenvectors in fitted units, with a column for each eigenvalue."""
        g, p = self.eigenvalues.shape
        require(32 * g * p * p, "Forming the eigenvectors", "Use `eigenvalues`, or fewer columns.")
        axes = self._record.numbers[0].axes
        return np.broadcast_to(np.eye(p) if axes is None else axes, (g, p, p)).copy()

    @cached_property
    def covariances(self) -> np.ndarray:
        """The (G, p, p) covariance matrices, or the scale matrices of t components.

        Under powers, they are converted by the slope of the transform at each centre.
        """
        record = self._record
        axes = self.eigenvectors
        within = axes * self.eigenvalues[:, None] @ axes.mT
        fitted = record.grouping.spread(record.weights, record.numbers[0].means, within)
        slopes = np.broadcast_to(self.units.scale, self.means.shape)
        if self.units.power is not None:
            slopes = slopes * np.exp(-self.units.power.log_slopes(self.means))
        product = slopes[:, :, None] * fitted * slopes[:, None]
        return (product + product.mT) / 2

    @cached_property
    def starts(self) -> pd.DataFrame:
        """A table with a row for each start. `loglik` is NaN for one that failed or was dropped.

        `reached` marks the starts that ended at this fit's optimum. An `init` of "borrowed" came
        from another model or G, and one of "moved" is a repair of this model's own best fit.
        """
        return pd.DataFrame(self._record.starts).rename_axis("start")

    @cached_property
    def icl(self) -> float:
        """BIC − 2 Σ log of each row's greatest responsibility."""
        if self._record.icl is not None:
            return self._record.icl
        rows = self._fitted("icl").components
        certainty = rows.counts @ np.log(rows.responsibilities.max(1))
        return float(self.bic - 2 * certainty)

    @property
    def sabic(self) -> float:
        """The sample-size-adjusted BIC, with log((n + 2) / 24) for log n."""
        return self._record.criterion("sabic")

    @property
    def entropy(self) -> float:
        """1 − Σ −z log z / (n log G): 1 if every row's cluster is certain, and 0 if none is.

        A noise component counts among the G.
        """
        return self._tally[0]

    @property
    def clusters(self) -> pd.DataFrame:
        """Each cluster's `rows`, their `share`, and their `mean_probability` of being in it."""
        return clusters.cluster_table(self._tally[1], self._record.keys)

    @cached_property
    def labels(self) -> np.ndarray:
        """Each fitted row's most probable cluster; −1 is noise."""
        return self._record.with_noise_negative(self._fitted("labels").labels)

    @cached_property
    def responsibilities(self) -> np.ndarray:
        """(n, G) probabilities of membership for the fitted rows, and a last column for noise."""
        return self._fitted("responsibilities").responsibilities

    @property
    def cluster_of(self) -> np.ndarray:
        """The cluster of each of the `components`."""
        return self._record.grouping.cluster_of.copy()
