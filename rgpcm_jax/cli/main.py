"""The commands, and the flags of each. A command imports its work late, so that --help is quick."""

import gc
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from rgpcm_jax import __version__
from rgpcm_jax.cli import flags
from rgpcm_jax.cli.console import COMMAND_LINE, reporting
from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.data.options import STUDY_MODELS

READING = "file header decimal encoding sheet skip_rows missing_codes not_missing"
COLUMNS = "columns drop weights survey_weight kinds missing"
CLASSES = "truth known covariates outcomes"
FITTING = "components models bounds scale noise tol max_iter inner_iter"
CHOOSING = "criterion family transform fixed choose_columns n_axes schedule batch_size"
RUNNING = "seed dtype devices progress"
WRITING = "output keep_formulas as_json save report plot plot_kind grid"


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


def command(names: str, *examples: str, **changes: object) -> Callable[[Callable], Callable]:
    """Register a function of `Flags` as a command with the flags `names`, and these `examples`."""

    def register(function: Callable[[Flags], None]) -> Callable:
        @wraps(function)
        def run(**values: Any) -> None:
            with reporting():
                function(Flags(tuple(values), **values))

        run.__signature__ = signature = flags.signature(names.split(), changes)  # type: ignore[attr-defined]
        run.__annotations__ = {name: own.annotation for name, own in signature.parameters.items()}
        epilog = "\n\n".join(["Examples:", *(f"rgpcm {line}" for line in examples)])
        return app.command(cls=Command, epilog=epilog)(run)

    return register


@command(
    f"{READING} {COLUMNS} {CLASSES} components n_axes order names {RUNNING} {WRITING}",
    "discover wine",
    "discover patients.xlsx --drop age -o groups.xlsx",
)
def discover(given: Flags) -> None:
    """Find the clusters, with no choices to make."""
    from rgpcm_jax.cli import clustering

    clustering.discover(given)


@command(
    f"{READING} {COLUMNS} {CLASSES} {FITTING} {CHOOSING} choose order names n_starts init "
    f"{RUNNING} bootstrap lrt {WRITING}",
    "cluster wine --truth cultivar",
    "cluster data.csv --models EI,VI --bootstrap 999 --lrt 199",
    "cluster data.csv --components 3 --save model.rgpcm --plot clusters.png",
)
def cluster(given: Flags) -> None:
    """Compare the models and numbers of clusters that you name."""
    from rgpcm_jax.cli import clustering

    clustering.cluster(given)


@command(
    f"model {READING} truth output keep_formulas as_json log_density report",
    "predict model.rgpcm new.csv --output labelled.csv",
)
def predict(given: Flags) -> None:
    """Label new rows with a saved model.

    It prints CSV unless --output or --json is given. It also compares the clusters' shares with
    the fitted ones, and says whether more rows are unlikely than expected.
    """
    from rgpcm_jax.cli import saved

    saved.predict(given)


@command(
    "model order names save report",
    "show model.rgpcm --report report.html",
    "show model.rgpcm --order 2,0,1 --names new,loyal,lapsed --save named.rgpcm",
    save=flags.writing("Write the model with that order and names.", "FILE"),
)
def show(given: Flags) -> None:
    """Print the summary of a saved model, and reorder or name its clusters."""
    from rgpcm_jax.cli import saved

    saved.show(given)


@command(
    f"{READING} {COLUMNS} {FITTING} n_starts init family tie_tol {RUNNING} output plot plot_kind "
    "as_json",
    "study crabs --scale --models VV --starts 10 --plot study.png",
    components="2-6",
    models=",".join(STUDY_MODELS),
    bounds="none",
    init="points",
    n_starts=flags.running(
        "Starts, each run under all four regimes.", "N", 50, "--starts", "--n-starts", min=1
    ),
    family=flags.modelling("gaussian, or t for heavy tails.", "NAME", "gaussian"),
    output=flags.writing(f"Write every run: {flags.FORMATS}", "FILE", None, "--output", "-o"),
    plot_kind=flags.writing("best, degenerate or traces.", "KIND", "best"),
)
def study(given: Flags) -> None:
    """Compare the four regimes of relaxing the bounds, from the same starts."""
    from rgpcm_jax.cli import commands

    commands.study(given)


@command(
    "output n_starts replicates seed",
    "reproduce --output reproduction",
    output=flags.writing(
        "The folder for the report and its CSV files.",
        "PATH",
        Path("reproduction"),
        "--output",
        "-o",
    ),
    n_starts=flags.running("Starts for each cell of every table.", "N", 50, "--starts", min=1),
    seed=flags.running("The same seed gives the same report.", "N", 0, min=0),
)
def reproduce(given: Flags) -> None:
    """Rerun the paper's experiments, beside its published results."""
    from rgpcm_jax.cli import commands

    commands.reproduce(given)


@command("dtype", "compile")
def compile(given: Flags) -> None:
    """Compile and keep the programs that default calls need, ahead of time.

    The programs cover tables of up to 8,192 rows, 32 numeric columns and nine clusters. For
    discover, a table may also have missing cells, and categories with 32 levels in all. Running
    this is optional.
    """
    from rgpcm_jax.cli import commands

    commands.compile_ahead(given.dtype)


@command("as_json", "check", "check --json")
def check(given: Flags) -> None:
    """Fit on this machine's devices, and compare with the CPU in float64.

    It takes a few minutes, and ends with status 1 if any result disagrees.
    """
    from rgpcm_jax.cli import check

    if not check.check(given.as_json):
        raise SystemExit(1)


def main() -> None:
    # Importing and tracing make many objects and little garbage, and garbage collection is slow.
    gc.set_threshold(200_000)
    try:
        app(prog_name="rgpcm")
    finally:
        gc.freeze()  # this skips the garbage collection at exit
