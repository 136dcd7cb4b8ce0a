"""The table of methods. A new method is one function and one entry here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from instnb.errors import InputError
from instnb.rates import corrected, microcanonical, routes, uniform, wigner_eckart
from instnb.rates.dataset import Factor, Row
from instnb.rates.request import Orbit, Request
from instnb.reaction import Reaction
from instnb.search.continuation import anchor_beta


class OnOrbit(NamedTuple):
    """A method that makes ln(k Q_reactant) at β from one ring, and converges with its images.

    `orbit_beta` is the period of the ring that serves the rate at β. `judge` may amend the
    finished row, and `require` raises what it would be refused for before any call is spent.
    `needs_potential` marks a method for which the ring alone is not enough.
    """

    log_flux: Callable[[Orbit, float], float]
    orbit_beta: Callable[[Reaction, float], float] = lambda reaction, beta: beta
    judge: Callable[[Request, Row, float], None] = lambda request, row, beta: None
    require: Callable[[Request, float], None] = lambda request, beta: None
    needs_potential: bool = False


class WithoutOrbit(NamedTuple):
    """A method that needs no instanton at the temperature itself.

    `prepare` runs once for a request, and returns the function from β to the factor.
    """

    prepare: Callable[[Request], Callable[[float], Factor]]
    needs_potential: bool = False


METHODS: dict[str, OnOrbit | WithoutOrbit] = {
    "stability": OnOrbit(routes.stability_flux),
    "determinant": OnOrbit(routes.determinant_flux),
    "tst": WithoutOrbit(lambda request: lambda beta: Factor(0.0, 0.0)),
    "uniform": OnOrbit(uniform.uniform_flux, anchor_beta),
    "corrected": OnOrbit(
        corrected.corrected_flux,
        judge=corrected.judge,
        require=corrected.require_possible,
        needs_potential=True,
    ),
    "wigner": WithoutOrbit(wigner_eckart.wigner_method),
    "eckart": WithoutOrbit(wigner_eckart.eckart_method),
    "microcanonical": WithoutOrbit(microcanonical.thermal_average, needs_potential=True),
}
DEFAULT_METHODS = ("stability", "determinant", "tst", "uniform")


def checked_methods(methods: str | Sequence[str] | None) -> tuple[str, ...]:
    """The names in `methods`, each once."""
    names = (
        [methods] if isinstance(methods, str) else DEFAULT_METHODS if methods is None else methods
    )
    unknown = [name for name in names if name not in tuple(METHODS)]
    if unknown or not len(names):
        fault = f"unknown method {unknown[0]!r}" if unknown else "methods is empty"
        raise InputError(f"{fault}; choose from {', '.join(METHODS)}")
    return tuple(dict.fromkeys(map(str, names)))


def by_kind(names: Sequence[str]) -> tuple[dict[str, OnOrbit], dict[str, WithoutOrbit]]:
    """The methods of those names that need a ring, and those that do not."""
    return (
        {name: method for name in names if isinstance(method := METHODS[name], OnOrbit)},
        {name: other for name in names if isinstance(other := METHODS[name], WithoutOrbit)},
    )
