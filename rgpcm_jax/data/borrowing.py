"""A fit reads its rows again when asked for labels. So it copies them, or notices any change."""

import zlib
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.errors import InputError
from rgpcm_jax.machine import on_all_cores

# Larger data are not copied.
COPY_BYTES = 2**26


class Borrowed(NamedTuple):
    """The caller's own array, and what it held when it was fitted."""

    values: np.ndarray
    checksums: list[int]


def kept(values: np.ndarray) -> tuple[np.ndarray, Borrowed | None]:
    if values.nbytes <= COPY_BYTES:
        return np.array(values), None
    return values, Borrowed(values, _checksums(values))


def check_unchanged(borrowed: Borrowed | None) -> None:
    if borrowed is not None and _checksums(borrowed.values) != borrowed.checksums:
        raise InputError(
            "x has been changed since it was fitted, and data so large are not copied. Call "
            "predict on the rows that you mean, or fit a copy."
        )


def _checksums(values: np.ndarray) -> list[int]:
    in_order = values.T if values.flags.f_contiguous else values

    def of(rows: slice) -> int:
        return zlib.crc32(np.ascontiguousarray(in_order[rows]).data)

    return on_all_cores(of, row_blocks(len(in_order), 4 * in_order.shape[1]))
