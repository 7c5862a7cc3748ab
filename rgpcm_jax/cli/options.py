"""Turn the text of flags into the library's options."""

import re
from collections.abc import Callable
from typing import Any

from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.data.options import DEFAULTS
from rgpcm_jax.engine.hardware import default_devices
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.models import GPCM, RGPCM
from rgpcm_jax.kernels.ratio import Ratio


def options_of(flags: Flags) -> dict[str, Any]:
    """Return the flags as keyword arguments, except those that `load_dataset` handles."""
    passed = {*DEFAULTS, "models", "tie_tol"} - {"survey_weight", "kinds", "missing"}
    options = {name: getattr(flags, name) for name in flags.offered if name in passed}
    for name in ("scale", "criterion"):  # each call has its own default
        if options.get(name) is None:
            options.pop(name, None)
    for name, parse in PARSERS.items():
        if options.get(name) is not None:
            options[name] = parse(options[name])
    return options | {
        "n_components": None if flags.components is None else _components(flags.components)
    }


def _devices(text: str) -> object:
    if text.isdecimal() and not 0 < int(text) <= len(default_devices()):
        raise InputError(f"--devices is {text}, but JAX has {len(default_devices())}.")
    return default_devices()[: int(text)] if text.isdecimal() else text


def _fixed(text: str) -> str:
    if text != "weights":
        raise InputError("--fixed can only be weights. Means and covariances are given in Python.")
    return text


def _components(text: str) -> list[int]:
    values: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})\s*(?:(?:-|:|\.\.)\s*(\d{1,5})\s*)?", part)
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
            raise InputError(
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
        raise InputError(
            "--bounds must be auto, sample, cv, none, a pair such as 0.1,5, or ratio:100, not "
            f"{text!r}."
        ) from None
    return Ratio(lower or 0) if ratio else (lower, upper)


PARSERS: dict[str, Callable[[str], object]] = {
    "models": _models,
    "bounds": _bounds,
    "devices": _devices,
    "fixed": _fixed,
    "inner_iter": lambda text: int(text) if text.isdecimal() else text,
    **dict.fromkeys(("family", "transform"), lambda text: text.replace(" ", "").split(",")),
}
