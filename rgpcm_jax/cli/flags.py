"""The flags that several commands share, and how their text becomes options."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rgpcm_jax.models import GPCM, RGPCM


def _panel(title: str) -> Any:
    return lambda help, *names, **more: Option(*names, help=help, rich_help_panel=title, **more)


reading, model, running, writing = map(_panel, ("Input", "Model", "Algorithm", "Output"))

File = Annotated[
    str,
    Argument(
        help="CSV, TSV, Excel, Parquet, SPSS, Stata or .npy; - for standard input; wine or crabs."
    ),
]
Columns = Annotated[str | None, reading("Use only these columns, as a,b,c.")]
Drop = Annotated[str | None, reading("Leave out these columns, as a,b,c.")]
Header = Annotated[
    bool | None,
    reading(
        "Whether the file has a header. Detected by default.",
        "--header/--no-header",
        show_default=False,
    ),
]
Decimal = Annotated[str | None, reading("The decimal mark, . or , (detected by default).")]
Encoding = Annotated[
    str | None, reading("The text encoding, such as cp1250 (detected by default).")
]
Sheet = Annotated[str | None, reading("The Excel sheet (by default, the first visible table).")]
SkipRows = Annotated[
    str | None,
    reading(
        "Skip this many lines at the top, or lines by number, as 42-43 or 1,3. 0 keeps rows that "
        "look like totals."
    ),
]
MissingCodes = Annotated[
    str | None, reading("Values that mean missing, as -999,ND, or age=99 for one column.")
]
Truth = Annotated[
    str | None, reading("A column of true classes: left out of the fit, and compared with it.")
]
Weights = Annotated[str | None, reading("A column of row frequencies.")]
Known = Annotated[str | None, reading("A column of known classes, blank or -1 where unknown.")]
Missing = Annotated[bool, reading("Fit through missing cells.", "--missing")]

Components = Annotated[str, model("Numbers of components, as 3, 1-9 or 2,4,6.")]
Models = Annotated[
    str, model("Models, as VE,EV; rgpcm for the eight; gpcm or all for the fourteen.")
]
Bounds = Annotated[
    str, model("auto, sample, cv, none, LOWER,UPPER (either may be none), or ratio:C.")
]
Scale = Annotated[bool, model("Standardise the columns first.", "--scale")]
Noise = Annotated[bool, model("Add a uniform component for outliers, labelled -1.", "--noise")]

Init = Annotated[str, running("auto, kmeans, points, partition or hierarchical.")]
Tol = Annotated[float | None, running("Relative gain in log-likelihood at which to stop (1e-8).")]
MaxIter = Annotated[int, running("The most EM iterations.")]
InnerIter = Annotated[str | None, running("Sweeps in each M-step of VE, EVE and VEE, or converge.")]
Seed = Annotated[int, running("The same seed gives the same result.")]
Dtype = Annotated[str, running("float64 or float32.")]
Devices = Annotated[int | None, running("Use only this many JAX devices.", min=1)]
Progress = Annotated[
    bool | None,
    running(
        "Show progress (by default, on long work at a terminal).",
        "--progress/--no-progress",
        show_default=False,
    ),
]

Rows = Annotated[
    Path | None,
    writing(
        "Write the rows with label and probabilities: .csv, .tsv, .xlsx, .parquet, .html.",
        "--output",
        "-o",
    ),
]
KeepFormulas = Annotated[
    bool,
    writing("In CSV output, put no apostrophe before text such as =1+1.", "--keep-formulas"),
]
Plot = Annotated[Path | None, writing("Write a figure: .png, .svg or .pdf.")]
Json = Annotated[bool, writing("Print one JSON object.", "--json")]


def fitting_options(given: dict[str, Any]) -> dict[str, Any]:
    """The library's options for the flags of `cluster` or `study`."""
    import jax

    unchanged = ("init", "scale", "noise", "tol", "max_iter", "seed", "dtype", "progress")
    sweeps, count = given["inner_iter"], given["devices"]
    if count and count > jax.device_count():
        raise ValueError(f"--devices is {count}, but JAX has {jax.device_count()}.")
    return {name: given[name] for name in unchanged} | {
        "n_components": _components(given["components"]),
        "models": _models(given["models"]),
        "bounds": _bounds(given["bounds"]),
        "n_starts": given["starts"],
        "inner_iter": int(sweeps) if sweeps and sweeps.isdecimal() else sweeps,
        "devices": jax.devices()[:count],
        "missing": "em" if given["missing"] else "error",
    }


def _components(text: str) -> list[int]:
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


def _bounds(text: str) -> Any:
    from rgpcm_jax.constraints import Ratio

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
