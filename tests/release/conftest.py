import pytest

from builds import OLD
from harness.lab import Lab
from harness.node import run


@pytest.fixture
def lab(tmp_path):
    """A lab whose farm key file was written by the release."""
    with Lab(tmp_path) as made:
        made.key_file = tmp_path / "farm.key"
        assert run("keygen", made.key_file, binary=OLD).returncode == 0
        yield made
