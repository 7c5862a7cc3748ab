"""`Fit`, which is one fitted mixture, and `load`, which opens a saved one."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rgpcm_jax import migration
from rgpcm_jax.data.checks import check_names, several
from rgpcm_jax.data.matrix import count_missing
from rgpcm_jax.errors import InputError, InputTypeError, spelled
from rgpcm_jax.kernels.distribution import Distribution
from rgpcm_jax.results import merging, pickling, storage
from rgpcm_jax.results.members.showing import Showing
from rgpcm_jax.results.new_rows import record_with_limits


class Fit(Showing):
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
            On large data, only those on all the rows count.
    """

    @cached_property
    def components(self) -> "Fit":
        """The `Fit` before any merging, in which each component is a cluster."""
        if self._record.cluster_of is None:
            return self
        record = replace(merging.without_tallies(self._record), cluster_of=None, classes=None)
        return Fit(record, self._training, self._history)

    def merge(self, groups: Sequence[Sequence[int | str]]) -> "Fit":
        """Return a new `Fit` in which each list in `groups`, of numbers or names, is one cluster.

        The other clusters stay as they are, and so do the density and the criteria. A row's
        probability of a cluster is the sum over its components.

        `params`, `eigenvalues` and `init=` still count components. A loaded model has no rows, so a
        cluster that is merged there has no medians, and its certainty is what the model expects.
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
        g = self.n_components
        rows = self._training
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

    def _without_rows(self, described: bool = True) -> "Fit":
        record = self._completed(described)
        rows = self._training
        if described and rows is not None and record.profile:
            matrix = rows.matrix._replace(values=rows.numbers)
            densities = self._mixture.filled_log_density(matrix, count_missing(matrix, True, ""))
            weights = self._fitted("save").weights
            record = record_with_limits(record, densities[weights > 0], weights[weights > 0])
        return Fit(record, None, self._history)


def load(path: str | os.PathLike[str], *, distributions: Iterable[Distribution] = ()) -> Fit:
    """Open a model written by `Fit.save`. No code in the file is run.

    To open a fit of your own `Distribution`, pass that object again in `distributions`. A fit of
    your own `Model` opens without the `Model`.

    A file that is damaged, foreign or of a newer format raises `ValueError`.
    """
    given = list(distributions) if isinstance(distributions, Iterable) else [distributions]
    if not all(isinstance(own, Distribution) for own in given):
        raise InputTypeError(
            f"distributions must be a list of Distribution objects, not {given!r}."
        )
    return Fit(storage.read(path, given))
