"""Thermal rate constants: the library's main entry point."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from instnb import limits
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.potentials.atoms import Isotopes
from instnb.rates.convergence import converged_row, first_images
from instnb.rates.dataset import Factor, Row, assemble, attempt, with_fit_error
from instnb.rates.first_order import require_derivatives
from instnb.rates.methods import METHODS, OnOrbit, by_kind, checked_methods
from instnb.rates.request import Orbit, Request
from instnb.rates.routes import why_no_decay
from instnb.reaction import Reaction, require_reaction
from instnb.reaction.thermochemistry import log_rate, log_tst_flux, log_tunnelling_factor
from instnb.search.instantons import require_memory
from instnb.surrogate.fit import FIT_SHARE
from instnb.surrogate.solver import Solver, coarse_images
from instnb.theory.instanton import Instanton
from instnb.units import to_beta

# A ring that the user brings may be this much warmer than the one that a method would choose.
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
    to the relative error `rtol`, and reports the estimate as `error`. `methods` are among
    "stability", "determinant", "tst", "uniform" (these four by default), "corrected", "wigner",
    "eckart" and "microcanonical". A value that cannot be computed is NaN, and its `status` says
    why. `dE_dbeta` and `stability_parameter` come with the stability method, and `first_order`,
    the first correction in ħ to ln k, with the corrected one.
    `reverse_barrier`, in hartree with zero-point energy, serves the Eckart correction.
    If a rate is given but calls for caution, the attribute `notes` says why.
    """
    require_reaction(reaction)
    kelvin, names = limits.as_temperatures(temperatures), checked_methods(methods)
    limits.check_rtol(rtol)
    if images is not None:
        limits.check_images(images, len(reaction.masses))
    if "corrected" in names:
        require_derivatives(reaction)
    request = Request(reaction, images, rtol, reverse_barrier)
    on_orbit, without = by_kind(names)
    betas = [to_beta(temperature) for temperature in kelvin]
    refusals = [_refusals(request, on_orbit, beta) for beta in betas]
    plans = [
        _by_orbit(reaction, {n: m for n, m in on_orbit.items() if n not in refused}, beta)
        for beta, refused in zip(betas, refusals, strict=True)
    ]
    needed = [orbit_beta for plan in plans for orbit_beta in plan]
    solver = Solver(reaction, needed, None if images else FIT_SHARE * rtol, _decays)
    formulas = {name: method.prepare(request) for name, method in without.items()}
    rows, notes = [], dict[str, list[float]]()
    for temperature, beta, plan, refused in zip(kelvin, betas, plans, refusals, strict=True):
        found = {key: _solve(request, solver, key, group, beta) for key, group in plan.items()}
        for note in {note: None for row in found.values() for note in row.notes}:
            notes.setdefault(note, []).append(temperature)
        # The action and the like are reported only for the temperature's own orbit.
        row = found.pop(beta, Row())
        row.factors |= refused
        for other in found.values():
            row.factors |= other.factors
        for method in on_orbit.values():
            method.judge(request, row, beta)
        row.factors |= {name: formula(beta) for name, formula in formulas.items()}
        rows.append(row)
    rates = assemble(reaction, kelvin, names, rows)
    lines = [f"At {', '.join(f'{t:.4g}' for t in where)} K {note}" for note, where in notes.items()]
    return _with_notes(rates, lines)


def rates_from_instantons(
    reaction: Reaction, instantons: Sequence[Instanton], methods: str | Sequence[str] | None = None
) -> xr.Dataset:
    """The plain rates of instantons that were found before, with no call to the potential."""
    names = checked_methods(methods)
    on_orbit, without = by_kind(names)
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
        for name, each in on_orbit.items():
            if each.orbit_beta(reaction, ring.beta) > _WARMER_RING * ring.beta:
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


def _by_orbit(
    reaction: Reaction, methods: Mapping[str, OnOrbit], beta: float
) -> dict[float, dict[str, OnOrbit]]:
    """`methods`, grouped by the period of the ring that each needs for the rate at `beta`."""
    groups: dict[float, dict[str, OnOrbit]] = {}
    for name, method in methods.items():
        groups.setdefault(method.orbit_beta(reaction, beta), {})[name] = method
    return groups


def _refusals(request: Request, methods: Mapping[str, OnOrbit], beta: float) -> dict[str, Factor]:
    """Those of `methods` that are known to give no rate at `beta`, and so get no calculations."""
    reaction, refused = request.reaction, {}
    for name, method in methods.items():
        period = method.orbit_beta(reaction, beta)
        # An extrapolation with its error takes P, 2P and 4P images.
        images = (
            coarse_images(reaction, period)
            if request.images
            else 4 * first_images(reaction, period)
        )
        try:
            require_memory(images, len(reaction.masses))
            method.require(request, beta)
        except (InstantonError, InputError) as failure:
            refused[name] = Factor.failed(failure)
    return refused


def _decays(reaction: Reaction, ring: Instanton) -> bool:
    return not why_no_decay(reaction, ring)


def _solve(
    request: Request, solver: Solver, orbit_beta: float, methods: Mapping[str, OnOrbit], beta: float
) -> Row:
    """The results of `methods` at `beta`, which all come from the orbit at `orbit_beta`."""

    def level(images: int, start: Instanton | None) -> tuple[Instanton, Row]:
        ring = solver.resolved(orbits, images, start)
        return ring, _evaluate(Orbit(request, solver, ring), methods, beta)

    try:
        orbits = solver.orbits(orbit_beta)
        if why := why_no_decay(solver.reaction, ring := orbits.rings[0]):
            refused = dict.fromkeys(methods, Factor(status=why))
            return Row(refused, ring.images, ring.action, ring.energy)
        fit_error = 0.0 if request.images else solver.fit_error(orbit_beta)
        if (uncertain := with_fit_error(Factor(), fit_error)).status != "ok":
            return Row(dict.fromkeys(methods, uncertain))
        if request.images:
            row = level(request.images, None)[1]
        else:
            left = max(request.rtol - fit_error, (1 - FIT_SHARE) * request.rtol)
            row = converged_row(solver.reaction, orbit_beta, level, left)
    except (InstantonError, EvaluationError) as failure:
        return Row(dict.fromkeys(methods, Factor.failed(failure)))
    row.factors = {name: with_fit_error(each, fit_error) for name, each in row.factors.items()}
    if any(factor.status == "ok" for factor in row.factors.values()):
        row.notes = orbits.cautions()
        if fit_error > request.rtol:
            why = solver.obstacle(orbit_beta)
            row.notes.append(f"the error is above rtol = {request.rtol:g}. {why}")
    return row


def _evaluate(orbit: Orbit, methods: Mapping[str, OnOrbit], beta: float) -> Row:
    """The plain P-image results of one ring."""
    for name, method in methods.items():
        orbit.row.factors[name] = attempt(partial(_log_factor, orbit, method, beta))
    return orbit.row


def _log_factor(orbit: Orbit, method: OnOrbit, beta: float) -> float:
    if why := why_no_decay(orbit.reaction, orbit.ring):
        raise InstantonError(why)
    flux, given = method.log_flux(orbit, beta), orbit.request.reaction
    if not given.reactants:
        return log_tunnelling_factor(orbit.reaction, flux, beta, orbit.ring.images)
    # A fit's rate goes with the fit's own reactant, since their errors cancel in the cold.
    own = log_rate(orbit.reaction, flux, beta, orbit.ring.images)
    return own - log_rate(given, log_tst_flux(given, beta), beta)
