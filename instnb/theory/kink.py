"""One passage between two wells of equal depth, and the tunnelling splitting that it gives.

Both ends of the path are free. Summing over them projects onto states that neither move nor
turn, so a molecule finds the relative orientation of its two wells by itself.
"""

import numpy as np

from instnb.theory.chain import Chain, across
from instnb.theory.instanton import Instanton
from instnb.theory.partition import log_rigid
from instnb.units import Array


class Kink(Instanton):
    """Half a ring that rests in a well at each end. It lasts β/2 and has half the `action`."""

    @property
    def delay(self) -> float:
        """How long after the middle of its time the barrier is crossed, on average over V."""
        places = np.arange(len(self.path)) - (len(self.path) - 1) / 2
        return float(self.step * places @ self.energies / self.energies.sum())

    def even_chain(self, stiffening: float = 0.0) -> Chain:
        """The free-ended path's fluctuations, without the rigid modes and the time shift."""
        modes, velocity = self.rigid_modes(), across(self.path)[..., None]
        if velocity.any():
            modes = np.concatenate([modes, velocity / np.linalg.norm(velocity)], axis=2)
        hessians = self.hessians + stiffening * np.eye(len(self.masses))
        return Chain(hessians, self.step, odd=False, zero_modes=modes)


def log_splitting(kink: Kink, wells: list[Kink]) -> float:
    """ln 2h in hartree. `wells` are paths with the same images that rest in either well."""
    time_shift = np.log(kink.shortened_action / (4 * np.pi)) / 2 - np.log(kink.step)
    at_rest = np.mean([_log_fluctuations(well) for well in wells])
    # The mean is that of half the time in each well, but a late kink stays longer in the first.
    at_rest += (_zero_point(wells[-1]) - _zero_point(wells[0])) * kink.delay
    return float(np.log(2) + time_shift + _log_fluctuations(kink) - at_rest - kink.action / 2)


def _zero_point(well: Kink) -> float:
    curvatures = np.linalg.eigvalsh(well.hessians[0])[well.rigid_modes().shape[2] :]
    return float(np.sqrt(curvatures).sum() / 2)


def levels(coupling: float, wells: int, asymmetry: float = 0.0) -> Array:
    """The levels of two wells, or of a ring of equal ones, from their mean.

    `asymmetry` is the difference 2d between the zero-point energies of two wells.
    """
    if wells == 2:
        return np.hypot(asymmetry / 2, coupling) * np.array([-1.0, 1.0])
    return -2 * coupling * np.cos(2 * np.pi * ((np.arange(wells) + 1) // 2) / wells)


def _log_fluctuations(path: Kink) -> float:
    """ln of the Gaussian integral about `path` and of the volume of its rigid motions."""
    logarithm = -path.even_chain().log_determinant() / 2
    if path.molecule:
        logarithm += path.rigid_modes().shape[2] * np.log(len(path.path))
        logarithm += log_rigid(path.path, path.masses, path.beta / 2, path.freedom)
    return float(logarithm)
