"""`Fit`, which is one fitted mixture, and `load`, which opens a saved one."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax import migration
from rgpcm_jax.data.borrowing import check_unchanged
from rgpcm_jax.data.checks import check_names, several
from rgpcm_jax.data.matrix import Matrix, count_missing, frame_names
from rgpcm_jax.data.options import Default
from rgpcm_jax.data.variables import as_table
from rgpcm_jax.errors import (
    MOST_SAMPLES,
    InputError,
    InputTypeError,
    UnavailableError,
    collecting_warnings,
    is_number,
    spelled,
    whole_number,
)
from rgpcm_jax.files import check_destination
from rgpcm_jax.kernels.distribution import Distribution
from rgpcm_jax.kernels.params import AnyParams
from rgpcm_jax.machine import require
from rgpcm_jax.results import (
    checks,
    clusters,
    describe,
    distribution,
    html_report,
    merging,
    pickling,
    storage,
)
from rgpcm_jax.results.bootstrap import Bootstrap
from rgpcm_jax.results.html_report import Section
from rgpcm_jax.results.imputed import as_given, filled_in
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.new_rows import record_with_limits
from rgpcm_jax.results.profile import Observed, as_long_table
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.relations import Comparison, Regression
from rgpcm_jax.results.rows import FittedRows, observe_columns
from rgpcm_jax.results.stability import Stability
from rgpcm_jax.results.summary import Part, Reported
from rgpcm_jax.search.small import LEAST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Value = TypeVar("Value")


class Fit(Reported):
    """One fitted mixture, from `fit`, `select`, `discover` or `load`.

    Results and methods are in the original units. Only `params`, `eigenvalues`, `eigenvectors`
    and `bounds` are in the fitted `units`. Those four, `model` and the criteria always describe the
    components. All else describes the clusters, which may have several components. See `merge`.

    Attributes:
        model, n_components, columns: The covariance structure, G, and the columns' names or None.
        weights, noise_weight: The clusters' shares. Together they sum to 1.
        means: (G, p), for the p Gaussian or t columns. Under powers, each is the centre transformed
            back. For an ordinal or censored column they describe latent scores. `profile` has the
            observed statistics.
        eigenvalues, bounds: The (G, p) variances along the components' axes, and their limits.
        units: Has the (p,) `center` and `scale`, which are 0 and 1 unless the columns were
            standardised. Fitted values are (x − center) / scale, after any transform.
        loglik, n_parameters, bic, aic: Lower is better for the criteria.
        loglik_trace, n_iter, converged: The progress of the best start. An iteration is an E-step.
    """

    def __init__(
        self, record: Record, training: Training | None = None, history: History | None = None
    ) -> None:
        self._record, self._training, self._history = record, training, history
        gaussian, units = record.numbers
        self.model, self.columns = gaussian.model.name, record.columns
        if (categories := record.categories) is not None:
            self.columns = categories.names and tuple(map(str, self.kinds))
        self.weights = record.grouping.summed(record.weights)
        self.noise_weight = record.noise_weight or 0.0
        self.means = units.to_original(record.by_cluster(gaussian.means))
        self.eigenvalues = gaussian.eigenvalues
        self.units = units
        self.bounds = record.bounds
        if (proj := units.projection) is not None and len(proj.names) < len(units.center):
            self.bounds = min(record.bounds[0], proj.residual_variance), record.bounds[1]
        self.loglik, self.loglik_trace = record.loglik, record.trace[:, 0]
        self.n_components = record.n_clusters
        self.n_iter = len(record.trace)
        self.converged, self.n_parameters = record.converged, record.n_parameters
        self.bic, self.aic = record.criterion("bic"), record.criterion("aic")

    @property
    def family(self) -> str:
        """The distribution of the components: "gaussian" or "t"."""
        return "gaussian" if self.degrees_of_freedom is None else "t"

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
        record, axes = self._record, self.eigenvectors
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

    def bootstrap(self, n_samples: int = 999, *, level: float = 0.95, seed: int = 0) -> Bootstrap:
        """Resample the rows for standard errors, percentile intervals and cluster stabilities.

        Each resample is refitted from this fit, with its bounds and options. Any powers or
        principal axes are held fixed, so the intervals ignore their uncertainty. Under `n_axes`,
        the means and variances are those along the principal axes.
        """
        rows = self._fitted("bootstrap")
        n_samples = whole_number(n_samples, "n_samples", 2, MOST_SAMPLES)
        seed = whole_number(seed, "seed", 0)
        if not is_number(level) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        return Bootstrap(rows, n_samples, level, seed)

    def regress(self, covariates: ArrayLike, *, reference: int | str = 0) -> Regression:
        """Regress the class on covariates, against the `reference` class (a number or a name).

        `covariates` is a frame with a row for each fitted row, of numbers or categories. The
        classes are not refitted, but the standard errors allow for their uncertainty.
        """
        rows = self._fitted("regress")
        variables = rows.variables(covariates, "covariates")
        return Regression(rows, variables, self.entropy, self._place(reference, "reference"))

    def compare(self, outcomes: ArrayLike) -> Comparison:
        """Estimate each class's mean or shares of other columns, and test whether they differ.

        `outcomes` is a frame with a row for each fitted row, of numbers or categories.
        """
        rows = self._fitted("compare")
        return Comparison(rows, rows.variables(outcomes, "outcomes"), self.entropy)

    def dependence(self, n_samples: int = 199, *, seed: int = 0) -> pd.DataFrame:
        """Check each pair of columns that the model takes as independent within a class.

        The table has `first`, `second`, `residual` and `p_value`. The residual of two categorical
        columns is their χ² over its degrees of freedom, and otherwise a correlation. The p-value
        comes from `n_samples` data sets that are drawn from the fit and refitted.
        """
        n_samples = whole_number(n_samples, "n_samples", 0, MOST_SAMPLES)
        seed = whole_number(seed, "seed", 0)
        return checks.dependence(self._fitted("dependence").components, n_samples, seed)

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

    @cached_property
    def components(self) -> "Fit":
        """The `Fit` before any merging, in which each component is a cluster."""
        if self._record.cluster_of is None:
            return self
        record = replace(merging.without_tallies(self._record), cluster_of=None, classes=None)
        return Fit(record, self._training, self._history)

    @property
    def cluster_of(self) -> np.ndarray:
        """The cluster of each of the `components`."""
        return self._record.grouping.cluster_of.copy()

    def merge(self, groups: Sequence[Sequence[int | str]]) -> "Fit":
        """Return a new `Fit` in which each list in `groups`, of numbers or names, is one cluster.

        The other clusters stay as they are, and so do the density and the criteria. A row's
        probability of a cluster is the sum over its components.
        """
        given = list(groups) if isinstance(groups, Iterable) else [groups]
        if any(isinstance(own, str) or not isinstance(own, Iterable) for own in given):
            raise InputTypeError(
                f"groups must be a list of lists, such as [[0, 2]], not {groups!r}."
            )
        places = [[self._place(own, "groups") for own in group] for group in given]
        return self._regrouped(merging.numbered(places, self.n_components))

    def _regrouped(self, new: np.ndarray) -> "Fit":
        """Return the fit in which cluster k has become part of cluster `new[k]`."""
        if new.max() + 1 == len(new):
            return self.relabel(new.argsort().tolist())
        record = merging.merged(self._record, new, self._training is not None)
        fit = Fit(record, self._training, self._history)
        fit.components = self.components
        return fit

    def relabel(
        self, order: Sequence[int | str] | None = None, names: Sequence[str] | None = None
    ) -> "Fit":
        """Return a new `Fit` whose cluster i was `order[i]`, and is called `names[i]`.

        Names take the place of the numbers in tables, plots, reports and files. `labels` and
        `predict` still give numbers. Clusters that get the same name are merged.
        """
        g, rows = self.n_components, self._training
        given = range(g) if order is None else several(order, "order")
        places = np.array([self._place(own, "order") for own in given])
        if sorted(places) != [*range(g)]:
            raise InputError(
                f"{spelled('order')} must have each of the {g} clusters once, not {list(given)}."
            )
        record = self._record.reordered(places)
        if rows is not None and rows.known is not None and record.cluster_of is None:
            rows = rows._replace(known=np.append(places.argsort(), -1).astype("i4")[rows.known])
        fit = Fit(record, rows, self._history)
        if names is not None:
            new, distinct = pd.factorize(np.array(check_names(names, g), object))
            fit = fit._regrouped(new)
            fit._record = replace(fit._record, classes=list(distinct), named=True)
        return fit

    def plot(
        self,
        kind: str = "clusters",
        *,
        columns: Sequence[str | int] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a figure. "clusters", and any figure of one panel, can go on your own `ax`.

        The kinds "clusters", "pairs" and "uncertainty" show the rows, "profiles" shows the means
        and levels, and "traces", "eigenvalues" and "cv" show the search. "pairs" shows the
        `columns` of these names or positions, or else the five that differ most.
        """
        from rgpcm_jax.results.plots.figures import Figures

        mixture = Mixture(self._record, self._mixture.devices)
        return Figures(mixture, lambda member: self._fitted(member).training, self._history).draw(
            kind, ax, self._completed, columns
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        covariates: ArrayLike | None = None,
        outcomes: ArrayLike | None = None,
    ) -> None:
        """Write a self-contained HTML report, with the results of any `regress` and `compare`."""
        check_destination(path, html_report.REPORT)
        self._write_report(path, covariates, outcomes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters, profile and diagnostics, but no data, to one file for `load`."""
        storage.write(self._without_rows()._record, path)

    def __repr__(self) -> str:
        return (
            f"Fit(model={self.model!r}, n_components={self.n_components}, "
            f"loglik={self.loglik:.3f}, bic={self.bic:.3f}, converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._state(attributes=vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(migration.fit(state))

    def _state(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """Return the state to pickle. Of the `attributes`, it keeps those that the user added."""
        ours = {*dir(Fit), *vars(Fit(self._record))}
        added = {k: value for k, value in attributes.items() if k not in ours and k[0] != "_"}
        return pickling.state_of(self._record, self._training, self._history) | {"added": added}

    def _restore(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, *pickling.parts_of(state))
        vars(self).update(state["added"])

    @property
    def _key(self) -> tuple[str, int, str, str | None]:
        transform = None if self.powers is None else "power"
        return self.model, len(self._record.weights), self.family, transform

    @property
    def _as_defaults(self) -> dict[str, object]:
        """The options that a call takes from this fit, if it is the `init`."""
        return {
            "family": self.family,
            "transform": None if self.powers is None else Default("power"),
        }

    @cached_property
    def _mixture(self) -> Mixture:
        options = None if self._training is None else self._training.options
        return Mixture(self._record, () if options is None else options.devices)

    @property
    def _counted(self) -> bool:
        """True if the cluster sizes are available. The first release did not save them."""
        return self._training is not None or self._record.clusters is not None

    @cached_property
    def _tally(self) -> tuple[float, np.ndarray]:
        record = self._record
        if record.entropy is not None and record.clusters is not None:
            return record.entropy, record.clusters
        return self._fitted("entropy").tally()

    @property
    def _n_known(self) -> int:
        """The number of clusters, from the first on, that are known classes."""
        known = self._rows("labels").known
        return 0 if known is None else int(self.cluster_of[: known.max() + 1].max()) + 1

    @property
    def _empty_clusters(self) -> list[int]:
        """The clusters that are the most probable for no row."""
        return self._fitted("labels").empty_clusters()

    def _completed(self, described: bool = True) -> Record:
        """Return the record, completed with the fields that are computed from the fitted rows."""
        entropy, clusters = self._tally if self._counted else (None, None)
        rows, more = self._training, {}
        if described and rows is not None:
            more = dict(self._described)
            if rows.log is not None and rows.options is not None:
                more |= {"call": rows.log.call, "seed": rows.options.seed}
                more["notes"] = [*dict.fromkeys(rows.log.warnings)]
        return replace(self._record, icl=self.icl, entropy=entropy, clusters=clusters, **more)

    @cached_property
    def _described(self) -> dict[str, Any]:
        rows = self._fitted("summary")
        fields: dict[str, Any] = {
            "dependent": checks.dependent_pairs(rows.components),
            "profile": None,
        }
        with suppress(UnavailableError):
            fields["profile"] = self._profile(rows.training)
            if self.noise and self._tally[1][-1, 0] < LEAST_ROWS:
                fields["profile"] = tuple(
                    own.without(self.n_components) for own in fields["profile"]
                )
        return fields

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

    def _without_rows(self, described: bool = True) -> "Fit":
        record, rows = self._completed(described), self._training
        if described and rows is not None and record.profile:
            matrix = rows.matrix._replace(values=rows.numbers)
            densities = self._mixture.filled_log_density(matrix, count_missing(matrix, True, ""))
            weights = self._fitted("save").weights
            record = record_with_limits(record, densities[weights > 0], weights[weights > 0])
        return Fit(record, None, self._history)

    @cached_property
    def _stability(self) -> Stability:
        return Stability(self._fitted("stability"))

    def _write_report(
        self,
        path: str | os.PathLike[str],
        covariates: Any,
        outcomes: Any,
        caveats: Iterable[str] = (),
        before: Iterable[Section] = (),
    ) -> None:
        """Write the report, with its sections on uncertainty and on related columns."""
        steps = ("Covariates", self.regress, covariates), ("Outcomes", self.compare, outcomes)
        related = [(title, relate(x)) for title, relate, x in steps if x is not None]
        record, rows = self._completed(), self._training
        figure, stable = None, True
        sure: list[Part] = [*describe.certainty(record)]
        if rows is not None and rows.options is not None:
            sure += ["", *self._stability.described(record.titles)]
            caveats = [*caveats, *self._stability.caveats(record.titles)]
            stable = self._stability.all_stable
            figure = partial(self.plot, "clusters" if len(record.units.center) else "uncertainty")
        first = [Section("How sure it is", sure, figure)] * any(sure)
        last = [Section(title, own._report(), own.plot) for title, own in related]
        html_report.write(path, record, list(caveats), [*first, *before, *last], stable)

    def _report(self) -> list[Part]:
        record = self._completed()
        return [*describe.answer(record), *describe.diagnostics(record)]

    def _place(self, component: object, argument: str) -> int:
        """Return a component's index, given its name or number."""
        names = self._record.titles[: self.n_components]
        if isinstance(component, str) and component in names:
            return names.index(component)
        if isinstance(component, Integral) and 0 <= int(component) < len(names):
            return int(component)
        raise InputError(
            f"{argument} takes a cluster's number, from 0 to {len(names) - 1}"
            f"{', or its name' * bool(self.classes)}, and not {component!r}."
        )

    def _fitted(self, member: str) -> FittedRows:
        mixture = Mixture(self._record.projected, self._mixture.devices)
        rows = self._rows(member)
        check_unchanged(rows.borrowed)
        return FittedRows(mixture, rows)

    def _rows(self, member: str) -> Training:
        if self._training is None:
            raise UnavailableError(
                f"{member} needs the rows that were fitted, and a saved model holds none. "
                "Call predict(x) or predict_proba(x) on your data, or fit them with init=model."
            )
        return self._training

    def _by_column(self, values: Iterable[Value]) -> dict[str | int, Value]:
        """Key the values by column, reordering them from the blocks' order to the caller's."""
        pairs = list(zip(self._record.labels, values, strict=False))
        if (categories := self._record.categories) is not None:
            pairs = [pairs[k] for k in np.argsort(categories.used)]
        return dict(pairs)

    def _to_assign(self, x: object, allow_missing: bool = False) -> tuple[Matrix, int]:
        rows, max_missing = self._mixture.read(x, allow_missing)
        self._mixture.warn_of_far_rows(rows)
        return rows, max_missing


def load(path: str | os.PathLike[str], *, distributions: Iterable[Distribution] = ()) -> Fit:
    """Open a model written by `Fit.save`. No code in the file is run.

    To open a fit of your own `Distribution`, pass that object again in `distributions`. A fit of
    your own `Model` opens without the `Model`.
    """
    given = list(distributions) if isinstance(distributions, Iterable) else [distributions]
    if not all(isinstance(own, Distribution) for own in given):
        raise InputTypeError(
            f"distributions must be a list of Distribution objects, not {given!r}."
        )
    return Fit(storage.read(path, given))
