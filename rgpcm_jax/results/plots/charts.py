"""Charts of tables and traces: criteria, EM's progress, convergence, and intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rgpcm_jax.kernels.paper import REGIMES
from rgpcm_jax.results.plots.style import GREY, Canvas, colour, grid, marker, wrapped
from rgpcm_jax.results.text import shortened


def criterion(
    wide: pd.DataFrame, name: str, winner: tuple[str, int, float], canvas: Canvas
) -> Figure:
    """Draw a criterion against G. `wide` has a row for each G and a column for each model."""
    figure, (ax,) = canvas.panels(1, f"{name} by model (lower is better)")
    for k, model in enumerate(wide):
        ax.plot(wide[model], color=colour(k), marker=marker(k), ms=4, lw=1.2, label=model)
    model, g, value = winner
    ring = {"s": 200, "facecolors": "none", "edgecolors": "black", "zorder": 3}
    ax.scatter(g, value, label=f"chosen: {model}, G = {g}", **ring)
    ax.set(xlabel="Components, G", ylabel=name)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    (canvas.ax or figure).legend(loc="best" if canvas.ax else "outside right center", frameon=False)
    return figure


def traces(logliks: list[np.ndarray], regimes: list[str], canvas: Canvas) -> Figure:
    """Draw a panel for each regime, with a line for each start and a dot at its end."""
    present = [r for r in dict.fromkeys([*REGIMES, *regimes]) if r in regimes]
    size = (max(6.5, 2.9 * len(present)), 3.8)
    title = "Log-likelihood of each start"
    figure, axes = canvas.panels(len(present), title, size, sharex=True, sharey=True)
    finite = [trace[np.isfinite(trace)] for trace in logliks]
    for k, (ax, regime) in enumerate(zip(axes, present, strict=True)):
        runs = [run for run, r in zip(finite, regimes, strict=True) if r == regime and len(run)]
        lines = [np.column_stack([np.arange(1, len(trace) + 1), trace]) for trace in runs]
        ax.add_collection(LineCollection(lines, colors=colour(k), lw=0.8, alpha=0.5))
        ax.scatter([len(trace) for trace in runs], [trace[-1] for trace in runs], s=9, c=colour(k))
        ax.set_title(regime, parse_math=False)
        ax.set_xlabel("Iteration")
    if any(map(len, finite)):
        axes[0].set_xscale("log")
        axes[0].xaxis.set_major_formatter("{x:g}")
        axes[0].tick_params(which="minor", labelbottom=False)
    axes[0].set_ylabel("Log-likelihood")
    return figure


def eigenvalues(
    extremes: np.ndarray, step_bounds: np.ndarray, final: np.ndarray, canvas: Canvas
) -> Figure:
    """Draw the extreme eigenvalues and their bounds by iteration, and all the final values."""
    title = "Eigenvalues and their bounds"
    figure, (path, end) = canvas.panels(2, title, (9, 4), sharey=True, width_ratios=[2, 1])
    steps = np.arange(1, len(extremes) + 1)
    low = np.nanmin(extremes) / 3
    high = np.nanmax(extremes) * 3
    known = ~np.isnan(extremes[:, 0])  # a saved model may lack the values of some iterations
    dots = {"color": "black", "marker": "" if known.all() else "."}
    allowed = np.clip(step_bounds[np.minimum(steps, len(step_bounds)) - 1], low, high)
    path.fill_between(steps, *allowed.T, color="#e3edf5", label="within bounds")
    path.plot(steps[known], extremes[known, 1], label="greatest", **dots)
    path.plot(steps[known], extremes[known, 0], ls="--", label="least", **dots)
    path.set(xlabel="Iteration", ylabel="Eigenvalue", yscale="log", ylim=(low, high))
    path.legend()
    end.axhspan(*allowed[-1], color="#e3edf5")
    for k, values in enumerate(final):
        places = k + np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]
        end.scatter(places, np.sort(values), s=14, c=colour(k))
    end.set(xlabel="Component, at the end", xlim=(-0.5, len(final) - 0.5))
    names = shortened(canvas.clusters[: len(final)], 12)
    end.set_xticks(range(len(final)), names, parse_math=False)
    path.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def held_out(candidates: np.ndarray, chosen: float, canvas: Canvas) -> Figure:
    figure, (ax,) = canvas.panels(1, "Cross-validation of the lower bound")
    ax.plot(*candidates.T, color=colour(0), marker="o")
    ax.axvline(chosen, color=GREY, ls="--", label=f"chosen: {chosen:.3g}")
    ax.set(xlabel="Lower bound", ylabel="Held-out log-likelihood", xscale="log")
    ax.legend(frameon=False)
    return figure


def heat_map(table: pd.DataFrame, column: str, title: str, canvas: Canvas) -> Figure:
    """Draw a column of a convergence table, with a panel for each model."""
    models = table.model.unique()
    regimes = list(table.regime.unique())
    slant = 45 * (max(map(len, regimes)) > 6)
    width = max(5.5, 1 + (0.3 + 0.4 * len(regimes)) * len(models))
    height = 1.7 + slant / 90 + 0.36 * table.n_components.nunique()
    figure, axes = canvas.panels(len(models), title, (width, height), sharey=True)
    for ax, model in zip(axes, models, strict=True):
        wide = table[table.model == model].pivot(index="n_components", columns="regime")[column]
        shares = wide[regimes].to_numpy()
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            ink = "white" if share > 0.6 else "black"
            ax.text(j, i, f"{share:.2f}", ha="center", va="center", size=8, color=ink)
        look = {"size": 8, "rotation": slant, "ha": "right" if slant else "center"}
        ax.set_xticks(range(len(regimes)), shortened(regimes, 20), parse_math=False, **look)
        ax.set_yticks(range(len(wide)), wide.index)
        ax.set_title(model, parse_math=False)
    axes[0].set_ylabel("Components, G")
    return figure


def intervals(
    table: pd.DataFrame, clusters: dict, title: str, ax: Axes | None, null: float | None = None
) -> Figure:
    """Draw a panel for each parameter. `clusters` names the components, and a line marks `null`."""
    groups = table.groupby("name", sort=False)
    names = wrapped([*table.name.unique()])
    across, down, suffix = grid(len(groups))
    height = 0.7 + 0.2 * (table.component.nunique() + max(name.count("\n") + 1 for name in names))
    size = max(5, 1 + 2.6 * across), 0.6 + down * height
    figure, axes = Canvas(ax=ax).panels(across, title + suffix, size, down)
    tints = {key: colour(-1 if key == -1 else k) for k, key in enumerate(clusters)}
    ticks = dict(zip(clusters, shortened(clusters.values(), 20), strict=True))
    for k, (panel, name, (_, rows)) in enumerate(zip(axes, names, groups, strict=False)):
        colours = [tints[key] for key in rows.component]
        places = range(len(rows))
        panel.hlines(places, rows.lower, rows.upper, colors=colours, lw=2)
        panel.scatter(rows.estimate.where(rows.se.notna()), places, c=colours, s=22)
        if null is not None:
            panel.axvline(null, color=GREY, lw=0.6)
        panel.set_yticks(places, [ticks[key] for key in rows.component], parse_math=False)
        panel.set(ylim=(len(rows) - 0.5, -0.5), ylabel="" if k % across else "Cluster")
        (panel.set_xlabel if ax else panel.set_title)(name, fontsize="medium", parse_math=False)
    for panel in axes[len(groups) :]:
        panel.remove()
    return figure
