"""One running tlsfarm process."""
import json
import os
import re
import signal
import subprocess
from pathlib import Path

import yaml

from .client import Connection
from .successor import Successor
from .waiting import PATIENCE, wait_until

ROOT = Path(__file__).resolve().parents[3]
BINARY = os.environ.get("TLSFARM", str(ROOT / "build/tlsfarm"))
SANITIZED = Path(BINARY).parent.name in ("asan", "tsan")
TOKEN = "test-token-0123456789abcdef"
TROUBLE = re.compile(r"Sanitizer|runtime error:|tlsfarm: bug at")
YAML_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def run(*arguments, binary=BINARY, **keywords):
    """Runs a tlsfarm command to its end."""
    keywords.setdefault("timeout", PATIENCE)
    done = subprocess.run([binary, *map(str, arguments)], capture_output=True, text=True,
                          **keywords)
    assert not TROUBLE.search(done.stderr), done.stderr
    return done


class Node:
    """`config` and `binary` may be changed between starts. `prefix` goes before the command, and
    must exec it. The admin endpoint is reached by `dial_admin`, which a test may replace."""

    def __init__(self, folder, role, config, prefix=(), environment=None, binary=BINARY):
        self.role, self.config, self.name = role, config, config["name"]
        self.prefix, self.environment = list(prefix), environment or {}
        self.config_path = folder / f"{self.name}.yaml"
        self.log_path = folder / f"{self.name}.log"
        self.binary, self.process = binary, None
        self.predecessors = []  # the processes that upgrades have replaced

    @property
    def admin_address(self):
        return self.config["admin"]["listen"]

    def dial_admin(self):
        host, port = self.admin_address.rsplit(":", 1)
        return Connection((host.strip("[]"), int(port)))

    def write_config(self):
        self.config_path.write_text(yaml.dump(json.loads(json.dumps(self.config, default=str)),
                                              Dumper=YAML_DUMPER, sort_keys=False))

    def start(self, wait=True):
        assert self.prefix or '"acme": true' not in json.dumps(self.config, default=str), (
            "a node that orders certificates must run in a private network namespace")
        self.write_config()
        with open(self.log_path, "ab") as log:
            self.process = subprocess.Popen(
                [*self.prefix, self.binary, self.role, "-c", self.config_path], stdout=log,
                stderr=log, stdin=subprocess.DEVNULL, env={**os.environ, **self.environment})
        return self.wait_ready() if wait else self

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, f"{self.name} exited:\n{self.log}"
            return self.admin("GET", "/ready").status == 200
        wait_until(ready, f"{self.name} to be ready")
        return self

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text):
        """Returns how often it is there. Lines reach the file a moment after their event."""
        return wait_until(lambda: self.log.count(text), f"{text!r} in the log of {self.name}")

    def admin(self, method, target, body=None, headers=None, token=TOKEN):
        """A dict as `body` is sent as JSON."""
        headers = {**({"Authorization": f"Bearer {token}"} if token else {}), **(headers or {})}
        with self.dial_admin() as connection:
            return connection.request(
                method, target, headers, json.dumps(body) if isinstance(body, dict) else body)

    def status(self):
        return self.admin("GET", "/v1/status").json()

    def metric(self, name, **labels):
        """The sum of the series that have these labels. There must be one."""
        page = self.admin("GET", "/metrics").text
        samples = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", page, re.M)
        values = [float(value) for found, value in samples
                  if all(f'{key}="{wanted}"' in found for key, wanted in labels.items())]
        assert values, f"no series {name} {labels}"
        return sum(values)

    def reload(self):
        """Writes `config` and returns the API's answer."""
        self.write_config()
        return self.admin("POST", "/v1/reload", b"")

    def upgrade(self):
        """Writes `config`, and has a new process take over."""
        self.write_config()
        answer = self.admin("POST", "/v1/upgrade", b"")
        assert answer.status == 200, answer.text
        self._follow(answer.json()["pid"])

    def follow_upgrade(self):
        """For one that was asked for in another way."""
        wait_until(lambda: self.status()["pid"] != self.process.pid, "a new process")
        self._follow(self.status()["pid"])

    def _follow(self, pid):
        self.predecessors.append(self.process)
        self.process = Successor(pid)

    def wait_for_predecessors(self):
        """Checks that they end by themselves, and well."""
        try:
            assert not any([old.wait(PATIENCE) for old in self.predecessors]), self.log[-6000:]
        finally:
            while self.predecessors:
                self.predecessors.pop().kill()

    def resident_bytes(self):
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def signal(self, number):
        self.process.send_signal(number)
        if number == signal.SIGSTOP:  # one thread takes it, and the others run on until then
            wait_until(self._is_paused, "every thread to stop")

    def _is_paused(self):
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/stat")
        return all(stat.read_text().rpartition(")")[2].split()[0] == "T" for stat in threads)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process = None

    def wait_for_exit(self):
        """Checks that it ends by itself, and well."""
        try:
            status = self.process.wait(PATIENCE)
        finally:
            self.kill()
        assert status == 0, f"{self.name} exited with {status}:\n{self.log[-6000:]}"

    def stop(self):
        self.signal(signal.SIGCONT)
        self.signal(signal.SIGTERM)
        self.wait_for_exit()
