"""The balancer's relay of HTTP/3, with gtlsclient."""
import os
import re
import signal
import socket
import types

import pytest

from harness.http3 import gtlsclient
from harness.http3_farm import (LARGE, TRUSTING, MockBackend, Pages, digest, http3_balancer,
                                named_proxy, whoami)
from harness.nat import Nat
from harness.node import run
from harness.quic import Quic
from harness.waiting import PATIENCE, wait_until

DATAGRAMS = "tlsfarm_balancer_quic_datagrams_total"
RESETS = "tlsfarm_balancer_quic_resets_total"


@pytest.fixture(scope="module", params=["trusted", "untrusted"])
def farm(request, shared_lab):
    """Two proxies that share no key, behind two balancers."""
    is_trusted, pages = request.param == "trusted", Pages(shared_lab)
    proxies = [named_proxy(shared_lab, pages, f"{request.param}-{number}",
                           TRUSTING if is_trusted else None, workers=3) for number in (1, 2)]
    first, second = (http3_balancer(shared_lab, proxies, {"proxy_protocol": is_trusted}, workers=2)
                     for _ in range(2))
    return types.SimpleNamespace(pages=pages, proxies=proxies, first=first, second=second,
                                 is_trusted=is_trusted)


def udp_socket(lab):
    made = lab.closing(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    made.settimeout(PATIENCE)
    return made


def test_connections_are_spread_and_named_only_to_proxies_that_trust_the_balancer(lab, farm):
    seen = set()
    for _ in range(40):
        nat = lab.closing(Nat(farm.first.port, source="127.0.0.9"))
        name, client = whoami(nat.port)
        assert client == ("127.0.0.9" if farm.is_trusted else "127.0.0.1")
        seen.add(name)
        if len(seen) == 2:
            break
    assert len(seen) == 2
    shown = run("status", "-c", farm.first.config_path).stdout
    assert re.search(r"HTTP/3.*\n.* up +\d+ +up", shown)


@pytest.mark.parametrize("loss", [0, 0.05])
def test_downloads_and_uploads_arrive_whole(lab, farm, loss):
    options = [f"--tx-loss={loss}", f"--rx-loss={loss}"]
    bodies = gtlsclient(farm.first.port, "/large", "/sum", body=LARGE, options=options).bodies
    assert digest(bodies["large"]) == bodies["sum"] == digest(LARGE)


def test_connection_survives_new_addresses_and_another_balancer(lab, farm):
    nat = lab.closing(Nat(farm.first.port))
    nat.move_after(100_000, "127.0.0.1", farm.first.port)
    nat.move_after(500_000, "127.0.0.8", farm.second.port)
    bodies = gtlsclient(nat.port, "/large", "/sum", body=LARGE).bodies
    assert nat.moves == 2 and digest(bodies["large"]) == bodies["sum"] == digest(LARGE)
    assert farm.second.metric(DATAGRAMS, result="placed") == 0
    wait_until(lambda: farm.second.status()["http3_connections"] == 0, "the flow to be forgotten")


def test_client_migrates_with_a_new_connection_id(farm):
    fetched = gtlsclient(farm.first.port, "/large", trace=True,
                         options=["--change-local-addr=300ms", "--delay-stream=400ms"])
    assert "Local address is now" in fetched.trace
    assert digest(fetched.bodies["large"]) == digest(LARGE)


def test_stray_datagrams_are_dropped_and_a_client_cannot_greet_a_proxy(lab, farm):
    before = {result: farm.first.metric(DATAGRAMS, result=result)
              for result in ("malformed", "unknown_id")}
    stranger = udp_socket(lab)
    greeting = b"\x83TLF1" + bytes(1300)
    for datagram in (b"", b"\xc0", b"\x40\x30" + os.urandom(60), greeting[:40], greeting):
        stranger.sendto(datagram, ("127.0.0.1", farm.first.port))
    wait_until(lambda: farm.first.metric(DATAGRAMS, result="malformed") == before["malformed"] + 1
               and farm.first.metric(DATAGRAMS, result="unknown_id") == before["unknown_id"] + 2)
    assert stranger.recv(2000)[1:5] == bytes(4)  # Version Negotiation, and not the proxy's key
    whoami(farm.first.port)
    stranger.setblocking(False)
    with pytest.raises(BlockingIOError):
        stranger.recv(2000)


def test_live_connection_is_reset_by_no_node_even_while_its_proxy_is_frozen(lab, farm):
    nat = lab.closing(Nat(farm.first.port))
    download = farm.pages.hold(nat.port)
    wait_until(lambda: nat.last_sent[0] < 0x80, "a short header")
    copy, stranger = nat.last_sent[:18] + os.urandom(50), udp_socket(lab)
    holder = next(proxy for proxy in farm.proxies if proxy.name == farm.pages.holder)
    holder.signal(signal.SIGSTOP)
    try:
        for balancer in (farm.first, farm.second):
            wait_until(lambda: balancer.metric("tlsfarm_balancer_backend_quic_up",
                                               backend=holder.address) == 0, "the silence")
        for node in (farm.first, farm.second, *farm.proxies):
            stranger.sendto(copy, ("127.0.0.1", node.port))
    finally:
        holder.signal(signal.SIGCONT)
    farm.pages.finish(download)
    assert farm.first.metric(RESETS) == farm.second.metric(RESETS) == 0
    stranger.setblocking(False)
    with pytest.raises(BlockingIOError):
        stranger.recv(2000)


def test_waiting_client_of_a_killed_proxy_is_reset_and_resumes_elsewhere(lab):
    pages = Pages(lab)
    proxies = [named_proxy(lab, pages, name, farm=lab.farm()) for name in ("one", "two")]
    lab.wait_for_members(*proxies)
    balancer = http3_balancer(lab, proxies)
    session = [f"--session-file={lab.folder}/session", f"--tp-file={lab.folder}/parameters",
               "--disable-early-data"]
    nat = lab.closing(Nat(balancer.port))
    download = pages.hold(nat.port, options=[*session, "--timeout=1h"], trace=True)
    wait_until(lambda: (lab.folder / "session").exists() and nat.last_sent[0] < 0x80)
    victim, survivor = sorted(proxies, key=lambda proxy: proxy.name != pages.holder)
    victim.kill()
    assert " SR token=" in download.result(PATIENCE).trace
    balancer.wait_for_log(f"the proxy at {victim.address} has ended")

    late = udp_socket(lab)
    late.sendto(nat.last_sent[:18] + bytes(30), ("127.0.0.1", balancer.port))
    assert f"token=0x{late.recv(2000)[-16:].hex()}" in download.result().trace

    assert whoami(balancer.port, options=session)[0] == survivor.name
    assert survivor.status()["handshakes"]["resumed"] == 1


@pytest.mark.parametrize("has_farm", [True, False])
def test_restarted_proxy_resets_its_direct_clients(lab, has_farm):
    pages = Pages(lab)
    proxy = named_proxy(lab, pages, "one", farm=lab.farm() if has_farm else None)
    nat = lab.closing(Nat(proxy.port))
    download = pages.hold(nat.port, options=["--timeout=1h"], trace=True)
    proxy.kill()
    proxy.start()
    nat.nudge()
    assert " SR token=" in download.result(PATIENCE).trace


def test_only_a_backend_that_has_the_secret_can_send_to_a_client(lab):
    backend = lab.closing(MockBackend(lab.port()))
    balancer = http3_balancer(lab, [], {"backends": [backend.address]})
    client = udp_socket(lab)
    first = b"\xc0\0\0\0\1\x08" + bytes(1200)
    client.sendto(first, ("127.0.0.1", balancer.port))
    relayed, upstream = backend.relayed.get(timeout=PATIENCE)
    assert relayed[36:] == first
    header = b"\x81" + relayed[1:36]
    backend.udp.sendto(header[:7] + bytes(16) + header[23:] + b"forged", upstream)
    backend.udp.sendto(header + b"genuine", upstream)
    assert client.recv(2000) == b"genuine"
    assert balancer.metric(DATAGRAMS, result="not_from_backend") == 1


def test_connection_id_does_not_lead_to_the_port_of_another_listener(lab):
    """The proxy's ports have one key. An ID from a Retry must not begin a connection on the inner
    one, even while the outer takes no HTTP/3."""
    pages, inner_port, ports = Pages(lab), lab.port(), (lab.port(), lab.port())
    proxy = lab.proxy(pages.origin, start=False, proxy={"limits": {"connections_per_client": 9}})
    proxy.config["proxy"]["listen"].append({"address": f"127.0.0.1:{inner_port}", "http3": True})
    proxy.start()
    balancer = lab.balancer([proxy], balancer={"http3": True, "listen": [
        f"127.0.0.1:{ports[0]}", {"address": f"127.0.0.1:{ports[1]}", "backend_port": inner_port}]})
    wait_until(lambda: balancer.status()["backends"][0]["http3"] == "up")
    with Quic(ports[1]) as client:
        client.follows_retry = False
        client.send_hello().wait(lambda: client.was_retried)
        client.server = "127.0.0.1", ports[0]
        client.send_hello()
        wait_until(lambda: balancer.metric(DATAGRAMS, result="no_backend") == 1)
        client.server = "127.0.0.1", ports[1]
        assert client.handshake().is_confirmed


def test_draining_and_removed_proxies_keep_their_connections_and_get_no_new_ones(lab):
    pages = Pages(lab)
    proxies = [named_proxy(lab, pages, name, drain_timeout="1m", workers=2)
               for name in ("one", "two")]
    balancer = http3_balancer(lab, proxies)
    download = pages.hold(balancer.port)
    leaving, staying = sorted(proxies, key=lambda proxy: proxy.name != pages.holder)
    leaving.signal(signal.SIGTERM)
    wait_until(lambda: balancer.metric("tlsfarm_balancer_backend_quic_up",
                                       backend=leaving.address) == 0, "the drain")
    assert {whoami(balancer.port)[0] for _ in range(4)} == {staying.name}
    section = balancer.config["balancer"]
    section["backends"] = [one for one in section["backends"] if one["address"] == staying.address]
    assert balancer.reload().status == 200
    pages.finish(download)
    leaving.wait_for_exit()

    section["http3"] = False
    assert "balancer.http3 cannot change in a reload" in balancer.reload().text


def test_draining_balancer_finishes_its_connections(lab):
    pages = Pages(lab)
    balancer = http3_balancer(lab, [named_proxy(lab, pages, "one")], drain_timeout="1m", workers=2)
    download = pages.hold(balancer.port)
    balancer.signal(signal.SIGTERM)
    balancer.wait_for_log("draining")
    newcomer = udp_socket(lab)

    def is_refused():
        newcomer.sendto(b"\xc0\0\0\0\1\x08" + bytes(1200), ("127.0.0.1", balancer.port))
        return balancer.metric(DATAGRAMS, result="draining")
    wait_until(is_refused)
    pages.finish(download)
    balancer.wait_for_exit()


def test_balancer_passes_over_a_proxy_without_http3_and_reaches_one_by_ipv6(lab):
    pages, port = Pages(lab), lab.port()
    plain = lab.proxy(pages.origin)
    quic = named_proxy(lab, pages, "six", {"address": f"[::1]:{lab.port()}"})
    backends = [plain.address, quic.config["proxy"]["listen"][0]["address"]]
    balancer = lab.balancer([], balancer={"http3": True, "listen": f"127.0.0.5:{port}",
                                          "backends": backends})
    wait_until(lambda: [one["http3"] for one in balancer.status()["backends"]] == ["down", "up"])
    assert {whoami(port, address="127.0.0.5") for _ in range(4)} == {("six", "::1")}
