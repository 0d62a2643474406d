"""HTTP/2 to origins: nghttpd, and an origin that misbehaves on purpose."""
import hashlib
import os
import queue
import shutil
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.http1 import Cut, chunk
from harness.http2 import Http2
from harness.http2_origin import (CANCEL, INTERNAL_ERROR, MAX_CONCURRENT_STREAMS,
                                  MAX_HEADER_LIST_SIZE, REFUSED_STREAM, Http2Origin)
from harness.waiting import PATIENCE, wait_until

BULK = os.urandom(5_000_000)


def proxy_for(lab, origin, **pool):
    """One worker, since the tests count connections and each worker has its own."""
    return lab.proxy(origin, site={"pool": {"protocol": "http2", **pool}}, workers=1)


def digest(data):
    return hashlib.sha256(data).hexdigest()


def send_digest(stream):
    stream.reply(digest(stream.read()))


class Nghttpd:
    def __init__(self, lab, *flags, tls=False):
        port, files = lab.port(), lab.folder / "files"
        files.mkdir(exist_ok=True)
        for name, content in {"bulk": BULK, "small": b"small", "empty": b""}.items():
            (files / name).write_bytes(content)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        self.process = subprocess.Popen([
            shutil.which("nghttpd", path=os.environ["PATH"] + ":/usr/sbin"), "-a", "127.0.0.1",
            "-d", files, *flags, str(port),
            *([lab.identity.key, lab.identity.cert] if tls else ["--no-tls"])])
        lab.closing(self)
        wait_until(lambda: socket.create_connection(("127.0.0.1", port))).close()

    def close(self):
        self.process.kill()
        self.process.wait()


@pytest.mark.parametrize("tls", [False, True], ids=["prior_knowledge", "alpn"])
def test_nghttpd_serves_both_kinds_of_client_and_fills_the_cache(lab, tls):
    proxy = proxy_for(lab, Nghttpd(lab, "--echo-upload", tls=tls), ca=str(lab.ca.cert))
    assert proxy.get("/bulk").body == BULK
    assert "hit" in Http2(proxy).get("/bulk").headers["cache-status"]
    assert proxy.request("HEAD", "/small").headers["Content-Length"] == "5"
    assert proxy.get("/missing").status == 404
    for version in "--http1.1", "--http2":
        assert lab.curl(version, "-T", "-", proxy.url + "/echo", input=BULK).stdout == BULK
    assert proxy.metric("tlsfarm_origin_connections_total") == 1


def test_trailers_follow_a_body_of_stated_length(lab):
    origin = Nghttpd(lab, "--trailer", "x-sum: 9")
    proxy = lab.proxy(origin, site={"pool": {"protocol": "http2"}, "cache": False})
    for path, content in {"/bulk": BULK, "/small": b"small", "/empty": b""}.items():
        for reply in Http2(proxy).get(path), proxy.get(path):
            assert reply.body == content and reply.trailers["x-sum"] == "9"


def test_many_clients_get_through_an_origin_that_allows_few_streams(lab):
    origin = Nghttpd(lab, "-m", "7")
    proxy = lab.proxy(origin, site={"pool": {"protocol": "http2"}, "cache": False})
    load = subprocess.run(["h2load", "-n2000", "-c4", "-m10", f"https://{proxy.address}/small"],
                          capture_output=True, text=True, timeout=PATIENCE)
    assert "2000 2xx" in load.stdout


def test_clients_share_connections_within_the_origins_limit(lab):
    held = queue.Queue()
    origin = Http2Origin(lab, held.put, {MAX_CONCURRENT_STREAMS: 3})
    proxy = proxy_for(lab, origin)
    clients = [proxy.connect() for _ in range(9)]
    for number, client in enumerate(clients):
        client.ask("POST", f"/{number}", body=b"x")
    streams = [held.get(timeout=PATIENCE) for _ in clients]
    assert [len(connection.streams) for connection in origin.connections] == [3, 3, 3]
    assert proxy.status()["origins"][0]["active"] == 9
    for stream in streams:
        stream.reply(stream.path)
    assert [client.response().text for client in clients] == [f"/{i}" for i in range(9)]


