"""Rates as a reaction of a kinetic model, in Cantera's YAML or in Chemkin's format."""

import json
import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import constants

from instnb._version import __version__
from instnb.errors import InputError
from instnb.io.atomic import replacing
from instnb.rates.arrhenius import fit_arrhenius

SUFFIXES = (".yaml", ".yml", ".inp")
FORMAT_VERSION = 1
_CALORIES_PER_MOLE_KELVIN = constants.R / constants.calorie
_WIDTH = 76
# Chemkin ignores what lies past column 100, and the three numbers need the rest.
_LONGEST_CHEMKIN_EQUATION = 58
_EXAMPLE = '"A + B => C" or "2 A => B"'
# A count, and a name that both programs read as one: CH2(S), 1-C4H8 or H3O+, but not 2A or A+B.
_SPECIES = re.compile(r"(?:([1-9]) )?((?:\d[\d,]*-)?[A-Za-z(\[][\w()\[\],.*#'-]*\+*)", re.ASCII)


def checked_equation(equation: str | None, reactants: int, path: str | Path) -> str:
    """`equation` as it is written to `path`, if it describes a step with so many `reactants`."""
    if not reactants:
        raise InputError("without a reactant there are only tunnelling factors, and no rates")
    if not isinstance(equation, str):
        raise InputError(f"the reaction's equation is needed as text; give one like {_EXAMPLE}")
    parts = re.split(r" ?(<=>|=>|=) ?", " ".join(equation.split()))
    sides = [[_SPECIES.fullmatch(each) for each in side.split(" + ")] for side in parts[::2]]
    if len(sides) != 2 or not all(each for side in sides for each in side):
        raise InputError(
            f"the equation {equation!r} cannot be read; write it like {_EXAMPLE}, with spaces"
            " around each + and names in ASCII"
        )
    left, right = ([m[2] for m in side if m for _ in range(int(m[1] or 1))] for side in sides)
    if {"M", "m"} & {*left, *right}:
        raise InputError("the rates do not depend on pressure; leave M out of the equation")
    if len(left) != reactants:
        raise InputError(
            f"the equation {equation!r} has {len(left)} on its left, but the rates are those of"
            f" {'one reactant' if reactants == 1 else 'two reactants'}; correct it"
        )
    text = f"{' + '.join(left)} {'=>' if parts[1] == '=>' else '<=>'} {' + '.join(right)}"
    if _is_chemkin(path) and len(text) > _LONGEST_CHEMKIN_EQUATION:
        raise InputError(
            f"a line of Chemkin has room for an equation of {_LONGEST_CHEMKIN_EQUATION} characters,"
            f" not {len(text)}; shorten the names"
        )
    return text


def save_kinetics(rates: xr.Dataset, path: str | Path, equation: str | None) -> str:
    """Fit one curve of `rates` and write it. The result says in words what was fitted, how well."""
    bimolecular = rates.rate.attrs.get("units") == "cm^3 s^-1"
    equation = checked_equation(equation, 1 + bimolecular, path)
    curve = _one_curve(rates)
    found = np.isfinite(curve.log_rate.values) & (curve.status.values == "ok")
    kelvin, method = curve.temperature.values, curve["method"].item()
    missing = ", ".join(f"{t:g}" for t in kelvin[~found])
    missing = missing and f"The {method} method gave no rate at {missing} K."
    # Both programs count in moles. Like the library, they take -d[A]/dt = 2k[A]² for A + A.
    logs = curve.log_rate.values[found] + bimolecular * math.log(constants.Avogadro)
    crossover = float(curve.get("crossover", curve.crossover_temperature))
    try:
        fit = fit_arrhenius(kelvin[found], logs, crossover)
    except InputError as error:
        raise InputError(f"{error}. {missing}" if missing else str(error)) from error

    low, high, count = kelvin[found].min(), kelvin[found].max(), len(fit.terms)
    summary = (
        f"Valid only from {low:g} to {high:g} K, with a largest misfit of"
        f" {math.ceil(1000 * fit.misfit) / 10} %: {count} Arrhenius term{'s' * (count > 1)} for the"
        f" {method} rates{' of the parent isotopologue' * ('isotopologue' in rates.dims)}."
    )
    about = [str(curve.attrs.get("title", "")), summary, missing, *_remarks(curve)]
    numbers = [
        (f"{math.exp(log):.6e}", f"{b:.6f}", f"{theta * _CALORIES_PER_MOLE_KELVIN:.4f}")
        for log, b, theta in fit.terms
    ]
    if _is_chemkin(path):
        lines = _chemkin(equation, numbers, about)
    else:
        facts = {"method": method, "T-min": low, "T-max": high, "misfit": f"{fit.misfit:.4f}"}
        lines = _cantera(equation, numbers, about, facts, summary)
    with replacing(path) as scratch:
        scratch.write_text("\n".join(lines) + "\n", "utf-8")
    return f"{summary} {missing}".strip()


