import pytest
from hypothesis import settings

import instnb

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def mueller_brown():
    return instnb.models.mueller_brown()
