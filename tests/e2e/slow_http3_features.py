"""HTTP/3 together with other features, and its ceilings on memory. `make test-http3` runs these."""
import gzip
import socket

import pytest

from harness.cache_peers import ProbedPages, asked, path_owned_by, start_peer, wait_for_peers
from harness.caching import FRESH, Pages
from harness.films import MIB, Film
from harness.http3 import Http3, gtlsclient, http3_proxy
from harness.quic import varint, vector


def test_acme_certificate_is_served_over_quic(ca):
    proxy = ca.proxy("quic.test", start=False)
    proxy.config["proxy"]["listen"][0]["http3"] = True
    issued = ca.wait_until_served(ca.start(proxy), "quic.test")
    with Http3(proxy.port, host="quic.test") as client:
        client.socket.close()
        client.socket = ca.namespace.socket(kind=socket.SOCK_DGRAM)
        assert client.start().get().body == b"hello"
        assert issued.signature in client.transcript


def test_sliced_object_arrives_whole_and_in_ranges(lab):
    pages = Pages(lab)
    film = pages.handlers["/film"] = Film(40 * MIB)
    proxy = http3_proxy(lab, pages.origin)
    with Http3(proxy.port).start() as client:
        part = client.get("/film", host=f"localhost:{proxy.port}",
                          headers=[("range", f"bytes={32 * MIB - 9}-{32 * MIB + 9}")])
    assert (part.status, part.body) == (206, film.bytes(32 * MIB - 9, 32 * MIB + 10))
    assert film.sent < film.size
    for _ in range(2):
        is_whole = gtlsclient(proxy.port, "/film").bodies["film"] == film.bytes()
        assert is_whole
    assert film.sent < 1.5 * film.size and proxy.metric("tlsfarm_cache_slice_fetches_total") > 0


@pytest.mark.parametrize("lifetime", ["max-age=600", "no-store"])
def test_reply_is_compressed(lab, lifetime):
    pages, text = Pages(lab), " ".join(map(str, range(50000))).encode()
    pages.serve("/page", text, {"Content-Type": "text/html", "Cache-Control": lifetime})
    proxy = http3_proxy(lab, pages.origin, site={"compress": True})
    with Http3(proxy.port).start() as client:
        for _ in range(3):
            reply = client.get("/page", headers=[("accept-encoding", "gzip")])
            assert gzip.decompress(reply.body) == text
        assert client.get("/page").body == text


def test_miss_is_filled_from_a_cache_peer(lab):
    pages = ProbedPages(lab)
    asker, owner = (start_peer(lab, pages.origin) for _ in range(2))
    asker.config["proxy"]["listen"][0]["http3"] = True
    assert asker.reload().status == 200
    wait_for_peers(asker, owner)
    host = {"Host": f"localhost:{asker.port}"}
    path = path_owned_by(owner, asker, headers=host)
    film = pages.handlers[path] = Film(MIB // 2)
    assert owner.get(path, host).body == film.bytes()
    assert gtlsclient(asker.port, path).bodies[path[1:]] == film.bytes()
    assert pages.count(path) == 1 and asked(asker, "hit") == 1


def test_client_that_withholds_one_acknowledgement_holds_a_bounded_part_of_a_reply(lab):
    """Later packets are acknowledged, so the congestion window alone would not stop the reply."""
    pages = Pages(lab)
    pages.serve("/long", bytes(6 * MIB), FRESH)
    proxy = http3_proxy(lab, pages.origin, proxy={"timeouts": {"client": "2s"}})
    with Http3(proxy.port).start() as client:
        client.ignored_byte = (0, 100_000)
        stream = client.open(client.head("/long"))
        client.wait(lambda: stream in client.resets or client.error is not None)
        assert 3 * MIB < client.furthest_byte < 4 * MIB + 200_000


def test_stream_bytes_in_scattered_pieces_end_the_connection(lab):
    proxy = http3_proxy(lab, lab.origin())
    with Http3(proxy.port).start() as client:
        for start in range(1, 12000, 300):
            client.send(b"".join(varint(0x0e, 0, offset) + vector(0, b"x")
                                 for offset in range(start, start + 300, 2)))
        assert client.wait_for_close()
    assert gtlsclient(proxy.port, "/a").bodies["a"] == b"hello"
