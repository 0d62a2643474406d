"""Large objects are fetched and kept in slices, and parts of two versions never mix."""
import gzip
import os
import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.caching import FRESH, Gate, Pages, ask, outcome, stale, wait_for_hit
from harness.films import KIB, MIB, Film, multipart, read_some, span
from harness.http1 import Cut
from harness.http2 import Http2
from harness.node import SANITIZED
from harness.peers import nginx_serving
from harness.waiting import wait_until

CACHED = {"Cache-Control": "only-if-cached"}
STORED = "fwd=uri-miss; stored"
FETCHES = "tlsfarm_cache_slice_fetches_total"


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(pages.origin, workers=2, site={"cache": {"share_wait": "5m"}})


@pytest.fixture
def path(request):
    return f"/{request.node.name.replace('[', '/').strip(']')}"


@pytest.fixture
def show(pages, path):
    """Puts a Film at the test's own path."""
    def make(*arguments, **keywords):
        pages.handlers[path] = Film(*arguments, **keywords)
        return pages.handlers[path]
    return make


def seek(proxy, path, film, first, size, headers=None):
    """Checks the answer to one range, and returns its outcome."""
    answer = proxy.get(path, {**span(first, size), **(headers or {})})
    assert (answer.status, answer.headers["Content-Range"]) == (
        206, f"bytes {first}-{first + size - 1}/{film.size}")
    assert answer.body == film.bytes(first, first + size)
    return outcome(answer)


def slow_client(proxy, path, headers=None):
    """Its socket holds little, so the proxy cannot be far ahead of what it has read."""
    client = proxy.connect()
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 512 * KIB)
    client.ask("GET", path, headers)
    return client


def purge(proxy, order):
    assert proxy.admin("POST", "/v1/purge", order).status == 200


# ---- What the origin is asked for ----

def test_a_seek_costs_about_what_it_reads_and_the_next_is_a_hit(proxy, path, show):
    film = show(200 * MIB)
    assert seek(proxy, path, film, 150 * MIB - 5, 64 * KIB) == STORED
    assert film.sent == 64 * KIB
    assert seek(proxy, path, film, 150 * MIB - 5, 64 * KIB) == "hit"
    assert seek(proxy, path, film, 70 * MIB + 9, 100) == "fwd=partial"
    assert seek(proxy, path, film, 70 * MIB + 500 * KIB, 100) == "hit"
    assert film.asked[1:] == [span(70 * MIB, MIB)["Range"]]
    assert proxy.metric("tlsfarm_cache_requests_total", result="partial") >= 1


def test_open_ended_ranges_that_are_abandoned_cost_little(proxy, pages, path, show):
    film = show(1000 * MIB)
    for first, expected in (600 * MIB + 7, STORED), (300 * MIB + 7, "fwd=partial"):
        for wanted in expected, "hit":
            with slow_client(proxy, path, span(first)) as client:
                answer = client.response()
                assert read_some(answer.pieces(), MIB)[:MIB] == film.bytes(first, first + MIB)
            assert outcome(answer) == wanted
    cold = pages.origin.requests[-len(film.asked)].socket
    wait_until(lambda: cold not in pages.origin.open_connections, "the first fetch to end")
    assert film.sent < 48 * MIB  # most of it lay in the buffers of sockets


def test_a_part_is_completed_and_a_small_object_then_becomes_one_body(proxy, path, show):
    film = show(2 * MIB + 10)
    assert seek(proxy, path, film, 0, 1000) == STORED
    whole = proxy.get(path)
    assert (whole.status, outcome(whole), whole.body) == (200, "fwd=partial", film.bytes())
    assert "Content-Range" not in whole.headers and film.sent == film.size
    before = proxy.metric("tlsfarm_cache_slice_reads_total")
    assert wait_for_hit(proxy, path).body == film.bytes()
    assert proxy.metric("tlsfarm_cache_slice_reads_total") == before


@pytest.mark.parametrize("is_cold", [True, False])
def test_concurrent_clients_share_each_fetch(proxy, path, show, is_cold):
    film, gate = show(100 * MIB), Gate()
    if not is_cold:
        seek(proxy, path, film, 0, 1)
    film.before_send = lambda request, offset: gate.hold()
    clients = [ask(proxy, path, span(10 * MIB, 5 * MIB)) for _ in range(6)]
    gate.set()
    with ThreadPoolExecutor(len(clients)) as pool:
        bodies = set(pool.map(lambda client: client.response().body, clients))
    assert bodies == {film.bytes(10 * MIB, 15 * MIB)}
    assert film.sent == 5 * MIB + (not is_cold)


