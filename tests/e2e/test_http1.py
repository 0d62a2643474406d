"""HTTP/1 between a client and an origin: what passes, what is added, and what is refused."""
import hashlib
import json
import os
import socket

import pytest

from harness.http1 import Cut, chunk


def describe(request):
    """Tells what arrived; or sends the raw reply that the request's X-Reply asks for."""
    if "X-Reply" in request.headers:
        request.send(json.loads(request.headers["X-Reply"]))
        if "X-Then" in request.headers:
            request.close(reset=request.headers["X-Then"] == "reset")
    else:
        request.reply(hashlib.sha256(request.body).hexdigest())


def scripted(reply, then=None):
    return {"X-Reply": json.dumps(reply), **({"X-Then": then} if then else {})}


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(describe)


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    return shared_lab.proxy(origin)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_connections_are_kept_alive_on_both_sides(proxy, origin, version):
    connection = proxy.connect(proxy.lab.tls(version))
    assert [connection.get(f"/{i}").status for i in range(5)] == [200] * 5
    assert len({request.connection_number for request in origin.requests[-5:]}) == 1


def test_origin_learns_who_asked_and_not_what_the_client_claims(proxy, origin):
    forged = ["X-Forwarded-For", "x-forwarded-proto", "X-Forwarded-Host", "Client-Cert",
              "Tlsfarm-Session", "Forwarded", "X_Forwarded_For", "Client_Cert", "Client-Cert-Chain"]
    proxy.get("/a?b=%20", {"Host": "LocalHost:8", "Via": "1.0 edge", "X-Mine": "kept",
                           **dict.fromkeys(forged, "forged")})
    seen = origin.requests[-1]
    assert "forged" not in repr(seen)
    assert seen.first_line == "GET /a?b=%20 HTTP/1.1"
    assert seen.headers["Host"] == seen.headers["X-Forwarded-Host"] == "localhost:8"
    assert seen.headers["X-Forwarded-For"] == "127.0.0.1"
    assert seen.headers["X-Forwarded-Proto"] == "https"
    assert seen.headers["Via"] == "1.0 edge, 1.1 tlsfarm"
    assert seen.headers["X-Mine"] == "kept"
    assert seen.headers["Tlsfarm-Session"]


def test_plain_listener_says_so(proxy, origin):
    proxy.connect_plain().get("/", {"Tlsfarm-Session": "forged"})
    assert origin.requests[-1].headers["X-Forwarded-Proto"] == "http"
    assert "Tlsfarm-Session" not in origin.requests[-1].headers


def test_hop_by_hop_fields_stay_on_their_hop(proxy, origin):
    reply = ("HTTP/1.1 200 OK\r\nConnection: x-inner\r\nX-Inner: 1\r\nKeep-Alive: timeout=1\r\n"
             "Content-Length: 0\r\n\r\n")
    response = proxy.get("/", {"Connection": "X-Hop, X-Forwarded-For, Host", "X-Hop": "1",
                               "Proxy-Connection": "keep-alive", **scripted(reply)})
    seen = origin.requests[-1].headers
    assert not any(name in seen for name in ("Connection", "X-Hop", "Proxy-Connection"))
    assert (seen["X-Forwarded-For"], seen["Host"]) == ("127.0.0.1", "localhost")
    assert not any(name in response.headers for name in ("Connection", "X-Inner", "Keep-Alive"))
    assert response.headers["Date"].endswith(" GMT")


@pytest.mark.parametrize("size", [0, 1, 16384, 3_000_000])
def test_bodies_arrive_whole_in_either_framing(proxy, size):
    body = os.urandom(size)
    chunks = b"".join(chunk(body[i:i + 70001]) for i in range(0, size, 70001)) + b"0\r\n\r\n"
    connection = proxy.connect()
    digest = hashlib.sha256(body).hexdigest()
    assert connection.request("POST", "/", body=body).text == digest
    assert connection.request("PUT", "/", {"Transfer-Encoding": "chunked"}, chunks).text == digest


def test_request_may_arrive_byte_by_byte(proxy, origin):
    connection = proxy.connect()
    for byte in (b"\r\nPURGE /x HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
                 b"3;a=b\r\nabc\r\n0\r\nX-Sum: 1\r\n\r\n"):
        connection.send(bytes([byte]))
    assert connection.response().text == hashlib.sha256(b"abc").hexdigest()
    assert (origin.requests[-1].method, origin.requests[-1].trailers["X-Sum"]) == ("PURGE", "1")


def test_pipelined_requests_are_answered_in_order(proxy):
    connection = proxy.connect()
    connection.send("".join(f"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3\r\n\r\n{i:03}"
                            for i in range(50)))
    for i in range(50):
        assert connection.response().text == hashlib.sha256(b"%03d" % i).hexdigest()


