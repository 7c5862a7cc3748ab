"""The `check` command: fit fixed problems on each kind of device, and compare with the CPU."""

import json
import platform
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import rgpcm_jax as rg
from rgpcm_jax.engine import compiling
from rgpcm_jax.engine.hardware import has_float64
from rgpcm_jax.inference.agreement import agreement


class Tolerance(NamedTuple):
    loglik_gap: float  # the greatest difference in log L per row
    ari: float  # the least adjusted Rand index


# A default call stops at its tolerance, so it agrees less closely than equal iterations would.
TOLERANCES = {"float64": Tolerance(1e-5, 0.999), "float32": Tolerance(2e-3, 0.99)}
# Rounding sends a few runs of a study to another optimum, so this share of them must agree.
AGREEING_SHARE = 0.9


class Answer(NamedTuple):
    """What is compared of a call's result."""

    loglik: np.ndarray  # per row, for each fit or run
    labels: list[np.ndarray]


Problem = Callable[..., Answer]  # takes `devices` and `dtype`


def of_fits(fits: list[rg.Fit]) -> Answer:
    loglik = np.array([fit.loglik / len(fit.labels) for fit in fits])
    return Answer(loglik, [fit.labels for fit in fits])


def _fit(x: np.ndarray, **options: Any) -> Answer:
    return of_fits([rg.fit(x, 3, **options)])


def _best(call: Callable[..., rg.Selection], x: np.ndarray, **options: Any) -> Answer:
    return of_fits([call(x, **options).best])


def _many(tables: np.ndarray, **options: Any) -> Answer:
    return of_fits([selection.best for selection in rg.select_many(tables, **options)])


def _study(x: np.ndarray, **options: Any) -> Answer:
    runs = rg.convergence_study(x, 3, models=["VI", "VV"], n_starts=10, **options).runs
    return Answer(runs.loglik.to_numpy() / len(x), [])


