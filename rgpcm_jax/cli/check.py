"""The `check` command: fit fixed problems on each kind of device, and compare with the CPU."""

import json
import platform
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from time import perf_counter
from typing import Any

import jax
import numpy as np
import pandas as pd

import rgpcm_jax as rg
from rgpcm_jax.engine.hardware import has_float64
from rgpcm_jax.inference.agreement import agreement

# Fits agree within this difference in log L per row, and from this adjusted Rand index up.
TOLERANCES = {"float64": (1e-6, 0.999), "float32": (2e-3, 0.99)}


def problems() -> dict[str, Callable[..., rg.Fit]]:
    """Build the fits to compare, with fixed starts and iterations so that devices do equal work."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200_000, 12)) @ (np.eye(12) + rng.normal(size=(12, 12)) / 8)
    x[:, :3] += 4 * np.eye(3)[np.arange(len(x)) % 3]
    few, fit = x[:1000, :4], partial(rg.fit, n_components=3, n_starts=50, tol=0, max_iter=100)
    x_na = np.where(rng.random(few.shape) < 0.05, np.nan, few)
    return {
        "VV, 50 starts": partial(fit, x[:2000]),
        "VV, 1,000 starts": partial(fit, x[:300, :4], n_starts=1000),
        "VV, 200,000 rows": partial(fit, x, n_starts=4, max_iter=50),
        "EI": partial(fit, few, model="EI"),
        "VE": partial(fit, few, model="VE"),
        "t": partial(fit, few * np.sqrt(9 / rng.chisquare(9, (1000, 1))), family="t"),
        "gaps": partial(fit, x_na, missing="em", n_starts=10),
        "ordinal": partial(fit, few.round(), kinds="ordinal", n_starts=4),
        "ordinal, missing": partial(fit, x_na.round(), kinds="ordinal", missing="em", n_starts=4),
        "censored": partial(fit, np.maximum(few, 0), kinds="censored", n_starts=4),
        "categories": partial(fit, few.round(), kinds="categorical"),
    }


def kinds_of_device() -> list[jax.Device]:
    """Return one device of each kind, with the CPU first."""
    devices = [*jax.local_devices(backend="cpu"), *jax.local_devices()]
    with suppress(RuntimeError):
        devices += jax.local_devices(backend="gpu")
    return list({device.device_kind: device for device in devices}.values())


def comparisons(devices: list[jax.Device]) -> Iterator[dict[str, Any]]:
    settings = [(d, t) for d in devices for t in TOLERANCES if t == "float32" or has_float64(d)]
    for name, problem in problems().items():
        print(f"Fitting {name}", file=sys.stderr)
        timed = cache(partial(_timed, problem))
        cpu_fit, cpu_seconds, _ = timed(devices[0], "float64")
        for device, dtype in settings:
            row = {"problem": name, "device": device.device_kind, "dtype": dtype}
            try:
                fit, seconds, first = timed(device, dtype)
            except (RuntimeError, ValueError) as error:
                yield row | {"agrees": False, "error": str(error)}
                continue
            diff = abs(fit.loglik - cpu_fit.loglik) / len(cpu_fit.labels)
            ari, (most, least) = agreement(fit.labels, cpu_fit.labels), TOLERANCES[dtype]
            row |= {"agrees": bool(diff <= most and ari >= least), "loglik_gap": diff, "ari": ari}
            yield row | {"first_s": first, "seconds": seconds, "speed": cpu_seconds / seconds}


def check(as_json: bool) -> bool:
    """Print the report, and return True if every fit agrees with the CPU's in float64."""
    devices = kinds_of_device()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = list(comparisons(devices))
    setting = {"rgpcm": rg.__version__, "jax": jax.__version__, "python": platform.python_version()}
    setting |= {"system": f"{platform.system()} {platform.machine()}"}
    agrees, only_cpu = all(row["agrees"] for row in rows), len(devices) == 1
    if as_json:
        print(json.dumps(setting | {"agrees": agrees, "only_cpu": only_cpu, "results": rows}))
        return agrees
    print(", ".join(f"{name} {value}" for name, value in setting.items()), end="\n\n")
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format, na_rep=""))
    print(
        "\nEach fit is compared with the CPU's in float64. loglik_gap is the difference in\n"
        "log-likelihood per row, ari is the adjusted Rand index of the labels, and speed is the\n"
        "CPU's time divided by this fit's. first_s is the first call's time, with compiling."
    )
    if only_cpu:
        print("Only a CPU was found, so this says nothing about a GPU.")
    print("All agree." if agrees else "Some DISAGREE. Please report this table.")
    return agrees


def _timed(
    problem: Callable[..., rg.Fit], device: jax.Device, dtype: str
) -> tuple[rg.Fit, float, float]:
    """Fit twice. Return the fit, the seconds of the second call, and the seconds of the first."""
    times = []
    for _ in range(2):
        start, fit = perf_counter(), problem(devices=device, dtype=dtype)
        times.append(perf_counter() - start)
    return fit, times[1], times[0]
