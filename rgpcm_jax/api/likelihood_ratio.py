"""`likelihood_ratio_test`: test how many components the data support."""

from collections.abc import Iterable
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api.calls import prepare, select_on
from rgpcm_jax.data.checks import check_components, takes_options
from rgpcm_jax.data.options import Options
from rgpcm_jax.engine.threads import run_in_threads
from rgpcm_jax.errors import (
    MOST_SAMPLES,
    FitError,
    InputError,
    collecting_warnings,
    spelled,
    warn,
    whole_number,
)
from rgpcm_jax.inference.likelihood_ratio import against_one_more
from rgpcm_jax.inference.resampling import MANY_FAILURES
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.progress import Progress


@takes_options(without=("criterion", "choose_columns"))
def likelihood_ratio_test(
    x: ArrayLike,
    n_components: int | Iterable[int] = range(1, 6),
    *,
    model: str | Model = "VV",
    n_samples: int = 199,
    options: Options,
) -> pd.DataFrame:
    """Test each number of components G against G + 1, by simulating from the fit with G.

    The statistic is twice the gain in log-likelihood. The observed rows and each of `n_samples`
    simulated sets get the same search, of four starts unless `n_starts` is given, and the bounds
    of the observed rows. The other options are those of `fit`.

    Those bounds are the looser of the ones for G and G + 1, and the automatic floor is not lowered.
    With a transform or over 8,192 rows, each set is instead fitted alone with its own bounds, which
    is much slower. Known labels and your own starts are refused, since simulated rows have none.

    Returns:
        A row for each G, with `n_components`, `statistic`, `p_value`, and `n_failed`, the samples
        left out because a fit failed. p = (1 + exceedances) / (1 + samples), and a small p is
        evidence for more than G components.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.simulate_gaussian()
    >>> rg.likelihood_ratio_test(x, 1, model="EE", n_samples=19).p_value.item()
    0.05
    """
    n_samples = whole_number(n_samples, "n_samples", most=MOST_SAMPLES)
    tested = check_components(n_components)
    if not isinstance(options.init, str) or options.known_labels is not None:
        raise InputError(
            f"likelihood_ratio_test cannot take {spelled('known_labels')} or starts of your own in "
            "init, because simulated rows would have none. Leave them out."
        )
    if len(options.family) > 1 or len(options.transform) > 1:
        raise InputError("likelihood_ratio_test takes one family and one transform.")
    problem, grid = prepare(x, [model], tested, options, "model")
    if obstacle := problem.why_infeasible(tested[-1] + 1):
        raise InputError(f"G={tested[-1]} cannot be tested against one more. {obstacle}")
    quiet = problem.with_options(progress=False)

    def test(g: int) -> tuple[int, float, float, int]:
        """Test one G. It is fitted alone, so that the result does not depend on the other G."""
        null_grid = grid._replace(components=[g])
        try:
            with collecting_warnings([]):
                null = select_on(quiet, null_grid).best._fitted("the test").mixture
        except FitError:
            return g, np.nan, np.nan, n_samples
        return g, *against_one_more(quiet, null_grid.cells[0], null.rows, n_samples, watch)

    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Fitting simulated samples", len(tested) * (1 + n_samples))
        rows = run_in_threads([partial(test, g) for g in tested[::-1]], options.devices)[::-1]
    table = pd.DataFrame(rows, columns=["n_components", "statistic", "p_value", "n_failed"])
    if len(poor := table.n_components[table.n_failed > MANY_FAILURES * n_samples]):
        warn(
            f"Many fits failed in the test of G={', '.join(map(str, poor))}, so its p-value is not "
            f"to be trusted. Use {spelled('bounds', 'auto')}, or fewer components."
        )
    return table
