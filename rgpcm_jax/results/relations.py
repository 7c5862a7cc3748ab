"""The results of `Fit.regress` and `Fit.compare`, which relate the classes to other columns."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rgpcm_jax.data.variables import Variable
from rgpcm_jax.errors import InputError, count, spelled, warn
from rgpcm_jax.inference.covariates import SecondStep
from rgpcm_jax.inference.few_rows import Z_95, Levels, Numbers
from rgpcm_jax.inference.outcomes import class_means, classification_shares, wald_test
from rgpcm_jax.inference.resampling import check_refits
from rgpcm_jax.results.rows import FittedRows
from rgpcm_jax.results.summary import Part, Reported, interval, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The first step is refitted RESAMPLES times. A costly fit uses fewer rows, down to FEWEST_ROWS.
RESAMPLES = 200
FEWEST_ROWS = 2000
# Below this entropy both estimators are biased in small samples (Bakk and Kuha, 2018).
BLURRED = 0.6
TEST = ["statistic", "df", "p_value"]


class Relation(Reported):
    """The base of `Regression` and `Comparison`: a `table` of estimates by class, and `tests`."""

    table: pd.DataFrame
    tests: pd.DataFrame

    def __init__(self, rows: FittedRows, found: list[Variable], entropy: float, role: str) -> None:
        record = rows.record
        self.notes = list[str]()
        if len(record.keys) < 2:
            raise InputError(f"A fit of one class has no classes to relate {role} to. Fit more.")
        self._titles = dict(zip(record.keys, record.titles, strict=True))
        if entropy < BLURRED:
            self._note(
                f"The classes are blurred, with an entropy of {entropy:.2f}. Below {BLURRED}, the "
                "estimates can be biased and their intervals too narrow, unless the rows are many."
            )
        named = (variable.name for variable in found if isinstance(variable.name, str))
        if fitted := [name for name in named if name in record.labels]:
            self._note(
                f"The classes were fitted to {', '.join(map(repr, fitted))}, so they are related "
                f"to that by construction. Give {role} that took no part in the fit."
            )

    def _note(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def _complete(self, rows: FittedRows, columns: list[Variable]) -> np.ndarray:
        """Mark the rows that have a positive weight and a value for each of the variables."""
        missing = np.isnan([own.values for own in columns]) & (rows.weights > 0)
        kept = ~missing.any(0) & (rows.weights > 0)
        lost = missing.any(0)
        names = " or ".join(repr(own.name) for own in columns if np.isnan(own.values[lost]).any())
        if not kept.any():
            raise InputError(f"Every row lacks {names}. Leave out a column that is mostly missing.")
        if n := float(lost.sum() if rows.surveyed else rows.weights[lost].sum()):
            self._note(f"Left out of this step for a missing {names}: {count(n, 'row')}.")
        return kept

    def _set_table(
        self, keys: list[tuple], role: str, estimate: np.ndarray, se: np.ndarray
    ) -> None:
        table = pd.DataFrame(keys, columns=[role, "level", "component"], dtype=object)
        self.table = table.assign(
            component=table.component.infer_objects(),
            estimate=estimate,
            se=se,
            lower=estimate - Z_95 * se,
            upper=estimate + Z_95 * se,
        )

    def _shown(self) -> pd.DataFrame:
        pairs = self.table.iloc[:, :2].itertuples(index=False)
        names = [str(name) if level is None else f"{name} = {level}" for name, level in pairs]
        return self.table.assign(name=names)

    def _wide(self, cells: list[str]) -> pd.DataFrame:
        wide = self._shown().assign(text=cells)
        wide = wide.pivot_table("text", "name", "component", "first", sort=False)
        return wide.rename(columns=self._titles).rename_axis(index=None, columns="class")

    @staticmethod
    def _tested(tests: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        statistic = tests.statistic.map("{:.2f}".format).replace("nan", "-")
        shown = {"statistic": statistic, "df": tests.df, "p": tests.p_value.map(p_text)}
        return pd.DataFrame(shown).set_axis(names)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.table)} estimates, {len(self.tests)} tests)"


class Regression(Relation):
    """How covariates predict the class: a multinomial logit, by the two-step estimator.

    Attributes:
        table: A row for the intercept and each covariate or level, in each class but the
            reference: `covariate`, `level`, `component`, `estimate`, `se`, the 95% interval from
            `lower` to `upper`, `odds_ratio` and `p_value`. A first level is the baseline.
        tests: For each `covariate`, the Wald test of no effect: `statistic`, `df` and `p_value`.
        notes: The rows that were left out, and any reason for doubt.
    """

    def __init__(
        self, rows: FittedRows, found: list[Variable], entropy: float, reference: int
    ) -> None:
        super().__init__(rows, found, entropy, "covariates")
        record = rows.record
        kept = self._complete(rows, found)
        order = [reference, *(k for k in range(len(record.keys)) if k != reference)]
        terms, design, back = _design(found, kept, rows.weights)
        densities = (rows.responsibilities / record.cluster_shares).T[order]
        step = SecondStep(densities, design, rows.weights * kept)
        beta = step.solve()
        each_class = np.eye(len(order) - 1)
        variance = _variance(rows, step, beta, order)
        ranges = np.ptp(design[kept], axis=0)
        # A slope is judged over its covariate's range, and the intercept by its own size.
        scales = np.append(1 / np.abs(back[0]).max(), ranges[1:] / np.diag(back)[1:])
        infinite = step.diverges(beta, np.kron(each_class, scales[:, None] * back))
        back = np.kron(each_class, back)
        beta = back @ beta
        variance = back @ variance @ back.T
        variance[infinite] = np.nan
        variance[:, infinite] = np.nan

        keys = [(*term, record.keys[k]) for k in order[1:] for term in terms]
        self._set_table(keys, "covariate", beta, np.sqrt(np.diag(variance)))
        with np.errstate(over="ignore"):
            self.table["odds_ratio"] = np.exp(beta)
        self.table["p_value"] = 2 * ndtr(-np.abs(beta / self.table.se))
        place = np.arange(len(keys)) % len(terms)
        masks = {v.name: (self.table.covariate == v.name).to_numpy() & (place > 0) for v in found}
        tests = [(name, *wald_test(beta[k], variance[k][:, k])) for name, k in masks.items()]
        self.tests = pd.DataFrame(tests, columns=["covariate", *TEST])
        self.table = self.table.iloc[np.argsort(place, kind="stable")].reset_index(drop=True)
        self._reference = record.titles[reference]
        self._slopes = np.sort(place) > 0
        if infinite.any():
            names = " and ".join(repr(name) for name, k in masks.items() if infinite[k].any())
            self._note(
                f"Some classes are separated by {names or 'the rows that were left out'}: a class "
                "has no rows at some level, or beyond some value. Those effects have no finite "
                "estimate, and get no standard error. Merge levels, or leave the covariate out."
            )

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw each covariate's log odds ratios, with their intervals."""
        from rgpcm_jax.results.plots import charts

        title = f"Log odds ratios against class {self._reference}, with 95% intervals"
        return charts.intervals(self._shown()[self._slopes], self._titles, title, ax, null=0)

    def _report(self) -> list[Part]:
        table = self.table
        odds = list(map(_odds, table.estimate, table.se, table.lower, table.upper))
        pairs = zip(table.estimate, table.se, strict=True)
        effects = ["not finite" if np.isnan(se) else f"{b:.3g} ({se:.2g})" for b, se in pairs]
        return [
            f"The log odds of each class against class {self._reference}, with standard errors. "
            "These are two-step estimates, which allow for the doubt about the classes.",
            self._wide(effects),
            "Odds ratios with 95% intervals, for one unit of a number or against the first level:",
            self._wide(odds).iloc[1:],
            "Tests that a covariate has no effect on any class:",
            self._tested(self.tests, list(map(str, self.tests.covariate))),
            *self.notes,
        ]


