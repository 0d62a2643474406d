"""The two programs under test: the last release, and this tree's."""
import os
from pathlib import Path

from harness.node import BINARY

NEW = BINARY
OLD = os.environ["TLSFARM_RELEASE"]  # set by `make test-release`
OLD_TREE = Path(OLD).parents[1]


def upgrade(node):
    node.stop()
    node.binary = NEW
    node.start()
