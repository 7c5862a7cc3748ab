"""What a `Fit` holds, and the ways to reach its rows and its clusters."""

from collections.abc import Iterable
from functools import cached_property
from numbers import Integral
from typing import TypeVar

import numpy as np

from rgpcm_jax.data.borrowing import check_unchanged
from rgpcm_jax.data.options import Default
from rgpcm_jax.errors import InputError, UnavailableError
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.rows import FittedRows
from rgpcm_jax.results.summary import Reported

Value = TypeVar("Value")


class FitState(Reported):
    def __init__(
        self, record: Record, training: Training | None = None, history: History | None = None
    ) -> None:
        self._record = record
        self._training = training
        self._history = history
        gaussian, units = record.numbers
        self.model = gaussian.model.name
        self.columns = record.columns
        if (categories := record.categories) is not None:
            self.columns = categories.names and tuple(map(str, self._by_column(record.kinds)))
        self.weights = record.grouping.summed(record.weights)
        self.noise_weight = record.noise_weight or 0.0
        self.means = units.to_original(record.by_cluster(gaussian.means))
        self.eigenvalues = gaussian.eigenvalues
        self.units = units
        self.bounds = record.bounds
        if (proj := units.projection) is not None and len(proj.names) < len(units.center):
            self.bounds = min(record.bounds[0], proj.residual_variance), record.bounds[1]
        self.loglik = record.loglik
        self.loglik_trace = record.trace[:, 0]
        self.n_components = record.n_clusters
        self.n_iter = len(record.trace)
        self.converged = record.converged
        self.n_parameters = record.n_parameters
        self.bic = record.criterion("bic")
        self.aic = record.criterion("aic")

    @property
    def _key(self) -> tuple[str, int, str, str | None]:
        record = self._record
        family = "gaussian" if record.gaussian.degrees_of_freedom is None else "t"
        transform = None if record.numbers[1].power is None else "power"
        return self.model, len(record.weights), family, transform

    @property
    def _as_defaults(self) -> dict[str, object]:
        """The options that a call takes from this fit, if it is the `init`."""
        *_, family, transform = self._key
        return {
            "family": family,
            "transform": transform and Default(transform),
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
        cluster_of = self._record.grouping.cluster_of
        return 0 if known is None else int(cluster_of[: known.max() + 1].max()) + 1

    @property
    def _empty_clusters(self) -> list[int]:
        """The clusters that are the most probable for no row."""
        return self._fitted("labels").empty_clusters()

    def _place(self, component: object, argument: str) -> int:
        """Return a component's index, given its name or number."""
        names = self._record.titles[: self.n_components]
        if isinstance(component, str) and component in names:
            return names.index(component)
        if isinstance(component, Integral) and 0 <= int(component) < len(names):
            return int(component)
        raise InputError(
            f"{argument} takes a cluster's number, from 0 to {len(names) - 1}"
            f"{', or its name' if self._record.classes else ''}, and not {component!r}."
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
