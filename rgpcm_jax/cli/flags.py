"""Every flag of every command, in one table. Most take their default and help from the options."""

import inspect
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rgpcm_jax.data.options import DEFAULTS, HELP
from rgpcm_jax.errors import MOST_SAMPLES


def _panel(title: str) -> Callable[..., Any]:
    def flag(help: str, metavar: str = "", default: object = None, *names: str, **more: Any) -> Any:
        more |= {"metavar": metavar, "show_default": default is not None}
        option = Option(*names, help=help.replace('"', ""), rich_help_panel=title, **more)
        return field(default=default, metadata={"typer": option})

    return flag


def _argument(help: str) -> Any:
    return field(default=None, metadata={"typer": Argument(help=help), "required": True})


reading, naming, modelling, running, testing, writing = map(
    _panel, ("Reading the file", "Columns", "Model", "Search", "How sure it is", "Output")
)
FORMATS = ".csv, .tsv, .xlsx, .parquet, .html."


@dataclass(frozen=True)
class Flags:
    """The values of a command's flags. Those that it has not `offered` keep their defaults."""

    offered: tuple[str, ...] = ()
    file: str = _argument(
        "CSV, TSV, Excel, Parquet, SPSS, Stata or .npy; - for standard input; wine or crabs."
    )

    header: bool | None = reading("Whether the file has a header. Detected by default.")
    decimal: str | None = reading("The decimal mark, . or , (detected by default).", "MARK")
    encoding: str | None = reading(
        "The text encoding, such as cp1250 (detected by default).", "NAME"
    )
    sheet: str | None = reading("The Excel sheet (by default, the first visible table).", "NAME")
    skip_rows: str | None = reading(
        "Skip this many lines at the top, or lines by number, as 42-43 or 1,3. 0 keeps rows that "
        "look like totals.",
        "LIST",
    )
    missing_codes: str | None = reading(
        "Values that mean missing, as -999,ND, or age=99 for one column.", "LIST"
    )
    not_missing: str | None = reading("Levels that only look missing, as NA for Namibia.", "LIST")

    columns: str | None = naming("Use only these, as a,b,c.", "LIST")
    drop: str | None = naming("Leave these out, as a,b,c.", "LIST")
    weights: str | None = naming("A column of row frequencies.", "NAME")
    survey_weight: str | None = naming("A column of sampling weights, of any scale.", "NAME")
    kinds: str | None = naming(
        "The kind of data: continuous, ordinal, censored, categorical or poisson, for all columns "
        "or as sex=categorical,q1=ordinal. auto infers it from the values, and uses text as "
        "categories. That is the default, except in a study, or if you name one model and one "
        "number of clusters.",
        "LIST",
    )
    missing: bool = naming(
        "Fit rows with missing cells too, for one named model.", "", False, "--missing"
    )
    truth: str | None = naming("A column of true classes, to compare with the labels.", "NAME")
    known: str | None = naming("A column of known classes, blank or -1 where unknown.", "NAME")
    covariates: str | None = naming(
        "Columns that may predict the cluster, and are left out of the fit.", "LIST"
    )
    outcomes: str | None = naming(
        "Columns to compare between the clusters, left out of the fit.", "LIST"
    )

    components: str | None = modelling(
        "Numbers of clusters, as 3, 1-9 or 2,4,6. By default 1-9, and more while more fit better.",
        "LIST",
        None,
    )
    models: str = modelling(
        "Models, as VE,EV; rgpcm for the eight; all for the fourteen.", "LIST", "rgpcm"
    )
    bounds: str = modelling(
        "Limits on the variances: auto, sample, cv, none, ratio:C, or LOWER,UPPER.",
        "RULE",
        DEFAULTS["bounds"],
    )
    scale: bool | None = modelling(HELP["scale"])
    noise: bool = modelling(HELP["noise"], "", False, "--noise")
    criterion: str | None = modelling(
        "icl, bic, sabic or aic. By default it is ICL, or BIC for categories alone.", "NAME"
    )
    family: str = modelling(
        "gaussian, t for heavy tails, or gaussian,t to compare.", "LIST", DEFAULTS["family"]
    )
    transform: str = modelling(
        "none, power for skewed columns, or none,power to compare.", "LIST", "none"
    )
    fixed: str | None = modelling("Pass weights to keep the mixing proportions equal.", "PART")
    choose_columns: bool = modelling(HELP["choose_columns"], "", False, "--choose-columns")
    n_axes: int | None = modelling(HELP["n_axes"], "N", min=1)
    choose: int | None = modelling(
        "Take this number of clusters, and still compare all of --components.", "N", min=1
    )
    order: str | None = modelling("The clusters in their new order, as 2,0,1.", "LIST")
    names: str | None = modelling(
        "A name for each cluster, in the new order. Those with one name are merged.", "LIST"
    )

    tol: float | None = running(HELP["tol"], "X")
    max_iter: int = running(HELP["max_iter"], "N", DEFAULTS["max_iter"])
    inner_iter: str | None = running(HELP["inner_iter"], "N")
    schedule: str = running(
        "Which bounds relax: auto, none, lower, upper or range.", "NAME", DEFAULTS["schedule"]
    )
    batch_size: int | None = running(HELP["batch_size"], "N")
    n_starts: int | None = running(HELP["n_starts"], "N", None, "--starts", "--n-starts", min=1)
    init: str = running(
        "The starts: auto, kmeans, points, partition or hierarchical.", "KIND", DEFAULTS["init"]
    )
    tie_tol: float = running("Log-likelihoods this close are a tie.", "X", 0.01)
    replicates: int = running("Data sets for each simulation.", "N", 20, min=1, max=MOST_SAMPLES)
    seed: int = running(HELP["seed"], "N", DEFAULTS["seed"])
    dtype: str = running(HELP["dtype"], "NAME", DEFAULTS["dtype"])
    devices: str | None = running("cpu, gpu, or how many of JAX's devices to use.", "N")
    progress: bool | None = running(HELP["progress"])

    bootstrap: int | None = testing(
        "Add 95% intervals and stability, from N resamples (999 is usual).",
        "N",
        min=2,
        max=MOST_SAMPLES,
    )
    lrt: int | None = testing(
        "Add the likelihood ratio test of each G against G + 1, up to the one chosen, from N "
        "simulated samples (199 is usual).",
        "N",
        min=1,
        max=MOST_SAMPLES,
    )

    output: Path | None = writing(
        f"Write the rows with label and probabilities: {FORMATS}", "FILE", None, "--output", "-o"
    )
    keep_formulas: bool = writing(
        "In CSV output, put no apostrophe before text such as =1+1.", "", False, "--keep-formulas"
    )
    as_json: bool = writing("Print one JSON object.", "", False, "--json")
    log_density: bool = writing(
        "Add each row's log-density under the model.", "", False, "--log-density"
    )
    save: Path | None = writing("Write the model, for rgpcm predict.", "FILE")
    report: Path | None = writing("Write a report to share: .html.", "FILE")
    plot: Path | None = writing("Write a figure: .png, .svg or .pdf.", "FILE")
    plot_kind: str = writing(
        "clusters, pairs, profiles, uncertainty, icl, bic, sabic, aic, traces, eigenvalues or cv.",
        "KIND",
        "clusters",
    )
    grid: bool = writing("Print the criterion of every model and G.", "", False, "--grid")
    model: Path = _argument("A model written by --save or Fit.save.")


def signature(names: list[str], changes: dict[str, object]) -> inspect.Signature:
    """Describe some flags to typer. A change gives a flag another default, or replaces it."""
    table = {entry.name: entry for entry in fields(Flags)}
    parameters = []
    for name in names:
        change = changes.get(name, table[name])
        flag = change if isinstance(change, Field) else table[name]
        default = flag.default if flag is change else change
        default = inspect.Parameter.empty if "required" in flag.metadata else default
        kind = Annotated[table[name].type, flag.metadata["typer"]]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=default, annotation=kind))
    return inspect.Signature(parameters)
