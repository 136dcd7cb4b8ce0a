"""The images of an orbit under symmetry: which are the same orbit, and how many others there are.

An operation permutes like atoms, and may invert the molecule. The images of a path over the saddle
number |G|/|H|, with G the reactant's operations and H those that leave the path as it is.
`symmetry_factor` is that count for the saddle, so an orbit stands for |H_saddle|/|H_orbit|.
"""

from collections.abc import Iterable

import numpy as np

from instnb.reaction.symmetry import Operation, keeps_masses, near_symmetries
from instnb.search.guesses import resample
from instnb.search.instantons import Search
from instnb.search.newton import extent, reach
from instnb.theory.chain import spring_forces
from instnb.theory.instanton import Instanton
from instnb.theory.rigid import laid_onto
from instnb.units import Array

# Two paths are one orbit within this share of its length, and within this harmonic action in ħ.
# Two minima that are closer than that have merged, and `soft_modes` refuses their rate.
_SAME_SHAPE, _SAME_ACTION = 0.2, 0.3


def copies(search: Search, ring: Instanton) -> float:
    """2 if `ring` has lost a mirror plane of the saddle, ½ if it has gained one, and so on."""
    if (frame := search.reaction.frame) is None or not frame.isolated:
        return 1.0
    own = sum(coincide(ring, image) for image in _images(search, ring, ring.path))
    return search.saddle_order / own


def distinct(search: Search, rings: Iterable[Instanton]) -> tuple[Instanton, ...]:
    """Those of `rings` that are neither an earlier one nor its image."""
    found: list[Instanton] = []
    for ring in rings:
        if not any(_is_image(search, known, ring.path) for known in found):
            found.append(ring)
    return tuple(found)


def _is_image(search: Search, ring: Instanton, path: Array) -> bool:
    """Whether `path` is `ring` or one of its images."""
    path = resample(path, len(ring.path))
    if search.reaction.frame is None or not search.reaction.frame.isolated:
        return coincide(ring, path)
    return any(coincide(ring, each) for each in _images(search, ring, path))


def isotopic_images(search: Search, ring: Instanton) -> list[Array]:
    """Images that exchange different isotopes. Each is a guess at an orbit of another action."""
    swaps = [each for each in search.symmetries if not keeps_masses(each.order, ring.masses)]
    images = (_image(ring, each, ring.positions) for each in swaps)
    return [image for image in images if not coincide(ring, image)]


def _images(search: Search, ring: Instanton, path: Array) -> list[Array]:
    """The images of `path` under all that might be a symmetry of `ring`, each laid onto it."""
    assert search.reaction.frame
    # Whatever leaves an orbit as it is, also in reverse, leaves its mean geometry as it is.
    possible = near_symmetries(ring.positions.mean(axis=0), search.reaction.frame.numbers)
    unique = {(*each.order, each.proper): each for each in [*possible, *search.symmetries]}
    positions = path / np.sqrt(ring.masses)
    true = [each for each in unique.values() if keeps_masses(each.order, ring.masses)]
    return [_image(ring, each, positions) for each in true]


def _image(ring: Instanton, operation: Operation, positions: Array) -> Array:
    """The image of a reaction that is its own reverse runs the other way, so both are tried."""
    image = operation.apply(positions) * np.sqrt(ring.masses)
    both = [laid_onto(each, ring.path, ring.masses) for each in (image, image[::-1])]
    return min(both, key=lambda each: float(np.linalg.norm(each - ring.path)))


def coincide(ring: Instanton, path: Array) -> bool:
    """Whether `path`, as it lies, is the orbit `ring`."""
    apart = path - ring.path
    if reach(apart, extent(ring.path)) > _SAME_SHAPE:
        return False
    forces = spring_forces(apart) + ring.step**2 * np.einsum("nij,nj->ni", ring.hessians, apart)
    return bool(abs(np.vdot(apart, forces)) / ring.step < _SAME_ACTION)
