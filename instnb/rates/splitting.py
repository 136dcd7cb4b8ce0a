"""The splitting of the ground state by tunnelling between wells of equal depth."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import xarray as xr

from instnb import limits
from instnb._version import stamp
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.levels.two_levels import TwoLevels
from instnb.rates.convergence import converged_row, first_images
from instnb.rates.dataset import Factor, Row, attempt, with_fit_error
from instnb.rates.double_well import DoubleWell
from instnb.rates.first_order import (
    LARGEST,
    Correction,
    FirstOrder,
    require_derivatives,
    require_room,
)
from instnb.rates.high_level import level_notes, lifted_doublet, with_low_level
from instnb.rates.methods import checked_methods
from instnb.rates.selection import with_theory
from instnb.reaction import Reaction, require_reaction
from instnb.reaction.reaction import summary
from instnb.reaction.thermochemistry import noise_error
from instnb.theory.instanton import Instanton
from instnb.theory.kink import Kink, levels
from instnb.units import SECONDS_PER_AU, WAVENUMBERS_PER_HARTREE

CONTENT = "tunnelling splitting"
METHODS = ("instanton", "corrected")
_MHZ_PER_HARTREE = 1e-6 / (2 * np.pi * SECONDS_PER_AU)
# Γ₁ is about −1/S, so below this action the levels are no doublet under the barrier.
_LEAST_ACTION = 1 / LARGEST
# Of the lowest quantum. With a larger asymmetry, an excited level of one well is the nearer one.
_LARGEST_ASYMMETRY = 0.5
# The images keep this share of rtol, whatever the fit and the duration have used.
_LEAST_IMAGE_SHARE = 0.1
# Γ₁ costs P², and a kink is long. So its images grow only by this factor, from one such step below
# `first_images`, where Γ₁ follows the 1/P² law already.
_FINER = 2**0.5


def tunnelling_splitting(
    reaction: Reaction,
    images: int | None = None,
    rtol: float = 0.01,
    methods: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """The gap between the two lowest levels of the reactant and its copies beyond the saddle.

    `splitting` is in hartree, `wavenumber` in cm⁻¹ and `frequency` in MHz; a molecule's is that
    of J = 0. `coupling` is the matrix element h between two wells. Two equal wells are split by
    2h, and a ring of three, as for a methyl group, by 3h; `levels` has all of a ring's. Two wells
    whose zero-point energies differ by the `asymmetry` 2d are split by 2√(d² + h²). Wells that
    differ in more raise `InputError`, and other sets of wells get only their `coupling`.

    `methods` are "instanton", the default, and "corrected", whose h is that times
    1 + `first_order`. Each h is multiplied by the reaction's `symmetry_factor`, here the number of
    equivalent paths between the same two wells; `note` says so if the geometries give another.
    `images=None` converges to the relative error `rtol`, and reports the estimate as `error`; a
    number gives the plain result of a kink with that many images. A value that cannot be computed
    is NaN, and its `status` says why. `position` and `potential` hold the kink itself.
    With a high level they stay the low level's, and `low_level_splitting` stands beside the result.
    """
    require_reaction(reaction)
    names = list(checked_methods(methods, METHODS, default=METHODS[:1]))
    limits.check_rtol(rtol)
    if images is not None:
        check_kink_images(images, len(reaction.masses))
    if "corrected" in names:
        require_derivatives(reaction)
    given, reaction = reaction, reaction.low_level
    wells = DoubleWell(reaction)
    try:
        wells.settle(rtol)
        row, kink = _plain(wells, images, rtol)
        if "corrected" in names:
            row.factors["corrected"] = _corrected(row, reaction, wells, images, rtol)
    except (InstantonError, InputError, EvaluationError) as failure:
        row, kink = Row(dict.fromkeys(names, Factor.failed(failure))), None
    low = _dataset(reaction, wells, names, row, kink)
    if not isinstance(given, TwoLevels):
        return low
    if kink:
        row.factors = {name: lifted_doublet(given, kink, row.factors[name]) for name in names}
    result = with_low_level(
        _dataset(given, wells, names, row, kink), low, ["splitting", "log_splitting"]
    )
    return result.assign_attrs(notes="\n".join(level_notes(given)))


def check_kink_images(images: int, size: int) -> None:
    """Refuse a number of images that is too small, or does not fit in memory."""
    if not isinstance(images, Integral) or images < limits.MIN_IMAGES:
        raise InputError(
            f"images must be an integer of at least {limits.MIN_IMAGES}, not {images!r}"
        )
    limits.check_images(2 * images, size)


def _plain(wells: DoubleWell, images: int | None, rtol: float) -> tuple[Row, Kink]:
    """The row with the instanton's 2h, and the finest kink."""
    if wells.kink.action / 2 < _LEAST_ACTION:
        raise InstantonError(
            f"the kink's action is only {wells.kink.action / 2:.2g} hbar, so the barrier hardly"
            " parts the wells; solve the Schrodinger equation for this motion instead"
        )
    if abs(wells.asymmetry) > _LARGEST_ASYMMETRY * min(w.frequencies[0] for w in wells.minima):
        raise InstantonError(
            "the zero-point energies of the wells differ by more than half of their lowest"
            " quantum, so two levels do not describe them; solve the Schrodinger equation for"
            " this motion instead"
        )
    kinks, log_paths = [], float(np.log(wells.paths * wells.copies))

    def level(whole_ring: int, start: Instanton | None) -> tuple[Instanton, Row]:
        kinks.append(kink := wells.with_images(whole_ring // 2))
        factor = attempt(lambda: wells.log_splitting(kink) + log_paths)
        return kink, Row({"instanton": factor}, len(kink.path), kink.action / 2)

    spent = wells.time_error + wells.fit_error
    if images:
        row = level(2 * images, None)[1]
    else:
        left = max(rtol - spent, _LEAST_IMAGE_SHARE * rtol)
        row = converged_row(wells.reaction, wells.kink.beta, level, left)
    row.factors["instanton"] = with_fit_error(row.factors["instanton"], spent)
    return row, kinks[-1]


def _corrected(
    row: Row, given: Reaction, wells: DoubleWell, images: int | None, rtol: float
) -> Factor:
    """The instanton's 2h in `row` times 1 + Γ₁, which goes into the row."""
    plain = row.factors["instanton"]
    if plain.status != "ok":
        return plain
    if wells.asymmetry:
        return Factor(
            status="the first correction is known only for wells of the same zero-point energy;"
            " use the instanton method"
        )
    try:
        found = _first_order(given, wells, images, rtol)
        found.require_certain("instanton")
    except (InstantonError, InputError, EvaluationError) as failure:
        return Factor.failed(failure)
    row.first_order = found.value
    if abs(found.value) > LARGEST:
        return Factor(
            status=f"the first correction is {found.value:.2f}, too large for a series in hbar; use"
            " the instanton method, and expect an error of that size"
        )
    return Factor(plain.log + np.log1p(found.value), plain.error + found.error / (1 + found.value))


def _first_order(given: Reaction, wells: DoubleWell, images: int | None, rtol: float) -> FirstOrder:
    """Γ₁. The kinks that it cannot do without are found before the calculator is asked.

    What the finite duration leaves in Γ₁ is less than the wells' `time_error`.
    """

    def kink_with(count: int) -> Kink:
        require_room(2 * count, len(given.masses))
        return wells.with_images(count)

    usual = first_images(wells.reaction, wells.kink.beta) / 2
    counts = [images] if images else [round(usual * _FINER**n) for n in (-1, 0, 1)]
    kinks = [kink_with(count) for count in counts]
    potential = require_derivatives(given)
    both = [(potential, well) for well in wells.minima]
    correction = Correction(potential, both, wells.kink, rtol, closed=False, coarse=kinks[0])
    if images:
        return FirstOrder(correction(kinks[0]), correction.error)
    return correction.extrapolated(kinks, lambda last: kink_with(round(_FINER * len(last.path))))


def _gap(wells: DoubleWell, doublet: Factor) -> Factor:
    """The lowest gap, from 2h."""
    if doublet.status != "ok":
        return doublet
    if wells.network.missing:
        return doublet._replace(log=np.nan, status=wells.network.missing)
    if not wells.asymmetry:
        lowest, second = levels(0.5, wells.network.wells)[:2]
        return doublet._replace(log=doublet.log + np.log(second - lowest))
    gap = np.hypot(wells.asymmetry, np.exp(doublet.log))
    share = (np.exp(doublet.log) / gap) ** 2
    return Factor(np.log(gap), share * doublet.error + wells.asymmetry_error / gap)


def _note(reaction: Reaction, wells: DoubleWell) -> str:
    """A remark if the symmetry factor in use is not the count."""
    for_rates = reaction.symmetry_factor_found
    if for_rates is None or np.isclose(counted := for_rates * wells.network.share, wells.paths):
        return ""
    return (
        f"the coupling is multiplied by the symmetry factor {wells.paths:g}, but the geometries"
        f' give {counted:g}, which "auto" would use. For a splitting it counts the paths between'
        f" the same two wells; for a rate it counts all paths out of a well, here {for_rates:g}"
    )


def _dataset(
    reaction: Reaction, wells: DoubleWell, names: list[str], row: Row, kink: Kink | None
) -> xr.Dataset:
    # A kink feels the barrier for about this long.
    noise = noise_error(reaction, row.action / reaction.barrier)
    doublets = [row.factors[n]._replace(error=row.factors[n].error + noise) for n in names]
    gaps = [_gap(wells, each) for each in doublets]
    logs, errors, statuses = (np.array([gap[part] for gap in gaps]) for part in range(3))
    values, couplings = np.exp(logs), np.exp([each.log for each in doublets]) / 2
    count = wells.network.wells
    pattern = [levels(h, count, wells.asymmetry) if count else [np.nan] * 2 for h in couplings]
    positions = kink.positions if kink else np.empty((0, len(reaction.masses)))
    times = (np.arange(len(positions)) + 0.5) * (kink.step if kink else 0)
    result = xr.Dataset(
        {
            "splitting": ("method", values, {"units": "hartree"}),
            "log_splitting": ("method", logs, {"units": "ln(hartree)"}),
            "wavenumber": ("method", values * WAVENUMBERS_PER_HARTREE, {"units": "cm^-1"}),
            "frequency": ("method", values * _MHZ_PER_HARTREE, {"units": "MHz"}),
            "coupling": ("method", couplings, {"units": "hartree"}),
            "error": ("method", errors, {"units": "1", "long_name": "estimated relative error"}),
            "status": ("method", statuses.astype(object)),
            "images": ((), row.images, {"units": "1"}),
            "action": ((), row.action, {"units": "hbar"}),
            "duration": ((), kink.beta / 2 if kink else np.nan, {"units": "hbar hartree^-1"}),
            "coupling_error": ("method", [each.error for each in doublets], {"units": "1"}),
            "asymmetry": ((), wells.asymmetry, {"units": "hartree"}),
            "wells": ((), count, {"units": "1"}),
            "note": ((), np.array(_note(reaction, wells), object)),
            "levels": (("method", "level"), pattern, {"units": "hartree"}),
            "position": (("time", "coordinate"), positions, {"units": "bohr"}),
            "potential": ("time", kink.energies if kink else times, {"units": "hartree"}),
        },
        coords={"method": names, "time": ("time", times, {"units": "hbar hartree^-1"})},
        attrs={**summary(reaction), **stamp(CONTENT)},
    )
    result.attrs["symmetry_factor"] = float(wells.paths)
    result.attrs["neighbouring_wells"] = wells.network.neighbours
    if "corrected" in names:
        about = {"units": "1", "long_name": "first correction in hbar, relative"}
        result["first_order"] = ((), row.first_order, about)
    result = with_theory(result)
    result.encoding["failures"] = {factor.failure for factor in row.factors.values()} - {None}
    return result
