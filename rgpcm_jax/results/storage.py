"""The saved-model format: a zip archive of one JSON header and NumPy arrays, with no pickle."""

import json
import os
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from rgpcm_jax import __version__
from rgpcm_jax.errors import TooLargeError
from rgpcm_jax.files import check_archive, replacing
from rgpcm_jax.models import find_model
from rgpcm_jax.results.record import Record

FORMAT, VERSION, HEADER = "rgpcm-jax model", 2, "header.json"
ARRAYS = (
    "weights",
    "means",
    "eigenvalues",
    "axes",
    "box",
    "center",
    "scale",
    "bounds",
    "trace",
    "intervals",
    "cv",
    "power",
    "noise_frame",
    "clusters",
)
OPTIONAL = ("axes", "box", "cv", "power", "noise_frame", "clusters")
# A model with none of these is written as version 1, which the first release opens too.
SINCE_VERSION_2 = ("degrees_of_freedom", "power", "fixed", "noise_frame")


def write(record: Record, path: str | os.PathLike[str]) -> None:
    content = {name: getattr(record, name) for name in _fields()}
    version = (
        2
        if any(np.size(content[name]) and content[name] is not None for name in SINCE_VERSION_2)
        else 1
    )
    arrays = {name: content.pop(name) for name in ARRAYS}
    starts = content["starts"] = dict(record.starts)
    arrays |= {"start_loglik": starts.pop("loglik"), "start_n_iter": starts.pop("n_iter")}
    header = {"format": FORMAT, "format_version": version, "written_by": __version__, **content}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            if array is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(array), allow_pickle=False)


def read(path: str | os.PathLike[str]) -> Record:
    with Path(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            archive = zipfile.ZipFile(file)
            check_archive(archive, path)
            header = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else {}
            ours = isinstance(header, dict) and header.get("format") == FORMAT
            if ours and header["format_version"] <= VERSION:
                return _record(header, archive)
        except TooLargeError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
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


def _fields() -> list[str]:
    """All but the span, since the axes are saved in full."""
    return [field.name for field in fields(Record) if field.name != "span"]


def _record(header: dict[str, Any], archive: zipfile.ZipFile) -> Record:
    def array(name: str) -> Any:
        if f"{name}.npy" not in archive.namelist() and name in OPTIONAL:
            return None
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    if header["format_version"] == 1:
        header = {"degrees_of_freedom": None, "fixed": (), "entropy": None} | header
    content = {name: array(name) if name in ARRAYS else header[name] for name in _fields()}
    content["fixed"] = tuple(content["fixed"])
    content["bounds"] = tuple(map(float, content["bounds"]))
    content["columns"] = content["columns"] and tuple(content["columns"])
    starts = {**content["starts"], "loglik": array("start_loglik"), "n_iter": array("start_n_iter")}
    content["starts"] = starts | {"status": starts.pop("status")}
    record = Record(**content)

    g, p = record.means.shape
    shapes = record.weights.shape, record.eigenvalues.shape, record.center.shape, record.scale.shape
    diagonal = find_model(record.model).diagonal and "covariances" not in record.fixed
    axes_fit = [None] if diagonal else [(1, p, p), (g, p, p)]
    if (
        shapes != ((g,), (g, p), (p,), (p,))
        or getattr(record.axes, "shape", None) not in axes_fit
        or (record.box is None) != (record.noise_weight is None)
        or getattr(record.power, "shape", (4, p)) != (4, p)
        or getattr(record.noise_frame, "shape", (p + 1, p)) != (p + 1, p)
        or not (record.degrees_of_freedom is None or record.degrees_of_freedom > 0)
        or not (record.eigenvalues > 0).all()
    ):
        raise ValueError("its arrays do not fit together")
    return record
