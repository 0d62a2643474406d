"""gRPC, with the real library on both sides of the proxy."""
import json
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc import StatusCode

from harness.grpc_service import NOT_SERVING, SERVING, Client, Service
from harness.http2 import Http2
from harness.http2_origin import CANCEL, INTERNAL_ERROR, Http2Origin
from harness.waiting import PATIENCE, wait_until

GRPC = {"content-type": "application/grpc", "te": "trailers"}
MIB = 1 << 20


def proxy_for(lab, origin, pool=None, site=None, **keywords):
    return lab.proxy(origin, site={"pool": {"protocol": "http2", **(pool or {})}, **(site or {})},
                     **keywords)


def failure_of(call, *arguments, **keywords):
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments, **keywords)
    return raised.value


def framed(message):
    return b"\0" + len(message).to_bytes(4, "big") + message


class Chat:
    def __init__(self, client):
        self.said = queue.Queue()
        self.call = client.many_to_many("Chat", iter(self.said.get, None))

    def say(self, message):
        self.said.put(message)
        return next(self.call)


@pytest.fixture(scope="module")
def service(shared_lab):
    return Service(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, service):
    return proxy_for(shared_lab, service)


@pytest.fixture(scope="module")
def client(proxy):
    return Client(proxy)


@pytest.mark.parametrize("transport", ["plain", "tls", "unix"])
def test_all_four_kinds_of_call_pass(lab, transport):
    service = Service(lab, identity=lab.identity if transport == "tls" else None,
                      where=f"unix:{lab.folder}/s" if transport == "unix" else None)
    proxy = proxy_for(lab, service, {"ca": str(lab.ca.cert)})
    client = Client(proxy, tls=transport != "plain")
    assert client.one_to_one("Echo", b"hi") == b"hi"
    assert list(client.one_to_many("Repeat", b"n")) == [b"n%d" % i for i in range(100)]
    assert client.many_to_one("Join", iter([b"a", b"", b"c"])) == b"ac"
    chat = Chat(client)
    assert [chat.say(b"one"), chat.say(b"two")] == [b"one", b"two"]
    chat.said.put(None)
    assert list(chat.call) == [] and chat.call.code() == StatusCode.OK
    wait_until(lambda: proxy.metric("tlsfarm_grpc_calls_total", status="OK") == 4)
    assert proxy.metric("tlsfarm_origin_connections_total") == 1


def test_messages_of_many_mib_pass_both_ways_at_once(client):
    message = os.urandom(12 * MIB)
    assert client.one_to_one("Echo", message) == message
    assert list(client.many_to_many("Chat", iter([message] * 3))) == [message] * 3


def test_metadata_passes_both_ways(client):
    _, call = client.channel.unary_unary("/test.Service/Mirror").with_call(
        b"\0\xff", timeout=PATIENCE, metadata=[("k", "1"), ("k", "2"), ("raw-bin", b"\0\n")])
    seen = [tuple(pair) for pair in call.initial_metadata()]
    assert [pair for pair in seen if pair[0] in ("got-k", "got-raw-bin", "got-content-length")] == [
        ("got-k", "1"), ("got-k", "2"), ("got-raw-bin", b"\0\n")]
    assert ("got-x-forwarded-for", "127.0.0.1") in seen
    assert dict(call.trailing_metadata()) == {"last-bin": b"\0\xff"}


def test_status_and_its_details_pass(client):
    failure = failure_of(client.one_to_one, "Fail", b"\x08\x09")
    assert (failure.code(), failure.details()) == (StatusCode.FAILED_PRECONDITION, "100% not so: é")
    assert dict(failure.trailing_metadata())["grpc-status-details-bin"] == b"\x08\x09"


def test_trailers_only_reply_stays_one_frame(proxy):
    wire = Http2(proxy)
    stream = wire.ask("/test.Service/Missing", GRPC, "POST", end=False)
    wire.upload(stream, framed(b""))
    wire.until(lambda: stream.status)
    assert stream.ended and stream.headers["grpc-status"] == "12"
    assert "content-length" not in stream.headers


def test_deadline_reaches_the_service_and_ends_the_call_on_both_sides(client, service):
    call = client.one_to_many("Hang", b"", timeout=2)
    assert service.begun.get(timeout=PATIENCE).time_remaining() < 2.1
    assert failure_of(next, call).code() == StatusCode.DEADLINE_EXCEEDED
    assert not service.ended.get(timeout=PATIENCE).is_active()


