"""The farm on real sockets, between hosts in network namespaces."""
import collections
import re
import signal
import socket

import pytest

from harness import wire
from harness.netns import FARM_PORT, GROUP_PORT, Network, user_namespaces_work
from harness.node import run
from harness.waiting import wait_until

DROPPED = "tlsfarm_farm_datagrams_dropped_total"
CARRIERS = pytest.mark.parametrize("multicast", [True, False], ids=["multicast", "unicast"])


def make_farm(net, repositories, proxies, **keywords):
    """Returns the repositories, then the proxies, once all are ready and see each other."""
    origin = net.origin(lambda request: request.reply(request.headers["Tlsfarm-Session"]))
    nodes = [net.repository(wait=False) for _ in range(repositories)]
    nodes += [net.proxy(origin, wait=False, **keywords) for _ in range(proxies)]
    for node in nodes:
        node.wait_ready()
    net.lab.wait_for_members(*nodes)
    return nodes


Visit = collections.namedtuple("Visit", "session resumed handle")


def visit(proxy, context=None, session=None):
    with proxy.connect(context, session=session) as connection:
        handle = connection.get("/").text
        return Visit(connection.session, connection.resumed, handle)


def s_client(proxy, version, *arguments):
    done = proxy.host.run("openssl", "s_client", "-connect", proxy.address, "-servername",
                          "localhost", f"-tls{version.replace('.', '_')}", "-ign_eof", *arguments,
                          input="GET / HTTP/1.0\r\nHost: localhost\r\n\r\n", text=True)
    assert "HTTP/1.1 200" in done.stdout, done.stdout + done.stderr
    return done.stdout


def put(node, key, value="value"):
    return node.admin("PUT", f"/v1/state/16/{key}?ttl=10m", value).status


def wait_for_records(nodes, count):
    wait_until(lambda: all(node.status()["records"] >= count for node in nodes),
               f"{count} records on every node")


def state_of(node, other):
    return {member["name"]: member["state"] for member in node.status()["members"]}[other.name]


def send_datagram(host, payload, to):
    with host.socket(kind=socket.SOCK_DGRAM) as sender:
        sender.sendto(payload, (to, FARM_PORT))


@CARRIERS
def test_sessions_resume_everywhere_even_after_their_proxy_is_killed(lab, multicast):
    _, _, a, b, c = make_farm(Network(lab, multicast), 2, 3)
    for version in ("1.2", "1.3"):
        context = lab.tls(version)
        for first, second in [(a, b), (b, c), (c, a)] * 3:
            assert visit(second, context, visit(first, context).session).resumed

    for version, victim in (("1.2", a), ("1.3", b)):
        saved = lab.folder / f"{version}.session"
        s_client(victim, version, "-sess_out", saved)
        victim.kill()
        assert "Reused," in s_client(c, version, "-sess_in", saved)


def test_gnutls_and_curl_resume_on_another_host(lab):
    """These keep a session only within one run, so the switch deals their connections out."""
    net = Network(lab)
    _, a, b = make_farm(net, 1, 2, proxy={"listen": [{"address": "0.0.0.0:443"}]})
    net.switch.must("nft", "-f", "-", script=(
        "table ip deal {\n chain output {\n type nat hook output priority -100\n"
        " ip daddr 192.0.2.1 tcp dport 443 dnat to numgen inc mod 2 map "
        f"{{ 0: {a.host.ip_address}, 1: {b.host.ip_address} }}\n }}\n}}\n"))
    for version in ("1.2", "1.3"):
        shown = net.switch.run(
            "gnutls-cli", "--resume", "--waitresumption", "--insecure", "--sni-hostname",
            "localhost", "--priority", f"NORMAL:-VERS-ALL:+VERS-TLS{version}", "192.0.2.1",
            input="GET / HTTP/1.0\r\nHost: localhost\r\n\r\n", text=True).stdout
        assert "This is a resumed session" in shown
        handles = net.switch.run(
            "curl", "-sS", "--noproxy", "*", "--cacert", lab.ca.cert, "--http1.1", "--tls-max",
            version, "--resolve", "localhost:443:192.0.2.1", "-H", "Connection: close", "-w", "\n",
            *["https://localhost/"] * 2, text=True).stdout.split()
        assert len(handles) == 2 and handles[0] == handles[1]
    assert all(proxy.metric("tlsfarm_farm_writes_sent_total") > 0 for proxy in (a, b))


