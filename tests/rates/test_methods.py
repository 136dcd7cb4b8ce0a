"""The table of methods, and the dataset that they fill."""

import pickle

import numpy as np
import pytest

import instnb
from instnb.errors import Failure
from instnb.rates.convergence import converged_row
from instnb.rates.dataset import Factor, Row
from instnb.rates.methods import METHODS, OnOrbit


def test_a_new_method_is_one_entry(mueller_brown, monkeypatch):
    doubled = OnOrbit(lambda orbit, beta: orbit.determinant_flux + np.log(2))
    monkeypatch.setitem(METHODS, "doubled", doubled)
    rate = instnb.thermal_rates(mueller_brown, 1500, methods=["determinant", "doubled"]).rate
    assert rate[0, 1].item() == pytest.approx(2 * rate[0, 0].item())


@pytest.mark.parametrize("kind", [Failure.TOO_FEW_IMAGES, Failure.OTHER])
def test_a_retry_follows_the_kind_of_an_error_and_not_its_words(mueller_brown, kind):
    retried = kind is Failure.TOO_FEW_IMAGES
    error = instnb.InstantonError("no" if retried else "use more images", kind=kind)
    failures = [pickle.loads(pickle.dumps(error))]

    def level(images, start):
        if failures:
            raise failures.pop()
        return None, Row({"any": Factor(1.0)}, images)

    if retried:
        assert converged_row(mueller_brown, 200.0, level, 0.01).factors["any"].log == 1
    else:
        with pytest.raises(instnb.InstantonError):
            converged_row(mueller_brown, 200.0, level, 0.01)
