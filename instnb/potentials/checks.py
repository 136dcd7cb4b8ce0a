"""Opening a sampler: what is checked of a calculator before any of its numbers is believed."""

import copy
import warnings
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from instnb.errors import InputError
from instnb.potentials import programs
from instnb.potentials.calculator import AseEngine, Engine
from instnb.potentials.electrons import State, is_high_spin, own_statements, set_state, state_of
from instnb.potentials.pyscf import PySCF
from instnb.potentials.sampler import Sampler
from instnb.potentials.species import describe, failure, placed, renamed, species_name
from instnb.potentials.store import Record, Store
from instnb.units import ANGSTROM_PER_BOHR

if TYPE_CHECKING:
    from ase import Atoms

_WITHOUT_CELLS = {"PySCF", "ORCA", "QChem", "GAMESSUS", "Psi4"}
# In hartree: two states that lie closer than this were not told apart.
_RESPONSE = 1e-5
# The step in bohr, and the relative error allowed, for one column of a Hessian.
_STEP, _COLUMN_RTOL = 0.005, 3e-3


def open_sampler(
    calculator: Any,
    reactants: list["Atoms"],
    saddle: "Atoms",
    store: str | Path | None,
    executor: Executor | None,
    progress: bool,
) -> Sampler:
    """A sampler for these species, with its store opened and its calculator checked."""
    if isinstance(calculator, AseEngine):
        engine: Engine = copy.copy(calculator)
    else:
        engine = calculator if hasattr(calculator, "analytic_hessians") else AseEngine(calculator)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor, not {executor!r}")
    species = [saddle, *reactants]
    settings = {**engine.settings, "species": sorted({species_name(atoms) for atoms in species})}
    opened = Store(store, settings, lambda name: renamed(name, species))
    sampler = Sampler(engine, opened, executor, progress, witness=saddle.copy())
    _check_calculator(sampler, saddle, reactants)
    return sampler


def _check_calculator(sampler: Sampler, saddle: "Atoms", reactants: list["Atoms"]) -> None:
    """Check the store, the charge and spin, and the calculator's own Hessian."""
    engine, store = sampler.engine, sampler.store
    inner = engine.calculator if isinstance(engine, AseEngine) else None
    _check_program(sampler, inner, saddle)
    # A store with today's names has passed this check with the same calculator.
    unchecked = store.has_old_names or not len(store)
    if unchecked and not (isinstance(engine, PySCF) or programs.takes_state(inner)):
        _check_response(sampler, [saddle, *reactants])
    sampler.confirm(saddle)
    # Earlier versions did not always pass on the state, which in A + B the saddle may not show.
    for atoms in reactants if store.has_old_names and len(reactants) == 2 else ():
        if state_of(atoms).charge or is_high_spin(atoms):
            sampler.confirm(atoms)
    if isinstance(engine, AseEngine) and hasattr(inner, "get_hessian"):
        # A run that resumes goes on as it began, so that its points serve.
        engine.analytic_hessians = (
            store.has_hessians if len(store) else _hessian_fits(sampler, saddle)
        )


def _check_program(sampler: Sampler, calculator: object, atoms: "Atoms") -> None:
    names = {programs.program(part) for part in programs.parts(calculator, whole_system=True)}
    names |= {"PySCF"} if isinstance(sampler.engine, PySCF) else set()
    if atoms.pbc.any() and (molecular := names & _WITHOUT_CELLS):
        raise InputError(
            f"{min(molecular)} would ignore the periodic cell; set pbc=False for a molecule, or use"
            " a periodic calculator"
        )
    if sampler.executor is not None and "Turbomole" in names:
        raise InputError(
            "ASE's Turbomole always works in the current folder, so its calculations cannot run"
            " side by side; leave out the workers"
        )


def _check_response(sampler: Sampler, species: list["Atoms"]) -> None:
    """An unknown calculator must give another energy for another charge, or another spin."""
    declared = {statement.quantity for statement in own_statements(sampler.engine)}
    ions = [atoms for atoms in species if state_of(atoms).charge]
    if ions and "charge" not in declared:
        charge, multiplicity = state_of(ions[0])
        # Two electrons more or fewer leave the spin as it is.
        spare = ions[0].numbers.sum() - charge >= multiplicity + 1
        other = State(charge + (2 if charge < 0 and spare else -2), multiplicity)
        _compare_states(sampler, ions[0], other, "charge")
    if (high := list(filter(is_high_spin, species))) and "multiplicity" not in declared:
        charge, multiplicity = state_of(high[0])
        _compare_states(sampler, high[0], State(charge, multiplicity - 2), "multiplicity")


def _compare_states(sampler: Sampler, atoms: "Atoms", other: State, quantity: str) -> None:
    free = placed(atoms, atoms.positions / ANGSTROM_PER_BOHR)
    wanted, changed = sampler.trial([free, set_state(free, other)], hessian=False)
    if isinstance(wanted, Exception):
        raise failure(atoms, "at the first geometry", wanted) from wanted
    # A calculator that fails for the other state alone has heard of it too.
    if isinstance(changed, Record) and abs(changed.energy - wanted.energy) < _RESPONSE:
        raise InputError(
            f"the calculator ignores the {quantity}: it gives {describe(atoms)} the same energy"
            f" with {quantity} {getattr(other, quantity)}; make it read the atoms' state, or, if it"
            f" was built for this one, say so with its parameter {quantity} ="
            f" {getattr(state_of(atoms), quantity)}"
        )


def _hessian_fits(sampler: Sampler, atoms: "Atoms") -> bool:
    """Whether `get_hessian` agrees with differences of gradients along one direction."""
    point = atoms.positions.ravel() / ANGSTROM_PER_BOHR
    direction = np.cos(np.arange(len(point)) ** 2)
    direction /= np.linalg.norm(direction)
    (middle,) = sampler.trial([placed(atoms, point)], hessian=True)
    fault = str(middle)
    if isinstance(middle, Record):
        ends = [placed(atoms, point + sign * _STEP * direction) for sign in (1, -1)]
        ahead, behind = sampler.trial(ends, hessian=False)
        for outcome in (ahead, behind):
            if isinstance(outcome, Exception):
                raise failure(atoms, "at the first geometry", outcome) from outcome
        assert isinstance(ahead, Record) and isinstance(behind, Record)
        column = (ahead.gradient - behind.gradient) / (2 * _STEP)
        error = np.linalg.norm(middle.hessian @ direction - column) / np.linalg.norm(column)
        if error < _COLUMN_RTOL:
            with closing(sampler.store) as store:
                store.put(species_name(atoms), point, middle)
            sampler.calls += 1
            return True
        fault = f"read as eV/Å², it differs from the gradients' change by {error:.1%}"
    warnings.warn(
        f"the calculator's get_hessian is not used ({fault}); Hessians come from gradients",
        stacklevel=2,
    )
    return False
