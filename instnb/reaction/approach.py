"""Reaching a molecule's stationary point on gradients alone, so that one Hessian is enough."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from instnb.errors import EvaluationError, InputError
from instnb.potentials.atoms import common_masses, stretches
from instnb.potentials.frame import Frame, nearest_images
from instnb.potentials.sampled import SampledPotential
from instnb.reaction.stationary import CALCULATOR_GRADIENT, StationaryPoint, check_order, refine
from instnb.theory.rigid import internal_basis
from instnb.units import Array

# A force that is left over changes the curvature of a soft mode, so go on to this if noise allows.
_TIGHT_GRADIENT = CALCULATOR_GRADIENT / 10
# In bohr: the longest step, and how far an atom may stray before it takes a Hessian to guide it.
_STRIDE, _REACH = 0.1, 0.3


def refine_sampled(surface: SampledPotential, guess: Array, name: str) -> StationaryPoint:
    """`stationary.refine`, with no Hessian at the guess unless it is at hand or needed."""
    frame = surface.frame
    # With the same masses for every isotope, a store serves them all.
    masses = common_masses(frame.numbers[frame.free])

    def closer(point: Array, hessian: Array) -> Array:
        return point if surface.has_hessian(point) else _approach(surface, point, hessian)

    def force(point: Array) -> float:
        return float(np.abs(surface(point[None], hessians=False).gradients).max())

    def refined(start: Array) -> StationaryPoint:
        found = refine(surface, start, masses, name, True, True, frame.freedom, closer)
        hessian = surface.with_soft_modes(found.position, found.hessian)
        # With a soft mode, a tighter point is worth another Hessian even if this one was at hand.
        if hessian is not found.hessian and force(found.position) >= _TIGHT_GRADIENT:
            tighter = _approach(surface, found.position, hessian)
            if force(tighter) < _TIGHT_GRADIENT:
                return refined(tighter)
        found = replace(found, hessian=hessian)
        check_order(found, name)
        return found

    if (near := closer(guess, _springs(frame, guess))) is not guess:
        # The nearest stationary point may be of another order than the one that is wanted.
        with suppress(InputError):
            return refined(near)
    return refined(guess)


def _approach(surface: SampledPotential, start: Array, hessian: Array) -> Array:
    """The stationary point next to `start`, of any order, or else `start` itself.

    Each quasi-Newton step corrects the rough `hessian` by the symmetric rank-one update, which
    finds a negative curvature as readily as a positive one.
    """
    point = best = start
    gradient = surface(point[None], hessians=False).gradients[0]
    least, stalled = np.abs(gradient).max(), 0
    converged = max(CALCULATOR_GRADIENT, surface.sampler.noise.largest_gradient)
    for _ in range(len(start) + 20):
        basis = internal_basis(point, np.ones(len(point)), surface.frame.freedom)
        if least < _TIGHT_GRADIENT or stalled > 3 or not basis.size:
            break
        step = -basis @ np.linalg.lstsq(basis.T @ hessian @ basis, basis.T @ gradient, 1e-10)[0]
        step *= _STRIDE / max(float(np.linalg.norm(step)), _STRIDE)
        point = point + step
        if np.abs(point - start).max() > _REACH:
            break
        try:
            before, gradient = gradient, surface(point[None], hessians=False).gradients[0]
        except EvaluationError:
            break
        miss = gradient - before - hessian @ step
        if abs(miss @ step) > 1e-4 * np.linalg.norm(miss) * np.linalg.norm(step):
            hessian = hessian + np.outer(miss, miss) / (miss @ step)
        stalled += least < converged
        if np.abs(gradient).max() < least:
            best, least, stalled = point, np.abs(gradient).max(), 0
    return best if least < converged else start


def _springs(frame: Frame, point: Array) -> Array:
    """A rough Hessian: a spring between every two atoms, as stiff as a bond if they have one."""
    positions = frame.place(point)
    vectors = nearest_images(positions[frame.free, None] - positions, frame.cell)
    along = vectors / frame.distances(point)[..., None]
    stiffness = 0.35 * np.exp(-3 * (stretches(frame, point) - 1))
    # A little stiffness across each spring stands in for torsions and for bends out of a plane.
    shapes = along[..., None] * along[..., None, :] + 0.03 * np.eye(3)
    blocks = stiffness[..., None, None] * shapes
    hessian, own = -blocks[:, frame.free], np.arange(len(blocks))
    hessian[own, own] = blocks.sum(axis=1)
    return np.asarray(hessian.transpose(0, 2, 1, 3).reshape(len(point), -1))
