"""Origin pools: choosing, retrying, health, names and TLS."""
import contextlib
import socket
import ssl
import threading

import pytest

from harness.certs import Authority
from harness.http2 import Http2
from harness.netns import Network
from harness.waiting import PATIENCE, wait_until


def named(name):
    return lambda request: request.reply(name)


def states(proxy):
    return {origin["address"]: origin["state"] for origin in proxy.status()["origins"]}


def test_dead_origin_gives_502_and_is_used_again_at_once(lab):
    port = lab.port()
    proxy = lab.proxy(f"http://127.0.0.1:{port}")
    for _ in range(5):
        response = proxy.get()
        assert response.status == 502
    assert response.headers["Proxy-Status"].startswith("tlsfarm; error=connection_refused")
    lab.origin(where=port)
    assert proxy.get().status == 200
    proxy.wait_for_log("answers again")
    assert proxy.log.count("Connection refused") == 1


def test_slow_origin_gives_504_and_is_asked_once(lab):
    def stall(request):
        if request.path == "/body":
            request.head(headers={"Content-Length": 5})
        request.wait_for_close()
    origins = [lab.origin(stall), lab.origin(stall)]
    proxy = lab.proxy(origins, site={"pool": {"response_timeout": "500ms"}})
    response = proxy.get()
    assert response.status == 504
    assert "error=http_response_timeout" in response.headers["Proxy-Status"]
    assert sum(len(origin.requests) for origin in origins) == 1
    with pytest.raises(OSError):
        proxy.get("/body")


def test_origin_that_never_accepts_times_out(lab):
    with socket.create_server(("127.0.0.1", lab.port()), backlog=0) as full:
        with socket.create_connection(full.getsockname()):
            proxy = lab.proxy("http://%s:%d" % full.getsockname(),
                              site={"pool": {"connect_timeout": "100ms"}})
            assert "error=connection_timeout" in proxy.get().headers["Proxy-Status"]


def test_request_on_a_connection_that_closes_is_repeated_only_if_harmless(lab):
    used = set()

    def once_per_connection(request):
        if request.connection_number in used:
            request.read()
            return request.close()
        used.add(request.connection_number)
        request.reply()
    origin = lab.origin(once_per_connection)
    proxy = lab.proxy(origin, workers=1)  # each worker has its own origin connections
    assert [proxy.get(path).status for path in ("/first", "/again")] == [200, 200]
    assert origin.count("/again") == 2
    assert proxy.request("POST", "/pay", body="1").status == 502
    assert origin.count("/pay") == 1


def test_failed_connect_is_tried_elsewhere_even_for_a_post(lab):
    dead, live = lab.address(), lab.origin(lambda request: request.reply(request.body))
    proxy = lab.proxy([f"http://{dead}", live], site={"pool": {"failure_pause": "1h"}})
    assert [proxy.request("POST", "/", body=str(i)).text for i in range(10)] == list("0123456789")
    assert states(proxy) == {dead: "down", live.address: "up"}
    assert proxy.metric("tlsfarm_origin_retries_total") == 3
    assert proxy.metric("tlsfarm_origin_up", origin=dead) == 0


def test_requests_go_to_the_origin_with_the_fewest(lab):
    done = threading.Event()

    def answer(name):
        return lambda request: request.reply(
            name if request.path == "/" else str(done.wait(PATIENCE)))
    origins = {name: lab.origin(answer(name)) for name in "ab"}
    proxy = lab.proxy(list(origins.values()), workers=1)  # each worker takes its own turns
    assert sorted(proxy.get().text for _ in range(6)) == list("aaabbb")
    proxy.connect().ask("GET", "/hold")
    busy = wait_until(lambda: [name for name in origins if origins[name].count("/hold")])
    assert {proxy.get().text for _ in range(6)} == set("ab") - set(busy)
    done.set()


def test_pools_that_are_asked_by_turns_each_use_all_their_origins(lab):
    a, b, c = (lab.origin(named(name)) for name in "abc")
    proxy = lab.proxy([a, b], site={"routes": [{"path": "/c", "origins": c.url}]}, workers=1)
    assert "".join(proxy.get(path).text for path in ["/", "/c"] * 4) == "acbcacbc"


