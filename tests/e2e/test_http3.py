"""Requests over HTTP/3. test_quic.py has the transport, and test_http3_sessions.py its TLS."""
import hashlib
import json
import os
import signal
import threading
from pathlib import Path

import pytest

from harness.http1 import chunk
from harness.http3 import (CONTROL_STREAM, DATA, GOAWAY, Http3, fields_frame, frame, gtlsclient,
                           http3_proxy)
from harness.node import run
from harness.quic import PING, varint, vector
from harness.waiting import PATIENCE, wait_until

NO_ERROR, INTERNAL_ERROR, FRAME_ERROR, EXCESSIVE_LOAD = 0x100, 0x102, 0x106, 0x107
REJECTED, CANCELLED, INCOMPLETE = 0x10b, 0x10c, 0x10d
STREAM_CREATION_ERROR, CLOSED_CRITICAL_STREAM = 0x103, 0x104
PRIORITY_UPDATE, MAX_ACK_DELAY = 0xf0700, 11
BULK = os.urandom(1_000_000)
DIGEST = hashlib.sha256(BULK).hexdigest().encode()
released, may_end = threading.Event(), threading.Event()


def application(request):
    if request.path == "/bulk":
        request.reply(BULK)
    elif request.path.startswith("/cached"):
        request.reply("kept", headers={"Cache-Control": "max-age=600", "Alt-Svc": 'h2=":1"'})
    elif request.path.startswith("/wait"):
        request.wait_for_close()
        request.was_closed = True
    elif request.path == "/held":
        released.wait(PATIENCE)
        request.reply("late")
    elif request.path == "/extras":
        request.send("HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n")
        request.head(headers={"Transfer-Encoding": "chunked", "Connection": "keep-alive"})
        request.send(chunk("text") + b"0\r\nX-Sum: 9\r\n\r\n")
    elif request.path == "/open-ended":
        request.head(418, headers={"Transfer-Encoding": "chunked"})
        request.send(chunk("text"))
        may_end.wait(PATIENCE)
        request.send(b"0\r\n\r\n")
    elif request.path == "/cut":
        request.head(headers={"Content-Length": 10})
        request.close()
    else:
        request.reply(hashlib.sha256(request.body).hexdigest())


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(application)


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    return http3_proxy(
        shared_lab, origin, workers=2, site={"routes": [{"path": "/small", "max_body_size": 1000}]},
        proxy={"access_log": {"path": shared_lab.folder / "access.log", "format": "json"},
               "limits": {"header_size": "4KiB", "header_count": 20, "resets": 20}})


@pytest.fixture
def client(proxy):
    with Http3(proxy.port).start() as started:
        yield started


@pytest.mark.parametrize("options", [
    [],
    ["--tx-loss=0.05", "--rx-loss=0.05"],
    ["--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-256-GCM:%DISABLE_TLS13_COMPAT_MODE"],
    ["--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+CHACHA20-POLY1305"
     ":%DISABLE_TLS13_COMPAT_MODE"],
    ["--max-stream-data-bidi-local=4096", "--max-stream-window=0", "--max-data=10000"],
], ids=["plain", "loss", "aes256", "chacha20", "small_windows"])
def test_large_bodies_arrive_whole_both_ways(proxy, options):
    assert gtlsclient(proxy.port, "/bulk", options=options).bodies["bulk"] == BULK
    assert gtlsclient(proxy.port, "/up", body=BULK, options=options).bodies["up"] == DIGEST


def test_more_requests_than_streams_share_one_connection(proxy):
    before = proxy.metric("tlsfarm_requests_total", code="2xx")
    assert gtlsclient(proxy.port, "/cached", options=["-n", 400]).bodies["cached"] == b"kept"
    wait_until(lambda: proxy.metric("tlsfarm_requests_total", code="2xx") >= before + 400)


def test_tcp_replies_advertise_the_port_that_the_client_asked(proxy):
    for host, port in ("localhost:8443", 8443), ("localhost", 443):
        assert proxy.get("/cached", {"Host": host}).headers["Alt-Svc"] == f'h3=":{port}"; ma=86400'
    assert "Alt-Svc" not in proxy.connect_plain().request("GET", "/").headers


def test_origin_and_log_see_the_client_and_its_protocol(client, origin, shared_lab):
    client.get("/seen", headers=[("cookie", "a=1"), ("cookie", "b=2"),
                                 ("x-forwarded-for", "192.0.2.1")])
    seen = next(one for one in origin.requests if one.path == "/seen").headers
    assert (seen["Via"], seen["Cookie"]) == ("3 tlsfarm", "a=1; b=2")
    assert (seen["X-Forwarded-For"], seen["X-Forwarded-Proto"]) == ("127.0.0.1", "https")
    log = shared_lab.folder / "access.log"
    line, = wait_until(lambda: [one for one in log.read_text().splitlines() if "/seen" in one])
    assert {"HTTP/3.0", "127.0.0.1", 200} <= set(json.loads(line).values())