def test_sessions_resume_while_the_repositories_die(lab):
    first, second, a, b = make_farm(Network(lab), 2, 2)
    for repository in (first, second):
        repository.kill()
        for _ in range(5):
            assert visit(b, session=visit(a).session).resumed
    wait_until(lambda: state_of(a, second) == "dead", "the repository to be declared dead")
    assert visit(a, session=visit(b).session).resumed
    assert put(a, "key") == 503


@CARRIERS
def test_every_session_reaches_every_node_through_20_percent_loss(lab, multicast):
    nodes = make_farm(Network(lab, multicast), 2, 3)
    before = nodes[0].status()["records"]
    for node in nodes:
        node.host.lose(20)
    context = lab.tls("1.2")
    sessions = [visit(nodes[2 + number % 3], context).session for number in range(60)]
    wait_for_records(nodes, before + 60)
    assert sum(node.metric("tlsfarm_farm_repairs_total") for node in nodes) > 0
    for number, session in enumerate(sessions):
        assert visit(nodes[2 + (number + 1) % 3], context, session).resumed


@pytest.mark.parametrize("proxies", [2, 8])
def test_write_costs_one_datagram_and_one_for_each_repository(lab, proxies):
    writes = 20
    nodes = make_farm(Network(lab), 2, proxies)
    writer, context = nodes[2], lab.tls("1.2")
    captures = {node.host.ip_address: node.host.capture() for node in nodes}
    for _ in range(writes):
        visit(writer, context)
    wait_for_records(nodes, writes)

    key = wire.read_key(lab.key_file)
    sent = collections.Counter(
        (wire.open_datagram(key, datagram.payload).kind, datagram.port)
        for source, capture in captures.items()
        for datagram in capture.stop().datagrams() if datagram.source == source)
    cost = sum(count for (kind, _), count in sent.items() if kind in ("data", "ack", "nack"))
    # A busy machine can make an ACK late. The write is then repeated, and acknowledged again.
    repeats = writer.metric("tlsfarm_farm_repairs_total")
    assert sent["data", GROUP_PORT] >= writes
    assert cost <= (1 + 2) * (writes + repeats)


def test_capture_holds_no_secret(lab):
    net = Network(lab)
    repository, proxy = make_farm(net, 1, 1)
    capture = repository.host.capture()
    shown = s_client(proxy, "1.2")
    secrets = [bytes.fromhex(re.search(rf"{name}: (\w+)", shown)[1])
               for name in ("Master-Key", "Session-ID")] + [b"a basket of pears"]
    assert put(proxy, "basket", secrets[-1]) == 204
    wait_for_records([net.repository()], 2)  # by a sync, over TCP

    key = wire.read_key(lab.key_file)
    opened = b"".join(wire.open_datagram(key, one.payload).body
                      for one in capture.stop().datagrams())
    assert all(secret in opened for secret in secrets)
    assert not any(secret in b"".join(capture.frames) for secret in [*secrets, key])


def test_bad_datagrams_are_counted_and_logged_once_with_their_source(lab):
    net = Network(lab)
    repository, proxy = make_farm(net, 1, 1)
    capture = repository.host.capture()
    assert put(proxy, "key", "old") == 204
    key = wire.read_key(lab.key_file)
    write = next(one.payload for one in capture.stop().datagrams()
                 if wire.open_datagram(key, one.payload).kind == "data")
    assert repository.admin("DELETE", "/v1/state/16/key").status == 204

    outsider = net.host()
    for reason, words, payloads in [
        ("replayed", "replayed", [write] * 3),
        ("unknown_version", "unknown protocol version", [b"\x03" + write[1:], b"GET / HTTP/1.1"]),
        ("wrong_key", "wrong key", [write[:1] + b"else" + write[5:]] * 3),
        ("forged", "fails authentication", [write[:-1], write[:5] + bytes(60)]),
        ("malformed", "malformed", [b"", write[:30], write + bytes(1300)]),
    ]:
        before = repository.metric(DROPPED, reason=reason)
        for payload in payloads:
            send_datagram(outsider, payload, repository.host.ip_address)
        wait_until(lambda: repository.metric(DROPPED, reason=reason) >= before + len(payloads),
                   reason)
        line = re.compile(rf"from {outsider.ip_address}:\d+: .*{words}")
        assert len(wait_until(lambda: line.findall(repository.log), words)) == 1
    assert repository.admin("GET", "/v1/state/16/key").status == 404