def _is_chemkin(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".inp"


def _one_curve(rates: xr.Dataset) -> xr.Dataset:
    """An equation names one isotopologue, and two methods joined would leave a step."""
    if "isotopologue" in rates.dims:
        rates = rates.isel(isotopologue=0)
    if "method" in rates.dims:
        methods = list(rates["method"].values)
        best = min(methods, key=lambda name: (name != "uniform", name == "tst"))
        rates = rates.isel({"method": methods.index(best)})
    return rates if "temperature" in rates.dims else rates.expand_dims("temperature")


def _remarks(curve: xr.Dataset) -> list[str]:
    """What someone who has only this file must know of the rates."""
    isotopes = curve["labels"].item() if "labels" in curve else curve.attrs.get("isotopes")
    plain = (np.isnan(curve.error.values) & (curve.status.values == "ok")).any()
    return [
        "The misfit leaves out the error of the rates themselves, which are those of the"
        " high-pressure limit. They include the symmetry factor"
        f" {float(curve.get('symmetry', curve.attrs.get('symmetry_factor', 1))):g}.",
        f"Isotopes: {isotopes}." if isotopes else "",
        "The rates are for a fixed number of images, and not converged." if plain else "",
        *curve.attrs.get("notes", "").splitlines(),
    ]


def _wrapped(paragraphs: Sequence[str], margin: str) -> list[str]:
    """Lines behind `margin`, which no character of a title can break out of."""
    texts = ("".join(c if c.isprintable() else " " for c in each).strip() for each in paragraphs)
    return [margin + line for text in texts for line in textwrap.wrap(text, _WIDTH)]


def _cantera(
    equation: str,
    numbers: Sequence[tuple[str, str, str]],
    about: Sequence[str],
    facts: dict[str, object],
    summary: str,
) -> list[str]:
    lines = [
        "description: |-",
        *_wrapped(about, "  "),
        f"generator: instnb {__version__}",
        f"format_version: {FORMAT_VERSION}",
        f"fit: {{{', '.join(f'{name}: {value}' for name, value in facts.items())}}}",
        "units: {length: cm, time: s, quantity: mol, activation-energy: cal/mol}",
        "reactions:",
    ]
    for a, b, energy in numbers:
        lines += [
            f"- equation: {json.dumps(equation)}",
            f"  rate-constant: {{A: {a}, b: {b}, Ea: {energy}}}",
            *["  duplicate: true"] * (len(numbers) > 1),
            f"  note: {json.dumps(summary)}",
        ]
    return lines


def _chemkin(
    equation: str, numbers: Sequence[tuple[str, str, str]], about: Sequence[str]
) -> list[str]:
    lines = [
        f"! instnb {__version__}, format_version: {FORMAT_VERSION}",
        "REACTIONS CAL/MOLE MOLES",
        *_wrapped([each.encode("ascii", "backslashreplace").decode() for each in about], "! "),
    ]
    for term in numbers:
        lines += [f"{equation}  {' '.join(term)}", *["  DUPLICATE"] * (len(numbers) > 1)]
    return [*lines, "END"]
