import pytest

from harness.lab import Lab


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
