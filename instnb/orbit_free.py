"""The methods that need no instanton at the temperature itself."""

from collections.abc import Callable, Sequence
from functools import cache

from instnb import corrections
from instnb.dataset import Factor
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.limits import as_numbers
from instnb.methods import attempt, with_fit_error
from instnb.microcanonical import Barrier
from instnb.orbits import tabulate
from instnb.partition import log_tst_flux
from instnb.reaction import Reaction
from instnb.solver import FIT_SHARE, Solver, family_betas


def orbit_free_methods(
    reaction: Reaction, names: Sequence[str], reverse_barrier: float | None, rtol: float
) -> Callable[[float], dict[str, Factor]]:
    """A function from β to the factors of those `names` that are of this kind."""
    if reverse_barrier is not None and as_numbers(reverse_barrier, "reverse_barrier")[0] <= 0:
        raise InputError("reverse_barrier must be positive, in hartree")
    frequency = reaction.barrier_frequency
    barriers = cache(lambda: corrections.eckart_barriers(reaction, reverse_barrier))
    formulas: dict[str, Callable[[float], Factor]] = {
        "tst": lambda beta: Factor(0.0, 0.0),
        "wigner": lambda beta: Factor(corrections.log_wigner_factor(frequency, beta), 0.0),
        "eckart": lambda beta: attempt(
            lambda: corrections.log_eckart_factor(*barriers(), frequency, beta), 0.0
        ),
    }
    if "microcanonical" in names:
        formulas["microcanonical"] = _microcanonical(reaction, rtol)
    return lambda beta: {name: formulas[name](beta) for name in names if name in formulas}


def _microcanonical(reaction: Reaction, rtol: float) -> Callable[[float], Factor]:
    """The error is the change from a table of half as many orbits with half as many images."""
    solver = Solver(reaction, family_betas(reaction), FIT_SHARE * rtol)

    @cache
    def table(count: int) -> Barrier | Factor:
        try:
            return Barrier(solver.reaction, tabulate(solver, count))
        except (InstantonError, EvaluationError) as failure:
            return Factor(status=str(failure))

    def averaged(beta: float, count: int) -> Factor:
        barrier = table(count)
        if isinstance(barrier, Factor):
            return barrier
        return attempt(lambda: barrier.log_thermal_flux(beta) - log_tst_flux(solver.reaction, beta))

    def converged(beta: float) -> Factor:
        for count in (24, 48, 96):
            fine = averaged(beta, count)
            if fine.status != "ok":
                return fine
            error = abs(fine.log - averaged(beta, count // 2).log)
            if error <= rtol:
                return with_fit_error(Factor(fine.log, error), solver.fit_error())
        return Factor(status="the integral over orbits did not converge; use a larger rtol")

    return converged
