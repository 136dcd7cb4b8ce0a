"""Logarithms of harmonic and rigid-rotor partition functions, in atomic units."""

import numpy as np

from instnb.reaction import Reaction
from instnb.rigid import principal_axes
from instnb.stationary import StationaryPoint
from instnb.units import CM3_PER_BOHR3, SECONDS_PER_AU, Array


def harmonic_parameters(frequencies: Array, beta: float, images: int | None = None) -> Array:
    """Stability parameters of a particle at rest: βω, or its P-image counterpart."""
    if images is None:
        return beta * frequencies
    return 2 * images * np.arcsinh(beta * frequencies / (2 * images))


def log_oscillators(parameters: np.ndarray) -> float:
    """ln ∏ 1/|2 sinh(u/2)| for real or complex u with a positive real part."""
    return -float((parameters.real / 2 + np.log(np.abs(np.expm1(-parameters)))).sum())


def log_rigid(points: Array, masses: Array, beta: float) -> float:
    """ln of the classical translation (per bohr³) and rotation of a mass-weighted ring."""
    moments, _ = principal_axes(points, masses)
    orientations = {0: 1.0, 2: 4 * np.pi, 3: 8 * np.pi**2}[len(moments)]
    inertias = np.concatenate([np.full(3, masses[::3].sum()), moments])
    return float(np.log(orientations) + np.log(inertias / (2 * np.pi * beta)).sum() / 2)


def log_partition(point: StationaryPoint, beta: float, images: int | None = None) -> float:
    """ln Q of a minimum, or of a saddle without its unstable mode, counted from its own energy."""
    log_q = log_oscillators(harmonic_parameters(point.frequencies, beta, images))
    if point.molecule:
        log_q += log_rigid(point.weighted_position[None], point.masses, beta)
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