@pytest.mark.parametrize("first", [b"", b"first"], ids=["before_the_head", "after_it"])
def test_either_side_can_cancel(client, service, first):
    call = client.one_to_many("Hang", first, timeout=None)
    service.begun.get(timeout=PATIENCE)
    call.cancel()
    assert not service.ended.get(timeout=PATIENCE / 2).is_active()

    call = client.one_to_many("Hang", first)
    service.begun.get(timeout=PATIENCE).cancel()
    assert failure_of(list, call).code() == StatusCode.CANCELLED
    service.ended.get(timeout=PATIENCE)


def test_slow_client_slows_its_own_call_and_no_other(lab):
    service = Service(lab)
    proxy = proxy_for(lab, service)
    slow = Http2(proxy, window=65535)
    stream = slow.ask("/test.Service/Flood", GRPC, "POST", end=False)
    slow.upload(stream, framed(b"100000"))
    slow.until(lambda: len(stream.body) == 65535)
    assert sum(map(len, Client(proxy).one_to_many("Flood", b"256"))) == 16 * MIB
    assert service.flooded_bytes < 18 * MIB
    assert proxy.metric("tlsfarm_origin_connections_total") == 1


def restart_under_load(lab):
    """Returns the details of the calls that failed. Each successor listens on the same port."""
    service = Service(lab, name=b"0")
    proxy = proxy_for(lab, service, workers=2)
    stop, names, failures = threading.Event(), set(), []

    def call_until_stopped(size):
        client, message = Client(proxy), os.urandom(size)
        while not stop.is_set():
            try:
                reply = client.one_to_one("Echo", message)
                assert reply[1:] == message
                names.add(reply[:1])
            except grpc.RpcError as failure:
                failures.append(failure.details())

    with ThreadPoolExecutor() as pool:
        callers = [pool.submit(call_until_stopped, size) for size in (10, 10, 10, 10, 200_000)]
        try:
            for name in b"1", b"2", b"3":
                wait_until(lambda: service.name in names)
                old, service = service, Service(lab, service.where, name=name)
                old.server.stop(PATIENCE / 3).wait()
            wait_until(lambda: b"3" in names)
        finally:
            stop.set()
    assert [one.exception() for one in callers] == [None] * 5
    return failures


def test_graceful_restarts_under_load_fail_no_call(lab):
    failures = restart_under_load(lab)
    # In about one stop of a hundred, grpcio 1.51 accepts a whole call and leaves it unanswered
    # until the grace has run out. That stop was not graceful, so the run is made once more.
    if set(failures) == {"Cancelling all calls"}:
        failures = restart_under_load(lab)
    assert failures == []


@pytest.mark.parametrize("goes_away, message, seen", [
    (True, "CANCELLED", "second"), (False, "CANCELLED", "CANCELLED"), (True, "mine", "mine")])
def test_cancelled_call_is_sent_again_only_if_a_stopping_server_dropped_it(lab, goes_away, message,
                                                                           seen):
    def handler(stream):
        stream.read()
        is_first = len(origin.streams) == 1
        if goes_away and is_first:
            stream.connection.go_away((1 << 31) - 1)
        stream.head(headers={**GRPC, "grpc-status": 1,
                             "grpc-message": message if is_first else "second"}, end=True)
    origin = Http2Origin(lab, handler)
    assert failure_of(Client(proxy_for(lab, origin)).one_to_one, "Any", b"").details() == seen


def test_quiet_call_has_a_tunnels_time_and_its_pings_do_not_provoke_the_service(lab):
    proxy = proxy_for(lab, Service(lab), {"response_timeout": "100ms", "ping_interval": "50ms"},
                      proxy={"timeouts": {"client": "200ms"}})
    chat = Chat(Client(proxy))
    for message in b"before the head", b"after it":
        time.sleep(0.6)  # the silence is what is tested
        assert chat.say(message) == message


def test_call_that_is_silent_for_too_long_is_ended_with_a_status(lab):
    service = Service(lab)
    proxy = proxy_for(lab, service, proxy={"timeouts": {"tunnel": "300ms"}})
    failure = failure_of(list, Client(proxy).one_to_many("Hang", b"first"))
    assert failure.code() == StatusCode.DEADLINE_EXCEEDED and "silent" in failure.details()
    service.ended.get(timeout=PATIENCE / 2)