def test_get_whose_end_comes_apart_is_still_a_hit(client, origin):
    client.get("/cached-apart")
    stream = client.open(client.head("/cached-apart"), end=False)
    client.get("/")
    client.write(stream, b"", end=True)
    assert client.reply(stream).body == b"kept" and origin.count("/cached-apart") == 1


def test_interim_heads_and_trailers_pass(client, origin):
    reply = client.get("/extras", headers=[("te", "trailers")])
    assert reply.interim == [{":status": "103", "link": "</a>"}]
    assert (reply.body, reply.trailers) == (b"text", {"x-sum": "9"})
    assert not {"connection", "transfer-encoding"} & set(reply.headers)

    stream = client.open(client.head("/sum", "POST") + frame(DATA, b"abc")
                         + fields_frame([("x-sum", "3")]))
    assert client.reply(stream).body == hashlib.sha256(b"abc").hexdigest().encode()
    assert origin.requests[-1].trailers["X-Sum"] == "3"


def test_head_has_a_length_and_no_body(client):
    reply = client.get("/bulk", method="HEAD")
    assert (reply.headers["content-length"], reply.body) == (str(len(BULK)), b"")


def test_reply_that_is_cut_short_is_reset(client):
    assert client.reset_of(client.open(client.head("/cut"))) == INTERNAL_ERROR
    assert client.get().status == 200


@pytest.mark.parametrize("how", ["stop_sending", "reset_stream"])
def test_cancelled_request_lets_go_of_its_origin(client, origin, how):
    head = client.head(f"/wait-{how}", "POST")
    stream = client.open(head, end=how == "stop_sending")
    request, = wait_until(lambda: [one for one in origin.requests if one.path == f"/wait-{how}"])
    client.send(varint(5, stream, CANCELLED) if how == "stop_sending"
                else varint(4, stream, CANCELLED, len(head)))
    assert client.reset_of(stream) == CANCELLED
    wait_until(lambda: hasattr(request, "was_closed"), "the origin's connection to close")


def test_early_reply_stops_the_upload_with_no_error(client):
    stream = client.open(client.head("/small", "POST") + frame(DATA, bytes(2000)), end=False)
    assert client.reply(stream).status == 413
    client.wait(lambda: stream in client.stops)
    assert client.stops[stream] == NO_ERROR


@pytest.mark.parametrize("request_parts, status", [
    ({"headers": [("x-long", "a" * 5000)]}, 431),
    ({"headers": [(f"x-{i}", "1") for i in range(21)]}, 431),
    ({"path": "/" + "a" * 5000}, 414),
    ({"headers": [("host", "b.test")]}, 400),
], ids=["size", "count", "target", "two_hosts"])
def test_heads_have_the_limits_of_http2(client, request_parts, status):
    assert client.get(**request_parts).status == status
    assert client.get().status == 200


@pytest.mark.parametrize("request_parts", [
    {"headers": [("X-Upper", "1")]},
    {"headers": [("transfer-encoding", "chunked")]},
    {"headers": [("x-split", "1\r\nX-Smuggled: 1")]},
    {"headers": [("x-split: 1\r\nx-smuggled", "1")]},
    {"headers": [(":path", "/other")]},
    {"method": "GET /x-smuggled HTTP/1.1\r\nX:"},
    {"path": "/ HTTP/1.1\r\nX-Smuggled: 1"},
    {"host": "localhost\r\nX-Smuggled: 1"},
    {"method": "POST", "headers": [("content-length", "5")]},
], ids=repr)
def test_malformed_field_never_reaches_the_origin(client, origin, request_parts):
    before = len(origin.requests)
    stream = client.open(client.head(**request_parts))
    client.wait(lambda: client.streams[stream].is_whole or stream in client.resets or client.error)
    if client.streams[stream].is_whole and client.reply(stream).status == 200:
        assert "x-split" not in repr(origin.requests[-1]).lower()  # nghttp3 drops the field
        assert "x-split" in repr(request_parts)
    else:
        assert len(origin.requests) == before


def test_head_that_decodes_to_far_over_its_limit_ends_the_connection(client):
    client.open(frame(1, b"\0\0" + b"\xdf" * 2000))  # each byte is a whole accept-encoding
    assert client.wait_for_close() == EXCESSIVE_LOAD


def test_client_that_abandons_many_streams_is_sent_away(client, proxy):
    for stream in range(0, 100, 4):
        head = client.head("/", "POST")
        reset = varint(4, stream, CANCELLED, len(head))
        client.send(varint(0x0a, stream) + vector(0, head) + reset)
    assert client.wait_for_close() == EXCESSIVE_LOAD
    assert proxy.metric("tlsfarm_http3_connections_dismissed_total", reason="resets") == 1


def test_priority_update_may_arrive_byte_by_byte(client):
    for byte in frame(0x21, bytes(3)) + frame(PRIORITY_UPDATE, varint(0) + b"u=1"):
        client.write(CONTROL_STREAM, bytes([byte]))
    assert client.get().status == 200


