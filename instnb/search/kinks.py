"""The kink, the path of least action from one well to the other."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from instnb.errors import Failure, InstantonError
from instnb.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint, refine
from instnb.search import mirrors
from instnb.search.guesses import arc_lengths, resample
from instnb.search.instantons import Search
from instnb.search.newton import LINEAR, converge, extent, reach
from instnb.search.path import Trace
from instnb.search.wells import at_rest
from instnb.theory.instanton import residual
from instnb.theory.kink import Kink, log_splitting
from instnb.units import Array

# Of a kink's length: the longest step, and the last.
_LONGEST, _TOLERANCE = 0.1, 1e-9
_MOST_STEPS = 300
# Of the well's lowest curvature: a weaker stiffening is taken for none.
_WEAKEST = 1e-3
# Of a kink's length: the push off a symmetric path that is unstable.
_PUSH = 0.03
# In ħ. Over a lower ridge of the action, two mirror images are one broad path, and adding their
# harmonic weights would make it too heavy by a quarter or more.
_LEAST_RIDGE = 0.2


@dataclass(frozen=True, eq=False)
class Passage:
    """The search for a kink of that `duration` into the well `product`, as a `Path`."""

    guess: Array
    duration: float
    product: StationaryPoint
    kink: Kink | None = None
    stalled = False

    @property
    def positions(self) -> list[Array]:
        return [self.guess / np.sqrt(self.product.masses)]

    @property
    def finished(self) -> bool:
        return self.kink is not None

    def step(self, search: Search) -> "Passage":
        """The kink and the product on this surface, whose errors in the well then cancel."""
        old = self.product
        new = refine(
            search.potential, old.position, old.masses, "product", old.molecule, False, old.freedom
        )
        kink = find_kink(search, self.guess, self.duration)
        return replace(self, guess=kink.path, product=new, kink=kink)

    def trace(self, search: Search) -> Trace:
        """With ln Δ as the result."""
        assert self.kink is not None
        wells = [*search.reaction.reactants, self.product]
        result = partial(log_splitting, self.kink, [at_rest(well, self.kink) for well in wells])
        return Trace((self.kink,), np.ones(1), result, np.array([w.position for w in wells]))


def first_guess(reaction: Reaction, route: Array, images: int, duration: float) -> Array:
    """A mass-weighted path along `route` that is as fast at its middle as the energy allows."""
    points = route * np.sqrt(reaction.masses)
    arc = arc_lengths(points)
    times = duration * ((np.arange(images) + 0.5) / images - 0.5)
    covered = arc[-1] * (1 + np.tanh(2 * np.sqrt(2 * reaction.barrier) * times / arc[-1])) / 2
    return np.column_stack([np.interp(covered, arc, coordinate) for coordinate in points.T])


def retimed(kink: Kink, images: int, duration: float) -> Array:
    """A guess with other images, which spends any extra time at rest in the two wells."""
    extra = max(round((duration - kink.beta / 2) / (2 * kink.step)), 0)
    return resample(np.pad(kink.path, [(extra, extra), (0, 0)], mode="edge"), images)


def copies(search: Search, kink: Kink) -> float:
    """The number of kinks for each saddle. Only a centred kink shows if it is its own reverse."""
    places = np.arange(len(kink.path))
    centred = [np.interp(places + kink.delay / kink.step, places, each) for each in kink.path.T]
    return mirrors.copies(search, search.evaluate(np.column_stack(centred), kink.beta))


def require_apart(search: Search, kink: Kink, symmetric: Array) -> None:
    """Refuse a kink that has only just branched off the path near the guess `symmetric`."""
    ridge = (_stationary(search, symmetric, kink.beta / 2).action - kink.action) / 2
    if ridge < _LEAST_RIDGE:
        raise InstantonError(
            f"the kink has a lower symmetry than the saddle, but only {ridge:.2f} hbar of action"
            " parts it from its images, too little for harmonic vibrations across it; solve the"
            " Schrodinger equation for this motion instead"
        )


def find_kink(search: Search, guess: Array, duration: float) -> Kink:
    """The path of least action near `guess`, or the path at which the data end."""
    kink = _stationary(search, guess, duration)
    if not search.covers(kink.positions):
        return kink
    if not len(downhill := kink.even_chain().negative_directions()):
        return kink
    # The kinks to either side can be counted only if they are known to be images of each other.
    if search.symmetries and len(downhill) == 1:
        push = _PUSH * downhill[0] / reach(downhill[0], extent(kink.path))
        lower = _stationary(search, kink.path + push, duration)
        if not search.covers(lower.positions):
            return lower
        if not lower.even_chain().negative_modes() and copies(search, lower) > copies(search, kink):
            return lower
    raise InstantonError(
        "the kink is no minimum of the action, so paths of lower symmetry branch off it and carry"
        " the splitting; those are counted only if they are images of one, in a free molecule",
        kind=Failure.TOO_FEW_IMAGES,
    )


def _stationary(search: Search, guess: Array, duration: float) -> Kink:
    """Where the way down the action ends. It keeps any symmetry that `guess` has."""

    def evaluate(path: Array, beta: float) -> Kink:
        return Kink(**vars(search.evaluate(path, beta)))

    kink, stiffening = evaluate(guess, 2 * duration), 0.0
    weakest = _WEAKEST * search.reaction.reactants[0].curvatures[0]
    for _ in range(_MOST_STEPS):
        if not search.covers(kink.positions):
            return kink
        # Levenberg's method: stiffen every image until the step leads downhill.
        move = -kink.even_chain(stiffening).solve(residual(kink))
        size = reach(move, extent(kink.path))
        if size < (LINEAR**2 if stiffening else LINEAR):
            break
        trial = evaluate(kink.path + min(1, _LONGEST / size) * move, kink.beta)
        if trial.action < kink.action:
            kink, stiffening = trial, stiffening / 10 if stiffening > weakest else 0.0
        else:
            stiffening = max(10 * stiffening, weakest)
    return Kink(**vars(converge(evaluate, kink.path, kink.beta, _TOLERANCE)))
