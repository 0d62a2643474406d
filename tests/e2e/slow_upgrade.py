"""Upgrades under the load generators that operators use. `make test-upgrades` runs these."""
import contextlib
import os
import shutil
import signal
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from harness.node import BINARY, run
from harness.records import Visitor, warm
from harness.upgrades import Chat, Download, serve_everything
from harness.waiting import PATIENCE, wait_until

UPGRADES = 20
PATIENT = {"drain_timeout": "5m", "workers": 3}


def install(path):
    """As dpkg does: a new file is renamed over the one that runs."""
    os.replace(shutil.copy(BINARY, f"{path}.new"), path)
    return path


def count_descriptors(node):
    return len(list(Path(f"/proc/{node.process.pid}/fd").iterdir()))


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def wrk(url, *options):
    with running("wrk", "-t1", "-c4", "-d5m", "--timeout", "1m", "-H", "Host: localhost", *options,
                 url) as process:
        yield
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=PATIENCE)[0]
    assert "requests in" in said and "Socket errors" not in said and "Non-2xx" not in said, said


@contextlib.contextmanager
def http2_load(front, count=2000):
    """By curl, since h2load does not connect again after a GOAWAY."""
    with running("curl", "--no-progress-meter", "--noproxy", "*", "--cacert", front.lab.ca.cert,
                 "--http2", "-Z", "--parallel-max", "16", "-o", "/dev/null",
                 "-w", "%{http_version} %{http_code}\n",
                 f"{front.url}/cached#[1-{count}]") as process:
        yield
        assert Counter(process.communicate(timeout=PATIENCE)[0].splitlines()) == {"2 200": count}


@pytest.mark.parametrize("role", ["proxy", "balancer"])
def test_twenty_upgrades_fail_no_request_and_leave_nothing_behind(lab, role):
    program = install(lab.folder / "tlsfarm")
    origin = lab.origin(serve_everything)
    front = proxy = lab.proxy(origin, binary=program, **PATIENT, proxy={
        "cache": {"path": "cache", "size": "128MiB", "memory": "8MiB"}})
    if role == "balancer":
        front = lab.balancer([proxy], binary=program, **PATIENT)
    front.upgrade()
    front.wait_for_predecessors()
    warm(proxy, "/download")
    visitor, chat, download = Visitor(front), Chat(front), Download(front)
    descriptors = count_descriptors(front)  # with those clients' connections

    url = f"https://{front.address}/cached"
    with wrk(url), wrk(url, "-H", "Connection: close"):
        for _ in range(UPGRADES):
            install(program)
            with http2_load(front):
                done = run("upgrade", "-c", front.config_path)
                assert done.returncode == 0, done.stderr
                front.follow_upgrade()
            assert chat.echoes() and visitor.resumes_on(front)
    assert download.ends_whole() and origin.count("/download") == 1
    chat.close()
    front.wait_for_predecessors()
    wait_until(lambda: count_descriptors(front) <= descriptors, "descriptors to be closed")
    assert " error " not in front.log and " warning " not in front.log
