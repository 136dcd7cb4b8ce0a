"""A synthetic surface of any size whose rate is known without the library's linear algebra.

It is the Müller–Brown surface plus oscillators whose stiffness changes along the reaction,
seen in randomly turned coordinates so that every Hessian is a full matrix. The instanton
leaves the oscillators at rest, so each multiplies the two-dimensional rate by a factor that
follows from one P × P determinant.
"""

import numpy as np

from instnb import Reaction, find_instanton, models, thermal_rates
from instnb.potentials.base import Evaluation
from instnb.units import Array


class Bath:
    """V = V_MB(x, y) + ½ Σ ω_j² (1 + c_j sin x) q_j² in `size` coordinates."""

    def __init__(self, size: int) -> None:
        random = np.random.default_rng(0)
        self.core = models.mueller_brown()
        self.mass = self.core.masses[0]
        # As in an organic molecule, from a torsion to a stretch, beside a hydrogen transfer.
        frequencies = self.core.barrier_frequency * np.linspace(0.05, 1.7, size - 2)
        self.stiffness = self.mass * frequencies**2
        self.coupling = random.uniform(-0.5, 0.5, size - 2)
        self.turn = np.linalg.qr(random.standard_normal((size, size)))[0]

    def __call__(self, points: Array, hessians: bool = True) -> Evaluation:
        assert self.core.potential
        plain = points @ self.turn
        x, q = plain[:, :1], plain[:, 2:]
        energies, gradients, curvatures = self.core.potential(plain[:, :2])
        springs = self._springs(x)
        slopes = self.stiffness * self.coupling * np.cos(x)
        gradients[:, 0] += (slopes * q**2).sum(axis=1) / 2
        curvatures[:, 0, 0] += ((self.stiffness - springs) * q**2).sum(axis=1) / 2
        full = np.empty((len(points) if hessians else 0, *self.turn.shape))
        for index, turned in enumerate(full):
            hessian = np.diag(np.append([0, 0], springs[index]))
            hessian[:2, :2] = curvatures[index]
            hessian[0, 2:] = hessian[2:, 0] = slopes[index] * q[index]
            np.matmul(self.turn @ hessian, self.turn.T, out=turned)
        return Evaluation(
            energies + (springs * q**2).sum(axis=1) / 2,
            np.hstack([gradients, springs * q]) @ self.turn.T,
            full,
        )

    def reaction(self) -> Reaction:
        """The reaction on the whole surface, of which the library knows no structure."""
        assert self.core.reactant
        return Reaction.from_potential(
            self,
            masses=np.full(len(self.turn), self.mass),
            reactant=self.turn[:, :2] @ self.core.reactant.position,
            saddle=self.turn[:, :2] @ self.core.saddle.position,
        )

    def log_rates(self, temperature: float, images: int, methods: list[str]) -> Array:
        """ln k for each method, from the two-dimensional rate and one oscillator at a time."""
        assert self.core.reactant
        ring = find_instanton(self.core, temperature, images)
        x = ring.ring[:, :1] / np.sqrt(self.mass)
        unit = np.eye(images)
        links = 2 * unit - np.roll(unit, 1, axis=0) - np.roll(unit, -1, axis=0)
        on_orbit, at_rest = (
            sum(
                np.linalg.slogdet(links + np.diag(ring.step**2 * mode / self.mass))[1]
                for mode in self._springs(where).T
            )
            for where in (x, np.full_like(x, self.core.reactant.position[0]))
        )
        core = thermal_rates(self.core, temperature, images, methods=methods).log_rate.values[0]
        return np.asarray(core + (at_rest - on_orbit) / 2)

    def _springs(self, x: Array) -> Array:
        return self.stiffness * (1 + self.coupling * np.sin(x))
