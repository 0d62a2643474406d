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

from certificates import CertificateWatcher
from content import Site
from farm import LIMIT_BURST, LIMIT_RATE, Farm
from faults import FAULTS, Vandal
from gauges import Gauges
from harness.client import Connection
from harness.lab import Lab
from harness.node import SANITIZED
from ledger import CHECKS, Ledger
from orders import Operator
from quic_traffic import QuicVisitor
from traffic import Visitor

VISITOR_RATE = 8  # requests a second; a slower one would lose its idle connection in an upgrade
QUIC_SHARE = 0.02  # connections over HTTP/3, for each request over TCP
REVOKE_ALL_ORDERS = 4
SHORTEST_FOR_MEMORY_S = 600  # in a shorter run the caches are still filling

# A run in which any of these stays at 0 has not tested what it claims to.
FEATURES = ["HTTP/1.1 replies", "HTTP/2 replies", "HTTP/3 replies", "gRPC calls", "hits", "ranges",
            "compressed replies", "replies from peers", "replies from slices", "uploads",
            "let in by guards", "refused by guards", "admitted by the limit",
            "refused by the limit", "certificates renewed", "upgraded"]
FIGURES = [*FEATURES, "bytes", "tunnels", "downloads abandoned", "cut by the origin", "connections",
           "declined with GOAWAY", "sessions offered", "sessions resumed",
           "revoked sessions offered", "ended by revocation", "ended by outage", "purges",
           "revokes", "revokes of all", "orders caught up with", "reloads",
           *(name for name in FAULTS if name not in FEATURES)]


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


def most_admitted(farm, ledger, seconds):
    """The limit holds for the farm as a whole. But a proxy that is cut off or new has an allowance
    of its own, and so has every proxy while Redis is in trouble."""
    extra_s = sum(ledger.trouble_s[proxy.name] for proxy in farm.proxies)
    extra_s += (len(farm.proxies) - 1) * ledger.trouble_s["redis"]
    return int(LIMIT_RATE * (seconds + extra_s)) + (LIMIT_BURST + 1) * len(farm.proxies)


def judge_totals(farm, ledger, seconds):
    admitted, most = ledger.counts["admitted by the limit"], most_admitted(farm, ledger, seconds)
    if admitted > most:
        ledger.complain("limits", f"{admitted} requests were admitted, of {most} at most")
    for feature in FEATURES:
        if not ledger.counts[feature]:
            ledger.complain("unused", feature)


def soak(lab, options, ledger):
    seed, sabotage, seconds = options.seed, options.sabotage, options.minutes * 60
    site = Site(seed, spoils=sabotage)
    # Renewal is at two thirds, and the last third must outlast a run of faults.
    certificate_s = 15 if sabotage else int(min(max(seconds / 2, 60), 180))
    farm = Farm(lab, site, options.tier, certificate_s, is_broken=sabotage)
    judges_memory = sabotage or (seconds >= SHORTEST_FOR_MEMORY_S and not SANITIZED)
    gauges = Gauges(farm.steady, judges_memory)
    actors = [Visitor(number, seed, farm, site, ledger, VISITOR_RATE)
              for number in range(max(round(options.rate / VISITOR_RATE), 1))]
    actors += [QuicVisitor(seed, farm, site, ledger, gap_s=1 / (options.rate * QUIC_SHARE)),
               CertificateWatcher(farm, ledger)]
    actors += [Vandal(seed, farm, nodes, ledger, lies=sabotage)
               for nodes in (farm.proxies, farm.second_tier)]
    actors += [gauges, Operator(seed, farm, site, ledger, pretends=sabotage,
                                revoke_all_s=seconds / (REVOKE_ALL_ORDERS + 1))]
    began = time.monotonic()
    run_together(actors + [Hoarder(farm)] * sabotage, seconds)

    judge_totals(farm, ledger, time.monotonic() - began)
    nodes = gauges.judge(ledger)
    figures = [[name, ledger.counts[name]] for name in FIGURES]
    figures.append([f"bytes that {farm.proxies[0].name} collected from its disk",
                    int(farm.proxies[0].metric("tlsfarm_store_collected_bytes_total"))])
    print_table([f"In {options.minutes:g} minutes on {options.tier}, seed {seed}", "Count"],
                figures)
    print_table(["Never restarted", "Heap MiB, 1st quarter", "2nd", "3rd", "4th",
                 "Descriptors before", "After"], nodes)
    print_table(["Check", "Found"],
                [[title, len(ledger.complaints[check]) if judges_memory or check != "memory"
                  else "not judged"] for check, title in CHECKS.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tier", choices=["repositories", "redis"], default="repositories")
    parser.add_argument("--rate", type=float, default=160, help="requests a second, at most")
    parser.add_argument("--sabotage", action="store_true",
                        help="break every promise, and succeed only if every check notices")
    options = parser.parse_args()
    if options.minutes < 1 and not options.sabotage:
        parser.error("--minutes: a run takes at least one, to see a certificate renewed")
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
