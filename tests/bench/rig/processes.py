"""Pinned processes, and what their trees cost."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

CPUS = sorted(os.sched_getaffinity(0))
SERVER_CPUS = {CPUS[0]}
LOAD_CPUS = {CPUS[-1]}


class Failed(Exception):
    """A server or a run went wrong, so its figure does not count."""


def pinned(command, cpus):
    return ["taskset", "-c", ",".join(map(str, sorted(cpus))), *map(str, command)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise Failed(f"gave up waiting for {what}")
        time.sleep(0.02)


def tree(pid):
    """The process and its living descendants."""
    found = [pid]
    for parent in found:
        for children in Path(f"/proc/{parent}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                found += map(int, children.read_text().split())
    return found


def cpu_seconds(pid):
    """User and system time of a tree, from the clocks that clock_getcpuclockid(3) names."""
    total = 0.0
    for member in tree(pid):
        with contextlib.suppress(OSError):
            total += time.clock_gettime(~member << 3 | 2)
    return total


def memory_bytes(pid):
    """What a tree has resident besides files, with the pages that it shares counted once."""
    rollups = "".join(Path(f"/proc/{member}/smaps_rollup").read_text() for member in tree(pid))
    return 1024 * sum(map(int, re.findall(r"^Pss_(?:Anon|Shmem): +(\d+)", rollups, re.M)))


class Process:
    """Runs in a process group of its own, with its output in `log`."""

    def __init__(self, command, log, cpus=SERVER_CPUS):
        self.name, self.log, self.cpus = Path(command[0]).name, Path(log), cpus
        with self.log.open("ab") as output:
            self.child = subprocess.Popen(pinned(command, cpus), stdin=subprocess.DEVNULL,
                                          stdout=output, stderr=output, start_new_session=True)
        self.pid = self.child.pid

    def check_alive(self):
        if self.child.poll() is not None:
            raise Failed(f"{self.name} exited: {self.log.read_text()[-600:].strip()}")

    def wait_for_port(self, port):
        def accepts():
            self.check_alive()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0
        wait_until(accepts, f"{self.name} to listen")

    def pin_again(self):
        """For a server that picks its threads' CPUs itself."""
        for member in tree(self.pid):
            for thread in os.listdir(f"/proc/{member}/task"):
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread), self.cpus)

    def stop(self):
        if self.child.poll() is None:
            members = tree(self.pid)
            self.child.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.child.wait(1)
                members.remove(self.pid)
            for member in members:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(member, signal.SIGKILL)
        self.child.wait()
