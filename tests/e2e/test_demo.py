"""`tlsfarm demo`."""
import collections
import contextlib
import os
import re
import signal
import socket
import subprocess

import pytest

from harness.node import run
from harness.throwaway import Throwaway, can_make_namespaces, unprivileged
from harness.waiting import PATIENCE, wait_until

STAYS_UP = "Ctrl-C stops"


def run_printed_line(demo, word):
    line = re.search(rf"^  (.*\b{word} .*)$", demo.out, re.M)[1]
    return subprocess.run(line, shell=True, capture_output=True, text=True, timeout=PATIENCE,
                          check=True, env={**os.environ, "no_proxy": "*"}).stdout


def assert_failover_was_shown(out):
    issuer, survivor, returned = re.findall(r"(proxy-\d) answered HTTP 200: (.*)", out)
    assert "full handshake" in issuer[1] and f"{issuer[0]}, which issued the session, is k" in out
    assert survivor[0] != issuer[0] and "resumed" in survivor[1]
    assert returned[0] == issuer[0] and "resumed" in returned[1]


def test_demo_shows_a_failover_then_serves_until_ctrl_c():
    with Throwaway("demo") as demo:
        demo.wait_for_output(STAYS_UP)
        assert_failover_was_shown(demo.out)
        roles = collections.Counter(words[1] for words in demo.processes().values())
        assert roles >= collections.Counter(
            {"proxy": 3, "repository": 2, "balancer": 1, "sample-origin": 1})

        assert "Hello from the origin" in run_printed_line(demo, "curl")
        assert run_printed_line(demo, "status").count("alive") == 5

        os.kill(int(re.search(r"repository-1 .* pid (\d+)", demo.out)[1]), signal.SIGKILL)
        demo.wait_for_output("repository-1 has ended")
        assert "Hello from the origin" in run_printed_line(demo, "curl")

        demo.press_ctrl_c()
        assert demo.finish() == 0


def test_once_fronts_the_users_origin_with_its_ports_taken_and_no_other_program(lab):
    origin = lab.origin()
    with contextlib.ExitStack() as taken:
        for port in (8443, 9400):
            with contextlib.suppress(OSError):
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
        with Throwaway("demo", "--once", "--origin", origin.url + "/",
                       environment={"PATH": ""}) as demo:
            assert demo.finish() == 0, demo.err
            assert_failover_was_shown(demo.out)
    assert len(origin.requests) == 3
    assert len({request.headers["Tlsfarm-Session"] for request in origin.requests}) == 1


def test_kill_9_of_the_whole_group_leaves_no_process_or_file():
    with Throwaway("demo") as demo:
        demo.wait_for_output("1. A TLS 1.3 client")
        assert len(demo.leftovers()) > 7
        os.killpg(demo.process.pid, signal.SIGKILL)
        wait_until(lambda: not demo.leftovers(), "everything to be gone")


def test_multicast_stays_in_a_private_network_and_needs_no_root(lab):
    if not can_make_namespaces(**unprivileged()):
        pytest.skip("this system allows no unprivileged user namespaces")
    origin = lab.origin(lambda request: request.reply("from outside"))
    with Throwaway("demo", "--multicast", "--origin", origin.url, as_nobody=True,
                   environment={"PATH": ""}) as demo:
        demo.wait_for_output(STAYS_UP)
        assert_failover_was_shown(demo.out)
        members = [pid for pid, words in demo.processes().items()
                   if words[1] in ("proxy", "repository")]
        networks = {os.readlink(f"/proc/{pid}/ns/net") for pid in [*members, "self"]}
        assert len(networks) == 6
        for pid in members:
            with open(f"/proc/{pid}/net/igmp") as groups:
                assert "014AFFEF" in groups.read()  # 239.255.74.1
        assert "from outside" in run_printed_line(demo, "curl")
        demo.press_ctrl_c()
        assert demo.finish() == 0


@pytest.mark.parametrize("origin, status, cause", [
    ("localhost:3000", 2, "is not like http://HOST:PORT"),
    ("http://127.0.0.1:3000/app", 2, "has no path"),
    ("http://{closed}", 1, "Connection refused"),
])
def test_bad_origin_gets_one_line(lab, origin, status, cause):
    done = run("demo", "--once", "--origin", origin.format(closed=lab.address()))
    assert (done.returncode, done.stdout) == (status, "")
    assert cause in done.stderr and done.stderr.count("\n") == 1


def test_origin_that_hangs_up_is_no_successful_show(lab):
    origin = lab.origin(lambda request: request.close())
    with Throwaway("demo", "--once", "--origin", origin.url) as demo:
        assert demo.finish() == 1
        assert "HTTP 502 (tlsfarm; error=" in demo.err


def test_unusable_temporary_folder_is_named(tmp_path):
    done = run("demo", "--once", env={"TMPDIR": str(tmp_path / "missing")})
    assert done.returncode == 1 and "missing (TMPDIR picks another)" in done.stderr
