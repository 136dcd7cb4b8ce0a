"""The product: finding the saddle that leads to it, and checking that a saddle does."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import connected_components

from instnb.errors import InputError
from instnb.potentials.atoms import check_atoms
from instnb.potentials.frame import Frame, unwrapped
from instnb.potentials.sampled import SampledPotential
from instnb.reaction import connection, matching, understood
from instnb.reaction.approach import refine_sampled
from instnb.reaction.stationary import StationaryPoint
from instnb.units import Array

if TYPE_CHECKING:
    from ase import Atoms

# In bohr: two refinements of one minimum agree this well, even along a soft mode.
_SAME_MINIMUM = 0.02
# In bohr: a step aside that is too long for refinement to take it back.
_OFF_RIDGE = 0.4


def product_frames(products: Sequence["Atoms"], saddle: "Atoms", search: bool) -> list[Frame]:
    """The frames of the `products`. In a `search` for the saddle, the reactant stands in for it."""
    if len(products) > (1 if search else 2):
        raise InputError(
            "give the product as one geometry, with its fragments side by side; with a saddle it"
            " may also be a list of two"
        )
    for atoms in products:
        check_atoms(atoms, "the product")
        understood.require_chosen(atoms, "product")
    symbols, wanted = [each for atoms in products for each in atoms.symbols], list(saddle.symbols)
    free = all(Frame.of(atoms).isolated for atoms in [saddle, *products])
    if products and symbols != wanted and (search or not free or sorted(symbols) != sorted(wanted)):
        raise InputError(
            f"the product has the atoms {' '.join(symbols)}, where {' '.join(wanted)} belong;"
            " list the same atoms, in the same order unless a free molecule's saddle is given"
        )
    if free or not products:
        return [Frame.of(atoms) for atoms in products]
    if len(products) > 1:
        raise InputError("with a cell or fixed atoms, give the product as one geometry")
    try:
        return [Frame.of(saddle).moved(unwrapped(products[0], saddle))]
    except InputError as error:
        other = "the reactant" if search else "the saddle"
        message = str(error).replace("the reactant", "the product").replace("the saddle", other)
        raise InputError(message) from error


def find_saddle(
    surface: SampledPotential, reactant: StationaryPoint, product: Frame
) -> tuple[Frame, StationaryPoint]:
    """The highest image of a band from `reactant` to `product`, and the saddle next to it."""
    from instnb.reaction.band import climbing_images

    start = surface.frame.moved(reactant.position)
    end = product.position
    if not _falls_apart(start, [product]):
        end = _minimum(surface, product).position
    if connection.same_place(start, end, _SAME_MINIMUM):
        raise InputError("the reactant and the product are the same minimum; check both geometries")
    for guess in _off_ridges(surface, reactant, climbing_images(surface, reactant.position, end)):
        try:
            top = refine_sampled(surface, guess, "saddle")
            _require_between(surface, top, start, start.moved(end))
        except InputError as error:
            failure = error
        else:
            return start.moved(guess), top
    raise InputError(
        f"the nudged elastic band found no saddle that joins the reactant and the product"
        f" ({str(failure).partition(';')[0]}); check that each atom has the same number in both and"
        " that no minimum lies between them, or give a guess of the saddle"
    ) from failure


def require_product(
    surface: SampledPotential,
    saddle: StationaryPoint,
    outward: Array,
    reactant: Frame,
    products: Sequence[Frame],
) -> None:
    """Refuse a saddle whose far side is not `products`. `reactant` has the saddle's numbering."""
    if _falls_apart(None if surface.fragments else reactant, products):
        # Where the fragments come to lie is no part of the reaction, so only their bonds count.
        for follow in (connection.beyond, connection.far_end):
            if matching.orders(products, follow(surface, saddle, outward))[0]:
                return
    else:
        (product,) = products
        if reactant.isolated:
            places = np.argsort(np.argsort(reactant.numbers, kind="stable"))
            order = np.argsort(product.numbers, kind="stable")[places]
            product = reactant.moved(product.positions[order].ravel())
        if connection.leads_to(surface, saddle, outward, _minimum(surface, product)):
            return
    end = connection.far_end(surface, saddle, outward)
    changes = understood.bonds_changed(reactant, end)
    conformer = reactant.isolated and matching.orders(products, end)[0]
    raise InputError(
        "the saddle leads out of the reactant, but not to the product"
        f"{': it ends in another conformer, with the same bonds' if conformer else ''} (it breaks"
        f" {changes['bonds_broken']} and forms {changes['bonds_formed']}); give another saddle, or"
        " leave out the product to compute this reaction"
    )


def _off_ridges(
    surface: SampledPotential, like: StationaryPoint, guesses: Iterable[Array]
) -> Iterator[Array]:
    """Each guess, and then a point beside it if the surface also falls off across the band."""
    for guess in guesses:
        yield guess
        top = replace(like, position=guess, hessian=surface(guess[None]).hessians[0])
        if (top.curvatures < 0).sum() > 1:
            across = top.modes[:, 1] / np.sqrt(top.masses)
            yield guess + _OFF_RIDGE * across / np.linalg.norm(across)


def _require_between(
    surface: SampledPotential, saddle: StationaryPoint, start: Frame, end: Frame
) -> None:
    """Refuse a saddle that changes other bonds than those that differ between the two ends."""
    direction = connection.unstable_direction(saddle)
    wanted = understood.kinds_changed(start, end)
    for follow in (connection.beyond, connection.far_end):
        sides = [follow(surface, saddle, sign * direction) for sign in (1, -1)]
        if understood.kinds_changed(*sides) == wanted:
            return
    raise InputError("its top is the saddle of a step in which other bonds change")


def _minimum(surface: SampledPotential, product: Frame) -> StationaryPoint:
    found = refine_sampled(surface, product.position, "product")
    understood.require_same_minimum(product, found.position, "product")
    return found


def _falls_apart(reactant: Frame | None, products: Sequence[Frame]) -> bool:
    """Whether the products are several free molecules, and no other shape of a bound `reactant`."""
    if len(products) > 1:
        return True
    if not products[0].isolated or connected_components(matching.bonds(products[0]))[0] == 1:
        return False
    return reactant is None or not matching.orders(products, reactant)[0]
