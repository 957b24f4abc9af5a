import pytest
from watching import SMALL


@pytest.fixture(scope="session")
def small(finished):
    return finished(*SMALL)
