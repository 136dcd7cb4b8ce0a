"""xTB inside wrappers that behave as other people's calculators do. Job files name them too."""

import zlib

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from systems import xtb


class Wrapped(Calculator):
    """Plain xTB of the neutral molecule, in which the library can find no program that it knows."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        bare = Atoms(atoms.numbers, atoms.positions, calculator=self.inner(atoms))
        self.results = {"forces": bare.get_forces(), "energy": bare.get_potential_energy()}
        self.change(atoms)
        self.results.setdefault("free_energy", self.results["energy"])

    def inner(self, atoms):
        return xtb()

    def change(self, atoms):
        pass


def in_state(charge, multiplicity):
    calculator = xtb()
    calculator.set(charge=charge, multiplicity=multiplicity)
    return calculator


class Adopting(Wrapped):
    """Like AIMNet2, it keeps its state in attributes, and `atoms.info` replaces them."""

    def __init__(self, charge=0, mult=1):
        super().__init__()
        self.charge, self.mult = charge, mult

    def inner(self, atoms):
        self.charge = atoms.info.get("charge", self.charge)
        self.mult = atoms.info.get("spin", self.mult)
        return in_state(self.charge, self.mult)


def cation():
    return Adopting(charge=1, mult=2)


def deaf(q, m):
    """Takes its state when it is made, and never from the atoms."""
    calculator = Wrapped()
    calculator.inner = lambda atoms: in_state(q, m)
    return calculator


class Smeared(Wrapped):
    """Like VASP's, its `energy` is extrapolated to no smearing, and its forces are not."""

    def inner(self, atoms, kelvin=0.2 / 8.617333e-5):
        calculator = xtb()
        calculator.set(electronic_temperature=kelvin)
        return calculator

    def change(self, atoms):
        self.results["free_energy"] = self.results["energy"]
        self.results["energy"] = self.inner(atoms, 300.0).get_potential_energy(atoms)


class SmearedWithoutFreeEnergy(Smeared):
    implemented_properties = ["energy", "forces"]


class PointCharges(Wrapped):
    """Adds the Coulomb energy of the atoms' initial charges, or of their moments."""

    def change(self, atoms):
        charges = atoms.get_initial_charges() + atoms.get_initial_magnetic_moments()
        vectors = atoms.positions[:, None] - atoms.positions
        lengths = np.linalg.norm(vectors, axis=2) + np.diag(np.full(len(atoms), np.inf))
        pairs = 14.399645 * np.outer(charges, charges) / lengths
        self.results["energy"] += pairs.sum() / 2
        self.results["forces"] += ((pairs / lengths**2)[..., None] * vectors).sum(axis=1)


class InField(Wrapped):
    default_parameters = {"field": (0.0, 0.0, 0.05)}

    def change(self, atoms):
        forces = np.outer([0, -0.25, 0.05, 0.2], self.parameters.field)
        self.results["energy"] -= (forces * atoms.positions).sum()
        self.results["forces"] += forces


class SinglePrecision(Wrapped):
    default_parameters = {"offset": -73000.0}

    def change(self, atoms):
        self.results["energy"] = float(np.float32(self.results["energy"] + self.parameters.offset))
        self.results["forces"] = self.results["forces"].astype(np.float32)


class Jittering(SinglePrecision):
    """A sum in single precision errs by more than its last rounding."""

    def change(self, atoms):
        random = np.random.default_rng(zlib.crc32(atoms.positions.tobytes()))
        self.results["energy"] += random.normal(0, 0.008)
        super().change(atoms)


class Noisy(Wrapped):
    default_parameters = {"noise": 5e-4, "seed": 0}

    def change(self, atoms):
        random = np.random.default_rng(
            [self.parameters.seed, zlib.crc32(atoms.positions.tobytes())]
        )
        self.results["forces"] += random.normal(0, self.parameters.noise, (len(atoms), 3))
