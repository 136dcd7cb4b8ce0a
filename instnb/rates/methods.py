"""The table of methods. A new method is one function and one entry here."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

from instnb.errors import InputError
from instnb.rates import corrected, routes, uniform, wigner_eckart
from instnb.rates.dataset import Factor, Row
from instnb.rates.request import Orbit, Request


class OnOrbit(NamedTuple):
    """A method that makes ln(k Q_reactant) at β from one ring, and converges with its images.

    `finish` may amend the converged row, given its coarsest orbit. `require` raises what the method
    would be refused for, before any call is spent.
    `needs_potential` marks a method for which the ring alone is not enough.
    """

    log_flux: Callable[[Orbit, float], float]
    finish: Callable[[Orbit, Row], None] = lambda orbit, row: None
    require: Callable[[Request, float], None] = lambda request, beta: None
    needs_potential: bool = False


class WithoutOrbit(NamedTuple):
    """A method that needs no instanton at the temperature itself.

    `prepare` runs once for a request, and returns the function from β to the factor.
    """

    prepare: Callable[[Request], Callable[[float], Factor]]
    needs_potential: bool = False


class OverOrbits(NamedTuple):
    """The integral over the family of orbits.

    Out of a well it `passes_over` into the determinant route, or else ends at the lowest level.
    `lone` stands in for it where there is only one ring.
    """

    passes_over: bool = False
    lone: OnOrbit | None = None

    @property
    def needs_potential(self) -> bool:
        return self.lone is None


METHODS: dict[str, OnOrbit | WithoutOrbit | OverOrbits] = {
    "stability": OnOrbit(routes.stability_flux),
    "determinant": OnOrbit(routes.determinant_flux),
    "tst": WithoutOrbit(lambda request: lambda beta: Factor(0.0, 0.0)),
    "uniform": OverOrbits(passes_over=True, lone=OnOrbit(uniform.model_flux)),
    "corrected": OnOrbit(
        uniform.model_flux,
        finish=corrected.add_correction,
        require=corrected.require_possible,
        needs_potential=True,
    ),
    "wigner": WithoutOrbit(wigner_eckart.wigner_method),
    "eckart": WithoutOrbit(wigner_eckart.eckart_method),
    "microcanonical": OverOrbits(),
}
Kind = TypeVar("Kind")
DEFAULT_METHODS = ("stability", "determinant", "tst", "uniform")


def checked_methods(
    methods: str | Sequence[str] | None,
    known: Collection[str] = METHODS,
    default: Sequence[str] = DEFAULT_METHODS,
) -> tuple[str, ...]:
    """The names in `methods`, each once."""
    names = [methods] if isinstance(methods, str) else default if methods is None else methods
    unknown = [name for name in names if name not in tuple(known)]
    if unknown or not len(names):
        fault = f"unknown method {unknown[0]!r}" if unknown else "methods is empty"
        raise InputError(f"{fault}; choose from {', '.join(known)}")
    return tuple(dict.fromkeys(map(str, names)))


def of_kind(kind: type[Kind], names: Sequence[str]) -> dict[str, Kind]:
    """The methods of those names that are of that `kind`."""
    return {name: method for name in names if isinstance(method := METHODS[name], kind)}
