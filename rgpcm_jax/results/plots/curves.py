"""Line charts: criteria against G, EM's progress, and the held-out likelihood."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rgpcm_jax.data.constraints import REGIMES
from rgpcm_jax.results.plots.style import GREY, Canvas, colour, marker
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
    figure, axes = canvas.panels(
        len(present), "Log-likelihood of each start", size, sharex=True, sharey=True
    )
    finite = [trace[np.isfinite(trace)] for trace in logliks]
    for k, (ax, regime) in enumerate(zip(axes, present, strict=True)):
        runs = [
            trace for trace, r in zip(finite, regimes, strict=True) if r == regime and len(trace)
        ]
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
    figure, (path, end) = canvas.panels(
        2, "Eigenvalues and their bounds", (9, 4), sharey=True, width_ratios=[2, 1]
    )
    steps = np.arange(1, len(extremes) + 1)
    low, high = np.nanmin(extremes) / 3, np.nanmax(extremes) * 3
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
        end.scatter(
            k + np.linspace(-0.2, 0.2, len(values) + 2)[1:-1], np.sort(values), s=14, c=colour(k)
        )
    end.set(xlabel="Component, at the end", xlim=(-0.5, len(final) - 0.5))
    end.set_xticks(
        range(len(final)), shortened(canvas.clusters[: len(final)], 12), parse_math=False
    )
    path.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def held_out(candidates: np.ndarray, chosen: float, canvas: Canvas) -> Figure:
    figure, (ax,) = canvas.panels(1, "Cross-validation of the lower bound")
    ax.plot(*candidates.T, color=colour(0), marker="o")
    ax.axvline(chosen, color=GREY, ls="--", label=f"chosen: {chosen:.3g}")
    ax.set(xlabel="Lower bound", ylabel="Held-out log-likelihood", xscale="log")
    ax.legend(frameon=False)
    return figure
