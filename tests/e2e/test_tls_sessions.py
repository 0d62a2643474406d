"""A TLS session made on one proxy resumes on any other, and only where it should."""
import base64
import contextlib
import datetime
import itertools
import os
import select
import signal
import socket
import ssl
import time

import pytest
from cryptography import x509

from harness.certs import Authority
from harness.client import Connection
from harness.tls_clients import (gnutls_cli, request_for, s_client, s_client_visit, tell_identity,
                                 visit)
from harness.waiting import PATIENCE, wait_until

VERSIONS = ["1.2", "1.3"]
MODES = ["cache", "tickets"]
PADDING = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), bytes(4096))
each_version = pytest.mark.parametrize("version", VERSIONS)
each_mode = pytest.mark.parametrize("mode", MODES)


class Farm:
    """Proxies with an open site, and a.test and b.test, which each have a client CA."""

    def __init__(self, lab, mode="cache", proxies=2, repositories=0, waits=None, **sessions):
        self.lab, self.mode = lab, mode
        self.authority_a = Authority(lab.folder, f"a-{len(lab.nodes)}")
        self.authority_b = Authority(lab.folder, f"b-{len(lab.nodes)}")
        origin = lab.origin(tell_identity)
        self.section = {"sessions": {"mode": mode, **sessions}, "sites": [
            lab.site(origin, hosts=["localhost", "*.x.test"]),
            lab.site(origin, hosts=["a.test"], client_ca=self.authority_a.cert),
            lab.site(origin, hosts=["b.test"], client_ca=self.authority_b.cert)]}
        members = [lab.farm(**waits or {}) for _ in range(repositories + proxies)]
        for member in members:
            member["join"] = [other["listen"] for other in members]
        self.repositories = [lab.repository(farm=one, wait=False) for one in members[proxies:]]
        self.proxies = [lab.proxy(origin, farm=one, proxy=self.section, wait=False)
                        for one in members[:proxies]]
        lab.wait_for_members(*(node.wait_ready() for node in self.repositories + self.proxies))

    def change_site(self, index, **keys):
        self.section["sites"][index].update(keys)
        for proxy in self.proxies:
            assert proxy.reload().status == 200


@pytest.fixture(scope="module", params=MODES)
def farm(request, shared_lab):
    return Farm(shared_lab, request.param, repositories=1)


@contextlib.contextmanager
def counts(proxy, reason):
    """Checks that the block fails to resume once, for this reason."""
    def read():
        return proxy.metric("tlsfarm_tls_resumption_failures_total", reason=reason)
    before = read()
    yield
    assert read() == before + 1


