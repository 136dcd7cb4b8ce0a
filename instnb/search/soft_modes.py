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
from instnb.search.guesses import resample
from instnb.search.instantons import Search
from instnb.search.newton import extent, reach
from instnb.theory.instanton import Instanton, residual
from instnb.units import Array

# So many of the softest modes are found, in so many iterations.
_MODES, _ITERATIONS = 4, 5
# A mode with a larger share along the path is the orbit's own size, which is soft near Tc.
_ALONG_PATH = 0.6
# A mode has softened if its unstable stretches leave less than this share of its curvature.
_SOFTENED = 0.4
# Of the path's length: how far the action is probed, if one standard deviation is longer.
_AMPLITUDE = 0.04
# A mode with a smaller |κ| is taken for symmetric.
_SKEWED = 0.3
# A ridge is climbed in at most so many steps, and to this height in ħ.
_MOST_CLIMBS, _HIGHEST_RIDGE = 15, 8.0
# In standard deviations: where the action is integrated.
_RANGE = np.linspace(0, 6, 601)


class SoftMode(NamedTuple):
    """One standard deviation of the mode as a `displacement` (P/2, D), and its κ and μ."""

    displacement: Array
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
        # Ridges may lie closer on both sides than one step.
        return float(np.sqrt(2 * np.pi) / max(integral, _RANGE[1]))

    @property
    def softer_side(self) -> Array | None:
        """The mode towards its softer side, if it is skewed enough for a second orbit there."""
        return -np.sign(self.cubic) * self.displacement if abs(self.cubic) > _SKEWED else None


class _Relaxed(NamedTuple):
    path: Array
    action: float
    gradient: Array


def soft_modes(search: Search, ring: Instanton, modes: list[Array]) -> list[SoftMode]:
    """The anharmonicity of those `modes` of `ring`."""
    found = []
    # The potential may fail off the path, which must not cost the rate on it.
    with suppress(InstantonError, EvaluationError):
        for mode in modes:
            amplitude = min(1, _AMPLITUDE / reach(mode, extent(ring.path)))
            ahead, behind = (
                np.vdot(
                    mode, _relaxed(search, ring.path, ring.beta, side * amplitude * mode).gradient
                )
                for side in (1, -1)
            )
            cubic = (ahead + behind - 2 * np.vdot(mode, _action_gradient(ring))) / amplitude**2
            quartic = ((ahead - behind) / 2 - amplitude) / amplitude**3
            found.append(SoftMode(mode, float(cubic), float(quartic)))
    return found


def beyond_ridge(search: Search, ring: Instanton, fork: Array) -> Array | None:
    """The foot of the far side of the ridge that `ring` meets if it is pushed along `fork`.

    The softer side need not be that of the second orbit, so the other is tried too. From next to
    the crest, a descent could fall back.
    """
    way, tangents = resample(fork, len(ring.path)), unit_tangents(ring)
    way -= tangents * (way * tangents).sum(axis=1, keepdims=True)
    way *= _AMPLITUDE / reach(way, extent(ring.path))
    for push in way, -way:
        path, beyond = ring.path, None
        for _ in range(_MOST_CLIMBS):
            path, action, gradient = _relaxed(search, path, ring.beta, push)
            if np.vdot(push, gradient) < 0:
                beyond = path
            elif beyond is not None or action > ring.action + _HIGHEST_RIDGE:
                break
        if beyond is not None:
            return beyond
    return None


def _action_gradient(ring: Instanton) -> Array:
    return 2 * residual(ring) / ring.step


def softened(ring: Instanton, below: float = 0.0) -> list[Array]:
    """One standard deviation of each soft mode, by inverse iteration on a few vectors at once.

    A mode whose frequency is `below` the given one counts even if it is stable everywhere.
    """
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
    soft = inverses * _SOFTENED * (springs + np.abs(local).sum(axis=0)) > 1
    soft |= inverses * (ring.step * below) ** 2 > 1
    # The Hessian of the whole ring's action is 2/Δτ times the chain.
    return [
        modes[..., n] * np.sqrt(inverses[n] * ring.step / 2)
        for n in np.flatnonzero(soft & (along < _ALONG_PATH))
    ]


def _relaxed(search: Search, path: Array, beta: float, move: Array) -> _Relaxed:
    """`path` after that `move`, and after one Newton step in all directions orthogonal to it.

    The action and its gradient there are those of the step's quadratic model. So the gradient lies
    along `move`, and the step's Lagrange multiplier gives its size.
    """
    ring = search.evaluate(path + move, beta)
    chain, force = ring.even_chain(), residual(ring)
    step, response = chain.solve(force), chain.solve(move)
    multiplier = np.vdot(move, step) / np.vdot(move, response)
    step -= multiplier * response
    step /= max(reach(step, reach(move, 1.0)), 1)
    action = ring.action - np.vdot(force, step) / ring.step
    return _Relaxed(ring.path - step, float(action), 2 * multiplier * move / ring.step)
