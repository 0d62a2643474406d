"""HTTP/2 from clients."""
import hashlib
import os
import subprocess
import threading

import pytest

from harness.browser import Browser
from harness.certs import Authority
from harness.http1 import chunk
from harness.http2 import Http2
from harness.waiting import PATIENCE, wait_until

ENHANCE_YOUR_CALM, PROTOCOL_ERROR, INTERNAL_ERROR = 11, 1, 2
BULK = os.urandom(3_000_000)


def application(request):
    if request.path == "/bulk":
        request.reply(BULK)
    elif request.path == "/wait":
        request.wait_for_close()
    elif request.path == "/extras":
        request.send("HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n")
        request.head(headers={"Transfer-Encoding": "chunked", "Connection": "keep-alive"})
        request.send(chunk("text") + b"0\r\nX-Sum: 9\r\n\r\n")
    elif request.path == "/cut":
        request.head(headers={"Content-Length": 10})
        request.close()
    elif request.path == "/page":
        request.reply("<title>page</title>" + "".join(f"<script src=/{i}.js></script>"
                                                      for i in range(20)),
                      headers={"Content-Type": "text/html"})
    elif request.path.endswith(".js"):
        request.reply("window.loaded = (window.loaded || 0) + 1")
    else:
        request.reply(hashlib.sha256(request.body).hexdigest())


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(application)


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    return shared_lab.proxy(origin, workers=2)


def test_curl_and_nghttp_move_large_bodies(proxy, shared_lab):
    download = shared_lab.curl("--http2", "-w", "%{http_version}", proxy.url + "/bulk")
    assert download.stdout == BULK + b"2"
    digest = hashlib.sha256(BULK).hexdigest().encode()
    assert shared_lab.curl("--http2", "-T", "-", proxy.url + "/up", input=BULK).stdout == digest
    upload = subprocess.run(["nghttp", "-d", "-", f"https://{proxy.address}/up"], input=BULK,
                            capture_output=True, timeout=PATIENCE)
    assert upload.stdout == digest


def test_h2load_sees_no_failure(proxy):
    report = subprocess.run(["h2load", "-n600", "-c4", "-m8", f"https://{proxy.address}/"],
                            capture_output=True, text=True, timeout=PATIENCE).stdout
    assert "Application protocol: h2" in report
    assert "600 succeeded, 0 failed" in report and "600 2xx" in report


def test_chromium_loads_a_page(proxy):
    with Browser("--ignore-certificate-errors") as browser:
        browser.open(f"https://{proxy.address}/page")
        assert browser.evaluate("window.loaded") == 20
        entry = "performance.getEntriesByType('navigation')[0]"
        assert browser.evaluate(f"{entry}.nextHopProtocol") == "h2"


def test_request_reaches_the_origin_as_http_1_1(proxy, origin):
    Http2(proxy).get("/a?b", [("cookie", "a=1"), ("x-forwarded-for", "forged"), ("cookie", "b=2")])
    seen = origin.requests[-1]
    assert seen.first_line == "GET /a?b HTTP/1.1"
    assert seen.headers.all("Cookie") == ["a=1; b=2"]
    assert (seen.headers["Host"], seen.headers["Via"]) == ("localhost", "2 tlsfarm")
    assert seen.headers["X-Forwarded-For"] == "127.0.0.1"
    assert "Transfer-Encoding" not in seen.headers


def test_interim_replies_and_trailers_pass(proxy, origin):
    client = Http2(proxy)
    stream = client.get("/extras")
    assert [head["link"] for head in stream.interim] == ["</a>"]
    assert (stream.text, stream.trailers) == ("text", [("x-sum", "9")])

    stream = client.ask("/", {"expect": "100-continue"}, "POST", end=False)
    client.until(lambda: stream.interim)
    client.upload(stream, "abc", end=False)
    client.frames.send_headers(stream.number, [("x-sum", "1")], end_stream=True)
    client.flush()
    assert client.finish(stream).text == hashlib.sha256(b"abc").hexdigest()
    assert origin.requests[-1].trailers == [("x-sum", "1")]


def test_head_has_a_length_and_no_body(proxy):
    stream = Http2(proxy).get("/bulk", method="HEAD")
    assert (stream.headers["content-length"], stream.body) == (str(len(BULK)), b"")


def test_reply_cut_short_resets_its_stream_alone(proxy):
    client = Http2(proxy)
    assert client.get("/cut").reset == INTERNAL_ERROR
    assert client.get("/").status == 200


def test_stalled_streams_hold_up_no_other(proxy):
    client = Http2(proxy, window=100)
    client.ask("/wait")
    unread = client.ask("/bulk")
    client.until(lambda: len(unread.body) == 100)
    assert len(client.get("/").body) == 64


def test_upload_window_opens_only_as_the_origin_reads(lab):
    may_read = threading.Event()

    def slow(request):
        if request.method == "POST":
            may_read.wait(PATIENCE)
        request.reply(str(len(request.body)))
    client = Http2(lab.proxy(lab.origin(slow)))
    stream, sent = client.ask("/", method="POST", end=False), 0
    while size := client.window(stream):
        client.upload(stream, bytes(size), end=False)
        sent += size
        assert sent < 64 << 20
        assert client.get("/other").status == 200
    may_read.set()
    client.upload(stream, "x")
    assert client.finish(stream).text == str(sent + 1)


