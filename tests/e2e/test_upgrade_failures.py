"""A successor that fails changes nothing, and the caller learns why."""
import contextlib
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.node import BINARY, run
from harness.records import Farm, Visitor, get, is_hit, names, order, put, warm
from harness.upgrades import Load, Program, serve_everything
from harness.waiting import wait_until

# Speaks version 1 as docs/internals/handover.md has it: takes the records, and then does as it is
# told.
FAKE_SUCCESSOR = """#!{python}
import os, signal, socket, time
control = socket.socket(fileno=int(os.environ["TLSFARM_HANDOVER_FD"]))
control.setblocking(True)

def send(kind, name=b"", number=0, data=b""):
    control.send(bytes([kind, len(name)]) + name + number.to_bytes(8, "big") + data)

def receive_until(kind, channel=control):
    while True:
        message, fds, _, _ = socket.recv_fds(channel, 96 * 1024, 1)
        if message[0] == kind:
            return fds

receive_until(3)
send(4, number=os.getpid(), data=b"9.9")
send(5, b"records")
link = socket.socket(fileno=receive_until(7)[0])
link.setblocking(True)
receive_until(3, link)
{ending}
"""


# Runs the real program, passes on the messages of both sides, and kills it when it is ready.
KILLED_WHEN_READY = """#!{python}
import os, select, socket, subprocess, sys, time
old = socket.socket(fileno=int(os.environ["TLSFARM_HANDOVER_FD"]))
old.setblocking(True)
new, given = socket.socketpair(type=socket.SOCK_SEQPACKET)
child = subprocess.Popen([{binary!r}, *sys.argv[1:]], pass_fds=[given.fileno()],
                         env=dict(os.environ, TLSFARM_HANDOVER_FD=str(given.fileno())))
while True:
    side = select.select([old, new], [], [])[0][0]
    message, fds, _, _ = socket.recv_fds(side, 96 * 1024, 1)
    if side is new and message[0] == 8:
        break
    socket.send_fds(new if side is old else old, [message], fds)
    for fd in fds:
        os.close(fd)
child.kill()
sys.exit(child.wait())
""".format(python=sys.executable, binary=os.path.abspath(BINARY))


def fake_successor(ending):
    return FAKE_SUCCESSOR.format(python=sys.executable, ending=ending)


def failed_upgrade(node):
    """What `tlsfarm upgrade` prints."""
    done = run("upgrade", "--admin", node.admin_address, "--token-file", node.lab.token_file)
    assert (done.returncode, done.stdout) == (1, "")
    assert node.status()["pid"] == node.process.pid
    return done.stderr


@pytest.fixture(scope="module")
def lone(shared_lab):
    program = Program(shared_lab)
    proxy = shared_lab.proxy(shared_lab.origin(serve_everything), binary=program.path,
                             proxy={"cache": {"path": "cache", "size": "64MiB"}})
    proxy.program, proxy.visitor = program, Visitor(proxy)
    warm(proxy)
    return proxy


@contextlib.contextmanager
def nothing_changes(proxy):
    failures = proxy.metric("tlsfarm_upgrades_failed_total")
    with Load(proxy):
        yield
    proxy.program.restore()
    proxy.write_config()
    assert proxy.visitor.resumes_on(proxy) and is_hit(proxy)
    assert proxy.metric("tlsfarm_upgrades_failed_total") == failures + 1
    wait_until(lambda: proxy.metric("tlsfarm_store_disks_failing") == 0, "the disk to work")


@pytest.mark.parametrize("script, cause", [
    ("#!/bin/sh\necho libssl.so.9 is missing >&2; exit 127", "libssl.so.9 is missing"),
    ("#!/bin/sh\nexit 0", "exited with status 0"),
    ("not a program", "Exec format error"),
    (fake_successor("os.kill(os.getpid(), signal.SIGKILL)"), "ended by signal 9"),
    (fake_successor("control.send(b'?'); time.sleep(99)"), "a message that cannot be read"),
    (KILLED_WHEN_READY, "exited with status 247"),
], ids=["library", "exit", "format", "crash", "garbage", "last moment"])
def test_program_that_fails(lone, script, cause):
    with nothing_changes(lone):
        lone.program.install_script(script)
        assert cause in failed_upgrade(lone)
    assert cause in lone.status()["upgrade"]["last_failure"]


def test_config_with_a_fault(lone):
    with nothing_changes(lone):
        lone.config_path.write_text(lone.config_path.read_text() + "wokers: 2\n")
        said = failed_upgrade(lone)
    assert f"{lone.config_path}:" in said and "wokers" in said


