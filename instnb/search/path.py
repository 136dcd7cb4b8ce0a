"""What a fit needs to know of anything that is searched for on its surface."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from instnb.search.instantons import Search
from instnb.theory.instanton import Instanton
from instnb.units import Array


class Trace(NamedTuple):
    """The rings, or kinks, from which one result is made.

    `log_result` gives its logarithm, and `shares` weigh each ring's error in it. `wells` (m, D) are
    the minima, in bohr, with whose own fluctuations those of the rings are compared.
    """

    rings: tuple[Instanton, ...]
    shares: Array
    log_result: Callable[[], float]
    wells: Array


class Path(Protocol):
    """One state of a search. It is a value, so a step that is rejected is simply dropped."""

    @property
    def positions(self) -> list[Array]:
        """The curves (n, D), in bohr, along which this state needs the surface to be right."""

    @property
    def finished(self) -> bool:
        """Whether the search has arrived."""

    @property
    def stalled(self) -> bool:
        """Whether the search has trouble here, which closer data may cure."""

    def step(self, search: Search) -> Self:
        """The next state. That of a finished path is the same path, found on this surface."""

    def trace(self, search: Search) -> Trace | None:
        """What to check of a finished path, or None if no result is made from it."""
