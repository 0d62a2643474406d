"""A process that an upgrade has started, with as much of Popen's interface as a Node uses."""
import contextlib
import os
import select
import signal
import subprocess


class Successor:
    """It is not our child, so its exit status is unknown, and counts as 0."""

    def __init__(self, pid):
        self.pid, self._handle = pid, os.pidfd_open(pid)

    def __del__(self):
        os.close(self._handle)

    def poll(self):
        return 0 if select.select([self._handle], [], [], 0)[0] else None

    def wait(self, timeout=None):
        if not select.select([self._handle], [], [], timeout)[0]:
            raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
        return 0

    def send_signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
