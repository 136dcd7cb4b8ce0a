"""The first correction in ħ against dense algebra, closed forms and symmetry."""

from itertools import permutations

import numpy as np
import pytest
import sympy as sp
from formulas import ECKART_HEIGHT, ECKART_WIDTH, potential_of, x, y, z
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space

import instnb
from instnb.rates.first_order import Correction
from instnb.theory.anharmonic import Anharmonicity, Invariance, stencil
from instnb.theory.instanton import Instanton
from instnb.theory.next_order import Propagator, correction
from instnb.theory.rigid import Freedom, internal_basis

seeds = st.integers(0, 10**6)


def symmetric(random, size, order):
    tensor = random.normal(size=[size] * order)
    return np.mean([tensor.transpose(axes) for axes in permutations(range(order))], axis=0)


def bare_path(points, hessians, beta, masses=None, **rigid):
    count, size = points.shape
    masses = np.ones(size) if masses is None else masses
    return Instanton(beta, points, np.zeros(count), 0 * points, hessians, masses, **rigid)


@given(seeds, st.booleans())
def test_the_diagrams_agree_with_a_dense_inverse(seed, closed):
    random, half, size = np.random.default_rng(seed), 5, 3
    hessians, cubic = (np.array([symmetric(random, size, n) for _ in range(half)]) for n in (2, 3))
    path = bare_path(random.normal(size=(half, size)), hessians + 4 * np.eye(size), 3.0)
    propagator = Propagator(path, closed, np.ones(half))
    found = correction(propagator, cubic, lambda g: np.einsum("aij,aij->a", g, g))

    points, hessians, cubic = (
        np.concatenate([part, part[::-1]]) if closed else part
        for part in (path.path, path.hessians, cubic)
    )
    count, step = len(points), path.step
    onward = np.roll(np.eye(count), 1, axis=1) if closed else np.eye(count, k=1)
    links = (onward - np.eye(count))[: count if closed else -1]
    matrix = np.kron(links.T @ links, np.eye(size)) / step + step * block_diag(*hessians)
    basis = null_space((np.abs(links).T @ links @ points).reshape(1, -1))
    green = basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T
    green = green.reshape(count, size, count, size)
    own = np.einsum("aiaj->aij", green)
    tadpole = step * np.einsum("aijk,ajk->ai", cubic, own)
    sunset = np.einsum("aijk,aibl,ajbm,akbn,blmn", cubic, *[green] * 3, cubic, optimize=True)
    dense = [
        -step / 8 * (own**2).sum(),
        np.einsum("ai,aibj,bj", tadpole, green, tadpole) / 8,
        step**2 / 12 * sunset,
    ]
    np.testing.assert_allclose(found[:3], dense, rtol=1e-8)


def test_a_cold_ring_at_rest_gives_the_anharmonic_zero_point_energy():
    frequency, third, fourth, beta, half = 1.3, 0.7, 0.9, 20.0, 2000
    path = bare_path(np.zeros((half, 1)), np.full((half, 1, 1), frequency**2), beta)
    terms = correction(
        Propagator(path), np.full((half, 1, 1, 1), third), lambda g: fourth * g[:, 0, 0] ** 2
    )
    shift = fourth / (32 * frequency**2) - 11 * third**2 / (288 * frequency**4)
    assert sum(terms) == pytest.approx(-beta * shift, rel=1e-3)


def test_rotation_lowers_the_correction_of_a_radial_barrier():
    """A sum of radial instantons over J tends to 0.0565 below the one-dimensional π²/48."""
    radius = sp.sqrt(x**2 + y**2 + z**2)
    radial = potential_of(ECKART_HEIGHT / sp.cosh((radius - 8) / ECKART_WIDTH) ** 2, x, y, z)
    eckart, values = instnb.models.eckart(), []
    for images in (128, 256):
        line = instnb.find_instanton(eckart, eckart.crossover_temperature / 2, images)
        points = (8 + line.path) * np.array([2, -1, 2]) / 3
        about_the_origin = {"molecule": True, "freedom": Freedom(pivot=(0.0, 0.0, 0.0))}
        ring = bare_path(points, radial(points).hessians, line.beta, **about_the_origin)
        values.append(Correction(radial, [], ring, 0.01)(ring))
    assert (4 * values[1] - values[0]) / 3 == pytest.approx(np.pi**2 / 48 - 0.0565, abs=2e-4)


@given(seeds)
def test_the_stencil_is_exact_for_a_quartic_polynomial(seed):
    """With three coordinates no derivative has four different indices."""
    random = np.random.default_rng(seed)
    second, third, fourth = (symmetric(random, 3, order) for order in (2, 3, 4))
    steps = np.linalg.qr(random.normal(size=(3, 3)))[0] * random.uniform(0.1, 2, (3, 1))
    points = stencil(3) @ steps
    gradients = points @ second + np.einsum("ijk,nj,nk->ni", third, points, points) / 2
    gradients += np.einsum("ijkl,nj,nk,nl->ni", fourth, points, points, points) / 6
    found, variance = Anharmonicity.from_gradients(steps, gradients), symmetric(random, 3, 2)
    np.testing.assert_allclose(found.cubic(), third, atol=1e-9)
    expected = np.einsum("ijkl,ij,kl", fourth, variance, variance)
    assert found.quartic(variance[None])[0] == pytest.approx(expected, abs=1e-8)


@given(seeds)
def test_symmetry_restores_the_derivatives_along_rigid_motions(seed):
    random = np.random.default_rng(seed)
    masses = np.repeat(random.uniform(1, 16, 3), 3)
    root = np.sqrt(masses)
    point = (np.eye(3).ravel() + 0.2 * random.normal(size=9)) * root
    # V = Σ over pairs of (r²)², a quartic polynomial in which r² = xᵀ B x.
    pairs = [np.eye(3)[i] - np.eye(3)[j] for i, j in [(0, 1), (0, 2), (1, 2)]]
    forms = np.array([np.kron(np.outer(d, d), np.eye(3)) for d in pairs]) / np.outer(root, root)
    product = np.einsum("pij,pkl->ijkl", forms, forms)
    fourth = 8 * (product + product.transpose(0, 2, 1, 3) + product.transpose(0, 3, 2, 1))
    third = fourth @ point
    path = bare_path(point[None], (third @ point)[None] / 2, 1.0, masses, molecule=True)
    basis, invariance = internal_basis(point, masses), Invariance.at(path, 0)
    inside = np.einsum("ijk,ia,jb,kc->abc", third, *[basis @ basis.T] * 3, optimize=True)
    np.testing.assert_allclose(invariance.complete(inside, path.hessians[0]), third, atol=1e-10)

    variance = symmetric(random, 9, 2)
    internal, rest = invariance.split(variance, third)
    whole, part = (np.einsum("ijkl,ij,kl", fourth, g, g) for g in (variance, internal))
    assert part + rest == pytest.approx(whole, abs=1e-9)
    np.testing.assert_allclose(basis @ basis.T @ internal, internal, atol=1e-12)
