"""A molecule's surface from expensive calculations, each of them made only once."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instnb.potentials.atoms import common_masses
from instnb.potentials.base import STEPS, WEIGHTS, Evaluation, ReferencePoint
from instnb.potentials.frame import Frame
from instnb.potentials.sampler import Sampler, species_name
from instnb.potentials.store import Record
from instnb.theory.rigid import internal_basis, make_invariant
from instnb.units import Array

if TYPE_CHECKING:
    from ase import Atoms

# In bohr: long enough for an ordinary SCF threshold, short enough for anharmonicity.
DISPLACEMENT = 0.005
# In hartree per bohr². Those differences miss by about 1e-6, which matters below this curvature.
_SOFT = 5e-4


class SampledPotential:
    """The surface of one species' free atoms, with derivatives made exactly invariant.

    Without analytic Hessians it takes central differences along the internal directions only,
    which costs 2(3N − 6) gradients for a free molecule. `frame` is that of `atoms` unless given.
    `reference_points` and `checks` are what fitted surfaces have paid for, so that later calls and
    other isotopes share it. The surface of the saddle of A + B has theirs as `fragments`.
    """

    def __init__(self, sampler: Sampler, atoms: "Atoms", frame: Frame | None = None) -> None:
        self.sampler = sampler
        self.frame = frame or Frame.of(atoms)
        self.atoms: Atoms = atoms.copy()
        self.atoms.set_constraint()
        self.reference_points: list[ReferencePoint] = []
        self.checks: dict[Hashable, Any] = {}
        self.fragments: list[SampledPotential] = []
        # The metric that tells rigid from internal noise; it must not depend on the isotopes.
        self._metric = common_masses(atoms.numbers[self.frame.free])

    def __call__(self, points: Array, hessians: bool = True) -> Evaluation:
        analytic = hessians and self.sampler.engine.analytic_hessians and len(self.atoms) > 1
        records = self._run(points, [*range(1, len(points) + 1)], analytic)
        raw = [record.hessian if analytic else np.empty((0, 0)) for record in records]
        if hessians and not analytic:
            raw = self._differences(points)
        root = np.sqrt(self._metric)
        weights, freedom = np.outer(root, root) if hessians else 1.0, self.frame.freedom
        cleaned = [
            make_invariant(
                point * root, record.gradient / root, hessian / weights, self._metric, freedom
            )
            for point, record, hessian in zip(points, records, raw, strict=True)
        ]
        return Evaluation(
            np.array([record.energy for record in records]),
            np.array([gradient * root for gradient, _ in cleaned]),
            np.array([hessian * weights for _, hessian in cleaned]),
        )

    def raw(self, points: Array) -> tuple[Array, Array]:
        """Energies and gradients as the calculator gives them, with any net force or torque."""
        records = self._run(points, [*range(1, len(points) + 1)], False)
        return np.array([r.energy for r in records]), np.array([r.gradient for r in records])

    def keep(self, nodes: Sequence[ReferencePoint], checks: Mapping[Hashable, Any]) -> None:
        """Add what a finished fit has paid for."""
        known = {(point.position.tobytes(), point.hessian.size) for point in self.reference_points}
        self.reference_points += [
            point for point in nodes if (point.position.tobytes(), point.hessian.size) not in known
        ]
        self.checks.update(checks)

    def has_hessian(self, point: Array) -> bool:
        """Whether the Hessian at `point` takes no differences that are not in the store yet."""
        if self.sampler.engine.analytic_hessians:
            return True
        displaced = self.frame.place(self._displaced(point)[1])
        species = species_name(self.atoms)
        return all(self.sampler.store.get(species, x.ravel(), False) for x in displaced)

    def with_soft_modes(self, point: Array, hessian: Array) -> Array:
        """A stationary point's `hessian`, with each soft curvature measured along its own mode.

        Differences over two lengths, four gradients in all, remove the anharmonic error.
        """
        basis = internal_basis(point, np.ones(len(point)), self.frame.freedom)
        curvatures, modes = np.linalg.eigh(basis.T @ hessian @ basis)
        soft = np.abs(curvatures) < _SOFT
        if self.sampler.engine.analytic_hessians or not soft.any():
            return hessian
        directions = (basis @ modes[:, soft]).T
        points = point + DISPLACEMENT * np.kron(directions, STEPS[:, None])
        gradients = self(points, hessians=False).gradients.reshape(len(directions), 4, -1)
        measured = np.einsum("s,msi,mi->m", WEIGHTS / DISPLACEMENT, gradients, directions)
        return np.asarray(hessian + directions.T * (measured - curvatures[soft]) @ directions)

    def _run(self, points: Array, images: list[int], hessians: bool) -> list[Record]:
        """The calculator sees all atoms; what it says of the fixed ones is dropped."""
        if not len(points):
            return []
        whole, free = self.frame.place(points).reshape(len(points), -1), self.frame.free.repeat(3)
        return [
            Record(energy, gradient[free], hessian[np.ix_(free, free)] if hessians else hessian)
            for energy, gradient, hessian in self.sampler.run(self.atoms, whole, images, hessians)
        ]

    def _displaced(self, point: Array) -> tuple[Array, Array]:
        """Internal directions as columns, and the points to either side along each in turn."""
        root = np.sqrt(self._metric)
        internal = internal_basis(point * root, self._metric, self.frame.freedom)
        basis = np.linalg.qr(internal / root[:, None])[0]
        return basis, point + DISPLACEMENT * np.kron(basis.T, [[1], [-1]])

    def _differences(self, points: Array) -> list[Array]:
        """Hessians that are right on the internal directions; `make_invariant` does the rest."""
        bases, displaced = zip(*map(self._displaced, points), strict=True)
        images = [image for image, each in enumerate(displaced, start=1) for _ in each]
        records = self._run(np.concatenate(displaced), images, False)
        pairs = np.reshape([record.gradient for record in records], (-1, 2, points.shape[1]))
        columns = (pairs[:, 0] - pairs[:, 1]) / (2 * DISPLACEMENT)
        ends = np.cumsum([basis.shape[1] for basis in bases])[:-1]
        return [
            rows.T @ basis.T for rows, basis in zip(np.split(columns, ends), bases, strict=True)
        ]
