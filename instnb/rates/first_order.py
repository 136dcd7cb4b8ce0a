"""Γ₁ of a ring or a kink, converged in the nodes of its derivatives and in its images."""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from instnb import limits
from instnb.errors import InputError, InstantonError
from instnb.potentials.base import Potential
from instnb.potentials.sampled import SampledPotential
from instnb.rates import derivatives
from instnb.rates.convergence import limit_and_error
from instnb.rates.derivatives import Node
from instnb.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint
from instnb.search.wells import at_rest
from instnb.theory.instanton import Instanton
from instnb.theory.next_order import Propagator, correction
from instnb.units import Array

LARGEST = 0.5
"""Beyond this |Γ₁| the series in ħ has failed."""
LARGEST_ERROR = 0.1
"""With a larger error, Γ₁ says nothing about the theory."""
# Each set of nodes contains the one before, so no call is wasted.
_NODE_COUNTS = (3, 5, 9, 17, 33)
# The last set doubles a cost that is high already, which only a larger error than this is worth.
_LARGE_ERROR = 0.03
# Two sets of nodes can agree by chance, so this share of the change before counts as error too.
# The first change has none before it, and counts several times.
_CHANCE, _FIRST_CHANGE = 0.03, 3
# A calculator's steps as a share of the fluctuations: long enough for its noise, short enough for
# the fifth derivatives. The longer steps show what either leaves.
_STEP, _TEST_STEP = 0.1, 0.15
# Images cost no calls, so they get the lesser share of the tolerance.
_IMAGE_SHARE = 0.25
# One Γ₁ takes a time of P² (D⁴ + overhead), of which this much is some minutes on one core.
_MOST_WORK, _OVERHEAD = 2e12, 500
# It holds V‴ on both halves of the ring and on one half again, and works on copies of a part.
_BYTES_PER_ELEMENT = 20

Path = TypeVar("Path", bound=Instanton)
Well = tuple[Potential, StationaryPoint]


class FirstOrder(NamedTuple):
    """Γ₁ and the estimate of its error, most of which is a change with its `cause`."""

    value: float
    error: float
    cause: str = "its nodes, steps or images"

    def require_certain(self, instead: str) -> None:
        """Refuse too large an error, in favour of the method `instead`."""
        if not self.error <= LARGEST_ERROR:
            raise InstantonError(
                f"the first correction is uncertain by {self.error:.2g}, since it changes with"
                f" {self.cause}; use the {instead} method"
            )


def require_derivatives(reaction: Reaction) -> Potential:
    """The surface of `reaction`, if its third and fourth derivatives can be trusted."""
    potential = reaction.potential
    if potential is None or (
        reaction.saddle.molecule and not isinstance(potential, SampledPotential)
    ):
        raise InputError(
            "the corrected method needs third and fourth derivatives, which saved points do not"
            " hold; build the reaction with its calculator"
        )
    return potential


def require_room(images: int, size: int) -> None:
    """Refuse the Γ₁ of a whole ring of `images` in `size` coordinates, for its memory or time."""
    needed = _BYTES_PER_ELEMENT * images * size**3
    limits.require_memory(needed, f"the third derivatives at {images} images")
    if images**2 * (size**4 + _OVERHEAD) > _MOST_WORK:
        raise InstantonError(
            f"the correction would take too long with {images} images of {size} coordinates;"
            " give a smaller number of images"
        )


def cost_note(subject: str, modes: int, wells: Sequence[StationaryPoint]) -> str:
    """What the correction of `subject` will ask of a calculator, with that many vibrations."""
    each, *in_wells = (2 * n * (n + 1) + 1 for n in [modes, *(len(w.curvatures) for w in wells)])
    least, usual, most = (
        2 * sum(in_wells) + each * (_NODE_COUNTS[0] + _NODE_COUNTS[n]) for n in (1, -2, -1)
    )
    return (
        f"Correcting {subject} takes about {least:,} to {usual:,} gradients, rarely {most:,},"
        " less any in the store"
    )


