"""A node under what starts and watches it: systemd's protocols, another user, a container."""
import os
import shutil
import signal
import socket
import sys
import tempfile
from pathlib import Path

import pytest

from harness.http3 import Http3
from harness.lab import Lab
from harness.node import BINARY
from harness.records import Visitor, is_hit, warm
from harness.throwaway import NOBODY
from harness.upgrades import Chat, serve_everything
from harness.waiting import PATIENCE, wait_until

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can do this")

# Passes on, as systemd does, the socket that it is given over a unix socket.
ACTIVATE = """
import os, socket, sys
with socket.socket(socket.AF_UNIX) as manager:
    manager.connect(sys.argv[1])
    given = socket.recv_fds(manager, 1, 1)[1][0]
os.dup2(given, 3)
os.close(given)
os.execve(sys.argv[2], sys.argv[2:], dict(os.environ, LISTEN_FDS="1", LISTEN_PID=str(os.getpid())))
"""


@pytest.fixture
def notices(lab):
    listener = lab.closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind(str(lab.folder / "notify"))
    listener.settimeout(PATIENCE)
    return listener


def test_systemd_is_told_the_new_main_process_and_no_stop(lab, notices):
    proxy = lab.proxy(lab.origin(), environment={"NOTIFY_SOCKET": notices.getsockname()})
    proxy.upgrade()
    proxy.wait_for_predecessors()
    pid = proxy.process.pid
    proxy.stop()
    assert [notices.recv(99).decode() for _ in range(4)] == [
        "READY=1", f"MAINPID={pid}", "READY=1", "STOPPING=1"]


def test_under_systemd_an_old_process_does_not_hide_its_successors_crash(lab, notices):
    proxy = lab.proxy(lab.origin(serve_everything), drain_timeout="5m",
                      environment={"NOTIFY_SOCKET": notices.getsockname()})
    Chat(proxy)
    proxy.upgrade()
    proxy.kill()
    assert proxy.predecessors.pop().wait(PATIENCE) == 1


def test_activated_socket_holds_clients_through_a_restart_and_an_upgrade(lab):
    manager = lab.closing(socket.create_server(str(lab.folder / "manager"), family=socket.AF_UNIX))
    manager.settimeout(PATIENCE)
    proxy = lab.proxy(lab.origin(), start=False, workers=2,
                      prefix=[sys.executable, "-c", ACTIVATE, manager.getsockname()])
    activated = lab.closing(socket.create_server(("127.0.0.1", proxy.plain_port)))
    for _ in range(2):
        early = proxy.connect_plain()
        early.ask("GET", "/")
        proxy.start(wait=False)
        with manager.accept()[0] as launcher:
            socket.send_fds(launcher, [b"!"], [activated.fileno()])
        assert early.response().text == "hello"
        proxy.wait_ready().upgrade()
        assert proxy.connect_plain().get().text == "hello"
        proxy.stop()


def test_activated_udp_socket_serves_http3_also_after_an_upgrade(lab):
    manager = lab.closing(socket.create_server(str(lab.folder / "manager"), family=socket.AF_UNIX))
    manager.settimeout(PATIENCE)
    proxy = lab.proxy(lab.origin(), start=False, workers=3,
                      prefix=[sys.executable, "-c", ACTIVATE, manager.getsockname()])
    proxy.config["proxy"]["listen"][0]["http3"] = True
    activated = lab.closing(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    activated.bind(("127.0.0.1", proxy.port))
    proxy.start(wait=False)
    with manager.accept()[0] as launcher:
        socket.send_fds(launcher, [b"!"], [activated.fileno()])
    for step in proxy.wait_ready, proxy.upgrade:
        step()
        for _ in range(4):
            with Http3(proxy.port).start() as client:
                assert client.get().body == b"hello"


@needs_root
def test_upgrade_after_privileges_are_dropped():
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        proxy = lab.proxy(lab.origin(serve_everything), start=False, user="nobody",
                          binary=shutil.copy(BINARY, folder), farm=lab.farm(),
                          proxy={"cache": {"path": "cache", "size": "64MiB"},
                                 "access_log": "access.log"})
        for path in [lab.folder, *lab.folder.iterdir()]:
            os.chown(path, NOBODY, NOBODY)
        visitor = Visitor(proxy.start())
        warm(proxy)
        proxy.config["workers"] = 3
        proxy.upgrade()
        assert Path(f"/proc/{proxy.process.pid}/status").read_text().count(f"Uid:\t{NOBODY}") == 1
        assert all(visitor.resumes_on(proxy) for _ in range(9)) and is_hit(proxy)
        proxy.get("/logged")
        log = lab.folder / "access.log"
        wait_until(lambda: "/logged" in log.read_text(), "a line in the log that root opened")
        assert log.stat().st_uid == 0


@needs_root
def test_upgrade_reads_the_files_that_only_root_may_open():
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        closed = lab.folder / "private"
        closed.mkdir(0o700)
        proxy = lab.proxy(lab.origin(serve_everything), start=False, user="nobody",
                          binary=shutil.copy(BINARY, folder), farm=lab.farm())
        key = proxy.site["key"] = Path(shutil.copy(proxy.site["key"], closed))
        proxy.write_config()
        for path in lab.folder.iterdir():
            path.chmod(0o600 if path.name != "tlsfarm" else 0o755)
        lab.folder.chmod(0o755)
        visitor = Visitor(proxy.start())
        for name in ("second", "third"):
            proxy.config["name"] = name
            proxy.upgrade()
            assert proxy.status()["name"] == name and visitor.resumes_on(proxy)
        proxy.wait_for_log(f"{key} is in a folder that this user may not enter")

        for replaced in (key, lab.token_file):
            replaced.rename(f"{replaced}.old")
            shutil.copy(f"{replaced}.old", replaced)
        os.unlink(f"{key}.old")
        refusal = proxy.admin("POST", "/v1/upgrade", b"")
        assert refusal.status == 400
        for replaced in (key, lab.token_file):
            assert f"cannot read {replaced}: Permission denied" in refusal.text


@needs_root
def test_first_process_of_a_container_refuses(lab):
    proxy = lab.proxy(lab.origin(), prefix=["unshare", "--pid", "--fork", "--kill-child"])
    refusal = proxy.admin("POST", "/v1/upgrade", b"")
    assert refusal.status == 409 and "start a new container" in refusal.json()["error"]
    assert proxy.get().text == "hello"
    proxy.admin("POST", "/v1/drain", b"")
    proxy.wait_for_exit()


def test_signal_with_no_meaning_is_logged_and_sigquit_drains(lab):
    proxy = lab.proxy(lab.origin())
    for number in (signal.SIGALRM, signal.SIGVTALRM, signal.SIGPROF, signal.SIGIO, signal.SIGPWR,
                   signal.SIGXCPU, signal.SIGXFSZ, signal.SIGPIPE, signal.SIGRTMIN + 3):
        proxy.signal(number)
    proxy.wait_for_log("ignoring signal")
    assert proxy.get().text == "hello"
    proxy.signal(signal.SIGQUIT)
    proxy.wait_for_exit()
