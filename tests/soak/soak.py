"""Runs a whole farm under traffic and faults, and checks its promises.
docs/internals/testing.md tells more. The seed fixes each thread's choices, though not how the
threads interleave."""
import argparse
import concurrent.futures
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from content import Site
from farm import Farm
from faults import FAULTS, Vandal
from gauges import Gauges
from harness.client import Connection
from harness.lab import Lab
from ledger import CHECKS, Ledger
from orders import Operator
from traffic import Visitor

VISITORS = 16
REVOKE_ALL_ORDERS = 4
FIGURES = ["HTTP/1.1 replies", "HTTP/2 replies", "bytes", "hits", "ranges", "uploads", "tunnels",
           "downloads abandoned", "cut by the origin", "connections", "sessions offered",
           "sessions resumed", "revoked sessions offered", "ended by revocation", "ended by outage",
           "purges", "revokes", "revokes of all", "orders caught up with", "reloads", *FAULTS]


class Hoarder:
    """Sabotage: makes a steady member grow, and the balancer keep descriptors."""

    def __init__(self, farm):
        self._farm = farm

    def run(self, stopping):
        while not stopping.wait(0.1):
            self._farm.steady[-1].admin(
                "PUT", f"/v1/state/16/{time.monotonic_ns()}?ttl=1h", bytes(60_000))
        for _ in range(6):
            self._farm.lab.closing(Connection(self._farm.dial(), self._farm.lab.context)).get(
                "/session")


def run_together(actors, seconds):
    """An actor that raises ends the soak."""
    stopping = threading.Event()
    with concurrent.futures.ThreadPoolExecutor(len(actors)) as pool:
        runs = [pool.submit(actor.run, stopping) for actor in actors]
        try:
            concurrent.futures.wait(runs, seconds, concurrent.futures.FIRST_EXCEPTION)
        finally:
            stopping.set()
    for run in runs:
        run.result()


def print_table(head, rows):
    print()
    for row in [head, ["---"] * len(head), *rows]:
        print("|", " | ".join(f"{cell:,}" if isinstance(cell, int) else cell for cell in row), "|")


def soak(lab, options, ledger):
    seed, sabotage = options.seed, options.sabotage
    site = Site(seed, spoils=sabotage)
    farm = Farm(lab, site, options.tier, options.peers)
    gauges = Gauges(farm.steady)
    actors = [Visitor(number, seed, farm, site, ledger, options.rate / VISITORS)
              for number in range(VISITORS)]
    actors += [Vandal(seed, farm, nodes, ledger, lies=sabotage)
               for nodes in (farm.proxies, farm.second_tier)]
    actors += [gauges, Operator(seed, farm, site, ledger, pretends=sabotage,
                                revoke_all_s=options.minutes * 60 / (REVOKE_ALL_ORDERS + 1))]
    run_together(actors + [Hoarder(farm)] * sabotage, options.minutes * 60)

    nodes = gauges.judge(ledger)
    figures = [[name, ledger.counts[name]] for name in FIGURES]
    figures.append([f"bytes that {farm.proxies[0].name} collected from its disk",
                    int(farm.proxies[0].metric("tlsfarm_store_collected_bytes_total"))])
    print_table([f"In {options.minutes:g} minutes on {options.tier}, seed {seed}", "Count"],
                figures)
    print_table(["Never restarted", "Heap MiB, 1st quarter", "2nd", "3rd", "4th",
                 "Descriptors before", "After"], nodes)
    print_table(["Check", "Found"],
                [[title, len(ledger.complaints[check])] for check, title in CHECKS.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tier", choices=["repositories", "redis"], default="repositories")
    parser.add_argument("--peers", action="store_true", help="turn cache.peers on")
    parser.add_argument("--rate", type=float, default=300, help="requests a second, at most")
    parser.add_argument("--sabotage", action="store_true",
                        help="break every promise, and succeed only if every check notices")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the nodes are stopped too

    folder, ledger = Path(tempfile.mkdtemp(prefix="tlsfarm-soak-")), Ledger()
    ledger.note(f"configs and logs are in {folder}, and stay there if the soak fails")
    with Lab(folder) as lab:
        soak(lab, options, ledger)
    print(f"\nThe farm, its clients and its origin used {sum(os.times()[:4]):.0f} CPU-seconds.")
    surprises = [check for check in CHECKS if bool(ledger.complaints[check]) != options.sabotage]
    if surprises:
        sys.exit(f"{'Unnoticed' if options.sabotage else 'Failed'}: {', '.join(surprises)}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
