"""Measures tlsfarm beside nginx, HAProxy, h2o, Traffic Server, and Varnish with hitch.

Each server has one worker on one CPU, and the load and the origin have another. Figures are
operations per CPU-second of the server's processes, as medians of interleaved rounds. Only ratios
within one run mean anything. Each row also gives the least and the greatest ratio of its rounds,
and the share of the machine's time that its host took meanwhile.
"""

import argparse
import contextlib
import functools
import signal
import sys
import time
from dataclasses import dataclass, replace
from typing import Callable

from rig import loads, routes
from rig.misses import Misses
from rig.processes import CPUS, Failed
from rig.report import Medians, Steal, figure, machine, medians, note, table
from rig.servers import BUILDS, CONTESTANTS, OBJECTS, Rig

PEERS = [name for name in CONTESTANTS if name not in BUILDS]
IDLE_CONNECTIONS = 4000
FARMS = {"farm": "tlsfarm", "release farm": "release"}  # and the build that each runs


def handshakes(mode, tls):
    def load(server, seconds):
        return loads.tls_load(server.ports, mode=mode, tls=tls, seconds=seconds)["operations"]
    return load


def requests(generator, path, **settings):
    size = OBJECTS[path.rpartition("/")[2]]
    return lambda server, seconds: generator(server.url(path), seconds, size, **settings)


@dataclass
class Workload:
    title: str
    load: Callable  # (server, seconds) -> operations
    rivals: str  # the peers to beat, which `--peers rivals` runs
    target: float = None
    against: str = None  # the peer that the target names; otherwise the best
    key_type: str = "ecdsa"
    reaches_origin: bool = False
    site: dict = None  # a line of config for each contestant; no other takes part
    cache_in_memory: bool = False
    check: Callable = None  # (rig, server), after each run and outside its time; may raise Failed


GZIP = {"tlsfarm": "compress: {gzip_level: 1}", "nginx": "gzip on; gzip_comp_level 1;"}
HTTP2_ORIGIN = {
    "tlsfarm": "routes: [{path: /h2/, origins: ['http://127.0.0.1:@H2_PORT@'], "
               "pool: {protocol: http2}}]",
    "nginx": "location /h2/ { grpc_pass grpc://h2_origin; }",
    "haproxy": "",  # its config has the backend already
}
WITH_A_CACHE = {name: "" for name in CONTESTANTS if name != "h2o"}
MISSES = Misses()

WORKLOADS = {
    "full": Workload("Full TLS 1.3 handshake + request", handshakes("full", "1.3"),
                     "nginx h2o", 1.35),
    "resumed": Workload("Resumed TLS 1.3 + request", handshakes("resume", "1.3"), "nginx h2o", 1.2),
    "resumed12": Workload("Resumed TLS 1.2 by ID + request", handshakes("resume", "1.2"),
                          "nginx h2o", 1.25),
    "hit": Workload("1 KiB hit, HTTP/1.1, 64 connections", requests(loads.wrk, "/hit/1k"),
                    "nginx h2o", 1.25),
    "h2": Workload("1 KiB hit, HTTP/2, 16 x 16 streams", requests(loads.h2load, "/hit/1k"),
                   "haproxy h2o", 1.1, "h2o"),
    "large": Workload("1 MiB hit, 16 connections", requests(loads.wrk, "/hit/1m", connections=16),
                      "h2o trafficserver", 1.7),
    "pass": Workload("1 KiB uncached, to an nginx origin", requests(loads.wrk, "/pass/1k"),
                     "nginx haproxy", 1.25, reaches_origin=True),
    "browser": Workload("1 KiB uncached, HTTP/2 with a browser's headers, 16 x 16 streams",
                        requests(loads.h2load, "/pass/1k", headers=loads.BROWSER_HEADERS),
                        "haproxy h2o", 1.1, reaches_origin=True),
    "miss": Workload("1 KiB cacheable miss, into memory", MISSES.for_seconds, "nginx haproxy", 1.1,
                     reaches_origin=True, site=WITH_A_CACHE, cache_in_memory=True,
                     check=MISSES.check_stored),
    "h2-pass": Workload("1 KiB uncached, HTTP/2 to HTTP/2, 16 x 16 streams",
                        requests(loads.h2load, "/h2/1k"), "nginx haproxy", 1.1,
                        reaches_origin=True, site=HTTP2_ORIGIN),
    "gzip-hit": Workload("100 KiB page, hit, gzip", requests(loads.wrk_gzip, "/hit/page.html"),
                         "nginx", 10, "nginx", site=GZIP),
    "gzip-pass": Workload("100 KiB page, uncached, gzip level 1",
                          requests(loads.wrk_gzip, "/pass/page.html"), "nginx", 1.0, "nginx",
                          reaches_origin=True, site=GZIP),
    "rsa": Workload("Full TLS 1.3 handshake + request, RSA-2048", handshakes("full", "1.3"),
                    "nginx h2o", key_type="rsa"),
}


