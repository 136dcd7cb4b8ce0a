"""Compute the B3LYP/def2-SVP reactions of this folder, one after another on one core:

    python data/levels/generate.py [--xtb FOLDER]

A reaction whose reference_points.nc exists is left alone, so delete that to have it computed again.
Every finished calculation goes to its evaluations.sqlite at once, and an interrupted run resumes
from there.
"""

import argparse
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from ase import Atoms

import instnb


class Case(NamedTuple):
    """Geometries are guesses in Å. Without temperatures, the splitting is computed."""

    title: str
    symbols: str
    reactant: list[tuple[float, float, float]]
    saddle: list[tuple[float, float, float]]
    rtol: float
    temperatures: tuple[float, ...] = ()
    deuterated: tuple[int, ...] = ()


CASES = {
    "hydroxymethylene": Case(
        "trans-hydroxymethylene to formaldehyde",
        "COHH",
        reactant=[(0, 0, 0), (1.31, 0, 0), (-0.25, 1.09, 0), (1.62, -0.92, 0)],
        saddle=[(0, 0, 0), (1.30, 0, 0), (-0.48, 1.00, 0), (0.75, -1.03, 0)],
        rtol=0.03,
        temperatures=(300, 150, 60),
        deuterated=(3,),
    ),
    "ammonia": Case(
        "the inversion of ammonia",
        "NHHH",
        reactant=[(0, 0, 0.38), (0.94, 0, 0), (-0.47, 0.814, 0), (-0.47, -0.814, 0)],
        saddle=[(0, 0, 0), (1.00, 0, 0), (-0.50, 0.866, 0), (-0.50, -0.866, 0)],
        rtol=0.03,
        deuterated=(1, 2, 3),
    ),
    # The reactant is that of data/carbene, with its order of atoms. The saddle is GFN2-xTB's.
    "vinyl_alcohol": Case(
        "methylhydroxycarbene to vinyl alcohol",
        "CCOHHHH",
        reactant=[
            (0.000, 0.021, 0.000),
            (1.495, 0.004, 0.000),
            (1.915, 1.251, 0.000),
            (2.886, 1.240, 0.000),
            (-0.465, 1.026, 0.000),
            (-0.341, -0.561, 0.875),
            (-0.341, -0.561, -0.875),
        ],
        saddle=[
            (-0.036, 0.013, 0.018),
            (1.371, -0.017, -0.036),
            (1.923, 1.249, 0.047),
            (2.884, 1.168, 0.039),
            (-0.626, 0.927, -0.041),
            (0.805, -0.391, 0.996),
            (-0.580, -0.899, -0.172),
        ],
        rtol=0.05,
        temperatures=(150, 40),
    ),
}


def solve(reaction: instnb.Reaction, case: Case) -> xr.Dataset:
    """Compute the rates or the splitting, which gathers the reference points that they need."""
    if case.temperatures:
        return instnb.thermal_rates(
            reaction, case.temperatures, rtol=case.rtol, methods="determinant"
        )
    return instnb.tunnelling_splitting(reaction, rtol=case.rtol)


def generate(case: Case, folder: Path, calculator: Any, about: dict[str, str]) -> None:
    """Save the reaction only if every result is good, since a saved one is not tried again."""
    folder.mkdir(parents=True, exist_ok=True)
    reaction = instnb.Reaction.from_ase(
        Atoms(case.symbols, case.reactant),
        Atoms(case.symbols, case.saddle),
        calculator,
        symmetry_factor="auto",
        store=folder / "evaluations.sqlite",
    )
    isotopologues = [reaction]
    if case.deuterated:
        isotopologues.append(reaction.with_isotopes(dict.fromkeys(case.deuterated, "D")))
    for isotopologue in isotopologues:
        result = solve(isotopologue, case)
        columns = ["rate" if case.temperatures else "wavenumber", "error", "status"]
        table = result[columns].to_dataframe()[columns].to_string()
        print(isotopologue, table, result.attrs.get("notes", ""), sep="\n", flush=True)
        if failures := set(result.status.values.flat) - {"ok"}:
            raise instnb.InstantonError("; ".join(sorted(failures)))
    instnb.save_reaction(reaction, folder, title=case.title, **about)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--xtb", type=Path, metavar="FOLDER", help="try the guesses on GFN2-xTB, in another folder"
    )
    trial = parser.parse_args().xtb
    calculator: Any
    if trial:
        from tblite.ase import TBLite

        calculator = TBLite(method="GFN2-xTB", accuracy=1e-4, verbosity=0)
        program, method = "tblite", "GFN2-xTB"
    else:
        calculator = instnb.PySCF(xc="b3lyp5", basis="def2-svp", grid_level=3)
        program = "pyscf"
        method = "B3LYP (VWN5)/def2-SVP, density fitting, analytic gradients and Hessians"
    about = {
        "method": method,
        "versions": ", ".join(f"{name} {version(name)}" for name in (program, "numpy", "scipy")),
        "script": "data/levels/generate.py",
    }
    failed = []
    for name, case in CASES.items():
        folder = (trial or Path(__file__).parent) / name
        if (folder / "reference_points.nc").exists():
            continue
        print(f"== {case.title} ==", flush=True)
        try:
            generate(case, folder, calculator, about)
        except (instnb.InputError, instnb.InstantonError, instnb.EvaluationError) as failure:
            print(f"{name} failed: {failure}", flush=True)
            failed.append(name)
        else:
            print(f"{name} is saved", flush=True)
    if failed:
        sys.exit(f"not saved: {', '.join(failed)}")


if __name__ == "__main__":
    main()
