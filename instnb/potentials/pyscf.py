"""Density-functional theory by PySCF, with analytic Hessians."""

from dataclasses import asdict, dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from instnb.errors import InputError
from instnb.potentials.store import Record
from instnb.units import ANGSTROM_PER_BOHR, Array

if TYPE_CHECKING:
    from ase import Atoms


@dataclass(frozen=True)
class PySCF:
    """A calculator for `Reaction.from_ase` that needs the extra `instnb[pyscf]`.

    `xc` and `basis` are PySCF's names, and `xc="hf"` is Hartree–Fock. `charge` and
    `multiplicity` default to the sums of the atoms' initial charges and magnetic moments,
    and then to the lowest spin. Open shells are unrestricted.
    """

    xc: str = "b3lyp"
    basis: str = "def2-svp"
    charge: int | None = None
    multiplicity: int | None = None
    grid_level: int = 3
    density_fit: bool = True
    max_cycles: int = 100

    analytic_hessians = True

    def __post_init__(self) -> None:
        if find_spec("pyscf") is None:
            raise InputError("PySCF is not installed; install instnb with the extra [pyscf]")

    @property
    def settings(self) -> dict[str, Any]:
        """Whatever changes the numbers."""
        settings = asdict(self)
        del settings["max_cycles"]
        return {"calculator": "PySCF", **settings}

    def __call__(self, atoms: "Atoms", hessian: bool) -> Record:
        """Run one calculation from a fresh guess, so that its result depends on no other."""
        field = self._mean_field(atoms)
        energy = field.kernel()
        if not field.converged:
            raise RuntimeError(f"the SCF did not converge in {self.max_cycles} cycles")
        gradients = field.Gradients()
        if hasattr(field, "grids"):
            # Without the grid's response the gradient is not that of the energy.
            gradients.grid_response = True
        gradient = gradients.kernel().ravel()
        if not hessian:
            return Record(energy, gradient, np.empty(0))
        return Record(energy, gradient, self._hessian(field))

    def _hessian(self, field: Any) -> Array:
        from pyscf import dft

        solver = field.Hessian()
        if hasattr(field, "grids"):
            # The orbitals' response needs no fine grid: this halves the cost, and moves the
            # frequencies of methylhydroxycarbene by 0.01 cm⁻¹.
            response = field.copy()
            response.grids = dft.Grids(field.mol)
            response.grids.level = max(self.grid_level - 2, 1)
            response.grids.build(with_non0tab=True)
            response.conv_tol_cpscf = 1e-6
            solver.solve_mo1 = response.Hessian().solve_mo1
        blocks = solver.kernel()
        # PySCF's Hessian lacks the grid's response, which spoils mainly the blocks of an atom
        # with itself. Translational invariance gives those from the others.
        own = np.arange(len(blocks))
        blocks[own, own] -= blocks.sum(axis=1)
        hessian = blocks.transpose(0, 2, 1, 3).reshape(3 * len(blocks), -1)
        return np.asarray(hessian + hessian.T) / 2

    def _mean_field(self, atoms: "Atoms") -> Any:
        from pyscf import dft, gto, scf

        charge = round(atoms.get_initial_charges().sum()) if self.charge is None else self.charge
        if self.multiplicity is None:
            unpaired = round(abs(atoms.get_initial_magnetic_moments().sum()))
            unpaired = unpaired or int(atoms.numbers.sum() - charge) % 2
        else:
            unpaired = self.multiplicity - 1
        molecule = gto.M(
            atom=list(zip(atoms.symbols, atoms.positions / ANGSTROM_PER_BOHR, strict=True)),
            unit="bohr",
            basis=self.basis,
            charge=charge,
            spin=unpaired,
            verbose=0,
        )
        if self.xc.lower() == "hf":
            field = scf.HF(molecule)
        else:
            field = dft.KS(molecule, xc=self.xc)
            field.grids.level = self.grid_level
        if self.density_fit:
            field = field.density_fit()
        field.chkfile = None
        field.conv_tol, field.conv_tol_grad, field.max_cycle = 1e-11, 1e-7, self.max_cycles
        return field
