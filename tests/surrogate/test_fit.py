"""How a surface gets its nodes, and how its error is measured."""

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.io import read
from systems import ROOT, hydrogen_exchange, xtb

import instnb
from instnb.potentials.base import ReferencePoint
from instnb.surrogate.checking import Exposure, measure
from instnb.surrogate.differences import one_sided_hessians
from instnb.surrogate.fit import Known, fit
from instnb.surrogate.nodes import Nodes
from instnb.surrogate.refinement import Course
from instnb.surrogate.solver import Solver
from instnb.surrogate.surface import Surface
from instnb.theory.prefactors import determinant_flux
from instnb.units import to_beta


def ammonia():
    atoms = [read(path) for path in sorted((ROOT / "examples" / "ammonia").glob("*.xyz"))]
    return instnb.Reaction.from_ase(*atoms, xtb(), progress=False)


@pytest.fixture(scope="module")
def grown():
    reaction = hydrogen_exchange()
    solver = Solver(reaction, [to_beta(300)], 0.005)
    solver.require_all()
    return reaction, solver


def test_one_sided_differences_match_central_ones_in_fewer_calls(grown):
    reaction, solver = grown
    point = reaction.saddle.position[None] + 0.1 * np.cos(np.arange(9))
    arguments = solver.reaction.potential, point, reaction.frame.freedom
    before = reaction.calculator_calls
    (found,) = one_sided_hessians(reaction.potential, *arguments)
    assert reaction.calculator_calls - before < 7
    np.testing.assert_allclose(found, reaction.potential(point).hessians[0], atol=5e-5)

    def noisy(points, hessians):
        true = reaction.potential(points, hessians)
        noise = 1e-7 * np.random.default_rng(0).normal(size=points.shape)
        return true._replace(gradients=true.gradients + noise)

    assert one_sided_hessians(noisy, *arguments) == [None]


def test_a_check_finds_an_error_that_the_kernel_knows_nothing_of(grown):
    reaction, solver = grown
    surface, trace = solver.fit.surface, solver.orbits(to_beta(300)).trace(solver.fit.search)
    (ring,) = trace.rings

    def stiffer(points, hessians=True):
        """The calculator with a spring on the bend, which does not move the linear path."""
        energies, gradients, curvatures = reaction.potential(points, hessians)
        bends = np.kron([[1], [-2], [1]], np.eye(3)[:, :2])
        spring = 2e-4 * bends @ bends.T
        return instnb.potentials.base.Evaluation(
            energies + (points @ spring * points).sum(axis=1) / 2,
            gradients + points @ spring,
            curvatures + spring if hessians else curvatures,
        )

    other = instnb.search.instantons.evaluator(reaction, stiffer)(ring.path, ring.beta)
    true = determinant_flux(ring) - determinant_flux(other)
    assert true > 0.02
    assert measure(surface, stiffer, trace).error(surface) == pytest.approx(true, rel=0.8)
    assert measure(surface, reaction.potential, trace).error(surface) < 0.01


def test_a_smaller_rtol_buys_a_smaller_error():
    def log_rate(**options):
        rates = instnb.thermal_rates(hydrogen_exchange(), 250, methods="determinant", **options)
        return rates.log_rate.item(), rates.error.item()

    limit = (4 * log_rate(images=96)[0] - log_rate(images=48)[0]) / 3
    errors = []
    for rtol in (0.05, 0.002):
        value, error = log_rate(rtol=rtol)
        assert abs(value - limit) <= 2 * error <= 2 * rtol
        errors.append(error)
    assert errors[1] < errors[0] / 3


def test_a_slab_is_saved_with_its_cell_and_its_fixed_atoms(tmp_path):
    atoms = [read(path) for path in sorted((ROOT / "examples" / "surface").glob("*xyz"))]
    for each in atoms:
        each.set_constraint(FixAtoms(mask=each.numbers > 1))
    metal = atoms[0].numbers > 1
    atoms[0].positions[metal] = atoms[1].positions[metal]
    reaction = instnb.Reaction.from_ase(*atoms, EMT(), progress=False)
    kelvin = 0.8 * reaction.crossover_temperature
    rates = instnb.thermal_rates(reaction, kelvin, methods="determinant")
    instnb.save_reaction(reaction, tmp_path)
    loaded = instnb.load_reaction(tmp_path)
    assert loaded.symbols == reaction.symbols and len(loaded.masses) == 3
    again = instnb.thermal_rates(loaded, kelvin, methods="determinant")
    np.testing.assert_allclose(again.rate, rates.rate, rtol=1e-3)