def test_the_proxys_own_errors_have_a_status_that_is_logged_and_counted(lab):
    service, log = Service(lab), lab.folder / "access.log"
    proxy = proxy_for(lab, service, site={"origins": None, "routes": [
        {"path": "/test.Service/Echo", "origins": [f"http://{lab.address()}"]},
        {"path": "/test.Service/Hang", "origins": [service.url],
         "pool": {"response_timeout": "100ms"}},
        {"path": "/test.Service/Join", "origins": [service.url], "max_body_size": "1KiB"},
    ]}, proxy={"access_log": {"path": str(log), "format": "json"}})
    client = Client(proxy)
    expected = {"Echo": StatusCode.UNAVAILABLE, "Hang": StatusCode.DEADLINE_EXCEEDED,
                "Join": StatusCode.RESOURCE_EXHAUSTED, "Other": StatusCode.UNIMPLEMENTED}
    for method, code in expected.items():
        failure = failure_of(client.one_to_one, method, bytes(2000 * (method == "Join")))
        assert failure.code() == code and failure.details().startswith("tlsfarm: ")
        wait_until(lambda: proxy.metric("tlsfarm_grpc_calls_total", status=code.name) == 1)
    wait_until(lambda: log.read_text().count("\n") == 4)
    lines = map(json.loads, log.read_text().splitlines())
    assert {line["target"].split("/")[2]: line["grpc_status"] for line in lines} == {
        method: code.value[0] for method, code in expected.items()}
    proxy.wait_for_log("grpc-status 14 (UNAVAILABLE) to 127.0.0.1: the origin cannot be reached")


def test_body_limit_that_is_passed_after_the_head_has_a_status_too(lab):
    chat = Chat(Client(proxy_for(lab, Service(lab), site={"max_body_size": "1KiB"})))
    assert chat.say(b"small") == b"small"
    assert failure_of(chat.say, bytes(2000)).code() == StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize("end, code", [
    (lambda stream: stream.connection.close(), StatusCode.UNAVAILABLE),
    (lambda stream: stream.abort(CANCEL), StatusCode.CANCELLED),
    (lambda stream: stream.abort(INTERNAL_ERROR), StatusCode.INTERNAL),
    (lambda stream: stream.fields({"Upper": "case"}, end=True), StatusCode.INTERNAL),
], ids=["closed", "cancelled", "reset", "malformed"])
def test_reply_that_breaks_off_ends_with_a_status_after_its_messages(lab, end, code):
    def handler(stream):
        stream.read()
        stream.head(headers={"content-type": "application/grpc"})
        stream.data(framed(b"first"))
        end(stream)
    call = Client(proxy_for(lab, Http2Origin(lab, handler))).one_to_many("Any", b"")
    assert next(call) == b"first"
    failure = failure_of(next, call)
    assert failure.code() == code and failure.details().startswith("tlsfarm: ")


def test_http1_client_can_make_a_call(proxy):
    reply = proxy.request("POST", "/test.Service/Echo", {"Content-Type": "application/grpc"},
                          framed(b"hi"))
    assert reply.body == framed(b"hi") and reply.trailers["grpc-status"] == "0"


def test_health_is_checked_by_grpcs_protocol(lab):
    first, second = Service(lab, name=b"1"), Service(lab, name=b"2")
    proxy = proxy_for(lab, [first, second], {"health": {
        "grpc": True, "service": "shop", "interval": "20ms", "timeout": "20s"}})
    client = Client(proxy)
    first.health = NOT_SERVING
    proxy.wait_for_log("fails its health check: it says NOT_SERVING")
    assert {client.one_to_one("Echo", b"") for _ in range(6)} == {b"2"}
    first.health = SERVING
    wait_until(lambda: client.one_to_one("Echo", b"") == b"1")
    assert set(first.health_requests) == {b"\x0a\x04shop"}


def test_grpc_passes_through_a_tcp_site_that_offers_h2(lab, service):
    proxy = lab.proxy(f"tcp://{service.where}", site={"alpn": ["h2"]})
    assert Client(proxy).one_to_one("Echo", b"hi") == b"hi"