@dataclass
class Row:
    title: str
    figures: dict
    target: float = None
    against: str = None
    less_is_better: bool = False
    steal: float = 0

    def advantage_over(self, peer):
        ours, theirs = self.figures.get("tlsfarm"), self.figures.get(peer)
        if not ours or not theirs:
            return None
        return theirs / ours if self.less_is_better else ours / theirs

    def spread_over(self, peer):
        if not peer or not isinstance(self.figures, Medians):
            return ""
        pair = (peer, "tlsfarm") if self.less_is_better else ("tlsfarm", peer)
        ratios = self.figures.ratios(*pair)
        return f"{min(ratios):.2f} to {max(ratios):.2f}"

    def cells(self, names):
        ratios = {peer: ratio for peer in PEERS if (ratio := self.advantage_over(peer))}
        best = min(ratios, key=ratios.get, default=None)
        goal, verdict = "", ""
        if self.target:
            goal = f"{self.target}x {self.against or 'the best'}"
            if ratio := ratios.get(self.against or best):
                verdict = f"{'met' if ratio >= self.target else 'MISSED'} ({ratio:.2f}x)"
        gain = self.advantage_over("release")
        release = [f"{gain:.3f}x" if gain else ""] if "release" in names else []
        return [self.title, *(figure(self.figures[n]) if n in self.figures else "" for n in names),
                *release, f"{ratios[best]:.2f}x {best}" if best else "", self.spread_over(best),
                f"{self.steal:.1%}", goal, verdict]


class Contest:
    """Each method named in ROWS returns its rows of the table."""

    def __init__(self, rig, options):
        self.rig, self.options = rig, options
        self.seconds = options.seconds

    def entrants(self, rivals):
        chosen = self.options.peers
        return ["tlsfarm", *(rivals.split() if chosen == ["rivals"] else
                             [peer for peer in CONTESTANTS if peer in chosen])]

    @contextlib.contextmanager
    def running(self, names, **settings):
        """Fresh servers for each row, so that none inherits another's sessions or heap."""
        with contextlib.ExitStack() as stack:
            servers = {}
            for name in names:
                servers[name] = (self.rig.start_farm(build=FARMS[name]) if name in FARMS
                                 else self.rig.start(name, **settings))
                stack.callback(servers[name].stop)
            yield servers

    def compare(self, measure, servers):
        runs = {name: functools.partial(measure, server) for name, server in servers.items()}
        return medians(runs, self.options.rounds)

    def rate(self, workload, server):
        def checked_load():
            before = self.rig.origin_requests()
            operations = workload.load(server, self.seconds)
            fetches = self.rig.origin_requests() - before - 1
            if fetches < operations if workload.reaches_origin else fetches > operations / 100:
                raise Failed(f"the origin got {fetches} of {operations} requests")
            return operations
        rate = server.per_cpu_second(checked_load)
        if workload.check:
            workload.check(self.rig, server)
        return rate

    def rates(self, workload, servers):
        return self.compare(functools.partial(self.rate, workload), servers)

    def throughput(self, workload):
        names = [name for name in self.entrants(workload.rivals)
                 if not workload.site or name in workload.site]
        with self.running(names, key_type=workload.key_type, site=workload.site,
                          cache_in_memory=workload.cache_in_memory) as servers:
            return [Row(workload.title, self.rates(workload, servers), workload.target,
                        workload.against)]

    def regex_routes(self):
        """The request matches the last or last but one of the regexes."""
        with self.running(["tlsfarm", "nginx"], site=routes.SITE) as servers:
            return [Row(f"50 regex routes, three variable headers: {WORKLOADS[name].title}",
                        self.rates(WORKLOADS[name], servers), 1.2, "nginx")
                    for name in ("hit", "pass")]

    def idle(self):
        def bytes_per_connection(name):
            with self.running([name]) as servers:
                server = servers[name]
                loads.tls_load(server.ports, mode="full", count=200, clients=8)
                before = server.memory_bytes()
                with loads.idle_connections(server.ports, IDLE_CONNECTIONS):
                    time.sleep(0.5)  # for servers that give buffers back on a timer
                    return (server.memory_bytes() - before) / IDLE_CONNECTIONS
        figures = self.compare(bytes_per_connection, {n: n for n in self.entrants("nginx haproxy")})
        return [Row("RAM per idle TLS connection, bytes", figures, 1.0, less_is_better=True)]

    def hopping(self):
        release = ["release farm"] if "release" in self.options.peers else []
        with self.running(["farm", *release, "nginx"]) as servers:
            servers = {FARMS.get(name, name): server for name, server in servers.items()}
            return [Row("Resumed TLS 1.3, hopping between 2 proxies, with 2 repositories",
                        self.rates(WORKLOADS["resumed"], servers), 1.1, "nginx")]

    def limited(self):
        """In a farm, so that sending and hearing the reports is counted too."""
        site = {"tlsfarm": "rate_limit: {rate: 10000000/s, burst: 10000000}"}
        farms = {"with": self.rig.start_farm(site=site), "without": self.rig.start_farm()}
        rows = []
        try:
            for workload in WORKLOADS["hit"], WORKLOADS["h2"]:
                limited, free = self.rates(workload, farms).values()
                cost = 100 * (free / limited - 1) if limited and free else None
                rows.append(Row(f"% of CPU that a rate limit adds, in a farm (target: under 3): "
                                f"{workload.title}", {"tlsfarm": cost}))
        finally:
            for farm in farms.values():
                farm.stop()
        return rows

    def latency(self):
        """Each server gets half the rate that it reaches itself."""
        def load(server, **flags):
            return loads.tls_load(server.ports, mode="keep", clients=64, **flags)

        def full_rate(server):
            report = load(server, seconds=self.seconds / 2)
            return report["operations"] / report["seconds"]

        def p99_us(name):
            return load(servers[name], seconds=self.seconds, rate=round(halves[name]))["p99_us"]

        with self.running(self.entrants("nginx h2o")) as servers:
            halves = {name: full_rate(server) / 2 for name, server in servers.items()}
            figures = self.compare(p99_us, {name: name for name in servers})
        rates = ", ".join(f"{name} {figure(half)}" for name, half in halves.items())
        note(f"  requests a second: {rates}")
        return [Row("1 KiB hit at half of its own top rate: p99, µs", figures, less_is_better=True)]

    def ack(self):
        """One client at a time, on one proxy, with and without repositories to wait for."""
        def median_us(tls, server):
            return loads.tls_load(server.ports[:1], mode="full", tls=tls, clients=1,
                                  seconds=self.seconds / 2)["p50_us"]
        rows = []
        with self.running(["tlsfarm", "farm"]) as servers:
            for tls in ("1.3", "1.2"):
                alone, farm = self.compare(functools.partial(median_us, tls), servers).values()
                rows.append(Row(f"µs that waiting for the ACK adds to the {figure(alone)} of a "
                                f"full TLS {tls} handshake + request",
                                {"tlsfarm": farm - alone if alone and farm else None}))
        return rows

    def workers(self):
        """Both may use two CPUs. On a machine with no third, they share them with the load."""
        names = [name for name in self.entrants("nginx h2o") if name in (*BUILDS, "nginx", "h2o")]
        rows = []
        with self.running(names, workers=1, cpus=CPUS[:2]) as ones, \
                self.running(names, workers=2, cpus=CPUS[:2]) as twos:
            servers = {**ones, **{f"{name} x2": server for name, server in twos.items()}}
            for workload in WORKLOADS["full"], WORKLOADS["hit"]:
                rates = self.rates(workload, servers)
                pairs = {name: (rates[name], rates[f"{name} x2"]) for name in names}
                costs = {name: one / two if one and two else None
                         for name, (one, two) in pairs.items()}
                rows.append(Row(f"CPU per operation, two workers over one: {workload.title}", costs,
                                less_is_better=True))
        return rows


