"""Thermal rate constants: the library's main entry point."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from instnb import limits
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.levels.two_levels import TwoLevels
from instnb.potentials.atoms import Isotopes
from instnb.rates.convergence import converged_row, first_images
from instnb.rates.coverage import Coverage, Integral
from instnb.rates.dataset import Factor, Row, above_rtol, assemble, attempt, with_fit_error
from instnb.rates.first_order import require_derivatives
from instnb.rates.high_level import level_notes, lifted_row, with_low_level
from instnb.rates.integrals import Integrals
from instnb.rates.methods import (
    METHODS,
    OnOrbit,
    OverOrbits,
    WithoutOrbit,
    checked_methods,
    of_kind,
)
from instnb.rates.notes import notes_on
from instnb.rates.request import Orbit, Request
from instnb.reaction import Reaction, require_reaction
from instnb.search.continuation import anchor_beta
from instnb.search.instantons import require_memory
from instnb.search.wells import why_no_decay
from instnb.surrogate.fit import FIT_SHARE
from instnb.surrogate.solver import Solver, coarse_images
from instnb.surrogate.surface import Surface
from instnb.theory.instanton import Instanton
from instnb.units import to_beta

# A ring that the user brings may be this much warmer than the anchor, and still fix a model.
_WARMER_RING = 1.04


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
    to the relative error `rtol`, and reports the estimate as `error`; the integral over orbits
    of "uniform" and "microcanonical" is converged in either case. `methods` are among
    "stability", "determinant", "tst", "uniform" (these four by default), "corrected", "wigner",
    "eckart" and "microcanonical". A value that cannot be computed is NaN, and its `status` says
    why. `dE_dbeta` and `stability_parameter` come with the stability method, and `first_order`,
    the first correction in ħ to ln k, with the corrected one.
    `reverse_barrier`, in hartree with zero-point energy, serves the Eckart correction.
    If a rate is given but calls for caution, the attribute `notes` says why.
    With a high level, `low_level_rate` stands beside `rate`, and what describes an orbit is the
    low level's.
    """
    require_reaction(reaction)
    kelvin, names = limits.as_temperatures(temperatures), checked_methods(methods)
    limits.check_rtol(rtol)
    if images is not None:
        limits.check_images(images, len(reaction.masses))
    if "corrected" in names:
        require_derivatives(reaction)
    given, reaction = reaction, reaction.low_level
    request = Request(reaction, images, rtol, reverse_barrier)
    betas = [to_beta(temperature) for temperature in kelvin]
    plans, refusals = zip(*(_plan(request, names, beta) for beta in betas), strict=True)
    over = of_kind(OverOrbits, names)
    passing = {name: bool(each.passes_over and reaction.reactant) for name, each in over.items()}
    wanted = (Integral(beta, passes) for beta in betas for passes in passing.values())
    coverage = Coverage(reaction, wanted, rtol)
    needed = [beta for beta, plan in zip(betas, plans, strict=True) if plan]
    fitted = partial(Solver, rtol=FIT_SHARE * rtol, enough=coverage.enough, more=coverage.paths)
    solver = Solver(reaction, needed, None) if images else fitted(reaction, needed)
    integrals = Integrals(request, fitted(reaction, []) if images else solver, coverage)
    formulas = {name: each.prepare(request) for name, each in of_kind(WithoutOrbit, names).items()}
    rows = []
    for beta, plan, refused in zip(betas, plans, refusals, strict=True):
        row = _solve(request, solver, plan, beta, beta) if plan else Row()
        row.factors |= refused
        row.factors |= {name: formula(beta) for name, formula in formulas.items()}
        rows.append(row)
    for beta, row in zip(betas, rows, strict=True):
        instanton = row.factors.get("determinant", Factor())
        for name, passes in passing.items():
            row.factors[name] = integrals.factor(Integral(beta, passes), instanton)
            if row.factors[name].status != "ok" and (lone := over[name].lone):
                row.factors[name] = _on_saved_surface(request, lone, beta) or row.factors[name]
    rates = assemble(reaction, kelvin, names, rows)
    rates = _with_notes(rates, notes_on(request, rates, rows))
    return (
        _lifted(replace(request, reaction=given), rates, rows) if given is not reaction else rates
    )


