"""Conversions between atomic units and the units at the library's edge."""

import numpy as np
from numpy.typing import NDArray
from scipy.constants import physical_constants as _codata

Array = NDArray[np.float64]

HARTREE_PER_KELVIN: float = _codata["kelvin-hartree relationship"][0]
SECONDS_PER_AU: float = _codata["atomic unit of time"][0]
ELECTRON_MASSES_PER_DALTON: float = 1 / _codata["electron mass in u"][0]
WAVENUMBERS_PER_HARTREE: float = _codata["hartree-inverse meter relationship"][0] / 100
KJ_PER_MOL_PER_HARTREE: float = _codata["Hartree energy"][0] * _codata["Avogadro constant"][0] / 1e3
EV_PER_HARTREE: float = _codata["Hartree energy in eV"][0]
ANGSTROM_PER_BOHR: float = _codata["Bohr radius"][0] * 1e10
CM3_PER_BOHR3: float = (_codata["Bohr radius"][0] * 100) ** 3


def to_beta(temperature: float) -> float:
    """Return 1/(k_B T) in atomic units for a temperature in kelvin."""
    return 1 / (HARTREE_PER_KELVIN * temperature)


def to_kelvin(beta: float) -> float:
    """Return the temperature in kelvin for β in atomic units."""
    return 1 / (HARTREE_PER_KELVIN * beta)
