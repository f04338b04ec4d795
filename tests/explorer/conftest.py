"""Pages for the tests that have no browser."""

import pytest

from explorer import Explorer
from tests.explorer.panels.driver import Driver


@pytest.fixture
def visit():
    """Gives a `Driver` of an `Explorer`, or of one that it makes from the arguments. It is closed afterwards."""
    explorers = []

    def opened(what=None, **options):
        explorers.append(what if isinstance(what, Explorer) else Explorer(what, **options))
        return Driver(explorers[-1])

    yield opened
    for explorer in explorers:
        explorer.close()


@pytest.fixture
def page(visit):
    return visit("nile")
