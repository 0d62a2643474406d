"""HTTP/3 beside Caddy, ngtcp2's example server and tlsfarm's own HTTP/2: hits per CPU-second, and
the memory of an idle connection. Also what the balancer spends on relaying those hits."""

import argparse
import functools
import json

from rig import loads, quic_loads, report
from rig.processes import Failed, free_port, wait_until
from rig.servers import OBJECTS, TLSFARM, Rig, Server, get

CONNECTIONS, STREAMS = 4, 100
HITS = {"1k": ("1 KiB hit", 10000), "1m": ("1 MiB hit", 100)}  # requests on each connection
CADDY_TARGET = 3


def start_gtlsserver(rig):
    port, identity = free_port(), rig.certificate()
    (rig.folder / "htdocs").mkdir(exist_ok=True)
    if not (rig.folder / "htdocs/hit").exists():
        (rig.folder / "htdocs/hit").symlink_to(rig.files)
    server = Server([rig.run(["gtlsserver", "-q", "--timeout=120s", "-d", rig.folder / "htdocs",
                              "127.0.0.1", port, identity["KEY"], identity["CERT"]])], [port])
    await_http3(rig, server)
    return server


def start_balancer(rig, proxy):
    port, admin, config = free_port(), f"127.0.0.1:{free_port()}", rig.folder / "balancer.yaml"
    config.write_text(json.dumps({
        "workers": 1, "admin": {"listen": admin},
        "balancer": {"listen": f"127.0.0.1:{port}", "http3": True,
                     "backends": [f"127.0.0.1:{proxy.ports[0]}"]}}))
    server = Server([rig.run([TLSFARM, "balancer", "-c", config])], [port])
    wait_until(lambda: get(f"http://{admin}/ready"), "the balancer")
    await_http3(rig, server)
    return server


def await_http3(rig, server):
    def serves():
        try:
            return quic_loads.gtlsclient(rig.folder, server.url("/hit/1k"), OBJECTS["1k"], 1, 1)
        except Failed:
            server.processes[0].check_alive()
    wait_until(serves, f"{server.processes[0].name} to serve HTTP/3")


STARTS = {"tlsfarm": lambda rig: rig.start("tlsfarm-http3"),
          "Caddy": lambda rig: rig.start("caddy"),
          "gtlsserver": start_gtlsserver}


def hit_rates(rig, servers, file, requests, rounds):
    def over_http3(server):
        return server.per_cpu_second(lambda: quic_loads.gtlsclient(
            rig.folder, server.url(f"/hit/{file}"), OBJECTS[file], CONNECTIONS, requests))

    def over_http2(server):
        return server.per_cpu_second(lambda: loads.h2load(
            server.url(f"/hit/{file}"), 0, OBJECTS[file], CONNECTIONS, STREAMS,
            count=CONNECTIONS * requests))

    measures = {name: functools.partial(over_http3, server) for name, server in servers.items()}
    measures["tlsfarm, HTTP/2"] = functools.partial(over_http2, servers["tlsfarm"])
    return report.medians(measures, rounds)


def idle_bytes(rig, name, count):
    """On a new process, whose heap has no room left over from other rows."""
    server = STARTS[name](rig)
    url = server.url("/hit/1k")
    try:
        with quic_loads.idle_connections(rig.folder, url, OBJECTS["1k"], 10):
            before = server.memory_bytes()
            with quic_loads.idle_connections(rig.folder, url, OBJECTS["1k"], count):
                return (server.memory_bytes() - before) / count
    finally:
        server.stop()


def ratio(figures):
    if None in (figures["tlsfarm"], figures["Caddy"]):
        return "failed"
    return f"{figures['tlsfarm'] / figures['Caddy']:.2f}x Caddy"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="default: 5")
    parser.add_argument("--scale", type=float, default=1, help="of a round's length; default: 1")
    parser.add_argument("--idle", type=int, default=200,
                        help="connections, each a process; default: 200")
    flags = parser.parse_args()
    columns, rows = [*STARTS, "tlsfarm, HTTP/2", "The balancer alone"], []
    with Rig() as rig:
        servers = {name: start(rig) for name, start in STARTS.items()}
        servers["The balancer alone"] = start_balancer(rig, servers["tlsfarm"])
        for file, (title, requests) in HITS.items():
            report.note(title)
            rates = hit_rates(rig, servers, file, max(1, round(requests * flags.scale)),
                              flags.rounds)
            rows.append([title, *(report.figure(rates[name]) for name in columns), ratio(rates),
                         f"{CADDY_TARGET}x"])
        title = "Bytes of RAM per idle connection"
        report.note(title)
        sizes = report.medians({name: functools.partial(idle_bytes, rig, name, flags.idle)
                                for name in STARTS}, 1)
        rows.append([title, *(report.figure(sizes[name]) if name in sizes else ""
                              for name in columns), ratio(sizes), ""])
    print(report.machine(), end="\n\n")
    print(report.table(["Workload", *columns, "Ratio", "Target"], rows))


if __name__ == "__main__":
    main()