def _odds(estimate: float, se: float, lower: float, upper: float) -> str:
    """Format an odds ratio and its interval, with the digits to tell them apart."""
    if np.isnan(se):
        return "-"
    digits = int(np.clip(np.ceil(1 - np.log10(max(se, 1e-15))), 3, 15))
    with np.errstate(over="ignore"):
        texts = [f"{value:#.{digits}g}" for value in np.exp([estimate, lower, upper])]
    return "{} [{}, {}]".format(*texts)


def _design(
    variables: list[Variable], kept: np.ndarray, weights: np.ndarray
) -> tuple[list[tuple], np.ndarray, np.ndarray]:
    """Return the terms, the standardised design, and the map back to original coefficients."""
    taken = any(variable.name == "intercept" for variable in variables)
    terms = [("(intercept)" if taken else "intercept", None)]
    columns = [np.ones((kept.sum(), 1))]
    for variable in variables:
        values, levels = variable.dummies(kept)
        if not np.ptp(values, axis=0).any():
            raise InputError(
                f"{spelled('covariates')}: {variable.name!r} has only one value. Leave it out."
            )
        first = 1 if variable.levels else 0  # a category's first level is its baseline
        terms += [(variable.name, level) for level in levels[first:]]  # type: ignore[misc]
        columns.append(values[:, first:])
    x = np.hstack(columns)
    design = np.zeros((len(kept), len(terms)))
    means = np.append(0, np.average(x, 0, weights[kept])[1:])
    sds = np.sqrt(np.average((x - means) ** 2, 0, weights[kept]))
    design[kept] = (x - means) / sds
    left = np.abs(np.diag(np.linalg.qr(design, "r"))) / np.linalg.norm(design, axis=0)[: len(kept)]
    if (aliased := np.append(left, 0)[: len(terms)] < 1e-6).any():
        name, level = terms[aliased.argmax()]
        raise InputError(
            f"{spelled('covariates')}: {name!r}{'' if level is None else f' at level {level!r}'} "
            "is collinear with the columns before it, so their effects cannot be told apart. Leave "
            "one out."
        )
    back = np.diag(1 / sds)
    back[0] -= means / sds
    return terms, design, back


