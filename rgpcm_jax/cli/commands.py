"""The `study`, `compile` and `reproduce` commands."""

import json
import sys
from functools import partial

import pandas as pd

from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.cli.inputs import load_dataset, open_table
from rgpcm_jax.cli.options import options_of
from rgpcm_jax.cli.outputs import save_figure
from rgpcm_jax.data.checks import choice
from rgpcm_jax.errors import InputError
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import write_table

STUDY_PLOTS = "best", "degenerate", "traces"


def study(flags: Flags) -> None:
    from rgpcm_jax import convergence_study

    kind = choice(flags.plot_kind, "--plot-kind", STUDY_PLOTS)
    options = options_of(flags)
    data = load_dataset(open_table(flags), flags)
    result = convergence_study(data.x, **data.options, **options)
    if flags.output:
        write_table(Table("the study", result.runs, None), pd.DataFrame(), flags.output)
    if flags.plot:
        save_figure(lambda: result.plot(kind), flags.plot)
    if flags.as_json:
        print(json.dumps({"n_runs": len(result.runs), "table": result.table.to_dict("records")}))
    else:
        print(result.summary())


def compile_ahead(dtype: str) -> None:
    from rgpcm_jax.api.ahead import compile_standard
    from rgpcm_jax.engine import store

    if (place := store.place()) is None:
        raise InputError(
            "Compiled programs cannot be kept. Unset RGPCM_NO_CACHE, or set RGPCM_CACHE_DIR to a "
            "folder that you can write to and other users cannot."
        )
    compile_standard(dtype=dtype, progress=True)
    print(f"The programs are in {place}.")


def reproduce(flags: Flags) -> None:
    import matplotlib

    from rgpcm_jax.paper.report import write_report

    matplotlib.use("agg")
    assert flags.output and flags.n_starts
    announce = partial(print, file=sys.stderr)
    page, winners = write_report(
        flags.output, flags.n_starts, flags.replicates, flags.seed, announce
    )
    print(f"{winners.to_string(index=False)}\n\nOpen {page} in a browser.")
