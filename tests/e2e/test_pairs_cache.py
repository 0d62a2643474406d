"""Rewrites and compression together with purges, ranges, slices, stale objects and cache peers."""
import gzip
import itertools
import zlib

import pytest

from harness.cache_peers import ProbedPages, path_owned_by, start_peer, wait_for_peers
from harness.caching import FRESH, Gate, ask, outcome, stale, wait_for_hit
from harness.films import MIB, Film, span
from harness.waiting import wait_until

TEXT = {**FRESH, "Content-Type": "text/plain"}
GZIP = {"Accept-Encoding": "gzip"}
ERROR_PAGE = b"<p>Nothing here.</p>" * 100


def words(mark):
    return f"{mark} ".encode() * 1000


def unzipped(response):
    assert response.headers["Content-Encoding"] == "gzip"
    return gzip.decompress(response.body)


def purge(farm, **order):
    confirmed = farm[0].admin("POST", "/v1/purge", order).json()["confirmed"]
    assert sorted(confirmed) == sorted(proxy.name for proxy in farm)


@pytest.fixture(scope="module")
def pages(shared_lab):
    return ProbedPages(shared_lab)


@pytest.fixture(scope="module")
def farm(shared_lab, pages):
    """The origin has /x for /outer/x, and for each team's /team/x."""
    error_page = shared_lab.folder / "404.html"
    error_page.write_bytes(ERROR_PAGE)
    site = {"compress": True, "prefetch": {"staging_time": "60s"}, "routes": [
        {"path": "/outer/", "strip_prefix": True},
        {"regex": "^/team/(.*)", "rewrite": "/$1?team=$cookie_team",
         "compress": {"personal": True}},
        {"path": "/own-errors/", "error_pages": {404: {"file": error_page, "intercept": True}}},
        {"path": "/uncached/", "cache": False}]}
    proxies = [start_peer(shared_lab, pages.origin, site=site, proxy={"prefetch": {"max_load": 1}})
               for _ in range(2)]
    wait_for_peers(*proxies)
    return proxies


@pytest.fixture
def path(farm):
    """The first proxy owns it."""
    return path_owned_by(*farm)


@pytest.fixture
def outer(farm):
    """The same, under a rewrite: the client's path and the origin's."""
    path = path_owned_by(*farm, "/outer/")
    return path, path.removeprefix("/outer")


@pytest.mark.parametrize("by", ["url", "prefix", "tag"])
def test_purge_takes_each_clients_rewritten_copy_from_every_peer(farm, pages, by):
    serials = itertools.count()
    pages.handlers[f"/{by}"] = lambda request: request.reply(
        words(f"{request.target} {next(serials)}"), headers={**TEXT, "Surrogate-Key": by})

    def copies():
        return {unzipped(proxy.get(f"/team/{by}", {"Cookie": f"team={team}", **GZIP})).split()[1]
                for proxy in farm for team in "ab"}
    assert copies() == {b"0", b"1"}
    purge(farm, prefix=f"https://localhost/{by}")  # the origin's spelling
    assert copies() == {b"0", b"1"}
    purge(farm, **{by: by if by == "tag" else f"https://localhost/team/{by}"})
    assert copies() == {b"2", b"3"}


def test_slices_are_fetched_rewritten_and_purged_by_the_clients_url(farm, pages, outer):
    path, inner = outer
    film = pages.handlers[inner] = Film(8 * MIB, tag='"same"')
    for version in 1, 2:
        film.version = version
        for proxy, first in itertools.product(reversed(farm), (0, 5 * MIB - 500)):
            assert proxy.get(path, span(first, 1000)).body == film.bytes(first, first + 1000)
        purge(farm, url=f"https://localhost{path}")
    assert pages.count(path) == 0


def test_purge_overtakes_the_background_refresh_of_a_rewritten_url(farm, pages, outer):
    (path, inner), gate = outer, Gate()
    pages.serve(inner, "first", stale("stale-while-revalidate=600"))
    farm[1].get(path)
    pages.handlers[inner] = lambda request: (gate.hold(), request.reply("second", headers=FRESH))
    assert farm[1].get(path).text == "first"
    pages.wait_for(inner, 2)
    pages.serve(inner, "third")
    purge(farm, url=f"https://localhost{path}")
    waiting = ask(farm[1], path)
    gate.set()
    assert [waiting.response().text, *(proxy.get(path).text for proxy in farm)] == ["third"] * 3


def test_purge_drops_the_staged_prefetch_of_a_rewritten_url(farm, pages):
    proxy, private = farm[0], {"Cache-Control": "private"}
    pages.serve("/page", '<img src="/outer/kept"><img src="/outer/purged">',
                {"Content-Type": "text/html", **private})
    for body in "old", "new":
        pages.serve("/kept", body, private)
        pages.serve("/purged", body, private)
        if body == "old":
            proxy.get("/page")
            wait_until(lambda: proxy.metric("tlsfarm_prefetch_connections") == 0, "the prefetches")
    purge(farm, url="https://localhost/outer/purged")
    assert [proxy.get(f"/outer/{name}").text for name in ("kept", "purged")] == ["old", "new"]


