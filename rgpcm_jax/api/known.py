"""Give each known class as many components as it needs.

A search without the labels shows the parts of each class. Those parts are then the known
components of another search, which competes with the search that gives each class one component.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rgpcm_jax.data.matrix import Matrix, check_known
from rgpcm_jax.errors import FitError, collecting_warnings, current_log, warn
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.search.growth import first_components

Found = TypeVar("Found", bound=Selection)

# A class that is outnumbered in a component still has a part there if it has this many rows in
# it, and they are this share of the component's labelled rows.
PART_ROWS = 10
PART_SHARE = 0.2
# A free component is part of a class if it draws this share of the labels that its size predicts.
LABELLED_SHARE = 0.5


def search_with_classes(
    search: Callable[[Matrix, list[int] | None], Found],
    matrix: Matrix,
    components: list[int] | None,
) -> Found:
    """Run `search`, more than once if there are known classes and G is to be chosen."""
    known = matrix.known
    if known is None or known.max() < 0 or (components is not None and len(components) == 1):
        return search(matrix, components)

    def quietly(table: Matrix, sizes: list[int] | None) -> tuple[Found, list[str]]:
        log = current_log()
        notes = list(log.warnings)
        with collecting_warnings(notes, log.call):
            return search(table, sizes), notes[len(log.warnings) :]

    n_classes = int(check_known(known, None).max()) + 1  # type: ignore[union-attr]
    first = components or first_components(matrix)  # only one search needs to try more
    blind = quietly(matrix._replace(known=None, classes=None), first)[0].best.components
    parts, class_of = _parts(blind, known.astype(int), n_classes)
    whole = matrix._replace(class_of=np.arange(n_classes))
    if len(class_of) == n_classes or (components and len(class_of) > max(components)):
        return search(whole, components)
    results = [quietly(whole, first)]
    with suppress(FitError):  # the parts may be too small to fit
        results.append(quietly(matrix._replace(known=parts, class_of=class_of), components))
    found, notes = min(results, key=lambda own: getattr(own[0].best, own[0].criterion))
    for note in notes:
        warn(note)
    return found


def _parts(blind: Fit, known: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each labelled row's part, and each part's class. Part c is the largest of class c."""
    rows = np.flatnonzero(known >= 0)
    classes = known[rows]
    z = blind.responsibilities[rows, : blind.n_components]
    counts = _counts(classes, z.argmax(1), blind._fitted("labels").weights[rows], z.shape[1])
    own = (counts == counts.max(0)) & (counts > 0)
    own |= (counts >= PART_ROWS) & (counts >= PART_SHARE * counts.sum(0))
    main = np.arange(n_classes), counts.argmax(1)
    own[main] = False
    further = np.nonzero(own)
    own[main] = True
    numbers = np.zeros(own.shape, int)
    numbers[main] = np.arange(n_classes)
    numbers[further] = n_classes + np.arange(len(further[0]))
    # Rows that no part of their class can explain go to its largest.
    chances = np.where(own[classes], z + 1e-300 * counts[classes] / counts.sum(), -1)
    parts = known.copy()
    parts[rows] = numbers[classes, chances.argmax(1)]
    return parts, np.append(main[0], further[0])


def _counts(classes: np.ndarray, labels: np.ndarray, weights: np.ndarray, g: int) -> np.ndarray:
    counts = np.zeros((classes.max() + 1, g))
    np.add.at(counts, (classes, labels), weights)
    return counts


def by_class(fit: Fit, matrix: Matrix) -> Fit:
    """Merge the components of each known class, and name the classes.

    A free component may not take a labelled row in the fit. If many such rows would be most
    probable in it, it is one more part of their class.
    """
    known = fit._rows("labels").known
    class_of = matrix.class_of
    if known is not None and class_of is not None:
        rows = np.flatnonzero(known >= 0)
        training = fit._rows("labels").at(rows)._replace(known=None)
        free = Fit(fit._record, training)._fitted("labels")
        counts = _counts(class_of[known[rows]], free.labels, free.weights, len(fit._record.keys))
        new = np.arange(fit.n_components) - len(class_of) + class_of.max() + 1
        new[: len(class_of)] = class_of
        expected = LABELLED_SHARE * fit.weights * counts.sum()
        for k in range(len(class_of), fit.n_components):
            if counts[:, k].max() >= max(2, expected[k]):
                new[k] = counts[:, k].argmax()
        fit = fit._regrouped(np.unique(new, return_inverse=True)[1])
    if matrix.classes:
        fit._record = replace(fit._record, classes=matrix.classes, named=True)
    return fit
