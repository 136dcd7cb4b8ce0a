"""Real molecules with GFN2-xTB, and A + B on an analytic surface."""

import numpy as np
import pytest
from ase import Atoms
from ase.io import read
from ase.thermochemistry import IdealGasThermo
from ase.units import Bohr, Hartree, _hplanck, _k, kB
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from systems import DATA, Leps, column, hydrogen_exchange, hydroxycarbene, planar, xtb

import instnb
from instnb import Reaction
from instnb.surrogate.solver import Solver
from instnb.theory import comparators, prefactors
from instnb.theory.rigid import make_invariant, rigid_modes
from instnb.units import ELECTRON_MASSES_PER_DALTON, to_beta

TEMPERATURES = [450, 375, 300]
# From DL-FIND's paths and Hessians, with the inertia tensor of the whole ring.
AT_64_IMAGES = [2.79013e-3, 2.56841e-5, 1.02607e-6]
LIMITS = [2.79491e-3, 2.55602e-5, 1.01278e-6]


def carbene_atoms():
    return [read(DATA / "carbene-xtb" / f"{name}.xyz") for name in ("reactant", "saddle")]


@pytest.fixture(scope="module")
def carbene():
    reaction = Reaction.from_ase(*carbene_atoms(), xtb(), progress=False)
    return reaction, instnb.thermal_rates(reaction, TEMPERATURES), reaction.calculator_calls


@pytest.fixture(scope="module")
def hcoh():
    return Reaction.from_ase(*hydroxycarbene(), xtb(), progress=False)


def direct_limit(reaction, temperatures, images=48):
    coarse, fine = (
        instnb.thermal_rates(reaction, temperatures, images=p) for p in (images, 2 * images)
    )
    return (4 * fine.log_rate - coarse.log_rate) / 3


def test_carbene_reaches_its_limit_in_few_calls(carbene):
    reaction, rates, calls = carbene
    assert reaction.crossover_temperature == pytest.approx(517.3, abs=0.1)
    true = np.abs(column(rates, "rate", "determinant") / LIMITS - 1)
    assert (true <= column(rates, "error", "determinant")).all()
    assert (rates.error <= 0.01).all()
    assert calls < 650


def test_carbene_with_every_hessian_matches_dlfind(carbene):
    rates = instnb.thermal_rates(carbene[0], TEMPERATURES, images=64)
    np.testing.assert_allclose(column(rates, "rate", "determinant"), AT_64_IMAGES, rtol=2e-3)
    assert rates.stability_parameter.shape == (3, 14)
    gap = column(rates, "rate", "stability")[2] / column(rates, "rate", "determinant")[2]
    assert gap == pytest.approx(1.020, abs=0.001)


def test_banded_determinant_equals_the_dense_one_for_a_molecule(carbene):
    orbit = instnb.find_instanton(carbene[0], 300, 64)
    dense = comparators.dense_determinant_flux(orbit)
    assert prefactors.determinant_flux(orbit) == pytest.approx(dense, abs=1e-8, rel=0)


def test_noise_in_the_rigid_modes_does_not_reach_the_parameters(carbene):
    orbit = instnb.find_instanton(carbene[0], 300, 64)
    shifts = orbit.rigid_modes()[0, :, :3] * np.sqrt(len(orbit.path))
    lifted = orbit.hessians + 1e-6 * shifts @ shifts.T
    noisy = instnb.Instanton(**vars(orbit) | {"hessians": lifted})
    clean = prefactors.transverse_parameters(orbit).real
    assert orbit.beta * 1e-3 > clean[-1]  # the lifted translations exceed the torsion
    np.testing.assert_allclose(prefactors.transverse_parameters(noisy).real, clean, rtol=1e-5)


def test_orientation_and_the_numbering_of_a_methyl_group_change_nothing(carbene):
    moved = carbene_atoms()
    moved[0] = moved[0][[0, 1, 2, 3, 5, 6, 4]]
    for seed, atoms in enumerate(moved):
        atoms.positions = Rotation.random(random_state=seed).apply(atoms.positions) + 3 * seed - 1
    turned = Reaction.from_ase(*moved, xtb(), progress=False)
    plain = [instnb.thermal_rates(each, 375, images=16).rate for each in (turned, carbene[0])]
    np.testing.assert_allclose(*plain, rtol=1e-3)
    # The fit may take another node or two, so these agree only within their errors.
    rates = instnb.thermal_rates(turned, 375, methods="determinant")
    assert abs(rates.rate.item() / LIMITS[1] - 1) <= rates.error.item() <= 0.01


def test_fourteen_modes_are_practical_for_the_microcanonical_methods(carbene):
    reaction = carbene[0]
    level = reaction.reactant.frequencies.sum() / 2
    energies = level + np.linspace(-0.01, 0.1, 200)
    probability = instnb.cumulative_reaction_probability(reaction, energies).values
    assert (probability[energies < level - 1e-5] == 0).all()
    assert (np.diff(probability[energies > level + 1e-4]) > 0).all()
    rates = instnb.thermal_rates(reaction, [1000, 520], methods=["uniform", "microcanonical"])
    np.testing.assert_allclose(rates.rate[:, 0], rates.rate[:, 1], rtol=0.15)


