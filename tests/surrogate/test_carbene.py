"""The stored B3LYP data, the surface fitted to them, and what the paper says of this reaction."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from systems import ROOT

import instnb
from instnb import units
from instnb.potentials.descriptors import separations
from instnb.reaction.stationary import StationaryPoint, check_order
from instnb.search import newton
from instnb.theory import prefactors

FOLDER = ROOT / "data" / "carbene"
FILES = ["reference_points.nc", "stationary_points.nc", "instanton_300K.nc", "instanton_150K.nc"]
ROUTES = ["stability", "determinant"]
CM = units.WAVENUMBERS_PER_HARTREE
# From the paper, in cm⁻¹: the moving hydrogen's stretch.
SADDLE_STRETCH, REACTANT_STRETCH = 2660.7, 3736.0


@pytest.fixture(scope="module")
def fitted():
    return instnb.load_reaction(FOLDER)


@pytest.fixture(scope="module")
def points():
    data = xr.load_dataset(FOLDER / "stationary_points.nc")
    masses = np.repeat(data.mass.values, 3)
    arrays = (data[name].values for name in ("point", "position", "energy", "hessian"))
    return {
        name: StationaryPoint(position, energy, hessian, masses, molecule=True)
        for name, position, energy, hessian in zip(*arrays, strict=True)
    }


@pytest.fixture(scope="module")
def direct(points):
    reactant, saddle = points["reactant"], points["saddle"]
    return instnb.Reaction(None, saddle, (reactant,), saddle.position - reactant.position)


@pytest.fixture(scope="module", params=[300, 150])
def ring(request):
    ring = instnb.load_instanton(FOLDER / f"instanton_{request.param}K.nc")
    assert ring.temperature == pytest.approx(request.param)
    return ring


@pytest.fixture(scope="module")
def scan(fitted):
    temperatures = [451, 420, 380, 340, 300, 250, 200, 150, 100]
    return instnb.thermal_rates(fitted, temperatures, images=128, methods=ROUTES)


def wavenumbers(rates):
    return (rates.stability_parameter / units.to_beta(rates.temperature) * CM).values


def test_the_files_are_small():
    assert sum((FOLDER / name).stat().st_size for name in FILES) < 10e6


@pytest.mark.parametrize("name", FILES)
def test_each_file_says_how_it_was_made(name):
    data = xr.load_dataset(FOLDER / name)
    assert "B3LYP" in data.method and "def2-SVP" in data.method
    assert "pyscf" in data.versions and "b3lyp5" in data.settings
    assert data.format_version == 1
    assert all("units" in data[key].attrs for key in data if key.startswith(("energ", "hessian")))


def test_the_stationary_points_are_stationary_and_of_the_right_order(points):
    assert abs(xr.load_dataset(FOLDER / "stationary_points.nc").gradient).max() < 1e-5
    for name, point in points.items():
        check_order(point, name)
    assert points["product"].energy < points["reactant"].energy < points["saddle"].energy


def test_the_hydrogen_moves_from_oxygen_to_carbon(points):
    for name, partner in [("reactant", 2), ("product", 1)]:
        atoms = points[name].position.reshape(-1, 3)
        assert np.linalg.norm(atoms[:3] - atoms[3], axis=1).argmin() == partner


@pytest.mark.parametrize("source", ["direct", "fitted"])
def test_the_stationary_points_are_the_papers(source, request):
    reaction = request.getfixturevalue(source)
    assert reaction.crossover_temperature == pytest.approx(453, abs=2)
    assert reaction.saddle.frequencies[-4] * CM == pytest.approx(SADDLE_STRETCH, abs=5)
    assert reaction.reactant.frequencies[-1] * CM == pytest.approx(REACTANT_STRETCH, abs=5)
    # From a separate PySCF calculation on a finer grid.
    assert reaction.barrier == pytest.approx(0.049419, abs=2e-5)


def test_a_direct_instanton_solves_its_equation_of_motion(ring):
    assert ring.images == 128
    ring.verify()
    newton_step = ring.even_chain().solve(newton.residual(ring))
    assert np.linalg.norm(newton_step, axis=1).max() < 1e-4 * newton.extent(ring.path)


def test_a_direct_instanton_is_not_among_the_reference_points(ring, fitted):
    assert separations(ring.positions, fitted.potential.positions()).min() > 1e-6


def test_the_reference_points_reach_the_reactant(points, fitted):
    assert separations(points["reactant"].position[None], fitted.potential.positions()).min() < 1e-4


def test_the_fit_gives_the_direct_rates(ring, direct, scan):
    expected = instnb.rates_from_instantons(direct, [ring], ROUTES)
    found = scan.sel(temperature=expected.temperature)
    assert (expected.status == "ok").all()
    np.testing.assert_allclose(found.rate, expected.rate, rtol=0.03)
    np.testing.assert_allclose(found.dE_dbeta, expected.dE_dbeta, rtol=0.03)
    np.testing.assert_allclose(wavenumbers(found), wavenumbers(expected), atol=5)


def test_a_direct_instanton_has_14_parameters(ring, direct):
    u = prefactors.transverse_parameters(ring).real
    assert len(u) == 14
    # A zero mode in place of the methyl torsion would lie far below this.
    assert u.min() / ring.beta > 0.8 * direct.reactant.frequencies[0]


def test_there_are_14_parameters_at_every_temperature(scan, direct):
    assert (scan.status == "ok").all()
    assert scan.sizes["mode"] == 14
    assert (wavenumbers(scan) > 0.8 * direct.reactant.frequencies[0] * CM).all()


def test_the_hydrogens_parameter_rises_from_the_saddles_stretch_to_the_reactants(scan, fitted):
    stretches = wavenumbers(scan)[:, :4]
    assert stretches[0, 3] == pytest.approx(SADDLE_STRETCH, rel=0.01)
    # It passes through the three methyl stretches, which stay put, so follow the sum.
    assert (np.diff(stretches.sum(axis=1)) > 0).all()
    cold = instnb.thermal_rates(fitted, [60, 30], images=1024, methods="stability")
    at_60, at_30 = wavenumbers(cold)[:, 0]
    assert stretches[-1, 0] < at_60 < at_30 < REACTANT_STRETCH
    assert 2 * at_30 - at_60 == pytest.approx(REACTANT_STRETCH, rel=0.005)


def test_the_routes_differ_by_a_few_per_cent_as_in_the_paper(scan):
    gap = scan.rate.loc[:, "stability"] / scan.rate.loc[:, "determinant"] - 1
    assert gap.min() > 0
    assert 0.01 < gap.max() < 0.05


def test_the_fits_energy_is_smooth_to_a_few_nanohartree(ring, fitted):
    along = np.linspace(-1, 1, 100)
    for start in ring.positions[::8]:
        points = start + 1e-5 * np.outer(along, np.cos(np.arange(len(start))))
        energies = fitted.potential(points, hessians=False).energies
        smooth = np.polynomial.Polynomial.fit(along, energies, 2)(along)
        assert np.std(energies - smooth) < 2.5e-9


def test_the_fit_covers_deuterium(fitted):
    effects = instnb.kinetic_isotope_effects(fitted, [300, 150], {3: "D"}, 128, methods=ROUTES)
    assert (effects.status == "ok").all()
    assert (effects.kie.loc[150] > effects.kie.loc[300]).all() and (effects.kie > 1).all()


@pytest.mark.skipif(sys.platform != "linux", reason="the peak memory is read as Linux reports it")
def test_the_command_runs_without_pyscf_in_under_2_gb(tmp_path, scan):
    script = """
import resource, sys
sys.modules["pyscf"] = None
from instnb.cli import main
status = main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(status)
"""
    output = tmp_path / "rates.nc"
    arguments = ["rates", FOLDER, "--temperatures", "300", "150", "11", "--output", output]
    run = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout.split()[-1]) * 1024 < 2e9
    rate = xr.load_dataset(output).rate.loc[:, "determinant"]
    assert rate.loc[300] == pytest.approx(scan.rate.loc[300, "determinant"].item(), rel=0.02)
    assert 0.3 * rate.loc[150] < rate.loc[11] < rate.loc[150]


def test_the_saved_hydroxymethylene_has_the_half_life_of_a_separate_b3lyp_run():
    reaction = instnb.load_reaction(ROOT / "data" / "levels" / "hydroxymethylene")
    rate = instnb.thermal_rates(reaction, 60, methods="determinant").rate.item()
    assert np.log(2) / rate / 3600 == pytest.approx(1.74, rel=0.03)