def test_least_loaded_choice_counts_streams(lab):
    def handler(stream):
        if stream.path != "/hold":
            stream.reply()
    first, second = Http2Origin(lab, handler), Http2Origin(lab, handler)
    client = Http2(proxy_for(lab, [first, second]))
    for _ in range(3):
        client.ask("/hold", method="POST")
    wait_until(lambda: len(first.streams + second.streams) == 3)
    busier, other = sorted([first, second], key=lambda origin: -len(origin.streams))
    for _ in range(4):
        client.get("/", method="POST")
    assert (len(busier.streams), len(other.streams)) == (2, 5)


def test_request_arrives_in_http2s_form_with_its_trailers(lab):
    origin = Http2Origin(lab, send_digest)
    client = proxy_for(lab, origin).connect()
    client.send(b"POST /a?b HTTP/1.1\r\nHost: localhost:1\r\nConnection: TE, X-Hop\r\nX-Hop: 1\r\n"
                b"TE: trailers\r\nX-Mixed: Case\r\nTransfer-Encoding: chunked\r\n\r\n"
                + chunk("text") + b"0\r\nX-Sum: 9\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n")
    assert client.response().text == digest(b"text")
    seen = dict(origin.streams[0].headers)
    assert seen.items() >= {":authority": "localhost:1", ":path": "/a?b", ":scheme": "http",
                            "te": "trailers", "x-mixed": "Case"}.items()
    assert not seen.keys() & {"host", "connection", "x-hop", "transfer-encoding"}
    assert origin.streams[0].trailers == [("x-sum", "9")]


def test_interim_heads_pass_and_an_ignored_expect_is_answered(lab):
    def handler(stream):
        stream.head(103, {"link": "</a>"})
        stream.reply(stream.read(), {"x-padded": " value "})
    client = proxy_for(lab, Http2Origin(lab, handler)).connect()
    client.ask("POST", "/", {"Expect": "100-continue", "Content-Length": 2})
    assert sorted(client.response().status for _ in range(2)) == [100, 103]
    client.send("hi")
    reply = client.response()
    assert (reply.text, reply.headers["x-padded"]) == ("hi", "value")


@pytest.mark.parametrize("size", [0, 5, len(BULK)])
@pytest.mark.parametrize("decline", [lambda stream: stream.abort(REFUSED_STREAM),
                                     lambda stream: stream.connection.go_away(0)],
                         ids=["refused_stream", "goaway"])
def test_post_that_the_origin_never_began_is_sent_again(lab, decline, size):
    def screen(stream):
        if len(origin.streams) <= 2:
            decline(stream)
            return True
    origin = Http2Origin(lab, send_digest, screen=screen)
    proxy = proxy_for(lab, origin, max_failures=1)
    assert proxy.request("POST", "/", body=BULK[:size]).text == digest(BULK[:size])
    assert len(origin.streams) == 3 and "is down" not in proxy.log


def test_post_is_sent_again_even_if_the_origin_read_it_before_declining(lab):
    def handler(stream):
        stream.read()
        stream.abort(REFUSED_STREAM) if len(origin.streams) == 1 else send_digest(stream)
    origin = Http2Origin(lab, handler)
    body = BULK[:4 << 20]
    assert proxy_for(lab, origin).request("POST", "/", body=body).text == digest(body)


def test_origin_that_always_declines_is_asked_a_bounded_number_of_times(lab):
    origin = Http2Origin(lab, lambda stream: stream.abort(REFUSED_STREAM))
    reply = proxy_for(lab, origin).request("POST", "/", body="x")
    assert reply.status == 503 and "declined" in reply.text and len(origin.streams) == 10