def test_health_checks_take_an_origin_out_and_back_and_survive_a_reload(lab):
    healthy = {"a": True, "b": True}

    def answer(name):
        return lambda request: request.reply(
            name, 200 if request.path != "/health" or healthy[name] else 503)
    a, b = lab.origin(answer("a")), lab.origin(answer("b"))
    proxy = lab.proxy([a, b], site={"pool": {"health": {"path": "/health", "interval": "50ms",
                                                        "timeout": "10s"}}})
    healthy["a"] = False
    wait_until(lambda: states(proxy)[a.address] == "down")
    assert proxy.reload().status == 200
    assert {proxy.get().text for _ in range(6)} == {"b"}
    assert proxy.wait_for_log("fails its health check: status 503") == 1
    healthy["b"] = False
    wait_until(lambda: proxy.get().status == 503)
    healthy["a"] = True
    wait_until(lambda: proxy.get().text == "a")


def test_idle_origin_connections_are_closed_in_time(lab):
    origin = lab.origin()
    assert lab.proxy(origin, site={"pool": {"idle_timeout": "50ms"}}).get().status == 200
    wait_until(lambda: not origin.open_connections)


def test_unix_and_ipv6_origins(lab):
    lab.origin(named("unix"), where=str(lab.folder / "o.sock"))
    assert lab.proxy("unix:o.sock").get().text == "unix"
    with contextlib.closing(socket.socket(socket.AF_INET6)) as probe:
        try:
            probe.bind(("::1", 0))
        except OSError:
            pytest.skip("no IPv6 on loopback")
    assert lab.proxy(lab.origin(named("six"), where=("::1", lab.port()))).get().text == "six"


def test_https_origin_is_verified(lab):
    inside = Authority(lab.folder, "inside")
    served, ours = inside.issue("app.internal"), inside.issue("proxy")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(served.cert, served.key)
    context.load_verify_locations(inside.cert)
    context.verify_mode = ssl.CERT_OPTIONAL
    origin = lab.origin(lambda request: request.reply(
        request.body or str(bool(request.socket.getpeercert()))), tls=context)
    trusted = {"ca": inside.cert, "server_name": "app.internal"}
    pools = {"/good": trusted, "/mutual": {**trusted, "cert": ours.cert, "key": ours.key},
             "/unchecked": {"insecure_skip_verify": True}, "/other-name": {"ca": inside.cert},
             "/other-ca": {**trusted, "ca": lab.ca.cert}}
    proxy = lab.proxy(origin, workers=1, site={
        "routes": [{"path": path, "pool": pool} for path, pool in pools.items()]})

    assert [proxy.get(path).text for path in ("/good", "/mutual", "/unchecked")] == [
        "False", "True", "False"]
    assert proxy.request("POST", "/good", body=bytes(500_000)).body == bytes(500_000)
    assert origin.connection_count == 3
    for path in ("/other-name", "/other-ca", "/system-cas"):
        assert "error=tls_" in proxy.get(path).headers["Proxy-Status"]
    assert len(origin.requests) == 4


def test_origin_name_is_followed_and_its_last_address_kept(lab):
    net = Network(lab)
    proxy = net.proxy("http://app.test:8080", start=False,
                      site={"pool": {"resolve_interval": "50ms"}})
    for number in (2, 3):
        listener = proxy.host.socket()
        listener.bind((f"127.0.0.{number}", 8080))
        listener.listen()
        lab.origin(named(str(number)), where=listener)

    def answers(*numbers):
        proxy.host.set_names({"app.test": [f"127.0.0.{number}" for number in numbers]})
    answers()
    proxy.start()
    assert "error=dns_error" in proxy.get().headers["Proxy-Status"]
    for numbers in ((2,), (2, 3), (3,)):
        answers(*numbers)
        wait_until(lambda: set(states(proxy)) == {f"127.0.0.{one}:8080" for one in numbers})
        assert {int(proxy.get().text) for _ in range(4)} == set(numbers)
    failures = proxy.log.count("keeping its last addresses")
    answers()
    wait_until(lambda: proxy.log.count("keeping its last addresses") > failures)
    assert proxy.get().text == "3"


def test_request_finds_the_one_live_origin_among_many_that_refuse(lab):
    dead = [f"http://{lab.address()}" for _ in range(7)]
    proxy = lab.proxy([*dead, lab.origin()], site={"pool": {"max_failures": 0}})
    assert {proxy.get().status for _ in range(8)} == {200}


def test_request_that_kills_origins_reaches_only_as_many_as_it_may_try(lab):
    origins = [lab.origin(lambda request: request.close()) for _ in range(4)]
    assert lab.proxy(origins, site={"pool": {"tries": 2}}).get().status == 502
    assert sum(len(origin.requests) for origin in origins) == 2


