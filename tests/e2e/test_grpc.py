"""gRPC, with the real library on both sides of the proxy."""
import json
import os
import queue
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc import StatusCode

from harness.grpc_service import NOT_SERVING, SERVING, Client, Service
from harness.http2 import Http2
from harness.http2_origin import CANCEL, INTERNAL_ERROR, MAX_CONCURRENT_STREAMS, Http2Origin
from harness.waiting import PATIENCE, wait_until

GRPC = {"content-type": "application/grpc", "te": "trailers"}
MIB = 1 << 20
QUEUED_CALL_S = 0.25  # an older call that is cancelled is never sent again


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

    def end(self):
        self.said.put(None)
        assert list(self.call) == []
        return self.call.code()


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
    assert chat.end() == StatusCode.OK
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
    proxy = proxy_for(lab, service, workers=1)
    slow = Http2(proxy, window=65535)
    stream = slow.ask("/test.Service/Flood", GRPC, "POST", end=False)
    slow.upload(stream, framed(b"100000"))
    slow.until(lambda: len(stream.body) == 65535)
    assert sum(map(len, Client(proxy).one_to_many("Flood", b"256"))) == 16 * MIB
    assert service.flooded_bytes < 18 * MIB
    assert proxy.metric("tlsfarm_origin_connections_total") == 1


def was_lost_by_grpcio(details, seconds):
    """For a failed call that never reached the service, and that the proxy could not save."""
    if details == "CANCELLED":  # dropped, but on a stalled machine too late to be sent again safely
        return seconds >= QUEUED_CALL_S
    # Once in some hundred stops, grpcio 1.51 neither hands over a call nor drops it, and says this
    # when the grace has run out. A call whose body or reply the proxy held up would have been
    # handed over, since that needs only its head.
    return details == "Cancelling all calls"


def test_graceful_restarts_under_load_fail_no_call_and_run_none_twice(lab):
    """Each successor listens on the same port."""
    services = [Service(lab, name=b"0")]
    proxy = proxy_for(lab, services[0], workers=2)
    sizes = {Client(proxy): size for size in (10, 10, 10, 10, 200_000)}
    stop, last_names, answered, failures = threading.Event(), {}, [], []

    def call_until_stopped(client):
        message = os.urandom(sizes[client])
        while not stop.is_set():
            call_id, started = os.urandom(8).hex(), time.monotonic()
            try:
                reply = client.one_to_one("Echo", message, metadata=[("call-id", call_id)])
                assert reply[1:] == message
                last_names[client] = reply[:1]
                answered.append(call_id)
            except grpc.RpcError as failure:
                failures.append((failure.details(), time.monotonic() - started))

    def all_use_the_newest():
        return all(last_names.get(client) == services[-1].name for client in sizes)

    with ThreadPoolExecutor(len(sizes)) as pool:
        callers = [pool.submit(call_until_stopped, client) for client in sizes]
        try:
            for name in b"1", b"2", b"3":
                wait_until(all_use_the_newest)
                # These last through the stop. They also keep its connections open: grpcio 1.51
                # may close one without a word if it drops the last call on it.
                chats = [Chat(client) for client in sizes]
                assert {chat.say(b"before") for chat in chats} == {b"before"}
                services.append(Service(lab, services[0].where, name=name))
                stopped = services[-2].server.stop(PATIENCE / 3)
                lost_at = time.monotonic() + PATIENCE / 10  # a lost call waits out the grace
                wait_until(lambda: all_use_the_newest() or time.monotonic() > lost_at)
                assert {chat.say(b"after") for chat in chats} == {b"after"}
                assert {chat.end() for chat in chats} == {StatusCode.OK}
                stopped.wait()
            wait_until(all_use_the_newest)
        finally:
            stop.set()
    assert [caller.exception() for caller in callers] == [None] * len(sizes)
    assert sorted(answered) == sorted(call_id for one in services for call_id in one.call_ids)
    assert [failure for failure in failures if not was_lost_by_grpcio(*failure)] == []


@pytest.mark.parametrize("grace", [0, 0.05])
def test_call_that_a_stop_cuts_short_does_not_run_twice(lab, grace):
    old = Service(lab)
    call = Client(proxy_for(lab, old)).one_to_many("Hang", b"")
    old.begun.get(timeout=PATIENCE)
    successor = Service(lab, old.where)
    old.server.stop(grace)
    assert failure_of(list, call).code() == StatusCode.UNAVAILABLE
    assert successor.begun.empty()


