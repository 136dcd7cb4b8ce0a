"""Hydrogen transfers on the GFN2-xTB surface, and a calculator that counts its own calls."""

from typing import Any, NamedTuple

from ase import Atoms
from tblite.ase import TBLite

from instnb import Reaction
from instnb.units import ANGSTROM_PER_BOHR


class CountingXTB(TBLite):
    """GFN2-xTB, converged tightly enough for Hessians by differences."""

    # Shared by all instances, since the library works on copies of a calculator.
    calls = 0

    def __init__(self) -> None:
        super().__init__(method="GFN2-xTB", accuracy=1e-4, verbosity=0)

    def calculate(self, *arguments: Any, **options: Any) -> None:
        CountingXTB.calls += 1
        super().calculate(*arguments, **options)


class Molecule(NamedTuple):
    """Rough geometries in Å, where a missing z is 0, and temperatures in kelvin."""

    symbols: str
    reactant: list[tuple[float, ...]]
    saddle: list[tuple[float, ...]]
    temperatures: list[float]

    def optimised(self) -> list[Atoms]:
        """The minimum and the saddle, to the 8 decimals of a geometry file."""
        rough = [
            Atoms(self.symbols, [(*atom, 0)[:3] for atom in atoms])
            for atoms in (self.reactant, self.saddle)
        ]
        found = xtb_reaction(rough)
        return [
            Atoms(self.symbols, (point.position.reshape(-1, 3) * ANGSTROM_PER_BOHR).round(8))
            for point in (*found.reactants, found.saddle)
        ]


def xtb_reaction(geometries: list[Atoms]) -> Reaction:
    """A new reaction, which shares no calculation with any other."""
    reactant, saddle = geometries
    return Reaction.from_ase(reactant, saddle, CountingXTB(), progress=False)


_METHYL = [(-0.42, 1.02), (-0.35, -0.55, 0.88), (-0.35, -0.55, -0.88)]
CARBENE = Molecule(
    "CCOHHHH",
    [(0, 0), (1.50, 0), (1.90, 1.25), (2.87, 1.25), *_METHYL],
    [(0, 0), (1.50, 0), (2.10, 1.16), (2.75, 0.20), *_METHYL],
    [450, 375, 300],
)
# Like the carbene's, the temperatures lie near 0.87, 0.72 and 0.58 of the crossover.
OTHERS = {
    "HCOH → H₂CO (planar)": Molecule(
        "COHH",
        [(0, 0), (1.31, 0), (-0.25, -1.08), (1.60, 0.92)],
        [(0, 0), (1.31, 0), (-0.45, -1.00), (0.75, 1.00)],
        [460, 385, 310],
    ),
    "HNC → HCN (linear reactant)": Molecule(
        "CNH", [(0, 0), (1.17, 0), (2.16, 0)], [(0, 0), (1.19, 0), (0.35, 1.13)], [285, 235, 190]
    ),
    "vinyl alcohol → acetaldehyde (planar reactant)": Molecule(
        "CCOHHHH",
        [(0, 0), (1.33, 0), (2.1, 1.11), (1.54, 1.9), (-0.57, 0.92), (-0.55, -0.93), (1.93, -0.9)],
        [
            *[(0, 0), (1.41, 0), (1.85, 1.19), (0.55, 1.4, 0.1)],
            *[(-0.5, -0.6, 0.75), (-0.4, 0.05, -1.0), (2.09, -0.85, 0.1)],
        ],
        [420, 350, 280],
    ),
    "malonaldehyde (planar)": Molecule(
        "CCCOOHHHH",
        [
            *[(0, 1.10), (1.22, 0.35), (-1.20, 0.45), (1.28, -0.88), (-1.28, -0.87)],
            *[(-0.32, -1.20), (0.03, 2.18), (2.17, 0.92), (-2.15, 0.99)],
        ],
        [
            *[(0, 1.12), (1.19, 0.38), (-1.19, 0.38), (1.18, -0.89), (-1.18, -0.89)],
            *[(0, -1.15), (0, 2.20), (2.17, 0.88), (-2.17, 0.88)],
        ],
        [245, 205, 165],
    ),
}