def _lifted(request: Request, low: xr.Dataset, rows: Sequence[Row]) -> xr.Dataset:
    """The rates on the request's high level, from the `low` level's and their `rows`."""
    both, kelvin, names = request.reaction, low.temperature.values, low.method.values.tolist()
    assert isinstance(both, TwoLevels)
    formulas = {name: each.prepare(request) for name, each in of_kind(WithoutOrbit, names).items()}
    lifted = []
    for beta, row in zip(map(to_beta, kelvin), rows, strict=True):
        own = {name: formula(beta) for name, formula in formulas.items()}
        lifted.append(lifted_row(both, beta, replace(row, factors=row.factors | own), names))
    rates = with_low_level(assemble(both, kelvin, names, lifted), low, ["rate", "log_rate"])
    return _with_notes(rates, [*level_notes(both), *low.attrs.get("notes", "").split("\n")])


def rates_from_instantons(
    reaction: Reaction, instantons: Sequence[Instanton], methods: str | Sequence[str] | None = None
) -> xr.Dataset:
    """The plain rates of instantons that were found before, with no call to the potential."""
    require_reaction(reaction, one_level="the rate of a given instanton")
    names = checked_methods(methods)
    lone = {name: each.lone for name, each in of_kind(OverOrbits, names).items() if each.lone}
    on_orbit, without = of_kind(OnOrbit, names) | lone, of_kind(WithoutOrbit, names)
    for name in names:
        if METHODS[name].needs_potential:
            raise InputError(f"the {name} method needs a potential; use thermal_rates")
    if not len(instantons):
        raise InputError("instantons is empty; give at least one")
    request = Request(reaction)
    formulas = {name: method.prepare(request) for name, method in without.items()}
    rows = []
    for ring in instantons:
        if ring.masses.shape != reaction.masses.shape or not np.allclose(
            ring.masses, reaction.masses
        ):
            raise InputError("the instanton and the reaction differ in their atoms or masses")
        try:
            ring.verify()
            row = _evaluate(Orbit(request, None, ring), on_orbit, ring.beta)
        except InstantonError as failure:
            row = Row(dict.fromkeys(names, Factor.failed(failure)))
        for name in lone:
            if anchor_beta(reaction, ring.beta) > _WARMER_RING * ring.beta:
                row.factors[name] = Factor(status="too close to the crossover; use a colder orbit")
        row.factors |= {name: formula(ring.beta) for name, formula in formulas.items()}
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
    symmetry_factor: float | Literal["auto"] | None = None,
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
    both = both.assign_coords(isotopologue=list(pair)).assign(
        kie=effect.assign_attrs(units="1"),
        kie_error=results[0].error + results[1].error,
        crossover=("isotopologue", crossovers, {"units": "K"}),
        labels=("isotopologue", [each.attrs.get("isotopes", "") for each in results]),
        symmetry=("isotopologue", [each.symmetry_factor for each in results]),
        symmetry_found=(
            "isotopologue",
            [each.attrs.get("symmetry_factor_found", np.nan) for each in results],
        ),
    )
    both = _with_notes(
        both, [n for each in results for n in each.attrs.get("notes", "").split("\n")]
    )
    both.encoding["failures"] = set().union(*(each.encoding["failures"] for each in results))
    return both


def _with_notes(rates: xr.Dataset, notes: Sequence[str]) -> xr.Dataset:
    if text := "\n".join(dict.fromkeys(filter(None, notes))):
        rates.attrs["notes"] = text
    return rates


