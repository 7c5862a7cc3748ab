"""A mixture with the rows that it was fitted to: their scores, profile and refits."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from rgpcm_jax.data.columns import with_ratings
from rgpcm_jax.data.problem import Problem, preprocess
from rgpcm_jax.data.variables import Variable, as_table, check_rows, read_variables
from rgpcm_jax.engine.data import is_missing
from rgpcm_jax.engine.hardware import named_devices
from rgpcm_jax.engine.scoring import Scores
from rgpcm_jax.engine.verdicts import Verdicts
from rgpcm_jax.errors import InputError, abridged, warn
from rgpcm_jax.inference import resampling
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.profile import Observed, observe
from rgpcm_jax.results.record import Record, Training


class FittedRows:
    """A mixture and its fitted rows. Under `n_axes`, both are those of the principal scores."""

    def __init__(self, mixture: Mixture, training: Training) -> None:
        self.mixture = mixture
        self.record = mixture.record
        self.training = training
        self.n = len(training.x)
        self.surveyed = bool(self.record.n_sampled)

    def at(self, rows: np.ndarray) -> "FittedRows":
        return self if len(rows) == self.n else FittedRows(self.mixture, self.training.at(rows))

    @cached_property
    def components(self) -> "FittedRows":
        """The same rows, under the mixture in which every component is a cluster."""
        if self.record.cluster_of is None:
            return self
        record = replace(self.record, cluster_of=None, classes=None)
        return FittedRows(Mixture(record, self.mixture.devices), self.training)

    def scores(self) -> Iterator[Scores]:
        rows = self.training
        return self.mixture.memberships(rows.matrix, rows.max_missing, rows.known)

    def verdicts(self) -> Iterator[tuple[slice, Verdicts[np.ndarray]]]:
        rows = self.training
        return self.mixture.judge(rows.matrix, rows.max_missing, rows.known)

    @cached_property
    def responsibilities(self) -> np.ndarray:
        return np.concatenate([part.responsibilities for part in self.scores()])

    @property
    def weights(self) -> np.ndarray:
        """Frequencies, or survey weights that sum to the effective number of rows."""
        return np.ones(self.n) if self.training.weights is None else self.training.weights

    @cached_property
    def counts(self) -> np.ndarray:
        """The `weights`, but with survey weights rescaled to sum to the number of sampled rows."""
        return self.weights * (self.record.n_sampled / self.weights.sum() if self.surveyed else 1)

    @cached_property
    def labels(self) -> np.ndarray:
        """Each row's most probable cluster. Any noise has the last label, G."""
        return np.concatenate([part.labels for _, part in self.verdicts()])

    def tally(self) -> tuple[float, np.ndarray]:
        """Give the entropy, and each cluster's rows with their mean probability of being in it."""
        size = len(self.record.keys)
        disorder = 0.0
        rows, certainty = np.zeros((2, size))
        for chunk, part in self.verdicts():
            counts = self.counts[chunk]
            disorder += counts @ part.entropy
            rows += np.bincount(part.labels, counts, size)
            certainty += np.bincount(part.labels, counts * part.certainty, size)
        entropy = 1 - disorder / (rows.sum() * np.log(size)) if size > 1 else 1.0
        return float(entropy), np.column_stack([rows, certainty / np.where(rows > 0, rows, np.nan)])

    def empty_clusters(self) -> list[int]:
        """List the clusters that are the most probable for no row. The first rows often tell."""
        unseen = np.arange(self.record.n_clusters)
        for chunk, part in self.verdicts():
            unseen = unseen[~np.isin(unseen, part.labels[self.counts[chunk] > 0])]
            if not len(unseen):
                break
        return unseen.tolist()

    def variables(self, x: object, argument: str) -> list[Variable]:
        """Read further columns, and check that they have a row for each fitted row."""
        variables = read_variables(x, argument)
        check_rows(as_table(x), argument, self.n, self.training.frame_index)
        return variables

    def profile(self, record: Record) -> tuple[Observed, ...]:
        """Profile the fitted columns. Under `n_axes`, `record` describes the original columns."""
        rows = self.training
        categories = record.categories
        columns = [*rows.numbers.T]
        columns += [] if rows.codes is None else [*rows.codes.T]
        levels = [categories.levels[j] or () for j in categories.used] if categories else repeat(())
        found = []
        weights = self.counts
        for name, kind, x, own in zip(record.labels, record.kinds, columns, levels, strict=False):
            x = np.where(is_missing(x), np.nan, x) if own else x
            if own and kind == "ordinal":  # two numbers, which were fitted as categories
                x = np.interp(x, [0, 1], np.array(own, float))
                own = ()
            variable = Variable(name, x, own)
            size = len(record.keys)
            found.append(observe(variable, self.labels, weights, size, kind == "ordinal"))
        return _in_words(found, record)

    def observe(self, x: object, record: Record) -> tuple[Observed, ...]:
        check_rows(x, "x", self.n, self.training.frame_index)
        return observe_columns(x, self.labels, self.counts, record)

    def problem(self, **changes: Any) -> Problem:
        """Preprocess the rows again for a refit, with any powers applied and held fixed."""
        rows = self.training
        units = self.record.units
        if rows.options is None:
            raise InputError("This fit was pickled by an earlier release. Refit it with init=fit.")
        changes |= {"init": "auto", "transform": (None,), "batch_size": None}
        options = replace(rows.options, devices=named_devices(rows.options.devices), **changes)
        matrix = rows.matrix._replace(categories=self.record.categories, surveyed=self.surveyed)
        matrix = matrix.with_rows(units.transformed(rows.x), rows.codes, rows.weights, rows.known)
        ties = units.ties and units.ties.mapped(units.transformed)
        return preprocess(matrix, options, replace(units, power=None, ties=ties))

    def draw(self, n: int, rng: np.random.Generator, known: np.ndarray | None = None) -> np.ndarray:
        """Draw rows from the mixture, in the units of `problem`."""
        x = self.mixture.draw(n, rng, known)[0]
        p = len(self.record.units.center)
        x[:, :p] = self.record.units.transformed(x[:, :p])
        return x

    @property
    def estimate(self) -> resampling.Estimate:
        record = self.record
        blocks = self.record.blocks
        if len(record.units.center):
            blocks = record.gaussian.in_all_columns(), *blocks[1:]
        return resampling.Estimate(record.weights, record.noise_weight, blocks, record.bounds)

    @property
    def budget(self) -> float:
        """The total number of rows, over all refits, that can be fitted in about a second."""
        g = len(self.record.weights)
        return resampling.affordable_rows(self.record.spec, g, self.training.max_missing)

    def resampled(
        self, n_samples: int, seed: int | None = None, n_fresh: int = 0, **changes: Any
    ) -> Iterator[resampling.Refit]:
        """Yield refits to resampled rows, each from this fit and from `n_fresh` new starts.

        A refit's responsibilities are of the clusters, and its other fields of the components.
        """
        problem = self.problem(**changes)
        seed = problem.options.seed if seed is None else seed
        refits = resampling.resample(
            problem, self.estimate, self.components.labels, n_samples, seed, n_fresh
        )
        for refit in refits:
            z = self.record.grouping.summed(refit.responsibilities.T).T
            yield refit._replace(responsibilities=z)


def observe_columns(
    x: object, labels: np.ndarray, weights: np.ndarray, record: Record
) -> tuple[Observed, ...]:
    """Profile the columns of any table. A fitted column is read as it was for the fit."""
    kinds = dict(zip(record.labels, record.kinds, strict=True))
    skipped = list[str]()
    named = {n for n, kind in kinds.items() if kind == "categorical" and isinstance(n, str)}
    columns = read_variables(with_ratings(x, record.scales), "x", skipped, named)
    size = len(record.keys)
    if skipped:
        warn(f"Left out of the profile: {abridged(skipped, separator='; ')}.")
    stats = (observe(v, labels, weights, size, kinds.get(v.name) == "ordinal") for v in columns)
    return _in_words(stats, record)


def _in_words(profile: Iterable[Observed], record: Record) -> tuple[Observed, ...]:
    """Replace the numeric levels of each worded rating with the caller's words."""
    scales = record.scales or {}
    return tuple(
        own._replace(levels=tuple(scales[own.name][int(k) - 1] for k in own.levels))
        if own.name in scales
        else own
        for own in profile
    )
