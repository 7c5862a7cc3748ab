"""What several commands write: labels with their probabilities, and figures."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax.system.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
