"""Any ASE calculator, in the form that `SampledPotential` needs."""

import copy
import json
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from instnb.errors import InputError
from instnb.potentials.store import Record
from instnb.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

if TYPE_CHECKING:
    from ase import Atoms

# Parameters that say how a calculator runs, and change no number.
_INCIDENTAL = {"verbosity", "verbose", "directory", "label", "txt", "command", "max_iterations"}


class Engine(Protocol):
    """One electronic-structure calculation at a time. It is pickled to reach a worker."""

    @property
    def analytic_hessians(self) -> bool:
        """Whether `__call__` can return a Hessian."""
        ...

    @property
    def settings(self) -> dict[str, Any]:
        """Whatever changes the numbers, as JSON values."""
        ...

    def __call__(self, atoms: "Atoms", hessian: bool) -> Record:
        """Energy and derivatives of `atoms`, in atomic units."""
        ...


class AseEngine:
    """Energies and forces from an ASE calculator."""

    analytic_hessians = False

    def __init__(self, calculator: Any) -> None:
        if isinstance(calculator, type) or not hasattr(calculator, "get_forces"):
            raise InputError(
                f"calculator must be an ASE calculator object or instnb.PySCF(), not {calculator!r}"
            )
        self.calculator, self._copied = calculator, False

    @property
    def settings(self) -> dict[str, Any]:
        return _describe(self.calculator)

    def __call__(self, atoms: "Atoms", hessian: bool) -> Record:
        if not (self._copied and hasattr(self.calculator, "directory")):
            return self._calculate(atoms)
        # Copies run side by side, and a program that works through files must not read another's.
        with TemporaryDirectory(prefix="instnb-") as folder:
            self.calculator.directory = type(self.calculator.directory)(folder)
            return self._calculate(atoms)

    def _calculate(self, atoms: "Atoms") -> Record:
        # Restarting from the last wavefunction would make results depend on their order.
        if hasattr(self.calculator, "reset"):
            self.calculator.reset()
        atoms.calc = self.calculator
        gradient = -atoms.get_forces().ravel() * ANGSTROM_PER_BOHR / EV_PER_HARTREE
        return Record(atoms.get_potential_energy() / EV_PER_HARTREE, gradient, np.empty(0))

    def __getstate__(self) -> dict[str, Any]:
        # A tblite calculator that has run holds C objects, which it can make again.
        calculator = self.calculator
        if hasattr(calculator, "_xtb"):
            calculator = copy.copy(calculator)
            calculator._xtb = calculator._res = None
        return {"calculator": calculator, "_copied": True}


def _describe(calculator: Any) -> dict[str, Any]:
    settings: dict[str, Any] = {"calculator": type(calculator).__name__}
    for name, value in dict(getattr(calculator, "parameters", None) or {}).items():
        if name not in _INCIDENTAL and value is not None:
            settings[name] = json.loads(json.dumps(value, default=_plain))
    if mixer := getattr(calculator, "mixer", None):  # sums and mixtures of calculators
        settings["parts"] = [_describe(part) for part in getattr(mixer, "calcs", [])]
        settings["weights"] = [float(weight) for weight in getattr(mixer, "weights", [])]
    return settings


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    # A default repr holds an address, which differs from run to run.
    return repr(value).split(" at 0x")[0]
