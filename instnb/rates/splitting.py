"""The splitting of the ground state by tunnelling between two equal wells."""

from collections.abc import Callable, Sequence
from numbers import Integral

import numpy as np
import xarray as xr

from instnb import limits
from instnb._version import stamp
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.rates.convergence import converged_row
from instnb.rates.corrected import LARGEST_ERROR, too_uncertain
from instnb.rates.dataset import Factor, Row, attempt, with_fit_error
from instnb.rates.double_well import DoubleWell
from instnb.rates.first_order import LARGEST, FirstOrder, require_derivatives
from instnb.rates.selection import with_theory
from instnb.reaction import Reaction, require_reaction
from instnb.reaction.reaction import summary
from instnb.theory.instanton import Instanton
from instnb.theory.kink import Kink
from instnb.units import SECONDS_PER_AU, WAVENUMBERS_PER_HARTREE

CONTENT = "tunnelling splitting"
METHODS = ("instanton", "corrected")
_MHZ_PER_HARTREE = 1e-6 / (2 * np.pi * SECONDS_PER_AU)
# Γ₁ is about −1/S, so below this action the levels are no doublet under the barrier.
_LEAST_ACTION = 1 / LARGEST


def tunnelling_splitting(
    reaction: Reaction,
    images: int | None = None,
    rtol: float = 0.01,
    methods: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """The gap between the two lowest levels of the reactant and the equal well beyond the saddle.

    `splitting` is in hartree, `wavenumber` in cm⁻¹ and `frequency` in MHz; a molecule's is that
    of J = 0. `methods` are "instanton", the default, and "corrected", which is that times
    1 + `first_order`. Each is multiplied by the reaction's `symmetry_factor`, the number of
    equivalent paths between the same two wells. `images=None` converges to the relative error
    `rtol`, and reports the estimate as `error`; a number gives the plain result of a kink with
    that many images. A value that cannot be computed is NaN, and its `status` says why. Wells
    that are not equal raise `InputError`. `coupling` is the matrix element between the two wells,
    half the splitting; among more wells, as for a methyl group, it is the only result.
    `position` and `potential` hold the kink itself.
    """
    require_reaction(reaction)
    names = _checked_methods(methods)
    limits.check_rtol(rtol)
    if images is not None:
        check_kink_images(images, len(reaction.masses))
    if "corrected" in names:
        require_derivatives(reaction)
    wells = DoubleWell(reaction)
    try:
        wells.settle(rtol)
        row, kink = _plain(wells, images, rtol)
        if "corrected" in names:
            _correct(row, reaction, wells, images, rtol)
    except (InstantonError, EvaluationError) as failure:
        row, kink = Row(dict.fromkeys(names, Factor.failed(failure))), None
    result = _dataset(reaction, names, row, kink)
    result.attrs.update(symmetry_factor=float(wells.paths), neighbouring_wells=wells.neighbours)
    if wells.neighbours > 1:
        good = result.status.values == "ok"
        for name in ("splitting", "log_splitting", "wavenumber", "frequency"):
            result[name].values[good] = np.nan
        result.status.values[good] = (
            f"each well has {wells.neighbours} equal neighbours, so the levels are no doublet; they"
            " are the eigenvalues of the matrix that has -coupling between neighbouring wells"
        )
    return result


def check_kink_images(images: int, size: int) -> None:
    """Refuse a number of images that is too small, or does not fit in memory."""
    if not isinstance(images, Integral) or images < limits.MIN_IMAGES:
        raise InputError(
            f"images must be an integer of at least {limits.MIN_IMAGES}, not {images!r}"
        )
    limits.check_images(2 * images, size)


def _checked_methods(methods: str | Sequence[str] | None) -> list[str]:
    names = [methods] if isinstance(methods, str) else METHODS[:1] if methods is None else methods
    unknown = [name for name in names if name not in METHODS]
    if unknown or not len(names):
        fault = f"unknown method {unknown[0]!r}" if unknown else "methods is empty"
        raise InputError(f"{fault}; a splitting's are {' and '.join(METHODS)}")
    return list(dict.fromkeys(map(str, names)))


def _plain(wells: DoubleWell, images: int | None, rtol: float) -> tuple[Row, Kink]:
    """The row with the instanton's splitting, and the finest kink."""
    found = [wells.kink]
    if wells.kink.action / 2 < _LEAST_ACTION:
        raise InstantonError(
            f"the kink's action is only {wells.kink.action / 2:.2g} hbar, so the barrier hardly"
            " parts the wells; solve the Schrodinger equation for this motion instead"
        )

    def log_splitting(kink: Kink) -> float:
        found[0] = kink
        return wells.log_splitting(kink) + float(np.log(wells.paths))

    spent = wells.time_error + wells.fit_error
    row = _limit(wells, log_splitting, images, max(rtol - spent, rtol / 10))
    row.factors = {"instanton": with_fit_error(row.factors["value"], spent)}
    return row, found[0]


def _correct(row: Row, given: Reaction, wells: DoubleWell, images: int | None, rtol: float) -> None:
    """Add the corrected splitting. Γ₁ costs far more than the rest, so it converges by itself."""
    plain = row.factors["corrected"] = row.factors["instanton"]
    if plain.status != "ok":
        return
    try:
        potential = require_derivatives(given)
        both = [(potential, well) for well in wells.minima]
        first_order = FirstOrder(potential, both, wells.kink, rtol, closed=False)
        error = first_order.error + abs(first_order(wells.kink) - first_order(wells.shorter))
        found = _limit(wells, first_order, images, rtol / 2).factors["value"]
    except (InstantonError, InputError, EvaluationError) as failure:
        found, error = Factor.failed(failure), 0.0
    if found.status == "ok" and error > LARGEST_ERROR:
        found = too_uncertain(error, "instanton")
    row.first_order = found.log
    if abs(found.log) > LARGEST:
        found = Factor(
            status=f"the first correction is {found.log:.2f}, too large for a series in hbar; use"
            " the instanton method, and expect an error of that size"
        )
    row.factors["corrected"] = found._replace(
        log=plain.log + np.log1p(found.log),
        error=plain.error + (found.error + error) / (1 + found.log),
    )


def _limit(
    wells: DoubleWell, value: Callable[[Kink], float], images: int | None, tolerance: float
) -> Row:
    """A row whose one factor is `value` of a kink with these images, or with infinitely many."""

    def level(whole_ring: int, start: Instanton | None) -> tuple[Instanton, Row]:
        kink = wells.with_images(whole_ring // 2)
        return kink, Row({"value": attempt(lambda: value(kink))}, len(kink.path), kink.action / 2)

    if images:
        return level(2 * images, None)[1]
    return converged_row(wells.reaction, wells.kink.beta, level, tolerance)


def _dataset(reaction: Reaction, names: list[str], row: Row, kink: Kink | None) -> xr.Dataset:
    logs, errors, statuses = (np.array([row.factors[n][part] for n in names]) for part in range(3))
    values = np.exp(logs)
    positions = kink.positions if kink else np.empty((0, len(reaction.masses)))
    times = (np.arange(len(positions)) + 0.5) * (kink.step if kink else 0)
    result = xr.Dataset(
        {
            "splitting": ("method", values, {"units": "hartree"}),
            "log_splitting": ("method", logs, {"units": "ln(hartree)"}),
            "wavenumber": ("method", values * WAVENUMBERS_PER_HARTREE, {"units": "cm^-1"}),
            "frequency": ("method", values * _MHZ_PER_HARTREE, {"units": "MHz"}),
            "coupling": ("method", values / 2, {"units": "hartree"}),
            "error": ("method", errors, {"units": "1", "long_name": "estimated relative error"}),
            "status": ("method", statuses.astype(object)),
            "images": ((), row.images, {"units": "1"}),
            "action": ((), row.action, {"units": "hbar"}),
            "duration": ((), kink.beta / 2 if kink else np.nan, {"units": "hbar hartree^-1"}),
            "position": (("time", "coordinate"), positions, {"units": "bohr"}),
            "potential": ("time", kink.energies if kink else times, {"units": "hartree"}),
        },
        coords={"method": names, "time": ("time", times, {"units": "hbar hartree^-1"})},
        attrs={**summary(reaction), **stamp(CONTENT)},
    )
    if "corrected" in names:
        about = {"units": "1", "long_name": "first correction in hbar, relative"}
        result["first_order"] = ((), row.first_order, about)
    result = with_theory(result)
    result.encoding["failures"] = {factor.failure for factor in row.factors.values()} - {None}
    return result
