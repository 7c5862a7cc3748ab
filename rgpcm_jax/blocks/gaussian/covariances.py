"""Covariances on the host, in NumPy. Leading axes, of runs or of components, are kept."""

import numpy as np


def compose(eigenvalues: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Σ_g = D_g B_g D_g′."""
    return axes * eigenvalues[..., None, :] @ axes.mT


def diagonals(eigenvalues: np.ndarray, axes: np.ndarray | None) -> np.ndarray:
    """The diagonal of Σ_g. Without `axes`, they are the columns."""
    return eigenvalues if axes is None else (axes**2 @ eigenvalues[..., None])[..., 0]


def pool(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each run's W = Σ π_g S_g, as a single component's."""
    with np.errstate(all="ignore"):  # a failed run may hold anything
        return np.einsum("rg,rg...->r...", counts / counts.sum(1, keepdims=True), scatter)[:, None]
