"""The saved-model format: a zip archive of one JSON header and NumPy arrays, with no pickle."""

import json
import os
import zipfile
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from rgpcm_jax import __version__
from rgpcm_jax.distributions import Distribution
from rgpcm_jax.errors import MissingFunctionsError, TooLargeError
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.soundness import check_members, check_record
from rgpcm_jax.system.files import check_archive, replacing

FORMAT, VERSION, HEADER = "rgpcm-jax model", 4, "header.json"
# A model is written in the earliest version that holds it, so that earlier releases open it too.
SINCE = dict.fromkeys(("degrees_of_freedom", "power", "fixed", "noise_frame"), 2)
SINCE |= dict.fromkeys(("kinds", "ties", "n_sampled", "levels", "relevance", "n_spared"), 3)
SINCE |= {
    "axes_directions": 3,
}
SINCE |= dict.fromkeys(("orientation", "distributions", "n_hurdles", "binary", "scales"), 4)
OPTIONAL = {"n_spared", "distributions", "n_hurdles", "binary", "named", "call", "notes"}
# The header may take this many bytes, or this many times the size of the file if that is more.
HEADER_BYTES, HEADER_GROWTH = 2**23, 100


def write(record: Record, path: str | os.PathLike[str]) -> None:
    members = record.members() | {"bounds": np.array(record.bounds)}
    used = [
        name for name in SINCE if isinstance(members.get(name), np.ndarray) or members.get(name)
    ]
    version = max(map(SINCE.__getitem__, used), default=1)
    members = {
        name: value for name, value in members.items() if SINCE.get(name, 1) <= max(version, 2)
    }
    starts = members["starts"] = dict(record.starts)
    members |= {"start_loglik": starts.pop("loglik"), "start_n_iter": starts.pop("n_iter")}
    arrays = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
    content = {name: members[name] for name in members if name not in arrays}
    header = {"format": FORMAT, "format_version": version, "written_by": __version__, **content}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], distributions: list[Distribution]) -> Record:
    with Path(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            archive = zipfile.ZipFile(file)
            check_archive(archive, path)
            header = _header(archive, os.fstat(file.fileno()).st_size)
            ours = isinstance(header, dict) and header.get("format") == FORMAT
            if ours and header["format_version"] <= VERSION:
                return _record(header, archive, distributions)
        except TooLargeError:
            raise
        except MissingFunctionsError as error:
            raise ValueError(f"{path} {error}") from None
        except Exception as error:  # zipfile, zlib, JSON and NumPy each fail in their own ways
            if is_zip:
                raise ValueError(
                    f"{path} is truncated or damaged ({error}). Copy or save the model again."
                ) from None
            ours = False
    if not ours:
        raise ValueError(
            f"{path} is not an rgpcm-jax model. Give a file written by Fit.save or --save."
        )
    raise ValueError(
        f"{path} has format version {header['format_version']}, which is newer than this release "
        f"reads ({VERSION}). Upgrade rgpcm-jax."
    )


def _header(archive: zipfile.ZipFile, file_size: int) -> Any:
    if HEADER not in archive.namelist():
        return {}
    size, limit = archive.getinfo(HEADER).file_size, max(HEADER_BYTES, HEADER_GROWTH * file_size)
    if size > limit:
        raise ValueError(f"its header has {size:,} bytes, and the limit is {limit:,}")
    with archive.open(HEADER) as member:
        return json.loads(member.read(size))


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """NumPy would set aside the memory for any shape that an array claims."""
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if (
            dtype.kind not in "fiu"
            or prod(shape) * dtype.itemsize != entry.file_size - member.tell()
        ):
            raise ValueError(f"{entry.filename} does not hold the numbers that it declares")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _record(header: dict[str, Any], archive: zipfile.ZipFile, given: list[Distribution]) -> Record:
    arrays = (entry for entry in archive.infolist() if entry.filename.endswith(".npy"))
    members = header | {a.filename.removesuffix(".npy"): _array(archive, a) for a in arrays}
    check_members(members)
    starts = members["starts"] | {name: members[f"start_{name}"] for name in ("loglik", "n_iter")}
    members |= {
        "starts": starts | {"status": starts.pop("status")},
        "fixed": tuple(members.get("fixed", ())),
        "bounds": tuple(map(float, members["bounds"])),
        "columns": members["columns"] and tuple(members["columns"]),
    }
    record = Record.from_members(members, given)
    held = {name for name, value in record.members().items() if value is not None}
    if lacking := held - members.keys() - OPTIONAL:
        raise ValueError(f"it lacks {min(lacking)}")
    check_record(record, members)
    return record
