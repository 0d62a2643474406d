"""Odd but ordinary messages, through nginx, HAProxy and tlsfarm. What both of the others pass must
pass here too, unless the manual says why it does not."""
import pathlib
import re
import urllib.parse

import pytest

from harness import peers
from harness.client import Connection
from harness.http2 import Http2

MANUAL = " ".join(word for page in ("docs/internals/http.md", "docs/guides/origins.md")
                  for word in (pathlib.Path(__file__).parents[2] / page).read_text().split())

OK = "HTTP/1.1 200 OK\r\n"
SIZED = "Content-Length: 2\r\n\r\nhi"
CODED = "Transfer-Encoding: chunked\r\n\r\n"
CHUNKS = "2\r\nhi\r\n0\r\n\r\n"

# Each means "hi", with a status below 400 or over 599.
REPLIES = {
    "plain": OK + SIZED,
    "bare LF": "HTTP/1.1 200 OK\nContent-Length: 2\n\nhi",
    "mixed line ends": OK + "A: b\nContent-Length: 2\r\n\nhi",
    "bare CR in a value": OK + "A: b\rc\r\n" + SIZED,
    "two CRs": OK + "A: b\r\r\n" + SIZED,
    "empty line first": "\r\n" + OK + SIZED,
    "no reason": "HTTP/1.1 200\r\n" + SIZED,
    "empty reason": "HTTP/1.1 200 \r\n" + SIZED,
    "Latin-1 reason": "HTTP/1.1 200 Tr\xe8s bien\r\n" + SIZED,
    "control in the reason": "HTTP/1.1 200 O\x01K\r\n" + SIZED,
    "spaces in the status line": "HTTP/1.1  200  OK\r\n" + SIZED,
    "tab before the reason": "HTTP/1.1 200\tOK\r\n" + SIZED,
    "substatus": "HTTP/1.1 200.1 OK\r\n" + SIZED,
    "status 299": "HTTP/1.1 299 Fine\r\n" + SIZED,
    "status 999": "HTTP/1.1 999 Denied\r\n" + SIZED,
    "HTTP/1.0": "HTTP/1.0 200 OK\r\n\r\nhi",
    "HTTP/1.2": "HTTP/1.2 200 OK\r\n" + SIZED,
    "HTTP/2.0": "HTTP/2.0 200 OK\r\n" + SIZED,
    "unasked 100": "HTTP/1.1 100 Continue\r\n\r\n" + OK + SIZED,
    "until close": OK + "\r\nhi",
    "same length twice": OK + "Content-Length: 2\r\n" + SIZED,
    "listed length": OK + "Content-Length: 2, 2\r\n\r\nhi",
    "padded length": OK + "Content-Length: \t002 \r\n\r\nhi",
    "bytes past the length": OK + SIZED + "\r\n",
    "space before a colon": OK + "A : b\r\nContent-Length : 2\r\n\r\nhi",
    "no space after a colon": OK + "Content-Length:2\r\n\r\nhi",
    "empty value": OK + "A:\r\n" + SIZED,
    "folded value": OK + "A: b\r\n\tc\r\n" + SIZED,
    "UTF-8 value": OK + "A: \xc3\xa9\r\n" + SIZED,
    "control in a value": OK + "A: b\x01\x1b\x7fc\r\n" + SIZED,
    "NUL in a value": OK + "A: b\0c\r\n" + SIZED,
    "odd token as a name": OK + "A_b.c!: d\r\n" + SIZED,
    "space in a name": OK + "A b: c\r\n" + SIZED,
    "bracket in a name": OK + "A[b]: c\r\n" + SIZED,
    "no colon": OK + "Abc\r\n" + SIZED,
    "many fields": OK + "A: b\r\n" * 90 + SIZED,
    "odd Connection": OK + "Connection: , Keep-Alive,\tclose\r\n" + SIZED,
    "unasked Upgrade": OK + "Upgrade: h2,h2c\r\nConnection: Upgrade\r\n" + SIZED,
    "chunked": OK + CODED + CHUNKS,
    "chunked in capitals": OK + "Transfer-Encoding: CHUNKED\r\n\r\n" + CHUNKS,
    "chunked and a space": OK + "Transfer-Encoding: chunked \r\n\r\n" + CHUNKS,
    "chunked and a tab": OK + "Transfer-Encoding: chunked\t\r\n\r\n" + CHUNKS,
    "chunked twice": OK + "Transfer-Encoding: chunked\r\n" + CODED + CHUNKS,
    "chunked and a length": OK + "Content-Length: 2\r\n" + CODED + CHUNKS,
    "chunked in HTTP/1.0": "HTTP/1.0 200 OK\r\n" + CODED + CHUNKS,
    "identity coding": OK + "Transfer-Encoding: identity\r\n" + SIZED,
    "chunks with bare LF": OK + CODED + "2\nhi\n0\n\n",
    "padded chunk size": OK + CODED + "0002  \r\nhi\r\n0 \r\n\r\n",
    "empty chunk extension": OK + CODED + "2;\r\nhi\r\n0\r\n\r\n",
    "odd chunk extension": OK + CODED + "2;a=b/c d\r\nhi\r\n0\r\n\r\n",
    "trailers": OK + CODED + "2\r\nhi\r\n0\r\nA: b\r\n\r\n",
    "trailers with bare LF": OK + CODED + "2\r\nhi\r\n0\r\nA: b\n\n",
    "length in trailers": OK + CODED + "2\r\nhi\r\n0\r\nContent-Length: 2\r\n\r\n",
    "no line after the last chunk": OK + CODED + "2\r\nhi\r\n0\r\n",
}

