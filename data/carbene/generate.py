"""Compute the B3LYP/def2-SVP data of this folder. It takes about an hour on two cores:

    python data/carbene/generate.py [--workers 2]

A file that exists is left alone, so delete it to have it computed again. Every finished
calculation goes to evaluations.sqlite at once, and an interrupted run resumes from there.
"""

import argparse
import json
import os
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from ase import Atoms

from instnb.io import netcdf
from instnb.io.instantons import save_instanton
from instnb.io.reactions import FILE_NAME, load_reaction, points_dataset, save_reaction
from instnb.potentials.atoms import position_of
from instnb.potentials.base import ReferencePoint
from instnb.potentials.pyscf import PySCF
from instnb.reaction import Reaction
from instnb.reaction.stationary import refine
from instnb.surrogate.direct import on_calculator
from instnb.surrogate.solver import Solver, find_instanton
from instnb.units import to_beta

FOLDER = Path(__file__).parent
METHYL = [(-0.42, 1.02, 0.0), (-0.35, -0.55, 0.88), (-0.35, -0.55, -0.88)]
# Rough (x, y) in Å of the second carbon, the oxygen and the moving hydrogen.
GUESSES = {
    "reactant": [(1.50, 0.0), (1.90, 1.25), (2.87, 1.25)],
    "saddle": [(1.50, 0.0), (2.10, 1.16), (2.75, 0.20)],
    "product": [(1.50, 0.0), (2.20, 0.98), (1.95, -1.03)],
}
MOVING_HYDROGEN = 3
# The fit is trained along these orbits, which leave out the two that test it.
TRAINING = {"H": [435, 390, 340, 270, 210, 120, 40], "D": [310, 260, 200, 130, 40]}
TEST_TEMPERATURES, TEST_IMAGES = [300, 150], 128
RTOL = 0.01


def guess(name: str) -> Atoms:
    return Atoms("CCOHHHH", [(0, 0, 0), *[(x, y, 0) for x, y in GUESSES[name]], *METHYL])


def stationary_points(reaction: Reaction, about: dict[str, str]) -> None:
    start = position_of(guess("product"))
    product = refine(reaction.potential, start, reaction.masses, "product", True, True)
    positions = np.array(
        [point.position for point in (reaction.reactant, reaction.saddle, product)]
    )
    points = map(ReferencePoint, positions, *reaction.potential(positions))
    dataset = points_dataset(list(points), reaction.symbols).assign_coords(point=list(GUESSES))
    dataset["mass"] = ("atom", reaction.masses[::3], {"units": "m_e"})
    netcdf.write(dataset.assign_attrs(about), FOLDER / "stationary_points.nc", "stationary points")


def reference_points(reaction: Reaction, about: dict[str, str]) -> None:
    """Grow the surface along the training orbits, until checks on them pass."""
    for isotope, temperatures in TRAINING.items():
        labelled = reaction.with_isotopes({MOVING_HYDROGEN: isotope})
        Solver(labelled, [to_beta(t) for t in temperatures], RTOL).require_all()
    save_reaction(reaction, FOLDER, **about)


def direct_instanton(reaction: Reaction, temperature: int, about: dict[str, str]) -> None:
    """The fit gives the start and steers the steps; every stored number is from DFT."""
    fitted = load_reaction(FOLDER)
    start = find_instanton(fitted, temperature, TEST_IMAGES)
    instanton = on_calculator(reaction, fitted.potential, start)
    save_instanton(instanton, FOLDER / f"instanton_{temperature}K.nc", **about)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2, help="single-threaded processes")
    workers = parser.parse_args().workers
    os.environ["OMP_NUM_THREADS"] = "1"
    calculator = PySCF(xc="b3lyp5", basis="def2-svp", grid_level=3)
    about = {
        "title": "methylhydroxycarbene to acetaldehyde",
        "method": "B3LYP (VWN5)/def2-SVP, density fitting, analytic gradients and Hessians",
        "settings": json.dumps(calculator.settings),
        "versions": ", ".join(f"{name} {version(name)}" for name in ("pyscf", "numpy", "scipy")),
        "script": "data/carbene/generate.py",
    }
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        store = FOLDER / "evaluations.sqlite"
        reaction = Reaction.from_ase(
            guess("reactant"), guess("saddle"), calculator, store=store, executor=pool
        )
        if not (FOLDER / FILE_NAME).exists():
            reference_points(reaction, about)
        if not (FOLDER / "stationary_points.nc").exists():
            stationary_points(reaction, about)
        for temperature in TEST_TEMPERATURES:
            if not (FOLDER / f"instanton_{temperature}K.nc").exists():
                direct_instanton(reaction, temperature, about)


if __name__ == "__main__":
    main()
