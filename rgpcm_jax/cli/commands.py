"""The `study`, `compile` and `reproduce` commands."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rgpcm_jax.cli.inputs import Dataset
from rgpcm_jax.cli.outputs import save_figure
from rgpcm_jax.data.checks import choice
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import write_table


def study(
    data: Dataset,
    options: dict[str, Any],
    output: Path | None,
    plot: Path | None,
    kind: str,
    as_json: bool,
) -> None:
    from rgpcm_jax import convergence_study

    kind = choice(kind, "--plot-kind", ("best", "degenerate", "traces"))
    result = convergence_study(data.x, **data.options, **options)
    if output:
        write_table(Table("the study", result.runs, None), pd.DataFrame(), output)
    if plot:
        save_figure(lambda: result.plot(kind), plot)
    if as_json:
        print(json.dumps({"n_runs": len(result.runs), "table": result.table.to_dict("records")}))
    else:
        print(result.summary())


def compile_ahead(dtype: str) -> None:
    from rgpcm_jax.api.ahead import compile_standard
    from rgpcm_jax.engine import store

    if (place := store.place()) is None:
        raise ValueError(
            "Compiled programs cannot be kept. Unset RGPCM_NO_CACHE, or set RGPCM_CACHE_DIR to a "
            "folder that you can write to and other users cannot."
        )
    compile_standard(dtype=dtype, progress=True)
    print(f"The programs are in {place}.")


def reproduce(folder: Path, n_starts: int, replicates: int, seed: int) -> None:
    import matplotlib

    from rgpcm_jax.paper.report import write_report

    matplotlib.use("agg")
    page, winners = write_report(
        folder, n_starts, replicates, seed, partial(print, file=sys.stderr)
    )
    print(f"{winners.to_string(index=False)}\n\nOpen {page} in a browser.")