@contextlib.contextmanager
def paused(*nodes):
    for node in nodes:
        node.signal(signal.SIGSTOP)
        os.waitpid(node.process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        for node in nodes:
            node.signal(signal.SIGCONT)


def refused():
    return pytest.raises((ssl.SSLError, ConnectionError))


def client_cert(identity):
    return f":{base64.b64encode(identity.der).decode()}:"


@each_version
@pytest.mark.parametrize("tickets", [True, False], ids=["tickets_allowed", "ids_only"])
def test_chain_of_visits_resumes_everywhere_under_one_handle(farm, version, tickets):
    context = farm.lab.tls(version, tickets=tickets)
    first = last = visit(farm.proxies[0], context)
    assert not first.resumed
    for proxy in farm.proxies[::-1] * 5:
        last = visit(proxy, context, last)
        assert last.resumed and last.handle == first.handle
    assert visit(farm.proxies[0], context).handle != first.handle


@pytest.mark.parametrize("arguments", [
    ["-tls1_2"],
    ["-tls1_3"],
    ["-tls1_2", "-maxfraglen", "512"],
    ["-tls1_3", "-maxfraglen", "1024", "-ciphersuites", "TLS_AES_256_GCM_SHA384"],
], ids=" ".join)
def test_openssl_resumes_on_another_proxy(farm, arguments):
    first = s_client_visit(farm.proxies[0], *arguments)
    second = s_client_visit(farm.proxies[1], *arguments, after=first)
    assert (first.resumed, second.resumed, second.handle) == (False, True, first.handle)


def alternating_relay(lab, proxies):
    """A port whose connections go to each proxy in turn."""
    turns = itertools.cycle(proxies)

    def relay(client):
        with socket.create_connection(("127.0.0.1", next(turns).port)) as server:
            while True:
                for source in select.select([client, server], [], [])[0]:
                    if not (data := source.recv(65536)):
                        return
                    (server if source is client else client).sendall(data)
    return lab.origin(relay, raw=True).port


@pytest.mark.parametrize("priority", [
    "VERS-TLS1.3", "VERS-TLS1.2", "VERS-TLS1.2:%NO_TICKETS", "VERS-TLS1.2:%NO_SESSION_HASH"])
def test_gnutls_resumes_on_another_proxy(farm, priority):
    said = gnutls_cli(farm.lab, alternating_relay(farm.lab, farm.proxies), "--resume",
                      *["--waitresumption"] * ("1.3" in priority),
                      f"--priority=NORMAL:-VERS-ALL:+{priority}")
    assert "This is a resumed session" in said and "handle=" in said


@each_version
def test_curl_resumes_on_another_proxy(farm, version):
    url = f"https://localhost:{alternating_relay(farm.lab, farm.proxies)}/"
    done = farm.lab.curl("-4", "--http1.1", "--tls-max", version, "-H", "Connection: close",
                         url, url, text=True)
    first, second = done.stdout.splitlines()
    assert first == second and first.startswith("handle=")


def test_only_cache_mode_stores_sessions_and_neither_allows_early_data(farm):
    proxy = farm.proxies[0]
    before = proxy.metric("tlsfarm_tls_sessions_stored_total")
    said = s_client(proxy, "-tls1_3")
    assert said.count("New Session Ticket arrived") == 1 and "Max Early Data: 0" in said
    assert visit(proxy, farm.lab.tls("1.2")).session.has_ticket == (farm.mode == "tickets")
    stored = proxy.metric("tlsfarm_tls_sessions_stored_total") - before
    assert stored == (2 if farm.mode == "cache" else 0)


@each_version
@pytest.mark.parametrize("tickets", [True, False], ids=["tickets_allowed", "ids_only"])
def test_session_does_not_cross_to_another_name_or_policy(farm, version, tickets):
    here, there = farm.proxies
    alice = farm.authority_a.issue("alice")
    context = farm.lab.tls(version, identity=alice, tickets=tickets)
    context.check_hostname = False
    on_a = visit(here, context, host="a.test")
    open_site = visit(here, context, host="one.x.test")
    assert (on_a.certificate, open_site.certificate) == (client_cert(alice), "")

    for offered, host in [(open_site, "two.x.test"), (on_a, None), (on_a, "localhost")]:
        with counts(there, "other_site"):
            elsewhere = visit(there, context, offered, host)
        assert not elsewhere.resumed and elsewhere.certificate == ""
        assert elsewhere.handle != offered.handle
    with refused():
        visit(there, context, on_a, "b.test")


@each_version
def test_open_session_does_not_spare_a_client_its_certificate(farm, version):
    context = farm.lab.tls(version)
    with refused():
        visit(farm.proxies[1], context, visit(farm.proxies[0], context), "a.test")


@each_version
def test_large_client_certificate_is_the_same_after_resuming_elsewhere(farm, version):
    issuer = Authority(farm.lab.folder, "issuing", parent=farm.authority_a)
    alice = issuer.issue("alice", extensions=[PADDING])
    context = farm.lab.tls(version, identity=alice)
    last = visit(farm.proxies[0], context, host="a.test")
    for proxy in farm.proxies[::-1]:
        last = visit(proxy, context, last, "a.test")
        assert last.resumed and last.certificate == client_cert(alice)


@each_version
def test_revoking_a_handle_ends_its_whole_chain_and_its_connections(farm, version):
    here, there = farm.proxies
    context = farm.lab.tls(version)
    first, bystander = visit(here, context), visit(here, context)
    second = visit(there, context, first)
    kept_open = there.connect(context, session=second.session)
    assert first.handle in kept_open.get().text

    assert here.admin("POST", "/v1/revoke", {"session": first.handle}).json()["pending"] == []
    for proxy, offered in itertools.product(farm.proxies, [first, second]):
        with counts(proxy, "revoked"):
            again = visit(proxy, context, offered)
        assert not again.resumed and again.handle != first.handle
    with contextlib.suppress(ssl.SSLError, ConnectionError):
        assert first.handle not in kept_open.get().text
    assert visit(there, context, bystander).resumed


@each_version
def test_revoking_all_ends_earlier_sessions_and_spares_later_ones(farm, version):
    here, there = farm.proxies
    context = farm.lab.tls(version)
    earlier = visit(here, context)
    assert there.admin("POST", "/v1/revoke", {"all": True}).json()["pending"] == []
    assert not any(visit(proxy, context, earlier).resumed for proxy in farm.proxies)
    assert visit(there, context, visit(here, context)).resumed


def test_foreign_session_causes_no_look_up(farm, lab):
    stranger = lab.proxy(lab.origin(tell_identity), site=farm.lab.identity.site(),
                         proxy={"sessions": {"mode": farm.mode}})
    proxy = farm.proxies[0]
    look_ups = proxy.metric("tlsfarm_tls_lookup_wait_seconds_count")
    for version in VERSIONS:
        context = farm.lab.tls(version)
        offered = visit(stranger, context)
        with counts(proxy, "foreign"):
            assert not visit(proxy, context, offered).resumed
    assert proxy.metric("tlsfarm_tls_lookup_wait_seconds_count") == look_ups


@each_mode
def test_sessions_survive_the_kill_of_their_proxy_and_then_of_each_repository(lab, mode):
    farm = Farm(lab, mode, proxies=3, repositories=2)
    contexts = [lab.tls(version) for version in VERSIONS]
    doomed = farm.proxies.pop()
    visits = [visit(doomed, context) for context in contexts]
    doomed.kill()
    for context, offered in zip(contexts, visits):
        assert all(visit(proxy, context, offered).resumed for proxy in farm.proxies)

    for repository in farm.repositories:
        repository.kill()
        for context in contexts:
            assert visit(farm.proxies[1], context, visit(farm.proxies[0], context)).resumed


def test_output_waits_for_the_acknowledgement_while_others_go_on(lab):
    farm = Farm(lab, proxies=1, repositories=1, waits={"ack_wait": "10s"})
    proxy, old, new = farm.proxies[0], lab.tls("1.2"), lab.tls("1.3")
    earlier = visit(proxy, old)
    with paused(*farm.repositories):
        held = proxy.connect(new)
        held.ask("GET", "/")
        assert visit(proxy, old, earlier).resumed
        # Once the repository is given up for dead, there is nothing more to wait for.
        answered = select.select([held.socket], [], [], 0.1)[0]
        assert not answered or proxy.metric("tlsfarm_tls_sessions_stored_total",
                                            result="unconfirmed")
    assert held.response().status == 200


def begin_handshake(proxy, context):
    """Returns a socket that has the server's answer to its hello, and has not sent Finished."""
    plain = socket.create_connection(("127.0.0.1", proxy.port), PATIENCE)
    begun = proxy.lab.closing(context.wrap_socket(plain, server_hostname="localhost",
                                                  do_handshake_on_connect=False))
    with paused(proxy), pytest.raises(ssl.SSLWantReadError):
        begun.setblocking(False)
        begun.do_handshake()
    begun.settimeout(PATIENCE)
    assert select.select([begun], [], [], PATIENCE)[0]
    return begun


def test_burst_of_sessions_is_confirmed_though_another_handshake_never_ends(lab):
    """A busy worker gathers sessions while it expects more."""
    farm = Farm(lab, repositories=1, waits={"ack_wait": "10s"})
    (first, second), context = farm.proxies, lab.tls("1.3")
    _stalled, *burst = (begin_handshake(first, context) for _ in range(81))
    with paused(first):
        for begun in burst:
            begun.do_handshake()
    clients = [Connection(begun) for begun in burst]
    assert all(client.get().status == 200 for client in clients)
    assert first.metric("tlsfarm_tls_sessions_stored_total", result="confirmed") == len(burst)
    first.kill()
    assert all(second.connect(context, session=client.session).resumed for client in clients)


def test_silent_repository_delays_a_handshake_but_never_fails_it(lab):
    farm = Farm(lab, proxies=1, repositories=1, waits={"ack_wait": "20ms"})
    with paused(*farm.repositories):
        for context in map(lab.tls, VERSIONS):
            assert visit(farm.proxies[0], context, visit(farm.proxies[0], context)).resumed
    assert farm.proxies[0].metric("tlsfarm_tls_sessions_stored_total", result="unconfirmed") > 0


@each_version
def test_proxy_with_little_memory_fetches_sessions_from_the_repository(lab, version):
    repository = lab.repository(farm=lab.farm())
    proxy = lab.proxy(lab.origin(tell_identity), site={"client_ca": lab.ca.cert},
                      farm=lab.farm(memory="64KiB"))
    lab.wait_for_members(repository, proxy)
    context = lab.tls(version, identity=lab.ca.issue("alice", extensions=[PADDING]))
    visits = [visit(proxy, context) for _ in range(20)]
    assert all(visit(proxy, context, offered).resumed for offered in visits)
    assert proxy.metric("tlsfarm_tls_lookup_wait_seconds_count") > 0


def test_session_that_the_farm_lacks_costs_one_look_up_and_a_full_handshake(lab):
    farm = Farm(lab, proxies=1, repositories=1, waits={"lookup_wait": "500ms"})
    proxy = farm.proxies[0]
    proxy.config["proxy"]["tls"] = {"groups": ["P-256"]}
    assert proxy.reload().status == 200
    apart = lab.proxy(lab.origin(tell_identity), farm=lab.farm(join=None))  # with the same key
    retried = ["-tls1_3", "-groups", "X25519:P-256"]  # draws a HelloRetryRequest
    offered = s_client_visit(apart, *retried)

    with counts(proxy, "not_found"):
        fresh = s_client_visit(proxy, *retried, after=offered)
    assert not fresh.resumed and proxy.metric("tlsfarm_tls_lookup_wait_seconds_count") == 1
    assert s_client_visit(proxy, *retried, after=fresh).resumed
    with paused(*farm.repositories), counts(proxy, "lookup_unanswered"):
        assert not s_client_visit(proxy, *retried, after=offered).resumed


@each_mode
def test_renewing_the_certificate_or_changing_mode_keeps_sessions(lab, mode):
    farm = Farm(lab, mode)
    contexts = [lab.tls(version) for version in VERSIONS]
    visits = [visit(farm.proxies[0], context) for context in contexts]
    for step, proxy in enumerate(farm.proxies[::-1] * 2):
        if step == 1:
            farm.change_site(0, **lab.ca.issue("localhost").site())
        if step == 2:
            for each in farm.proxies:
                each.config["proxy"]["sessions"]["mode"] = MODES[mode == "cache"]
                assert each.reload().status == 200
        visits = [visit(proxy, context, last) for context, last in zip(contexts, visits)]
        assert all(one.resumed for one in visits)


@each_mode
def test_session_ends_with_its_certificates_standing(lab, mode):
    farm = Farm(lab, mode)
    issuer = Authority(lab.folder, "issuing", parent=farm.authority_a)
    alice, bob = issuer.issue("alice"), issuer.issue("bob")

    def sessions_of(identity):
        contexts = [lab.tls(version, identity=identity) for version in VERSIONS]
        visits = [visit(farm.proxies[0], context, host="a.test") for context in contexts]
        return [(each, *both, "a.test") for each in farm.proxies for both in zip(contexts, visits)]
    of_alice, of_bob = sessions_of(alice), sessions_of(bob)

    farm.change_site(1, client_crl=issuer.crl(alice))
    assert all(visit(*offer).resumed for offer in of_bob)
    for offer in of_alice:
        with refused():
            visit(*offer)

    farm.change_site(1, client_ca=farm.authority_b.cert, client_crl=[])
    for offer in of_bob:
        with refused():
            visit(*offer)


@each_mode
def test_chain_ends_at_its_lifetime_or_its_certificates_while_keys_rotate(lab, mode):
    lifetime = 3
    farm = Farm(lab, mode, waits={"ack_wait": "10s", "lookup_wait": "10s"},
                lifetime=f"{lifetime}s", ticket_rotation="500ms")

    def visit_before_expiry():
        """None if the machine was so slow that the certificate ended first."""
        brief = farm.authority_a.issue("brief", lifetime=datetime.timedelta(seconds=lifetime))
        ends = brief.certificate.not_valid_after.replace(tzinfo=datetime.timezone.utc)
        context = lab.tls("1.3", identity=brief)
        try:
            return context, visit(farm.proxies[0], context, host="a.test")
        except (OSError, AssertionError):
            assert time.time() >= ends.timestamp()
    certified, with_certificate = wait_until(visit_before_expiry)
    context = lab.tls("1.3")
    began = time.time()
    first = last = visit(farm.proxies[0], context)
    made = time.time()

    for proxy in itertools.cycle(farm.proxies):
        asked = time.time()
        last, oldest = visit(proxy, context, last), visit(proxy, context, first)
        if not (last.resumed and oldest.resumed):
            break
        assert asked < made + lifetime and last.session.ticket_lifetime_hint <= lifetime
        time.sleep(0.2)
    assert time.time() >= began + lifetime - 0.01
    with refused():
        visit(farm.proxies[1], certified, with_certificate, "a.test")
    if mode == "tickets":
        wait_until(lambda: farm.proxies[0].metric("tlsfarm_tls_ticket_keys_total") >= 4)


def greet_while_starting(lab, farm, context, session):
    """Restarts the proxy, and says hello before its repository can answer it."""
    proxy = farm.proxies[0]
    proxy.kill()
    with paused(*farm.repositories):
        proxy.start(wait=False)
        early = wait_until(lambda: socket.create_connection(("127.0.0.1", proxy.port), PATIENCE))
        tls = lab.closing(context.wrap_socket(early, server_hostname="localhost", session=session,
                                              do_handshake_on_connect=False))
        tls.settimeout(0.1)
        with contextlib.suppress(TimeoutError):
            tls.do_handshake()
    tls.settimeout(PATIENCE)
    tls.do_handshake()
    return tls


@each_mode
def test_first_client_of_a_proxy_that_is_starting_resumes(lab, mode):
    """A proxy waits only a second for its farm, so a slower round that fails is repeated."""
    farm = Farm(lab, mode, proxies=1, repositories=1)
    context = lab.tls("1.3")
    for _ in range(10):
        farm.proxies[0].wait_ready()
        session = visit(farm.proxies[0], context).session
        began = time.monotonic()
        resumed = greet_while_starting(lab, farm, context, session).session_reused
        if resumed or time.monotonic() - began < 1:
            break
    assert resumed


def test_session_that_ends_during_its_handshake_fails_no_connection(lab):
    proxy = lab.proxy(lab.origin(), proxy={"sessions": {"mode": "tickets", "lifetime": "1s"}})
    clients = [lab.closing(lab.tls(version).wrap_socket(
        socket.create_connection(("127.0.0.1", proxy.port)), server_hostname="localhost",
        do_handshake_on_connect=False)) for version in VERSIONS]
    with paused(proxy):
        for tls in clients:
            tls.setblocking(False)
            with pytest.raises(ssl.SSLWantReadError):
                tls.do_handshake()
    wait_until(lambda: len(select.select(clients, [], [], 0)[0]) == len(clients), "the answers")
    time.sleep(1.05)  # the lifetime, which began with the hello
    for tls in clients:
        tls.settimeout(PATIENCE)
        tls.do_handshake()
        tls.sendall(request_for("localhost").encode())
        assert tls.recv(12) == b"HTTP/1.1 200"
