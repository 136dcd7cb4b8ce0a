"""One way to ask for instantons, whatever a point on the surface costs."""

import warnings
from collections.abc import Sequence

import numpy as np

from instnb import limits
from instnb.errors import ExtrapolationWarning, InputError, InstantonError
from instnb.family import crossover_beta
from instnb.instanton import Instanton
from instnb.newton import converge
from instnb.potentials.base import Potential
from instnb.potentials.fitted import REACH, FittedSurface
from instnb.potentials.sampled import SampledPotential
from instnb.potentials.updated import GuidedPotential
from instnb.reaction import Reaction
from instnb.refinement import coarse_images, fit_errors, refine_fit
from instnb.sampling import nodes
from instnb.search import Search, evaluator
from instnb.units import to_beta

# For a search with a calculator's own gradients, as a fraction of the path's length.
_DIRECT_TOLERANCE = 2e-6
# The accuracy in ln k of a fit that only has to steer such a search.
_GUIDE_ERROR = 0.3


class Solver:
    """Finds instantons on a formula, on a fit, or on a calculator's own surface.

    With a calculator, the constructor grows a fit along the orbits at `betas` until it adds
    less than `rtol` to their rates, and `reaction` is the reaction on that fit. With
    `rtol=None` the fit only steers, and every image gets the calculator's own derivatives.
    """

    def __init__(self, reaction: Reaction, betas: Sequence[float], rtol: float | None) -> None:
        if not isinstance(reaction, Reaction):
            raise InputError(f"reaction must be an instnb.Reaction, not {type(reaction).__name__}")
        self._betas = sorted({beta for beta in betas if beta > crossover_beta(reaction.saddle)})
        self._direct: Potential | None = None
        self._fit_errors: dict[float, float] | None = None
        if isinstance(reaction.potential, SampledPotential) and self._betas:
            self.search = refine_fit(reaction, self._betas, rtol or _GUIDE_ERROR)
            self._direct = None if rtol else reaction.potential
        else:
            self.search = Search(reaction)
        self.reaction = reaction if self._direct else self.search.reaction

    def at_beta(self, beta: float, images: int, start: Instanton | None = None) -> Instanton:
        """The verified instanton at `beta`. `start` is the same orbit with other images."""
        return self._finish(self.search.at_beta(beta, images, start, verify=not self._direct))

    def at_energy(self, energy: float, images: int | None = None) -> Instanton:
        """The verified instanton of that tunnelling energy, on the formula or the fit."""
        return self._finish(self.search.at_energy(energy, images))

    def fit_error(self, beta: float | None = None) -> float:
        """The error that a fit adds to ln k at one of the constructor's `betas`, or the largest."""
        if not isinstance(self.reaction.potential, FittedSurface):
            return 0.0
        if self._fit_errors is None:
            rings = []
            for each in self._betas:
                try:
                    rings.append(
                        self.search.at_beta(each, coarse_images(self.reaction, each), verify=False)
                    )
                except InstantonError:
                    continue
            errors = fit_errors(self.reaction, rings)
            self._fit_errors = {r.beta: float(e) for r, e in zip(rings, errors, strict=True)}
        if beta is None:
            return max(self._fit_errors.values(), default=np.inf)
        return self._fit_errors.get(beta, np.inf)

    def _finish(self, ring: Instanton) -> Instanton:
        surface = self.search.reaction.potential
        if self._direct and surface:
            exact = evaluator(self.reaction, self._direct)
            guided = evaluator(self.reaction, GuidedPotential(self._direct, surface))
            path = converge(guided, ring.path, ring.beta, _DIRECT_TOLERANCE).path
            return self.search.verified(exact(path, ring.beta))
        if isinstance(surface, FittedSurface) and surface.gaps(nodes(ring)[0]).max() > REACH:
            message = (
                f"the path at {ring.temperature:.4g} K leaves the data of the fitted surface;"
                " compute reference points for this temperature and these masses"
            )
            warnings.warn(message, ExtrapolationWarning, stacklevel=2)
            raise InstantonError(message)
        return ring


def find_instanton(
    reaction: Reaction,
    temperature: float | None = None,
    images: int | None = None,
    *,
    energy: float | None = None,
) -> Instanton:
    """The instanton at a `temperature` in kelvin, or at a tunnelling `energy` in hartree.

    `images` is P, the number on the whole ring; the default resolves the path well. With a
    calculator, a given P at a temperature has its own gradient and Hessian at every image, and
    anything else comes from the fitted surface. Raises `InstantonError` if there is none.
    """
    if (temperature is None) == (energy is None):
        raise InputError("give either a temperature or an energy")
    if np.ndim(energy if temperature is None else temperature):  # type: ignore[arg-type]
        raise InputError("give one temperature or energy; thermal_rates takes a list")
    if images is not None:
        limits.check_images(images, len(reaction.masses))
    if temperature is not None:
        beta = to_beta(limits.as_temperatures(temperature)[0])
        solver = Solver(reaction, [beta], None if images else 0.01)
        return solver.at_beta(beta, images or 4 * coarse_images(reaction, beta))
    target = float(limits.as_numbers(energy or 0.0, "energy")[0])
    return Solver(reaction, family_betas(reaction), 0.01).at_energy(target, images)


def family_betas(reaction: Reaction) -> list[float]:
    """Orbits that span the barrier from its top to its foot, for a fit to grow along."""
    return [crossover_beta(reaction.saddle) * ratio for ratio in (1.05, 1.2, 1.5, 2, 3, 5)]