HOST = "Host: localhost\r\n"
POST = "POST / HTTP/1.1\r\n" + HOST


def posting(target):
    return f"POST {target} HTTP/1.1\r\n" + HOST + SIZED


# Each sends "hi".
REQUESTS = {
    "plain": POST + SIZED,
    "empty line first": "\r\n" + POST + SIZED,
    "bare LF first": "\n" + POST + SIZED,
    "bare LF": "POST / HTTP/1.1\nHost: localhost\nContent-Length: 2\n\nhi",
    "spaces in the request line": "POST  /  HTTP/1.1\r\n" + HOST + SIZED,
    "space after the version": "POST / HTTP/1.1 \r\n" + HOST + SIZED,
    "HTTP/1.0 with no host": "POST / HTTP/1.0\r\n" + SIZED,
    "HTTP/1.2": "POST / HTTP/1.2\r\n" + HOST + SIZED,
    "unknown method": "VERSION-CONTROL / HTTP/1.1\r\n" + HOST + SIZED,
    "GET with a body": "GET / HTTP/1.1\r\n" + HOST + SIZED,
    "whole URL": posting("http://localhost/a"),
    "whole URL with no path": posting("HTTP://localhost?a"),
    "UTF-8 target": posting("/\xc3\xa9?\xc3\xa9"),
    "unescaped target": posting('/a|b^[c]{d}?e="<f>"\\`'),
    "stray percent in the query": posting("/?a=100%"),
    "dots and slashes": posting("//a/./b/../c;d"),
    "fragment": posting("/a#b"),
    "long target": posting("/" + "a" * 7000),
    "host with a final dot": "POST / HTTP/1.1\r\nHost: LOCALHOST.:80\r\n" + SIZED,
    "host with an empty port": "POST / HTTP/1.1\r\nHost: localhost:\r\n" + SIZED,
    "host with an underscore": "POST / HTTP/1.1\r\nHost: my_app\r\n" + SIZED,
    "IPv6 host": "POST / HTTP/1.1\r\nHost: [::1]:80\r\n" + SIZED,
    "IPv6 host with a zone": "POST / HTTP/1.1\r\nHost: [fe80::1%25eth0]\r\n" + SIZED,
    "host that is no name": "POST / HTTP/1.1\r\nHost: a:b\r\n" + SIZED,
    "same host twice": POST + HOST + SIZED,
    "same length twice": POST + "Content-Length: 2\r\n" + SIZED,
    "padded length": POST + "Content-Length: 002 \r\n\r\nhi",
    "empty value": POST + "A:\r\n" + SIZED,
    "tabs around a value": POST + "A:\tb\t\r\n" + SIZED,
    "UTF-8 value": POST + "A: \xc3\xa9\r\n" + SIZED,
    "control in a value": POST + "Cookie: a=\x01\x7f\r\n" + SIZED,
    "underscore in a name": POST + "A_b: c\r\n" + SIZED,
    "space before a colon": POST + "A : b\r\n" + SIZED,
    "folded value": POST + "A: b\r\n c\r\n" + SIZED,
    "long cookie": POST + "Cookie: a=" + "b" * 7000 + "\r\n" + SIZED,
    "odd Connection": POST + "Connection: ,TE,\tkeep-alive\r\nTE: gzip\r\n" + SIZED,
    "upgrade to h2c": POST + "Connection: Upgrade\r\nUpgrade: h2c\r\n" + SIZED,
    "Expect in capitals": POST + "Expect: 100-Continue\r\n" + SIZED,
    "Expect twice": POST + "Expect: 100-continue\r\n" * 2 + SIZED,
    "empty Expect": POST + "Expect:\r\n" + SIZED,
    "unknown Expect": POST + "Expect: magic\r\n" + SIZED,
    "chunked in capitals": POST + "Transfer-Encoding: Chunked\r\n\r\n" + CHUNKS,
    "chunked and a length": POST + "Content-Length: 2\r\n" + CODED + CHUNKS,
    "identity coding": POST + "Transfer-Encoding: identity\r\n" + SIZED,
    "chunk extensions": POST + CODED + '2;a=b;c="d"\r\nhi\r\n0\r\n\r\n',
    "padded chunk size": POST + CODED + "2 \r\nhi\r\n0\r\n\r\n",
    "chunks with bare LF": POST + CODED + "2\nhi\n0\n\n",
    "trailers": POST + CODED + "2\r\nhi\r\n0\r\nA: b\r\n\r\n",
}

