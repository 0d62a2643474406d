import pytest

from harness import schedule
from harness.acme import Pebble
from harness.lab import Lab


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    chosen = schedule.sample(items)
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = schedule.longest_first(chosen)


@pytest.fixture
def lab(tmp_path):
    """Starts things for one test, and afterwards checks that every node stops cleanly."""
    with Lab(tmp_path) as made:
        yield made


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    """The same, for a module's tests that can share their nodes."""
    with Lab(tmp_path_factory.mktemp("shared")) as made:
        yield made


@pytest.fixture(scope="module")
def pebble(shared_lab):
    return Pebble(shared_lab)


@pytest.fixture
def ca(lab, pebble):
    """An ACME authority in a private network namespace; see harness/acme.py."""
    return pebble.front(lab)
