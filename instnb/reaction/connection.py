"""Which way down from a saddle leads to the reactant, if either does."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from instnb.errors import ConformerError, EvaluationError, InputError
from instnb.potentials.atoms import stretches
from instnb.potentials.base import Potential
from instnb.potentials.electrons import OWN_STATE
from instnb.potentials.frame import Frame, nearest_images
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import matching
from instnb.reaction.approach import refine_sampled
from instnb.reaction.stationary import StationaryPoint, descend
from instnb.units import ANGSTROM_PER_BOHR, KJ_PER_MOL_PER_HARTREE, Array

_MOLECULAR_STRIDE = 0.15
# In inverse distances (bohr⁻¹), in hartree and in bohr.
_SAME_SHAPE, _SAME_ENERGY, _SAME_PLACE = 3e-3, 1e-4, 0.3
# After this many steps down A and B have their own bonds, or at the latest after that many.
_STEPS_APART = (15, 60)
# In bohr: a bond has settled if going this much further as in the last step would not change it.
_AHEAD = 2.0
_NOT_CONNECTED = (
    "the saddle does not lead out of the reactant: neither way down from it ends there;"
    " give the minimum next to this saddle, or the saddle next to this reactant"
)


class Exit(NamedTuple):
    """A way down from a molecule's saddle that leads to the reactants.

    `outward` points against it, and `end` is how far it was followed. Each of `orders` gives
    the saddle's index for one atom of the reactants after another.
    """

    outward: Array
    end: Frame
    orders: list[np.ndarray]


def unstable_direction(saddle: StationaryPoint) -> Array:
    """The unstable mode as a unit vector in plain coordinates, its largest entry positive."""
    direction = saddle.modes[:, 0] / np.sqrt(saddle.masses)
    sign = np.sign(direction[np.argmax(np.abs(direction))])
    return np.asarray(sign * direction / np.linalg.norm(direction))


def slides_to(
    potential: Potential, start: Array, reactant: StationaryPoint, saddle: StationaryPoint
) -> bool:
    """Whether the way down from `start` on a model's surface ends at `reactant`."""
    distance = float(np.linalg.norm(saddle.position - reactant.position))
    # An open channel has no bottom, and a surface may be undefined far along it.
    with suppress(InputError, EvaluationError), np.errstate(all="ignore"):
        hessian = potential(start[None]).hessians[0]
        for point in descend(potential, start, hessian, False, False, distance / 25):
            if np.linalg.norm(point - reactant.position) < distance / 25:
                return True
    return False


def model_exit(potential: Potential, reactant: StationaryPoint, saddle: StationaryPoint) -> Array:
    """The unstable direction that points away from `reactant`."""
    direction, away = unstable_direction(saddle), saddle.position - reactant.position
    for outward in sorted([direction, -direction], key=lambda d: -float(d @ away)):
        start = saddle.position - outward * np.linalg.norm(away) / 50
        if slides_to(potential, start, reactant, saddle):
            return outward
    raise InputError(_NOT_CONNECTED)


def molecule_exits(
    surface: SampledPotential, reactant: StationaryPoint, saddle: StationaryPoint
) -> Iterator[Exit]:
    """The ways down to a free molecule, in any orientation and with its atoms in any order.

    There is at least one. The second is followed only if it is asked for.
    """
    given, found = surface.frame.moved(reactant.position), False
    for outward, point in _arrivals(surface, reactant, saddle, partial(_same_shape, given)):
        end, found = given.moved(point), True
        yield Exit(outward, end, matching.orders([given], end)[0])
    if not found:
        raise _other_conformer(surface, reactant, saddle) or InputError(_NOT_CONNECTED)


def bimolecular_exits(
    surface: SampledPotential, parts: Sequence[Frame], saddle: StationaryPoint
) -> Iterator[Exit]:
    """The same for the ways on which the saddle falls apart into the molecules `parts`."""
    direction, found = unstable_direction(saddle), False
    for steps in _STEPS_APART:
        for outward in (direction, -direction):
            *_, point = islice(_way_down(surface, saddle, -outward), steps)
            end = surface.frame.moved(point)
            if orders := matching.orders(parts, end)[0]:
                found = True
                yield Exit(outward, end, orders)
        if found:
            return
    raise InputError(_NOT_CONNECTED)


def anchored_exit(
    surface: SampledPotential, reactant: StationaryPoint, saddle: StationaryPoint
) -> tuple[Array, StationaryPoint]:
    """With fixed atoms or a cell: the way out of `reactant`, and the minimum next to the saddle.

    That is `reactant`, unless a lattice vector or another symmetry lies between the two.
    """
    frame, equivalent = surface.frame, []
    for outward, point in _arrivals(surface, reactant, saddle):
        moves = point - reactant.position
        left = _left_over(frame, moves)
        if np.abs(left).max() < _SAME_PLACE:
            if np.abs(moves).max() < _SAME_PLACE:
                return outward, reactant
            return outward, replace(reactant, position=point - left.ravel())
        misfit = np.linalg.norm(1 / frame.distances(point) - 1 / frame.distances(reactant.position))
        equivalent.append((misfit, outward, point))
    if not equivalent:
        raise InputError(_NOT_CONNECTED)
    _, outward, point = min(equivalent, key=lambda each: each[0])
    return outward, refine_sampled(surface, point, "reactant")


