"""Vibrations across an orbit that have softened, as they do where one orbit branches into two.

Along such a mode, with all others relaxed, the action rises by a²/2 + κa³/6 + μa⁴/4, where a counts
harmonic standard deviations. The rate keeps only the first term. The other two tell how much too
high that makes it, and whether a second orbit lies beside the first.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from instnb.errors import EvaluationError, InstantonError
from instnb.search.descent import unit_tangents
from instnb.search.instantons import Search
from instnb.search.newton import extent, reach
from instnb.theory.instanton import Instanton, residual
from instnb.units import Array

# So many of the softest modes are found, in so many iterations; so many steps relax the others.
_MODES, _ITERATIONS, _STEPS = 4, 6, 2
# A mode with a larger share along the path is the orbit's own size, which is soft near Tc.
_ALONG_PATH = 0.6
# A mode has softened if its unstable stretches leave less than this share of its curvature.
_SOFTENED = 0.4
# Of the path's length: how far the action is probed, if one standard deviation is longer.
_AMPLITUDE = 0.04
# In standard deviations: as far as the action is integrated, and a second orbit is looked for.
_RANGE = np.linspace(0, 12, 601)


class SoftMode(NamedTuple):
    """The mode's κ and μ. Along it the path moves by a `displacement` + a² `bend`/2."""

    displacement: Array
    bend: Array
    cubic: float
    quartic: float

    def action(self, amplitudes: Array) -> Array:
        """In ħ, above the orbit's own."""
        return amplitudes**2 / 2 + self.cubic * amplitudes**3 / 6 + self.quartic * amplitudes**4 / 4

    @property
    def overestimate(self) -> float:
        """The harmonic integral over ∫ exp(−action) da, which ends at any ridge."""
        integral = 0.0
        for side in (1, -1):
            action = self.action(side * _RANGE)
            rising = np.logical_and.accumulate(np.diff(action) > 0)
            weights = np.exp(-action[: 1 + rising.sum()])
            integral += (weights[1:] + weights[:-1]).sum() / 2 * _RANGE[1]
        return float(np.sqrt(2 * np.pi) / integral)

    @property
    def beyond_ridge(self) -> Array | None:
        """The move (P/2, D) to a second minimum of the action, if it has one within range."""
        discriminant = self.cubic**2 / 4 - 4 * self.quartic
        if self.quartic <= 0 or discriminant < 0:
            return None
        distance = (abs(self.cubic) / 2 + np.sqrt(discriminant)) / (2 * self.quartic)
        if distance > _RANGE[-1]:
            return None
        return -np.sign(self.cubic) * distance * self.displacement + distance**2 / 2 * self.bend


def soft_modes(search: Search, ring: Instanton) -> list[SoftMode]:
    """Those of `ring`, usually none."""
    found = []
    # The potential may fail off the path, which must not cost the rate on it.
    with suppress(InstantonError, EvaluationError):
        for mode in _softened(ring):
            amplitude = min(1, _AMPLITUDE / reach(mode, extent(ring.path)))
            sides = [_relaxed(search, ring, side * amplitude * mode) for side in (1, -1)]
            ahead, behind = (
                2 * np.vdot(mode, residual(each) - residual(ring)) / ring.step for each in sides
            )
            bend = (sides[0].path + sides[1].path - 2 * ring.path) / amplitude**2
            cubic = (ahead + behind) / amplitude**2
            quartic = ((ahead - behind) / 2 - amplitude) / amplitude**3
            found.append(SoftMode(mode, bend, float(cubic), float(quartic)))
    return found


def _softened(ring: Instanton) -> list[Array]:
    """One standard deviation of each such mode, by inverse iteration on a few vectors at once."""
    if len(ring.masses) == 1:
        return []
    chain, shape = ring.even_chain(), (*ring.path.shape, _MODES)
    vectors = np.random.default_rng(0).normal(size=(ring.path.size, _MODES))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(vectors)[0]
        vectors = chain.solve(basis.reshape(shape)).reshape(basis.shape)
    inverses, mixtures = np.linalg.eigh(basis.T @ vectors)
    modes = (basis @ mixtures).reshape(shape)
    along = (np.einsum("ni,nik->nk", unit_tangents(ring), modes) ** 2).sum(axis=0)
    springs = (np.diff(modes, axis=0) ** 2).sum(axis=(0, 1))
    local = ring.step**2 * (modes * (ring.hessians @ modes)).sum(axis=1)
    softened = inverses * _SOFTENED * (springs + np.abs(local).sum(axis=0)) > 1
    # The Hessian of the whole ring's action is 2/Δτ times the chain.
    return [
        modes[..., n] * np.sqrt(inverses[n] * ring.step / 2)
        for n in np.flatnonzero(softened & (along < _ALONG_PATH))
    ]


def _relaxed(search: Search, ring: Instanton, move: Array) -> Instanton:
    """`ring` after that `move`, and after Newton's method in all directions orthogonal to it."""
    moved = search.evaluate(ring.path + move, ring.beta)
    for _ in range(_STEPS):
        chain = moved.even_chain()
        step, response = chain.solve(residual(moved)), chain.solve(move)
        step -= response * np.vdot(move, step) / np.vdot(move, response)
        moved = search.evaluate(moved.path - step, ring.beta)
    return moved
