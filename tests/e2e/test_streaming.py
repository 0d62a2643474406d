"""Whatever is more than a request and then its reply: tunnels, event streams, and slow sides."""
import asyncio
import contextlib
import os
import re
import socket
import subprocess
import threading

import pytest
import websockets

from harness.http1 import chunk
from harness.http2 import Http2
from harness.node import SANITIZED
from harness.waiting import PATIENCE, wait_until

UPGRADE = {"Connection": "keep-alive, Upgrade", "Upgrade": "websocket"}
GIB = 1 << 30


def test_websocket_client_talks_to_a_websocket_server(lab):
    port = lab.port()
    proxy = lab.proxy(f"http://127.0.0.1:{port}")

    async def echo(peer):
        async for message in peer:
            await peer.send(message)

    async def talk():
        async with websockets.serve(echo, "127.0.0.1", port, max_size=None):
            async with websockets.connect(f"wss://127.0.0.1:{proxy.port}/chat", ssl=lab.context,
                                          max_size=None, compression=None) as peer:
                for message in ("hello", os.urandom(2_000_000), "bye"):
                    await peer.send(message)
                    assert await peer.recv() == message
            assert peer.close_code == 1000
    asyncio.run(asyncio.wait_for(talk(), PATIENCE))


def test_tunnel_opens_only_after_101(lab):
    def answer(request):
        if request.path != "/yes":
            return request.reply(request.headers.get("Upgrade", "none"))
        request.send("HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nfirst ")
        request.send(request.reader.read().upper())
        request.close()
    origin = lab.origin(answer)
    proxy = lab.proxy(origin)

    refused = proxy.connect_plain()
    assert refused.get("/no", UPGRADE).text == "websocket"
    assert refused.get("/next").text == "none"
    assert origin.requests[-1].headers["Via"] == "1.1 tlsfarm"
    assert refused.get("/no", {**UPGRADE, "Upgrade": "h2c"}).text == "none"

    accepted = proxy.connect_plain()
    accepted.ask("GET", "/yes", UPGRADE)
    accepted.send("sent early")
    assert accepted.response().headers["Upgrade"] == "websocket"
    accepted.socket.shutdown(socket.SHUT_WR)
    assert accepted.reader.read() == b"first SENT EARLY"


@pytest.mark.parametrize("offer", ['websocket", h2c', '"a, h2c, b"', "websocket h2c", "a;h2c"])
def test_upgrade_that_could_hide_http2_is_not_passed_on(lab, offer):
    proxy = lab.proxy(lab.origin(lambda request: request.reply(request.headers.get("Upgrade", ""))))
    assert proxy.get("/", {**UPGRADE, "Upgrade": offer}).text == ""


def test_origin_may_switch_only_to_a_protocol_that_was_offered(lab):
    def switch(request):
        request.head(101, {"Connection": "upgrade", "Upgrade": request.path[1:]})
        request.wait_for_close()
    proxy = lab.proxy(lab.origin(switch))
    offer = {**UPGRADE, "Upgrade": "chat/2, websocket"}
    statuses = [proxy.connect().get(path, offer).status for path in ("/WebSocket", "/chat", "/h2c")]
    assert statuses == [101, 101, 502]


@pytest.mark.parametrize("switches_early", [False, True])
@pytest.mark.parametrize("framing, first, rest", [
    ({"Content-Length": 2}, "{", "}"),
    ({"Transfer-Encoding": "chunked"}, chunk("{"), chunk("}") + b"0\r\n\r\n")])
def test_upgrade_follows_a_request_with_a_body(lab, framing, first, rest, switches_early):
    """As `docker exec` asks."""
    has_head = threading.Event()

    def attach(request):
        assert request.headers["Upgrade"] == "tcp"
        if not switches_early:
            has_head.set()
            request.read()
        request.head(101, {"Connection": "Upgrade", "Upgrade": "tcp"})
        has_head.set()
        request.send(request.body + request.reader.read().upper())
        request.close()
    connection = lab.proxy(lab.origin(attach)).connect_plain()
    connection.ask("POST", "/exec", {"Connection": "Upgrade", "Upgrade": "tcp", **framing}, first)
    wait_until(lambda: has_head.is_set() or lab.origins[0].errors)
    connection.send(rest)
    connection.send("early ")
    response = connection.response()
    assert (response.status, response.headers["Upgrade"]) == (101, "tcp")
    connection.send("late")
    connection.socket.shutdown(socket.SHUT_WR)
    assert connection.reader.read() == b"{}EARLY LATE"


