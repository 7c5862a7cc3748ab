"""The wait on tables that were never seen: the peer's time over ours, without the imports.

python -m benchmarks.wait [FOLDER]
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import rgpcm_jax as rg
from benchmarks.common import (
    OUT,
    describe_machine,
    in_new_process,
    mclust,
    output_of,
    show,
    timed,
)
from benchmarks.quality import labelled_sets

Row = tuple[str, float, str]  # the work, its figure, and what that rests on
IRIS = pd.read_csv(Path(__file__).parents[1] / "tests" / "files" / "iris.csv").iloc[:, :-1]


def labels_of(x: np.ndarray, **options: str) -> np.ndarray:
    return rg.discover(x, **options).best.labels


def discover_all(arguments: list[str]) -> list[float]:
    sys.argv[1:], _ = arguments, rg.discover
    return [timed(partial(labels_of, x))[0] for _, x, _ in labelled_sets()]


def first_and_again(name: str, share_missing: float = 0.0) -> list[float]:
    x, _ = np.array(IRIS if name == "iris" else rg.datasets.wine()[0], float), rg.discover
    x[np.random.default_rng(0).random(x.shape) < share_missing] = np.nan
    work = partial(labels_of, x, missing="em")
    return [timed(work)[0], timed(work, 5)[0]]


def many_tables() -> Iterator[Row]:
    peer = sum(mclust("default", x)[0] for _, x, _ in labelled_sets())
    call = f"discover_all({sys.argv[1:]})"
    with tempfile.TemporaryDirectory() as cache:
        ours = sum(in_new_process("wait", call, cache=cache))
        count = len(list(Path(cache).rglob("*.program")))
    yield (
        "discover, from an empty cache",
        peer / ours,
        f"{peer:.0f} s / {ours:.0f} s, {count} programs",
    )
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "rgpcm_jax", "compile"]
        seconds, _ = timed(partial(output_of, command, RGPCM_CACHE_DIR=cache))
        kept = set(Path(cache).rglob("*.program"))
        size = sum(path.stat().st_size for path in kept) / 1e6
        yield "rgpcm compile, in seconds", seconds, f"{len(kept)} programs, {size:.0f} MB"
        ours = sum(in_new_process("wait", call, cache=cache))
        more = len(set(Path(cache).rglob("*.program")) - kept)
    yield "discover, after that", peer / ours, f"{peer:.0f} s / {ours:.0f} s, {more} more programs"


def one_table() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        first, again = in_new_process("wait", "first_and_again('wine')", cache=cache)
        count = len(list(Path(cache).rglob("*.program")))
    peer = mclust("default", rg.datasets.wine()[0])[0]
    yield (
        "programs for wine",
        count,
        f"first {first:.1f} s, again {again:.1f} s, mclust {peer:.1f} s",
    )
    whole, incomplete = (in_new_process("wait", f"first_and_again('iris', {s})") for s in (0, 0.05))
    for call, a, b in zip(("first call", "again"), incomplete, whole, strict=True):
        yield f"iris with 5% missing over none, {call}", a / b, f"{a:.2f} s / {b:.2f} s"


if __name__ == "__main__":
    describe_machine()
    rows = []
    for part in (many_tables, one_table):
        for work, figure, basis in part():
            rows.append({"work": work, "figure": figure, "basis": basis})
            pd.DataFrame(rows).to_csv(OUT / "wait.csv", index=False)
    show("The wait on new tables. Ratios are mclust's time over ours, but for iris", rows)