def test_trailers_pass_both_ways_but_cannot_forge_identity(proxy, origin):
    body = chunk("a") + b"0\r\nX-Sum: 1\r\nClient-Cert: :forged:\r\nX_Forwarded_For: forged\r\n\r\n"
    proxy.request("POST", "/", {"Transfer-Encoding": "chunked", "TE": "trailers"}, body)
    assert origin.requests[-1].trailers == [("X-Sum", "1")]
    assert origin.requests[-1].headers["TE"] == "trailers"
    reply = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n0\r\nX-Sum: 2\r\n\r\n"
    response = proxy.get("/", scripted(reply))
    assert (response.text, response.trailers) == ("b", [("X-Sum", "2")])


def test_http_1_0_client_needs_no_host_and_gets_no_chunks(proxy, origin):
    reply = ("HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
             "2\r\nhi\r\n0\r\n\r\n")
    connection = proxy.connect()
    connection.send(f"GET / HTTP/1.0\r\nX-Reply: {json.dumps(reply)}\r\n\r\n")
    response = connection.response()
    assert (response.status, response.text) == (200, "hi")
    assert "Transfer-Encoding" not in response.headers
    assert origin.requests[-1].headers["Host"] == "localhost"
    assert origin.requests[-1].headers["Via"] == "1.0 tlsfarm"