def test_call_that_its_handler_cancels_during_a_stop_does_not_run_twice(lab):
    old = Service(lab)
    client = Client(proxy_for(lab, old))
    chat = Chat(client)  # grpcio may hang up without a word when its last call is cancelled
    chat.say(b"")
    call = client.one_to_many("Hang", b"", timeout=PATIENCE / 3)
    context = old.begun.get(timeout=PATIENCE)
    successor = Service(lab, old.where)
    time.sleep(QUEUED_CALL_S + 0.05)  # the call's age is what is tested
    old.server.stop(PATIENCE)
    context.cancel()
    assert failure_of(list, call).code() == StatusCode.CANCELLED
    assert successor.begun.empty()
    assert chat.end() == StatusCode.OK


def cancel(stream, message="CANCELLED"):
    stream.head(headers={**GRPC, "grpc-status": 1, "grpc-message": message}, end=True)


def announce_stop(stream):
    stream.connection.go_away((1 << 31) - 1)


def send_last_goaway(stream):
    stream.connection.go_away(stream.number)


def in_one_write(*steps):
    def take_steps(stream):
        with stream.connection.one_write():
            for step in steps:
                step(stream)
    return take_steps


def cancel_after_the_last_goaway(stream):
    in_one_write(announce_stop, send_last_goaway)(stream)
    stream.connection.ping()
    time.sleep(0.005)  # the proxy's clock counts whole milliseconds
    cancel(stream)


def is_sent_again(lab, first_answer):
    """Returns a function that makes a call, which gets `first_answer` on its first try."""
    def handler(stream):
        message = stream.read()
        if message in seen:
            return cancel(stream, "second try")
        seen.add(message)
        first_answer(stream)
    seen, client = set(), Client(proxy_for(lab, Http2Origin(lab, handler)))
    return lambda: failure_of(client.one_to_one, "Any", os.urandom(16)).details() == "second try"


@pytest.mark.parametrize("steps", [(cancel, announce_stop), (announce_stop, cancel),
                                   (announce_stop, send_last_goaway, cancel)],
                         ids=["before_goaway", "after_it", "with_the_last"])
def test_call_that_a_stopping_server_dropped_is_sent_again(lab, steps):
    wait_until(is_sent_again(lab, in_one_write(*steps)))  # only a prompt drop counts as one


@pytest.mark.parametrize("answer", [
    cancel, in_one_write(announce_stop, lambda stream: cancel(stream, "mine")),
    in_one_write(send_last_goaway, cancel), cancel_after_the_last_goaway,
], ids=["no_goaway", "own_message", "routine_goaway", "after_the_last_goaway"])
def test_call_that_the_service_cancelled_is_not_sent_again(lab, answer):
    assert not is_sent_again(lab, answer)()


@pytest.mark.parametrize("most_streams", [1, 2], ids=["other_connection", "later_call_answered"])
def test_cancelled_call_is_not_sent_again_if_another_call_shows_that_it_ran(lab, most_streams):
    def handler(stream):
        stream.read()
        if stream is origin.streams[0]:
            return
        stream.head(headers={**GRPC, "grpc-status": 5}, end=True)
        if stream is origin.streams[1]:
            announce_stop(stream)
            cancel(origin.streams[0])
    origin = Http2Origin(lab, handler, {MAX_CONCURRENT_STREAMS: most_streams})
    client = Client(proxy_for(lab, origin))
    first = client.one_to_many("Any", b"")
    wait_until(lambda: origin.streams)
    assert failure_of(client.one_to_one, "Any", b"").code() == StatusCode.NOT_FOUND
    assert failure_of(list, first).code() == StatusCode.CANCELLED


def test_open_call_lasts_through_a_reload_and_a_drain(lab):
    proxy = proxy_for(lab, Service(lab), drain_timeout="10m")
    chat = Chat(Client(proxy))
    assert chat.say(b"one") == b"one"
    assert proxy.reload().status == 200
    assert chat.say(b"two") == b"two"
    proxy.signal(signal.SIGTERM)
    wait_until(lambda: proxy.admin("GET", "/ready").status == 503)
    assert chat.say(b"three") == b"three"
    assert chat.end() == StatusCode.OK
    proxy.wait_for_exit()


def test_quiet_call_has_a_tunnels_time_and_its_pings_do_not_provoke_the_service(lab):
    proxy = proxy_for(lab, Service(lab), {"response_timeout": "100ms", "ping_interval": "50ms"},
                      proxy={"timeouts": {"client": "200ms"}})
    chat = Chat(Client(proxy))
    for message in b"before the head", b"after it":
        time.sleep(0.6)  # the silence is what is tested
        assert chat.say(message) == message


def test_call_that_is_silent_for_too_long_is_ended_with_a_status(lab):
    service = Service(lab)
    proxy = proxy_for(lab, service, proxy={"timeouts": {"tunnel": "1s"}})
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
