"""The commands and their flags. Each imports its work only when it runs, so --help is quick."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from rgpcm_jax import __version__
from rgpcm_jax.blocks.models import STUDY_MODELS
from rgpcm_jax.cli import flags
from rgpcm_jax.cli.console import COMMAND_LINE, reporting
from rgpcm_jax.data.options import DEFAULTS, HELP

STUDY_DEFAULT = ",".join(STUDY_MODELS)


class _Tidy:
    """A mixin that stops the help from showing a type, such as `<bool>`, for switches."""

    def get_params(self, ctx: Any) -> list:
        params = super().get_params(ctx)  # type: ignore[misc]
        for switch in (param for param in params if getattr(param, "is_flag", False)):
            switch.metavar = " "
        return params


class Command(_Tidy, TyperCommand): ...


class Group(_Tidy, TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        COMMAND_LINE[:] = "rgpcm", *args
        return super().parse_args(ctx, args)


app = typer.Typer(
    cls=Group,
    add_completion=False,
    no_args_is_help=True,
    epilog="Examples:\n\nrgpcm discover wine\n\nrgpcm cluster --help",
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
    """Model-based clustering, with covariances that cannot collapse."""


def _examples(*lines: str) -> str:
    return "\n\n".join(["Examples:", *(f"rgpcm {line}" for line in lines)])


@app.command(
    cls=Command,
    epilog=_examples("discover wine", "discover patients.xlsx --drop age -o groups.xlsx"),
)
@flags.grouped
def discover(
    *,
    file: flags.File,
    reading: flags.Reading,
    chosen: flags.Columns,
    classes: flags.Classes,
    components: flags.Components = "1-9",
    n_axes: flags.Axes = None,
    running: flags.Running,
    labelling: flags.Labelling,
    keeping: flags.Keeping,
) -> None:
    """Find the clusters, with no choices to make."""
    with reporting():
        from rgpcm_jax.cli import clustering, options

        given = options.running(running) | {"n_components": options.components(components)}
        task = clustering.Task(file, reading, chosen, classes, labelling, keeping)
        clustering.discover(task, given | {"n_axes": n_axes})


@app.command(
    cls=Command,
    epilog=_examples(
        "cluster wine --scale --truth cultivar",
        "cluster data.csv --scale --models EI,VI --bootstrap 999 --lrt 199",
        "cluster data.csv --components 3 --save model.rgpcm --plot clusters.png",
    ),
)
@flags.grouped
def cluster(
    *,
    file: flags.File,
    reading: flags.Reading,
    chosen: flags.Columns,
    classes: flags.Classes,
    components: flags.Components = "1-9",
    models: flags.Models = "rgpcm",
    bounds: flags.Bounds = DEFAULTS["bounds"],
    fitting: flags.Fitting,
    choosing: flags.Choosing,
    starts: Annotated[
        int | None, flags.running(HELP["n_starts"], "--starts", "--n-starts", min=1, metavar="N")
    ] = DEFAULTS["n_starts"],
    init: flags.Init = DEFAULTS["init"],
    running: flags.Running,
    sureness: flags.Sureness,
    labelling: flags.Labelling,
    keeping: flags.Keeping,
) -> None:
    """Compare the models and numbers of clusters that you name."""
    with reporting():
        from rgpcm_jax.cli import clustering, options

        given = options.grid(components, models, bounds) | {"n_starts": starts, "init": init}
        given |= options.running(running) | options.fitting(fitting) | options.choosing(choosing)
        task = clustering.Task(file, reading, chosen, classes, labelling, keeping)
        clustering.cluster(task, given, sureness)


@app.command(cls=Command, epilog=_examples("predict model.rgpcm new.csv --output labelled.csv"))
@flags.grouped
def predict(
    *,
    model: flags.SavedModel,
    file: flags.File,
    reading: flags.Reading,
    truth: flags.Truth = None,
    labelling: flags.Labelling,
    log_density: Annotated[
        bool, flags.writing("Add each row's log-density under the model.", "--log-density")
    ] = False,
) -> None:
    """Label new rows with a saved model.

    It prints CSV unless --output or --json is given.
    """
    with reporting():
        from rgpcm_jax.cli import saved

        saved.predict(model, file, reading, labelling, truth, log_density)


@app.command(
    cls=Command,
    epilog=_examples(
        "show model.rgpcm --report report.html",
        "show model.rgpcm --order 2,0,1 --names new,loyal,lapsed --save named.rgpcm",
    ),
)
def show(
    model: flags.SavedModel,
    order: Annotated[
        str | None, flags.model("The clusters in their new order, as 2,0,1.", metavar="LIST")
    ] = None,
    names: Annotated[
        str | None, flags.model("A name for each cluster, in the new order.", metavar="LIST")
    ] = None,
    save: Annotated[
        Path | None, flags.writing("Write the model with that order and names.", metavar="FILE")
    ] = None,
    report: flags.Report = None,
) -> None:
    """Print the summary of a saved model, and reorder or name its clusters."""
    with reporting():
        from rgpcm_jax.cli import saved

        saved.show(model, order, names, save, report)


@app.command(
    cls=Command, epilog=_examples("study crabs --scale --models VV --starts 10 --plot study.png")
)
@flags.grouped
def study(
    *,
    file: flags.File,
    reading: flags.Reading,
    chosen: flags.Columns,
    components: flags.Components = "2-6",
    models: flags.Models = STUDY_DEFAULT,
    bounds: flags.Bounds = "none",
    fitting: flags.Fitting,
    starts: Annotated[
        int,
        flags.running(
            "Starts, each run under all four regimes.", "--starts", "--n-starts", min=1, metavar="N"
        ),
    ] = 50,
    init: flags.Init = "points",
    family: Annotated[
        str, flags.model("gaussian, or t for heavy tails.", metavar="NAME")
    ] = "gaussian",
    tie_tol: Annotated[
        float, flags.running("Log-likelihoods this close are a tie.", metavar="X")
    ] = 0.01,
    running: flags.Running,
    output: Annotated[
        Path | None,
        flags.writing(
            "Write every run: .csv, .tsv, .xlsx, .parquet, .html.", "--output", "-o", metavar="FILE"
        ),
    ] = None,
    plot: flags.Plot = None,
    plot_kind: Annotated[
        str, flags.writing("best, degenerate or traces.", metavar="KIND")
    ] = "best",
    as_json: flags.Json = False,
) -> None:
    """Compare the four regimes of relaxing the bounds, from the same starts."""
    with reporting():
        from rgpcm_jax.cli import commands, inputs, options

        given = options.grid(components, models, bounds) | options.running(running)
        given |= options.fitting(fitting) | {"n_starts": starts, "init": init, "tie_tol": tie_tol}
        given["family"] = family
        table = inputs.open_table(file, reading, output=output, plot=plot)
        commands.study(inputs.load_dataset(table, chosen), given, output, plot, plot_kind, as_json)


@app.command(cls=Command, epilog=_examples("reproduce --output reproduction"))
def reproduce(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the report and its CSV files.")
    ] = Path("reproduction"),
    starts: Annotated[int, typer.Option(help="Starts for each cell of every table.", min=1)] = 50,
    replicates: Annotated[int, typer.Option(help="Data sets for each simulation.", min=1)] = 20,
    seed: Annotated[int, typer.Option(help="The same seed gives the same report.", min=0)] = 0,
) -> None:
    """Rerun the paper's experiments, beside its published results."""
    with reporting():
        from rgpcm_jax.cli import commands

        commands.reproduce(output, starts, replicates, seed)


@app.command("compile", cls=Command, epilog=_examples("compile"))
def compile_ahead(
    dtype: Annotated[str, typer.Option(help=HELP["dtype"], metavar="NAME")] = DEFAULTS["dtype"],
) -> None:
    """Compile and keep the programs that default calls need, ahead of time.

    The programs cover tables of up to 8,192 rows and 32 numeric columns. For discover, a table may
    also have missing cells, and categories with 32 levels in all. Running this is optional.
    """
    with reporting():
        from rgpcm_jax.cli import commands

        commands.compile_ahead(dtype)


@app.command(cls=Command, epilog=_examples("check", "check --json"))
def check(as_json: flags.Json = False) -> None:
    """Fit on this machine's devices, and compare with the CPU in float64.

    It takes about a minute, and ends with status 1 if any result disagrees.
    """
    with reporting():
        from rgpcm_jax.cli import check

        if not check.check(as_json):
            raise typer.Exit(1)


def main() -> None:
    # Importing and tracing make many objects and little garbage, and garbage collection is slow.
    gc.set_threshold(200_000)
    try:
        app(prog_name="rgpcm")
    finally:
        gc.freeze()  # this skips the garbage collection at exit
