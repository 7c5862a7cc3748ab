"""Data and naive references that several test files use."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import rgpcm_jax as rg

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "files"


@cache
def labelled(name):
    if name in ("wine", "crabs"):
        return getattr(rg.datasets, name)()
    table = pd.read_csv(DATA / f"{name}.csv")
    return table.iloc[:, :-1], table.label


def blobs(n=120, p=3, g=3, apart=4.0, seed=0):
    """Tilted Gaussian clusters and their labels. One usual shape lets tests share programs."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % g
    roots = np.eye(p) + rng.normal(size=(g, p, p)) * 0.3
    means = apart * np.arange(g)[:, None] * np.ones(p) / np.sqrt(p) + rng.normal(size=(g, p)) * 0.5
    return means[labels] + np.einsum("ni,nij->nj", rng.normal(size=(n, p)), roots[labels]), labels


def survey(n=300, q=5, seed=0):
    """Answers of two latent classes, which take turns."""
    rng, classes = np.random.default_rng(seed), np.arange(n) % 2
    shares = np.array([[0.7, 0.2, 0.1], [0.15, 0.25, 0.6]]).cumsum(1)[classes, None]
    codes = (rng.random((n, q, 1)) > shares).sum(2)
    words = np.array(["agree", "no view", "reject"])[codes]
    return pd.DataFrame(words).add_prefix("q"), classes


def standardised(x):
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def naive_log_joint(fit, x):
    """log π_g φ_g of each row's observed cells, with a last column for noise."""
    x = np.asarray(x, float)
    ranges = np.nanmax(x, 0) - np.nanmin(x, 0)
    volume = ranges.prod()
    if fit.noise_weight and not np.isnan(x).any():
        z = (x - x.mean(0)) / fit.units.scale
        tilted = np.ptp(z @ np.linalg.svd(z)[2].T, axis=0).prod() * fit.units.scale.prod()
        volume = min(volume, tilted)
    rows = []
    for row in x:
        seen = ~np.isnan(row)
        logs = [
            np.log(weight)
            + (
                multivariate_normal.logpdf(row[seen], mean[seen], cov[np.ix_(seen, seen)])
                if seen.any()
                else 0
            )
            for weight, mean, cov in zip(fit.weights, fit.means, fit.covariances, strict=True)
        ]
        rows.append(
            logs
            + (
                [np.log(fit.noise_weight * ranges[~seen].prod() / volume)]
                if fit.noise_weight
                else []
            )
        )
    return np.array(rows)


def naive_loglik(fit, x):
    return logsumexp(naive_log_joint(fit, x), axis=1).sum()


def assert_never_falls(fit):
    assert np.diff(fit.loglik_trace).min(initial=0) >= -1e-9 * (1 + abs(fit.loglik))


def assert_same_fit(a, b, tolerance=1e-8):
    for name in ("loglik", "bic", "weights", "means", "covariances"):
        np.testing.assert_allclose(
            getattr(a, name), getattr(b, name), rtol=tolerance, atol=tolerance
        )


def python(code, **environment):
    """Run code in a new process, and give what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr
