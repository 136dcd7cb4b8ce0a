"""Thermal rate constants: the library's main entry point."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from instnb import limits
from instnb.convergence import converged_row
from instnb.dataset import Factor, Row, assemble
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.geometry import Isotopes
from instnb.instanton import Instanton
from instnb.methods import ROUTES, checked_methods, evaluate, with_fit_error
from instnb.orbit_free import orbit_free_methods
from instnb.reaction import Reaction, require_reaction
from instnb.solver import FIT_SHARE, Solver
from instnb.uniform import anchor_beta
from instnb.units import to_beta


def thermal_rates(
    reaction: Reaction,
    temperatures: ArrayLike,
    images: int | None = None,
    rtol: float = 0.01,
    methods: str | Sequence[str] | None = None,
    *,
    reverse_barrier: float | None = None,
) -> xr.Dataset:
    """Rates, tunnelling factors and their ingredients at `temperatures` in kelvin.

    `images=P` gives the plain result of a ring of P images. `images=None` converges each rate
    to the relative error `rtol`, and reports the estimate as `error`. `methods` are among
    "stability", "determinant", "tst", "uniform" (these four by default), "wigner", "eckart"
    and "microcanonical". A value that cannot be computed is NaN, and its `status` says why.
    `dE_dbeta` and `stability_parameter` come with the stability method.
    `reverse_barrier`, in hartree with zero-point energy, serves the Eckart correction.
    """
    require_reaction(reaction)
    kelvin, names = limits.as_temperatures(temperatures), checked_methods(methods)
    limits.check_rtol(rtol)
    if images is not None:
        limits.check_images(images, len(reaction.masses))
    betas = [to_beta(temperature) for temperature in kelvin]
    routes = [name for name in names if name in ROUTES]
    needed = [*betas] if routes else []
    if "uniform" in names:
        needed += [anchor_beta(reaction, beta) for beta in betas]
    solver = Solver(reaction, needed, None if images else FIT_SHARE * rtol)
    # All temperatures near and above the crossover share one orbit.
    find = _sharing(solver, anchor_beta(reaction, 0))

    def solve(beta: float, orbit_beta: float, wanted: Sequence[str]) -> Row:
        def level(count: int, start: Instanton | None) -> tuple[Instanton, Row]:
            ring = find(orbit_beta, count, start)
            return ring, evaluate(solver.reaction, ring, wanted, beta)

        try:
            if images:
                return level(images, None)[1]
            share = 1 if solver.reaction.potential is reaction.potential else 1 - FIT_SHARE
            row = converged_row(solver.reaction, orbit_beta, level, share * rtol)
        except (InstantonError, EvaluationError) as failure:
            return Row(dict.fromkeys(wanted, Factor(status=str(failure))))
        row.factors = {
            n: with_fit_error(f, solver.fit_error(orbit_beta)) for n, f in row.factors.items()
        }
        return row

    others = orbit_free_methods(reaction, names, reverse_barrier, rtol)
    rows = []
    for beta in betas:
        own = "uniform" in names and anchor_beta(reaction, beta) == beta
        wanted = [*routes, "uniform"] if own else routes
        row = solve(beta, beta, wanted) if wanted else Row()
        if "uniform" in names and not own:
            row.factors |= solve(beta, anchor_beta(reaction, beta), ["uniform"]).factors
            if row.factors["uniform"].status == "ok" and solver.search.jumps_at_crossover():
                row.factors["uniform"] = Factor(
                    status="the barrier's top is flat, so large orbits exist above the crossover;"
                    " use the microcanonical method"
                )
        row.factors |= others(beta)
        rows.append(row)
    return assemble(reaction, kelvin, names, rows)


def rates_from_instantons(
    reaction: Reaction, instantons: Sequence[Instanton], methods: str | Sequence[str] | None = None
) -> xr.Dataset:
    """The plain rates of instantons that were found before, with no call to the potential."""
    names = checked_methods(methods)
    if "microcanonical" in names:
        raise InputError("the microcanonical method needs a potential; use thermal_rates")
    if not len(instantons):
        raise InputError("instantons is empty; give at least one")
    others = orbit_free_methods(reaction, names, None, 0.01)
    rows = []
    for ring in instantons:
        if ring.masses.shape != reaction.masses.shape or not np.allclose(
            ring.masses, reaction.masses
        ):
            raise InputError("the instanton and the reaction differ in their atoms or masses")
        try:
            ring.verify()
            row = evaluate(reaction, ring, names, ring.beta)
        except InstantonError as failure:
            row = Row(dict.fromkeys(names, Factor(status=str(failure))))
        if anchor_beta(reaction, ring.beta) > 1.04 * ring.beta:
            row.factors["uniform"] = Factor(status="too close to the crossover; use a colder orbit")
        row.factors |= others(ring.beta)
        rows.append(row)
    return assemble(
        reaction, np.array([ring.temperature for ring in instantons]).round(9), names, rows
    )


def kinetic_isotope_effects(
    reaction: Reaction,
    temperatures: ArrayLike,
    isotopes: Isotopes,
    images: int | None = None,
    rtol: float = 0.01,
    methods: str | Sequence[str] | None = None,
    *,
    symmetry_factor: float | None = None,
) -> xr.Dataset:
    """`kie`, the rate of `reaction` over that with `isotopes` put in, and both sets of rates.

    The results of `thermal_rates` are stacked along `isotopologue` ("parent", "substituted").
    With a calculator, the second set builds on every point of the first. For `isotopes` and
    `symmetry_factor`, see `Reaction.with_isotopes`.
    """
    if not reaction.reactants:
        raise InputError("an isotope effect is a ratio of rates, so it needs a reactant")
    pair = {"parent": reaction, "substituted": reaction.with_isotopes(isotopes, symmetry_factor)}
    results = [thermal_rates(each, temperatures, images, rtol, methods) for each in pair.values()]
    both = xr.concat(results, "isotopologue", data_vars="all", combine_attrs="override")
    with np.errstate(over="ignore"):
        effect = np.exp(results[0].log_rate - results[1].log_rate)
    crossovers = [each.crossover_temperature for each in pair.values()]
    return both.assign_coords(isotopologue=list(pair)).assign(
        kie=effect.assign_attrs(units="1"),
        kie_error=results[0].error + results[1].error,
        crossover=("isotopologue", crossovers, {"units": "K"}),
    )


def _sharing(solver: Solver, shared: float) -> Callable[[float, int, Instanton | None], Instanton]:
    kept: dict[int, Instanton] = {}

    def find(beta: float, images: int, start: Instanton | None) -> Instanton:
        if beta != shared:
            return solver.at_beta(beta, images, start)
        if images not in kept:
            kept[images] = solver.at_beta(beta, images, start)
        return kept[images]

    return find