def test_equal_wells_still_have_their_orbits_and_their_reaction_probability():
    reaction = ammonia()
    cold = reaction.crossover_temperature / 3
    assert "two wells" in instnb.thermal_rates(reaction, cold, methods="uniform").status.item()
    assert instnb.find_instanton(reaction, cold).energy < 0.01 * reaction.barrier
    top = reaction.barrier + reaction.saddle.frequencies.sum() / 2
    # At the adiabatic barrier's top, one channel is half open.
    probability = instnb.cumulative_reaction_probability(reaction, top).item()
    assert probability == pytest.approx(0.5, abs=0.02)


def test_the_sites_of_a_check_do_not_repeat_on_a_path_that_is_its_own_reverse():
    reaction = ammonia()
    beta = to_beta(0.8 * reaction.crossover_temperature)
    solver = Solver(reaction, [beta], 0.05)
    ring = solver.at_beta(beta, 256)
    trace = solver.orbits(beta).trace(solver.fit.search)._replace(rings=(ring,))
    exposure = Exposure.of(trace, solver.fit.surface)
    even = exposure._replace(expected=exposure.expected + exposure.expected[::-1])
    for offset in (0.25, 0.75):
        images = even.sample(4, offset)
        assert np.abs(images[:, None] - (len(ring.path) - 1 - images)).min() > 2


def test_a_surface_knows_where_it_is_rough(grown):
    reaction, solver = grown
    ring = solver.at_beta(to_beta(300), 128).positions
    saddle, ends = reaction.saddle.position, ring[[0, 10, 14, 18, 22, 26]]
    nodes = map(ReferencePoint, ends, *reaction.potential(ends))
    points, far = [reaction.potential.reference_points[0], *nodes], 1

    def contrast():
        surface = Surface(reaction.frame, points)
        top, end = surface.roughness(surface.coordinates(np.array([saddle, ends[0]])))
        return end / top

    smooth = contrast()
    points[far] = points[far]._replace(hessian=3 * points[far].hessian)
    assert contrast() > 1.5 * smooth


def test_a_limit_on_the_hessians_is_not_blamed_on_noise_and_its_remedy_works(monkeypatch):
    monkeypatch.setattr("instnb.surrogate.refinement._BUDGET", 1)
    reaction = hydrogen_exchange()
    rates = instnb.thermal_rates(reaction, 250, rtol=0.001, methods="determinant")
    assert rates.error.item() > 0.001
    assert "ran out" in rates.notes and "floor" not in rates.notes
    monkeypatch.undo()
    again = instnb.thermal_rates(reaction, 250, rtol=0.001, methods="determinant")
    assert again.error.item() < rates.error.item() / 2


def test_a_fit_without_paths_still_hides_the_calculator(grown):
    reaction, solver = grown
    before = reaction.calculator_calls
    found = fit(reaction, Known(solver.fit.known.nodes, {}), {}, 0.01)
    assert isinstance(found.search.potential, Surface) and reaction.calculator_calls == before


def test_hessians_are_planned_from_the_last_miss_after_a_pooled_check_has_passed(grown):
    reaction, solver = grown
    nodes = Nodes(reaction, reaction.potential, solver.fit.known)
    course = Course(solver.orbits(to_beta(300)), tolerance=1e-6)
    course.follow(nodes)
    course.judge(nodes)
    planned, sites = course.excess(nodes.surface), len(course.check.sites)
    course.check = course.check._replace(sites=course.check.sites + 1).pooled(course.check)
    assert len(course.check.sites) == 2 * sites and planned.total > 1
    np.testing.assert_array_equal(course.excess(nodes.surface).times, planned.times)
