"""HTTP/3, gRPC and ACME together with limits, guards and upgrades."""
import gzip
import queue
import time

import grpc
import pytest

from harness.acme import certificate_status
from harness.caching import FRESH, Gate, Pages, ask, outcome
from harness.client import Connection
from harness.films import MIB, Film, span
from harness.grpc_service import Client, Service
from harness.http3 import DATA, Http3, frame, http3_proxy
from harness.quic import varint
from harness.waiting import wait_until

RESET_STREAM, REQUEST_CANCELLED = 4, 0x10c
TWO_AN_HOUR = {"rate": "1/h", "burst": 1}
GZIP = {"Accept-Encoding": "gzip"}


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def checker(shared_lab):
    """For forward_auth. It answers while its `gate` is open."""
    def answer(request):
        made.gate.hold()
        request.reply()
    made = shared_lab.origin(answer)
    made.gate = Gate()
    return made


@pytest.fixture(scope="module")
def proxy(shared_lab, pages, checker):
    return http3_proxy(shared_lab, pages.origin, site={"routes": [
        {"path": "/limited/", "rate_limit": TWO_AN_HOUR},
        {"path": "/moving/", "rate_limit": TWO_AN_HOUR},
        {"path": "/local/", "allow": "127.0.0.1"},
        {"path": "/paced/", "bandwidth_limit": {"rate": "100KiB/s"}, "compress": True},
        {"path": "/checked/", "forward_auth": checker.url, "max_body_size": "8KiB"},
        {"path": "/test.Service/", "origins": Service(shared_lab).url,
         "pool": {"protocol": "http2"}, "rate_limit": TWO_AN_HOUR, "compress": True}]})


def test_tcp_and_quic_share_one_allowance(proxy):
    with Http3(proxy.port).start() as client:
        assert [proxy.get("/limited/").status, client.get("/limited/").status] == [200, 200]
        refused = client.get("/limited/")
        assert refused.status == 429 and int(refused.headers["retry-after"]) > 0
        assert [proxy.get("/limited/").status, client.get("/").status] == [429, 200]


def test_quic_client_that_moves_keeps_its_limit_and_its_verdict(proxy):
    with Http3(proxy.port) as client:
        client.rebind("127.0.0.2")
        assert [client.start().get("/moving/").status, client.get("/moving/").status] == [200, 200]
        client.rebind("127.0.0.1")
        assert [client.get(path).status for path in ("/moving/", "/local/")] == [429, 403]


def test_compressed_reply_over_quic_is_paced_and_holds_up_no_other_stream(proxy, pages):
    noise = Film(40_000).bytes()
    pages.serve("/paced/a", noise, {**FRESH, "Content-Type": "text/plain"})
    pages.serve("/paced/long", bytes(4 * MIB))
    with Http3(proxy.port).start() as client:
        long = client.open(client.head("/paced/long"))
        began = time.monotonic()
        reply = client.get("/paced/a", headers=[("accept-encoding", "gzip")])
        assert gzip.decompress(reply.body) == noise and time.monotonic() - began > 0.2
        assert not client.streams[long].is_whole


def test_upload_over_quic_waits_for_its_guard_and_keeps_its_limit(proxy, pages, checker):
    pages.handlers["/checked/"] = lambda request: request.reply(request.read())
    with Http3(proxy.port).start() as client:
        head = client.head("/checked/", "POST")
        small, large, left = (client.open(head + frame(DATA, b"x" * size), end=size > 1)
                              for size in (5000, 9000, 1))
        wait_until(lambda: len(checker.requests) == 3, "the questions")
        client.send(varint(RESET_STREAM, left, REQUEST_CANCELLED, len(head + frame(DATA, b"x"))))
        client.reset_of(left)
        checker.gate.set()
        assert client.reply(small).body == b"x" * 5000
        assert client.reply(large).status == 413


def test_limit_counts_grpc_calls_and_not_their_messages(proxy):
    client = Client(proxy)
    for _ in range(2):
        assert len(list(client.many_to_many("Chat", iter([bytes(2000)] * 5)))) == 5
    with pytest.raises(grpc.RpcError) as raised:
        client.one_to_one("Echo", b"hi")
    assert raised.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_grpc_calls_go_on_through_upgrades_and_none_runs_twice(lab):
    service = Service(lab)
    proxy = lab.proxy(service, site={"pool": {"protocol": "http2"}}, drain_timeout="10m")
    client, said, calls = Client(proxy), queue.Queue(), []
    chat = client.many_to_many("Chat", iter(said.get, None))
    for word in b"before", b"between", b"after":
        said.put(word)
        assert next(chat) == word
        calls.append(word.decode())
        assert client.one_to_one("Echo", word, metadata=[("call-id", calls[-1])]) == word
        if word != b"after":
            proxy.upgrade()
    said.put(None)
    assert (list(chat), chat.code(), service.call_ids) == ([], grpc.StatusCode.OK, calls)
    proxy.wait_for_predecessors()


@pytest.mark.parametrize("disk", [{}, {"path": "cache", "size": "64MiB"}], ids=["memory", "disk"])
def test_upgrade_keeps_slices_and_copies_and_lets_a_guard_finish(lab, disk):
    pages, gate = Pages(lab), Gate()
    film = pages.handlers["/film"] = Film(8 * MIB)
    pages.serve("/text", "word " * 1000, {**FRESH, "Content-Type": "text/plain"})
    checker = lab.origin(lambda request: (gate.hold(), request.reply()))
    proxy = lab.proxy(pages.origin, drain_timeout="10m", proxy={"cache": disk}, site={
        "compress": True, "routes": [{"path": "/checked", "forward_auth": checker.url}]})
    proxy.get("/film", span(2 * MIB, MIB))
    wait_until(lambda: proxy.get("/text", GZIP) and proxy.metric(
        "tlsfarm_compression_replies_total", **{"from": "copy"}), "a copy")
    waiting = ask(proxy, "/checked")
    wait_until(lambda: checker.requests, "the question")
    proxy.upgrade()
    gate.set()
    assert waiting.response().text == "version 1"
    part = proxy.get("/film", span(2 * MIB + 5, 1000))
    assert (outcome(part), part.body) == ("hit", film.bytes(2 * MIB + 5, 2 * MIB + 1005))
    assert gzip.decompress(proxy.get("/text", GZIP).body) == b"word " * 1000
    if disk:  # without one, the new store has another key for the digests that name copies
        assert proxy.metric("tlsfarm_compression_replies_total", **{"from": "stream"}) == 0


@pytest.mark.parametrize("challenge", ["http-01", "tls-alpn-01"])
def test_challenge_passes_every_guard_and_opens_the_site_to_nobody(ca, challenge):
    users = ca.lab.folder / "users"
    users.write_text("ann:{PLAIN}secret\n")
    proxy = ca.proxy("shut.test", acme={"challenges": [challenge]}, start=False)
    proxy.site.update(deny="all", basic_auth=users, forward_auth=ca.origin.url,
                      client_ca=ca.lab.ca.cert, rate_limit={"rate": "1/h"},
                      routes=[{"path": "/.well-known/", "redirect": "/elsewhere"}])
    ca.start(proxy)
    wait_until(lambda: certificate_status(proxy, "shut.test")["state"] == "valid", "a certificate")
    assert len(ca.orders) == 1
    with Connection(ca.namespace.dial(proxy.plain_port), host="shut.test") as client:
        assert client.get("/.well-known/acme-challenge/unknown").status == 301
    assert not ca.origin.requests
