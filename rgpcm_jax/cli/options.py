"""Turn the text of flags into the library's options."""

import re

from rgpcm_jax.blocks.models import GPCM, RGPCM
from rgpcm_jax.cli.flags import Choosing, Fitting, Running
from rgpcm_jax.data.constraints import Ratio
from rgpcm_jax.engine.hardware import default_devices


def running(flags: Running) -> dict[str, object]:
    devices: str | tuple | None = flags.devices
    if isinstance(devices, str) and devices.isdecimal():
        if not 0 < int(devices) <= len(present := default_devices()):
            raise ValueError(f"--devices is {devices}, but JAX has {len(present)}.")
        devices = present[: int(devices)]
    return vars(flags) | {"devices": devices}


def fitting(flags: Fitting) -> dict[str, object]:
    sweeps = flags.inner_iter
    return vars(flags) | {"inner_iter": int(sweeps) if sweeps and sweeps.isdecimal() else sweeps}


def choosing(flags: Choosing) -> dict[str, object]:
    if flags.fixed not in (None, "weights"):
        raise ValueError("--fixed can only be weights. Means and covariances are given in Python.")
    lists = {
        name: getattr(flags, name).replace(" ", "").split(",") for name in ("family", "transform")
    }
    return vars(flags) | lists


def grid(n_components: str, names: str, rule: str) -> dict[str, object]:
    return {
        "n_components": components(n_components),
        "models": _models(names),
        "bounds": _bounds(rule),
    }


def components(text: str) -> list[int]:
    values: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})\s*(?:(?:-|:|\.\.)\s*(\d{1,5})\s*)?", part)
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
            raise ValueError(
                "--components must look like 3, 1-9 or 2,4,6, with numbers from 1 up, not "
                f"{text!r}."
            )
        values += range(int(match[1]), int(match[2] or match[1]) + 1)
    return values


def _models(text: str) -> tuple[str, ...]:
    return {"rgpcm": RGPCM, "gpcm": GPCM, "all": GPCM}.get(text.lower(), tuple(text.split(",")))


def _bounds(text: str) -> object:
    text = text.strip().lower()
    if text in ("auto", "sample", "cv", "none"):
        return None if text == "none" else text
    try:
        ratio = re.fullmatch(r"ratio[:=(](.+?)\)?", text)
        ends = [ratio[1], ""] if ratio else re.split("[,:]", text)
        lower, upper = (None if end.strip() in ("", "none") else float(end) for end in ends)
    except ValueError:
        raise ValueError(
            "--bounds must be auto, sample, cv, none, a pair such as 0.1,5, or ratio:100, not "
            f"{text!r}."
        ) from None
    return Ratio(lower or 0) if ratio else (lower, upper)
