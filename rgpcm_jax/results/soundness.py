"""Check what a saved model holds, so that damage is refused when it opens and not met later."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rgpcm_jax.results.record import Record

Members = Mapping[str, Any]

# What the members of the header may be. Those that a model does not use are null or absent.
TYPES: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("model", "bounds_rule", "orientation", "call"), str),
    **dict.fromkeys(("converged", "allows_gaps", "named"), bool),
    **dict.fromkeys(("n_spared", "n_sampled", "n_covariance_parameters", "n_hurdles", "seed"), int),
    **dict.fromkeys(("columns", "names", "levels", "kinds", "classes", "fixed", "notes"), list),
    **dict.fromkeys(("loglik", "n_observations", "icl", "entropy", "noise_weight"), (int, float)),
    **dict.fromkeys(
        (
            "degrees_of_freedom",
            "axes_rest",
            "axes_total",
            "least_log_density",
            "unscaling",
            "axes_reach",
        ),
        (int, float),
    ),
}
NEVER_NULL = (
    *("bounds_rule", "loglik", "n_observations", "n_spared", "icl", "axes_rest", "axes_total"),
    *("call", "notes"),
)
POSITIVE = (
    *("scale", "eigenvalues", "n_observations", "n_sampled", "degrees_of_freedom"),
    *("axes_variances", "axes_rest", "axes_total"),
)
FINITE = (
    *(*POSITIVE, "weights", "noise_weight", "means", "axes", "center", "power", "box"),
    *("noise_frame", "probabilities", "axes_origin", "axes_directions", "loglik", "icl"),
)


def check_members(members: Members) -> None:
    """Each by itself."""
    given = {name: value for name, value in members.items() if value is not None}
    wrong = [name for name in NEVER_NULL if members.get(name, 0) is None]
    wrong += [name for name in TYPES if name in given and not isinstance(given[name], TYPES[name])]
    wrong += [name for name in FINITE if not np.isfinite(given.get(name, 0)).all()]
    wrong += [name for name in POSITIVE if not np.greater(given.get(name, 1), 0).all()]
    for name in ("columns", "names", "kinds", "fixed", "notes"):
        wrong += [name] * (not all(isinstance(word, str) for word in given.get(name, ())))
    shares = np.append(given["weights"], given.get("noise_weight", 0))
    wrong += ["weights"] * (not (shares.min() >= 0 and abs(shares.sum() - 1) < 1e-3))
    wrong += ["bounds"] * (not 0 <= given["bounds"][0] <= given["bounds"][1])
    if wrong:
        raise ValueError(f"no fit has such {wrong[0]}")


def check_record(record: Record, members: Members) -> None:
    """That they fit together."""
    g, p, noise = len(record.weights), len(record.units.center), record.noise_weight is not None
    k, n_starts = len(record.on_axes.units.center), len(record.starts["status"])
    shapes = {
        **dict.fromkeys(("center", "scale", "axes_origin", "columns"), (p,)),
        "axes_directions": (p, k),
        "axes_variances": (k,),
        "weights": (g,),
        "means": (g, k),
        "relevance": (len(record.labels) + len(record.hurdles),),
        "probabilities": (g, *np.shape(members.get("probabilities", ()))[1:]),
        "power": (4, p),
        "box": (2, k),
        "noise_frame": (k + 1, k),
        "bounds": (2,),
        "clusters": (g + noise, 2),
        "trace": (len(record.trace), 3),
        "intervals": (len(record.intervals), 2),
        "cv": (0 if record.cv is None else len(record.cv), 2),
    }
    given = [name for name in shapes if members.get(name) is not None]
    fitting = all(np.shape(members[name]) == shapes[name] for name in given)
    fitting &= all(np.shape(values) == (n_starts,) for values in record.starts.values())
    if (categories := record.categories) is not None:
        fitting &= len(categories.numeric) == p
        fitting &= categories.binary in ((), tuple(categories.categorical))
        assigned = [j for own in categories.assignments for j in own.columns]
        fitting &= len(assigned) == sum(categories.levels[j] == () for j in categories.assigned)
        fitting &= len(categories.names or categories.levels) == len(categories.levels)
        levels = (level for own in categories.categorical.values() for level in own)
        fitting &= all(isinstance(level, str | int | float) for level in levels)
    if (ties := record.units.ties) is not None:
        fitting &= len(ties.kinds) == p and all(0 <= j < p for j in ties.columns)
        fitting &= all((own.lower < own.upper).all() for _, own in ties)
    fitting &= record.profile is None or [own.name for own in record.profile] == record.labels
    fitting &= all(isinstance(name, str | int | float) for name in record.classes or ())
    fitting &= set(record.scales or ()) <= set(record.labels)
    if (pairs := record.dependent) is not None:
        fitting &= isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,)
        fitting &= set(np.ravel(pairs)) <= set(range(len(record.on_axes.labels)))
    if (power := record.units.power) is not None:
        bent = power.only(power.powers != 1)
        fitting &= bool(((bent.origin < bent.low) & (bent.low <= bent.high)).all())
    if not fitting or (record.box is not None) != noise:
        raise ValueError("its arrays do not fit together")
