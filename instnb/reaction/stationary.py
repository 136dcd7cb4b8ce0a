"""Refining and checking minima and saddles."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instnb.errors import EvaluationError, InputError
from instnb.potentials.base import Potential
from instnb.potentials.noise import Noise
from instnb.potentials.sampled import SampledPotential
from instnb.theory.rigid import FREE, Freedom, internal_basis
from instnb.units import Array

_MAX_STEPS = 300
# A floppy cluster takes some hundreds of steps from a rough guess to its minimum.
_MAX_MINIMISING = 1000
# A calculator's gradient is trusted to this size, in hartree per bohr.
CALCULATOR_GRADIENT = 3e-6
# A calculator's energy is trusted to this size, in hartree.
_CALCULATOR_ENERGY = 1e-7
# In bohr. The quadratic model holds over so short a step, so a miss in its energy is noise.
_LEAST_RADIUS = 1e-4
# Rounding leaves up to this share of a total energy, which is a sum of many terms.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class StationaryPoint:
    """A minimum or saddle: `position` (D,) in bohr and its plain `hessian` (D, D).

    `masses` has one entry per coordinate. A `molecule` has the rigid modes that `freedom`
    names, which are left out of `curvatures`, `frequencies` and `modes`.
    """

    position: Array
    energy: float
    hessian: Array
    masses: Array
    molecule: bool = False
    freedom: Freedom = FREE

    @property
    def weighted_position(self) -> Array:
        """The position in mass-weighted coordinates."""
        return self.position * np.sqrt(self.masses)

    @property
    def curvatures(self) -> Array:
        """Eigenvalues ω² of the mass-weighted Hessian, ascending."""
        return self._spectrum[0]

    @property
    def modes(self) -> Array:
        """Mass-weighted normal modes as columns, in the order of `curvatures`."""
        return self._spectrum[1]

    @property
    def frequencies(self) -> Array:
        """The real angular frequencies in atomic units, ascending."""
        return np.sqrt(self.curvatures[self.curvatures > 0])

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        root = np.sqrt(self.masses)
        basis = _basis(self.weighted_position, self.masses, self.freedom if self.molecule else None)
        values, vectors = np.linalg.eigh(basis.T @ (self.hessian / np.outer(root, root)) @ basis)
        return values, basis @ vectors


def shares(
    points: Sequence[StationaryPoint], values: np.ndarray, order: Sequence[int]
) -> list[Array]:
    """`values`, one for each of the saddle's atoms, shared out among `points` in that `order`."""
    ends = np.cumsum([len(point.masses) // 3 for point in points], dtype=int)
    return np.split(values[list(order)] if len(order) else values, ends)[:-1]


def with_masses(
    points: Sequence[StationaryPoint], masses: Array, order: Sequence[int] = ()
) -> tuple[StationaryPoint, ...]:
    """The molecules `points` with their `shares` of the saddle's `masses`."""
    each = zip(points, shares(points, masses[::3], order), strict=True)
    return tuple(replace(point, masses=share.repeat(3)) for point, share in each)


def refine(
    potential: Potential,
    guess: Array,
    masses: Array,
    name: str,
    molecule: bool,
    costly: bool,
    freedom: Freedom = FREE,
    polish: Callable[[Array, Array], Array] = lambda point, hessian: point,
) -> StationaryPoint:
    """Move to the stationary point near `guess` and check its order, which `name` sets.

    `name` is "saddle" or anything else for a minimum. On a `costly` potential the Hessian is
    updated from gradients on the way, and computed again only if the point has moved. Before
    that, `polish` may improve the point, given the last Hessian.
    """
    order = int(name == "saddle")
    point, rigid = guess, freedom if molecule else None
    subject = f"the {name} guess"
    for attempt in range(8):
        start = point
        (energy,), (gradient,), (hessian,) = potential(start[None])
        if attempt == 0:
            given = StationaryPoint(start, float(energy), hessian, masses, molecule, freedom)
            _refuse_wrong_kind(potential, given, gradient, name)
        *_, point = _walk(potential, start, hessian, order, rigid, costly, subject)
        if not costly or np.abs(point - start).max() < 2e-5:
            end = StationaryPoint(point, float(energy), hessian, masses, molecule, freedom)
            if order or not attempt or end.curvatures[0] > 0:
                break
            # Symmetry has held a rough guess on a ridge, so step off it.
            down = end.modes[:, 0] / np.sqrt(masses)
            aside = point + 0.1 * down / np.linalg.norm(down)
            *_, point = _walk(potential, aside, hessian, order, rigid, costly, subject)
        point = polish(point, hessian)
    else:
        raise InputError(f"the {name} moves on after each of 8 Hessians; give a closer guess")
    energies, _, hessians = potential(point[None], hessians=not costly)
    found = StationaryPoint(
        point, float(energies[0]), hessian if costly else hessians[0], masses, molecule, freedom
    )
    check_order(found, name)
    return found


def _refuse_wrong_kind(
    potential: Potential, guess: StationaryPoint, gradient: Array, name: str
) -> None:
    """Refuse a guess next to a stationary point of another order; who knows where it would lead."""
    curvatures, modes, root = guess.curvatures, guess.modes, np.sqrt(guess.masses)
    if (curvatures < 0).sum() == (name == "saddle") or not curvatures.all():
        return
    step = -modes @ (modes.T @ (gradient / root) / curvatures) / root
    if guess.molecule:
        near = np.abs(step).max() < 0.05
    else:
        near = False
        with suppress(EvaluationError), np.errstate(all="ignore"):
            change = potential((guess.position + step)[None]).hessians[0] - guess.hessian
            relative = modes.T @ (change / np.outer(root, root)) @ modes / curvatures
            near = np.abs(np.diag(relative)).max() < 0.3
    if near:
        check_order(guess, name)


def check_order(point: StationaryPoint, name: str) -> None:
    """Raise unless a "saddle" has one unstable mode, and anything else none."""
    curvatures = point.curvatures
    if len(curvatures) and np.abs(curvatures).min() <= 1e-9 * np.abs(curvatures).max():
        raise InputError(
            f"the {name} has a direction without curvature, where harmonic theory fails; remove"
            " that coordinate, use Reaction.from_ase for a free molecule, or give reactant=None"
            " for an open channel"
        )
    unstable = int((curvatures < 0).sum())
    if name != "saddle" and unstable:
        raise InputError(
            f"the {name} is not a minimum: it has {unstable} imaginary frequencies;"
            " displace it along them and optimise it again"
        )
    if name == "saddle" and unstable == 0:
        raise InputError("the saddle is a minimum; give a guess near the top of the barrier")
    if name == "saddle" and unstable > 1:
        raise InputError(
            f"the saddle is of second order or higher ({unstable} imaginary frequencies);"
            " displace it along the extra modes and give a first-order saddle"
        )


def check_barrier(reactants: Sequence[StationaryPoint], saddle: StationaryPoint) -> None:
    """Raise unless the saddle lies above a bound reactant. That of A + B may be submerged."""
    barrier = saddle.energy - sum(reactant.energy for reactant in reactants)
    if len(reactants) == 1 and barrier <= 0:
        raise InputError(
            f"the saddle lies {-barrier:.3g} hartree below the reactant, so there is no barrier;"
            " check both geometries, or start from the minimum next to the saddle"
        )


def descend(
    potential: Potential,
    start: Array,
    hessian: Array,
    molecule: bool,
    costly: bool,
    stride: float,
    freedom: Freedom = FREE,
) -> Iterator[Array]:
    """Points on the way downhill from `start`, at most `stride` bohr apart, down to a minimum."""
    return _walk(
        potential, start, hessian, 0, freedom if molecule else None, costly, "the way down", stride
    )


def _walk(
    potential: Potential,
    point: Array,
    hessian: Array,
    order: int,
    freedom: Freedom | None,
    costly: bool,
    subject: str,
    stride: float | None = None,
) -> Iterator[Array]:
    """Trust-region Newton steps, uphill along the lowest `order` modes and downhill otherwise."""
    (energy,), (gradient,), _ = potential(point[None], hessians=False)
    radius = stride or 0.1
    longest = stride or (0.3 if freedom else np.inf)
    last_length = np.inf
    measured = potential.sampler.noise if isinstance(potential, SampledPotential) else Noise()
    converged = max(CALCULATOR_GRADIENT, measured.largest_gradient)
    least_energy = max(_CALCULATOR_ENERGY, measured.energy_gap)
    # Far from a minimum, an update that allows negative curvatures invents them and crawls.
    minimising = costly and order == 0 and stride is None
    update = _bfgs_update if minimising else _bofill_update
    steps = _MAX_MINIMISING if minimising else _MAX_STEPS
    for _ in range(steps):
        yield point
        basis = _basis(point, np.ones(len(point)), freedom)
        if basis.size == 0 or (costly and np.abs(gradient).max() < converged):
            return
        step = basis @ _step(basis.T @ gradient, basis.T @ hessian @ basis, order, radius)
        length = float(np.linalg.norm(step))
        # Newton steps shrink fast until they meet the noise of the gradient.
        if length < 1e-15 or (not costly and last_length / 2 < length < min(1e-6, radius / 2)):
            return
        last_length = length
        predicted = step @ (gradient + hessian @ step / 2)
        trial = potential((point + step)[None], hessians=not costly)
        change = trial.energies[0] - energy
        if costly and abs(predicted) < least_energy and measured.energy:
            # The work of the forces resolves what coarse energies cannot.
            change = step @ (gradient + trial.gradients[0]) / 2
        if costly:
            hessian = update(hessian, step, trial.gradients[0] - gradient)
        noise = _CALCULATOR_ENERGY if costly else np.abs(hessian).max() * _LEAST_RADIUS**2
        resolved = abs(predicted) > noise + _ROUNDING * abs(energy)
        if resolved and abs(change / predicted - 1) > 0.75:
            radius = max(length / 2, _LEAST_RADIUS)
        elif length > 0.9 * radius:
            radius = min(2 * radius, longest)
        if resolved and order == 0 and change > 0:
            continue
        point, energy, gradient = point + step, trial.energies[0], trial.gradients[0]
        if not costly:
            hessian = trial.hessians[0]
    raise InputError(
        f"{subject} reached no stationary point in {steps} steps; give a closer guess,"
        " and check that the gradients are smooth"
    )


def _bfgs_update(hessian: Array, step: Array, change: Array) -> Array:
    """As `_bofill_update`, but positive definite: BFGS with Powell's damping."""
    curvatures, modes = np.linalg.eigh(hessian)
    hessian = modes * np.abs(curvatures) @ modes.T
    expected = hessian @ step
    predicted, seen = step @ expected, step @ change
    if seen < 0.2 * predicted:
        change = expected + 0.8 * predicted / (predicted - seen) * (change - expected)
    gain = np.outer(change, change) / (step @ change)
    return np.asarray(hessian + gain - np.outer(expected, expected) / predicted)


def _bofill_update(hessian: Array, step: Array, change: Array) -> Array:
    """Correct `hessian` so that it maps `step` to the observed `change` of the gradient.

    Bofill's blend of the rank-one and Powell updates does not force a positive
    Hessian, so it serves near saddles.
    """
    miss = change - hessian @ step
    length, size, overlap = step @ step, miss @ miss, miss @ step
    if length < 1e-12 or size == 0:
        return hessian
    rank_one = overlap * np.outer(miss, miss) / (length * size)
    powell = (np.outer(miss, step) + np.outer(step, miss)) / length
    powell -= overlap * np.outer(step, step) / length**2
    return hessian + rank_one + (1 - overlap**2 / (length * size)) * powell


def _step(gradient: Array, hessian: Array, order: int, radius: float) -> Array:
    curvatures, modes = np.linalg.eigh(hessian)
    force = -modes.T @ gradient
    force[:order] *= -1
    stiffness = np.abs(curvatures) + 1e-300
    shift = 0.0
    # Newton's method on 1/|step| finds the shift that shortens the step to the radius.
    if np.abs(force).max() > radius * stiffness.min():
        shift = max(0.0, float((np.abs(force) / radius - stiffness).max()))
    for _ in range(30):
        step = force / (stiffness + shift)
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        shift += (length / radius - 1) * length**2 / (step**2 / (stiffness + shift)).sum()
    return modes @ step


def _basis(point: Array, masses: Array, freedom: Freedom | None) -> Array:
    return internal_basis(point, masses, freedom) if freedom else np.eye(len(point))
