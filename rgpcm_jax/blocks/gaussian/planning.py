"""Choose the Gaussian kernel for some work, so that it is fast and many models share it."""

from typing import Literal, NamedTuple

from rgpcm_jax.engine.block import Context, Cost
from rgpcm_jax.kernels import intervals, missing, paper
from rgpcm_jax.kernels.gaussian import bands, direct, features, linear
from rgpcm_jax.kernels.gaussian.axes import FEW_COLUMNS, JACOBI_COLUMNS, Method
from rgpcm_jax.kernels.gaussian.choosing import priced
from rgpcm_jax.kernels.gaussian.kernel import GaussianKernel
from rgpcm_jax.kernels.gaussian.outside import in_a_span
from rgpcm_jax.kernels.gaussian.small import UNROLLED_COLUMNS
from rgpcm_jax.kernels.gaussian.types import WIDTHS
from rgpcm_jax.kernels.gaussian.update import Rules
from rgpcm_jax.kernels.models import VOLUME_RULES, Model
from rgpcm_jax.kernels.student import StudentKernel, heavy_tailed

FormName = Literal[
    "direct", "missing", "intervals", "features", "unrolled", "accelerator", "bands", "linear"
]
EXACT_FORMS = "direct", "missing", "intervals"
FORMS = {
    "direct": direct.FORM,
    "missing": missing.FORM,
    "intervals": intervals.FORM,
    "features": features.FORM,
    "unrolled": features.UNROLLED_FORM,
    "accelerator": features.ACCELERATOR_FORM,
    "bands": bands.FORM,
    "linear": linear.FORM,
}
# A hidden cell has another distribution under t components, so these forms are not merely wrapped.
STUDENT_FORMS = {"missing": missing.STUDENT_FORM, "intervals": intervals.STUDENT_FORM}


class Design(NamedTuple):
    form: FormName
    rules: Rules = Rules()
    width: int | None = None  # if the columns are padded

    def kernel(self, is_t: bool, has_span: bool) -> GaussianKernel:
        form = FORMS[self.form]
        if is_t:
            form = STUDENT_FORMS.get(self.form) or heavy_tailed(form)
        if has_span:
            form = in_a_span(form)
        if self.rules.criterion is not None:
            form = priced(form, self.rules.criterion)
        return (StudentKernel if is_t else GaussianKernel)(form, self.rules)


def standard_width(p: int) -> int:
    return next(width for width in WIDTHS if width >= p)


def design_for(
    model: Model, options: Rules, p: int, context: Context, is_t: bool, tied: bool
) -> Design:
    """Design a model's kernel. `options` has the call's options, and `sweeps` for `inner_iter`."""
    rules = options._replace(
        axes=_axes(model, p, context, is_t, tied),
        eigenvalues=_eigenvalues(model, context),
        sweeps=None if _alternates(model, options.sweeps, context) else 1,
        precise=False,
    )
    maskable = context.standard and model.closed_form and not rules.ratio
    width = standard_width(p) if maskable else None
    rules = rules._replace(solver=_solver(rules.axes, p, context))
    form = _form(model, width or p, context, tied)
    # Among other diagonal models, 1I and EI would gain too little for a program of their own.
    alone = len(rules.axes) == 1 and (not model.diagonal or context.workload.n_models == 1)
    plain = context.plain and not (context.standard or is_t or rules.criterion)
    if model.shares_covariance and alone and plain and form not in EXACT_FORMS:
        form = "linear"
    return Design(form, rules, width)


def _axes(model: Model, p: int, context: Context, is_t: bool, tied: bool) -> tuple[str, ...]:
    """Name the kinds of axes that the model's program serves."""
    own = (model.orientation,)
    workload = context.workload
    if model.rule is None:  # a user's model shares with no other
        return own
    if context.standard:
        # A short race gains less from a program for the diagonal models than compiling it costs.
        worth_it = not is_t and (workload.runs_each > 3 or workload.n_models == 1)
        fast = not (tied or context.exact or context.max_missing)
        apart = model.diagonal and p > FEW_COLUMNS and fast and worth_it
        return own if apart else tuple(paper.AXES)
    # One wide batch for seven models, at the price of decomposing matrices that some do not need.
    simple = model.closed_form and model.orientation != "common"
    shares_program = workload.n_models > 1 or model.orientation == "own"
    if context.on_gpu and simple and shares_program and p <= WIDTHS[-1] and not tied:
        return "columns", "pooled", "own"
    return own


def _eigenvalues(model: Model, context: Context) -> tuple[str, ...]:
    """Name the rules for the eigenvalues that the model's program serves."""
    if model.rule is None:
        return ()
    if model.closed_form:
        return tuple(paper.AVERAGES)
    return VOLUME_RULES if model.rule in VOLUME_RULES and not context.on_gpu else (model.rule,)


def _alternates(model: Model, inner_iter: int | None, context: Context) -> bool:
    """True if the model, or any that shares its program, takes several sweeps in an M-step."""
    if model.sweeps(inner_iter) > 1:
        return True
    if model.rule is None or context.on_gpu:
        return False
    if model.closed_form:
        return context.standard and (inner_iter or 1) > 1
    return context.standard or model.orientation == "common"


def _solver(axes: tuple[str, ...], p: int, context: Context) -> Method:
    if context.on_gpu:
        if not {"own", "pooled"} & set(axes):
            return "library"  # which such axes never call
        # Jacobi's method is accurate on any columns, whatever the platform's library does.
        return "jacobi" if context.exact else "bare"
    if context.momentum and p <= WIDTHS[-1]:
        return "one sweep"
    return "jacobi" if len(axes) > 1 or p <= JACOBI_COLUMNS else "library"


def _form(model: Model, p: int, context: Context, tied: bool) -> FormName:
    if tied:
        return "intervals"
    if context.max_missing:
        return "missing"
    if context.exact:
        return "direct"
    # Several runs share the cost of making the features.
    most = features.FEATURE_COLUMNS * (2 if context.workload.runs_each > 2 else 1)
    if p > most and not model.diagonal:
        return "bands"
    if context.on_gpu:
        return "accelerator"
    return "unrolled" if p <= UNROLLED_COLUMNS else "features"


def cost_of(design: Design, p: int, max_missing: int, hidden: int) -> Cost:
    """Estimate one component's time and memory. `hidden` counts the columns with intervals."""
    form = design.form
    axes = design.rules.axes
    direct = form in EXACT_FORMS
    max_missing = 0 if hidden else max_missing
    entries = hidden if axes == ("columns",) else hidden**2
    if form == "linear":
        products = p + 1
    elif axes == ("columns",):
        products = 2 * p * (4 if direct else 1)
    elif direct:
        products = p * (p + 40) + 40 * max_missing * (p + max_missing**2)
    else:
        products = (p + 1) * (p + 2) // 2
    if direct:
        row_cells = 4 * (p + 2 * max_missing * (p + 2 * max_missing))
    else:
        row_cells = 4 + p if form == "bands" else 4
    n_features = products if form in ("features", "unrolled", "accelerator") else 0
    decomposing = 1e-7 * p**2
    return Cost(
        row_seconds=4e-9 + 1e-10 * products + hidden * (5e-8 + 5e-10 * entries),
        seconds=decomposing / 3 if "own" in axes or "common" in axes else 0.0,
        shared_seconds=decomposing if axes == ("pooled",) else 0.0,
        row_bytes=8 * (row_cells + 4 * entries),
        feature_bytes=8 * (p + 2 * n_features),
        bytes=8 * p * (10 if axes == ("columns",) else 10 + 6 * p),
        serial=int(hidden > 0),
    )
