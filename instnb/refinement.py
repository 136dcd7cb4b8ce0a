"""A fitted surface that grows where the instantons need it, and the error that it adds."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from instnb import limits, sampling
from instnb.errors import InputError, InstantonError
from instnb.family import crossover_beta
from instnb.instanton import Instanton
from instnb.newton import converge
from instnb.partition import log_rate
from instnb.potentials.fitted import REACH, FittedSurface, fit, fit_bytes
from instnb.potentials.sampled import SampledPotential
from instnb.prefactors import determinant_flux
from instnb.reaction import Reaction
from instnb.search import Search, evaluator
from instnb.stationary import refine
from instnb.units import Array

# Gradients are cheap and fix the action, so they lie closer than Hessians (bohr⁻¹).
_GRADIENT_SPACING = 0.008
_MAX_REFITS = 80
_MAX_HESSIANS = 80
# A few Hessians can move the rates little by chance. Hydrogen transfers give 0.03 to 0.1.
_LEAST_SCALE = 0.05


def on_surface(reaction: Reaction, surface: FittedSurface) -> Reaction:
    """`reaction` on a fitted surface, with that surface's own stationary points."""
    masses = reaction.masses
    saddle = refine(surface, reaction.saddle.position, masses, "saddle", True, False)
    reactants = reaction.reactants
    if reaction.reactant:
        reactants = (refine(surface, reaction.reactant.position, masses, "reactant", True, False),)
    return replace(reaction, potential=surface, saddle=saddle, reactants=reactants)


def coarse_images(reaction: Reaction, beta: float) -> int:
    """Enough images to show where an orbit runs."""
    return 2 * int(np.ceil(max(24, 12 * beta / crossover_beta(reaction.saddle))))


def explore(reaction: Reaction, betas: Sequence[float]) -> tuple[Search, list[Instanton]]:
    """Add gradients until they line the orbits at `betas`; return a search on the fit and those.

    An orbit that cannot be found is left out; asking the search for it gives the reason.
    """
    potential = reaction.potential
    assert isinstance(potential, SampledPotential)
    for _ in range(_MAX_REFITS):
        surface = fit(potential.reference_points)
        search = Search(on_surface(reaction, surface))
        rings: list[Instanton] = []
        new = _frontier(search, surface, max(betas, default=0))
        if not len(new):
            for beta in betas:
                with suppress(InstantonError):
                    rings.append(search.at_beta(beta, coarse_images(reaction, beta), verify=False))
            if rings:
                images = np.concatenate([sampling.nodes(ring)[0] for ring in rings])
                new = sampling.uncovered(images, surface.positions(), _GRADIENT_SPACING)
        if not len(new):
            return search, rings
        potential.add_reference_points(new, hessians=False)
    raise InstantonError("the fitted surface does not settle; tighten the calculator's accuracy")


def _frontier(search: Search, surface: FittedSurface, beta: float) -> Array:
    """Images of the first orbit, on the way down to `beta`, that leaves the data."""
    with suppress(InstantonError):
        for ring in search.family if beta else ():
            if len(
                new := sampling.uncovered(sampling.nodes(ring)[0], surface.positions(), REACH * 0.6)
            ):
                return new
            if ring.beta >= beta:
                break
    return np.empty(0)


def fit_errors(reaction: Reaction, rings: Sequence[Instanton]) -> Array:
    """Two standard deviations of the error that the fit adds to each ring's ln k.

    `sampling.uncertainty` predicts it up to a factor, and that factor is measured from how
    far the last few Hessians moved the rates.
    """
    surface = reaction.potential
    assert isinstance(surface, FittedSurface)
    logs, variances = [], []
    for level in [surface, *surface.coarser]:
        try:
            rough = on_surface(reaction, level)
            found = [converge(evaluator(rough, level), r.path, r.beta, 1e-6) for r in rings]
            logs.append([log_rate(rough, determinant_flux(r), r.beta, r.images) for r in found])
        except (InputError, InstantonError):
            break
        variances.append([sampling.uncertainty(r, level.positions(True)) ** 2 for r in rings])
    if len(logs) < 3:
        return np.full(len(rings), np.inf)
    moved = (np.subtract(logs[1:], logs[0]) ** 2).sum()
    expected = np.subtract(variances[1:], variances[0]).sum()
    scale = np.sqrt(moved / expected) if expected > 0 else 0.0
    return 2 * max(scale, _LEAST_SCALE) * np.sqrt(variances[0])


def refine_fit(reaction: Reaction, betas: Sequence[float], rtol: float) -> Search:
    """Add calculations until the fit's error at each of `betas` is within `rtol`, or stalls."""
    potential = reaction.potential
    assert isinstance(potential, SampledPotential)
    while True:
        search, rings = explore(reaction, betas)
        points = potential.reference_points
        known = [point.position for point in points if point.hessian.size]
        room = fit_bytes(len(reaction.masses), len(known) + 3, len(points) - len(known) + 20)
        if not rings or len(known) >= _MAX_HESSIANS or room > limits.MEMORY_LIMIT:
            return search
        # No error estimate is below this one, which costs no search.
        errors = np.array(
            [2 * _LEAST_SCALE * sampling.uncertainty(r, np.array(known)) for r in rings]
        )
        if errors.max() <= rtol:
            errors = fit_errors(search.reaction, rings)
        if errors.max() <= rtol:
            return search
        rough = [ring for ring, error in zip(rings, errors, strict=True) if error > rtol]
        old = len(known)
        for _ in range(3 if np.inf > errors.max() > 8 * rtol else 1):
            known.append(sampling.best_hessian(rough, np.array(known)))
        potential.add_reference_points(np.array(known[old:]), hessians=True)
