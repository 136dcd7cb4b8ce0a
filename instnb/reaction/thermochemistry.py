"""Partition functions of a reaction's stationary points, and from them rate constants."""

import numpy as np

from instnb.potentials.sampled import DISPLACEMENT
from instnb.reaction.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint
from instnb.theory.partition import harmonic_parameters, log_oscillators, log_rigid
from instnb.units import CM3_PER_BOHR3, SECONDS_PER_AU


def log_partition(point: StationaryPoint, beta: float, images: int | None = None) -> float:
    """ln Q of a minimum, or of a saddle without its unstable mode, counted from its own energy."""
    log_q = log_oscillators(harmonic_parameters(point.frequencies, beta, images))
    if point.molecule:
        log_q += log_rigid(point.weighted_position[None], point.masses, beta, point.freedom)
    return log_q


def log_tst_flux(reaction: Reaction, beta: float, images: int | None = None) -> float:
    """ln(k Q_reactant) of harmonic quantum transition-state theory."""
    height = beta * reaction.barrier
    return float(log_partition(reaction.saddle, beta, images) - height - np.log(2 * np.pi * beta))


def log_rate(reaction: Reaction, log_flux: float, beta: float, images: int | None = None) -> float:
    """ln k in s⁻¹ (cm³ s⁻¹ for A + B) from ln(k Q_reactant), with a P-image reactant."""
    log_q = sum(log_partition(reactant, beta, images) for reactant in reaction.reactants)
    unit = (CM3_PER_BOHR3 if len(reaction.reactants) == 2 else 1) / SECONDS_PER_AU
    return float(log_flux - log_q + np.log(reaction.symmetry_factor * unit))


def log_tunnelling_factor(
    reaction: Reaction, log_flux: float, beta: float, images: int | None
) -> float:
    """ln of a ring's rate over that of transition-state theory, from its ln(k Q_reactant)."""
    if not reaction.reactants:
        return log_flux - log_tst_flux(reaction, beta, images)
    exact = log_rate(reaction, log_tst_flux(reaction, beta), beta)
    return log_rate(reaction, log_flux, beta, images) - exact


def noise_error(reaction: Reaction, beta: float, log_factor: float = 0.0) -> float:
    """What the calculator's noise may add to ln k: two standard deviations.

    Each stationary point adds −β δV − tr(G δH)/2, with G = β coth(βω/2)/2ω in each of its modes.
    Tunnelling out of a well, by `log_factor`, lowers the exponent βV‡, and its share of δV with it.
    """
    energy, gradient = reaction.noise
    variance, time = 0.0, beta
    if energy and log_factor > 0 and reaction.reactant:
        crossover = 2 * np.pi / reaction.barrier_frequency
        time = max(beta - log_factor / reaction.barrier, min(beta, crossover))
    for point in (reaction.saddle, *reaction.reactants) if energy or gradient else ():
        omega = np.sqrt(np.abs(point.curvatures))
        modes = point.modes / np.sqrt(point.masses)[:, None]
        spread = modes * (beta / (2 * omega * np.tanh(beta * omega / 2))) @ modes.T
        # Central differences leave this noise in each element of a Hessian.
        curvature = gradient / (np.sqrt(2) * DISPLACEMENT)
        variance += (time * energy) ** 2 + (curvature * np.linalg.norm(spread) / 2) ** 2
    return float(2 * np.sqrt(variance))