def test_a_stalled_client_holds_nobody_up(proxy, path, show):
    film = show(100 * MIB)
    stalled = slow_client(proxy, path, span(0, 14 * MIB)).response()
    seek(proxy, path, film, 0, 14 * MIB)
    assert stalled.body == film.bytes(0, 14 * MIB) and film.sent == 14 * MIB


def test_a_client_that_reads_nothing_costs_one_slice(proxy, path, show):
    film = show(100 * MIB)
    seek(proxy, path, film, 0, 1)
    client = Http2(proxy, window=0)
    streams = [client.ask(path, {"range": f"bytes={number * 10 * MIB}-"})
               for number in range(1, 5)]
    client.until(lambda: all(stream.status == 206 for stream in streams))
    assert sorted(film.asked[1:]) == [span(number * 10 * MIB, MIB)["Range"]
                                      for number in range(1, 5)]
    stream = Http2(proxy).get(path, {"range": span(11 * MIB - 9, 20)["Range"]})
    assert stream.body == film.bytes(11 * MIB - 9, 11 * MIB + 11)


def test_an_object_larger_than_the_cache_gets_hits_in_bounded_memory(lab):
    pages, film = Pages(lab), Film(50 * MIB)
    pages.handlers["/"] = film
    proxy = lab.proxy(pages.origin, proxy={"cache": {"memory": "16MiB"}})
    assert [outcome(proxy.get("/hot")) for _ in "12"] == [STORED, "hit"]
    at_start = proxy.resident_bytes()
    for expected in STORED, "hit":
        client, at = proxy.connect_plain(), 0
        client.ask("GET", "/")
        answer = client.response()
        for piece in answer.pieces():
            assert piece == film.bytes(at, at + len(piece))
            at += len(piece)
        assert (outcome(answer), at) == (expected, film.size)
    assert film.sent == 2 * film.size - 8 * MIB and len(film.asked) < 20
    assert outcome(proxy.get("/hot")) == "hit"
    assert SANITIZED or proxy.resident_bytes() - at_start < 40 * MIB


def test_max_object_holds_for_slices(lab):
    pages, film = Pages(lab), Film(3 * MIB)
    pages.handlers["/"] = film
    proxy = lab.proxy(pages.origin, proxy={"cache": {"max_object": "2MiB"}})
    assert [seek(proxy, "/", film, 5, 5) for _ in "12"] == ["fwd=uri-miss; detail=too-large"] * 2
    assert film.sent == 10


# ---- Versions ----

def test_a_change_before_the_head_gives_the_new_version(proxy, path, show):
    film = show(50 * MIB)
    seek(proxy, path, film, 0, MIB)
    film.version = 2
    assert seek(proxy, path, film, 9 * MIB, 10) == STORED
    assert seek(proxy, path, film, 0, MIB) == "fwd=partial"


@pytest.mark.parametrize("change", [{"version": 2}, {"size": 51 * MIB}, {"tag": 'W/"{}"'}],
                         ids=["tag", "size", "weakened"])
def test_a_change_in_mid_reply_cuts_it_short(proxy, path, show, change):
    film = show(50 * MIB)
    seek(proxy, path, film, 0, MIB)
    old, got = film.bytes(0, MIB), b""
    vars(film).update(change)
    with pytest.raises((Cut, OSError)):
        for piece in ask(proxy, path, span(0, 3 * MIB)).response().pieces():
            got += piece
    assert old.startswith(got)
    seek(proxy, path, film, 0, 3 * MIB)


def test_origins_that_disagree_each_give_whole_replies(lab):
    films = [Film(50 * MIB, version=version) for version in (1, 2, 3)]
    proxy = lab.proxy([lab.origin(film) for film in films])
    film = films[int(proxy.get("/", span(0, 1)).headers["ETag"].strip('"')) - 1]
    seek(proxy, "/", film, 0, 6 * MIB)
    assert 1 <= proxy.metric(FETCHES, result="other-version") <= 4  # two fetches run at a time