def test_only_idempotent_requests_are_sent_again_once_begun(lab):
    def handler(stream):
        stream.read()
        if [one.path for one in origin.streams].count(stream.path) > 1:
            return send_digest(stream)
        stream.connection.go_away(stream.number)
        stream.connection.close()
    origin = Http2Origin(lab, handler)
    proxy = proxy_for(lab, [origin, origin.url.replace("127.0.0.1", "[::ffff:127.0.0.1]")])
    assert proxy.request("POST", "/post", body="x").status == 502
    assert proxy.request("PUT", "/put", body="x").text == digest(b"x")
    assert [stream.path for stream in origin.streams] == ["/post", "/put", "/put"]


def test_request_waits_for_an_origin_that_said_goaway_to_listen_again(lab):
    def leave(stream):
        old.stop_listening()
        stream.connection.go_away(0)
    old = Http2Origin(lab, leave)
    proxy = proxy_for(lab, old)
    client = proxy.connect()
    client.ask("POST", "/", body="x")
    wait_until(lambda: proxy.metric("tlsfarm_origin_retries_total") >= 2)
    Http2Origin(lab, send_digest, port=old.port)
    assert client.response().text == digest(b"x")


MALFORMED = {
    "/no-status": lambda stream: stream.fields({"a": "b"}, end=True),
    "/low-status": lambda stream: stream.head("099", end=True),
    "/switch": lambda stream: stream.head(101),
    "/upper-case": lambda stream: stream.head(headers={"Name": "a"}, end=True),
    "/line-break": lambda stream: stream.head(headers={"a": "b\r\nc: d"}, end=True),
    "/hop-by-hop": lambda stream: stream.head(headers={"connection": "close"}, end=True),
    "/no-body": lambda stream: stream.head(headers={"content-length": 3}, end=True),
    "/many-fields": lambda stream: stream.head(headers=[("a", "b")] * 300, end=True),
    "/many-interims": lambda stream: [stream.head(103) for _ in range(40)],
    "/reset": lambda stream: stream.abort(INTERNAL_ERROR),
}
CUT = {
    "/short": lambda stream: stream.reply("ab", {"content-length": 3}),
    "/long": lambda stream: (stream.head(headers={"content-length": 2}), stream.data("ab"),
                             stream.data("c", end=True)),
    "/bad-trailer": lambda stream: (stream.head(), stream.fields({":status": 200}, end=True)),
}


def test_malformed_reply_fails_only_its_own_stream(lab):
    origin = Http2Origin(lab, lambda stream: {**MALFORMED, **CUT}.get(stream.path, id)(stream))
    proxy = proxy_for(lab, origin)
    client = Http2(proxy)
    bystander = client.ask("/bystander")
    wait_until(lambda: origin.streams)
    for path in MALFORMED:
        assert client.get(path, method="POST").status == 502, path
    for path in CUT:
        assert client.get(path, method="POST").reset == INTERNAL_ERROR, path
        with pytest.raises((Cut, ConnectionError, ssl.SSLError)):
            proxy.request("POST", path).read()
    origin.streams[0].reply("unharmed")
    assert client.finish(bystander).text == "unharmed" and len(origin.connections) == 1


def test_broken_framing_fails_only_the_streams_of_that_connection(lab):
    def handler(stream):
        if stream.path == "/garbage":
            stream.connection.socket.sendall(b"\0\0\1\1\4" + stream.number.to_bytes(4, "big")
                                             + b"\x80")
    origin = Http2Origin(lab, handler, {MAX_CONCURRENT_STREAMS: 1})
    client = Http2(proxy_for(lab, origin))
    bystander = client.ask("/bystander")
    wait_until(lambda: origin.streams)
    assert "malformed" in client.get("/garbage", method="POST").text
    origin.streams[0].reply("unharmed")
    assert client.finish(bystander).text == "unharmed"


def test_cancelling_passes_both_ways(lab):
    origin = Http2Origin(lab, lambda stream: stream.head())
    client = Http2(proxy_for(lab, origin))
    ours, theirs = client.ask("/ours", method="POST"), client.ask("/theirs", method="POST")
    client.until(lambda: ours.status and theirs.status)
    client.frames.reset_stream(ours.number, CANCEL)
    client.flush()
    wait_until(lambda: origin.streams[0].reset == CANCEL)
    origin.streams[1].abort(CANCEL)
    assert client.finish(theirs).reset == CANCEL


