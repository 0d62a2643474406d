"""HTTP/3 connections across upgrades of a proxy and of a balancer."""
import os
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import pytest

from harness.http3 import gtlsclient
from harness.http3_farm import LARGE, Pages, digest, http3_balancer, named_proxy, whoami
from harness.lab import Lab
from harness.nat import Nat
from harness.node import BINARY, run
from harness.throwaway import NOBODY
from harness.waiting import PATIENCE, wait_until


def all_finish(pages, downloads):
    for download in downloads:
        pages.finish(download)


def test_each_old_process_finishes_its_own_connections_whatever_the_workers(lab):
    pages = Pages(lab)
    proxy = named_proxy(lab, pages, "one", drain_timeout="5m", workers=2)
    balancer = http3_balancer(lab, [proxy])
    downloads = []
    for workers in (3, 1):
        downloads += [pages.hold(front.port) for front in (proxy, balancer)]
        proxy.config["workers"] = workers
        proxy.upgrade()
        assert [whoami(front.port)[0] for front in (proxy, proxy, balancer)] == ["one"] * 3
        assert proxy.status()["handshakes"]["full"] == 3
    all_finish(pages, downloads)
    assert proxy.metric("tlsfarm_quic_datagrams_total", result="to_old_process") > 0
    proxy.wait_for_predecessors()
    assert balancer.metric("tlsfarm_balancer_quic_backend_deaths_total") == 0


def test_successor_without_http3_reads_for_the_old_process_and_then_frees_the_port(lab):
    pages = Pages(lab)
    proxy = named_proxy(lab, pages, "one", drain_timeout="5m")
    download = pages.hold(proxy.port)
    proxy.config["proxy"]["listen"][0]["http3"] = False
    proxy.upgrade()
    pages.finish(download)
    proxy.wait_for_predecessors()
    taker = lab.closing(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    wait_until(lambda: taker.bind(("127.0.0.1", proxy.port)) is None, "the port to be free")


def test_successor_resets_the_connections_of_an_old_process_that_was_killed(lab):
    pages = Pages(lab)
    proxy = named_proxy(lab, pages, "one", drain_timeout="5m")
    nat = lab.closing(Nat(proxy.port))
    download = pages.hold(nat.port, options=["--timeout=1h"], trace=True)
    proxy.upgrade()
    old = proxy.predecessors.pop()
    old.kill()
    old.wait()
    nat.nudge()
    assert " SR token=" in download.result(PATIENCE).trace


def test_replacement_starts_while_a_draining_proxy_has_the_udp_port(lab):
    pages = Pages(lab)
    old = named_proxy(lab, pages, "old", drain_timeout="5m", workers=2)
    download = pages.hold(old.port)
    old.signal(signal.SIGTERM)
    taker = wait_until(lambda: socket.create_server(("127.0.0.1", old.port)), "TCP to be free")
    taker.close()
    new = named_proxy(lab, pages, "new", {"address": f"127.0.0.1:{old.port}"}, workers=2)
    new.port = old.port
    assert new.get("/who").text.split()[0] == "new" and new.reload().status == 200
    pages.finish(download)
    new.wait_for_log("HTTP/3 now has UDP")
    assert whoami(new.port)[0] == "new"


def test_udp_port_that_another_program_has_is_a_fault(lab):
    proxy = lab.proxy(lab.origin(), start=False)
    proxy.config["proxy"]["listen"][0]["http3"] = True
    proxy.write_config()
    lab.closing(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)).bind(("127.0.0.1", proxy.port))
    done = run("proxy", "-c", proxy.config_path)
    assert done.returncode != 0 and "UDP" in done.stderr and "already in use" in done.stderr


def test_new_balancer_carries_connections_on_and_can_reset_them(lab):
    pages = Pages(lab)
    proxy = named_proxy(lab, pages, "one")
    balancer = http3_balancer(lab, [proxy], drain_timeout="5m", workers=2)
    downloads = []
    for workers in (3, 1):
        downloads.append(pages.hold(balancer.port))
        balancer.config["workers"] = workers
        balancer.upgrade()
        balancer.wait_for_predecessors()
        assert gtlsclient(balancer.port, "/sum", body=LARGE).bodies["sum"] == digest(LARGE)
    all_finish(pages, downloads)

    nat = lab.closing(Nat(balancer.port))
    download = pages.hold(nat.port, options=["--timeout=1h"], trace=True)
    balancer.upgrade()
    proxy.kill()
    wait_until(lambda: balancer.metric("tlsfarm_balancer_quic_backend_deaths_total"))
    nat.nudge()
    assert " SR token=" in download.result(PATIENCE).trace


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can do this")
def test_more_workers_take_over_the_sockets_that_root_bound():
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        pages, unprivileged = Pages(lab), {"user": "nobody", "binary": shutil.copy(BINARY, folder),
                                           "workers": 2, "drain_timeout": "5m"}
        proxy = named_proxy(lab, pages, "one", **unprivileged)
        balancer = http3_balancer(lab, [proxy], **unprivileged)
        download = pages.hold(balancer.port)
        for path in [lab.folder, *lab.folder.iterdir()]:
            os.chown(path, NOBODY, NOBODY)
        for node in (proxy, balancer):
            node.config["workers"] = 3
            node.upgrade()
            assert whoami(balancer.port)[0] == "one"
        pages.finish(download)