def test_recording_is_not_believed_by_a_node_that_never_saw_it(lab):
    net = Network(lab, multicast=False)
    a, b = make_farm(net, 0, 2)
    capture = b.host.capture()
    a.kill()
    a.start()
    lab.wait_for_members(a, b)
    assert put(a, "key") == 204
    recording = [one.payload for one in capture.stop().datagrams()
                 if one.source == a.host.ip_address]
    a.kill()
    b.kill()
    b.start()
    for payload in recording:
        send_datagram(a.host, payload, b.host.ip_address)
    wait_until(lambda: b.metric(DROPPED, reason="unconfirmed") > 0, "the recording to be refused")
    assert b.status()["records"] == 0 and len(b.status()["members"]) == 1


def test_idle_and_foreign_connections_do_not_keep_a_node_from_joining(lab):
    net = Network(lab)
    (repository,) = make_farm(net, 1, 0)
    assert put(repository, "key") == 204
    callers = [lab.closing(net.switch.dial(FARM_PORT, repository.host.ip_address))
               for _ in range(100)]
    callers[-1].sendall(b"GET / HTTP/1.1\r\n\r\n")
    repository.wait_for_log("refused a connection from 192.0.2.1:")
    assert net.repository().status()["records"] == 1


def test_farms_on_one_group_keep_apart_and_to_their_interface(lab):
    net = Network(lab)
    host = net.host()
    host.ip("link add wrong0 type veth peer wrong1", "address add 198.51.100.1/24 dev wrong0",
            "link set wrong0 up", "link set wrong1 up", "route add default via 198.51.100.2")
    wrong_way = host.capture("wrong0")
    other_key = lab.folder / "other.key"
    assert run("keygen", other_key).returncode == 0
    a = net.repository(host=host, farm={"join": None}, wait=False)
    b = net.repository(farm={"join": None}, wait=False)
    foreign = net.repository(farm={"join": None, "key_file": str(other_key)})
    lab.wait_for_members(a, b)

    assert put(a, "key") == 204
    wait_until(lambda: a.metric(DROPPED, reason="wrong_key") >= 3, "foreign heartbeats")
    assert a.wait_for_log(f"from {foreign.host.farm_address}: wrong key") == 1
    assert [node.status()["records"] for node in (b, foreign)] == [1, 0]
    assert len(a.status()["members"]) == 2
    assert wrong_way.stop().datagrams() == []


@pytest.mark.parametrize("ipv6", [False, True], ids=["ipv4", "ipv6"])
def test_large_client_certificate_crosses_a_narrow_path(lab, ipv6):
    net = Network(lab, ipv6=ipv6, mtu=1280)
    nodes = make_farm(net, 1, 2, site={"client_ca": lab.ca.cert})
    for node in nodes:
        node.host.drop("exthdr frag exists" if ipv6 else "ip frag-off & 0x3fff != 0")
    identity = lab.ca.issue(*(f"host-{number}.{'x' * 50}.test" for number in range(64)))
    capture = nodes[2].host.capture()
    for version in ("1.2", "1.3"):
        context = lab.tls(version, identity=identity)
        assert visit(nodes[2], context, visit(nodes[1], context).session).resumed
    sizes = [len(one.payload) for one in capture.stop().datagrams() if one.port == GROUP_PORT]
    assert sum(size > 1100 for size in sizes) >= 6


def test_node_that_stops_hearing_the_group_is_told_why_and_keeps_up(lab):
    net = Network(lab)
    repository, a, deaf = make_farm(net, 1, 2)
    deaf.host.drop(f"udp dport {GROUP_PORT}")
    assert visit(deaf, session=visit(a).session).resumed
    deaf.wait_for_log("IGMP snooping")
    a.wait_for_log("served by unicast")
    for number in range(20):
        assert put(a, number) == 204
    wait_for_records([deaf], repository.status()["records"])
    assert state_of(deaf, a) == "alive"
    deaf.host.heal()
    a.wait_for_log("hears our multicast again")


def test_node_that_was_cut_off_during_a_revocation_refuses_the_session(lab):
    repository, a, away = make_farm(Network(lab), 1, 2, farm={"confirm_wait": "500ms"})
    first = visit(a)
    assert visit(away, session=first.session).resumed
    away.host.cut_off()
    answer = a.admin("POST", "/v1/revoke", {"session": first.handle}).json()
    assert away.name in answer["pending"]
    wait_until(lambda: not visit(a, session=first.session).resumed, "the revocation")
    a.stop()  # so it is the digests that must bring the news
    assert visit(away, session=first.session).resumed
    away.host.heal()
    wait_until(lambda: not visit(away, session=first.session).resumed, "the revocation to arrive")


def prevent_syncs(host):
    """Records can still be looked up."""
    for end in ("sport", "dport"):
        host.drop(f"tcp {end} {FARM_PORT}")


