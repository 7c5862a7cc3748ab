"""Read a table as the command does, without fitting."""

from pathlib import Path

import pandas as pd

from rgpcm_jax.tables.columns import features
from rgpcm_jax.tables.read import Hints, read_table

DATA = Path(__file__).parents[1] / "files" / "tables"
CLEAN = pd.read_csv(DATA / "clean.csv").astype(float)
CSV = (DATA / "clean.csv").read_text()


def table_of(content, **hints):
    """`content` is a path, a frame to save as CSV, or what the file holds."""
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    if not isinstance(content, Path):
        Path("input").write_bytes(content.encode() if isinstance(content, str) else content)
        content = "input"
    return read_table(str(content), Hints(**hints))


def read(content, missing=False, **hints):
    """The columns to cluster, and the notes."""
    table = table_of(content, **hints)
    return features(table, None, set(), None if missing else "Fill it."), " ".join(table.notes)


def assert_reads(content, expected=CLEAN, note="", **hints):
    """Without a `note` to look for, there must be none."""
    x, notes = read(content, missing=expected.isna().any(axis=None), **hints)
    pd.testing.assert_frame_equal(x, expected.astype(float), check_exact=True)
    assert note in notes if note else not notes