def test_a_fetch_that_breaks_off_is_taken_up_again(proxy, path, show):
    film, places = show(50 * MIB), {MIB + 128 * KIB, 2 * MIB + 256 * KIB}

    def break_off(request, offset):
        for place in list(places):
            if offset >= place:
                places.remove(place)
                raise ConnectionError
    film.before_send = break_off
    assert seek(proxy, path, film, 0, 4 * MIB) == STORED
    assert not places


# ---- Origins that help less ----

def test_an_origin_that_ignores_ranges(proxy, path, show):
    film = show(300 * MIB, has_ranges=False)
    assert seek(proxy, path, film, 3 * MIB + 1, 2 * MIB) == "fwd=uri-miss; fwd-status=200; stored"
    assert seek(proxy, path, film, 3 * MIB, 2 * MIB) == "hit"
    assert seek(proxy, path, film, 0, 3 * MIB) == "fwd=partial"
    assert len(film.asked) == 2


def test_an_origin_that_sends_less_than_it_is_asked_for(proxy, pages, path):
    film = Film(50 * MIB)

    @pages.on(path)
    def _(request):
        first = int(request.headers["Range"].removeprefix("bytes=").split("-")[0])
        request.headers[:] = span(first, 300 * KIB).items()
        film(request)
    assert proxy.get(path, span(0)).body == film.bytes(0, 300 * KIB)
    assert seek(proxy, path, film, 900 * KIB, 2 * MIB) == "fwd=partial"


@pytest.mark.parametrize("tag", [None, 'W/"1"'], ids=["none", "weak"])
def test_parts_with_no_strong_validator_are_reused_but_never_combined(proxy, path, show, tag):
    film = show(300 * MIB, tag=tag)
    assert seek(proxy, path, film, MIB - 50, 100) == STORED
    assert seek(proxy, path, film, MIB - 10, 20) == "hit"
    film.version = 2
    assert seek(proxy, path, film, MIB - 50, 101) == "fwd=partial; stored"
    film.version = 3
    assert seek(proxy, path, film, 0, 2 * MIB) == "fwd=partial; detail=too-large"
    assert len(film.asked) == 3


def test_the_rest_of_a_part_with_no_validator_is_not_joined_to_it(proxy, pages, path):
    film = Film(10, tag=None)
    pages.serve(path, "01234", {**FRESH, "Content-Range": "bytes 0-4/10"}, 206)
    assert proxy.get(path, {"Range": "bytes=-5"}).text == "01234"
    pages.handlers[path] = film
    assert proxy.get(path).body == film.bytes()
    assert film.asked == ["bytes=5-", None]


def test_an_old_last_modified_is_a_strong_validator(proxy, path, show):
    film = show(50 * MIB, {**FRESH, "Last-Modified": "Mon, 01 Jan 2018 00:00:00 GMT"}, tag=None)
    assert [seek(proxy, path, film, 0, size) for size in (10, 2 * MIB, 2 * MIB)] == [
        STORED, "fwd=partial", "hit"]


@pytest.mark.parametrize("content_range", ["bytes 0-5/10", "bytes 0-3/10", "bytes 0-4/*",
                                           "bytes 6-10/10"], ids="abcd")
def test_a_part_that_contradicts_itself_is_not_stored(proxy, pages, path, content_range):
    pages.serve(path, "01234", {**FRESH, "ETag": '"1"', "Content-Range": content_range}, 206)
    assert "stored" not in outcome(proxy.get(path, span(0, 5)))
    assert proxy.get(path, {**span(0, 2), **CACHED}).status == 504


# ---- HTTP's rules ----

def test_conditions_and_every_kind_of_range(proxy, path, show):
    film = show(6 * MIB + 3)
    seek(proxy, path, film, MIB, 10)
    head = proxy.request("HEAD", path)
    assert (head.status, outcome(head), int(head.headers["Content-Length"])) == (
        200, "hit", film.size)
    assert proxy.get(path, {"If-None-Match": '"1"'}).status == 304
    assert proxy.get(path, span(film.size)).headers["Content-Range"] == f"bytes */{film.size}"
    assert proxy.get(path, {**span(MIB, 11), **CACHED}).status == 504
    assert seek(proxy, path, film, MIB, 10, {"If-Range": '"1"', **CACHED}) == "hit"
    assert len(film.asked) == 1
    assert proxy.get(path, {"Range": "bytes=-7"}).body == film.bytes(film.size - 7)
    firsts = [4 * MIB - 2, 5, MIB + 8]
    parts = proxy.get(path, {"Range": "bytes=" + ",".join(f"{at}-{at + 3}" for at in firsts)})
    assert multipart(parts) == [(f"bytes {at}-{at + 3}/{film.size}", film.bytes(at, at + 4))
                                for at in firsts]
    whole = proxy.get(path, {**span(0, 1), "If-Range": '"0"'})
    assert (whole.status, whole.body) == (200, film.bytes())
    assert film.sent == film.size


