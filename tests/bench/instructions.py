"""Counts user-space instructions per operation, for this tree and the last release, in callgrind.

Other work on the machine disturbs the counts far less than it does CPU time. The kernel's work is
not counted. Each figure is the difference between a long and a short run of a fixed number of
operations, which takes out the cost of opening the first connections.
"""

import argparse
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import Callable

from rig import loads
from rig.misses import Misses
from rig.processes import Failed
from rig.report import note, table
from rig.servers import BUILDS, OBJECTS, Rig, Server
from side_by_side import HTTP2_ORIGIN

Load = Callable[[Server, int], int]  # makes about that many operations, and returns how many

# Under callgrind a node is too slow for the default waits, and sessions would not resume.
FARM_WAITS = "ack_wait: 1s, lookup_wait: 1s"


def tls_load(**flags: object) -> Load:
    return lambda server, count: loads.tls_load(server.ports, count=count, clients=4, seconds=300,
                                                **flags)["operations"]


def h2load(path: str, **settings: object) -> Load:
    return lambda server, count: loads.h2load(server.url(path), None, OBJECTS["1k"], connections=4,
                                              count=count, **settings)


# The rows of side_by_side.py, each with its load and the operations in its short run.
ROWS = {
    "full": (tls_load(mode="full", tls="1.3"), 50),
    "resumed": (tls_load(mode="resume", tls="1.3"), 50),
    "resumed12": (tls_load(mode="resume", tls="1.2"), 100),
    "hit": (tls_load(mode="keep"), 2000),
    "h2": (h2load("/hit/1k"), 2000),
    "large": (tls_load(mode="keep", path="/hit/1m", bytes=OBJECTS["1m"]), 10),
    "pass": (tls_load(mode="keep", path="/pass/1k"), 1000),
    "browser": (h2load("/pass/1k", headers=loads.BROWSER_HEADERS), 1000),
    "miss": (Misses().for_count, 1000),
    "h2-pass": (h2load("/h2/1k"), 1000),
    "rsa": (tls_load(mode="full", tls="1.3"), 20),
    "hopping": (tls_load(mode="resume", tls="1.3"), 50),
}


def dump_counts(server: Server) -> None:
    for process in server.processes:
        subprocess.run(["callgrind_control", "--dump", str(process.pid)], check=True,
                       capture_output=True, timeout=60)


def dumped_instructions(dump: Path) -> int:
    total = dump.exists() and re.search(r"^totals: (\d+)", dump.read_text(), re.M)
    if not total:
        raise Failed("callgrind wrote no counts")
    return int(total[1])


def per_operation(rig: Rig, row: str, build: str) -> float:
    wrapper = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={rig.folder}/counts.%p"]
    if row == "hopping":
        server = rig.start_farm(wrapper=wrapper, build=build, settings=FARM_WAITS)
    else:
        server = rig.start(build, key_type="rsa" if row == "rsa" else "ecdsa", wrapper=wrapper,
                           site=HTTP2_ORIGIN if row == "h2-pass" else None)
    load, count = ROWS[row]

    def measure(dump: int, wanted: int) -> tuple[int, int]:
        """Callgrind numbers its dumps from 1, and each holds what came after the one before."""
        operations = load(server, wanted)
        dump_counts(server)
        return operations, sum(dumped_instructions(rig.folder / f"counts.{process.pid}.{dump}")
                               for process in server.processes)
    try:
        measure(1, count)  # the start, and whatever else is done only once
        few, short_run = measure(2, count)
        many, long_run = measure(3, 4 * count)
        return (long_run - short_run) / (many - few)
    finally:
        server.stop()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW",
                        help=f"of: {', '.join(ROWS)} (default: all)")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    lines = []
    with Rig() as rig:
        for row in options.rows:
            try:
                ours = per_operation(rig, row, "tlsfarm")
                if row == "h2-pass":  # the release speaks only HTTP/1.1 to origins
                    lines.append([row, f"{ours:,.0f}", "", ""])
                    continue
                released = per_operation(rig, row, "release")
                change = ours / released - 1
                note(f"  {row}: {change:+.1%}")
                lines.append([row, f"{ours:,.0f}", f"{released:,.0f}", f"{change:+.1%}"])
            except Failed as failure:
                note(f"  {row}: {failure}")
    print(table(["Instructions per operation", *BUILDS, "Change"], lines))
    return 0 if len(lines) == len(options.rows) else 1


if __name__ == "__main__":
    sys.exit(main())
