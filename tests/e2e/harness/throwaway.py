"""Runs the commands that start a farm of their own, and checks what they leave behind."""
import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from .node import BINARY, TROUBLE
from .waiting import PATIENCE, wait_until

NOBODY = 65534


def can_make_namespaces(**keywords):
    tried = subprocess.run(["unshare", "--map-root-user", "--net", "true"], capture_output=True,
                           **keywords)
    return tried.returncode == 0


def unprivileged():
    """Keywords for Popen that give up root, if we have it."""
    return {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}


class Throwaway:
    """One command with a TMPDIR of its own, which also marks every process that it starts."""

    def __init__(self, *arguments, as_nobody=False, environment=None):
        self.home = Path(tempfile.mkdtemp(prefix="throwaway-"))
        self.home.chmod(0o755)
        self.scratch = self.home / "it's tmp"
        self.scratch.mkdir()
        self.scratch.chmod(0o777)
        program = shutil.copy(BINARY, self.home) if as_nobody else BINARY
        with open(self.home / "out", "w") as out, open(self.home / "err", "w") as err:
            self.process = subprocess.Popen(
                [program, *map(str, arguments)], stdin=subprocess.DEVNULL, stdout=out, stderr=err,
                cwd=self.home, start_new_session=True, **(unprivileged() if as_nobody else {}),
                env={**os.environ, "TMPDIR": str(self.scratch), **(environment or {})})

    @property
    def out(self):
        return (self.home / "out").read_text()

    @property
    def err(self):
        return (self.home / "err").read_text()

    def processes(self):
        """The command line of each, by process id."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if f"TMPDIR={self.scratch}\0".encode() in (entry / "environ").read_bytes():
                    found[int(entry.name)] = (entry / "cmdline").read_text().split("\0")
        return found

    def wait_for_output(self, text):
        def printed():
            ended = self.process.poll() is not None
            found = text in self.out + self.err
            assert found or not ended, self.out + self.err
            return found
        wait_until(printed, f"{text!r} to be printed", 3 * PATIENCE)

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def leftovers(self):
        return [*self.processes().values(), *self.scratch.iterdir()]

    def finish(self):
        """Its exit status, once it has ended and left nothing behind."""
        status = self.process.wait(4 * PATIENCE)
        assert not TROUBLE.search(self.err), self.err
        assert self.leftovers() == []
        return status

    def __enter__(self):
        return self

    def __exit__(self, *unused):
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.home, ignore_errors=True)
