"""How sure a `Fit` is, and how its clusters relate to other columns."""

from functools import cached_property

import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.errors import MOST_SAMPLES, InputError, is_number, whole_number
from rgpcm_jax.results import checks
from rgpcm_jax.results.bootstrap import Bootstrap
from rgpcm_jax.results.members.applying import Applying
from rgpcm_jax.results.relations import Comparison, Regression
from rgpcm_jax.results.stability import Stability


class Inferring(Applying):
    def bootstrap(self, n_samples: int = 999, *, level: float = 0.95, seed: int = 0) -> Bootstrap:
        """Resample the rows for standard errors, percentile intervals and cluster stabilities.

        Each resample is refitted from this fit, with its bounds and options. Any powers or
        principal axes are held fixed, so the intervals ignore their uncertainty. Under `n_axes`,
        the means and variances are those along the principal axes.

        A row of weight 3 is resampled as three rows, and a survey weight goes with its row. Refits
        that collapse are left out, with a warning if they are over 5%.
        """
        rows = self._fitted("bootstrap")
        n_samples = whole_number(n_samples, "n_samples", 2, MOST_SAMPLES)
        seed = whole_number(seed, "seed", 0)
        if not is_number(level) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        return Bootstrap(rows, n_samples, level, seed)

    def regress(self, covariates: ArrayLike, *, reference: int | str = 0) -> Regression:
        """Regress the class on covariates, against the `reference` class (a number or a name).

        `covariates` is a frame with a row for each fitted row, of numbers or categories. The
        classes are not refitted, but the standard errors allow for their uncertainty.

        A level is compared with the first. Collinear covariates are an error, and one that
        separates the classes gets a warning and no standard error. As in `compare`, a pandas frame
        needs the index of the fitted rows, and a row with a missing value is left out of this step
        alone.
        """
        rows = self._fitted("regress")
        variables = rows.variables(covariates, "covariates")
        return Regression(rows, variables, self.entropy, self._place(reference, "reference"))

    def compare(self, outcomes: ArrayLike) -> Comparison:
        """Estimate each class's mean or shares of other columns, and test whether they differ.

        `outcomes` is a frame with a row for each fitted row, of numbers or categories.

        A share can fall a little below 0. As in `regress`, noise is one more class, and there is a
        warning if the entropy is below 0.6.
        """
        rows = self._fitted("compare")
        return Comparison(rows, rows.variables(outcomes, "outcomes"), self.entropy)

    def dependence(self, n_samples: int = 199, *, seed: int = 0) -> pd.DataFrame:
        """Check each pair of columns that the model takes as independent within a class.

        The table has `first`, `second`, `residual` and `p_value`. The residual of two categorical
        columns is their χ² over its degrees of freedom, and otherwise a correlation. The p-value
        comes from `n_samples` data sets that are drawn from the fit and refitted.

        Cells may be missing at random. The shorter check in a summary sees up to 8,192 rows, and is
        skipped beyond 500 columns or 1,000 levels.
        """
        n_samples = whole_number(n_samples, "n_samples", 0, MOST_SAMPLES)
        seed = whole_number(seed, "seed", 0)
        return checks.dependence(self._fitted("dependence").components, n_samples, seed)

    @cached_property
    def _stability(self) -> Stability:
        return Stability(self._fitted("stability"))
