"""Which atom of one geometry is which of another, by their bonds and distances."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from instnb.potentials.atoms import stretches
from instnb.potentials.frame import Frame
from instnb.theory.rigid import best_rotations
from instnb.units import Array

# Atoms are bonded up to this many times the sum of their covalent radii.
BOND = 1.3
# In inverse distances (bohr⁻¹): orders whose misfits differ by less are equally good.
_EQUAL = 2e-3
# Only a floppy molecule in another conformation has so many orders that are nearly as good.
_MAX_TRIALS = 20_000


def bonds(frame: Frame) -> np.ndarray:
    """Which atoms of a free molecule are bonded, (N, N)."""
    return stretches(frame, frame.position) < BOND


def same_bonds(parts: Sequence[Frame], whole: Frame) -> bool:
    """Whether `whole` has the atoms and the bonds of `parts`, in the order given."""
    numbers = np.concatenate([part.numbers for part in parts])
    bonded = block_diag(*map(bonds, parts))
    return np.array_equal(numbers, whole.numbers) and np.array_equal(bonded, bonds(whole))


def orders(parts: Sequence[Frame], whole: Frame) -> tuple[list[np.ndarray], float]:
    """The best ways to find the molecules `parts` in `whole`, and their misfit in bohr⁻¹.

    Each order gives, for one atom of `parts` after another, its index in `whole`. All keep the
    bonds, and among those the distances within each part fit best. There are several if a
    part is symmetric, and none if the bonds differ.
    """
    bonded, wanted = block_diag(*map(bonds, parts)), bonds(whole)
    closeness = block_diag(*[1 / part.distances(part.position) for part in parts])
    target, count = 1 / whole.distances(whole.position), len(whole.numbers)
    numbers = np.concatenate([each.numbers for each in [*parts, whole]])
    own, other = np.split(_surroundings(numbers, block_diag(bonded, wanted)), 2)
    if sorted(own) != sorted(other):
        return [], np.inf
    # Each atom is placed next to those before it, so that a wrong choice shows at once.
    queue = [int(np.bincount(own)[own].argmin())]
    while len(queue) < count:
        pull = (closeness + bonded)[queue].max(axis=0)
        pull[queue] = -1
        queue.append(int(pull.argmax()))
    found: list[tuple[float, np.ndarray]] = []
    stack: list[tuple[float, list[int]]] = [(0.0, [])]
    best, trials = np.inf, 0
    while stack and (trials := trials + 1) < _MAX_TRIALS:
        misfit, chosen = stack.pop()
        if misfit > best + _EQUAL:
            continue
        if len(chosen) == count:
            best = min(best, misfit)
            found.append((misfit, np.array(chosen)[np.argsort(queue)]))
            continue
        atom, placed = queue[len(chosen)], queue[: len(chosen)]
        fits = (other == own[atom]) & (wanted[:, chosen] == bonded[atom, placed]).all(axis=1)
        fits[chosen] = False
        errors = (target[:, chosen] - closeness[atom, placed]) * (closeness[atom, placed] > 0)
        totals = np.hypot(misfit, np.linalg.norm(errors, axis=1))
        stack += sorted(
            ((totals[i], [*chosen, int(i)]) for i in np.flatnonzero(fits)), reverse=True
        )
    return [order for misfit, order in found if misfit <= best + _EQUAL], best


def _surroundings(numbers: np.ndarray, bonded: np.ndarray) -> np.ndarray:
    """Labels that two atoms share if they have the same element, neighbours, and so on."""
    labels = np.unique(numbers, return_inverse=True)[1]
    while True:
        neighbours = bonded @ np.eye(labels.max() + 1)[labels]
        finer = np.unique(np.column_stack([labels, neighbours]), axis=0, return_inverse=True)[1]
        if finer.max() == labels.max():
            return labels
        labels = finer.ravel()


def overlay(moved: Array, fixed: Array, handedness: int) -> tuple[Array, Array]:
    """The matrix of that determinant which lays the atoms `moved` (N, 3) closest onto `fixed`.

    Both are taken about their centres. The second result is what remains between them, (N, 3).
    """
    moved, fixed = moved - moved.mean(axis=0), fixed - fixed.mean(axis=0)
    matrix = best_rotations(fixed.T @ moved, handedness)
    return matrix, moved @ matrix.T - fixed