def test_peers_exchange_plain_bytes_and_each_compresses_for_its_own_clients(farm, pages, path):
    owner, asker = farm
    pages.serve(path, words(path), {**TEXT, "ETag": '"1"'})
    assert unzipped(owner.get(path, GZIP)) == words(path)
    for proxy in asker, owner:
        packed, plain = proxy.get(path, GZIP), proxy.get(path)
        assert (unzipped(packed), packed.headers["ETag"]) == (words(path), 'W/"1"')
        assert (plain.body, plain.headers["ETag"]) == (words(path), '"1"')
    assert pages.count(path) == 1


def test_origins_own_compression_stays_a_variant_on_each_peer(farm, pages, path):
    packed = gzip.compress(words(path))

    @pages.on(path)
    def negotiate(request):
        headers = {**TEXT, "Vary": "Accept-Encoding"}
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return request.reply(packed, headers={**headers, "Content-Encoding": "gzip"})
        request.reply(words(path), headers=headers)
    for proxy in reversed(farm):
        assert [proxy.get(path, headers).body for headers in (GZIP, {})] == [packed, words(path)]
        assert proxy.get(path, {**GZIP, **span(5, 10)}).body == packed[5:15]
    assert pages.count(path) == 2


def test_weak_tag_of_a_compressed_reply_is_confirmed_through_a_peer(farm, pages, path):
    pages.serve(path, words(path), {**TEXT, "ETag": '"1"'})
    tag = farm[0].get(path, GZIP).headers["ETag"]
    unchanged = farm[1].get(path, {**GZIP, "If-None-Match": tag})
    assert (unchanged.status, unchanged.headers["ETag"]) == (304, tag)
    plain = farm[1].get(path)
    assert (plain.body, plain.headers["ETag"], pages.count(path)) == (words(path), '"1"', 1)


def test_compressed_copy_follows_a_stale_object_and_its_successor(farm, pages, path):
    proxy = farm[0]
    pages.serve(path, words("old"), {**TEXT, **stale("stale-if-error=600", ETag='"1"')})
    assert unzipped(proxy.get(path, GZIP)) == words("old")
    for status, headers in (503, {}), (304, stale("stale-if-error=600", ETag='"1"')):
        pages.serve(path, "", headers, status)
        reply = proxy.get(path, GZIP)
        assert f"fwd-status={status}" in outcome(reply) and unzipped(reply) == words("old")
    pages.serve(path, words("new"), {**TEXT, "ETag": '"1"'})
    assert [unzipped(proxy.get(path, GZIP)) for _ in "12"] == [words("new")] * 2


def test_error_page_takes_neither_the_copy_nor_the_digest_of_the_body_that_it_replaces(farm, pages):
    proxy, missing = farm[0], words("missing")
    for path in "/missing", "/own-errors/missing":
        pages.serve(path, missing, {**TEXT, "Content-Digest": "sha-256=:AA==:"}, 404)
        proxy.get(path)
    assert "Content-Digest" not in wait_for_hit(proxy, "/own-errors/missing").headers
    for _ in range(2):
        assert unzipped(proxy.get("/own-errors/missing", GZIP)) == ERROR_PAGE
        assert unzipped(proxy.get("/missing", GZIP)) == missing


@pytest.mark.parametrize("prefix", ["/", "/uncached/"])
def test_range_that_misses_is_of_the_plain_bytes(farm, pages, prefix):
    path = prefix + "ranged"
    film = pages.handlers[path] = Film(50_000, TEXT)
    for proxy in farm:
        part = proxy.get(path, {**GZIP, **span(100, 20_000)})
        assert (part.status, part.body) == (206, film.bytes(100, 20_100))
        assert "Content-Encoding" not in part.headers and part.headers["Vary"] == "Accept-Encoding"
        assert proxy.get(path, {**GZIP, **span(0)}).body == film.bytes()
        assert proxy.get(path, {**GZIP, **span(50_000)}).status == 416
        resumed = proxy.get(path, {**GZIP, **span(100), "If-Range": 'W/"1"'})
        assert (resumed.status, unzipped(resumed)) == (200, film.bytes())


def test_slices_from_the_store_a_peer_and_the_origin_make_one_compressed_body(farm, pages, path):
    owner, asker = farm
    film = pages.handlers[path] = Film(4 * MIB + 999, TEXT)
    for proxy, first in (owner, MIB), (asker, 3 * MIB):
        assert proxy.get(path, {**GZIP, **span(first, MIB)}).status == 206
    head = asker.request("HEAD", path, GZIP)
    assert head.headers["Content-Encoding"] == "gzip" and "Content-Length" not in head.headers
    is_whole = unzipped(asker.get(path, GZIP)) == film.bytes()
    assert is_whole and film.sent < 1.5 * film.size


def test_compressed_reply_does_not_end_well_if_its_slices_change(farm, pages, path):
    film = pages.handlers[path] = Film(5 * MIB, TEXT)
    farm[0].get(path, span(0, MIB))
    changes = Gate()
    pages.handlers[path] = lambda request: (changes.hold(), Film(5 * MIB, TEXT, version=2)(request))
    reply = ask(farm[0], path, GZIP).response()
    changes.set()
    decoder, plain = zlib.decompressobj(31), bytearray()
    with pytest.raises(OSError):
        for piece in reply.pieces():
            plain += decoder.decompress(piece)
    is_of_one_version = plain == film.bytes(0, MIB)[:len(plain)]
    assert is_of_one_version and not decoder.eof