def _plan(
    request: Request, names: Sequence[str], beta: float
) -> tuple[dict[str, OnOrbit], dict[str, Factor]]:
    """The methods for the instanton at `beta`, and those that are refused before any call."""
    reaction, planned, refused = request.reaction, {}, {}
    passing = any(each.passes_over for each in of_kind(OverOrbits, names).values())
    if passing and beta >= anchor_beta(reaction, 0):
        names = [*names, "determinant"]
    # An extrapolation with its error takes P, 2P and 4P images.
    images = coarse_images(reaction, beta) if request.images else 4 * first_images(reaction, beta)
    for name, method in of_kind(OnOrbit, names).items():
        try:
            require_memory(images, len(reaction.masses))
            method.require(request, beta)
            planned[name] = method
        except (InstantonError, InputError) as failure:
            refused[name] = Factor.failed(failure)
    return planned, refused


def _on_saved_surface(request: Request, lone: OnOrbit, beta: float) -> Factor | None:
    """The rate from one ring, where a saved surface has its data but not the integral's."""
    if not isinstance(request.reaction.potential, Surface):
        return None
    period = anchor_beta(request.reaction, beta)
    solver = Solver(request.reaction, [period], FIT_SHARE * request.rtol)
    factor = _solve(request, solver, {"lone": lone}, period, beta).factors["lone"]
    note = (
        "the integral over orbits failed on the saved surface, so uniform is the model from one"
        " orbit, which can be twice too low. Run the job with its calculator for the integral."
    )
    return factor._replace(notes=(*factor.notes, note)) if factor.status == "ok" else None


def _solve(
    request: Request, solver: Solver, methods: Mapping[str, OnOrbit], period: float, beta: float
) -> Row:
    """The results of `methods` at `beta`, from the instanton of that `period`."""

    def level(images: int, start: Instanton | None) -> tuple[Instanton, Row]:
        orbit = Orbit(request, solver, solver.resolved(orbits, images, start))
        if start is None:
            coarsest[:] = [orbit]
        return orbit.ring, _evaluate(orbit, methods, beta)

    coarsest: list[Orbit] = []
    try:
        orbits = solver.orbits(period)
        if why := why_no_decay(solver.reaction, ring := orbits.rings[0]):
            refused = dict.fromkeys(methods, Factor(status=why))
            return Row(refused, ring.images, ring.action, ring.energy)
        fit_error = 0.0 if request.images else solver.fit_error(period)
        if (uncertain := with_fit_error(Factor(), fit_error)).status != "ok":
            return Row(dict.fromkeys(methods, uncertain))
        if request.images:
            row = level(request.images, None)[1]
        else:
            left = max(request.rtol - fit_error, (1 - FIT_SHARE) * request.rtol)
            row = converged_row(solver.reaction, period, level, left)
    except (InstantonError, EvaluationError) as failure:
        return Row(dict.fromkeys(methods, Factor.failed(failure)))
    notes = orbits.cautions()
    if fit_error > request.rtol:
        notes.append(above_rtol(request.rtol, solver.obstacle(period)))
    for name, each in row.factors.items():
        row.factors[name] = with_fit_error(each._replace(notes=tuple(notes)), fit_error)
    for method in methods.values():
        method.finish(coarsest[0], row)
    return row


def _evaluate(orbit: Orbit, methods: Mapping[str, OnOrbit], beta: float) -> Row:
    """The plain P-image results of one ring."""
    for name, method in methods.items():
        orbit.row.factors[name] = attempt(partial(_log_factor, orbit, method, beta))
    return orbit.row


def _log_factor(orbit: Orbit, method: OnOrbit, beta: float) -> float:
    if why := why_no_decay(orbit.reaction, orbit.ring):
        raise InstantonError(why)
    flux = method.log_flux(orbit, beta)
    return orbit.request.log_factor(orbit.reaction, flux, beta, orbit.ring.images)
