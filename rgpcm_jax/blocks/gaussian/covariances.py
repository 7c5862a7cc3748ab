"""Covariances on the host, in NumPy. Leading axes, of runs or of components, are kept."""

import numpy as np


def compose(eigenvalues: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Σ_g = D_g B_g D_g′."""
    return axes * eigenvalues[..., None, :] @ axes.mT


def principal(diagonal: np.ndarray, basis: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors, from a basis of which some may be triangular factors."""
    values, axes = diagonal.copy(), basis.copy()
    own = values[..., : axes.shape[-3], :]  # shared axes have one set of eigenvalues
    with np.errstate(all="ignore"):  # a failed run may hold anything
        roots = axes / np.sqrt(own)[..., None, :]
        # A factor has 1 on its diagonal, so its columns are longer than an axis.
        factors = ((axes**2).sum(-2) > 1 + 1e3 * eps).any(-1) & np.isfinite(roots).all((-1, -2))
    if factors.any():
        axes[factors], widths, _ = np.linalg.svd(roots[factors])
        own[factors] = widths**-2
        values[:] = own
    return values, axes


def diagonals(eigenvalues: np.ndarray, axes: np.ndarray | None) -> np.ndarray:
    """The diagonal of Σ_g. Without `axes`, they are the columns."""
    return eigenvalues if axes is None else (axes**2 @ eigenvalues[..., None])[..., 0]


def pool(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each run's W = Σ π_g S_g, as a single component's."""
    with np.errstate(all="ignore"):  # a failed run may hold anything
        return np.einsum("rg,rg...->r...", counts / counts.sum(1, keepdims=True), scatter)[:, None]
