"""Sites and routes: which origin a request reaches, and how its headers are changed."""
import socket

import pytest

from harness.client import Connection
from harness.waiting import PATIENCE


def named(name):
    return lambda request: request.reply(
        f"{name} {request.target}", headers={"Server": "secret", "X-Both": "origin"})


@pytest.fixture(scope="module")
def web(shared_lab):
    return shared_lab.origin(named("web"))


@pytest.fixture(scope="module")
def proxy(shared_lab, web):
    lab = shared_lab
    api, other = lab.origin(named("api")), lab.origin(named("other"))
    main = lab.site(
        web, hsts={"max_age": "1d", "include_subdomains": True}, redirect_to_https=True,
        request_headers={"set": {"X-Tier": "site"}, "remove": "x-debug"},
        response_headers={"remove": ["server"], "add": {"X-Both": "site"}},
        routes=[{"path": "/api/", "origins": api.url},
                {"path": "/api/v2/", "origins": other.url},
                {"path": "/.well-known/", "redirect_to_https": False,
                 "request_headers": {"set": {"x-tier": "route", "Host": "inner"}}}])
    partial = lab.site([], hosts=["b.test"], origins=None,
                       routes=[{"path": "/only/", "origins": api.url}])
    return lab.proxy(proxy={"sites": [main, lab.site(other, hosts=["*.x.test"]), partial]})


@pytest.mark.parametrize("target, answer", [
    ("/", "web /"), ("/api", "web /api"), ("/api/a?b=/../", "api /api/a?b=/../"),
    ("/api/v2/a", "other /api/v2/a"), ("/%61pi/a", "api /%61pi/a"),
    ("/a/../api/b?c", "api /api/b?c"), ("/api/../b", "web /b"), ("/api/%2e%2E/b", "web /b"),
    ("/./api/", "api /api/"), ("/../../api/.", "api /api/"),
    ("/api/a%2Fb;c//d", "api /api/a%2Fb;c//d"),
    ("/100%", "web /100%"), ("/a%2eb/.c", "web /a%2eb/.c")])
def test_longest_prefix_of_the_real_path_wins(proxy, target, answer):
    assert proxy.get(target).text == answer


@pytest.mark.parametrize("target", [
    "/api%2Fa", "//api/a", "/a/..%2Fapi/b", "/api/..%2fb", "/api/..;/b", "/api;x/b",
    "/a\\..\\api/b", "/api/..%5cb", "/api//v2/a"])
def test_path_that_origins_would_route_differently_is_refused(proxy, target):
    assert proxy.get(target).status == 400


def test_host_picks_the_site(proxy):
    assert proxy.get("/", {"Host": "W.x.test.:1"}).text == "other /"
    assert proxy.get("/", {"Host": "unknown.test"}).text == "web /"
    assert proxy.get("/", {"Host": "unknown.test"}, host="w.x.test").text == "other /"
    assert proxy.get("/only/", host="b.test").text == "api /only/"
    assert proxy.get("/else", host="b.test").status == 404


def test_headers_are_edited_by_the_site_and_then_the_route(proxy, web):
    response = proxy.get("/", {"X-Tier": "client", "X-Debug": "1"})
    assert web.requests[-1].headers["X-Tier"] == "site"
    assert "X-Debug" not in web.requests[-1].headers
    assert "Server" not in response.headers
    assert response.headers.all("X-Both") == ["origin", "site"]

    assert "Server" not in proxy.get("/.well-known/a", {"X-Debug": "1"}).headers
    seen = web.requests[-1].headers
    assert (seen["X-Tier"], seen["Host"], "X-Debug" in seen) == ("route", "inner", False)


def test_plain_http_is_redirected_and_only_tls_gets_hsts(proxy):
    plain = proxy.connect_plain()
    response = plain.get("/a?b")
    assert (response.status, response.headers["Location"]) == (301, "https://localhost/a?b")
    direct = plain.request("POST", "/", {"Host": f"localhost:{proxy.plain_port}"})
    assert (direct.status, direct.headers["Location"]) == (308, proxy.url + "/")
    exempt = plain.get("/.well-known/a")
    assert exempt.status == 200 and "Strict-Transport-Security" not in exempt.headers
    assert proxy.get().headers["Strict-Transport-Security"] == "max-age=86400; includeSubDomains"


V2 = b"\r\n\r\n\0\r\nQUIT\n"
V2_INET = b"\xc0\0\2\7\xc0\0\2\1\x30\x39\1\xbb"


@pytest.fixture(scope="module")
def relayed(shared_lab, web):
    proxy = shared_lab.proxy(web, start=False)
    for listener in proxy.config["proxy"]["listen"]:
        listener.update(proxy_protocol_from="127.0.0.0/31", forwarded_for_from="192.0.2.8")
    return proxy.start()


@pytest.mark.parametrize("header, client", [
    (b"PROXY TCP4 192.0.2.7 192.0.2.1 12345 443\r\n", "192.0.2.7"),
    (b"PROXY TCP6 2001:db8::7 ::1 12345 443\r\n", "2001:db8::7"),
    (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
    (V2 + b"\x21\x11\0\x0c" + V2_INET, "192.0.2.7"),
    (V2 + b"\x21\x11\0\x11" + V2_INET + b"\xee\0\2hi", "192.0.2.7"),
    (V2 + b"\x20\0\0\0", "127.0.0.1")])
def test_proxy_header_names_the_client(relayed, web, header, client):
    """Byte by byte, and corked into one segment with the hello."""
    for pieces in ([bytes([byte]) for byte in header], [header]):
        with Connection(relayed.port) as raw:
            raw.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, len(pieces) == 1)
            for piece in pieces:
                raw.send(piece)
            with Connection(raw.socket.dup(), relayed.lab.context) as secure:
                secure.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
                assert secure.get("/", {"X-Forwarded-For": "forged"}).status == 200
        assert web.requests[-1].headers["X-Forwarded-For"] == client


def test_only_listed_sources_send_proxy_headers_and_they_must(relayed, web):
    before = len(web.requests)
    unannounced = relayed.connect_plain()
    unannounced.ask("GET", "/")
    assert unannounced.is_closed()
    assert relayed.metric("tlsfarm_proxy_protocol_errors_total") == 1

    def stranger(preamble):
        dialled = socket.create_connection(
            ("127.0.0.1", relayed.plain_port), PATIENCE, ("127.0.0.2", 0))
        with Connection(dialled, preamble=preamble) as connection:
            return connection.get().status
    assert stranger(b"PROXY TCP4 192.0.2.7 192.0.2.1 1 2\r\n") == 400
    assert len(web.requests) == before
    assert stranger(b"") == 200


def test_trusted_http_proxy_keeps_its_forwarded_for(relayed, web):
    relayed.get("/", {"X-Forwarded-For": "198.51.100.1"},
                preamble=b"PROXY TCP4 192.0.2.8 192.0.2.1 1 2\r\n")
    assert web.requests[-1].headers["X-Forwarded-For"] == "198.51.100.1, 192.0.2.8"