def far_end(surface: SampledPotential, saddle: StationaryPoint, outward: Array) -> Frame:
    """Where the way down along `outward` comes to rest, with the saddle's numbering.

    It takes gradients only, so symmetry may leave it on a ridge. Fragments that drift apart
    are followed for a limited number of steps.
    """
    *_, point = islice(_way_down(surface, saddle, outward, False), _STEPS_APART[-1])
    return surface.frame.moved(point)


def beyond(surface: SampledPotential, saddle: StationaryPoint, outward: Array) -> Frame:
    """The first point on the way to `far_end` at which no bond is about to break or form."""
    frame, before = surface.frame, saddle.position
    way = islice(_way_down(surface, saddle, outward, False), _STEPS_APART[0])
    for step, point in enumerate(way):
        now = stretches(frame, point)
        with np.errstate(invalid="ignore"):  # an atom's distance from itself is infinite
            slope = (now - stretches(frame, before)) / np.linalg.norm(point - before)
        if step > 1 and np.array_equal(now < matching.BOND, now + _AHEAD * slope < matching.BOND):
            break
        before = point
    return frame.moved(point)


def leads_to(
    surface: SampledPotential, saddle: StationaryPoint, outward: Array, minimum: StationaryPoint
) -> bool:
    """Whether the way down along `outward` ends at `minimum`, in any order of a free molecule."""
    goal = surface.frame.moved(minimum.position)

    def arrived(point: Array) -> bool:
        return _same_shape(goal, point) if goal.isolated else same_place(goal, point)

    return any(True for _ in _arrivals(surface, minimum, saddle, arrived, [-outward]))


def same_place(frame: Frame, point: Array, within: float = _SAME_PLACE) -> bool:
    """Whether each atom at `point` is where `frame` has it, but for a motion of the whole."""
    if frame.isolated:
        left = matching.overlay(frame.place(point), frame.positions, 1)[1]
    else:
        left = _left_over(frame, point - frame.position)
    return bool(np.abs(left).max() < within)


def _same_shape(frame: Frame, point: Array) -> bool:
    return matching.orders([frame], frame.moved(point))[1] < _SAME_SHAPE * len(frame.numbers)


def _left_over(frame: Frame, move: Array) -> Array:
    """What remains of a `move` of the free atoms without lattice vectors and a common shift."""
    moves = move.reshape(-1, 3)
    return nearest_images(moves - moves[0] * bool(frame.freedom.shifts), frame.cell)


def _arrivals(
    surface: SampledPotential,
    reactant: StationaryPoint,
    saddle: StationaryPoint,
    confirm: Callable[[Array], bool] = lambda point: True,
    ways: Sequence[Array] = (),
) -> Iterator[tuple[Array, Array]]:
    """Each way out and its first point with the reactant's energy and distances, likelier first."""

    def shape(point: Array) -> Array:
        return 1 / surface.frame.distances(point).ravel()

    def gap(outward: Array) -> float:
        return float(np.linalg.norm(shape(saddle.position - 0.1 * outward) - target))

    target, direction, found = shape(reactant.position), unstable_direction(saddle), False
    level = _SAME_ENERGY + surface.sampler.noise.energy_gap
    # To see a ridge takes a Hessian, so both ways are first tried without.
    for past_ridges in (False, True):
        for outward in sorted(ways or [direction, -direction], key=gap):
            with suppress(InputError):
                for point in _way_down(surface, saddle, -outward, past_ridges):
                    height = surface(point[None], hessians=False).energies[0] - reactant.energy
                    if height < -level:
                        break
                    misfit = np.abs(np.sort(shape(point)) - np.sort(target)).max()
                    if height < level and misfit < _SAME_SHAPE and confirm(point):
                        found = True
                        yield outward, point
                        break
        if found:
            return


def _other_conformer(
    surface: SampledPotential, reactant: StationaryPoint, saddle: StationaryPoint
) -> ConformerError | None:
    """The error to raise if a way down ends at a minimum with the reactant's bonds."""
    given, ends = surface.frame.moved(reactant.position), []
    for sign in (1, -1):
        with suppress(InputError):
            *_, point = _way_down(surface, saddle, sign * unstable_direction(saddle))
            orders, misfit = matching.orders([given], given.moved(point))
            ends += [(misfit, point)] if orders else []
    if not ends:
        return None
    point = min(ends, key=lambda each: each[0])[1]
    rise = reactant.energy - surface(point[None], hessians=False).energies[0]
    minimum = surface.atoms.copy()
    minimum.info.pop(OWN_STATE, None)
    minimum.positions = point.reshape(-1, 3) * ANGSTROM_PER_BOHR
    return ConformerError(
        "the saddle does not lead out of the reactant but out of another conformer, with the same"
        f" bonds; the reactant lies {abs(rise) * KJ_PER_MOL_PER_HARTREE:.2f} kJ/mol"
        f" {'above' if rise > 0 else 'below'} it; give that minimum as the reactant and, if the"
        " conformers are in equilibrium, multiply its rate by its share of the population",
        minimum=minimum,
    )


def _way_down(
    potential: Potential, saddle: StationaryPoint, direction: Array, past_ridges: bool = True
) -> Iterator[Array]:
    """Points down to a minimum, past any ridge on which symmetry would leave the descent."""
    top = saddle
    for _ in range(3):
        start = top.position + 0.1 * direction
        for point in descend(
            potential, start, top.hessian, True, True, _MOLECULAR_STRIDE, top.freedom
        ):
            yield point
        if not past_ridges:
            return
        (energy,), _, (hessian,) = potential(point[None])
        top = replace(saddle, position=point, energy=energy, hessian=hessian)
        if top.curvatures[0] > 0:
            return
        direction = unstable_direction(top)
