"""A molecule's surface from energies, gradients and Hessians at nodes along its orbits.

The nodes span only a few directions z of the coordinates q. In all the others, y, a harmonic
expansion is enough:

    V = a(z) + b(z)·y + yᵀC(z)y/2.

C, b and a are interpolated in turn, each through what the ones before have left. Each node's
Taylor expansion is then reproduced, and the cost is O(D³) a node.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from instnb import limits
from instnb.potentials.base import Evaluation, ReferencePoint
from instnb.potentials.frame import Frame
from instnb.reaction import Reaction
from instnb.reaction.stationary import StationaryPoint, check_order
from instnb.reaction.symmetry import Operation, surface_symmetries
from instnb.search.guesses import arc_lengths
from instnb.surrogate.coordinates import Chart, Coordinates
from instnb.surrogate.kernel import (
    distances,
    hermite_weights,
    leave_one_out,
    matern,
    matern_drop,
)
from instnb.units import Array

REACH = 0.15
"""How far from its nodes a surface is trusted, in q."""
# z has as many directions as it takes to bring every node's y below this.
_THICKNESS, _MOST_DIRECTIONS = 0.004, 7
# A median roughness above this shortens the kernel; twenty smooth surfaces stay below it.
_SMOOTH = 10.0
# Of energies, gradients and Hessians, against a prior amplitude of 1.
_NOISE = [3e-7, 1e-6, 3e-6]
# In hartree: a real surface's amplitude, against which a measured noise counts.
_AMPLITUDE = 0.03
# Directions of q that no node's Jacobian has this share of are dropped.
_RANK = 0.02
# In q: the least distance of an image from any node. A closer one adds only its disagreement.
_DISTINCT = 0.03
# In q: how far the residual of one Hessian speaks for its neighbourhood.
_NEIGHBOURHOOD = 0.3
# Points are evaluated in chunks whose largest array, of so many numbers, stays in the cache.
_NUMBERS_IN_A_CHUNK = 120_000
# So many images stand for a whole path when it is compared with the nodes.
_LANDMARKS = 60


class _Expansion(NamedTuple):
    """V (n,), its gradient (n, m) and its Hessian (n, m, m) in z and y, z first."""

    value: Array
    slope: Array
    curvature: Array


class Surface:
    """A cheap potential through `points`, valid for every isotope.

    The first of the points is the saddle, and has a Hessian. The images of the points under its
    symmetries are nodes too: they cost nothing, and make the surface symmetric. If the energies
    have `noise`, in hartree, the surface follows the gradients instead.
    """

    _axes: Array

    def __init__(self, frame: Frame, points: Sequence[ReferencePoint], noise: float = 0.0) -> None:
        self.points, self.noise = tuple(points), noise
        self._symmetries = symmetries = surface_symmetries(frame, points[0].position)
        images = [_image(point, operation) for operation in symmetries for point in points]
        positions = np.array([point.position for point in (*points, *images)])
        self.coordinates = Coordinates(frame, positions)
        self._known = self._with_distinct(images)
        self._curved = slice(sum(point.hessian.size > 0 for point in self._known))
        self.nodes = self.coordinates(np.array([point.position for point in self._known]))
        """q of each point and of each of its distinct images."""
        size = self.nodes.shape[1]
        jacobian = 8 * size * positions.shape[1]
        needed = 24 * size**2 + jacobian * (4 * self._curved.stop + len(self.nodes))
        limits.require_memory(needed, f"a surface through {self._curved.stop} Hessians")
        self.room = int((limits.MEMORY_LIMIT - needed) / (8 * jacobian * (1 + len(symmetries))))
        """How many more Hessians fit in memory, with their images and a few gradients each."""
        whole = self.coordinates.chart(np.array([point.position for point in self._known]))
        charts = [Chart(*(part[n : n + 1] for part in whole)) for n in range(len(self._known))]
        self._choose_axes(charts)
        self._chunk = max(
            4, _NUMBERS_IN_A_CHUNK // max(self._axes.size, len(self.nodes) * self._few)
        )
        value, slope, curvature = self._data(charts)
        misses = leave_one_out(self.hessian_nodes, curvature - curvature[0])
        self._residuals = np.linalg.norm(misses, axis=(1, 2)) + _NOISE[2]
        # The kernel's Hessians vary as length^−5/2. A long kernel rings about a sharp feature.
        if (shortest := (_SMOOTH / np.median(self._residuals)) ** 0.4) < 1:
            lengths = self._kernel_lengths(misses, shortest)
            self._axes = self._axes @ np.linalg.inv(lengths)
            slope, curvature = slope @ lengths, lengths @ curvature @ lengths
        self._fit(_Expansion(value, slope, curvature))

    def __call__(self, points: Array, hessians: bool = True) -> Evaluation:
        linear, straight, axes = self.coordinates.straightened(points)
        found = self._in_chunks(points, ~linear, hessians)
        if linear.any():
            on_axis = self._in_chunks(straight, linear[linear], True)
            sideways = self.coordinates.bend_directions(straight, axes)
            parts = _axial(on_axis, axes, sideways, points[linear] - straight)
            for whole, part in zip(found[: 2 + hessians], parts, strict=False):
                whole[linear] = part
        return found

    def positions(self, with_hessians: bool = False) -> Array:
        """The geometries (n, D) of the points, or only of those that have a Hessian."""
        return np.array([p.position for p in self.points if p.hessian.size or not with_hessians])

    @property
    def hessian_nodes(self) -> Array:
        """q of the points that have a Hessian."""
        return np.asarray(self.nodes[self._curved])

    def with_images(self, points: Array) -> Array:
        """`points` (n, D), followed by all of their images under each symmetry in turn."""
        return np.concatenate([points, *(each.apply(points) for each in self._symmetries)])

    def gaps(self, points: Array) -> Array:
        """The distance in q from each point to the nearest node, to compare with `REACH`."""
        return np.asarray(distances(self.coordinates(points), self.nodes).min(axis=1))

    def covers(self, curve: Array) -> bool:
        """Whether all of `curve` (n, D) lies within `REACH` of a node."""
        places = self.coordinates(curve)
        return bool(distances(places[landmarks(places)], self.nodes).min(axis=1).max() <= REACH)

    def roughness(self, places: Array) -> Array:
        """What the posterior std must be multiplied by at each q, judging by the Hessians nearby.

        The kernel is the same everywhere, and a surface is not: a Jahn–Teller well is far
        sharper than the barrier beside it.
        """
        weights = (distances(places, self.hessian_nodes) ** 2 + _NEIGHBOURHOOD**2) ** -2
        return np.asarray(weights @ self._residuals / weights.sum(axis=1))

    def _with_distinct(self, images: list[ReferencePoint]) -> list[ReferencePoint]:
        """The points, and those of `images` that tell something new; Hessians first."""
        every = [*self.points, *images]
        places = self.coordinates(np.array([point.position for point in every]))
        sizes = np.array([point.hessian.size for point in every])
        kept = np.arange(len(every)) < len(self.points)
        for n in range(len(self.points), len(every)):
            rivals = places[kept & (sizes >= sizes[n])]
            kept[n] = np.linalg.norm(rivals - places[n], axis=1).min() > _DISTINCT
        return [every[n] for n in np.argsort(-sizes, kind="stable") if kept[n]]

    def _choose_axes(self, charts: list[Chart]) -> None:
        """Orthonormal directions in q: those of z, then all that the atoms can move in."""
        self._origin = self.nodes[0]
        offsets = self.nodes - self._origin
        spread = np.linalg.svd(offsets, full_matrices=False)[2][:_MOST_DIRECTIONS]
        left = (offsets**2).sum(axis=1) - np.cumsum((spread @ offsets.T) ** 2, axis=0)
        self._few = min(1 + int((left.max(axis=1) > _THICKNESS**2).sum()), len(spread))
        along = spread[: self._few].T
        moves = np.zeros((len(along),) * 2)
        for chart in charts:
            (jacobian,) = chart.jacobian
            moves += jacobian @ np.linalg.solve(jacobian.T @ jacobian, jacobian.T)
        across = np.eye(len(along)) - along @ along.T
        shares, directions = np.linalg.eigh(across @ moves @ across / len(self.nodes))
        self._axes = np.hstack([along, directions[:, shares > _RANK]])

    def _kernel_lengths(self, misses: Array, shortest: float) -> Array:
        """A matrix (m, m) that shortens the kernel in the directions in which the Hessians miss.

        An avoided crossing is sharp only across its seam. Along it the kernel stays long, so that
        the orbits of all temperatures share their Hessians.
        """
        rows = misses[:, : self._few].swapaxes(0, 1).reshape(self._few, -1)
        shares, lengths = rows @ rows.T, np.eye(misses.shape[1])
        shares /= np.linalg.norm(shares, 2)
        lengths[: self._few, : self._few] += (1 / shortest - 1) * shares
        return np.asarray(np.linalg.inv(lengths), float)

    def _fit(self, data: _Expansion) -> None:
        few, curved = self._few, self._curved
        places = (self.nodes - self._origin) @ self._axes
        value, slope, curvature = data
        self._base = curvature[0].copy()
        self._centres = every, some = places[:, :few], places[curved, :few]
        # With w = (z − z_node, y), a node adds constant k₀ + (linear·w) k₁ + (wᵀ square w) k₂/2.
        self._constant, self._linear = np.zeros(len(every)), np.zeros_like(places)
        self._square = square = np.zeros_like(curvature)

        def misses() -> _Expansion:
            known = self._expand(places[curved], True).curvature
            energies, gradients, _ = self._expand(places, False)
            return _Expansion(value - energies, slope - gradients, curvature - known)

        across = (curvature - self._base)[:, few:, few:]
        (weights,) = hermite_weights([some], [across.reshape(len(some), -1)], _NOISE[2:], 2)
        square[:, few:, few:] = weights.reshape(across.shape)
        left = misses()
        parts = [left.slope[:, few:], left.curvature[:, :few, few:]]
        self._linear[:, few:], mixed = hermite_weights([every, some], parts, _NOISE[1:], 1)
        square[:, :few, few:], square[:, few:, :few] = mixed, mixed.transpose(0, 2, 1)
        left = misses()
        parts = [left.value, left.slope[:, :few], left.curvature[:, :few, :few]]
        noise = [_NOISE[0] + self.noise / _AMPLITUDE, *_NOISE[1:]]
        found = hermite_weights([every, every, some], [d[..., None] for d in parts], noise, 0)
        self._constant, self._linear[:, :few], along = (each[..., 0] for each in found)
        square[:, :few, :few] = 2 * along

    def _data(self, charts: list[Chart]) -> _Expansion:
        """The points' derivatives by z and y.

        There are more of those than the atoms have coordinates. A point that no geometry reaches
        is given the energy of the nearest one that is reached, which makes one smooth function.
        """
        slopes, curvatures = [], []
        for point, chart in zip(self._known, charts, strict=True):
            jacobian = self._jacobian(chart)[0]
            inverse = np.linalg.solve(jacobian.T @ jacobian, jacobian.T)
            slopes.append(slope := point.gradient @ inverse)
            if point.hessian.size:
                bent = self.coordinates.curvature(chart, self._by_q(slope[None]))[0]
                change = self.coordinates.jacobian_change(chart, (inverse @ slope)[None])[0]
                change = self._axes.T @ change
                mixed = (change - jacobian @ (inverse @ change)) @ inverse
                curvatures.append(inverse.T @ (point.hessian - bent) @ inverse + mixed + mixed.T)
        energies = np.array([point.energy - self.points[0].energy for point in self._known])
        return _Expansion(energies, np.array(slopes), np.array(curvatures))

    def _jacobian(self, chart: Chart) -> Array:
        return self._axes.T @ chart.jacobian

    def _by_q(self, slopes: Array) -> Array:
        return slopes @ self._axes.T

    def _in_chunks(self, points: Array, wanted: np.ndarray, hessians: bool) -> Evaluation:
        """Arrays for all of `points`, of which the `wanted` rows are filled."""
        count, size = points.shape
        found = Evaluation(
            np.empty(count), np.empty((count, size)), np.empty((count, *[size * hessians] * 2))
        )
        for start in range(0, wanted.sum(), self._chunk):
            rows = np.flatnonzero(wanted)[start : start + self._chunk]
            for whole, part in zip(found, self._predict(points[rows], hessians), strict=True):
                whole[rows] = part
        return found

    def _predict(self, points: Array, hessians: bool) -> tuple[Array, Array, Array | float]:
        chart = self.coordinates.chart(points)
        places = (chart.q - self._origin) @ self._axes
        value, slope, curvature = self._expand(places, hessians)
        by_q = self._by_q(slope)
        gradients, matrices = (by_q[:, None] @ chart.jacobian)[:, 0], None
        if hessians:
            jacobian = self._jacobian(chart)
            matrices = jacobian.transpose(0, 2, 1) @ curvature @ jacobian
            matrices += self.coordinates.curvature(chart, by_q)
        self.coordinates.make_invariant(points, chart, gradients, matrices)
        return value + self.points[0].energy, gradients, 0.0 if matrices is None else matrices

    def _expand(self, places: Array, hessians: bool) -> _Expansion:
        """The saddle's own expansion, plus a, b and C."""
        few, curved, (count, size) = self._few, self._curved, places.shape
        (every, some), linear, square = self._centres, self._linear, self._square
        delta = places[:, :few, None] - np.ascontiguousarray(every.T)
        apart = np.sqrt(np.einsum("nia,nia->na", delta, delta))
        k = matern(apart)
        # The gradient of each node's quadratic form, (points, nodes, m).
        pulls = (places @ square.reshape(-1, size).T).reshape(count, -1, size)
        pulls -= (some[:, None] @ square[:, :few])[:, 0]
        p1 = places @ linear.T - (every * linear[:, :few]).sum(axis=1)
        p1[:, curved] -= np.einsum("aii->a", square[:, :few, :few]) / 2
        p2 = np.zeros_like(p1)
        centred = (pulls[..., :few].transpose(1, 0, 2) @ some[..., None])[..., 0].T
        p2[:, curved] = ((pulls @ places[..., None])[..., 0] - centred) / 2
        once, twice = (self._constant * k[n] + p1 * k[n + 1] + p2 * k[n + 2] for n in (1, 2))

        slope = places @ self._base
        # The weights of k₀ are large and nearly cancel, so their sum is taken apart.
        value = (p1 * k[1] + p2 * k[2] - self._constant * matern_drop(apart, k[0])).sum(axis=1)
        value += self._constant.sum()
        value += np.einsum("ni,ni->n", slope, places) / 2
        slope += k[1] @ linear + (k[2][:, None, curved] @ pulls)[:, 0]
        slope[:, :few] -= (delta @ once[..., None])[..., 0]
        if not hessians:
            return _Expansion(value, slope, np.empty(0))
        curvature = (k[2][:, curved] @ square.reshape(len(some), -1)).reshape(count, size, size)
        cross = (k[2][:, None] * delta) @ linear + (k[3][:, None] * delta)[..., curved] @ pulls
        cross[..., :few] -= (twice[:, None] * delta) @ delta.transpose(0, 2, 1) / 2
        cross[:, range(few), range(few)] += once.sum(axis=1)[:, None] / 2
        curvature[:, :few] -= cross
        curvature[..., :few] -= cross.transpose(0, 2, 1)
        curvature += self._base
        return _Expansion(value, slope, curvature)


