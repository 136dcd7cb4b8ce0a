"""The well beyond the saddle, and how it is related to the reactant."""

import numpy as np

from instnb.errors import EvaluationError, Failure, InputError
from instnb.potentials.base import Potential
from instnb.potentials.sampled import SampledPotential
from instnb.reaction.matching import overlay
from instnb.reaction.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint, descend, refine
from instnb.reaction.symmetry import operations
from instnb.theory.rigid import FREE, laid_onto
from instnb.units import WAVENUMBERS_PER_HARTREE, Array

# Equal wells of a molecule agree in every distance (bohr) and in energy (hartree) this closely.
_SAME_DISTANCE, _SAME_ENERGY = 5e-3, 5e-6


def valley(reaction: Reaction, potential: Potential) -> tuple[StationaryPoint, Array]:
    """The well beyond the saddle, and points (n, D) from the reactant over the saddle to it."""
    saddle, costly = reaction.saddle, isinstance(potential, SampledPotential)
    distance = float(np.linalg.norm(saddle.position - reaction.reactants[0].position))
    # For a molecule these are the steps that checked the reaction, so the store has half of them.
    first, stride = (0.1, 0.15) if saddle.molecule else (distance / 50, distance / 25)
    shared = (saddle.hessian, saddle.molecule, costly, stride, saddle.freedom)
    try:
        with np.errstate(all="ignore"):
            back, ahead = (
                [*descend(potential, saddle.position + sign * first * reaction.outward, *shared)]
                for sign in (-1, 1)
            )
        product = refine(
            potential, ahead[-1], saddle.masses, "product", saddle.molecule, costly, saddle.freedom
        )
    except (InputError, EvaluationError) as error:
        if costly and error.kind is Failure.CALCULATOR:
            raise
        raise InputError(
            f"a splitting needs a second well, but none lies beyond the saddle ({error})"
        ) from error
    apart = product.position - reaction.reactants[0].position
    route = [*back[::-1], saddle.position, *ahead]
    if saddle.molecule and saddle.freedom == FREE:
        one, other = (well.position.reshape(-1, 3) for well in (product, reaction.reactants[0]))
        apart, route = overlay(one, other, 1)[1], _aligned(route, saddle.masses)
    if np.abs(apart).max() < first / 2:
        raise InputError(
            "both ways down from the saddle end in the same well, so no level is split; give a"
            " saddle between two different wells"
        )
    return product, np.array(route)


def _aligned(points: list[Array], masses: Array) -> list[Array]:
    """The geometries, each shifted and turned to lie closest to the one before."""
    root, aligned = np.sqrt(masses), points[:1]
    for point in points[1:]:
        aligned.append(laid_onto(point[None] * root, aligned[-1][None] * root, masses)[0] / root)
    return aligned


def require_equal(reaction: Reaction, product: StationaryPoint) -> None:
    """Refuse two wells that no symmetry relates, and say how they differ."""
    (reactant,) = reaction.reactants
    bias, quanta = product.energy - reactant.energy, product.frequencies.sum() / 2
    quanta -= reactant.frequencies.sum() / 2
    if reactant.molecule:
        # A calculator's frequencies are noisy, and an isotope's effect on them may be tiny.
        gap = np.abs(_shape(reaction, reactant) - _shape(reaction, product)).max()
        equal = abs(bias) < _SAME_ENERGY and gap < _SAME_DISTANCE
        detail = f"distances between atoms of the same masses differ by up to {gap:.2g} bohr"
    else:
        gap = np.abs(product.frequencies / reactant.frequencies - 1).max()
        rounding = 1e-12 * (reaction.barrier + abs(reactant.energy))
        equal = abs(bias) <= rounding and gap < 1e-6
        detail = f"their frequencies differ by up to {100 * gap:.2g} %"
    if not equal:
        raise InputError(
            f"the two wells are unequal: the second lies {bias * WAVENUMBERS_PER_HARTREE:+.4g}"
            f" cm^-1 from the first, or {(bias + quanta) * WAVENUMBERS_PER_HARTREE:+.4g} cm^-1 with"
            f" zero-point energy, and {detail}; a splitting needs wells that a symmetry exchanges,"
            " isotopes included, so use thermal_rates for these"
        )


def _shape(reaction: Reaction, well: StationaryPoint) -> Array:
    """All distances between atoms, sorted within each pair of masses."""
    assert reaction.frame is not None
    frame = reaction.frame
    labels = -frame.numbers.astype(float)
    labels[frame.free] = well.masses[::3]
    distances = frame.distances(well.position)
    own, other = np.broadcast_arrays(labels[frame.free, None], labels)
    pairs = np.isfinite(distances)
    return np.asarray(distances[pairs][np.lexsort([distances[pairs], own[pairs], other[pairs]])])


def count_paths(reaction: Reaction, product: StationaryPoint) -> tuple[float, int]:
    """The number of paths to `product`, and of wells like it that lie next to the reactant.

    An automatic symmetry factor counts the paths to all of those wells. Only a free molecule
    shows its symmetry, so for anything else one such well is assumed.
    """
    if reaction.frame is None or not reaction.frame.isolated:
        return reaction.symmetry_factor, 1
    first, second = (
        {
            (*each.order, each.proper)
            for each in operations(well.position, well.masses, reaction.frame.numbers, well.hessian)
        }
        for well in (reaction.reactants[0], product)
    )
    wells = len(first) // len(first & second)
    return reaction.symmetry_factor / (wells if reaction.automatic_symmetry else 1), wells