def _variance(rows: FittedRows, step: SecondStep, beta: np.ndarray, order: list[int]) -> np.ndarray:
    """Return the second step's variance, plus the variance due to estimating the first step."""
    subset = rows.training.some(max(FEWEST_ROWS, int(4 * rows.budget / RESAMPLES)))
    design = step.design[subset]
    weights = step.weights[subset]
    betas = []
    for refit in rows.at(subset).resampled(RESAMPLES):
        densities = refit.responsibilities / rows.record.grouping.summed(refit.weights)[:, None]
        betas.append(SecondStep(densities[order], design, weights).near(beta))
    check_refits(len(betas), RESAMPLES)
    first = np.cov(np.transpose(betas)) * rows.weights[subset].sum() / rows.weights.sum()
    return step.variance(beta, rows.surveyed) + first


class Comparison(Relation):
    """Each class's mean or shares of outcomes, by the BCH method.

    Attributes:
        table: A row for each outcome or level in each class: `outcome`, `level`, `component`,
            `estimate`, `se`, and the 95% interval from `lower` to `upper`.
        tests: Tests that classes are alike: `outcome`, `first`, `second`, `statistic`, `df`
            and `p_value`. The two classes are None in the test of all. The pairwise tests are not
            corrected for multiple testing. They are Wald tests, but for a rare level, a small class
            or a skewed number the p-value is simulated, and is then at least 0.0005.
        notes: The rows that were left out, and any reason for doubt.
    """

    def __init__(self, rows: FittedRows, found: list[Variable], entropy: float) -> None:
        super().__init__(rows, found, entropy, "outcomes")
        classes = rows.record.keys
        z = rows.responsibilities
        shares = classification_shares(z, rows.weights)
        keys = []
        each = []
        tests = []
        if np.linalg.cond(shares) > 1e3:
            raise InputError(
                "The classes are too blurred to compare: hardly any row is most probably in class "
                f"{rows.record.titles[np.diag(shares).argmin()]}. Fit fewer classes."
            )
        unmixing = np.linalg.inv(shares)
        labels = z.argmax(1)
        ends = []
        for variable in found:
            kept = self._complete(rows, [variable])
            y, levels = variable.dummies(kept)
            if not np.ptp(y, axis=0).any():
                raise InputError(
                    f"{spelled('outcomes')}: {variable.name!r} has only one value. Leave it out."
                )
            means, variance = class_means(
                y, unmixing[labels[kept]], rows.weights[kept], rows.surveyed
            )
            given = labels[kept], rows.weights[kept], unmixing, rows.surveyed
            few, interval_ends = _for_few_rows(y, given)
            ends.append(interval_ends.mT.reshape(2, -1))
            keys += [(variable.name, level, k) for level in levels for k in classes]
            each.append([means.T.ravel(), np.diag(variance).reshape(means.shape).T.ravel()])
            tests += [(variable.name, *own) for own in _contrasts(means, variance, classes, few)]
            if np.isnan(means).any() or (variable.levels and means.min() < -1e-3):
                self._note(
                    f"Some class has too few confidently assigned rows with {variable.name!r}, so "
                    "its estimate is missing, or is a share below 0. Read such a share as near 0."
                )
        estimates, variances = np.hstack(each)
        self._set_table(keys, "outcome", estimates, np.sqrt(variances))
        lower, upper = np.hstack(ends)
        self.table["lower"] = np.fmin(self.table.lower, lower)
        self.table["upper"] = np.fmax(self.table.upper, upper)
        table = pd.DataFrame(tests, columns=["outcome", "first", "second", *TEST], dtype=object)
        self.tests = table.astype(dict(zip(TEST, (float, int, float), strict=True)))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw each class's means and shares, with their intervals."""
        from rgpcm_jax.results.plots import charts

        return charts.intervals(self._shown(), self._titles, "Outcomes, with 95% intervals", ax)

    def _report(self) -> list[Part]:
        table = self.table
        title = self._titles
        names = [
            f"{name}: " + ("all" if a is None else f"{title[a]} and {title[b]}")
            for name, a, b in self.tests.iloc[:, :3].itertuples(index=False)
        ]
        shown = self.tests["first"].isna().to_numpy() | (len(title) > 2)
        errors = (table.upper - table.lower) / (2 * Z_95)
        cells = list(map(interval, table.estimate, errors, table.lower, table.upper))
        in_pairs = ", overall and in pairs" if len(title) > 2 else ""
        return [
            "Each class's mean or share, with a 95% interval. These are BCH estimates, which allow "
            "for rows that are given the wrong class.",
            self._wide(cells),
            f"Tests that the classes are alike{in_pairs}:",
            self._tested(self.tests, names)[shown],
            *self.notes,
        ]


