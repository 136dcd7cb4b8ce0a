"""What a method is given: the user's request and, if it needs one, an orbit."""

from dataclasses import dataclass
from functools import cached_property

from instnb.errors import InputError
from instnb.limits import as_numbers
from instnb.rates.dataset import Row
from instnb.reaction import Reaction
from instnb.reaction.thermochemistry import log_rate, log_tst_flux, log_tunnelling_factor
from instnb.surrogate.solver import Solver
from instnb.theory import prefactors
from instnb.theory.instanton import Instanton


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `thermal_rates` that hold for every temperature."""

    reaction: Reaction
    images: int | None = None
    rtol: float = 0.01
    reverse_barrier: float | None = None

    def __post_init__(self) -> None:
        reverse = self.reverse_barrier
        if reverse is not None and as_numbers(reverse, "reverse_barrier")[0] <= 0:
            raise InputError("reverse_barrier must be positive, in hartree")

    def log_factor(
        self, own: Reaction, flux: float, beta: float, images: int | None = None
    ) -> float:
        """ln of the tunnelling factor, from ln(k Q_reactant) on the surface of `own`."""
        if not own.reactants:
            return log_tunnelling_factor(own, flux, beta, images)
        # A fit's rate goes with the fit's own reactant, since their errors cancel in the cold.
        classical = log_rate(self.reaction, log_tst_flux(self.reaction, beta), beta)
        return log_rate(own, flux, beta, images) - classical


class Orbit:
    """One ring, and what several methods share of it.

    `solver` found the ring, unless the user brought it. `reaction` is on the ring's own surface,
    and `row` collects what the methods learn beside their rates.
    """

    def __init__(self, request: Request, solver: Solver | None, ring: Instanton) -> None:
        self.request, self.solver, self.ring = request, solver, ring
        self.reaction = solver.reaction if solver else request.reaction
        self.row = Row({}, ring.images, ring.action, ring.energy)

    @cached_property
    def determinant_flux(self) -> float:
        """ln(k Q_reactant) by the determinant route."""
        return prefactors.determinant_flux(self.ring)
