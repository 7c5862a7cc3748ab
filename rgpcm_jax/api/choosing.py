"""The defaults of the calls that choose among models, which differ from those of `fit`."""

from dataclasses import replace
from typing import Any

from rgpcm_jax.data.kinds import kinds_asked
from rgpcm_jax.data.matrix import Matrix, count_missing
from rgpcm_jax.data.missing_codes import refuse_codes
from rgpcm_jax.data.options import Default, Options
from rgpcm_jax.kernels.schedules import Schedule

CAREFUL: dict[str, Any] = {
    "criterion": Default("icl"),
    "scale": None,
    "kinds": Default("auto"),
    "missing": Default("em"),
}


def chooses(models: list, components: list[int] | None, init: object) -> bool:
    """False if the caller has named one model and one G, or has given the starts."""
    return isinstance(init, str) and (len(models) > 1 or components is None or len(components) > 1)


def as_named(options: Options) -> Options:
    """Replace the defaults with those of `fit`."""
    return replace(
        options,
        criterion=str(options.criterion),
        scale=bool(options.scale),
        kinds=None if isinstance(options.kinds, Default) else options.kinds,
        missing="error" if isinstance(options.missing, Default) else options.missing,
    )


def before_reading(options: Options) -> Options:
    """Settle the defaults that do not depend on the table."""
    # The noise component's box needs exact numbers.
    inferred = None if options.noise else "auto"
    kinds = options.kinds
    if kinds == "auto":
        kinds = {...: inferred if isinstance(kinds, Default) else kinds}  # type: ignore[dict-item]
    elif isinstance(kinds, dict):
        kinds = {...: inferred} | kinds  # type: ignore[assignment]
    scale = not _has_units(options) if options.scale is None else options.scale
    return replace(options, kinds=kinds, scale=scale)


def _has_units(options: Options) -> bool:
    """True if the bounds or the schedule refer to the caller's own variances."""
    bounds = options.bounds
    schedule = options.schedule
    numeric = isinstance(bounds, tuple) and bounds != (0, float("inf"))
    if isinstance(schedule, Schedule):
        numeric |= schedule.beta is not None
    elif schedule is not None:
        numeric = True
    return numeric or bounds == "sample"


def after_reading(options: Options, matrix: Matrix) -> Options:
    """Settle the defaults that depend on the table, and refuse codes for missing values."""
    n_numeric = matrix.values.shape[1]
    refuse_codes(matrix, kinds_asked(matrix.columns, n_numeric, matrix.kinds, None))
    criterion = options.criterion
    missing = options.missing
    if isinstance(criterion, Default) and matrix.only_categories:
        criterion = "bic"
    # A model of complete numbers still refuses a missing cell in new rows.
    if isinstance(missing, Default) and not (
        matrix.codes is not None or count_missing(matrix, True, "")
    ):
        missing = "error"
    return replace(options, criterion=str(criterion), missing=str(missing))
