"""A calculator is used as it was set up, and is tested before it is believed."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import wrappers
from ase import Atoms
from ase.calculators.emt import EMT
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.calculators.mixing import SumCalculator
from ase.calculators.socketio import SocketClient, SocketIOCalculator
from ase.calculators.turbomole import Turbomole
from ase.calculators.vasp import Vasp
from ase.constraints import FixAtoms, FixCartesian
from ase.io import read, write
from systems import DATA, ROOT, Leps, hydrogen_exchange, xtb

import instnb
from instnb import EvaluationError, InputError, Reaction
from instnb.cli.job import read_job
from instnb.cli.report import summary
from instnb.potentials.atoms import position_of
from instnb.potentials.calculator import AseEngine
from instnb.potentials.checks import open_sampler
from instnb.potentials.electrons import with_states
from instnb.potentials.noise import Noise, measure_noise
from instnb.potentials.sampled import SampledPotential
from instnb.reaction.approach import refine_sampled

NAMES = ("reactant", "saddle")
CHARGES = [0, -0.25, 0.05, 0.2001]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def carbene():
    return [read(ROOT / "examples" / "hydroxymethylene" / f"{name}.xyz") for name in NAMES]


def in_python(name, pair):
    return Reaction.from_ase(*pair, getattr(wrappers, name)(), progress=False)


def in_a_job(name, pair, extra=""):
    for each, atoms in zip(NAMES, pair, strict=True):
        write(f"{each}.xyz", atoms)
    files = 'reactant = "reactant.xyz"\nsaddle = "saddle.xyz"\nstore = false\n'
    Path("job.toml").write_text(f'{files}calculator = "wrappers:{name}"\n{extra}')
    with read_job(Path("job.toml")).reaction(progress=False) as reaction:
        return reaction


both_ways = pytest.mark.parametrize("build", [in_python, in_a_job])


def rate(reaction, kelvin=300, method="tst"):
    return instnb.thermal_rates(reaction, kelvin, methods=method)


def surface_of(calculator, saddle, reactants=()):
    reactants, saddle = with_states(list(reactants), saddle, calculator)
    return SampledPotential(open_sampler(calculator, reactants, saddle, None, None, False), saddle)


def first_energy(surface):
    return surface.raw(surface.frame.position[None])[0].item()


@pytest.fixture(scope="module")
def plain():
    return Reaction.from_ase(*carbene(), xtb(), progress=False)


@both_ways
def test_a_state_in_the_calculators_attributes_holds_and_is_not_claimed(build):
    rates = rate(build("cation", carbene()))
    # xTB with charge=1 gives this.
    assert rates.rate.item() == pytest.approx(3.346e-16, rel=2e-3)
    assert "charge" not in rates.attrs and "multiplicity" not in rates.attrs
    assert summary(rates.attrs).count("as the calculator was set up") == 2


def test_a_calculator_that_adopts_a_stated_charge_gets_its_own_back():
    calculator, saddle = wrappers.Adopting(), carbene()[1]
    neutral = first_energy(surface_of(calculator, saddle))
    surface = surface_of(calculator, Atoms(saddle, info={"charge": 1}))
    expected = AseEngine(wrappers.in_state(1, 2))(saddle, False).energy
    assert first_energy(surface) == pytest.approx(expected) and "charge" in surface.sampler.known
    assert (calculator.charge, calculator.mult) == (0, 1)
    assert first_energy(surface_of(calculator, saddle)) == pytest.approx(neutral, abs=1e-9)


class Spinning(Leps):
    """Adds ten times the charge and the spin of `atoms.info` to its energy, in eV."""

    fallback = {"charge": 0, "spin": 1}

    def calculate(self, atoms=None, *arguments):
        super().calculate(atoms)
        self.seen = atoms.copy()
        state = self.fallback | atoms.info
        self.results["energy"] += 10 * state["charge"] + state["spin"]


@pytest.mark.parametrize(
    ("fallback", "size", "info"),
    [
        ({"charge": 0, "spin": 1}, 2, {}),
        ({"charge": 0, "spin": 1}, 3, {"charge": 0, "spin": 2}),
        ({"charge": 1, "spin": 1}, 3, {}),
        ({"charge": 0, "spin": 4}, 3, {}),
        ({}, 2, {"charge": 0, "spin": 1}),
    ],
    ids=["closed shell", "radical as singlet", "cation", "quartet", "needs to be told"],
)
def test_an_unstated_state_is_supplied_only_where_the_calculator_cannot_do_without(
    fallback, size, info
):
    calculator = Spinning()
    calculator.fallback = fallback
    first_energy(surface_of(calculator, Atoms("H3", np.eye(3) * 0.7)[:size]))
    assert calculator.seen.info == info and not calculator.seen.has("initial_charges")


def test_a_state_that_the_calculator_has_is_written_only_for_its_partners():
    atoms, alone, partner = Atoms("H3", np.eye(3) * 0.7), Spinning(charge=1), Spinning()
    first_energy(surface_of(alone, atoms))
    assert not alone.seen.info and alone.seen.arrays.keys() == atoms.arrays.keys()
    first_energy(surface_of(SumCalculator([alone, partner]), atoms))
    assert partner.seen.info == {"charge": 1}


@both_ways
def test_partial_charges_reach_the_calculator(build):
    pair = [Atoms(atoms, charges=CHARGES) for atoms in carbene()]
    assert rate(build("PointCharges", pair)).rate.item() == pytest.approx(2.18e-16, rel=0.01)


def test_partial_moments_reach_the_calculator():
    saddle = Atoms(carbene()[1], magmoms=CHARGES)
    expected = AseEngine(wrappers.PointCharges())(Atoms(carbene()[1], charges=CHARGES), False)
    found = first_energy(surface_of(wrappers.PointCharges(), saddle))
    assert found == pytest.approx(expected.energy, abs=1e-9)


@both_ways
def test_the_free_energy_is_used(build):
    direct = Reaction.from_ase(*carbene(), wrappers.Smeared().inner(None), progress=False)
    assert build("Smeared", carbene()).barrier == pytest.approx(direct.barrier, abs=1e-8)


@both_ways
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("SmearedWithoutFreeEnergy", "energies do not belong to its forces"),
        ("InField", "torque of 1.3e-02 eV"),
        ("Noisy", r"noise of [456]\.\de-04 eV/Å"),
    ],
)
def test_what_has_no_surface_is_refused_in_a_few_calls(monkeypatch, build, name, cause):
    calls, inner = [], wrappers.Wrapped.calculate
    monkeypatch.setattr(wrappers.Wrapped, "calculate", lambda *a: calls.append(inner(*a)))
    with pytest.raises(InputError, match=cause):
        build(name, carbene())
    assert len(calls) <= 10


def test_a_field_along_the_dipole_is_noticed():
    saddle = carbene()[1]
    dipole = np.array([0, -0.25, 0.05, 0.2]) @ saddle.positions
    calculator = wrappers.InField(field=tuple(0.15 * dipole / np.linalg.norm(dipole)))
    with pytest.raises(InputError, match="torque"):
        measure_noise(surface_of(calculator, saddle))
    saddle.set_constraint(FixAtoms([0, 1, 2]))
    assert measure_noise(surface_of(calculator, saddle)) == Noise()


def test_a_precise_calculator_costs_five_more_calls_and_no_error(plain):
    surface = surface_of(xtb(), carbene()[1])
    assert measure_noise(surface) == Noise() and surface.sampler.calls == 1 + 5
    assert rate(plain).error.item() == 0 and (plain.charge, plain.multiplicity) == (0, 1)


@both_ways
def test_single_precision_states_an_honest_error(plain, build):
    reaction = build("SinglePrecision", carbene())
    assert reaction.noise.energy == pytest.approx(2**-7 / 27.2114 / np.sqrt(12), rel=0.3)
    found, true = (rate(each, [400, 200]) for each in (reaction, plain))
    assert (abs(found.log_rate - true.log_rate) < found.error).all() and found.error.max() < 0.5


def test_the_instanton_follows_the_forces_where_energies_jitter(plain):
    found, true = (
        rate(each, 300, "determinant") for each in (in_python("Jittering", carbene()), plain)
    )
    assert found.rate.item() == pytest.approx(true.rate.item(), rel=0.03)


def test_noise_enters_the_instantons_error_and_is_saved(plain):
    reaction = Reaction.from_ase(*carbene(), wrappers.Noisy(noise=1e-4), progress=False)
    assert reaction.noise.gradient == pytest.approx(1e-4 / 51.422, rel=0.4)
    found, true = (rate(each, 300, ["tst", "determinant"]) for each in (reaction, plain))
    assert (abs(found.log_rate - true.log_rate) < found.error).all() and found.error.max() < 0.3
    instnb.save_reaction(reaction, "saved")
    assert instnb.load_reaction("saved").noise == reaction.noise


def test_a_splitting_in_single_precision_states_an_honest_error():
    def ammonia(height):
        angles = 2 * np.pi / 3 * np.arange(3)
        ring = np.sqrt(1.01**2 - height**2) * np.c_[np.cos(angles), np.sin(angles), np.zeros(3)]
        return Atoms("NH3", [(0, 0, height), *ring])

    found, true = (
        instnb.tunnelling_splitting(
            Reaction.from_ase(ammonia(0.37), ammonia(0.0), calculator, progress=False), rtol=0.05
        )
        for calculator in (wrappers.SinglePrecision(), xtb())
    )
    assert abs(found.log_splitting - true.log_splitting).item() < found.error.item() < 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda: Espresso(profile=EspressoProfile("pw.x", "."), input_data={"tot_charge": 1}),
        lambda: Vasp(nelect=11),
        lambda: Vasp(nupdown=2),
        lambda: SocketIOCalculator(Vasp(nelect=11), unixsocket="never opened"),
    ],
)
@pytest.mark.parametrize("info", [{}, {"charge": 0, "multiplicity": 1}])
def test_nothing_is_claimed_of_a_program_that_is_set_up_in_its_own_way(monkeypatch, make, info):
    calculator = make()
    monkeypatch.setattr(AseEngine, "__call__", lambda *_: instnb.potentials.store.Record(0, [], []))
    assert not surface_of(calculator, Atoms(carbene()[1], info=info)).sampler.known


def test_a_function_gives_each_species_its_state_in_a_job():
    reaction = in_a_job("deaf", carbene(), "charge = 1")
    assert (reaction.charge, reaction.multiplicity) == (1, 2)
    assert rate(reaction).rate.item() == pytest.approx(3.346e-16, rel=2e-3)


def test_a_function_serves_a_plus_b_on_threads_and_resumes():
    asked = set()

    def make(charge, multiplicity):
        asked.add((charge, multiplicity))
        return Leps(charge=charge, multiplicity=multiplicity)

    with ThreadPoolExecutor(2) as threads:
        reaction = hydrogen_exchange(make, executor=threads, store="store")
    assert asked == {(0, 1), (0, 2)} and (reaction.charge, reaction.multiplicity) == (0, 2)
    assert reaction.barrier == pytest.approx(hydrogen_exchange().barrier, abs=1e-12)
    assert hydrogen_exchange(make, store="store").calculator_calls == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda q, m, one=Leps(): one, "one object for two states"),  # noqa: B008
        (lambda q, m: Leps(multiplicity=2), "cannot have multiplicity 2"),
        (lambda: Leps(), "failed for charge 0 and multiplicity 2"),
        (lambda q, m: None, "must be an ASE calculator"),
        (wrappers.cation(), "give a function"),
    ],
)
def test_a_plus_b_refuses_what_cannot_give_each_its_state(make, cause):
    with pytest.raises(InputError, match=cause):
        hydrogen_exchange(make)


def test_turbomole_is_given_the_state_of_each_of_a_and_b(monkeypatch):
    seen = {}

    def forces(self, atoms):
        seen[len(atoms)] = self.parameters["total charge"], self.parameters["multiplicity"]
        return Leps().get_forces(atoms)

    monkeypatch.setattr(Turbomole, "get_forces", forces)
    monkeypatch.setattr(
        Turbomole, "get_potential_energy", lambda _, atoms, **__: Leps().get_potential_energy(atoms)
    )
    for multiplicity in (1, 2):
        calculator = Turbomole(multiplicity=multiplicity)
        assert hydrogen_exchange(calculator).barrier == pytest.approx(hydrogen_exchange().barrier)
        assert seen == {1: (0, 2), 2: (0, 1), 3: (0, 2)}
        assert calculator.parameters["multiplicity"] == multiplicity


def test_a_socket_serves_one_species_and_refuses_another_every_time():
    name = f"instnb-test-{os.getpid()}"
    one, other = (Atoms(each, [(0, 0, 0), (0, 0, 1.2)], cell=[9] * 3) for each in ("CO", "N2"))
    with SocketIOCalculator(unixsocket=name, timeout=20) as calculator:
        client = SocketClient(unixsocket=name)
        threading.Thread(
            target=client.run, args=[Atoms(one, calculator=EMT())], daemon=True
        ).start()
        surface = surface_of(calculator, one)
        assert first_energy(surface) == pytest.approx(AseEngine(EMT())(one, False).energy)
        for _ in range(2):
            with pytest.raises(EvaluationError, match="serves CO alone"):
                surface.sampler.run(other, position_of(other)[None], [1], False)


def test_fixing_all_three_axes_fixes_an_atom():
    def barrier(constraint):
        pair = [Atoms(atoms, constraint=constraint) for atoms in carbene()]
        pair[0].positions += pair[1].positions[0] - pair[0].positions[0]
        return Reaction.from_ase(*pair, xtb(), progress=False).barrier

    assert barrier(FixCartesian([0])) == barrier(FixAtoms([0]))
    with pytest.raises(InputError, match="fixes all three axes"):
        barrier(FixCartesian([0], [True, True, False]))


def test_a_rough_water_trimer_reaches_its_minimum():
    surface = surface_of(xtb(), read(DATA / "rough-trimer.xyz"))
    minimum = refine_sampled(surface, surface.frame.position, "reactant")
    # ASE's BFGS ends here, after 146 steps to a looser threshold.
    assert minimum.energy == pytest.approx(-15.2350247, abs=1e-7) and surface.sampler.calls < 400
