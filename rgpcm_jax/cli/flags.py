"""The flags, in groups that commands share. Defaults and help come from the library's options."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rgpcm_jax.data.options import DEFAULTS, HELP


def _panel(title: str) -> Callable[..., object]:
    def flag(help: str, *names: str, **more: Any) -> object:
        return Option(*names, help=help.replace('"', ""), rich_help_panel=title, **more)

    return flag


reading, naming, model, running, sureness, writing = map(
    _panel, ("Reading the file", "Columns", "Model", "Search", "How sure it is", "Output")
)

File = Annotated[
    str,
    Argument(
        help="CSV, TSV, Excel, Parquet, SPSS, Stata or .npy; - for standard input; wine or crabs.",
    ),
]
Components = Annotated[str, model("Numbers of clusters, as 3, 1-9 or 2,4,6.", metavar="LIST")]
Models = Annotated[
    str, model("Models, as VE,EV; rgpcm for the eight; all for the fourteen.", metavar="LIST")
]
Bounds = Annotated[
    str,
    model(
        "Limits on the variances: auto, sample, cv, none, ratio:C, or LOWER,UPPER.", metavar="RULE"
    ),
]
Init = Annotated[
    str, running("The starts: auto, kmeans, points, partition or hierarchical.", metavar="KIND")
]
Axes = Annotated[int | None, model(HELP["n_axes"], min=1, metavar="N")]
Plot = Annotated[Path | None, writing("Write a figure: .png, .svg or .pdf.", metavar="FILE")]
Report = Annotated[Path | None, writing("Write a report to share: .html.", metavar="FILE")]
Truth = Annotated[
    str | None, naming("A column of true classes, to compare with the labels.", metavar="NAME")
]
SavedModel = Annotated[Path, Argument(help="A model written by --save or Fit.save.")]
Json = Annotated[bool, writing("Print one JSON object.", "--json")]


@dataclass(frozen=True)
class Reading:
    header: Annotated[
        bool | None,
        reading(
            "Whether the file has a header. Detected by default.",
            "--header/--no-header",
            show_default=False,
        ),
    ] = None
    decimal: Annotated[
        str | None, reading("The decimal mark, . or , (detected by default).", metavar="MARK")
    ] = None
    encoding: Annotated[
        str | None,
        reading("The text encoding, such as cp1250 (detected by default).", metavar="NAME"),
    ] = None
    sheet: Annotated[
        str | None,
        reading("The Excel sheet (by default, the first visible table).", metavar="NAME"),
    ] = None
    skip_rows: Annotated[
        str | None,
        reading(
            "Skip this many lines at the top, or lines by number, as 42-43 or 1,3. 0 keeps rows "
            "that look like totals.",
            metavar="LIST",
        ),
    ] = None
    missing_codes: Annotated[
        str | None,
        reading("Values that mean missing, as -999,ND, or age=99 for one column.", metavar="LIST"),
    ] = None
    not_missing: Annotated[
        str | None, reading("Levels that only look missing, as NA for Namibia.", metavar="LIST")
    ] = None


@dataclass(frozen=True)
class Columns:
    columns: Annotated[str | None, naming("Use only these, as a,b,c.", metavar="LIST")] = None
    drop: Annotated[str | None, naming("Leave these out, as a,b,c.", metavar="LIST")] = None
    weights: Annotated[str | None, naming("A column of row frequencies.", metavar="NAME")] = None
    survey_weight: Annotated[
        str | None, naming("A column of sampling weights, of any scale.", metavar="NAME")
    ] = None
    kinds: Annotated[
        str | None,
        naming(
            "The kind of data: continuous, ordinal, censored, categorical or poisson, for all "
            "columns or as sex=categorical,q1=ordinal. auto infers it from the values, and uses "
            "text as categories. Without this flag, discover infers the kinds of numeric columns.",
            metavar="LIST",
        ),
    ] = None
    missing: Annotated[bool, naming("Fit rows with missing cells too.", "--missing")] = False


@dataclass(frozen=True)
class Classes:
    truth: Truth = None
    known: Annotated[
        str | None, naming("A column of known classes, blank or -1 where unknown.", metavar="NAME")
    ] = None
    covariates: Annotated[
        str | None,
        naming(
            "Columns that may predict the cluster, and are left out of the fit.", metavar="LIST"
        ),
    ] = None
    outcomes: Annotated[
        str | None,
        naming("Columns to compare between the clusters, left out of the fit.", metavar="LIST"),
    ] = None


@dataclass(frozen=True)
class Choosing:
    """The flags that only `cluster` offers."""

    criterion: Annotated[str, model(HELP["criterion"], metavar="NAME")] = DEFAULTS["criterion"]
    family: Annotated[
        str, model("gaussian, t for heavy tails, or gaussian,t to compare.", metavar="LIST")
    ] = DEFAULTS["family"]
    transform: Annotated[
        str, model("none, power for skewed columns, or none,power to compare.", metavar="LIST")
    ] = "none"
    fixed: Annotated[
        str | None, model("Pass weights to keep the mixing proportions equal.", metavar="PART")
    ] = DEFAULTS["fixed"]
    choose_columns: Annotated[bool, model(HELP["choose_columns"], "--choose-columns")] = False
    n_axes: Axes = None
    schedule: Annotated[
        str, running("Which bounds relax: auto, none, lower, upper or range.", metavar="NAME")
    ] = DEFAULTS["schedule"]
    batch_size: Annotated[int | None, running(HELP["batch_size"], metavar="N")] = DEFAULTS[
        "batch_size"
    ]


@dataclass(frozen=True)
class Fitting:
    scale: Annotated[bool, model(HELP["scale"], "--scale")] = DEFAULTS["scale"]
    noise: Annotated[bool, model(HELP["noise"], "--noise")] = DEFAULTS["noise"]
    tol: Annotated[float | None, running(HELP["tol"], metavar="X")] = DEFAULTS["tol"]
    max_iter: Annotated[int, running(HELP["max_iter"], metavar="N")] = DEFAULTS["max_iter"]
    inner_iter: Annotated[str | None, running(HELP["inner_iter"], metavar="N")] = DEFAULTS[
        "inner_iter"
    ]


@dataclass(frozen=True)
class Running:
    seed: Annotated[int, running(HELP["seed"], metavar="N")] = DEFAULTS["seed"]
    dtype: Annotated[str, running(HELP["dtype"], metavar="NAME")] = DEFAULTS["dtype"]
    devices: Annotated[
        str | None, running("cpu, gpu, or how many of JAX's devices to use.", metavar="N")
    ] = DEFAULTS["devices"]
    progress: Annotated[
        bool | None, running(HELP["progress"], "--progress/--no-progress", show_default=False)
    ] = DEFAULTS["progress"]


@dataclass(frozen=True)
class Sureness:
    bootstrap: Annotated[
        int | None,
        sureness(
            "Add 95% intervals and stability, from N resamples (999 is usual).", min=2, metavar="N"
        ),
    ] = None
    lrt: Annotated[
        int | None,
        sureness(
            "Add the likelihood ratio test of each G against G + 1, up to the one chosen, from N "
            "simulated samples (199 is usual).",
            min=1,
            metavar="N",
        ),
    ] = None


@dataclass(frozen=True)
class Labelling:
    output: Annotated[
        Path | None,
        writing(
            "Write the rows with label and probabilities: .csv, .tsv, .xlsx, .parquet, .html.",
            "--output",
            "-o",
            metavar="FILE",
        ),
    ] = None
    keep_formulas: Annotated[
        bool,
        writing("In CSV output, put no apostrophe before text such as =1+1.", "--keep-formulas"),
    ] = False
    as_json: Json = False


@dataclass(frozen=True)
class Keeping:
    save: Annotated[Path | None, writing("Write the model, for rgpcm predict.", metavar="FILE")] = (
        None
    )
    report: Report = None
    plot: Plot = None
    plot_kind: Annotated[
        str,
        writing(
            "clusters, pairs, profiles, uncertainty, icl, bic, sabic, aic, traces, "
            "eigenvalues or cv.",
            metavar="KIND",
        ),
    ] = "clusters"
    grid: Annotated[bool, writing("Print the criterion of every model and G.", "--grid")] = False


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of a command's groups as flags, and hand the command the groups."""
    keyword, flat, groups = inspect.Parameter.KEYWORD_ONLY, [], {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(group := parameter.annotation):
            groups[name] = group
            flat += [
                inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type)
                for f in fields(group)
            ]
        else:
            flat.append(parameter.replace(kind=keyword))

    @wraps(command)
    def run(**flags: object) -> None:
        for name, group in groups.items():
            flags[name] = group(**{f.name: flags.pop(f.name) for f in fields(group)})  # type: ignore[operator]
        command(**flags)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
