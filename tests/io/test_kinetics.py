"""Rates for kinetic models, as Cantera reads and evaluates them."""

import re
import shutil
import tempfile
from pathlib import Path

import cantera as ct
import numpy as np
import pytest
import yaml
from cantera import ck2yaml
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from systems import DATA, ROOT, hydrogen_exchange

import instnb
from instnb import cli

SUFFIXES = (".yaml", ".inp")
# The number of hydrogen atoms in each species, so that the equations balance.
SPECIES = {"A": 2, "B": 2, "C": 4, "NO": 2, "1-C4H8(S)": 2, "H": 1, "H2": 2}
KELVIN = np.geomspace(500, 5000, 25)


def load(path):
    """A gas that includes the file, as the manual says, in a mechanism with other units."""
    path, folder = Path(path).resolve(), Path(tempfile.mkdtemp(dir="."))
    if path.suffix == ".inp":
        thermo = "".join(
            f"{name:<24}H {count:>3}{'':15}G{1:10.3f}{9000:10.3f}{1000:8.2f}{1:>7}\n"
            + "".join(f"{f'{0:15.8E}' * n:<79}{line}\n" for line, n in ((2, 5), (3, 5), (4, 4)))
            for name, count in SPECIES.items()
        )
        head = (
            f"ELEMENTS H END\nSPECIES {' '.join(SPECIES)} END\nTHERMO\n1 1000 9000\n{thermo}END\n"
        )
        (folder / "chem.inp").write_text(head + path.read_text("ascii"))
        ck2yaml.convert(str(folder / "chem.inp"), out_name=str(folder / "gas.yaml"), quiet=True)
    else:
        shutil.copy(path, folder / "rates.yaml")
        included = [{"reactions": "all"}, {"rates.yaml/reactions": "all"}]
        mechanism = {
            "units": {"length": "m", "quantity": "kmol", "activation-energy": "eV"},
            "phases": [
                {"name": "gas", "thermo": "ideal-gas", "kinetics": "gas", "reactions": included}
            ],
            "species": [
                {"name": name, "composition": {"H": count}, "thermo": {"model": "constant-cp"}}
                for name, count in SPECIES.items()
            ],
            "reactions": [],
        }
        (folder / "gas.yaml").write_text(yaml.safe_dump(mechanism))
    return ct.Solution(str((folder / "gas.yaml").resolve()))


def misfit(path, kelvin, log_rates, order=1):
    """The largest relative distance of Cantera's rate from these, which count molecules in cm³."""
    gas, found = load(path), []
    for temperature in kelvin:
        gas.TP = temperature, ct.one_atm
        found.append(gas.forward_rate_constants.sum() * (1e6 / ct.avogadro) ** (order - 1))
    return np.expm1(np.abs(np.log(found) - np.asarray(log_rates)).max())


def words(path):
    return " ".join(Path(path).read_text("utf-8").replace("\n!", " ").split())


def stated(path):
    return float(re.search(r"misfit of ([\d.]+) %", words(path))[1]) / 100


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def dense(mueller_brown):
    methods = ["tst", "determinant", "uniform"]
    return instnb.thermal_rates(mueller_brown, np.geomspace(500, 5000, 49), methods=methods)


@pytest.fixture(scope="module")
def rates(dense):
    return dense.isel(temperature=slice(None, None, 2))


@pytest.fixture(scope="module")
def exchange():
    kelvin = np.geomspace(200, 1000, 29)
    return instnb.thermal_rates(hydrogen_exchange(), kelvin, methods="eckart")


def with_curve(rates, kelvin, logs, crossover):
    one = rates.sel(theory="uniform").isel(temperature=[0] * len(kelvin))
    one = one.assign_coords(temperature=kelvin).assign(log_rate=("temperature", logs))
    return one.assign_attrs(crossover_temperature=crossover)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_one_reactant_at_and_between_the_fitted_temperatures(dense, rates, suffix):
    instnb.save_rates(rates, path := "k" + suffix, equation="A => B")
    logs = dense.log_rate.sel(theory="uniform").values
    assert misfit(path, KELVIN, logs[::2]) <= stated(path) <= 0.05
    assert misfit(path, dense.temperature.values, logs) <= 0.05
    assert "from 500 to 5000 K" in words(path) and "uniform rates" in words(path)
    assert 1 < load(path).n_reactions <= 4 and not load(path).reaction(0).reversible


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("equation", ["A + B => C", "A + A => C", "2 A => C", "H + H2 => H2 + H"])
def test_two_reactants(exchange, equation, suffix):
    fitted = exchange.isel(temperature=slice(None, None, 2))
    instnb.save_rates(fitted, path := "k" + suffix, equation=equation)
    assert misfit(path, exchange.temperature.values, exchange.log_rate[:, 0], order=2) <= 0.05
    if equation in ("A + A => C", "2 A => C"):
        gas = load(path)
        gas.TPX = 200, ct.one_atm, "A:1"
        per_cm3 = ct.avogadro / 1e6
        expected = 2 * exchange.rate[0].item() * (gas["A"].concentrations[0] * per_cm3) ** 2
        assert -gas["A"].net_production_rates[0] * per_cm3 == pytest.approx(expected, rel=0.05)


