"""A chunk of rows with the memberships of some starts, and sums over it on the host or a device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpcm_jax.arrays import first_components, one_hot, padded
from rgpcm_jax.engine.compiling import over_starts
from rgpcm_jax.kernels import summaries


class Offload(NamedTuple):
    """An accelerator, and the sizes that its program is compiled for."""

    device: jax.Device
    n: int
    g: int


class AssignedRows(NamedTuple):
    """Where each start has a data set of its own, `values` and `weights` have an axis of starts."""

    values: np.ndarray  # (n, columns): the numeric columns, and then any codes
    weights: np.ndarray  # (n,)
    members: np.ndarray  # labels (starts, n), or responsibilities (starts, G, n)
    g: int
    offload: Offload | None = None  # a CPU would take longer to compile the sums than to do them

    def shares(self) -> np.ndarray:
        """Return each row's weight in each component, (starts, G, n)."""
        z = one_hot(self.members, self.g) if self.members.ndim == 2 else self.members
        return z * self.weights[..., None, :]

    def totals(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ z, and Σ z f for features (n, F) of these rows."""
        if self.offload:
            return self.offloaded(summaries.totals, features)
        z = self.shares()
        return z.sum(-1), z @ features

    def offloaded(self, kernel: Callable, values: np.ndarray, **settings: bool) -> Any:
        """Compute `kernel(values, z)` for each start on the accelerator."""
        assert self.offload is not None
        device, n, g = self.offload
        members = padded(self.members, -1, n)
        members = members.astype(np.int32) if members.ndim == 2 else padded(members, 1, g)
        rows = padded(values, -2, n), padded(self.weights, -1, n)
        own, shared = ((members,), rows) if values.ndim == 2 else ((members, *rows), ())
        function = partial(summaries.under_members, partial(kernel, **settings), g)
        name = kernel.__name__, g, *settings.items()
        found = over_starts(name, function, device, own, shared, cells=n * g * values.shape[-1])
        return jax.tree.map(np.array, first_components(found, self.g))