class Correction:
    """Γ₁ of one orbit with any number of images: its correction less that of its `wells`.

    A `closed` ring is compared with all its wells together, and a kink with their mean.
    A formula is differentiated at every image. A calculator is asked in the constructor, at more
    and more nodes along `path`, until Γ₁ changes by less than `tolerance`; a `coarse` copy of the
    path shows that more cheaply. `error` is what the nodes and their steps leave in Γ₁.
    """

    def __init__(
        self,
        potential: Potential,
        wells: Sequence[Well],
        path: Instanton,
        tolerance: float,
        closed: bool = True,
        coarse: Instanton | None = None,
    ) -> None:
        self._potential, self._closed, self._tolerance = potential, closed, tolerance
        self._wells = [(surface, well) for surface, well in wells if len(well.curvatures)]
        self._nodes: list[Node] = []
        self._well_nodes: list[Node] = []
        self.error, self.cause = 0.0, ""
        if isinstance(potential, SampledPotential):
            if potential.sampler.progress:
                subject = f"the rate at {path.temperature:.4g} K" if closed else "the splitting"
                modes = len(path.masses) - path.rigid_modes().shape[2]
                tqdm.write(cost_note(subject, modes, [well for _, well in wells]), sys.stderr)
            self.error = self._measure(Propagator(path, closed), coarse or path)

    def __call__(self, path: Instanton, weights: Array | None = None) -> float:
        """Γ₁ with the images of `path`. For `weights`, see `Propagator`."""
        return self._of_path(path, weights) - self._of_wells(path)

    def extrapolated(
        self, first: Sequence[Instanton], finer: Callable[[Instanton], Instanton]
    ) -> FirstOrder:
        """Γ₁ of infinitely many images, from the three `first` paths and, if need be, `finer` ones.

        The calls are spent by now, so a finer path that is out of reach only leaves a larger error.
        """
        paths, values = list(first), [self(path) for path in first]
        while True:
            value, error = limit_and_error(*values[-3:], images=[p.images for p in paths[-3:]])
            if error <= max(_IMAGE_SHARE * self._tolerance, self.error):
                break
            try:
                paths.append(finer(paths[-1]))
            except (InstantonError, InputError):
                break
            values.append(self(paths[-1]))
        cause = self.cause if self.error > error else "the number of images"
        return FirstOrder(value, error + self.error, cause)

    def _of_path(self, path: Instanton, weights: Array | None = None) -> float:
        return _summed(Propagator(path, self._closed, weights), self._potential, self._nodes)

    def _of_wells(self, path: Instanton) -> float:
        sums = [
            _summed(
                Propagator(at_rest(well, path), self._closed), surface, self._well_nodes[i : i + 1]
            )
            for i, (surface, well) in enumerate(self._wells)
        ]
        return sum(sums) / (1 if self._closed else len(sums))

    def _measure(self, propagator: Propagator, coarse: Instanton) -> float:
        """Place nodes along the propagator's path until they are enough, and return the error."""
        self._place_nodes(propagator, _NODE_COUNTS[0], _TEST_STEP)
        tested = self(coarse)
        self._place_nodes(propagator, _NODE_COUNTS[0], _STEP)
        values = [self._of_path(coarse)]
        step_error = abs(values[0] - self._of_wells(coarse) - tested)
        for count in _NODE_COUNTS[1:]:
            self._place_nodes(propagator, count, _STEP)
            values.append(self._of_path(coarse))
            *before, change = np.abs(np.diff(values))
            node_error = change + _CHANCE * before[-1] if before else _FIRST_CHANGE * change
            enough = _LARGE_ERROR if count == _NODE_COUNTS[-2] else 0
            if node_error < max(self._tolerance, step_error, enough):
                break
        self.cause = (
            "the number of points along the path at which the derivatives are taken"
            if node_error > step_error
            else "the step of the finite differences"
        )
        return float(node_error + step_error)

    def _place_nodes(self, propagator: Propagator, count: int, step: float) -> None:
        """Nodes at Chebyshev's points along the path. The store keeps those that are old."""
        self._well_nodes = [derivatives.well_node(*well, step) for well in self._wells]
        self._nodes = [
            derivatives.end_node(propagator.path, place, self._well_nodes)
            or derivatives.path_node(self._potential, propagator, place, step)
            for place in (1 - np.cos(np.pi * (np.arange(count) / (count - 1)))) / 2
        ]


def _summed(propagator: Propagator, potential: Potential, nodes: list[Node]) -> float:
    path = propagator.path
    along = (
        derivatives.interpolated(path, nodes) if nodes else derivatives.differenced(path, potential)
    )
    return float(sum(correction(propagator, *along)))