@pytest.mark.parametrize("mode", ["cache", "tickets"])
def test_node_that_has_not_caught_up_resumes_no_revoked_session(lab, mode):
    net, sessions = Network(lab), {"sessions": {"mode": mode}}
    _, a = make_farm(net, 1, 1, proxy=sessions)
    revoked, spared = visit(a), visit(a)
    assert a.admin("POST", "/v1/revoke", {"session": revoked.handle}).status == 200
    a.stop()  # or it would repeat its latest writes to a newcomer
    host = net.host()
    prevent_syncs(host)
    late = net.proxy(a.site["origins"][0], host=host, proxy=sessions, wait=False)
    late.wait_for_log("cannot sync")
    assert not visit(late, session=revoked.session).resumed
    assert late.metric("tlsfarm_tls_resumption_failures_total", reason="not_ready") == 1
    host.heal()
    assert visit(late.wait_ready(), session=spared.session).resumed


def test_proxy_that_restarts_before_its_repository_resumes_no_revoked_session(lab):
    net = Network(lab)
    repository = net.repository(repository={"path": "records"})
    proxy, = make_farm(net, 0, 1)
    revoked, spared = visit(proxy), visit(proxy)
    assert proxy.admin("POST", "/v1/revoke", {"session": revoked.handle}).json()["pending"] == []
    proxy.kill()
    repository.kill()
    prevent_syncs(proxy.host)
    proxy.start()
    repository.start(wait=False)
    wait_until(lambda: len(proxy.status()["members"]) == 2, "the repository to join")
    assert not visit(proxy, session=revoked.session).resumed
    assert visit(proxy, session=visit(proxy).session).resumed
    proxy.host.heal()
    wait_until(lambda: visit(proxy, session=spared.session).resumed, "the sync")


def test_paused_node_catches_up_with_10000_writes_through_loss(lab):
    writes, at_once = 10000, 100
    nodes = make_farm(Network(lab), 2, 2)
    writer, paused = nodes[2:]
    for node in nodes:
        node.host.lose(5)
    paused.signal(signal.SIGSTOP)
    lines = [lab.closing(writer.dial_admin()) for _ in range(at_once)]
    token = {"Authorization": f"Bearer {lab.token_file.read_text().strip()}"}
    for first in range(0, writes, at_once):
        for number, line in enumerate(lines, first):
            line.ask("PUT", f"/v1/state/16/{number}?ttl=10m", token, "value")
        assert all(line.response("PUT").status == 204 for line in lines)
    paused.signal(signal.SIGCONT)
    wait_for_records(nodes, writes)


def test_running_farm_changes_key_with_no_session_lost(lab):
    nodes = make_farm(Network(lab), 1, 2)
    a, b = nodes[1:]
    new_file = lab.folder / "new.key"
    assert run("keygen", new_file).returncode == 0
    old, new = lab.key_file.read_text(), new_file.read_text()
    sessions = [visit(a).session]
    for contents in (new + old, new):
        lab.key_file.write_text(contents)
        for node in nodes:
            assert node.reload().status == 200
            sessions.append(visit(a).session)
            assert all(visit(b, session=session).resumed for session in sessions)

    capture = b.host.capture()
    assert put(a, "key") == 204
    wait_until(capture.datagrams, "traffic")
    assert {one.payload[1:5] for one in capture.stop().datagrams()} == {
        wire.key_id(wire.read_key(new_file))}


@pytest.mark.parametrize("ipv6", [False, True], ids=["ipv4", "ipv6"])
def test_members_are_found_through_a_name_with_several_answers(lab, ipv6):
    net = Network(lab, multicast=False, ipv6=ipv6)
    hosts = [net.host() for _ in range(3)]
    answers = [host.ip_address for host in hosts] + [net.ip_address(99), "192.0.2.98"]
    anywhere = net.address("::" if ipv6 else "0.0.0.0", FARM_PORT)
    nodes = []
    for host in hosts:
        host.set_names({"farm.test": answers})
        nodes.append(net.repository(host=host, wait=False, farm={
            "listen": anywhere, "join": [f"farm.test:{FARM_PORT}", f"unknown.test:{FARM_PORT}"]}))
    lab.wait_for_members(*nodes)
    assert put(nodes[0].wait_ready(), "key") == 204
    assert {member["address"] for member in nodes[0].status()["members"][1:]} == {
        host.farm_address for host in hosts[1:]}
    wait_for_records(nodes, 1)


def test_small_receive_buffer_is_reported_once(lab):
    if not user_namespaces_work():
        pytest.skip("root is granted any buffer")
    node = Network(lab).repository(farm={"receive_buffer": "512MiB"})
    assert node.wait_for_log("net.core.rmem_max") == 1
