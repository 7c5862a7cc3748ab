"""The wait on tables that were never seen: the peer's time over ours, without the imports.

python -m benchmarks.wait [FOLDER]
"""

import sys
import tempfile
from functools import partial

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import (
    describe_machine,
    in_new_process,
    mclust,
    show,
    timed,
)
from benchmarks.labelled import labelled_sets


def labels_of(x: np.ndarray) -> np.ndarray:
    return rg.discover(x).best.labels


def discover_all(arguments: list[str]) -> list[float]:
    sys.argv[1:], _ = arguments, rg.discover
    return [timed(partial(labels_of, x))[0] for _, x, _ in labelled_sets()]


if __name__ == "__main__":
    describe_machine()
    peer = sum(mclust("default", x)[0] for _, x, _ in labelled_sets())
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for programs in ("none", "kept"):
            ours = sum(in_new_process("wait", f"discover_all({sys.argv[1:]})", cache=cache))
            rows.append(
                {"programs": programs, "mclust s": peer, "ours s": ours, "ratio": peer / ours}
            )
    show("discover on each table in turn, in a new process", rows)
