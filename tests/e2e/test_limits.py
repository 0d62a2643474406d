"""Limits and timeouts: each refuses clearly, names its setting, and leaves the proxy serving."""
import contextlib
import os
import select
import time

import pytest

from harness.client import Connection
from harness.http1 import chunk
from harness.http2 import Http2
from harness.waiting import wait_until


def cookies(request):
    size = int(request.headers.get("X-Size", 1))
    request.reply(headers=[("Set-Cookie", f"{i}={'v' * size}") for i in range(4)])


def statuses(proxy, path, headers):
    """In both protocols."""
    return {proxy.get(path, headers).status, Http2(proxy).get(path, headers).status}


def test_large_heads_pass_by_default_and_larger_ones_name_the_setting(lab):
    origin = lab.origin(cookies)
    proxy = lab.proxy(origin)
    ordinary = {"cookie": "a=" + "b" * 16384, "x-size": 4096}
    assert statuses(proxy, "/" + "p" * 8000, ordinary) == {200}
    assert len(proxy.get("/", ordinary).headers.all("Set-Cookie")) == 4
    assert origin.requests[-1].headers["Cookie"] == ordinary["cookie"]

    for path, headers, status, setting in [
            ("/", {"a": "b" * 40000, "c": "d" * 40000}, 431, "header_size"),
            ("/", {f"x-{i}": "1" for i in range(201)}, 431, "header_count"),
            ("/" + "p" * 17000, {}, 414, "target_length")]:
        assert statuses(proxy, path, headers) == {status}
        proxy.wait_for_log(f"(see proxy.limits.{setting})")
    assert proxy.get("/" + "p" * 100_000).status == 414
    assert statuses(proxy, "/", {"x-size": 20000}) == {502}
    proxy.wait_for_log("answer is too large")


def test_body_limit_holds_in_every_framing(lab):
    origin = lab.origin(lambda request: request.reply(str(len(request.body))))
    proxy = lab.proxy(origin, site={"max_body_size": "1KiB",
                                    "routes": [{"path": "/big/", "max_body_size": "1MiB"}]})
    assert proxy.request("POST", "/", body=bytes(1024)).text == "1024"
    assert proxy.request("POST", "/big/", body=bytes(1025)).text == "1025"
    assert proxy.request("POST", "/", body=bytes(1025)).status == 413
    chunks = chunk(bytes(1000)) * 2 + b"0\r\n\r\n"
    assert proxy.request("POST", "/", {"Transfer-Encoding": "chunked"}, chunks).status == 413
    client = Http2(proxy)
    stream = client.ask("/", method="POST", end=False)
    client.upload(stream, bytes(2000), end=False)
    assert client.finish(stream).status == 413


def test_failed_upload_is_counted_once_and_by_its_own_reason(lab):
    origin = lab.origin(lambda request: request.wait_for_close())
    proxy = lab.proxy(origin, site={"max_body_size": "1KiB"})
    for count, (rest, status) in enumerate([(chunk(bytes(2000)), 413), (b"no size\r\n", 400)], 1):
        connection = proxy.connect_plain()
        connection.ask("POST", "/", {"Transfer-Encoding": "chunked"}, chunk(b"start"))
        wait_until(lambda: len(origin.requests) == count, "the upload to reach the origin")
        connection.send(rest)
        assert connection.response().status == status
    for reason in ("body_too_large", "body_broken"):
        assert proxy.metric("tlsfarm_request_errors_total", reason=reason) == 1


def trying(request):
    if request.path == "/endless":
        request.head()
        while True:
            request.send(bytes(1 << 16))
    if "Upgrade" in request.headers:
        request.head(101, {"Connection": "upgrade", "Upgrade": "x"})
        return request.wait_for_close()
    request.reply(bytes(400_000 if request.path == "/large" else 0))


@pytest.fixture(scope="module")
def impatient(shared_lab):
    names = ("handshake", "request_head", "client", "idle", "tunnel")
    return shared_lab.proxy(shared_lab.origin(trying),
                            proxy={"timeouts": dict.fromkeys(names, "1s")})


def test_silent_connections_are_closed(impatient):
    idle, tunnel, idle_http2 = impatient.connect(), impatient.connect(), Http2(impatient)
    idle.get()
    idle.send("\r\n")
    plainly_idle = impatient.connect()
    plainly_idle.get()
    assert tunnel.get("/", {"Connection": "upgrade", "Upgrade": "x"}).status == 101
    with Connection(impatient.port) as no_hello:
        for connection in (no_hello, impatient.connect(), impatient.connect_plain(), idle,
                           plainly_idle, tunnel):
            assert connection.is_closed()
    idle_http2.until(lambda: idle_http2.closed)
    assert idle_http2.goaways == [(0, 0)]
    assert impatient.metric("tlsfarm_handshake_timeouts_total") >= 1


