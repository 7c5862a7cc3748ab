"""The command's reader beside pandas.read_csv, on a clean CSV of 12 columns.

python -m benchmarks.reader [ROWS ...]
"""

import resource
import sys
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.common import OUT, in_new_process, mixture_rows, show, timed

COLUMNS, PIECE, REPEATS = 12, 100_000, 3


def measure(reader: str, path: str) -> tuple[float, float]:
    """Seconds from the file to a frame of numbers, and the peak MB of the whole process."""
    if reader == "pandas":
        seconds, _ = timed(lambda: pd.read_csv(path))
    else:
        from rgpcm_jax.tables.columns import features
        from rgpcm_jax.tables.read import Hints, read_table

        seconds, _ = timed(lambda: features(read_table(path, Hints()), None, set(), "Fill it."))
    return seconds, _peak_bytes() / 1e6


def _peak_bytes() -> int:
    if psutil.LINUX:  # where getrusage also counts the parent's peak
        status = dict(
            line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines()
        )
        return 1024 * int(status["VmHWM"].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def compare(n: int, decimals: int) -> dict[str, float]:
    path = OUT / "reader.csv"
    names = [f"v{j}" for j in range(COLUMNS)]
    piece = pd.DataFrame(mixture_rows(min(n, PIECE), COLUMNS, 4).round(decimals), columns=names)
    header, *lines = piece.to_csv(index=False).splitlines(keepends=True)
    with path.open("w", newline="") as file:
        file.write(header)
        for first in range(0, n, PIECE):
            file.writelines(lines[: n - first])
    runs = {
        reader: [
            in_new_process("reader", f"measure({reader!r}, {str(path)!r})") for _ in range(REPEATS)
        ]
        for reader in ("pandas", "rgpcm")
    }
    (their_time, their_peak), (our_time, our_peak) = (min(runs[reader]) for reader in runs)
    row = {"rows": n, "decimals": decimals, "file MB": path.stat().st_size / 1e6}
    path.unlink()
    return row | {
        "pandas s": their_time,
        "rgpcm s": our_time,
        "time ratio": our_time / their_time,
        "pandas MB": their_peak,
        "rgpcm MB": our_peak,
        "memory ratio": our_peak / their_peak,
    }


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:]] or [300_000, 3_000_000]
    rows = [compare(n, decimals) for decimals in (4, 16) for n in sizes]
    show(f"Reading {COLUMNS} columns: the best of {REPEATS} new processes", rows)
