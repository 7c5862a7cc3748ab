"""What several commands write: labels with their probabilities, and figures."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax.results.fit import Fit
from rgpcm_jax.system.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def component_names(fit: Fit) -> list:
    """A label for each column of probabilities: the known classes, the others, and noise."""
    classes = fit.classes or []
    extra = range(fit.n_components - len(classes))
    if all(isinstance(name, int) for name in classes):
        names = classes + [max(classes, default=-1) + 1 + k for k in extra]
    else:
        names = classes + [f"new {k + 1}" for k in extra]
    return names + [-1] * fit.noise


def memberships(probabilities: np.ndarray, names: list) -> pd.DataFrame:
    titles = [f"probability_{'noise' if name == -1 else name}" for name in names]
    table = pd.DataFrame(probabilities.round(10), columns=titles)
    table.insert(0, "label", pd.Series(names).to_numpy()[probabilities.argmax(1)])
    return table


def save_figure(draw: Callable[[], "Figure"], path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")  # no window, whatever the desktop
    with replacing(path) as draft:
        draw().savefig(draft, dpi=150)
