"""What a `Fit` is made of. Only the `Record` is saved."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Record:
    """Parameters and diagnostics in fitted units. docs/architecture.md describes each field."""

    model: str
    weights: np.ndarray
    means: np.ndarray
    eigenvalues: np.ndarray
    axes: np.ndarray | None  # None for the columns themselves, and of length 1 where shared
    noise_weight: float | None
    box: np.ndarray | None  # the noise component's two corners, in the caller's units
    center: np.ndarray
    scale: np.ndarray
    columns: tuple[str, ...] | None
    bounds: tuple[float, float]
    bounds_rule: str
    loglik: float
    n_observations: float
    converged: bool
    allows_gaps: bool
    trace: np.ndarray  # for each iteration: log L, the least eigenvalue and the greatest
    intervals: np.ndarray  # the bounds of each iteration; the last hold from then on
    starts: dict[str, Any]
    cv: np.ndarray | None  # for each candidate: the floor and the held-out log L
    icl: float | None = None
    classes: list | None = None  # names that the command gives the first components
    degrees_of_freedom: float | None = None
    power: np.ndarray | None = None  # (4, p): the fields of `Power`
    fixed: tuple[str, ...] = ()
    noise_frame: np.ndarray | None = None  # a corner and the edges, if the noise's box is tilted
    span: np.ndarray | None = None  # (p, r): `axes` are then r×r, in these coordinates
    entropy: float | None = None  # these two are set when saving, since they take the rows
    clusters: np.ndarray | None = None  # for each label: its rows, and their mean probability


class Training(NamedTuple):
    """The rows that were fitted, in the caller's units."""

    x: np.ndarray
    weights: np.ndarray | None
    known: np.ndarray | None
    n_gaps: int
    options: Any = None  # of the call, with each device as its platform and number


class History(NamedTuple):
    """The engine's trace of every run, for plots."""

    traces: np.ndarray
    offset: float

    def logliks(self, runs: Any) -> list[np.ndarray]:
        return [trace[:, 0] + self.offset for trace in self.traces[runs]]
