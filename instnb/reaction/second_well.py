"""The well beyond the saddle, and how it is related to the reactant."""

import numpy as np

from instnb.errors import EvaluationError, Failure, InputError
from instnb.potentials.base import Potential
from instnb.potentials.sampled import SampledPotential
from instnb.reaction.matching import overlay
from instnb.reaction.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint, descend, refine
from instnb.reaction.symmetry import unlabelled
from instnb.theory.rigid import FREE, laid_onto
from instnb.units import WAVENUMBERS_PER_HARTREE, Array

# Equal wells of a molecule agree in every distance (bohr) and in energy (hartree) this closely.
_SAME_DISTANCE, _SAME_ENERGY = 5e-3, 5e-6
# In the stiffest quantum. Between wells that differ by less, a cold orbit rests in both: no rate.
_DECAYING = 0.1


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


def asymmetry(reaction: Reaction, product: StationaryPoint) -> tuple[float, float]:
    """The second well's zero-point energy less the first's, and its error, in hartree.

    Wells that differ in more than that are refused.
    """
    (reactant,) = reaction.reactants
    bias, quanta = product.energy - reactant.energy, _zero_point_gap(reactant, product)
    if reaction.frame is None:
        equal = abs(bias) <= 1e-12 * (reaction.barrier + abs(reactant.energy))
        alike = np.allclose(product.frequencies, reactant.frequencies, rtol=1e-6, atol=0)
        noise, detail = 0.0, ""
    else:
        numbers = reaction.frame.numbers[reaction.frame.free]
        bare = [unlabelled(well, numbers) for well in (reactant, product)]
        gap = np.abs(_shape(reaction, bare[0]) - _shape(reaction, bare[1])).max()
        equal = abs(bias) < _SAME_ENERGY + reaction.noise.energy_gap and gap < _SAME_DISTANCE
        # A calculator's frequencies are noisy, and an isotope's effect on them may be tiny.
        alike = (
            np.abs(_shape(reaction, reactant) - _shape(reaction, product)).max() < _SAME_DISTANCE
        )
        # Without labels the two agree, so what is left is noise, and nearly the same with them.
        noise = _zero_point_gap(*bare)
        detail = (
            f", and distances between atoms of the same elements differ by up to {gap:.2g} bohr"
        )
    if not equal:
        decays = abs(bias) > _DECAYING * max(reactant.frequencies[-1], product.frequencies[-1])
        raise InputError(
            f"the two wells are unequal: the second lies {bias * WAVENUMBERS_PER_HARTREE:+.4g}"
            f" cm^-1 from the first, or {(bias + quanta) * WAVENUMBERS_PER_HARTREE:+.4g} cm^-1 with"
            f" zero-point energy{detail}; a splitting needs wells that differ in zero-point energy"
            f" at most{', so use thermal_rates for these' if decays else ''}"
        )
    return (0.0, 0.0) if alike else (quanta - noise, abs(noise))


def _zero_point_gap(first: StationaryPoint, second: StationaryPoint) -> float:
    return float(second.frequencies.sum() - first.frequencies.sum()) / 2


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
