"""Write, read and check saved models: zip archives of a JSON header and arrays, with no pickle."""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from rgpcm_jax import __version__
from rgpcm_jax.errors import InputError, MissingFunctionsError, TooLargeError
from rgpcm_jax.files import OwnKind, check_archive, replacing
from rgpcm_jax.kernels.distribution import Distribution
from rgpcm_jax.results.earlier_units import FIRST_IN_ORIGINAL_UNITS, in_original_units
from rgpcm_jax.results.record import Record

FORMAT = "rgpcm-jax model"
VERSION = 5
HEADER = "header.json"
OPTIONAL = {"n_spared", "distributions", "n_hurdles", "binary", "named", "call", "notes"}
OPTIONAL |= {"standardised_loglik", "left_out"}
LAST = "status", "reached"  # of the columns of `Fit.starts`
# The header may take this many bytes, or this many times the size of the file if that is more.
HEADER_BYTES = 2**23
HEADER_GROWTH = 100


def _is_model(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _header(archive, path.stat().st_size).get("format") == FORMAT
    except Exception:  # as in `read`
        return False


MODEL = OwnKind("a saved model", _is_model)


def write(record: Record, path: str | os.PathLike[str]) -> None:
    if record.units.center.size:  # a file has the axes of all the columns, and never a span
        gaussian = record.projected.gaussian.in_all_columns()
        record = replace(record, blocks=(gaussian, *record.blocks[1:]))
    members = record.to_save() | {"bounds": np.array(record.bounds)}
    starts = members["starts"] = dict(record.starts)
    members |= {"start_loglik": starts.pop("loglik"), "start_n_iter": starts.pop("n_iter")}
    arrays = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
    content = {name: members[name] for name in members if name not in arrays}
    header = {"format": FORMAT, "format_version": VERSION, "written_by": __version__, **content}
    with (
        replacing(path, MODEL) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        archive.comment = _seal(archive)


def _seal(archive: zipfile.ZipFile) -> bytes:
    """Return a digest of the members, by which a file shows that it is just as we wrote it."""
    listing = [(entry.filename, entry.CRC) for entry in archive.infolist()]
    return sha256(repr(listing).encode()).hexdigest().encode()


def read(path: str | os.PathLike[str], distributions: list[Distribution]) -> Record:
    members, sealed = _unpacked(path)
    try:
        return _record(members, distributions)
    except MissingFunctionsError as error:
        raise InputError(f"{path} {error}") from None
    except Exception as error:
        if sealed:  # so the fault is ours
            raise
        raise _damaged(path, error) from error


def _damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged ({error}). Copy or save the model again.")


def _unpacked(path: str | os.PathLike[str]) -> tuple[dict[str, Any], bool]:
    """Return the header with the arrays, and whether the seal is whole."""
    foreign = InputError(
        f"{path} is not an rgpcm-jax model. Give a file written by Fit.save or --save."
    )
    with Path(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            archive = zipfile.ZipFile(file)
            check_archive(archive, path)
            header = _header(archive, os.fstat(file.fileno()).st_size)
            ours = isinstance(header, dict) and header.get("format") == FORMAT
            if ours and header["format_version"] <= VERSION:
                entries = (own for own in archive.infolist() if own.filename.endswith(".npy"))
                arrays = {
                    own.filename.removesuffix(".npy"): _array(archive, own) for own in entries
                }
                return header | arrays, archive.comment == _seal(archive)
        except TooLargeError:
            raise
        except Exception as error:  # zipfile, zlib, JSON and NumPy each fail in their own ways
            raise (_damaged(path, error) if is_zip else foreign) from error
    if not ours:
        raise foreign
    raise InputError(
        f"{path} has format version {header['format_version']}, which is newer than this release "
        f"reads ({VERSION}). Upgrade rgpcm-jax."
    )


def _header(archive: zipfile.ZipFile, file_size: int) -> Any:
    if HEADER not in archive.namelist():
        return {}
    size = archive.getinfo(HEADER).file_size
    limit = max(HEADER_BYTES, HEADER_GROWTH * file_size)
    if size > limit:
        raise InputError(f"its header has {size:,} bytes, and the limit is {limit:,}")
    with archive.open(HEADER) as member:
        return json.loads(member.read(size))


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """Read an array, first checking its declared shape, for which NumPy would allocate memory."""
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        declared = prod(shape) * dtype.itemsize
        if dtype.kind not in "fiu" or declared != entry.file_size - member.tell():
            raise InputError(f"{entry.filename} does not hold the numbers that it declares")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _record(members: dict[str, Any], given: list[Distribution]) -> Record:
    check_members(members)
    starts = members["starts"] | {name: members[f"start_{name}"] for name in ("loglik", "n_iter")}
    members |= {
        "starts": starts | {name: starts.pop(name) for name in LAST if name in starts},
        "fixed": tuple(members.get("fixed", ())),
        "bounds": tuple(map(float, members["bounds"])),
        "columns": members["columns"] and tuple(members["columns"]),
    }
    record = Record.from_saved(members, given)
    expected = {name for name, value in record.to_save().items() if value is not None}
    if lacking := expected - members.keys() - OPTIONAL:
        raise InputError(f"it lacks {min(lacking)}")
    check_record(record, members)
    if members["format_version"] < FIRST_IN_ORIGINAL_UNITS:
        return in_original_units(record, members.get("unscaling"))
    return record


Members = Mapping[str, Any]

# The types allowed in the header. A member that a model does not use is null or absent.
TYPES: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("model", "bounds_rule", "orientation", "call"), str),
    **dict.fromkeys(("converged", "allows_gaps", "named", "standardised_loglik"), bool),
    **dict.fromkeys(("n_spared", "n_sampled", "n_covariance_parameters", "n_hurdles", "seed"), int),
    **dict.fromkeys(("columns", "names", "levels", "kinds", "classes", "fixed"), list),
    **dict.fromkeys(("notes", "left_out"), list),
    **dict.fromkeys(("loglik", "n_observations", "icl", "entropy", "noise_weight"), (int, float)),
    **dict.fromkeys(("degrees_of_freedom", "least_log_density", "unscaling"), (int, float)),
    **dict.fromkeys(("axes_rest", "axes_total", "axes_reach"), (int, float)),
}
NEVER_NULL = (
    *("bounds_rule", "loglik", "n_observations", "n_spared", "icl", "axes_rest", "axes_total"),
    *("call", "notes", "left_out", "standardised_loglik"),
)
POSITIVE = (
    *("scale", "eigenvalues", "n_observations", "n_sampled", "degrees_of_freedom"),
    *("axes_variances", "axes_rest", "axes_total"),
)
FINITE = (
    *(*POSITIVE, "weights", "noise_weight", "means", "axes", "center", "power", "box"),
    *("noise_frame", "probabilities", "axes_origin", "axes_directions", "loglik", "icl"),
    *("unscaling", "unlikely"),
)


def check_members(members: Members) -> None:
    """Raise `ValueError` if any one saved member has an impossible type or value."""
    given = {name: value for name, value in members.items() if value is not None}
    wrong = [name for name in NEVER_NULL if members.get(name, 0) is None]
    wrong += [name for name in TYPES if name in given and not isinstance(given[name], TYPES[name])]
    wrong += [name for name in FINITE if not np.isfinite(given.get(name, 0)).all()]
    wrong += [name for name in POSITIVE if not np.greater(given.get(name, 1), 0).all()]
    for name in ("columns", "names", "kinds", "fixed", "notes", "left_out"):
        if not all(isinstance(word, str) for word in given.get(name, ())):
            wrong.append(name)
    shares = np.append(given["weights"], given.get("noise_weight", 0))
    if not (shares.min() >= 0 and abs(shares.sum() - 1) < 1e-3):
        wrong.append("weights")
    if not 0 <= given["bounds"][0] <= given["bounds"][1]:
        wrong.append("bounds")
    if (merged := given.get("cluster_of")) is not None:
        counted = np.unique(merged).tolist()
        whole = isinstance(merged, np.ndarray) and merged.dtype.kind == "i"
        if not (whole and counted == [*range(len(counted))] and len(counted) < len(merged)):
            wrong.append("cluster_of")
    if wrong:
        raise InputError(f"it has invalid {wrong[0]}")


def check_record(record: Record, members: Members) -> None:
    """Raise `ValueError` if the saved members are inconsistent with each other."""
    g = len(record.weights)
    p = len(record.units.center)
    noise = record.noise_weight is not None
    k = len(record.projected.units.center)
    n_starts = len(record.starts["status"])
    shapes = {
        **dict.fromkeys(("center", "scale", "axes_origin", "columns"), (p,)),
        "axes_directions": (p, k),
        "axes_variances": (k,),
        "weights": (g,),
        "means": (g, k),
        "relevance": (len(record.labels) + len(record.hurdles),),
        "probabilities": (g, *np.shape(members.get("probabilities", ()))[1:]),
        "power": (4, p),
        "box": (2, k),
        "noise_frame": (k + 1, k),
        "bounds": (2,),
        "cluster_of": (g,),
        "clusters": (len(record.names), 2),
        "trace": (len(record.trace), 3),
        "intervals": (len(record.step_bounds), 2),
        "unlikely": (*np.shape(members.get("unlikely", ()))[:1], 2),
        "cv": (0 if record.cv is None else len(record.cv), 2),
    }
    given = [name for name in shapes if members.get(name) is not None]
    valid = all(np.shape(members[name]) == shapes[name] for name in given)
    valid &= all(np.shape(values) == (n_starts,) for values in record.starts.values())
    if (categories := record.categories) is not None:
        valid &= len(categories.numeric) == p
        valid &= categories.binary in ((), tuple(categories.categorical))
        assigned = [j for own in categories.assignments for j in own.columns]
        valid &= len(assigned) == sum(categories.levels[j] == () for j in categories.assigned)
        valid &= len(categories.names or categories.levels) == len(categories.levels)
        levels = (level for own in categories.categorical.values() for level in own)
        valid &= all(isinstance(level, str | int | float) for level in levels)
    if (ties := record.units.ties) is not None:
        valid &= len(ties.kinds) == p and all(0 <= j < p for j in ties.columns)
        valid &= all((own.lower < own.upper).all() for _, own in ties)
    valid &= record.profile is None or [own.name for own in record.profile] == record.labels
    valid &= all(isinstance(name, str | int | float) for name in record.classes or ())
    valid &= set(record.scales or ()) <= set(record.labels)
    if (pairs := record.dependent) is not None:
        valid &= isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,)
        valid &= set(np.ravel(pairs)) <= set(range(len(record.projected.labels)))
    if (power := record.units.power) is not None:
        used = power.only(power.powers != 1)
        valid &= bool(((used.origin < used.low) & (used.low <= used.high)).all())
    if not valid or (record.box is not None) != noise:
        raise InputError("its arrays do not fit together")