def throughput_of(name):
    return name, functools.partial(Contest.throughput, workload=WORKLOADS[name])


ROWS = dict([*(throughput_of(name) for name in WORKLOADS if WORKLOADS[name].target),
             ("routes", Contest.regex_routes),
             ("idle", Contest.idle), ("hopping", Contest.hopping), throughput_of("rsa"),
             ("limited", Contest.limited), ("latency", Contest.latency), ("ack", Contest.ack),
             ("workers", Contest.workers)])


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW",
                        help=f"of: {', '.join(ROWS)} (default: all)")
    parser.add_argument("--peers", nargs="*", choices=[*PEERS, "release", "rivals"], default=PEERS,
                        metavar="PEER", help=f"of: {', '.join(PEERS)} (default: all of those), "
                        "and `release`, the last release of tlsfarm; "
                        "or `rivals`, for the usual best two of each row")
    parser.add_argument("--rounds", type=int, default=7, help="default: 7")
    parser.add_argument("--seconds", type=float, default=1, help="of each run (default: 1)")
    options = parser.parse_args()
    if options.rounds < 1 or options.seconds <= 0:
        parser.error("--rounds and --seconds must be above 0")
    if "rivals" in options.peers and len(options.peers) > 1:
        parser.error("`rivals` stands alone")
    return options


def main():
    options = read_options()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    if len(CPUS) < 2:
        note("With one CPU the servers share it with the load, which distorts every figure.")
    rows = []
    with Rig() as rig:
        for name in options.rows:
            note(f"{name}:")
            steal = Steal()
            try:
                new_rows = ROWS[name](Contest(rig, options))
            except Failed as failure:
                note(f"  {failure}")
                new_rows = [Row(f"{name}: could not be set up", {"tlsfarm": None})]
            rows += [replace(row, steal=steal.share()) for row in new_rows]

    names = [name for name in CONTESTANTS if any(name in row.figures for row in rows)]
    print(f"\n{machine()}. Median of {options.rounds} runs of {options.seconds:g} s; operations "
          "per CPU-second of the server, unless a row names its unit.\n")
    release = ["Against the release"] if "release" in names else []
    print(table(["Workload", *names, *release, "Against the best", "By round", "Steal", "Target",
                 "Result"], [row.cells(names) for row in rows]))
    return 1 if any(row.figures["tlsfarm"] is None for row in rows) else 0


if __name__ == "__main__":
    sys.exit(main())