HTTP2_FIELDS = {
    "plain": [],
    "space after a value": [("user-agent", "app/1 ")],
    "tab before a value": [("a", "\tb")],
    "blank value": [("a", " ")],
    "UTF-8 value": [("a", "\xe9")],
    "control in a value": [("cookie", "a=\x01")],
    "split and empty cookies": [("cookie", "a=1"), ("cookie", ""), ("cookie", "b=2")],
    "host beside the authority": [("host", "localhost")],
    "same length twice": [("content-length", "2")] * 2,
    "TE": [("te", "trailers")],
    "TE with a coding": [("te", "gzip")],
    "Connection": [("connection", "keep-alive")],
}

# What is refused on purpose, and the manual's words for it.
REFUSED = {
    ("reply", "chunked and a length"): "A response with a length beside `Transfer-Encoding`",
    ("request", "bare LF first"): "a bare CR or LF",
    ("request", "bare LF"): "a bare CR or LF",
    ("request", "chunks with bare LF"): "a bare CR or LF",
    ("request", "spaces in the request line"): "extra blanks in the request line",
    ("request", "padded chunk size"): "after a chunk's size",
    ("request", "IPv6 host with a zone"): "A `Host` that is not a name or an address",
    ("request", "host that is no name"): "A `Host` that is not a name or an address",
    ("request", "control in a value"): "A control character in a request's header",
    ("http2", "control in a value"): "A control character in a request's header",
    ("request", "unknown Expect"): "An `Expect` other than `100-continue`",
}


def answer(request):
    if request.path.startswith("/reply/"):
        request.send(REPLIES[urllib.parse.unquote(request.path[7:])].encode("latin-1"))
    else:
        request.reply(request.body, headers={"Connection": "close"})
    request.close()


@pytest.fixture(scope="module")
def fronts(shared_lab):
    origin = shared_lab.origin(answer)
    return (shared_lab.proxy(origin), peers.nginx(shared_lab, origin),
            peers.haproxy(shared_lab, origin))


def says_hi(front, text):
    try:
        with Connection(front.plain_port) as connection:
            connection.send(text.encode("latin-1"))
            while (response := connection.response()).status < 200:
                pass
            return not 400 <= response.status < 600 and response.body == b"hi"
    except (ConnectionError, ValueError):
        return False


def passes_reply(front, name):
    return says_hi(front, f"GET /reply/{urllib.parse.quote(name)} HTTP/1.1\r\n{HOST}\r\n")


def passes_request(front, name):
    return says_hi(front, REQUESTS[name])


def passes_http2(front, name):
    client = Http2(front)
    with client.wire:
        stream = client.ask("/", HTTP2_FIELDS[name], "POST", end=False, flush=False)
        client.upload(stream, "hi")
        client.until(lambda: stream.ended or stream.reset is not None or client.closed)
        return stream.body == b"hi"


KINDS = {"reply": (REPLIES, passes_reply), "request": (REQUESTS, passes_request),
         "http2": (HTTP2_FIELDS, passes_http2)}


@pytest.mark.parametrize("kind, name", [(kind, name) for kind in KINDS for name in KINDS[kind][0]])
def test_what_nginx_and_haproxy_pass_passes_here(fronts, kind, name):
    ours, *theirs = (KINDS[kind][1](front, name) for front in fronts)
    if name == "plain":
        assert all(theirs), "the comparison itself is broken"
    if (kind, name) in REFUSED:
        assert not ours and REFUSED[kind, name] in MANUAL
    else:
        assert ours or not all(theirs)


def test_nginx_as_the_origin_compresses_with_the_setting_that_the_manual_names(lab):
    page = "gzip on; default_type text/html; return 200 " + "text" * 50
    setting = re.search(r"`(gzip_proxied \w+)`", MANUAL)[1]
    origin = peers.nginx_serving(
        lab, f"location /without {{ {page}; }} location /with {{ {setting}; {page}; }}")
    proxy = lab.proxy(f"http://127.0.0.1:{origin.plain_port}")
    assert [proxy.get(path, {"Accept-Encoding": "gzip"}).headers.get("Content-Encoding")
            for path in ("/without", "/with")] == [None, "gzip"]
