"""Two wells of equal depth and a long enough kink between them, on a surface that is cheap."""

import numpy as np

from instnb.errors import InputError, InstantonError
from instnb.rates.convergence import first_images
from instnb.reaction import Reaction, second_well
from instnb.reaction.network import network
from instnb.search import kinks
from instnb.search.instantons import require_memory
from instnb.search.newton import extent
from instnb.search.wells import at_rest
from instnb.surrogate.fit import FIT_SHARE, Fit, Known, fit, with_known_data, with_node
from instnb.surrogate.surface import Surface
from instnb.theory.kink import Kink, log_splitting

# The first kink spends this many times 1/ω in the wells, with ω their lowest frequency.
_TIME_AT_REST = 6
# Its duration then grows by this factor, until the splitting changes by this share of rtol.
_LONGER, _TIME_SHARE = 1.4, 0.1
_MOST_LENGTHENINGS = 10
_NO_DATA = (
    "the saved points do not reach along the kink; run the splitting with the calculator, and save"
    " the reaction after that"
)


class DoubleWell:
    """The constructor finds the second well and refuses it if it is unequal; `settle` the kink.

    Then `reaction` and `minima` are on the cheap surface, and `kink` is coarse, but so long
    that the last lengthening changed the splitting by only `time_error`. `paths` counts the saddles
    between the two wells, each of which stands for `copies` kinks.
    """

    kink: Kink

    def __init__(self, reaction: Reaction) -> None:
        potential = reaction.potential
        if reaction.reactant is None or potential is None:
            raise InputError("a splitting needs a potential and one reactant, the first well")
        product, self._route = second_well.valley(reaction, potential)
        self.reaction, self.minima = reaction, [reaction.reactant, product]
        if isinstance(potential, Surface) and not potential.covers(self._route[-1:]):
            raise InputError(_NO_DATA)
        self.asymmetry, self.asymmetry_error = second_well.asymmetry(reaction, product)
        self.network = network(reaction, product)
        self.paths = reaction.symmetry_factor
        if reaction.automatic_symmetry:
            self.paths *= self.network.share
        self.copies = 1.0
        self.time_error = self.fit_error = 0.0

    def settle(self, rtol: float) -> None:
        """Find the kink, and let it last until the splitting no longer changes."""
        given = self.reaction
        crossing = extent(self._route * np.sqrt(given.masses)) / np.sqrt(2 * given.barrier)
        duration = crossing + _TIME_AT_REST / min(well.frequencies[0] for well in self.minima)
        images = first_images(given, 2 * duration)
        require_memory(8 * images, len(given.masses))
        guess = kinks.first_guess(given, self._route, images, duration)
        key, passage = (
            (given.masses.tobytes(), "kink"),
            kinks.Passage(guess, duration, self.minima[1]),
        )

        def attempt(known: Known) -> Fit:
            # The second well's Hessian is at hand, and the kink rests there.
            known = with_node(given, known, passage.product.position)
            return fit(given, known, {key: passage}, (FIT_SHARE - _TIME_SHARE) * rtol)

        found = with_known_data(given, attempt)
        if key in found.failures:
            raise found.failures[key]
        self._search, passage = found.search, found.paths[key].step(found.search)
        self.reaction, self.fit_error = found.search.reaction, found.errors[key]
        if not np.isfinite(self.fit_error):
            raise InstantonError(_NO_DATA)
        assert passage.kink is not None
        self.kink, self.minima = passage.kink, [self.reaction.reactants[0], passage.product]
        for _ in range(_MOST_LENGTHENINGS):
            # With the same time step, the error of the images cancels in the comparison.
            images += 2 * int(images * (_LONGER - 1) / 2)
            shorter, self.kink = self.kink, self._found(images, images * self.kink.step)
            self.time_error = abs(self.log_splitting(self.kink) - self.log_splitting(shorter))
            if self.time_error < _TIME_SHARE * rtol:
                self._count_copies()
                return
        raise InstantonError(
            "the splitting keeps changing as the path is given more time; use a larger rtol, and"
            " check that the derivatives are exact in both wells"
        )

    def with_images(self, images: int) -> Kink:
        """`kink` with another number of images."""
        return self._found(images, self.kink.beta / 2)

    def log_splitting(self, kink: Kink) -> float:
        """ln 2h of one path."""
        return log_splitting(kink, [at_rest(well, kink) for well in self.minima])

    def _count_copies(self) -> None:
        self.copies = kinks.copies(self._search, self.kink)
        if self.copies > 1:
            size = len(self.kink.path), self.kink.beta / 2
            over_the_saddle = kinks.first_guess(self.reaction, self._route, *size)
            kinks.require_apart(self._search, self.kink, over_the_saddle)

    def _found(self, images: int, duration: float) -> Kink:
        return kinks.find_kink(self._search, kinks.retimed(self.kink, images, duration), duration)
