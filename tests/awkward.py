"""Generated awkward inputs: each must give a finite, positive-definite fit or a clear error."""

import warnings
from typing import Any

import numpy as np

import rgpcm_jax as rg
from rgpcm_jax.errors import InputError

TROUBLES = (
    "ties",
    "duplicates",
    "collinear",
    "constant",
    "units",
    "mixed units",
    "offset",
    "outlier",
)
SHAPES = ((3, 1), (30, 1), (2, 3), (5, 3), (30, 3), (6, 10), (30, 10))


def generate(number: int) -> tuple[np.ndarray, dict[str, Any]]:
    rng = np.random.default_rng(number)
    n, p = SHAPES[rng.integers(len(SHAPES))]
    x = rng.normal(size=(n, p)) + 4 * rng.integers(2, size=(n, 1))
    for trouble in sorted(
        rng.choice(TROUBLES, rng.integers(1, 4), replace=False), key=TROUBLES.index
    ):
        if trouble == "ties":
            x = np.round(x / rng.choice([0.1, 1, 4]))
        elif trouble == "duplicates":
            x = x[rng.integers(max(2, n // 5), size=n)]
        elif trouble == "collinear":
            x[:, -1] = x[:, :-1].sum(1) + rng.choice([0, 1e-9, 1e-4]) * x[:, -1]
        elif trouble == "constant":
            x[:, 0] = 0.1
        elif trouble == "units":
            x *= 10.0 ** rng.choice([-200, -30, -8, 8, 30, 200])
        elif trouble == "mixed units":
            x *= 10.0 ** rng.uniform(-5, 5, p)
        elif trouble == "offset":
            x += 1e9 * np.abs(x).max()
        else:
            x[0] *= 1e7
    return x, {
        "n_components": int(rng.integers(1, 5)),
        "model": rg.GPCM[number % len(rg.GPCM)],
        "dtype": str(rng.choice(["float64", "float32"])),
        "bounds": ["auto", "auto", "auto", None, "sample"][rng.integers(5)],
        "scale": bool(rng.integers(2)),
        "n_starts": 4 if rng.integers(4) else None,
        "family": "gaussian" if rng.integers(3) else "t",
        "transform": None if rng.integers(3) else "power",
    }


def check(x: np.ndarray, options: dict[str, Any]) -> str:
    """How the call ended. Anything but the three sound endings raises."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            fit = rg.fit(x, **options)
        except rg.FitError:
            return "failed"
        except ValueError as error:
            if not isinstance(error, InputError) or not str(error).startswith(
                ("x ", "n_components", "bounds")
            ):
                raise
            return "refused"
        numbers = (fit.loglik_trace, fit.icl, fit.means, fit.eigenvectors, fit.responsibilities)
    assert all(np.isfinite(values).all() for values in numbers)
    assert np.isfinite(fit.starts.loglik[fit.starts.status == "converged"]).all()
    assert fit.eigenvalues.min() > 0
    assert options["bounds"] != "auto" or fit.bounds[0] > 0
    np.linalg.cholesky(fit.eigenvectors * fit.eigenvalues[:, None] @ fit.eigenvectors.mT)
    return "fit"