def _clusters(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.normal(size=(n, p)) @ (np.eye(p) + rng.normal(size=(p, p)) / (2.3 * np.sqrt(p)))
    x[:, :3] += 5 * np.eye(3)[np.arange(n) % 3]
    return x


def problems() -> dict[str, Problem]:
    """Build the default calls, and then fits whose starts and iterations are fixed."""
    rng = np.random.default_rng(0)
    x = _clusters(200_000, 12, rng)
    few = x[:1000, :4]
    with_gaps = np.where(rng.random(few.shape) < 0.05, np.nan, few)
    heavy_tailed = few * np.sqrt(9 / rng.chisquare(9, (len(few), 1)))
    fixed = partial(_fit, n_starts=50, tol=0, max_iter=100)
    from_the_truth = partial(_fit, init=np.arange(len(few)) % 3, bounds=None)
    return {
        "fit": partial(_fit, few),
        "select": partial(_best, rg.select, few),
        "select_many": partial(_many, x[:2400, :4].reshape(8, 300, 4)),
        "discover": partial(_best, rg.discover, few),
        "study": partial(_study, few),
        "badly scaled columns": partial(from_the_truth, few * [1, 1e4, 1e-4, 1e2]),
        "40 columns": partial(fixed, _clusters(3000, 40, rng), n_starts=4, max_iter=30),
        "missing cells": partial(fixed, with_gaps, missing="em", n_starts=10),
        "VV, 1,000 starts": partial(fixed, few[:300], n_starts=1000),
        "VV, 200,000 rows": partial(fixed, x, n_starts=4, max_iter=50),
        "EI": partial(fixed, few, model="EI"),
        "VE": partial(fixed, few, model="VE"),
        "t": partial(fixed, heavy_tailed, family="t"),
        "ordinal": partial(fixed, few.round(), kinds="ordinal", n_starts=4),
        "ordinal, missing": partial(
            fixed, with_gaps.round(), kinds="ordinal", missing="em", n_starts=4
        ),
        "censored": partial(fixed, np.maximum(few, 0), kinds="censored", n_starts=4),
        "categories": partial(fixed, few.round(), kinds="categorical"),
    }


def kinds_of_device() -> list[jax.Device]:
    """Return one device of each kind, with the CPU first."""
    devices = [*jax.local_devices(backend="cpu"), *jax.local_devices()]
    with suppress(RuntimeError):
        devices += jax.local_devices(backend="gpu")
    return list({device.device_kind: device for device in devices}.values())


class Trial(NamedTuple):
    answer: Answer
    first_seconds: float  # with compiling
    seconds: float
    repeats: bool  # True if the same seed gave the same answer, also from reloaded programs


def _trial(problem: Problem, device: jax.Device, dtype: str) -> Trial:
    def timed() -> tuple[Answer, float]:
        began = perf_counter()
        return problem(devices=device, dtype=dtype), perf_counter() - began

    answer, first_seconds = timed()
    again, seconds = timed()
    compiling.unload()
    reloaded, _ = timed()
    repeats = all(np.array_equal(answer.loglik, each.loglik, True) for each in (again, reloaded))
    return Trial(answer, first_seconds, seconds, repeats)


def _compared(trial: Trial, reference: Trial, tolerance: Tolerance) -> dict[str, Any]:
    ours = trial.answer
    theirs = reference.answer
    gaps = np.nan_to_num(np.abs(ours.loglik - theirs.loglik), nan=np.inf)
    gaps[np.isnan(ours.loglik) & np.isnan(theirs.loglik)] = 0  # the run failed on both devices
    share = 1.0 if ours.labels else AGREEING_SHARE
    gap = float(np.quantile(gaps, share, method="higher"))
    ari = min(map(agreement, ours.labels, theirs.labels), default=1.0)
    return {
        "agrees": bool(gap <= tolerance.loglik_gap and ari >= tolerance.ari and trial.repeats),
        "loglik_gap": gap,
        "ari": ari,
        "repeats": trial.repeats,
        "first_s": trial.first_seconds,
        "seconds": trial.seconds,
        "speed": reference.seconds / trial.seconds,
    }


def comparisons(problem: Problem, devices: list[jax.Device]) -> Iterator[dict[str, Any]]:
    """Compare each device and precision with the first device in float64."""
    trial = cache(partial(_trial, problem))
    for device in devices:
        for dtype in TOLERANCES if has_float64(device) else ["float32"]:
            row = {"device": device.device_kind, "dtype": dtype}
            try:
                reference = trial(devices[0], "float64")
                yield row | _compared(trial(device, dtype), reference, TOLERANCES[dtype])
            except (RuntimeError, ValueError) as error:
                yield row | {"agrees": False, "error": str(error)}


def setting() -> dict[str, str]:
    return {
        "rgpcm": rg.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def check(as_json: bool) -> bool:
    """Print the report, and return True if every fit agrees with the CPU's in float64."""
    devices = kinds_of_device()
    rows = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name, problem in problems().items():
            print(f"Fitting {name}", file=sys.stderr)
            rows += [{"problem": name, **row} for row in comparisons(problem, devices)]
    agrees = all(row["agrees"] for row in rows)
    only_cpu = len(devices) == 1
    if as_json:
        print(json.dumps(setting() | {"agrees": agrees, "only_cpu": only_cpu, "results": rows}))
        return agrees
    print(", ".join(f"{name} {value}" for name, value in setting().items()), end="\n\n")
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format, na_rep=""))
    print(
        "\nEach fit is compared with the CPU's in float64. loglik_gap is the difference in\n"
        "log-likelihood per row, ari is the adjusted Rand index of the labels, and speed is the\n"
        "CPU's time divided by this fit's. first_s is the first call's time, with compiling.\n"
        "repeats says whether the same seed gave the same result, also from reloaded programs."
    )
    if only_cpu:
        print("Only a CPU was found, so this says nothing about a GPU.")
    print("All agree." if agrees else "Some DISAGREE. Please report this table.")
    return agrees
