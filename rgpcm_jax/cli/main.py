"""The commands and their flags. Each imports its work only when it runs, so --help is quick."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from rgpcm_jax import __version__
from rgpcm_jax.cli import flags
from rgpcm_jax.cli.console import reporting
from rgpcm_jax.models import STUDY_MODELS

STUDY_DEFAULT = ",".join(STUDY_MODELS)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rgpcm {__version__}")
        raise typer.Exit


@app.callback()
def rgpcm(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Cluster data with Gaussian mixtures whose covariance eigenvalues are bounded."""


@app.command()
def cluster(
    file: flags.File,
    columns: flags.Columns = None,
    drop: flags.Drop = None,
    truth: flags.Truth = None,
    weights: flags.Weights = None,
    known: flags.Known = None,
    missing: flags.Missing = False,
    header: flags.Header = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    skip_rows: flags.SkipRows = None,
    missing_codes: flags.MissingCodes = None,
    components: flags.Components = "1-9",
    models: flags.Models = "rgpcm",
    criterion: Annotated[str, flags.model("icl, bic or aic.")] = "icl",
    bounds: flags.Bounds = "auto",
    scale: flags.Scale = False,
    noise: flags.Noise = False,
    starts: Annotated[
        int | None,
        flags.running("Starts for each model and G (32).", "--starts", "--n-starts", min=1),
    ] = None,
    init: flags.Init = "auto",
    schedule: Annotated[str, flags.running("auto, none, lower, upper or range.")] = "auto",
    batch_size: Annotated[int | None, flags.running("Rows in each step of minibatch EM.")] = None,
    tol: flags.Tol = None,
    max_iter: flags.MaxIter = 1000,
    inner_iter: flags.InnerIter = None,
    seed: flags.Seed = 0,
    dtype: flags.Dtype = "float64",
    devices: flags.Devices = None,
    progress: flags.Progress = None,
    output: flags.Rows = None,
    keep_formulas: flags.KeepFormulas = False,
    save: Annotated[Path | None, flags.writing("Write the model, for rgpcm predict.")] = None,
    plot: flags.Plot = None,
    plot_kind: Annotated[
        str, flags.writing("clusters, bic, icl, aic, traces, eigenvalues or cv.")
    ] = "clusters",
    as_json: flags.Json = False,
) -> None:
    """Choose a model and a number of clusters, and report them."""
    given = dict(locals())
    with reporting():
        from rgpcm_jax.cli import commands

        commands.cluster(given)


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(help="A model written by --save or Fit.save.")],
    file: flags.File,
    header: flags.Header = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    skip_rows: flags.SkipRows = None,
    missing_codes: flags.MissingCodes = None,
    output: flags.Rows = None,
    keep_formulas: flags.KeepFormulas = False,
    as_json: flags.Json = False,
) -> None:
    """Label new rows with a saved model. Prints CSV unless --output or --json is given."""
    given = dict(locals())
    with reporting():
        from rgpcm_jax.cli import commands

        commands.predict(given)


@app.command()
def study(
    file: flags.File,
    columns: flags.Columns = None,
    drop: flags.Drop = None,
    weights: flags.Weights = None,
    missing: flags.Missing = False,
    header: flags.Header = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    skip_rows: flags.SkipRows = None,
    missing_codes: flags.MissingCodes = None,
    components: flags.Components = "2-6",
    models: flags.Models = STUDY_DEFAULT,
    bounds: flags.Bounds = "none",
    scale: flags.Scale = False,
    noise: flags.Noise = False,
    starts: Annotated[
        int,
        flags.running("Starts, each run under all four regimes.", "--starts", "--n-starts", min=1),
    ] = 50,
    init: flags.Init = "points",
    tie_tol: Annotated[float, flags.running("Log-likelihoods this close are a tie.")] = 0.01,
    tol: flags.Tol = None,
    max_iter: flags.MaxIter = 1000,
    inner_iter: flags.InnerIter = None,
    seed: flags.Seed = 0,
    dtype: flags.Dtype = "float64",
    devices: flags.Devices = None,
    progress: flags.Progress = None,
    output: Annotated[
        Path | None,
        flags.writing("Write every run: .csv, .tsv, .xlsx, .parquet, .html.", "--output", "-o"),
    ] = None,
    plot: flags.Plot = None,
    plot_kind: Annotated[str, flags.writing("best, degenerate or traces.")] = "best",
    as_json: flags.Json = False,
) -> None:
    """Compare the four regimes of opening bounds, from the same starts."""
    given = dict(locals())
    with reporting():
        from rgpcm_jax.cli import commands

        commands.study(given)


@app.command()
def reproduce(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the report and its CSV files.")
    ] = Path("reproduction"),
    starts: Annotated[int, typer.Option(help="Starts for each cell of every table.", min=1)] = 50,
    replicates: Annotated[int, typer.Option(help="Data sets for each simulation.", min=1)] = 20,
    seed: Annotated[int, typer.Option(help="The same seed gives the same report.", min=0)] = 0,
) -> None:
    """Rerun every experiment of the paper, and set the results beside the published ones."""
    with reporting():
        from rgpcm_jax.cli import commands

        commands.reproduce(output, starts, replicates, seed)


def main() -> None:
    # Importing and tracing make many objects and little garbage, and looking for it is slow.
    gc.set_threshold(200_000)
    try:
        app(prog_name="rgpcm")
    finally:
        gc.freeze()  # nor need the interpreter look on its way out