def test_426_names_its_protocols_but_no_other_status_does(lab):
    proxy = lab.proxy(lab.origin(lambda request: request.reply(
        status=int(request.path[1:]), headers={"Connection": "upgrade", "Upgrade": "websocket"})))
    required = proxy.get("/426").headers
    assert (required["Upgrade"], required["Connection"]) == ("websocket", "Upgrade")
    assert "Upgrade" not in proxy.get("/200").headers
    over_http2 = Http2(proxy).get("/426")
    assert over_http2.status == 426 and "upgrade" not in over_http2.headers


def test_quiet_tunnel_has_keep_alive_on_every_leg(lab):
    origin = lab.origin(lambda peer: peer.sendall(b"hi\n") or peer.recv(1), raw=True)
    proxy = lab.proxy(origin)
    balancer = lab.balancer([proxy])
    assert balancer.connect().reader.readline() == b"hi\n"

    def probes_soon(side, port):
        listed = subprocess.check_output(
            ["ss", "-Htno", "state", "established", side, "=", f":{port}"], text=True)
        return re.search(r"timer:\(keepalive,(1min|\d+sec)", listed)
    for leg in [("sport", balancer.port), ("dport", proxy.port), ("sport", proxy.port),
                ("dport", origin.port)]:
        wait_until(lambda: probes_soon(*leg), f"a keep-alive timer at {leg}")