def _for_few_rows(y: np.ndarray, rows: tuple) -> tuple[Levels | Numbers | None, np.ndarray]:
    """Return what tests the outcome if Wald's test cannot, and any wider intervals (2, G, k)."""
    few: Levels | Numbers = Levels(y, *rows) if y.shape[1] > 1 else Numbers(y, *rows)
    if not few.estimable:
        return None, np.full((2, len(few.sizes), y.shape[1]), np.nan)
    low = y.min()
    high = y.max()
    if y.shape[1] == 1 and np.isin(y, [low, high]).all():  # two numbers are two levels
        few = Levels((y == [low, high]).astype(float), *rows)
        ends = low + (high - low) * few.interval()[..., 1:]
    else:
        ends = few.interval()
    return None if few.ample else few, ends


def _contrasts(
    means: np.ndarray, variance: np.ndarray, classes: list, few: Levels | Numbers | None
) -> list[tuple]:
    """Test all the classes, and then each pair. Shares sum to 1, so one level is left out."""
    g, k = means.shape
    levels = np.eye(k)[1:] if k > 1 else np.eye(1)
    one = np.eye(len(classes))
    pairs = {(classes[a], classes[b]): one[[a]] - one[[b]] for a, b in combinations(range(g), 2)}
    tests = []
    for pair, contrast in ({(None, None): one[1:] - one[0]} | pairs).items():
        used = np.repeat(contrast.any(0), k)
        both = np.kron(contrast, levels)[:, used]
        spread = both @ variance[used][:, used] @ both.T
        statistic, df, p_value = wald_test(both @ means.ravel()[used], spread)
        if few is not None:
            statistic, p_value = few.test(contrast)
        tests.append((*pair, statistic, df, p_value))
    return tests
