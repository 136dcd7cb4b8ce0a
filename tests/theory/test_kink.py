"""A kink with free ends gives the splitting of J = 0."""

import numpy as np
import pytest
import sympy as sp
from formulas import potential_of, x, y, z

import instnb
from instnb.rates.first_order import Correction
from instnb.reaction.stationary import StationaryPoint
from instnb.search.wells import at_rest
from instnb.theory.kink import Kink, log_splitting
from instnb.theory.rigid import Freedom


def test_a_radial_double_well_splits_as_one_on_a_line():
    """For J = 0, r ψ obeys the one-dimensional equation, so both orders in ħ must agree."""
    line = instnb.tunnelling_splitting(
        instnb.models.double_well(), 250, methods=["instanton", "corrected"]
    )
    radial = potential_of(((sp.sqrt(x**2 + y**2 + z**2) - 12) ** 2 / 25 - 1) ** 2, x, y, z)
    direction, rigid = np.array([2, -1, 2]) / 3, (np.ones(3), True, Freedom(pivot=(0.0, 0.0, 0.0)))
    points = (12 + line.position.values) * direction
    kink = Kink(2 * line.duration.item(), points, *radial(points), *rigid)
    bottoms = np.outer([7, 17], direction)
    wells = [
        StationaryPoint(bottom, 0.0, hessian, *rigid)
        for bottom, hessian in zip(bottoms, radial(bottoms).hessians, strict=True)
    ]
    plain = log_splitting(kink, [at_rest(well, kink) for well in wells])
    assert plain == pytest.approx(line.log_splitting[0].item(), abs=2e-3)
    first_order = Correction(radial, [(radial, well) for well in wells], kink, 0.01, closed=False)
    assert first_order(kink) == pytest.approx(line.first_order.item(), abs=1e-3)