@settings(phases=[Phase.generate])
@given(st.floats(8, 50), st.floats(0.2, 0.7), st.floats(1.2, 4), st.integers(0, 2**32))
def test_a_curve_is_held_between_its_temperatures_or_refused(rates, action, low, high, seed):
    """The flux through an Eckart barrier with Tc = 400 K, by quadrature, at uneven steps."""
    random = np.random.default_rng(seed)
    energy = np.linspace(0.1, 30, 6000)
    transmission = -np.logaddexp(0, 2 * action * (1 - np.sqrt(energy)))

    def curve(kelvin):
        weights = np.outer(400 / kelvin, action * (0.1 - energy))
        return 25 + logsumexp(transmission + weights, axis=1) - np.log(kelvin)

    kelvin = 400 * np.r_[low, high, np.exp(random.uniform(np.log(low), np.log(high), 8))]
    for _ in range(4):
        logs = curve(kelvin) + random.uniform(-0.002, 0.002, len(kelvin))
        try:
            instnb.save_rates(with_curve(rates, kelvin, logs, 400), "k.yaml", equation="A => B")
            break
        except instnb.InputError as error:
            more = re.search(r"add ([\d., ]+) K", str(error))[1]
            kelvin = np.r_[kelvin, np.array(more.split(","), float)]
    else:
        pytest.fail("the temperatures that the messages name do not help")
    between = np.geomspace(400 * low, 400 * high, 100)
    assert misfit("k.yaml", kelvin, logs) <= stated("k.yaml") <= 0.05
    assert misfit("k.yaml", between, curve(between)) <= 0.05


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_one_arrhenius_form_comes_back_as_one_reaction(rates, suffix):
    logs = np.log(3e9) + 1.5 * np.log(KELVIN) - 8000 / KELVIN
    instnb.save_rates(with_curve(rates, KELVIN, logs, 100), path := "k" + suffix, equation="A=B")
    (reaction,) = load(path).reactions()
    assert reaction.reversible and not reaction.duplicate
    assert reaction.rate.temperature_exponent == pytest.approx(1.5, abs=0.05)
    assert misfit(path, KELVIN, logs) < 0.02


def test_method_and_missing_rates_are_named(rates):
    instnb.save_rates(rates.sel(theory=["tst", "determinant"]), "k.yaml", equation="A => B")
    cold = rates.crossover_temperature > KELVIN
    fit = yaml.safe_load(Path("k.yaml").read_text())["fit"]
    assert (fit["method"], fit["T-min"], fit["T-max"]) == ("determinant", 500, KELVIN[cold][-1])
    assert f"gave no rate at {', '.join(f'{t:g}' for t in KELVIN[~cold])} K" in words("k.yaml")
    assert misfit("k.yaml", KELVIN[cold], rates.log_rate.sel(theory="determinant")[cold]) <= 0.05


def test_isotopologues():
    kelvin = np.geomspace(400, 1000, 7)
    both = instnb.kinetic_isotope_effects(hydrogen_exchange(), kelvin, {1: "D"}, methods="tst")
    instnb.save_rates(both, "h.yaml", equation="A + B => C")
    instnb.save_rates(both.sel(isotopologue="substituted"), "d.yaml", equation="A + B => C")
    assert "parent" in words("h.yaml") and "Isotopes" not in words("h.yaml")
    assert f"Isotopes: {both.labels.values[1]}" in words("d.yaml")
    for path, logs in zip(("h.yaml", "d.yaml"), both.log_rate.values[..., 0], strict=True):
        assert misfit(path, kelvin, logs, order=2) <= 0.05


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_titles_notes_and_names_stay_text(rates, suffix):
    title = '  #: "Müller" 🙂\nEND\rA => C 1 0 0\u2028reactions: []\x00\x85\udc80 {'
    odd = rates.assign_attrs(title=title, notes="At 500 K take care.\nDUP / LOW")
    instnb.save_rates(odd, path := "k" + suffix, equation="NO\n=> 1-C4H8(S)")
    assert {each.equation for each in load(path).reactions()} == {"NO => 1-C4H8(S)"}
    assert misfit(path, KELVIN, rates.log_rate.sel(theory="uniform")) <= 0.05
    assert "At 500 K take care." in words(path) and "END A => C 1 0 0" in words(path)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (None, "equation is needed"),
        ("A + B => C", "one reactant"),
        ("2 A => C", "one reactant"),
        ("A + M => B + M", "leave M out"),
        ("A => " + "B" * 60, "shorten"),
        *[
            (text, "cannot be read")
            for text in ("", "A", "A -> B", "A => B+C", "2A => C", "A => B => C", "A => B ! c")
        ],
    ],
)
def test_bad_equations(rates, equation, cause):
    with pytest.raises(instnb.InputError, match=cause):
        instnb.save_rates(rates, "k.inp", equation=equation)


