"""Few large runs: an EM iteration and a whole fit, beside scikit-learn and gmmx."""

import os
import subprocess
import warnings
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture

import rgpcm_jax as rg
from benchmarks.common import describe_machine, in_new_process, mixture_rows, show, timed

SIZES = ((100_000, 10, 8), (100_000, 32, 16), (20_000, 100, 8))
ITERATIONS = 20
GMMX_SECONDS = 180


def starts_for(x: np.ndarray, g: int, count: int) -> np.ndarray:
    """Responsibilities of shape (count, n, g): the nearest of g random rows, in a few columns."""
    rng, few = np.random.default_rng(0), x[:, :10]
    centres = few[rng.choice(len(x), (count, g))]
    labels = ((centres**2).sum(2)[:, None] - 2 * few @ centres.mT).argmin(2)
    return np.eye(g)[labels]


def first_parameters(x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    groups = [x[column > 0] for column in z.T]
    covariances = np.array([np.cov(group.T, ddof=0) for group in groups])
    return z.mean(0), np.array([group.mean(0) for group in groups]), covariances


def ours(x: np.ndarray, z: np.ndarray, **options: str) -> tuple[float, float, float]:
    """Seconds per start and iteration of a whole call, seconds to compile, and start 0's log L."""
    call = partial(
        rg.fit, x, z.shape[2], init=z, bounds=None, tol=0, max_iter=ITERATIONS, **options
    )
    first, _ = timed(call)
    seconds, fit = timed(call, 3)
    assert (fit.starts.n_iter == ITERATIONS).all(), "a start stopped early"
    return seconds / ITERATIONS / len(z), first - seconds, fit.starts.loglik[0]


def scikit_learn(x: np.ndarray, z: np.ndarray) -> tuple[float, float]:
    """It is given the first M-step, and ends with one more E-step, so it does the same work."""
    weights, means, covariances = first_parameters(x, z)
    peer = GaussianMixture(
        len(weights),
        tol=0,
        reg_covar=0,
        max_iter=ITERATIONS - 1,
        init_params="random_from_data",
        weights_init=weights,
        means_init=means,
        precisions_init=np.linalg.inv(covariances),
    )
    seconds, _ = timed(lambda: peer.fit(x))
    return seconds / ITERATIONS, peer.score(x) * len(x)


def gmmx(n: int, p: int, g: int) -> tuple[float, float]:
    from gmmx import EMFitter, GaussianMixtureModelJax

    x = mixture_rows(n, p, g)
    weights, means, covariances = (
        a.astype(np.float32) for a in first_parameters(x, starts_for(x, g, 1)[0])
    )
    start = GaussianMixtureModelJax.from_squeezed(
        means=means, covariances=covariances, weights=weights
    )
    fitter, rows = EMFitter(max_iter=ITERATIONS, tol=0.0, reg_covar=0.0), x.astype(np.float32)
    seconds, result = timed(
        lambda: (r := fitter.fit(x=rows, gmm=start), float(r.log_likelihood))[0], 2
    )
    return seconds / int(result.n_iter), float(result.log_likelihood) * n


def peak_flops() -> float:
    a = np.random.default_rng(0).normal(size=(2000, 2000))
    return 2 * 2000**3 / timed(lambda: a @ a, 5)[0]


def iterations() -> None:
    rows, peak = [], peak_flops()
    for n, p, g in SIZES:
        x = mixture_rows(n, p, g)
        z = starts_for(x, g, 10)
        peer, peer_loglik = scikit_learn(x, z[0])
        for count in (1, 10):
            seconds, compiling, loglik = ours(x, z[:count])
            assert np.isclose(loglik, peer_loglik, rtol=1e-8), (loglik, peer_loglik)
            flops = 2 * n * g * (p + 1) * (p + 2)  # two products with (p+1)(p+2)/2 features
            rows.append(
                {
                    "n, p, G": f"{n}, {p}, {g}",
                    "starts": count,
                    "scikit-learn ms": 1e3 * peer,
                    "ours ms": 1e3 * seconds,
                    "ratio": peer / seconds,
                    "compile s": compiling,
                    "share of peak": flops / seconds / peak,
                }
            )
    show(f"An EM iteration of VV, per start. Matrix-product peak: {peak / 1e9:.0f} GFLOP/s", rows)


def single_precision() -> None:
    rows = []
    for n, p, g in SIZES[:2]:
        x = mixture_rows(n, p, g)
        seconds, compiling, loglik = ours(
            x.astype(np.float32), starts_for(x, g, 1), dtype="float32"
        )
        try:
            peer, peer_loglik = in_new_process("large", f"gmmx({n}, {p}, {g})", GMMX_SECONDS)
            assert np.isclose(loglik, peer_loglik, rtol=1e-4), (loglik, peer_loglik)
        except subprocess.TimeoutExpired:
            peer = np.nan
        rows.append(
            {
                "n, p, G": f"{n}, {p}, {g}",
                "gmmx ms": 1e3 * peer,
                "ours ms": 1e3 * seconds,
                "ratio": peer / seconds,
                "compile s": compiling,
            }
        )
    show(f"The same in float32, one start (NaN: gmmx did not finish in {GMMX_SECONDS} s)", rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")  # tol=0 never converges, by design
    os.environ["RGPCM_NO_CACHE"] = "1"  # so that compiling is timed
    describe_machine()
    iterations()
    single_precision()