def test_a_planar_molecule_meets_its_error_estimate(hcoh, monkeypatch):
    expected = direct_limit(hcoh, [480, 330])
    monkeypatch.setattr(instnb.limits, "MAX_FITTED_ATOMS", 0)  # which changes nothing
    fresh = Reaction.from_ase(*hydroxycarbene(), xtb(), progress=False)
    rates = instnb.thermal_rates(fresh, [480, 330])
    assert (np.abs(rates.log_rate - expected) <= rates.error + 1e-6).all()
    assert (rates.error <= 0.01).all()


def test_the_error_estimate_holds_just_below_the_crossover(hcoh):
    ratios, close = np.array([1.03, 1.06, 1.09, 1.12]), [1.001, 1.01]
    fresh = Reaction.from_ase(*hydroxycarbene(), xtb(), progress=False)
    rates = instnb.thermal_rates(fresh, hcoh.crossover_temperature / np.array(close))
    # The rate is smooth up to Tc, so direct results from further below extrapolate to it.
    below = direct_limit(hcoh, hcoh.crossover_temperature / ratios, 16)[:, 1]
    expected = np.polynomial.Polynomial.fit(ratios, below, 2)(close)
    true = np.abs(column(rates, "log_rate", "determinant") - expected)
    assert (true <= column(rates, "error", "determinant")).all()


def test_a_tolerance_out_of_reach_is_reported_and_not_chased():
    reaction = hydrogen_exchange()
    rates = instnb.thermal_rates(reaction, 350, rtol=1e-4, methods="determinant")
    assert 1e-4 < rates.error.item() < 3e-3
    assert "floor" in rates.notes
    assert sum(point.hessian.size > 0 for point in reaction.potential.reference_points) < 40


def test_a_linear_reactant_with_a_bent_saddle():
    reactant = planar("CNH", [(0, 0), (1.17, 0), (2.16, 0.02)])
    saddle = planar("CNH", [(0, 0), (1.19, 0), (0.35, 1.13)])
    reaction = Reaction.from_ase(reactant, saddle, xtb(), progress=False)
    assert (len(reaction.reactant.frequencies), len(reaction.saddle.frequencies)) == (4, 2)
    rates = instnb.thermal_rates(reaction, 250)
    assert (np.abs(rates.log_rate - direct_limit(reaction, 250)) <= rates.error + 1e-6).all()


def test_isotope_effect_reuses_the_points_and_matches_masses_on_the_atoms(hcoh):
    instnb.thermal_rates(hcoh, 320)
    before = hcoh.calculator_calls
    effects = instnb.kinetic_isotope_effects(hcoh, 320, {3: "D"})
    reactant, saddle = hydroxycarbene()
    reactant.set_masses([12, 15.99491461956, 1.00782503207, 2.01410177812])
    heavy = Reaction.from_ase(reactant, saddle, xtb(), progress=False)
    expected = effects.rate.sel(isotopologue="parent") / instnb.thermal_rates(heavy, 320).rate
    np.testing.assert_allclose(effects.kie, expected, rtol=0.01)
    assert hcoh.calculator_calls - before < heavy.calculator_calls


def test_a_saved_reaction_runs_again_and_warns_beyond_its_data(tmp_path):
    reaction = Reaction.from_ase(*hydroxycarbene(), xtb(), symmetry_factor=2, progress=False)
    rates = instnb.thermal_rates(reaction, 480)
    instnb.save_reaction(reaction, tmp_path)
    loaded = instnb.load_reaction(tmp_path)
    np.testing.assert_allclose(instnb.thermal_rates(loaded, 480).rate, rates.rate, rtol=2e-3)
    with pytest.warns(instnb.ExtrapolationWarning, match="leaves the data"):
        cold = instnb.thermal_rates(loaded, 250, methods="determinant")
    assert np.isnan(cold.rate.item())


def test_a_saved_instanton_gives_the_same_rates(hcoh, tmp_path):
    instnb.save_instanton(instnb.find_instanton(hcoh, 400, 32), tmp_path / "orbit.nc")
    again = instnb.rates_from_instantons(hcoh, [instnb.load_instanton(tmp_path / "orbit.nc")])
    # From a lone ring, uniform is a model of the integral.
    plain = instnb.thermal_rates(hcoh, 400, images=32)
    assert (np.abs(again.log_rate - plain.log_rate) < [1e-5, 1e-5, 1e-5, 0.05]).all()


@given(st.integers(0, 2**32 - 1))
def test_rigid_part_of_a_hessian_follows_from_the_gradient(seed):
    def gradient(x):
        pairs = x.reshape(-1, 1, 3) - x.reshape(1, -1, 3)
        return (pairs * np.cos((pairs**2).sum(axis=2))[..., None]).sum(axis=1).ravel()

    random = np.random.default_rng(seed)
    point, masses = random.normal(size=12), np.repeat(random.uniform(1, 16, 4), 3)
    root = np.sqrt(masses)
    hessian = np.array([gradient(point + 1e-20j * e).imag / 1e-20 for e in np.eye(12)])
    hessian /= np.outer(root, root)
    rigid = rigid_modes((point * root)[None], masses)[0]
    spoilt = hessian + rigid @ random.normal(size=(6, 12))
    mended = make_invariant(point * root, gradient(point) / root, spoilt, masses)[1]
    np.testing.assert_allclose(mended, hessian, atol=1e-10)


