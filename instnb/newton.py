"""Safeguarded Newton steps towards a periodic orbit on the folded ring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instnb.chain import spring_forces
from instnb.errors import InstantonError
from instnb.instanton import Instanton
from instnb.units import Array

# Evaluates the potential along a mass-weighted half ring at a given β.
Evaluator = Callable[[Array, float], Instanton]


class Linearised(NamedTuple):
    """A condition c = 0 that lets β vary: c, ∂c/∂x (P/2, D) and ∂c/∂ln β."""

    value: float
    by_path: Array
    by_log_beta: float


Condition = Callable[[Instanton], Linearised]


def residual(ring: Instanton) -> Array:
    """The discrete equation of motion, zero on an orbit."""
    return spring_forces(ring.path) + ring.step**2 * ring.gradients


def extent(path: Array) -> float:
    """The length of a half ring."""
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def converge(
    evaluate: Evaluator,
    path: Array,
    beta: float,
    tolerance: float,
    condition: Condition | None = None,
    max_steps: int = 60,
) -> Instanton:
    """Solve the equation of motion from the guess `path`, at fixed β or under a `condition`.

    It stops when no image would move by more than `tolerance` times the path's length, or
    when steps that are already tiny stop shrinking because the gradient is noisy.
    """
    ring = evaluate(path, beta)
    for _ in range(max_steps):
        length = extent(ring.path)
        if length < 0.05 * extent(path):
            raise InstantonError("the ring collapsed to a point; use more images")
        correction = _corrector(ring, condition)
        move, cooling = correction(ring)
        size = _size(move, cooling, length)
        if size < tolerance:
            return ring
        damping = min(1.0, 0.2 / size)
        for _ in range(6):
            trial = evaluate(ring.path + damping * move, ring.beta * np.exp(damping * cooling))
            # An instanton is a saddle, so its action cannot judge a step; the next step can.
            if _size(*correction(trial), length) < (1 - damping / 4) * size:
                break
            if size < max(1e-6, 10 * tolerance):
                return ring
            damping /= 3
        else:
            break
        ring = trial
    raise InstantonError(
        "the instanton search did not converge; use more images, and check that the potential"
        " is smooth"
    )


def _corrector(
    ring: Instanton, condition: Condition | None
) -> Callable[[Instanton], tuple[Array, float]]:
    """Newton's step in the path and in ln β for any ring, with the Jacobian of this one."""
    chain = ring.even_chain()
    if condition is None:
        return lambda other: (-chain.solve(residual(other)), 0.0)
    drift = -chain.solve(2 * ring.step**2 * ring.gradients)
    _, by_path, by_log_beta = condition(ring)
    slope = np.vdot(by_path, drift) + by_log_beta

    def correction(other: Instanton) -> tuple[Array, float]:
        move = -chain.solve(residual(other))
        cooling = float(-(condition(other).value + np.vdot(by_path, move)) / slope)
        return move + cooling * drift, cooling

    return correction


def _size(move: Array, cooling: float, length: float) -> float:
    return max(float(np.linalg.norm(move, axis=1).max()) / length, abs(cooling))
