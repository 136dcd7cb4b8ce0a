"""Safeguarded Newton steps towards a periodic orbit on the folded ring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instnb.errors import Failure, InstantonError
from instnb.theory.chain import Chain
from instnb.theory.instanton import Instanton, residual
from instnb.units import Array

# Evaluates the potential along a mass-weighted half ring at a given β.
Evaluator = Callable[[Array, float], Instanton]


class Linearised(NamedTuple):
    """A condition c = 0 that lets β vary: c, ∂c/∂x (P/2, D) and ∂c/∂ln β."""

    value: float
    by_path: Array
    by_log_beta: float


Condition = Callable[[Instanton], Linearised]
Corrector = Callable[[Instanton], tuple[Array, float]]

# All lengths are shares of the path's own.
COARSE = 1e-4
"""The tolerance of an orbit that serves as a guess, or shows a fit where it runs."""
LINEAR = 1e-3
"""A shorter step sees a linear problem."""
# No step is longer than this, and one that is shorter than that may be all noise.
_LONGEST, _NOISE = 0.2, 1e-6
# How often a step is shortened, or mixed with others, before it is given up.
_MOST_TRIES = 6


def extent(path: Array) -> float:
    """The length of a half ring."""
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def reach(move: Array, length: float) -> float:
    """How far the fastest image moves in `move` (P/2, D), over `length`."""
    return float(np.linalg.norm(move, axis=1).max() / length)


def drift(ring: Instanton, chain: Chain) -> Array:
    """dx/d ln β along the family of `ring`, whose even chain is given."""
    return -chain.solve(2 * ring.step**2 * ring.gradients)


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
        correction = _corrector(ring, condition)
        move, cooling = correction(ring)
        size = _size(move, cooling, length)
        if size < tolerance:
            return ring
        if size < LINEAR:
            tiny = size < max(_NOISE, 10 * tolerance)
            trial, left = _mixed_steps(evaluate, ring, correction, 1 if tiny else _MOST_TRIES)
            if left < tolerance:
                return trial
            if left < 0.75 * size:
                ring = trial
                continue
            if tiny:
                return ring
        damping = min(1.0, _LONGEST / size)
        for _ in range(_MOST_TRIES):
            trial = evaluate(ring.path + damping * move, ring.beta * np.exp(damping * cooling))
            # An instanton is a saddle, so its action cannot judge a step; the next step can.
            if (left := _size(*correction(trial), length)) < (1 - damping / 4) * size:
                break
            damping /= 3
        else:
            break
        if left < tolerance:
            return trial
        ring = trial
    raise InstantonError(
        "the instanton search did not converge; try more images", kind=Failure.TOO_FEW_IMAGES
    )


def _mixed_steps(
    evaluate: Evaluator, ring: Instanton, correction: Corrector, most: int
) -> tuple[Instanton, float]:
    """The best ring after a Newton step and, if that gains little, Anderson's mixing of steps.

    Estimated Hessians can be far off along a soft mode, where no damping would help.
    Returns the size of the step that remains, too.
    """
    length = extent(ring.path)
    states: list[Array] = []
    steps: list[Array] = []
    tried: list[tuple[Instanton, float]] = []
    while True:
        move, cooling = correction(ring)
        tried.append((ring, _size(move, cooling, length)))
        if len(steps) == most or not 0.2 * tried[0][1] <= tried[-1][1] < 100 * LINEAR:
            return min(tried, key=lambda attempt: attempt[1])
        states.append(np.append(ring.path, length * np.log(ring.beta)))
        steps.append(np.append(move, length * cooling))
        by_state, by_step = np.diff(states, axis=0).T, np.diff(steps, axis=0).T
        shares = np.linalg.lstsq(by_step, steps[-1], rcond=1e-8)[0]
        change = steps[-1] - (by_state + by_step) @ shares
        path = ring.path + change[:-1].reshape(ring.path.shape)
        ring = evaluate(path, ring.beta * np.exp(change[-1] / length))


def _corrector(ring: Instanton, condition: Condition | None) -> Corrector:
    """Newton's step in the path and in ln β for any ring, with the Jacobian of this one."""
    chain = ring.even_chain()
    if condition is None:
        return lambda other: (-chain.solve(residual(other)), 0.0)
    change = drift(ring, chain)
    _, by_path, by_log_beta = condition(ring)
    slope = np.vdot(by_path, change) + by_log_beta

    def correction(other: Instanton) -> tuple[Array, float]:
        move = -chain.solve(residual(other))
        cooling = float(-(condition(other).value + np.vdot(by_path, move)) / slope)
        return move + cooling * change, cooling

    return correction


def _size(move: Array, cooling: float, length: float) -> float:
    return max(reach(move, length), abs(cooling))