def test_a_cold_seek_with_if_range_makes_the_next_a_hit(proxy, path, show):
    film = show(50 * MIB)
    assert "stored" not in seek(proxy, path, film, 9 * MIB, 2 * MIB, {"If-Range": '"1"'})
    wait_until(lambda: proxy.get(path, {**span(9 * MIB, 2 * MIB), **CACHED}).status == 206, "a hit")
    assert film.sent == 4 * MIB


def test_revalidation_keeps_the_slices_and_a_new_version_does_not(proxy, path, show):
    film = show(50 * MIB, {"Cache-Control": "no-cache"})
    seek(proxy, path, film, 0, 2 * MIB)
    assert seek(proxy, path, film, 0, 2 * MIB) == "fwd=stale; fwd-status=304"
    assert outcome(proxy.request("HEAD", path)) == "fwd=stale; fwd-status=304"
    assert film.sent == 2 * MIB
    film.version = 2
    assert seek(proxy, path, film, 5 * MIB, 10) == "fwd=stale; stored"
    seek(proxy, path, film, 0, 2 * MIB)


def test_stale_slices_are_served_where_that_is_allowed(proxy, pages, path, show):
    film = show(50 * MIB, stale("stale-if-error=600"))
    seek(proxy, path, film, 0, 10)
    pages.serve(path, "down", {}, 503)
    assert seek(proxy, path, film, 0, 10).endswith("detail=stale-if-error")
    assert proxy.get(path, span(MIB, 10)).status == 503

    film = show(50 * MIB, stale("stale-while-revalidate=600"), version=2)
    seek(proxy, path, film, 0, 10)
    film.headers = FRESH
    assert seek(proxy, path, film, 0, 10).startswith("hit; ttl=-")
    wait_until(lambda: seek(proxy, path, film, 0, 10) == "hit", "the refresh")
    assert film.sent == 10


@pytest.mark.parametrize("how", ["url", "prefix", "tag", "put"])
def test_purged_slices_are_gone_even_if_the_tag_is_the_same(proxy, path, show, how):
    film = show(50 * MIB, {**FRESH, "Surrogate-Key": "film"}, tag='"same"')
    seek(proxy, path, film, 0, 3 * MIB)
    film.version, before = 2, proxy.status()["cache"]["objects"]
    if how == "put":
        assert proxy.request("PUT", path, body="").status == 204
    else:
        url = f"https://localhost{path}"
        purge(proxy, {how: {"url": url, "prefix": url[:-1], "tag": "film"}[how]})
        wait_until(lambda: proxy.status()["cache"]["objects"] <= before - 4, "the sweep")
    assert seek(proxy, path, film, 0, 1) == STORED
    assert seek(proxy, path, film, 0, 3 * MIB) == "fwd=partial"


def test_variants_have_their_own_slices(proxy, pages, path):
    films = {name: Film(50 * MIB, {**FRESH, "Vary": "X-Cut"}, tag='"same"', version=version)
             for version, name in enumerate("ab", 1)}
    pages.on(path)(lambda request: films[request.headers["X-Cut"]](request))
    for size, expected in (1, "stored"), (2 * MIB, "partial"), (2 * MIB, "hit"):
        for name, film in films.items():
            assert seek(proxy, path, film, 0, size, {"X-Cut": name}).endswith(expected)


def test_personal_slices_are_not_shared(proxy, pages, path):
    public = Film(3 * MIB, {"Cache-Control": "public, max-age=600"}, tag='"same"')
    own = Film(3 * MIB, {"Cache-Control": "private"}, tag='"same"', version=2)
    pages.on(path)(lambda request: (own if "Authorization" in request.headers else public)(request))
    seek(proxy, path, public, 0, 1)
    assert proxy.get(path, {"Authorization": "Bearer a"}).body[1:] == own.bytes(1)
    assert proxy.get(path).body == public.bytes()