def test_curves_that_cannot_be_held_leave_the_old_file(rates):
    Path("k.yaml").write_text("old")
    logs, close = rates.log_rate.sel(theory="uniform").values, np.geomspace(500, 900, 25)
    for bad, cause in [
        (rates.isel(temperature=0), "has 1"),
        (rates.isel(temperature=[0, 1, 2, 3, 4, 4, 4]), "has 5"),
        (rates.isel(temperature=slice(None, None, 4)), "too far apart"),
        (rates.sel(theory="determinant", temperature=KELVIN[-12:]), "gave no rate"),
        (with_curve(rates, close, 1.0 * (close > 700), 100), "look for a jump"),
        (with_curve(rates, KELVIN[::4], logs[::4], 100), "uncertain"),
        (with_curve(rates, KELVIN[:7], logs[:7] - 800, 100), "range of a float"),
    ]:
        with pytest.raises(instnb.InputError, match=cause):
            instnb.save_rates(bad, "k.yaml", equation="A => B")
    assert Path("k.yaml").read_text() == "old"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_1(dense, suffix):
    path = DATA / "kinetics-1" / f"rates{suffix}"
    cold = dense.sel(theory="determinant", temperature=slice(660, 1500))
    assert "format_version: 1" in words(path)
    assert misfit(path, cold.temperature.values, cold.log_rate) <= 0.05


def test_command_writes_both_files_and_shows_the_misfit(capsys):
    line = "rates mueller-brown --equation A=>B --output k.yaml --output k.inp --output k.nc"
    assert cli.main(line.split()) == 0
    rates, out = instnb.load_rates("k.nc").sel(theory="uniform"), capsys.readouterr().out
    for path in ("k.yaml", "k.inp"):
        assert misfit(path, rates.temperature.values, rates.log_rate) <= stated(path)
        assert f"{path}: Valid only from 656 to 4410 K" in out
        assert f"misfit of {100 * stated(path):.1f} %" in out


def test_a_job_gives_its_equation_and_title():
    shutil.copytree(ROOT / "examples" / "h_plus_h2", ".", dirs_exist_ok=True)
    job = Path("job.toml").read_text().split("[calculator]")[0]
    job = re.sub("temperatures = .*", 'methods = "eckart"\ncalculator = "systems:Leps"', job)
    Path("job.toml").write_text(job + 'equation = "H + H2 => H2 + H"')
    assert cli.main(["rates", "job.toml", "--output", "k.inp", "--output", "k.nc"]) == 0
    rates = instnb.load_rates("k.nc")
    assert misfit("k.inp", rates.temperature.values, rates.log_rate[:, 0], 2) <= stated("k.inp")
    assert rates.title in words("k.inp") and "symmetry factor 2" in words("k.inp")


def test_a_refused_fit_costs_no_other_file(capsys):
    line = "rates mueller-brown --equation A=>B --output k.yaml --output k.nc --methods determinant"
    kelvin = "1900 2100 2300 2500 2700 3000"
    assert cli.main([*line.split(), "--temperatures", *kelvin.split()]) == 1
    assert "k.yaml: not written" in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["k.nc"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rates job.toml --equation A=>B --temperatures 300", "6 or more"),
        ("rates job.toml", "equation 'A + B => C' has 2"),
        ("rates mueller-brown", "needs --equation"),
        ("rates mueller-brown --equation A=>B --temperatures 5e2 1e3 2e3 3e3 4e3 5e3", "far apart"),
        ("rates dlfind --equation A=>B", "one temperature"),
        ("splitting double-well", ".nc or .csv"),
    ],
)
def test_command_refuses_before_the_work(capsys, monkeypatch, line, cause):
    shutil.copytree(ROOT / "examples" / "hydroxymethylene", ".", dirs_exist_ok=True)
    shutil.copytree(DATA / "dlfind-carbene-xtb", "dlfind")
    Path("job.toml").write_text('equation = "A + B => C"\n' + Path("job.toml").read_text())
    for owner, name in (cli.command, "thermal_rates"), (instnb.Reaction, "from_ase"):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("the work has begun"))
    assert cli.main([*line.split(), "--output", "k.yaml"]) == 2
    assert cause in capsys.readouterr().err
