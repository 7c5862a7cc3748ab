"""The parts of a `Fit`: its `Record`, which alone is saved, its `Training` and its `History`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rgpcm_jax import migration
from rgpcm_jax.arrays import stream, take
from rgpcm_jax.blocks.fitted import FittedBlocks, open_blocks
from rgpcm_jax.data.borrowing import Borrowed
from rgpcm_jax.data.categories import Assignment, Categories
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.power import Power
from rgpcm_jax.data.problem import Source, Units
from rgpcm_jax.data.projection import Projection
from rgpcm_jax.data.reading import Reading
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.data.wide import ProjectedUnits
from rgpcm_jax.errors import Log, MissingFunctionsError
from rgpcm_jax.inference.patterns import is_identified
from rgpcm_jax.kernels.distribution import BUILT_IN, Distribution
from rgpcm_jax.kernels.mixture import penalty
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.kernels.traced import traceable
from rgpcm_jax.results.grouping import Estimates, Grouping
from rgpcm_jax.results.profile import Observed, open_profile
from rgpcm_jax.tables.surveys import TICKS

SAME_LOGLIK = 0.01


@dataclass(frozen=True, eq=False)
class Record(FittedBlocks):
    """Parameters in fitted units, and diagnostics. The folder's README describes each field."""

    scales: dict[str | int, tuple] | None = None  # the levels of worded ratings, which count from 1
    reading: Reading = field(default_factory=Reading)
    n_unused: int = 0  # the number of parameters left unused by columns that were set aside
    relevance: np.ndarray | None = None  # for each column; if None, `gains` computes it
    box: np.ndarray | None = None  # the noise component's two corners, in the caller's units
    noise_frame: np.ndarray | None = None  # a corner and the edges, if the noise's box is tilted
    allows_missing: bool = False
    cluster_of: np.ndarray | None = None  # for each component, if a cluster has several
    classes: list | None = None  # names for the first clusters
    named: bool = False  # True if data frames use `classes` too, unlike in earlier releases
    bounds: tuple[float, float] = (0.0, np.inf)
    bounds_rule: str = "none"
    loglik: float = np.nan
    n_observations: float = np.nan
    n_sampled: int | None = None  # the rows of a survey; `n_observations` is their effective number
    converged: bool = False
    # By iteration, `trace` has log L and the extreme eigenvalues, and `step_bounds` the bounds.
    trace: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    step_bounds: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    starts: dict[str, list | np.ndarray] = field(default_factory=dict)
    cv: np.ndarray | None = None  # for each candidate: the floor and the held-out log L
    icl: float | None = None
    entropy: float | None = None  # this and `clusters` are computed from the rows on demand
    clusters: np.ndarray | None = None  # for each label: its rows, and their mean probability
    dependent: np.ndarray | None = None  # (pairs, 2) columns that are far from independent
    profile: tuple[Observed, ...] | None = None  # for each of `labels`
    least_log_density: float | None = None  # of a fitted row, with any missing cells filled
    unlikely: np.ndarray | None = None  # (k, 2): a log-density, and the share of rows below it
    standardised_loglik: bool = False  # True if an old file's log L could not be converted
    call: str = ""
    seed: int | None = None
    notes: list[str] = field(default_factory=list)  # the call's warnings
    left_out: list[str] = field(default_factory=list)  # those about columns that were left out

    @property
    def grouping(self) -> Grouping:
        merged = self.cluster_of
        return Grouping(np.arange(len(self.weights)) if merged is None else merged)

    @property
    def n_clusters(self) -> int:
        return self.grouping.n_clusters

    @property
    def cluster_shares(self) -> np.ndarray:
        """The weights of the clusters, and then that of any noise."""
        return self.grouping.summed(self.shares)

    def by_cluster(self, values: np.ndarray) -> np.ndarray:
        return self.grouping.averaged(self.weights, values)

    def cluster_estimates(self) -> list[Estimates]:
        return [self.grouping.estimates(self.weights, block) for block in self.estimates()]

    @property
    def names(self) -> list:
        """Each cluster's name or number, and then −1 for any noise."""
        classes = self.classes or []
        extra = range(self.n_clusters - len(classes))
        if all(isinstance(name, int) for name in classes):
            names = classes + [max(classes, default=-1) + 1 + k for k in extra]
        else:
            names = classes + [f"new {k + 1}" for k in extra]
        return names[: self.n_clusters] + ([-1] if self.noise_weight is not None else [])

    @property
    def keys(self) -> list:
        """The key of each cluster in a data frame."""
        return self.names if self.named else replace(self, classes=None).names

    @property
    def titles(self) -> list[str]:
        """The label of each cluster in a summary or a figure."""
        return ["noise" if name == -1 else str(name) for name in self.names]

    def with_noise_negative(self, labels: np.ndarray) -> np.ndarray:
        """Give the noise component the label −1, in place of G."""
        return np.where(labels == self.n_clusters, -1, labels)

    @property
    def boxes(self) -> list[str]:
        """The columns that are tick boxes."""
        if (categories := self.categories) is None:
            return []
        levels = categories.categorical.items()
        return [str(categories.label(j)) for j, own in levels if set(own) == set(TICKS)]

    @property
    def identified(self) -> bool:
        """False if other latent classes would fit as well, however many rows there were."""
        sizes = tuple(own.shape[1] for own in self.level_shares if np.ptp(own, axis=0).any())
        if len(self.level_shares) < len(self.labels) or self.fixed:
            return True
        return is_identified(sizes, len(self.weights))

    @property
    def thoroughness(self) -> tuple[int, int]:
        """Count the starts that owe nothing to another fit: those that reached this, and all."""
        starts = self.starts
        # Files of earlier releases have only the log-likelihoods.
        reached = starts.get("reached", np.asarray(starts["loglik"]) >= self.loglik - SAME_LOGLIK)
        independent = ~np.isin(starts["init"], ("borrowed", "moved"))
        return int((reached & independent).sum()), int(independent.sum())

    @property
    def n_parameters(self) -> int:
        power = self.units.power
        used = self.spec.n_parameters(len(self.weights)) - self.n_unused
        return used + (power.n_parameters if power else 0)

    @property
    def gains(self) -> np.ndarray:
        """The relevance of each of `labels`."""
        if self.relevance is not None:  # hurdles come last, and count towards their columns
            own, hurdles = np.split(self.relevance, [len(self.labels)])
            return own + np.bincount([j for j, _ in self.hurdles], hurdles, len(own))
        statistics = self.gaussian.statistics(self.weights * self.n_observations)
        return self.gaussian.relevance(statistics, penalty("bic", self.n_observations))

    @cached_property
    def projected(self) -> "Record":
        """The record of the columns that the blocks, the box and the bounds apply to."""
        if (projection := self.units.projection) is None:
            return self
        names = projection.names
        categories = self.categories
        k = len(projection.names)
        if categories is not None:
            others = categories.used[len(categories.numeric) :]
            assignments = tuple(
                own._replace(columns=tuple(k + others.index(j) for j in own.columns))
                for own in categories.assignments
            )
            categories = Categories(
                (*names, *(str(categories.label(j)) for j in others)),
                (*[None] * k, *(categories.levels[j] for j in others)),
                assignments,
            )
        units = Units(np.zeros(k), np.ones(k))
        return replace(self, units=units, columns=names, categories=categories, relevance=None)

    def in_columns(self, source: Source) -> "Record":
        """Convert a record of principal scores to one of the original columns."""
        k = len(self.units.center)
        new = replace(self, units=source.units, columns=source.matrix.columns, relevance=None)
        if self.relevance is None:
            return new
        return replace(new, relevance=np.append(new.gains, self.relevance[k:]))

    def with_loglik_raised(self, gain: float) -> "Record":
        """Add a constant to every log-likelihood, as a change of units does."""
        return replace(
            self,
            loglik=self.loglik + gain,
            icl=None if self.icl is None else self.icl - 2 * gain,
            trace=self.trace + np.array([gain, 0, 0]),
            starts=self.starts | {"loglik": np.add(self.starts.get("loglik", []), gain)},
            cv=None if self.cv is None else self.cv + np.array([0, gain]),
        )

    def reordered(self, order: np.ndarray) -> "Record":
        """Return a record whose cluster i is this record's cluster `order[i]`."""

        def permuted(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values[order], values[len(order) :]])

        profile = (own._replace(values=permuted(own.values.T).T) for own in self.profile or ())
        if self.cluster_of is None:
            blocks = tuple(block.reordered(order) for block in self.blocks)
            moved = replace(self, weights=self.weights[order], blocks=blocks)
        else:
            moved = replace(self, cluster_of=order.argsort()[self.cluster_of])
        return replace(
            moved,
            classes=self.classes and [self.names[k] for k in order],
            clusters=None if self.clusters is None else permuted(self.clusters),
            profile=tuple(profile) or None,
        )

    def criterion(self, name: str) -> float:
        return -2 * self.loglik + self.n_parameters * penalty(name, self.n_observations)

    def to_save(self) -> dict[str, Any]:
        """Return the fields to save, by name, as arrays and as values that JSON can hold."""
        items = {saved: getattr(self, name) for saved, name in _PLAIN.items()}
        units = self.units
        power = self.units.power and np.array(self.units.power)
        items |= {"center": units.center, "scale": units.scale, "power": power}
        if units.ties is not None:
            items |= {"kinds": list(units.ties.kinds), "ties": units.ties.table}
            items["n_hurdles"] = len(self.hurdles)
        if self.categories is not None:
            items |= {"names": self.categories.names, "levels": self.categories.levels}
            items["binary"] = self.categories.binary
            items["distributions"] = [
                (own.distribution.name, own.distribution.built_in, *own[1:])
                for own in self.categories.assignments
            ]
        if units.projection is not None:
            items |= zip(_AXES, vars(units.projection).values(), strict=False)
        items["scales"] = self.scales and [*self.scales.items()]
        items["reading"] = self.reading.to_save() if any(self.reading) else None
        if self.profile is not None:
            items["profile_columns"] = [own[:2] for own in self.profile]
            items["profile"] = np.vstack([own.values for own in self.profile])
        blocks = self.projected.gaussian, *self.blocks
        return items | {name: value for b in blocks for name, value in b.to_save().items()}

    @classmethod
    def from_saved(
        cls,
        members: Mapping[str, Any],
        given: Iterable[Distribution] = (),
        model: Model | None = None,
    ) -> Self:
        """Invert `to_save`. A user's `model` is needed only to fit again."""
        power = None if members.get("power") is None else Power(*members["power"])
        ties = Ties(tuple(members["kinds"]), members["ties"]) if "kinds" in members else None
        units = Units(members["center"], members["scale"], power, ties=ties)
        plain = {name: members[saved] for saved, name in _PLAIN.items() if saved in members}
        if "left_out" not in members:
            plain |= migration.notes_apart(members.get("notes", []))
        if "axes_directions" in members:
            required = [members[name] for name in _AXES[:-1]]
            projection = Projection(*required, members.get(_AXES[-1]))  # type: ignore[call-arg]
            units = ProjectedUnits(units.center, units.scale, projection=projection)
        if "levels" in members:
            names = members["names"]
            levels = members["levels"]
            levels = tuple(None if own is None else tuple(own) for own in levels)
            assignments = tuple(
                Assignment(_distribution(name, built_in, given), tuple(columns), *map(bool, rest))
                for name, built_in, columns, *rest in members.get("distributions") or ()
            )
            binary = tuple(members.get("binary") or ())
            plain["categories"] = Categories(names and tuple(names), levels, assignments, binary)
        if members.get("profile") is not None:
            merged = members.get("cluster_of")
            size = len(members["weights"]) if merged is None else merged.max() + 1
            size += members["noise_weight"] is not None
            plain["profile"] = open_profile(members["profile_columns"], members["profile"], size)
        plain["scales"] = {name: tuple(own) for name, own in members.get("scales") or ()} or None
        if members.get("reading") is not None:
            plain["reading"] = Reading.from_saved(members["reading"])
        blocks = open_blocks(members, units, plain.get("categories"), model)
        return cls(blocks=blocks, units=units, **plain)