def test_event_streams_pass_at_once_and_outlast_the_response_timeout(lab):
    turns = threading.Semaphore(0)

    def events(request):
        if request.path == "/silent":
            return request.wait_for_close()
        request.head(headers={"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        while turns.acquire(timeout=PATIENCE):
            request.send(chunk("data: x\n\n"))
            turns_taken.wait(PATIENCE)
    turns_taken = threading.Barrier(2)
    proxy = lab.proxy(lab.origin(events), site={"pool": {"response_timeout": "1s"}})

    first, second = proxy.connect(), Http2(proxy)
    first.ask("GET", "/events")
    pieces = first.response().pieces()
    stream = second.ask("/events")
    second.until(lambda: stream.status == 200)
    assert proxy.get("/silent").status == 504
    for count in (1, 2):
        turns.release(2)
        assert next(pieces) == b"data: x\n\n"
        second.until(lambda: stream.body == b"data: x\n\n" * count)


@pytest.mark.parametrize("origin_says_100", [True, False])
def test_upload_that_expects_100_completes(lab, origin_says_100):
    def answer(request):
        if origin_says_100:
            request.send("HTTP/1.1 100 Continue\r\n\r\n")
        request.reply(request.body)
    connection = lab.proxy(lab.origin(answer)).connect()
    connection.ask("PUT", "/", {"Expect": "100-continue", "Content-Length": 4})
    assert connection.response().status == 100
    connection.send("body")
    assert connection.response().text == "body"
    assert connection.get().status == 200


def test_reply_during_an_upload_reaches_the_client(lab):
    def refuse(request):
        request.send("HTTP/1.1 413 Big\r\nContent-Length: 2\r\n\r\nno")
        request.close()
    proxy = lab.proxy(lab.origin(refuse))
    connection = proxy.connect()
    connection.ask("POST", "/", body=bytes(20_000_000))
    response = connection.response()
    assert (response.status, response.text, response.headers["Connection"]) == (413, "no", "close")

    client = Http2(proxy)
    stream = client.ask("/", method="POST", end=False)
    client.upload(stream, bytes(100_000), end=False)
    client.until(lambda: stream.reset == 0)
    assert (stream.status, stream.text) == (413, "no")


@pytest.mark.parametrize("status", [200, 413])
def test_curl_gets_a_reply_that_comes_during_its_http2_upload(lab, status):
    def answer_at_once(request):
        request.send(f"HTTP/1.1 {status} Early\r\nContent-Length: 2\r\n\r\nso")
        request.close()
    proxy = lab.proxy(lab.origin(answer_at_once))
    told = lab.curl("--http2", "--data-binary", "@-", "-w", " %{http_code}", proxy.url,
                    input=bytes(20_000_000))
    assert told.stdout == b"so %d" % status


def send_until_stalled(sender):
    """How many bytes it took before nothing more would go for a while."""
    block, total = bytes(1 << 16), 0
    sender.settimeout(0.5)
    with contextlib.suppress(TimeoutError):
        while total < GIB:
            total += sender.send(block)
    return total


@pytest.mark.parametrize("protocol", ["http1", "http2"])
def test_client_that_stops_reading_stops_the_origin(lab, protocol):
    sent = []

    def flood(request):
        if request.path == "/warm":
            return request.reply(bytes(1 << 20))
        request.head(headers={"Content-Length": GIB})
        sent.append(send_until_stalled(request.socket))
        request.socket.settimeout(None)
        request.wait_for_close()
    origin = lab.origin(flood)
    proxy = lab.proxy(origin)
    proxy.get("/warm")
    before = proxy.resident_bytes()
    client = proxy.connect() if protocol == "http1" else Http2(proxy, window=GIB)
    client.ask(*(("GET", "/") if protocol == "http1" else ("/",)))
    assert wait_until(lambda: sent)[0] < GIB / 16
    assert SANITIZED or proxy.resident_bytes() - before < 8 << 20
    getattr(client, "wire", client).close()
    wait_until(lambda: not origin.open_connections, "the origin to be let go")


def test_origin_that_stops_reading_stops_the_client(lab):
    done = threading.Event()
    proxy = lab.proxy(lab.origin(lambda request: done.wait(PATIENCE)))
    before = proxy.resident_bytes()
    connection = proxy.connect()
    connection.ask("PUT", "/", {"Content-Length": GIB})
    assert send_until_stalled(connection.socket) < GIB / 16
    assert SANITIZED or proxy.resident_bytes() - before < 8 << 20
    done.set()


@pytest.mark.parametrize("tunnel", [True, False])
def test_both_directions_blocked_cost_no_work(lab, tunnel):
    def echo(request):
        request.head(*((101, UPGRADE) if tunnel else ()))
        for piece in iter(request.reader.read1, b""):
            request.send(piece)
        request.close()
    proxy = lab.proxy(lab.origin(echo))
    connection = proxy.connect_plain()
    connection.ask("POST", "/", UPGRADE if tunnel else {"Content-Length": GIB})
    assert send_until_stalled(connection.socket) < GIB / 16
    wait_until(lambda: proxy.admin("GET", "/ready").json()["load"] < 0.2, "the worker to rest")


def test_client_that_leaves_frees_its_origin_connection(lab):
    origin = lab.origin(lambda request: request.wait_for_close())
    connection = lab.proxy(origin, site={"cache": False}).connect()
    connection.ask("GET", "/")
    wait_until(lambda: origin.requests)
    connection.close()
    wait_until(lambda: not origin.open_connections, "the origin to be let go")


def test_tcp_origin_gets_plain_bytes_and_a_proxy_header(lab):
    headers = []

    def greet_and_shout(peer):
        with peer.makefile("rb") as reader:
            headers.append(reader.read(28))
            peer.sendall(b"220 hello\r\n")
            peer.sendall(reader.read().upper())
    proxy = lab.proxy(lab.origin(greet_and_shout, raw=True),
                      site={"pool": {"proxy_protocol": True}})
    connection = proxy.connect(lab.tls(alpn=["h2", "http/1.1"]))
    assert connection.socket.selected_alpn_protocol() is None
    assert connection.reader.readline() == b"220 hello\r\n"
    text = os.urandom(300_000).hex().encode()
    connection.send(text)
    socket.socket.shutdown(connection.socket, socket.SHUT_WR)
    assert connection.reader.read() == text.upper()

    ports = [port.to_bytes(2, "big") for port in (connection.socket.getsockname()[1], proxy.port)]
    assert headers == [b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + b"\x7f\0\0\1" * 2 + b"".join(ports)]
    assert proxy.connect_plain().get().status == 421


def test_dead_tcp_origin_closes_the_connection_without_http(lab):
    assert lab.proxy(f"tcp://{lab.address()}").connect().is_closed()