def test_a_personal_slice_is_not_shared_by_a_request_with_no_store(proxy, pages, path):
    public = Film(50 * MIB, {"Cache-Control": "public, max-age=600"}, tag='"same"')
    own, gate = Film(50 * MIB, tag='"same"', version=2), Gate()
    own.before_send = lambda request, offset: offset > 9 * MIB and gate.hold()
    pages.on(path)(lambda request: (own if "Authorization" in request.headers else public)(request))
    seek(proxy, path, public, 0, 1)
    personal = {**span(9 * MIB, MIB), "Authorization": "Bearer a", "Cache-Control": "no-store"}
    unfinished = ask(proxy, path, personal).response()
    seek(proxy, path, public, 9 * MIB, 10)
    gate.set()
    assert unfinished.body == own.bytes(9 * MIB, 10 * MIB)


def test_guards_and_compression_apply(lab):
    pages = Pages(lab)
    text = pages.handlers["/"] = Film(5 * MIB, {**FRESH, "Content-Type": "text/plain"})
    film = pages.handlers["/guarded"] = Film(50 * MIB, {"Cache-Control": "public, max-age=600"})
    checker = lab.origin(lambda request: request.reply("", 200 if "X-Pass" in request.headers
                                                       else 403))
    proxy = lab.proxy(pages.origin, site={
        "compress": True, "routes": [{"path": "/guarded", "forward_auth": checker.url}]})
    assert [seek(proxy, "/guarded", film, 0, size, {"X-Pass": 1}) for size in (9, MIB, MIB)] == [
        STORED, "fwd=partial", "hit"]
    assert proxy.get("/guarded", span(0, 9)).status == 403

    packed = {"Accept-Encoding": "gzip"}
    assert [seek(proxy, "/", text, 0, 5000, packed) for _ in "12"] == [STORED, "hit"]
    whole = proxy.get("/", packed)
    assert (whole.headers["ETag"], gzip.decompress(whole.body)) == ('W/"1"', text.bytes())


# ---- A disk, and a real origin ----

def test_slices_of_a_file_from_nginx_outlive_a_restart_and_damage(lab):
    data, file = random.Random(7).randbytes(12 * MIB), lab.folder / "film.mp4"
    file.write_bytes(data)
    origin = nginx_serving(lab, f"location / {{ root {lab.folder}; expires 1h; }}")
    proxy = lab.proxy(f"http://127.0.0.1:{origin.plain_port}",
                      proxy={"cache": {"memory": "4MiB", "path": "objects", "size": "32MiB"}})

    def get(first, size):
        answer = proxy.get("/film.mp4", span(first, size))
        assert answer.body == data[first:first + size]
        return outcome(answer)
    assert [get(5 * MIB + 1, 3 * MIB), get(MIB, 10)] == [STORED, "fwd=partial"]
    proxy.stop()
    with open(lab.folder / "objects/tlsfarm.pool", "r+b") as pool:
        pool.seek(pool.read().index(data[6 * MIB + 400 * KIB:][:32]))
        pool.write(bytes(32))
    proxy.start()
    assert [get(MIB, MIB), proxy.metric(FETCHES)] == ["hit", 0]
    assert [get(5 * MIB + 1, 3 * MIB), proxy.metric(FETCHES)] == ["hit", 1]
    whole = proxy.get("/film.mp4")
    assert (whole.headers["Accept-Ranges"], whole.body) == ("bytes", data)

    file.write_bytes(data := data[::-1])
    os.utime(file, (1, 1))
    assert proxy.get("/film.mp4", {**span(0, 9), "Cache-Control": "no-cache"}).body == data[:9]
    assert get(5 * MIB, MIB) == "fwd=partial"


def test_an_nginx_that_compresses_and_sends_no_vary_completes_the_stored_coding(lab):
    data = random.Random(8).randbytes(MIB).hex().encode() * 3
    (lab.folder / "page.html").write_bytes(data)
    origin = nginx_serving(
        lab, f"location / {{ root {lab.folder}; expires 1h; gzip on; gzip_proxied any; }}")
    proxy = lab.proxy(f"http://127.0.0.1:{origin.plain_port}")
    assert outcome(proxy.get("/page.html", span(0, 1000))) == STORED
    whole = proxy.get("/page.html", {"Accept-Encoding": "gzip"})
    assert (outcome(whole), whole.body) == ("fwd=partial", data)
