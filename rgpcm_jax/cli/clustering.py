"""The `cluster` and `discover` commands: fit, write the files that were asked for, and report."""

import json
import shlex
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rgpcm_jax as rg
from rgpcm_jax.api import choosing
from rgpcm_jax.cli.console import COMMAND_LINE, tell
from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.cli.inputs import Dataset, load_dataset, open_table, show_notes
from rgpcm_jax.cli.options import options_of
from rgpcm_jax.cli.outputs import against_truth, memberships, renamed, save_figure
from rgpcm_jax.data.checks import choice
from rgpcm_jax.data.options import CRITERIA
from rgpcm_jax.errors import InputError, Log, Note, kind_of
from rgpcm_jax.results.html_report import Section
from rgpcm_jax.results.selection import enumeration_parts
from rgpcm_jax.results.summary import Part, as_text
from rgpcm_jax.search.growth import FIRST_COMPONENTS
from rgpcm_jax.tables.frames import reading_of
from rgpcm_jax.tables.write import check_room, write_table

FIT_PLOTS = ("clusters", "pairs", "profiles", "uncertainty", "traces", "eigenvalues", "cv")
SCORES = (
    *("model", "n_components", "loglik", "bic", "icl", "aic", "n_parameters", "converged"),
    *("sabic", "entropy", "family", "degrees_of_freedom", "n_axes"),
)


class Addition(NamedTuple):
    """An extra section for the summary and the report, and its members of the JSON object."""

    section: Section | None
    members: dict[str, Any]


def discover(flags: Flags) -> None:
    data, result = _run(flags, rg.discover)
    others = [{name: getattr(fit, name) for name in SCORES} for fit in result.alternatives]
    stability = None if result.stability is None else result.stability.tolist()
    members = {"alternatives": others, "stability": stability, "p_value": result.p_value}
    _report(flags, data, result, [Addition(None, members)])


def cluster(flags: Flags) -> None:
    if flags.lrt and flags.known:
        raise InputError("--lrt cannot take --known, since simulated rows have no known classes.")
    data, selection = _run(flags, rg.select)
    sections = []
    if flags.bootstrap:
        boot = selection.best.bootstrap(flags.bootstrap, seed=flags.seed)
        members = {"table": _records(boot.table), "stability": boot.stability.tolist()}
        members |= {"n_samples": boot.n_samples, "n_failed": boot.n_failed, "level": boot.level}
        sections.append(Addition(Section("Intervals", boot._report()), {"bootstrap": members}))
    if flags.lrt:
        sections.append(_test(data, selection.best, options_of(flags), flags.lrt))
    _report(flags, data, selection, sections)


def _run(flags: Flags, call: Callable[..., Any]) -> tuple[Dataset, Any]:
    output = flags.output
    options = options_of(flags)
    kind = choice(flags.plot_kind, "--plot-kind", (*FIT_PLOTS, *CRITERIA))
    if kind == "cv" and options.get("bounds") != "cv":
        raise InputError("--plot-kind cv needs rgpcm cluster with --bounds cv.")
    chooses = choosing.chooses(options.get("models", rg.RGPCM), options["n_components"], flags.init)
    table = open_table(flags)
    data = load_dataset(table, flags, chooses)
    if output:
        most = max(options["n_components"] or FIRST_COMPONENTS)
        check_room(output, table, 1 + max(most, len(data.classes)) + flags.noise)
    selection = call(data.x, **data.options, **options)
    if flags.choose:
        selection = selection._with_best(_of_size(selection, flags.choose))
    fit = selection.best
    rows = fit._rows("fit")
    fit.classes = data.classes
    fit._record = replace(fit._record, reading=reading_of(table, data.x))
    warnings = (Note.of(kind_of(text), text[0].upper() + text[1:]) for text in rows.log.warnings)
    notes = [*data.notes, *warnings]
    fit._training = rows._replace(log=Log(shlex.join(COMMAND_LINE), notes))
    if flags.order or flags.names:
        fit = renamed(fit, flags)
        selection = selection._with_best(fit)
    if output:
        added = memberships(fit.responsibilities, fit._record.names)
        show_notes(write_table(table, added, output, flags.keep_formulas))
    if flags.save:
        fit.save(flags.save)
    if flags.plot:
        save_figure(lambda: (selection if kind in CRITERIA else fit).plot(kind), flags.plot)
    return data, selection


def _of_size(selection: rg.Selection, g: int) -> rg.Fit:
    if g not in {key[1] for key in selection._fitted_keys}:
        raise InputError(f"--choose is {g}, but there is no fit of that size. Widen --components.")
    return selection[g]


