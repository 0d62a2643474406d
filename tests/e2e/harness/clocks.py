"""Wrong clocks for a node, by libfaketime."""
import glob

import pytest

from .node import SANITIZED


class Clock:
    """Give `environment` to a node. Its time of day is then `offset_s` ahead and, with
    `moves_steady`, so is its monotonic clock."""

    def __init__(self, lab, offset_s=0, moves_steady=False):
        if SANITIZED:
            pytest.skip("libfaketime cannot be preloaded ahead of a sanitizer")
        libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1") \
            + glob.glob("/usr/lib*/faketime/libfaketimeMT.so.1")
        assert libraries, "libfaketime is missing; see scripts/packages.txt"
        self._path = lab.folder / f"clock-{len(lab.nodes)}"
        self.environment = {"LD_PRELOAD": libraries[0], "FAKETIME_TIMESTAMP_FILE": str(self._path),
                            "FAKETIME_NO_CACHE": "1",
                            "FAKETIME_DONT_FAKE_MONOTONIC": "0" if moves_steady else "1"}
        self.set(offset_s)

    def set(self, offset_s):
        draft = self._path.with_suffix(".new")
        draft.write_text(f"{offset_s:+}\n")
        draft.rename(self._path)
