"""Measures the balancer beside HAProxy in tcp mode, one thread each, per CPU-second of the relay.

HAProxy runs both with and without splicing, and each row takes whichever did better.
"""
import argparse
import functools
import shutil
import signal
import subprocess
import time
from typing import NamedTuple

from rig import report
from rig.processes import LOAD_CPUS, Failed, free_port, pinned
from rig.servers import TLSFARM, Rig, Server

OUR_CONFIG = """
workers: 1
log_level: error
balancer: {{listen: "127.0.0.1:{port}", backends: "127.0.0.1:{backend}"}}
"""

HAPROXY_CONFIG = """
global
  nbthread 1
  maxconn 400
defaults
  mode tcp
  timeout connect 5s
  timeout client 120s
  timeout server 120s
  {splice}
listen relay
  bind 127.0.0.1:{port}
  server one 127.0.0.1:{backend} check
"""


class Workload(NamedTuple):
    name: str
    unit: str
    connections: int
    exchanges: int
    reply_bytes: int
    units_per_exchange: float = 1
    target: str = "at least 1.0x"

    def scaled(self, scale):
        if self.exchanges == 1:
            return self._replace(connections=max(int(self.connections * scale), 1))
        return self._replace(exchanges=max(int(self.exchanges * scale), 1))

    @property
    def units(self):
        return self.connections * self.exchanges * self.units_per_exchange


WORKLOADS = [
    Workload("Short connections, 1 KiB reply", "connections", 12000, 1, 1 << 10),
    Workload("Bulk, 4 MiB replies", "MiB", 16, 40, 4 << 20, units_per_exchange=4),
    Workload("Kept connections, 1 KiB replies", "exchanges", 32, 1500, 1 << 10, target=""),
    Workload("Kept connections, 64 KiB replies", "exchanges", 32, 600, 64 << 10, target=""),
]


class Bench:
    def __init__(self, rig, load_program):
        self.rig, self.load_program, self.backend = rig, load_program, free_port()
        rig.run([load_program, "serve", self.backend], LOAD_CPUS).wait_for_port(self.backend)

    def start_relay(self, command, template, **fields):
        port = free_port()
        config = self.rig.folder / f"relay-{port}"
        config.write_text(template.format(port=port, backend=self.backend, **fields))
        process = self.rig.run([*command, config])
        process.wait_for_port(port)
        return Server([process], [port])

    def drive(self, relay, work):
        command = [self.load_program, "drive", relay.ports[0], work.connections, work.exchanges,
                   work.reply_bytes]
        if subprocess.run(pinned(command, LOAD_CPUS)).returncode != 0:
            raise Failed("a connection failed")
        return work.units

    def rate(self, relay, work):
        return relay.per_cpu_second(lambda: self.drive(relay, work))

    def calls(self, relay, work):
        """System calls for each unit, in a short run of its own."""
        if not shutil.which("strace"):
            return "no strace"
        summary = self.rig.folder / "calls"
        tracer = self.rig.run(["strace", "-qfc", "-U", "calls", "-o", summary,
                               "-p", relay.processes[0].pid]).child
        time.sleep(0.3)
        if tracer.poll() is not None:
            return "not traceable"
        self.drive(relay, work)
        tracer.send_signal(signal.SIGINT)
        tracer.wait()
        return report.figure(int(summary.read_text().split()[-2]) / work.units)


def row(bench, relays, work):
    report.note(work.name)
    rates = report.medians(
        {name: functools.partial(bench.rate, relay, work) for name, relay in relays.items()}, 3)
    if None in rates.values():
        raise SystemExit(f"{work.name}: connections kept failing")
    rival = max(relays.keys() - {"tlsfarm"}, key=rates.get)
    return [f"{work.name} ({work.unit})", report.figure(rates["tlsfarm"]),
            report.figure(rates[rival]), f"{rates['tlsfarm'] / rates[rival]:.2f}x", work.target,
            *(bench.calls(relays[name], work.scaled(0.08)) for name in ("tlsfarm", rival))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("load_program")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every workload")
    arguments = parser.parse_args()
    with Rig() as rig:
        bench = Bench(rig, arguments.load_program)
        relays = {"tlsfarm": bench.start_relay([TLSFARM, "balancer", "-c"], OUR_CONFIG)}
        haproxy = ["haproxy", "-db", "-f"]
        for name, splice in [("haproxy", ""), ("haproxy with splice", "option splice-auto")]:
            relays[name] = bench.start_relay(haproxy, HAPROXY_CONFIG, splice=splice)
        rows = [row(bench, relays, work.scaled(arguments.scale)) for work in WORKLOADS]
    print(report.table(["Per CPU-second", "tlsfarm", "HAProxy", "Ratio", "Target",
                        "System calls each: tlsfarm", "HAProxy"], rows), end="")


if __name__ == "__main__":
    main()