def _test(data: Dataset, fit: rg.Fit, options: dict[str, Any], n_samples: int) -> Addition:
    of_selection = "models", "criterion", "choose_columns"
    passed = {name: value for name, value in options.items() if name not in of_selection}
    passed |= {"model": fit.model, "family": fit.family, "transform": fit._key[3]}
    passed["n_components"] = range(1, min(fit._key[1] + 1, len(data.x)))
    passed |= data.options | _as_fitted(fit, data)
    table = rg.likelihood_ratio_test(data.x[[*fit.kinds]], n_samples=n_samples, **passed)
    shown = pd.DataFrame({"statistic": table.statistic.map("{:.2f}".format)})
    shown = shown.assign(p=table.p_value.map("{:.3f}".format), failed=table.n_failed)
    shown.index = [f"{g} against {g + 1}" for g in table.n_components]
    parts: list[Part] = [
        f"Likelihood ratio tests of the number of clusters under {fit.model}, from {n_samples} "
        "simulated samples each. A small p favours the larger number of clusters.",
        shown,
    ]
    return Addition(Section("Tests", parts), {"likelihood_ratio_test": _records(table)})


def _as_fitted(fit: rg.Fit, data: Dataset) -> dict[str, Any]:
    """Spell out the options that `select` has settled, for a call that takes them as given."""
    asked = data.options.get("kinds")
    categories = fit._record.categories
    asked = asked if isinstance(asked, dict) else dict.fromkeys(fit.kinds, asked)
    # Only "auto" finds heaps and hurdles again.
    heaped = (name for name in fit._record.latent if name not in (fit._record.scales or ()))
    kinds = fit.kinds | {name: asked.get(name) or "auto" for name in heaped}
    if categories is not None:
        kinds |= {categories.label(j): "categorical" for j in categories.binary}
    options = fit._rows("The test").options
    return {"kinds": kinds, "missing": fit.missing, "scale": bool(options and options.scale)}


def _relations(fit: rg.Fit, data: Dataset) -> Iterator[Addition]:
    for role, columns in data.related.items():
        if fit.n_components + fit.noise == 1:
            tell("Warning", f"There is only one cluster, so --{role} has nothing to relate.")
            continue
        result = (fit.regress if role == "covariates" else fit.compare)(columns)
        members = {"table": _records(result.table), "tests": _records(result.tests)}
        section = Section(role.title(), result._report(), result.plot)
        yield Addition(section, {role: members | {"notes": result.notes}})


def _report(flags: Flags, data: Dataset, selection: rg.Selection, more: list[Addition]) -> None:
    fit = selection.best
    more = [*more, *_relations(selection.best, data)]
    if data.truth is not None:
        titles = fit._record.titles
        labels = fit.labels % len(titles)  # noise, which is −1, has the last title
        parts, members = against_truth(data.truth, labels, titles)
        more.append(Addition(Section("Agreement with the true classes", parts), members))
    sections = [extra.section for extra in more if extra.section is not None]
    if flags.report:
        selection._write_report(flags.report, None, None, sections)
    if not flags.as_json:
        texts = [as_text(extra.parts) for extra in sections]
        several = len({key[1] for key in selection._fitted_keys}) > 1
        if several and (flags.grid or "choose" in flags.offered):
            texts.insert(0, as_text(enumeration_parts(selection.enumeration())))
        print(selection.summary(flags.grid), *texts, sep="\n\n")
        return
    names = fit._record.names
    levels = fit.probabilities
    numbered = all(isinstance(name, int) for name in names)
    labels = np.array([*names[: fit.n_components], -1])[fit.labels] if numbered else fit.labels
    result = {name: getattr(fit, name) for name in SCORES} | {
        "powers": None if fit.powers is None else fit.powers.tolist(),
        "criterion": selection.criterion,
        "bounds": [bound if np.isfinite(bound) else None for bound in fit.bounds],
        "n_rows": len(data.x),
        "columns": list(fit.kinds),
        "kinds": fit.kinds,
        "relevance": fit.relevance.to_dict(),
        "probabilities": None if levels is None else _records(levels.reset_index()),
        "clusters": _records(fit.clusters.reset_index()),
        "enumeration": _records(selection.enumeration()),
        "profile": _records(fit.profile()),
        "labels": labels.tolist(),
    }
    for extra in more:
        result |= extra.members
    print(json.dumps(result | ({} if numbered else {"classes": names})))


def _records(table: pd.DataFrame) -> list[dict]:
    """Convert a table to records for JSON, with null in place of NaN and infinity."""
    finite = table.notna() & ~table.isin([np.inf, -np.inf])
    return table.astype(object).where(finite, None).to_dict("records")
