"""The Müller–Brown surface as an in-process i-PI driver, for all images in one call.

It imports nothing of instnb, whose start-up would otherwise count against i-PI. A particle
in i-PI has three coordinates; the third gets a spring, which cancels in the rate.
"""

import numpy as np
from numpy.typing import NDArray

__DRIVER_NAME__ = "mueller_brown"
__DRIVER_CLASS__ = "Driver"

Array = NDArray[np.float64]

_HEIGHT = np.array([-200, -100, -170, 15]) * 0.5 / 106
_XX, _XY, _YY = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
_X, _Y = np.array([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])
_SPRING = 5.0


def surface(points: Array) -> tuple[Array, Array]:
    """Energies (n,) and gradients (n, 3) at `points` (n, 3), in atomic units."""
    x, y, z = points[:, :1] - _X, points[:, 1:2] - _Y, points[:, 2]
    terms = _HEIGHT * np.exp(_XX * x**2 + _XY * x * y + _YY * y**2)
    by_x, by_y = terms * (2 * _XX * x + _XY * y), terms * (2 * _YY * y + _XY * x)
    gradients = np.column_stack([by_x.sum(axis=1), by_y.sum(axis=1), _SPRING * z])
    return terms.sum(axis=1) + _SPRING * z**2 / 2, gradients


class Driver:
    """Answers a batch of i-PI's requests with energy, force, virial and no extras."""

    def __init__(self, **options: object) -> None:
        pass

    def __call__(self, cells: list[Array], positions: list[Array]) -> list[tuple[object, ...]]:
        energies, gradients = surface(np.concatenate(positions))
        return [(e, -g, np.zeros((3, 3)), "") for e, g in zip(energies, gradients, strict=True)]
