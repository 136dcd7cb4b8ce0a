"""The reactions of one molecule again, from the reactant and the product alone."""

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.cases import GROUPS, read_case
from benchmarks.measuring import Line, Outcome, table
from instnb import EvaluationError, InputError, Reaction, thermal_rates
from instnb.cli.job import read_job
from instnb.potentials.sampled import SampledPotential
from instnb.reaction.connection import far_end
from instnb.units import ANGSTROM_PER_BOHR

LEFT_OUT = ("h2_plus_co", "phenylhydroxycarbene", "anthrol")
# The same saddle gives the same instantons, so only these two pay for them.
WITH_INSTANTONS = ("hoco", "hnc")
MOST_CALLS, SAME_ENERGY, SAME_TST, SAME_RATE = 600, 1e-7, 0.005, 0.02


def compare(name: str, seed: int) -> tuple[list[str], int | None]:
    """A row of the table, and the further calls if the rates are the same."""
    job = read_job(read_case(name).job)
    with job.reaction(progress=False) as given:
        calls, product = given.calculator_calls, job.saddle.atoms.copy()
        assert isinstance(given.potential, SampledPotential)
        end = far_end(given.potential, given.saddle, given.outward)
    positions = Rotation.random(random_state=seed).apply(end.positions * ANGSTROM_PER_BOHR)
    product.positions = positions.round(4)
    try:
        found = Reaction.from_ase(
            job.reactants[0].atoms, None, job.calculator, product=product, progress=False
        )
    except (InputError, EvaluationError) as error:
        return [name, f"refused: {error}", "", "", ""], None
    extra, gap = found.calculator_calls - calls, abs(found.saddle.energy - given.saddle.energy)
    tst = _miss(given, found, 300, "tst")
    cold = 0.6 * given.crossover_temperature
    rate = _miss(given, found, cold, "determinant") if name in WITH_INSTANTONS else 0.0
    misses = [f"{1e12 * gap:.1f}", f"{100 * tst:.2f}", f"{100 * rate:.2f}" if rate else ""]
    row = [name, str(extra), *misses]
    same = gap < SAME_ENERGY and tst < SAME_TST and rate < SAME_RATE and extra <= MOST_CALLS
    return row, extra if same else None


def without_saddles() -> Outcome:
    """Each product is the far end of the known saddle, turned at random."""
    names = [name for group in GROUPS.values() for name in group if name not in LEFT_OUT]
    results = {name: compare(name, seed) for seed, name in enumerate(names)}
    extras = [extra for _, extra in results.values() if extra is not None]
    line = Line(
        f"{len(names)} reactions from the reactant and the product alone",
        f"{min(extras)} to {max(extras)} more calls",
        "the same with a saddle",
        f"{len(extras)} give the same rate",
    )
    header = ["Reaction", "More calls", "Saddle / 10⁻¹² Eₕ", "`tst` / %", "`determinant` / %"]
    return Outcome(
        [line],
        "**Without a saddle.** How far each result lies from that with a saddle: `tst` at 300 K,"
        " and `determinant` at 0.6 Tc.\n\n" + table(header, [row for row, _ in results.values()]),
        [f"{name} misses its rate" for name, (_, extra) in results.items() if extra is None],
    )


def _miss(given: Reaction, found: Reaction, kelvin: float, method: str) -> float:
    logs = [thermal_rates(each, kelvin, methods=method).log_rate.item() for each in (given, found)]
    return float(np.abs(np.diff(logs)).item())