@pytest.mark.parametrize("path, headers", [
    ("/bad", {"x-a": "1\r\nx-b: 2"}), ("/bad", {"transfer-encoding": "chunked"}),
    ("/bad", {"X-Capital": "1"}), ("/bad", {"content-length": "5"}), ("/bad HTTP/1.1", {}),
    ("http://a.test/bad", {}), ("/bad", {"host": "b.test"})])
def test_malformed_request_never_reaches_the_origin(proxy, origin, path, headers):
    before = len(origin.requests)
    client = Http2(proxy)
    stream = client.get(path, headers)
    assert stream.status == 400 or stream.reset == PROTOCOL_ERROR
    client.get("/after")
    assert [request.path for request in origin.requests[before:]] == ["/after"]


def test_request_that_proves_malformed_at_once_costs_no_origin_connection(lab):
    origin = lab.origin(application)
    client = Http2(lab.proxy(origin, site={"cache": False}))
    client.get("/")
    for _ in range(5):
        stream = client.ask("/", {"content-length": "10"}, method="POST", end=False, flush=False)
        client.frames.send_data(stream.number, b"short", end_stream=True)
    client.flush()
    assert client.finish(stream).reset == PROTOCOL_ERROR
    assert client.get("/").status == 200 and origin.connection_count == 1


def test_reset_stream_frees_its_origin_connection(lab):
    origin = lab.origin(application)
    client = Http2(lab.proxy(origin, site={"cache": False}))
    stream = client.ask("/wait")
    wait_until(lambda: origin.requests)
    client.frames.reset_stream(stream.number)
    client.flush()
    wait_until(lambda: not origin.open_connections, "the origin to be let go")


def test_connection_serves_other_sites_only_under_the_same_policy(lab):
    origin = lab.origin(lambda request: request.reply(
        request.headers["Host"], headers={"Cache-Control": "public, max-age=600"}))
    staff = Authority(lab.folder, "staff")
    proxy = lab.proxy(proxy={"sites": [
        lab.site(origin, hosts=["a.x.test"]), lab.site(origin, hosts=["b.x.test"]),
        lab.site(origin, hosts=["admin.x.test"], client_ca=staff.cert)]})
    member = Http2(proxy, "admin.x.test", lab.tls(identity=staff.issue("member"), alpn=["h2"]))
    member.get("/")
    assert "hit" in member.get("/").headers["cache-status"]

    client = Http2(proxy, "a.x.test")
    assert client.get("/", host="b.x.test").text == "b.x.test"
    for spelling in ("admin.x.test", "ADMIN.x.test.:443"):
        assert client.get("/", host=spelling).status == 421
        assert proxy.get("/", {"Host": spelling}, host="a.x.test").status == 421
        assert proxy.get(f"https://{spelling}/", host="a.x.test").status == 421
        assert proxy.connect_plain(host=spelling).get().status == 403
    assert [request.headers["Host"] for request in origin.requests] == ["admin.x.test", "b.x.test"]


def test_site_can_turn_http2_off(lab):
    connection = lab.proxy(lab.origin(), site={"http2": False}).connect(
        lab.tls(alpn=["h2", "http/1.1"]))
    assert connection.socket.selected_alpn_protocol() == "http/1.1"


def test_limits_on_streams_resets_and_header_frames(lab):
    origin = lab.origin(application)
    proxy = lab.proxy(origin, proxy={"limits": {"streams": 7, "resets": 20, "header_frames": 3}})

    client = Http2(proxy)
    client.until(lambda: client.frames.remote_settings.max_concurrent_streams == 7)
    for _ in range(21):
        client.frames.reset_stream(client.ask("/wait", flush=False).number)
    client.flush()
    client.until(lambda: client.closed)
    assert [error for _, error in client.goaways] == [ENHANCE_YOUR_CALM]
    assert not origin.requests

    client = Http2(proxy)
    out_of_place = b"\0\0\0\4\1\0\0\0\0"  # comes too late to change the verdict
    client.wire.send(b"\0\0\1\1\0\0\0\0\1\x82" + b"\0\0\0\x09\0\0\0\0\1" * 3 + out_of_place)
    client.until(lambda: client.closed)
    assert [error for _, error in client.goaways] == [ENHANCE_YOUR_CALM]
    for setting in ("resets", "header_frames"):
        proxy.wait_for_log(f"proxy.limits.{setting}")
        assert proxy.metric("tlsfarm_http2_connections_dismissed_total", reason=setting) == 1


def test_head_may_use_every_frame_that_the_limit_allows(proxy):
    client = Http2(proxy)
    stream = client.ask("/", flush=False)
    whole = client.frames.data_to_send()
    empty, last = b"\0\0\0\x09\0\0\0\0\1", b"\0\0\0\x09\4\0\0\0\1"
    client.wire.send(whole[:4] + b"\1" + whole[5:] + empty * 14 + last)
    assert client.finish(stream).status == 200


def test_http_1_after_choosing_h2_is_closed(proxy):
    connection = proxy.connect(proxy.lab.tls(alpn=["h2"]))
    connection.ask("GET", "/")
    assert b"HTTP/1.1" not in connection.reader.read()
