"""QUIC's handshake has the sites, the client policy and the sessions of TCP's."""
import base64
import signal

import pytest

from harness.certs import Authority
from harness.http3 import Http3, gtlsclient, http3_proxy
from harness.quic import Quic
from harness.tls_clients import tell_identity
from harness.waiting import wait_until

UNRECOGNIZED_NAME, NO_APPLICATION_PROTOCOL = 0x170, 0x178


def visit(proxy, session=None, **keywords):
    """Returns the client, and the handle that the origin saw."""
    with Http3(proxy.port, session=session, **keywords).start() as client:
        return client, client.get().body.split()[0].decode().removeprefix("handle=")


@pytest.mark.parametrize("mode", ["cache", "tickets"])
def test_session_outlives_its_proxy_until_it_is_revoked(lab, mode):
    origin = lab.origin(tell_identity)
    repository = lab.repository(farm=lab.farm())
    changes = {"site": {"hosts": ["localhost", "a.test"]}, "proxy": {"sessions": {"mode": mode}}}
    first, second = (http3_proxy(lab, origin, farm=lab.farm(), **changes) for _ in range(2))
    lab.wait_for_members(repository, first, second)
    saved = [f"--session-file={lab.folder / 'session'}", f"--tp-file={lab.folder / 'parameters'}"]
    real_body = gtlsclient(first.port, "/a", options=saved).bodies["a"]
    client, handle = visit(first)
    assert not client.resumed and b"handle=" in real_body
    first.kill()

    assert gtlsclient(second.port, "/a", options=saved).bodies["a"] == real_body
    again, same_handle = visit(second, client.session)
    assert again.resumed and same_handle == handle
    assert not visit(second, client.session, host="a.test")[0].resumed

    with Http3(second.port, session=again.session).start() as still_open:
        second.admin("POST", "/v1/revoke", {"session": handle})
        assert still_open.get().status == 421
    assert not visit(second, again.session)[0].resumed


def test_hello_waits_for_a_look_up_and_the_ticket_for_its_acknowledgement(lab):
    origin = lab.origin(tell_identity)
    repository = lab.repository(farm=lab.farm())
    proxy = http3_proxy(lab, origin, farm=lab.farm(ack_wait="10s"))
    apart = http3_proxy(lab, origin, farm=lab.farm(join=None))  # with the same key
    lab.wait_for_members(repository, proxy)
    assert not visit(proxy, visit(apart)[0].session)[0].resumed
    assert proxy.metric("tlsfarm_tls_lookup_wait_seconds_count") == 1

    repository.signal(signal.SIGSTOP)
    with Http3(proxy.port).start() as client:
        assert client.session is None
        repository.signal(signal.SIGCONT)
        client.wait(lambda: client.session)


@pytest.fixture(scope="module")
def authority(shared_lab):
    return Authority(shared_lab.folder, "clients")


@pytest.fixture(scope="module")
def proxy(shared_lab, authority):
    origin = shared_lab.origin(tell_identity)
    return http3_proxy(shared_lab, origin, proxy={"unknown_host": "reject", "sites": [
        shared_lab.site(origin, hosts=["a.test"]),
        shared_lab.site(origin, client_ca=authority.cert),
        shared_lab.site("tcp://" + origin.address, hosts=["b.test"])]})


def test_client_certificate_is_demanded_checked_and_passed_on(proxy, shared_lab, authority):
    def fetch(identity):
        options = [f"--cert={identity.cert}", f"--key={identity.key}"] if identity else []
        return gtlsclient(proxy.port, "/a", options=options).bodies.get("a", b"")
    member = authority.issue("member")
    assert base64.b64encode(member.der) in fetch(member)
    assert fetch(None) == fetch(shared_lab.ca.issue("stranger")) == b""
    with Http3(proxy.port, "a.test").start() as client:
        assert (client.get().status, client.get(host="localhost").status) == (200, 421)


@pytest.mark.parametrize("host, error", [("c.test", UNRECOGNIZED_NAME),
                                         ("b.test", NO_APPLICATION_PROTOCOL)])
def test_unknown_host_and_tcp_site_refuse_the_handshake(proxy, host, error):
    with Quic(proxy.port, host) as client:
        assert client.handshake().error == error


def test_request_in_progress_ends_when_its_site_no_longer_admits_the_client(lab, authority):
    origin = lab.origin(lambda request: request.wait_for_close())
    proxy = http3_proxy(lab, origin)
    with Http3(proxy.port).start() as client:
        client.open(client.head())
        wait_until(lambda: origin.requests)
        proxy.site["client_ca"] = authority.cert
        assert proxy.reload().status == 200
        client.wait_for_close()
    proxy.wait_for_log("no longer admit it")


def test_full_handshakes_are_rate_limited_and_resumptions_are_not(lab):
    limits = {"handshakes_per_client": {"rate": "1/h", "burst": 0}}
    proxy = http3_proxy(lab, lab.origin(tell_identity), proxy={"limits": limits})
    client, _ = visit(proxy)
    with Quic(proxy.port) as second:
        assert second.handshake().error is not None
    assert visit(proxy, client.session)[0].resumed
