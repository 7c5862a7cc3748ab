"""`discover` on wide tables: time, memory, false clusters and agreement with the classes."""

import tempfile
from functools import partial
from itertools import product

import numpy as np
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import describe_machine, in_new_process, show, with_peak_memory


def factors(n: int, p: int, k: int, seed: int) -> np.ndarray:
    """One Gaussian population with k strong factors."""
    rng = np.random.default_rng([25, seed])
    return rng.normal(size=(n, k)) @ rng.normal(size=(k, p)) + rng.normal(size=(n, p))


def measured(x: object, y: np.ndarray, most: int = 9) -> dict[str, float]:
    fits = []

    def work() -> np.ndarray:
        fits.append(rg.discover(x, range(1, most + 1)).best)
        return fits[-1].labels

    (first, peak), (again, _) = with_peak_memory(work), with_peak_memory(work)
    found = {"axes": fits[0].n_axes, "G": fits[0].n_components}
    found["ARI"] = adjusted_rand_score(y, fits[0].labels)
    return found | {"first s": first, "again s": again, "GiB": peak}


def large(n: int, p: int, g: int, most: int) -> list[float]:
    rng = np.random.default_rng(0)
    y, means = (
        rng.integers(g, size=n),
        rng.normal(size=(g, p)) * 8 / np.sqrt(p) * (1 + p / n) ** 0.25,
    )
    x = rng.standard_normal((n, p), np.float32)
    for k, mean in enumerate(means):
        x[y == k] += mean
    return list(measured(x, y, most).values())


def simulated() -> None:
    shapes = list(product((60, 150, 400, 1000), (100, 500, 2000), (1, 3, 5)))
    ones = [rg.discover(factors(*s, k)).best.n_components == 1 for k, s in enumerate(shapes)]
    print(f"\nOne population with a few factors: one cluster in {sum(ones)} of {len(ones)} sets.")
    y, scores = np.arange(150) % 3, []
    for rng in map(np.random.default_rng, range(10)):
        x = rng.normal(size=(150, 1000))
        x[:, :20] += 3 * y[:, None]
        scores.append(adjusted_rand_score(y, rg.discover(x).best.labels))
    print(f"Three clusters in 20 of 1,000 columns: ARI {min(scores):.2f} or more in 10 sets.")


if __name__ == "__main__":
    describe_machine()
    names, rows = ("axes", "G", "ARI", "first s", "again s", "GiB"), []
    with tempfile.TemporaryDirectory() as cache:
        run = partial(in_new_process, "wide", cache=cache)
        for shape in ((200, 20_000, 3, 9), (100_000, 768, 15, 20)):
            found = dict(zip(names, run(f"large{shape}"), strict=True))
            rows.append({"rows, columns, groups, most G": shape} | found)
    show("Large tables, from an empty cache. Memory is beyond the data", rows)
    simulated()