@pytest.mark.parametrize("headers, body", [
    ({"Authorization": "NTLM TlRMTVNTUAAD"}, None), ({"Authorization": "negotiate YII="}, None),
    ({}, "GET /admin HTTP/1.1\r\nHost: localhost\r\n\r\n")])
def test_connection_that_one_client_may_have_marked_serves_no_other(lab, headers, body):
    origin = lab.origin()
    proxy = lab.proxy(origin, workers=1)
    assert proxy.request("GET", "/", headers, body).status == 200
    assert [proxy.get("/", {"Authorization": "Basic eDp5"}).status for _ in range(2)] == [200, 200]
    assert [request.connection_number for request in origin.requests] == [1, 2, 2]


def test_idle_connection_is_closed_before_the_time_that_its_origin_announced(lab):
    origin = lab.origin(lambda request: request.reply(headers={"Keep-Alive": "max=9, timeout=1"}))
    assert lab.proxy(origin, site={"pool": {"idle_timeout": "1h"}}).get().status == 200
    wait_until(lambda: not origin.open_connections)


def test_health_check_reads_past_interim_replies(lab):
    def hints_first(request):
        request.send("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n")
    origin = lab.origin(hints_first)
    health = {"path": "/up", "interval": "10ms", "timeout": "20s"}
    proxy = lab.proxy(origin, site={"pool": {"health": health}})
    wait_until(lambda: origin.count("/up") > 3)
    assert states(proxy) == {origin.address: "up"}


def test_origin_that_a_reload_adds_gets_nothing_before_it_passes(lab):
    may_pass = threading.Event()
    old = lab.origin(named("old"))
    new = lab.origin(lambda request: request.reply(
        "new", 503 if request.path == "/up" and not may_pass.is_set() else 200))
    health = {"path": "/up", "interval": "50ms", "timeout": "10s", "fall": 100}
    proxy = lab.proxy(old, site={"pool": {"health": health}})
    wait_until(lambda: states(proxy)[old.address] == "up")
    proxy.site["origins"].append(new.url)
    assert proxy.reload().status == 200
    assert {proxy.get().text for _ in range(6)} == {"old"}
    may_pass.set()
    wait_until(lambda: proxy.get().text == "new")


def test_origin_that_has_not_yet_passed_serves_when_no_other_can(lab):
    origin = lab.origin(lambda request: request.wait_for_close() if request.path == "/up"
                        else request.reply("hello"))
    proxy = lab.proxy(origin, site={"pool": {"health": {"path": "/up", "timeout": "60s"}}})
    assert proxy.get().text == "hello"


@pytest.mark.parametrize("method, status, stray", [
    ("GET", 204, "late body"), ("HEAD", 200, "late body"), ("GET", 200, "\r\n"),
    ("GET", 200, "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n")])
def test_stray_bytes_that_cross_the_next_request_cost_only_a_retry(lab, method, status, stray):
    def late(request):
        if request.path == "/next" and request.connection_number == 1:
            request.send(stray)
        request.reply("" if request.path == "/" else "next", status if request.path == "/" else 200)
    origin = lab.origin(late)
    proxy = lab.proxy(origin, site={"pool": {"max_failures": 1}}, workers=1)
    assert proxy.request(method, "/").status == status
    assert proxy.get("/next").text == "next"
    assert origin.count("/next") == 2 and "is down" not in proxy.log


@pytest.mark.parametrize("reply", [
    "HTTP/1.1 200 OK\nA : b\nContent-Length: 2\nContent-Length: 2\n\nhi",
    "HTTP/1.1 103 Hints\n\nHTTP/1.1 200 OK\r\nA: b\r\nContent-Length: 2\r\n\r\nhi",
    "HTTP/1.1 200 OK\r\nA: b\r\nTransfer-Encoding: chunked\r\n\r\n2\nhi\n0\r\n\r\n",
    "HTTP/1.1 204 OK\r\nA: b\r\nContent-Length: 2\r\n\r\n"])
def test_untidy_reply_comes_out_clean_and_ends_its_connection(lab, reply):
    origin = lab.origin(lambda request: request.send(reply))
    client = Http2(lab.proxy(origin, workers=1))
    for _ in range(2):
        stream = client.get()
        assert stream.headers["a"] == "b" and stream.text == ("" if "204" in reply else "hi")
    assert origin.connection_count == 2
