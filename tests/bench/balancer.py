"""Measures the balancer beside HAProxy in tcp mode, one thread each, per CPU-second of the relay.

HAProxy runs both with and without splicing, and each row takes whichever did better.
"""
import argparse
import contextlib
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "e2e"))
from harness.ports import Ports  # noqa: E402
from harness.waiting import wait_until  # noqa: E402

TLSFARM = """
workers: 1
log_level: error
balancer: {{listen: "127.0.0.1:{port}", backends: "127.0.0.1:{backend}"}}
"""

HAPROXY = """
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
    def __init__(self, arguments, stack):
        self.arguments, self.stack, self.ports = arguments, stack, Ports()
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cpus = sorted(os.sched_getaffinity(0))
        self.relay_cpus, self.load_cpus = cpus[:1], cpus[1:] or cpus
        self.backend = self.ports.take()
        self.spawn([arguments.load, "serve", self.backend], self.load_cpus)

    def spawn(self, command, cpus):
        process = self.stack.enter_context(subprocess.Popen(
            list(map(str, command)), preexec_fn=lambda: os.sched_setaffinity(0, cpus)))
        self.stack.callback(process.kill)
        return process

    def start_relay(self, command, template, **fields):
        port = self.ports.take()
        config = self.folder / str(port)
        config.write_text(template.format(port=port, backend=self.backend, **fields))
        process = self.spawn([*command, config], self.relay_cpus)
        wait_until(lambda: self.drive(port, Workload("", "", 1, 1, 1)), f"{command[0]} to relay")
        return process.pid, port

    def drive(self, port, work):
        command = [self.arguments.load, "drive", port, work.connections, work.exchanges,
                   work.reply_bytes]
        return self.spawn(command, self.load_cpus).wait() == 0

    def rate(self, relay, work):
        pid, port = relay
        before = cpu_seconds(pid)
        assert self.drive(port, work), f"a connection failed in: {work.name}"
        return work.units / (cpu_seconds(pid) - before)

    def calls(self, relay, work):
        """System calls for each unit, in a short run of its own."""
        if not shutil.which("strace"):
            return "no strace"
        (pid, port), summary = relay, self.folder / "calls"
        tracer = self.spawn(["strace", "-qfc", "-U", "calls", "-o", summary, "-p", pid],
                            self.relay_cpus)
        time.sleep(0.3)
        if tracer.poll() is not None:
            return "not traceable"
        assert self.drive(port, work)
        tracer.send_signal(signal.SIGINT)
        tracer.wait()
        return f"{int(summary.read_text().split()[-2]) / work.units:.1f}"


def cpu_seconds(pid):
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def compare(bench):
    haproxy = [shutil.which("haproxy") or "/usr/sbin/haproxy", "-q", "-db", "-f"]
    ours = bench.start_relay([bench.arguments.tlsfarm, "balancer", "-c"], TLSFARM)
    theirs = [bench.start_relay(haproxy, HAPROXY, splice=splice)
              for splice in ("", "option splice-auto")]
    print("| Per CPU-second | tlsfarm | HAProxy | Ratio | Target "
          "| System calls each: tlsfarm | HAProxy |\n|---|---|---|---|---|---|---|")
    for work in (one.scaled(bench.arguments.scale) for one in WORKLOADS):
        rounds = [{relay: bench.rate(relay, work) for relay in (ours, *theirs)} for _ in range(3)]
        rates = {relay: statistics.median(one[relay] for one in rounds) for relay in rounds[0]}
        best = max(theirs, key=rates.get)
        calls = [bench.calls(relay, work.scaled(0.08)) for relay in (ours, best)]
        print(f"| {work.name} ({work.unit}) | {rates[ours]:,.0f} | {rates[best]:,.0f} "
              f"| {rates[ours] / rates[best]:.2f}x | {work.target} | {calls[0]} | {calls[1]} |",
              flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tlsfarm")
    parser.add_argument("load")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every workload")
    with contextlib.ExitStack() as stack:
        compare(Bench(parser.parse_args(), stack))


if __name__ == "__main__":
    main()