@pytest.mark.parametrize("has_asked", [False, True])
def test_pings_do_not_keep_an_idle_http2_connection_open(impatient, has_asked):
    client = Http2(impatient)
    if has_asked:
        client.get("/")

    def is_sent_away():
        with contextlib.suppress(OSError):
            client.frames.ping(bytes(8))
            client.flush()
        client.read_frame()
        return client.goaways or client.closed

    wait_until(is_sent_away)


def test_head_that_trickles_in_gets_408(impatient):
    connection = impatient.connect_plain()
    connection.send("GET / HTTP/1.1\r\nX-Slow: ")
    wait_until(lambda: connection.send("a") or select.select([connection.socket], [], [], 0)[0])
    assert connection.response().status == 408
    impatient.wait_for_log("proxy.timeouts.request_head")


def test_stalled_uploads_get_408(impatient):
    connection, client, headless = impatient.connect(), Http2(impatient), Http2(impatient)
    connection.ask("POST", "/", {"Content-Length": 5}, "ab")
    stream = client.ask("/", method="POST", end=False)
    headless.wire.send(b"\0\0\1\1\0\0\0\0\1\x82")
    assert connection.response().status == client.finish(stream).status == 408
    headless.until(lambda: headless.closed)


def test_clients_that_stop_reading_are_dropped(lab):
    proxy = lab.proxy(lab.origin(trying), proxy={"timeouts": {"client": "1s", "idle": "1s"}})
    proxy.connect().ask("GET", "/endless")
    Http2(proxy, window=1 << 30).ask("/endless")
    Http2(proxy, window=1 << 30).ask("/large")  # the kernel takes it all, and holds on to it
    no_window = Http2(proxy, window=10)
    assert no_window.get("/endless").reset is not None
    wait_until(lambda: proxy.metric("tlsfarm_connections_open") == 0, timeout=20)


@pytest.mark.parametrize("protocol", ["http/1.1", "h2"])
def test_client_that_reads_slowly_from_a_large_send_buffer_is_kept(impatient, protocol):
    """The kernel reports room only once a third of the buffer is free, which takes it longer."""
    if protocol == "h2":
        client = Http2(impatient, window=1 << 30)
        client.ask("/endless")
        connection = client.wire
    else:
        connection = impatient.connect()
        connection.ask("GET", "/endless")
    with connection:
        for _ in range(50):
            assert connection.reader.read(16384)
            time.sleep(0.04)
        assert len(connection.reader.read(16 << 20)) == 16 << 20


def served(proxy, **keywords):
    """An open connection, or None if it was turned away."""
    with contextlib.suppress(OSError):
        connection = proxy.connect_plain(**keywords)
        if connection.get().status == 200:
            return connection


def test_connection_limits_in_all_and_per_client(lab):
    proxy = lab.proxy(lab.origin(), start=False, workers=2,
                      proxy={"limits": {"connections": 3, "connections_per_client": 2}})
    proxy.config["proxy"]["listen"][1]["proxy_protocol_from"] = "127.0.0.1"
    proxy.start()

    def client(number):
        return served(proxy, preamble=f"PROXY TCP4 192.0.2.{number} 192.0.2.9 1 2\r\n")
    first = client(1)
    assert first and client(1) and not client(1)
    assert wait_until(lambda: client(2)) and not client(3)
    first.close()
    wait_until(lambda: client(1))
    for setting in ("connections", "connections_per_client"):
        proxy.wait_for_log(f"(proxy.limits.{setting})")


def test_running_out_of_descriptors_sheds_load_and_recovers(lab):
    proxy = lab.proxy(lab.origin(), prefix=["prlimit", "--nofile=80:80"], workers=1,
                      proxy={"limits": {"connections": 1000}})
    early = served(proxy)
    crowd = [proxy.connect_plain() for _ in range(100)]
    assert crowd[-1].is_closed()
    assert early.get().status == 200
    for connection in crowd:
        connection.close()
    wait_until(lambda: len(os.listdir(f"/proc/{proxy.process.pid}/fd")) < 60)
    assert served(proxy)
    assert proxy.metric("tlsfarm_connections_shed_total") > 0
    assert proxy.wait_for_log("out of descriptors") == 1
