"""Inverse distances q between all pairs of atoms, which no shift or rotation changes."""

import numpy as np

from instnb.units import Array


def incidence(atoms: int) -> Array:
    """The matrix (pairs, atoms) that turns positions into the vector of each pair."""
    first, second = np.triu_indices(atoms, 1)
    return np.eye(atoms)[first] - np.eye(atoms)[second]


def inverse_distances(points: Array) -> Array:
    """q in bohr⁻¹ for each of the points (n, D), shape (n, pairs)."""
    return 1 / np.linalg.norm(_pair_vectors(points), axis=2)


def separations(some: Array, others: Array) -> Array:
    """Distances in q between two sets of points (n, D) and (m, D), shape (n, m)."""
    a, b = inverse_distances(some), inverse_distances(others)
    squares = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T
    return np.sqrt(np.maximum(squares, 0))


def with_derivatives(points: Array, unit: float) -> tuple[Array, Array, Array]:
    """q/`unit`, its Jacobian (n, pairs, D), and its Hessian (n, pairs, 3, 3) within each pair."""
    vectors = _pair_vectors(points)
    inverse = 1 / np.linalg.norm(vectors, axis=2, keepdims=True)
    along = vectors * inverse
    signs = incidence(points.shape[1] // 3)
    jacobian = -signs[:, :, None] * (along * inverse**2 / unit)[:, :, None]
    bending = 3 * along[..., None] * along[..., None, :] - np.eye(3)
    return (
        inverse[..., 0] / unit,
        jacobian.reshape(*vectors.shape[:2], -1),
        bending * inverse[..., None] ** 3 / unit,
    )


def curvature_term(bending: Array, by_q: Array) -> Array:
    """Σ (∂V/∂q) ∂²q/∂x², the part of the Hessian that comes from the curvature of q."""
    count, pairs = by_q.shape
    atoms = round((1 + np.sqrt(1 + 8 * pairs)) / 2)
    first, second = np.triu_indices(atoms, 1)
    blocks = np.zeros((count, atoms, atoms, 3, 3))
    blocks[:, first, second] = blocks[:, second, first] = -by_q[..., None, None] * bending
    blocks[:, range(atoms), range(atoms)] = -blocks.sum(axis=2)
    return blocks.transpose(0, 1, 3, 2, 4).reshape(count, 3 * atoms, -1)


def _pair_vectors(points: Array) -> Array:
    return incidence(points.shape[1] // 3) @ points.reshape(len(points), -1, 3)