def test_port_that_is_taken(lone):
    with nothing_changes(lone):
        taken = lone.lab.origins[0].address
        lone.config_path.write_text(
            lone.config_path.read_text().replace(f"127.0.0.1:{lone.plain_port}", taken))
        assert f"cannot listen on {taken}" in failed_upgrade(lone)


def test_program_that_hangs_is_killed_and_other_calls_wait_their_turn(lone):
    lone.config["upgrade_timeout"] = "1500ms"
    assert lone.reload().status == 200
    del lone.config["upgrade_timeout"]
    with nothing_changes(lone), ThreadPoolExecutor() as pool:
        lone.program.install_script("#!/bin/sh\nexec sleep 99")
        said = pool.submit(failed_upgrade, lone)
        wait_until(lambda: lone.status()["upgrade"]["under_way"], "the upgrade to begin")
        child = int(open(f"/proc/{lone.process.pid}/task/{lone.process.pid}/children").read())
        assert lone.admin("POST", "/v1/upgrade", b"").status == 409
        assert lone.admin("POST", "/v1/reload", b"").status == 409
        assert "within 1500ms (upgrade_timeout)" in said.result()
    assert not os.path.exists(f"/proc/{child}") and lone.reload().status == 200


def test_no_client_is_left_waiting_for_a_further_worker_of_a_successor_that_fails(lab):
    program = Program(lab)
    proxy = lab.proxy(lab.origin(serve_everything), binary=program.path, workers=1)
    proxy.config["workers"] = 4
    proxy.write_config()
    program.install_script(
        KILLED_WHEN_READY.replace("child.kill()", "time.sleep(0.3); child.kill()"))
    with Load(proxy):
        failed_upgrade(proxy)


def test_good_program_still_takes_over_after_all_those(lone):
    lone.upgrade()
    assert lone.visitor.resumes_on(lone) and is_hit(lone)


def test_disks_go_on_storing_after_a_crash_at_the_last_moment(lab):
    program = Program(lab)
    proxy = lab.proxy(lab.origin(serve_everything), binary=program.path,
                      proxy={"cache": {"path": "cache", "size": "64MiB"}})
    warm(proxy, "/cached/before"), warm(proxy, "/cached/purged")
    program.install_script(KILLED_WHEN_READY)
    failed_upgrade(proxy)
    wait_until(lambda: proxy.metric("tlsfarm_store_disks_failing") == 0, "the disk to work")
    warm(proxy, "/cached/after")
    order(proxy, "purge", url="https://localhost/cached/purged")
    proxy.stop()
    program.restore()
    proxy.start()
    assert [is_hit(proxy, f"/cached/{name}") for name in ("before", "after", "purged")] == [
        True, True, False]


def test_crash_after_resizing_the_disks_costs_only_the_disks(lab):
    program = Program(lab)
    proxy = lab.proxy(lab.origin(serve_everything), binary=program.path,
                      proxy={"cache": {"path": "cache", "size": "64MiB"}})
    warm(proxy)
    program.install_script(KILLED_WHEN_READY)
    proxy.config["proxy"]["cache"]["size"] = "128MiB"
    proxy.write_config()
    failed_upgrade(proxy)
    assert is_hit(proxy) and proxy.metric("tlsfarm_store_disks_failing") == 1
    order(proxy, "purge", tag="pages")
    proxy.kill()
    program.restore()
    assert not is_hit(proxy.start())


@pytest.mark.parametrize("tier", ["repositories", "redis"])
def test_members_return_to_the_farm_when_their_successors_crash(lab, tier):
    program, farm = Program(lab), Farm(lab, tier, repositories=0)
    if tier == "repositories":
        farm.repository(binary=program.path, repository={"path": "records"})
    upgraded = farm.proxy(binary=program.path)
    other = farm.proxy()
    program.install_script(fake_successor("raise SystemExit(1)"))
    for node in farm.nodes[:-1]:
        failed_upgrade(node)
    assert Visitor(upgraded).resumes_on(other) and put(other, "16/basket", "pears") == 204
    assert order(other, "purge", tag="pages") == (names(farm.nodes), set())
    if tier == "repositories":
        program.restore()
        for node in farm.nodes:
            node.kill()
        assert get(farm.nodes[0].start(), "16/basket") == b"pears"


def test_stop_calls_an_upgrade_off(lab):
    program = Program(lab)
    proxy = lab.proxy(lab.origin(), binary=program.path)
    program.install_script("#!/bin/sh\nexec sleep 99")
    proxy.signal(signal.SIGUSR2)
    proxy.wait_for_log("upgrading: started")
    proxy.stop()
    assert "upgrade failed" in proxy.log and "told to stop" in proxy.log