def gibbs_energy(point, symbols, temperature, pressure):
    atoms = Atoms(symbols, point.position.reshape(-1, 3) * Bohr)
    atoms.set_masses(point.masses[::3] / ELECTRON_MASSES_PER_DALTON)
    rotations = 3 * len(atoms) - 3 - len(point.curvatures)
    geometry = {0: "monatomic", 2: "linear", 3: "nonlinear"}[rotations]
    # ASE wants a full set of modes; one this stiff adds only its zero-point energy.
    filler = [40.0] * (len(point.curvatures) - len(point.frequencies))
    thermo = IdealGasThermo(
        [*point.frequencies * Hartree, *filler],
        geometry,
        point.energy * Hartree - sum(filler) / 2,
        atoms,
        symmetrynumber=1,
        spin=0,
    )
    return thermo.get_gibbs_energy(temperature, pressure, verbose=False)


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize("temperature", [200, 900])
def test_tst_matches_ase_thermochemistry(hcoh, temperature):
    pressure, exchange = 1e5, hydrogen_exchange(isotopes={0: "D"})
    per_cm3 = pressure / (_k * temperature) / 1e6
    for reaction, parts, density in [(hcoh, ["COHH"], 1), (exchange, ["H", "H2"], per_cm3)]:
        barrier = gibbs_energy(reaction.saddle, reaction.symbols, temperature, pressure)
        for reactant, symbols in zip(reaction.reactants, parts, strict=True):
            barrier -= gibbs_energy(reactant, symbols, temperature, pressure)
        expected = _k * temperature / _hplanck * np.exp(-barrier / (kB * temperature)) / density
        found = instnb.thermal_rates(reaction, temperature, methods="tst").rate.item()
        assert found == pytest.approx(expected, rel=2e-4, abs=0)


def test_hydrogen_exchange_has_a_linear_instanton():
    reaction = hydrogen_exchange()
    rates = instnb.thermal_rates(reaction, [400, 250])
    assert rates.rate.units == "cm^3 s^-1"
    assert (np.abs(rates.log_rate - direct_limit(reaction, [400, 250])) <= rates.error + 1e-6).all()
    stretch, *bends = rates.stability_parameter.values[0]
    assert stretch > bends[0] == pytest.approx(bends[1], rel=1e-3)
    # The factor tends to that of a barrier without rotation: both routes agree near Tc.
    near = instnb.thermal_rates(reaction, 0.999 * reaction.crossover_temperature, images=64)
    assert near.rate[0, 0].item() == pytest.approx(near.rate[0, 1].item(), rel=3e-3, abs=0)


def test_a_fit_bends_on_a_linear_orbit_as_it_does_beside_it():
    # A check probes beside the orbit, so it would not see a difference.
    reaction, beta, step = hydrogen_exchange(), to_beta(250), 0.002
    # The colder orbits of the uniform rate leave bent nodes, which break the fit's axial symmetry.
    instnb.thermal_rates(reaction, [400, 250])
    solver = Solver(reaction, [beta], 0.01)
    points, surface = solver.at_beta(beta, 48).positions, solver.fit.surface
    assert np.abs(surface.positions()[:, 3:5]).max() > 0.01
    on_axis = surface(points).hessians
    for bend in np.eye(9)[3:5]:
        near, far = (surface(points + n * step * bend).gradients @ bend for n in (1, 2))
        np.testing.assert_allclose(bend @ on_axis @ bend, (far - near) / step, atol=2e-5)


def test_an_orbit_in_a_pre_reactive_well_is_named():
    reaction = hydrogen_exchange(Leps(well=0.006))
    warm, cold = column(instnb.thermal_rates(reaction, [350, 100]), "status", "determinant")
    assert warm == "ok"
    assert "pre-reactive well" in cold


def test_a_curved_orbit_near_the_crossover_is_not_taken_for_a_near_branching(hcoh):
    assert "notes" not in instnb.thermal_rates(hcoh, [480, 400, 300]).attrs


def test_a_misfit_of_the_reactant_does_not_grow_on_cooling(monkeypatch, hcoh):
    true = instnb.thermal_rates(hcoh, [30, 15], methods="determinant")
    # A fit that misses its own nodes' Hessians, as one does beside a sharp feature.
    monkeypatch.setattr("instnb.surrogate.surface._NOISE", [3e-7, 1e-6, 3e-3])
    fresh = Reaction.from_ase(*hydroxycarbene(), xtb(), progress=False)
    found = instnb.thermal_rates(fresh, [30, 15], rtol=0.1, methods="determinant")
    warm, cold = (found.log_rate - true.log_rate).values.ravel()
    assert cold == pytest.approx(warm, abs=0.003)