def test_control_frame_with_spare_bytes_ends_the_connection(client):
    client.write(CONTROL_STREAM, frame(GOAWAY, bytes(3)))
    assert client.wait_for_close() == FRAME_ERROR


def test_unidirectional_streams_are_not_replaced_when_they_are_reset(client):
    """ngtcp2 allows one more for each that is reset before its first byte."""
    client.send(varint(4, 6, CANCELLED, 0))
    client.get()
    client.write(2 + 4 * 8, varint(0x21))
    assert client.wait_for_close() == STREAM_CREATION_ERROR


def test_reset_of_the_control_stream_ends_the_connection(client):
    client.send(varint(4, CONTROL_STREAM, CANCELLED, 3))
    assert client.wait_for_close() == CLOSED_CRITICAL_STREAM


def test_end_of_a_reply_survives_a_full_congestion_window(proxy, origin):
    """nghttp3 0.8 forgets an end that it has yet to hand over once all before it is acknowledged.
    The long ACK delay keeps the proxy from sending probes."""
    with Http3(proxy.port, parameters={MAX_ACK_DELAY: 16000}).start() as client:
        client.acknowledges = False
        stream = client.open(client.head("/open-ended"))
        client.wait(lambda: client.streams[stream].data.endswith(b"text"))
        first_reply = client.acknowledgement(count=1)
        client.open(client.head("/bulk"))
        client.wait(lambda: client.furthest_byte > 9000)
        before = proxy.metric("tlsfarm_requests_total", code="4xx")
        may_end.set()
        wait_until(lambda: proxy.metric("tlsfarm_requests_total", code="4xx") > before)
        client.send(first_reply)
        client.send(PING)
        while client.receive(0.05):
            pass
        client.acknowledges = True
        client.send(client.acknowledgement())
        assert client.reply(stream).body == b"text"


def test_slow_clients_are_given_up_but_a_slow_origin_is_not(lab, origin):
    timeouts = {"request_head": "1s", "client": "1s", "idle": "1s"}
    proxy = http3_proxy(lab, origin, proxy={"timeouts": timeouts})
    with Http3(proxy.port).start() as client:
        waiting = client.open(client.head("/wait"))
        no_head = client.open(client.head()[:5], end=False)
        no_body = client.open(client.head("/", "POST"), end=False)
        assert (client.reset_of(no_head), client.reply(no_body).status) == (INCOMPLETE, 408)
        assert waiting not in client.resets
        client.send(varint(5, waiting, CANCELLED) + varint(4, no_head, CANCELLED, 5)
                    + varint(4, no_body, CANCELLED, len(client.head("/", "POST"))))
        assert client.wait_for_close() == NO_ERROR and client.goaways == [12]


def test_drain_finishes_open_requests_and_rejects_later_ones(lab, origin):
    proxy = http3_proxy(lab, origin, drain_timeout="30s")
    with Http3(proxy.port).start() as client:
        stream = client.open(client.head("/held"))
        wait_until(lambda: origin.count("/held"))
        proxy.signal(signal.SIGTERM)
        client.wait(lambda: len(client.goaways) == 2)
        assert client.goaways[1] == stream + 4
        assert client.reset_of(client.open(client.head())) == REJECTED
        released.set()
        assert client.reply(stream).body == b"late"
    proxy.wait_for_exit()


def test_reload_turns_http3_on_and_open_connections_follow_it(lab, origin):
    proxy = lab.proxy(origin)
    assert "Alt-Svc" not in proxy.get().headers
    proxy.config["proxy"]["listen"][0]["http3"] = True
    assert proxy.reload().status == 200
    with Http3(proxy.port).start() as client:
        assert client.get().status == 200
        proxy.site["respond"] = 418
        proxy.config["proxy"]["listen"][0]["http3"] = False
        assert proxy.reload().status == 200
        assert client.get().status == 418


@pytest.mark.parametrize("listener, tls, fault", [
    ({"tls": False}, {}, "HTTP/3 always has TLS"),
    ({}, {"max_version": "1.2"}, "HTTP/3 needs TLS 1.3"),
    ({}, {"ciphers": ["TLS_AES_128_CCM_SHA256"]}, "AES-GCM or ChaCha20"),
])
def test_check_names_what_http3_cannot_work_with(lab, origin, listener, tls, fault):
    proxy = lab.proxy(origin, start=False, proxy={"tls": tls})
    proxy.config["proxy"]["listen"][0].update(http3=True, **listener)
    proxy.write_config()
    checked = run("check", "-c", proxy.config_path)
    assert checked.returncode != 0 and fault in checked.stderr


def test_check_and_log_warn_of_an_old_ngtcp2(proxy):
    maps = Path(f"/proc/{proxy.process.pid}/maps").read_text()
    is_old = "libngtcp2.so.9" in maps
    checked = run("check", "-c", proxy.config_path)
    assert checked.returncode == 0
    for text in checked.stderr, proxy.log:
        assert ("ngtcp2 0.12" in text) == is_old
