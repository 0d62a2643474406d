"""A client that has left frees the origin, and one that has only half-closed gets its reply."""
import socket
import time

import h2.connection
import pytest

from harness.caching import FRESH, Gate, Pages
from harness.waiting import wait_until

HANG_UP_SECONDS = 2


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(pages.origin)


def ask(proxy, protocol, path):
    """`protocol` is http, https, h2c or h2."""
    if protocol in ("http", "h2c"):
        client = proxy.connect_plain()
    else:
        client = proxy.connect(proxy.lab.tls(alpn=["h2"]) if protocol == "h2" else None)
    if protocol.startswith("http"):
        client.ask("GET", path)
        return client
    frames = h2.connection.H2Connection()
    frames.initiate_connection()
    frames.send_headers(1, [(":method", "GET"), (":scheme", "https"), (":authority", "localhost"),
                            (":path", path)], end_stream=True)
    client.send(frames.data_to_send())
    return client


def half_close(client):
    socket.socket.shutdown(client.socket, socket.SHUT_WR)


def leave_quietly(client):
    """Unread bytes, such as TLS tickets, would turn the close into a reset, which is plain."""
    client.socket.settimeout(0.05)
    with pytest.raises(TimeoutError):
        while client.socket.recv(65536):
            pass
    client.close()


def seconds_to_hang_up(proxy, pages, protocols, name, head=None):
    """For each protocol, from the client's leaving to the end of its origin connection."""
    left, hung_up = {}, {}

    def hold(request):
        if head:
            request.head(200, head)
        request.wait_for_close()
        hung_up[request.path.split("/")[-1]] = time.monotonic()
    for protocol in protocols:
        path = f"/{name}/{protocol}"
        pages.on(path)(hold)
        client = ask(proxy, protocol, path)
        pages.wait_for(path)
        if head:
            client.response()
        leave_quietly(client)
        left[protocol] = time.monotonic()
    wait_until(lambda: len(hung_up) == len(left), "every fetch to end")
    return {protocol: hung_up[protocol] - left[protocol] for protocol in left}


@pytest.mark.parametrize("protocols, head", [
    ({"http", "https", "h2c", "h2"}, None), ({"https"}, {**FRESH, "Transfer-Encoding": "chunked"})],
    ids=["before the head", "in a silent body"])
def test_origin_of_an_abandoned_long_poll_is_soon_hung_up_on(proxy, pages, protocols, head):
    for attempt in range(5):  # a busy machine can only lengthen the times
        seconds = seconds_to_hang_up(proxy, pages, protocols, f"poll/{bool(head)}/{attempt}", head)
        protocols = {one for one in seconds if seconds[one] > HANG_UP_SECONDS}
        if not protocols:
            break
    assert not protocols, seconds


@pytest.mark.parametrize("protocol, probes", [("http", 1), ("https", 2), ("http", 9)])
def test_client_that_half_closes_gets_a_late_reply(proxy, pages, protocol, probes):
    path, gate = f"/late/{protocol}/{probes}", Gate()

    @pages.on(path)
    def _(request):
        gate.hold()
        request.head(103, {"Link": "</a>"})
        request.reply("late")
    client = ask(proxy, protocol, path)
    half_close(client)
    received = client.reader.read(probes)
    gate.set()
    while not received.endswith(b"\r\n\r\nlate"):
        received += (more := client.reader.read1())
        assert more, received
    assert received.startswith(b"HTTP/1.1 103 ") and b"\r\n\r\nHTTP/1.1 200 " in received