def _distribution(name: str, built_in: bool, given: Iterable[Distribution]) -> Distribution:
    match = BUILT_IN.get(name) if built_in else {own.name: own for own in given}.get(name)
    if match is None:
        raise MissingFunctionsError(
            f"was fitted with the Distribution {name!r}, and a saved model holds no code. Open it "
            "in Python with load(path, distributions=[...]), and give a Distribution of that name."
        )
    return traceable(match)


_AXES = [f"axes_{name}" for name in ("origin", "directions", "variances", "rest", "total", "reach")]
_NESTED = "blocks", "units", "categories", "profile", "scales", "reading"
# Files and pickles keep the names under which these fields were first released.
SAVED_AS = {"n_unused": "n_spared", "allows_missing": "allows_gaps", "step_bounds": "intervals"}
_PLAIN = {SAVED_AS.get(f.name, f.name): f.name for f in fields(Record) if f.name not in _NESTED}


class Training(NamedTuple):
    """The rows that were fitted, in the caller's units. Under `n_axes`, their scores."""

    x: np.ndarray
    weights: np.ndarray | None
    known: np.ndarray | None
    max_missing: int
    options: Options | None = None  # of the call, with each device as its platform and number
    codes: np.ndarray | None = None
    frame_index: pd.Index | str | None = None  # a pickle keeps only its `fingerprint`
    wide: np.ndarray | None = None  # under `n_axes`, the original numeric columns
    log: Log | None = None
    borrowed: Borrowed | None = None

    @property
    def matrix(self) -> Matrix:
        return Matrix(self.x, None, self.codes)

    @property
    def numbers(self) -> np.ndarray:
        return self.x if self.wide is None else self.wide

    def some(self, n: int) -> np.ndarray:
        """Return the indices of n random rows, plus an observed row for each numeric column."""
        if n >= len(self.x):
            return np.arange(len(self.x))
        rows = stream(0, "some rows").choice(len(self.x), n, replace=False)
        return np.union1d(rows, np.isnan(self.x).argmin(0) if self.max_missing else rows)

    def at(self, rows: np.ndarray) -> "Training":
        if len(rows) == len(self.x):
            return self
        x, weights, known, codes = take((self.x, self.weights, self.known, self.codes), rows)
        some = self._replace(x=x, weights=weights, known=known, codes=codes)
        return some._replace(frame_index=None, borrowed=None)


class History(NamedTuple):
    """The engine's trace of every run, for plots."""

    traces: np.ndarray
    offset: float

    def logliks(self, runs: np.ndarray) -> list[np.ndarray]:
        return [trace[:, 0] + self.offset for trace in self.traces[runs]]
