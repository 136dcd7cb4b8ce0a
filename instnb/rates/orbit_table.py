"""S₀(E) and the stability parameters of all orbits, from the barrier's top to its foot."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from instnb.errors import InstantonError
from instnb.limits import check_rtol
from instnb.rates.convergence import extrapolate
from instnb.reaction import Reaction, require_reaction
from instnb.search.continuation import Family, crossover_beta
from instnb.search.guesses import resample
from instnb.search.orbits import at_energy
from instnb.surrogate.direct import TOLERANCE
from instnb.surrogate.solver import Solver, family_solver
from instnb.theory.instanton import Instanton
from instnb.theory.prefactors import transverse_parameters
from instnb.units import Array

# The lowest orbit lies this fraction of the barrier above its foot.
_FOOT = 1e-3


def orbit_family(reaction: Reaction, rtol: float = 0.01) -> xr.Dataset:
    """`shortened_action`, `beta` and `stability_parameter` against the orbit's `energy`.

    All are in atomic units and extrapolated to infinitely many images. The last entry is
    the saddle itself. The attribute `status` is "ok", or says why the orbits end early.
    With a calculator, the fitted surface is refined to `rtol` first.
    """
    require_reaction(reaction)
    check_rtol(rtol)
    return tabulate(family_solver(reaction, rtol), 24, 2)


def tabulate(solver: Solver, count: int, fineness: float) -> xr.Dataset:
    """The same on a given surface, with `count` orbits.

    Their rings have 2 and 4 times `fineness` as many images as the family's coarse ones.
    """
    reaction = solver.reaction
    crossover = crossover_beta(reaction.saddle)
    solver.require_all()
    family, foot, lowest, status = _foot(solver)
    # Even steps in the square root of the height, as β diverges at the foot.
    heights = np.linspace(1, np.sqrt((lowest - foot) / (reaction.barrier - foot)), count + 1) ** 2
    energies = foot + heights * (reaction.barrier - foot)
    rows = [np.concatenate([[0, crossover], crossover * reaction.saddle.frequencies[::-1]])]
    for energy in energies[1:]:
        try:
            coarse, fine = map(_row, _rings(solver, family, energy, fineness))
        except InstantonError as error:
            status = str(error)
            break
        rows.append(extrapolate(coarse, fine))
    if len(rows) < 4:
        raise InstantonError(status)
    table = np.array(rows[::-1])
    return xr.Dataset(
        {
            "shortened_action": ("energy", table[:, 0], {"units": "hbar"}),
            "beta": ("energy", table[:, 1], {"units": "hartree^-1"}),
            "stability_parameter": (("energy", "mode"), table[:, 2:], {"units": "1"}),
        },
        coords={"energy": ("energy", energies[: len(rows)][::-1], {"units": "hartree"})},
        attrs={"status": status},
    )


def _rings(solver: Solver, family: Family, energy: float, fineness: float) -> Iterator[Instanton]:
    """The orbit of that energy, with two numbers of images."""
    before, after, path, beta = next(family.crossings(lambda ring: -ring.energy, -energy))
    count = int(2 * fineness * len(path))
    for images in (count, 2 * count):
        ring = at_energy(solver.fit.search, energy, resample(path, images), beta, TOLERANCE)
        if ring.copies != 1 or len(before.rings + after.rings) > 2:
            raise InstantonError(
                "below this energy the orbit changes its symmetry, which only the thermal methods"
                " follow; use a higher energy, or the uniform method"
            )
        solver.require_data(ring)
        path, beta = ring.path, ring.beta
        yield ring
    solver.fit.search.require_reactant(ring)


def _row(orbit: Instanton) -> Array:
    shortened = orbit.action - orbit.beta * orbit.energy
    # This undoes what the finite step does to a harmonic mode, and stiff modes feel that most.
    parameters = 2 * orbit.images * np.sinh(transverse_parameters(orbit).real / (2 * orbit.images))
    return np.concatenate([[shortened, orbit.beta], parameters])


def _foot(solver: Solver) -> tuple[Family, float, float, str]:
    """The whole family, the energy that it tends to, the lowest one to tabulate, and a status."""
    reaction, family = solver.reaction, solver.family
    top, states = reaction.barrier, family.onwards(solver.fit.search)
    for index in itertools.count(1):
        try:
            while index >= len(family.members):
                family = next(states)
        except InstantonError as error:
            if index == 1:
                raise
            last = family.last.energy
            return family, last, last + _FOOT * (top - last), str(error)
        before, ring = family.orbits[index - 1 : index + 1]
        if reaction.reactants and ring.energy < _FOOT * top:
            return family, 0.0, _FOOT * top, "ok"
        settled = before.energy - ring.energy < _FOOT * (top - ring.energy) * 2 * np.log(
            ring.beta / before.beta
        )
        if settled and ring.beta > 3 * crossover_beta(reaction.saddle):
            return family, ring.energy, ring.energy + _FOOT * (top - ring.energy), "ok"
    raise AssertionError("a family ends with an error")