def on_surface(reaction: Reaction, surface: Surface) -> Reaction:
    """`reaction` with the surface's own stationary points, whose errors cancel a cold orbit's."""

    def refined(point: StationaryPoint, name: str) -> StationaryPoint:
        # It is a node, so two Newton steps reach the rounding of the surface.
        root, step = np.sqrt(point.masses), np.zeros(len(point.masses))
        for _ in range(3):
            position = point.position + step
            (energy,), (gradient,), (hessian,) = surface(position[None])
            point = replace(point, position=position, energy=float(energy), hessian=hessian)
            check_order(point, name)
            step = -point.modes @ (gradient / root @ point.modes / point.curvatures) / root
        return point

    saddle = refined(reaction.saddle, "saddle")
    minima = (refined(reaction.reactant, "reactant"),) if reaction.reactant else reaction.reactants
    return replace(reaction, potential=surface, saddle=saddle, reactants=minima)


def landmarks(curve: Array) -> np.ndarray:
    """The indices of a few points that are spread evenly along `curve`, ends included."""
    arc = arc_lengths(curve)
    return np.unique(np.searchsorted(arc, np.linspace(0, 1, _LANDMARKS) * arc[-1]))


def _image(point: ReferencePoint, operation: Operation) -> ReferencePoint:
    move = operation.apply
    hessian = move(move(point.hessian).T) if point.hessian.size else point.hessian
    return ReferencePoint(move(point.position), point.energy, move(point.gradient), hessian)


def _axial(on_axis: Evaluation, axes: Array, sideways: Array, bends: Array) -> Evaluation:
    """The expansion about linear geometries, with the axial symmetry that a fit does not have.

    Every bend gets the fit's curvature `sideways`, the only one that a check off the axis sees.
    """
    count, size = bends.shape
    along = axes[:, :, None] * axes[:, None]
    across = np.eye(3) - along
    gradients = (on_axis.gradients.reshape(count, -1, 3) @ along).reshape(count, size)
    blocks = on_axis.hessians.reshape(count, size // 3, 3, -1, 3)
    directions, parts = np.stack([axes, sideways]), np.stack([along, across])
    amounts = np.einsum("naibj,pni,pnj->pnab", blocks, directions, directions)
    hessians = np.einsum("pnab,pnij->naibj", amounts, parts).reshape(count, size, size)
    pulls = np.einsum("nij,nj->ni", hessians, bends)
    return Evaluation(
        on_axis.energies + (pulls * bends).sum(axis=1) / 2, gradients + pulls, hessians
    )