def test_http_1_0_client_may_ask_for_keep_alive(proxy):
    connection = proxy.connect()
    for _ in range(2):
        connection.send("GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
        response = connection.response()
        assert response.headers["Connection"] == "keep-alive" and response.body


def test_replies_without_a_body_leave_the_connection_in_step(proxy):
    connection = proxy.connect()
    assert connection.request("HEAD", "/").headers["Content-Length"] == "64"
    for status in (204, 304):
        reply = f"HTTP/1.1 {status} X\r\nContent-Length: 5\r\n\r\n"
        assert connection.get("/", scripted(reply)).status == status
    chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
    assert connection.request("HEAD", "/", scripted(chunked)).status == 200
    assert len(connection.get().body) == 64


def test_interim_replies_pass(proxy):
    connection = proxy.connect()
    connection.ask("GET", "/", scripted("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
                                        "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"))
    assert connection.response().headers["Link"] == "</a>"
    assert connection.response().status == 200


def test_whole_url_as_target_overrides_host(proxy, origin):
    proxy.get("https://a.test?q", {"Host": "b.test"})
    assert (origin.requests[-1].target, origin.requests[-1].headers["Host"]) == ("/?q", "a.test")


def test_client_that_half_closes_gets_its_reply(proxy):
    connection = proxy.connect_plain()
    connection.ask("GET", "/")
    connection.socket.shutdown(socket.SHUT_WR)
    assert len(connection.response().body) == 64
    assert connection.is_closed()


def test_close_delimited_reply_shows_whether_it_was_whole(lab):
    def until_close(request):
        request.send("HTTP/1.1 200 OK\r\n\r\npart")
        request.read()  # the client's byte says that it has the first part
        request.close(reset=request.path == "/reset")
    proxy = lab.proxy(lab.origin(until_close))

    def fetch(path, version):
        connection = proxy.connect_plain()
        connection.send(f"POST {path} HTTP/{version}\r\nHost: a\r\nContent-Length: 1\r\n\r\n")
        pieces = connection.response().pieces()
        first = next(pieces)
        connection.send("x")
        return first + b"".join(pieces)
    assert fetch("/whole", "1.1") == fetch("/whole", "1.0") == b"part"
    with pytest.raises(Cut):
        fetch("/reset", "1.1")
    with pytest.raises(ConnectionResetError):
        fetch("/reset", "1.0")


@pytest.mark.parametrize("rest", ["Content-Length: 9\r\n\r\nabc",
                                  "Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n",
                                  "Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\nzz\r\n"])
def test_reply_cut_short_is_not_passed_on_as_whole(proxy, rest):
    with pytest.raises(OSError):
        proxy.get("/", scripted("HTTP/1.1 200 OK\r\n" + rest, then="close"))


@pytest.mark.parametrize("reply", [
    "SSH-2.0-OpenSSH\r\n", "HTTP/1.1 20 OK\r\n\r\n", "HTTP/1.1 200 OK\r\nA: b\rC: d\r\n\r\n",
    "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked, chunked\r\n\r\n0\r\n\r\n",
    "HTTP/1.1 200 OK\r\nBad Name: 1\r\n\r\n", "HTTP/1.1 101 Up\r\nUpgrade: x\r\n\r\n"])
def test_malformed_reply_gives_502(proxy, reply):
    response = proxy.get("/", scripted(reply))
    assert response.status == 502
    assert response.headers["Proxy-Status"].startswith("tlsfarm; error=http_protocol_error")


def test_bytes_after_a_reply_never_answer_the_next_request(proxy):
    twice = "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na" * 2
    assert proxy.get("/", scripted(twice)).text == "a"
    assert len(proxy.get("/").body) == 64


POST = "POST /bad HTTP/1.1\r\nHost: localhost\r\n"
CHUNKED = POST + "Transfer-Encoding: chunked\r\n\r\n"
MALFORMED = {
    "length and chunked": POST + "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "chunked and length": POST + "Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n",
    "two lengths": POST + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    "listed length": POST + "Content-Length: 1, 1\r\n\r\na",
    "signed length": POST + "Content-Length: +1\r\n\r\na",
    "empty length": POST + "Content-Length:\r\n\r\n",
    "huge length": POST + "Content-Length: 99999999999999999999\r\n\r\n",
    "chunked twice": POST + "Transfer-Encoding: chunked\r\n" * 2 + "\r\n0\r\n\r\n",
    "chunked not last": POST + "Transfer-Encoding: chunked, gzip\r\n\r\n0\r\n\r\n",
    "almost chunked": POST + "Transfer-Encoding: xchunked\r\n\r\n0\r\n\r\n",
    "empty coding": POST + "Transfer-Encoding:\r\n\r\n",
    "chunked in 1.0": "POST /bad HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "space before colon": POST + "Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
    "space in name": POST + "A B: c\r\n\r\n",
    "empty name": POST + ": c\r\n\r\n",
    "no colon": POST + "Abc\r\n\r\n",
    "folded line": POST + "A: b\r\n c\r\n\r\n",
    "bare LF": POST + "A: b\nContent-Length: 1\r\n\r\na",
    "bare CR": POST + "A:\rContent-Length: 1\r\n\r\na",
    "NUL in value": POST + "A: b\0c\r\n\r\n",
    "bad chunk size": CHUNKED + "zz\r\n",
    "hex prefix in chunk size": CHUNKED + "0x1\r\na\r\n0\r\n\r\n",
    "huge chunk size": CHUNKED + "fffffffffffffffff\r\n",
    "LF after chunk size": CHUNKED + "1\na\r\n0\r\n\r\n",
    "LF in chunk extension": CHUNKED + '1;a="b\nc"\r\na\r\n0\r\n\r\n',
    "LF after chunk": CHUNKED + "1\r\na\n0\r\n\r\n",
    "overlong chunk": CHUNKED + "1\r\nabc\r\n0\r\n\r\n",
    "endless chunk extension": CHUNKED + "1;" + "a" * 9000,
    "length in trailers": CHUNKED + "0\r\nContent-Length: 1\r\n\r\n",
    "no host": "GET /bad HTTP/1.1\r\n\r\n",
    "two hosts": POST + "Host: b.test\r\n\r\n",
    "path in host": "GET /bad HTTP/1.1\r\nHost: localhost/a\r\n\r\n",
    "user in host": "GET /bad HTTP/1.1\r\nHost: a@localhost\r\n\r\n",
    "relative target": "GET bad HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "space in target": "GET /bad x HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "control in target": "GET /bad\x01 HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "no version": "GET /bad\r\n",
    "other protocol": "GET /bad RTSP/1.0\r\n\r\n",
    "binary": "\x16\x03\x01\x02",
}


@pytest.mark.parametrize("name", MALFORMED)
def test_malformed_request_gets_400_and_never_reaches_the_origin(proxy, origin, name):
    before = len(origin.requests)
    connection = proxy.connect()
    connection.send(MALFORMED[name] + "GET /smuggled HTTP/1.1\r\nHost: localhost\r\n\r\n")
    response = connection.response()
    assert response.status == 400 and response.text.startswith("400 Bad Request: ")
    assert connection.is_closed()
    proxy.get("/after")
    assert [request.path for request in origin.requests[before:]] == ["/after"]


@pytest.mark.parametrize("text, status", [
    ("CONNECT a.test:443 HTTP/1.1\r\nHost: a.test:443\r\n\r\n", 501),
    (POST + "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 501),
    ("GET / HTTP/3.0\r\nHost: localhost\r\n\r\n", 505),
    (POST + "Expect: magic\r\n\r\n", 417),
    (POST + "Via: " + "1.1 tlsfarm, " * 8 + "\r\n\r\n", 508)])
def test_what_is_not_served_gets_its_own_status(proxy, text, status):
    connection = proxy.connect()
    connection.send(text)
    assert connection.response().status == status


def test_max_forwards_counts_down_for_options_and_trace_alone(lab):
    origin = lab.origin(lambda request: request.reply(request.headers["Max-Forwards"]))
    proxy = lab.proxy(origin)
    assert [proxy.request(method, "/", {"Max-Forwards": 3}).text
            for method in ("OPTIONS", "TRACE", "GET")] == ["2", "2", "3"]
    assert [proxy.request(method, "/", {"Max-Forwards": 0}).status
            for method in ("OPTIONS", "TRACE")] == [200, 501]
    assert len(origin.requests) == 3