def test_dead_connection_is_found_by_ping(lab):
    origin = Http2Origin(lab, send_digest)
    proxy = proxy_for(lab, origin, ping_interval="20ms", ping_timeout="1s")
    assert proxy.get("/").status == 200
    wait_until(lambda: origin.connections[0].pings > 5)
    origin.connections[0].is_deaf = True
    assert proxy.get("/").status == 200
    assert proxy.metric("tlsfarm_origin_ping_timeouts_total") >= 1
    wait_until(lambda: origin.connections[0].is_closed)


def test_connection_on_which_a_request_timed_out_is_avoided_until_it_answers(lab):
    origin = Http2Origin(lab, send_digest)
    proxy = proxy_for(lab, origin, response_timeout="1s", ping_interval="1h")
    assert proxy.get("/").status == 200
    origin.connections[0].is_deaf = True
    assert [proxy.get("/").status for _ in range(2)] == [504, 200]


def test_slow_reader_is_not_the_origins_timeout(lab):
    origin = Nghttpd(lab)
    proxy = lab.proxy(origin, site={"pool": {"protocol": "http2", "response_timeout": "1s"},
                                    "cache": False})
    client = Http2(proxy, window=10)
    stream = client.ask("/bulk")
    client.until(lambda: len(stream.body) == 10)
    threading.Event().wait(1.3)  # the pause is what is tested
    client.frames.increment_flow_control_window(len(BULK), stream.number)
    client.flush()
    assert client.finish(stream).body == BULK


def test_idle_connection_is_closed_and_a_reload_keeps_a_busy_one(lab):
    origin = Http2Origin(lab, id)
    proxy = proxy_for(lab, origin, idle_timeout="50ms")
    with ThreadPoolExecutor() as pool:
        replies = [pool.submit(proxy.get, "/before")]
        wait_until(lambda: origin.streams)
        assert proxy.reload().status == 200
        replies.append(pool.submit(proxy.get, "/after"))
        wait_until(lambda: len(origin.streams) == 2)
        for stream in origin.streams:
            stream.reply(stream.path)
    assert [reply.result().text for reply in replies] == ["/before", "/after"]
    assert len(origin.connections) == 1
    wait_until(lambda: origin.connections[0].is_closed)


def test_what_cannot_pass_gets_a_clear_error(lab):
    origin = Http2Origin(lab, send_digest, {MAX_HEADER_LIST_SIZE: 2000})
    proxy = proxy_for(lab, origin)
    websocket = proxy.get("/", {"Connection": "Upgrade", "Upgrade": "websocket"})
    assert websocket.status == 501 and "WebSocket" in websocket.text
    large = proxy.get("/", {"X-Large": "a" * 2000})
    assert large.status == 431 and "the origin accepts" in large.text
    assert origin.streams == []


def test_origin_without_http2_is_named_in_the_log(lab):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(lab.identity.cert, lab.identity.key)

    def answer_in_http1(connection):
        connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        while connection.recv(4096):
            pass
    plain = lab.origin(answer_in_http1, raw=True).url.replace("tcp", "http")
    for origin, cause in ((plain, "does not speak HTTP/2"),
                          (lab.origin(tls=context), "does not offer HTTP/2 by ALPN")):
        proxy = proxy_for(lab, origin, ca=str(lab.ca.cert))
        assert proxy.get("/").status == 502
        proxy.wait_for_log(cause)


def test_health_path_is_checked_over_http2(lab):
    status = [503]
    origin = Http2Origin(lab, lambda stream: stream.head(status[0], end=True))
    proxy = proxy_for(lab, origin, health={"path": "/up", "interval": "20ms", "timeout": "20s"})
    proxy.wait_for_log("fails its health check: status 503")
    status[0] = 204
    proxy.wait_for_log("passes its health check")
    assert origin.streams[0].path == "/up"
