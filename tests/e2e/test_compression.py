"""Compression: the right coding, made once, with heads that stay true."""
import random
import signal
import ssl
import zlib

import brotli
import pytest
import zstandard

from harness.browser import Browser
from harness.caching import Gate, Pages, ask, outcome
from harness.http1 import chunk
from harness.http2 import Http2
from harness.node import run
from harness.waiting import wait_until

DECODERS = {"zstd": lambda: zstandard.ZstdDecompressor().decompressobj().decompress,
            "br": lambda: brotli.Decompressor().process,
            "gzip": lambda: zlib.decompressobj(31).decompress}
WHOLE = {"zstd": lambda data: zstandard.ZstdDecompressor().decompress(data, 1 << 24),
         "br": brotli.decompress, "gzip": lambda data: zlib.decompress(data, 31)}
each_coding = pytest.mark.parametrize("coding", DECODERS)
HTML = {"Content-Type": "text/html; charset=utf-8"}
CACHED = {**HTML, "Cache-Control": "max-age=600"}
UNCACHED = {**HTML, "Cache-Control": "no-store"}
GZIP = {"Accept-Encoding": "gzip"}


def prose(seed, size=30000):
    """Each seed gives other bytes, so that no two tests share a copy."""
    chance = random.Random(seed)
    words = [chance.randbytes(4).hex() for _ in range(200)]
    return " ".join(chance.choices(words, k=size // 9 + 1)).encode()[:size]


def decoded(response):
    return WHOLE[response.headers["Content-Encoding"]](response.body)


def encoded_bytes(proxy):
    return proxy.metric("tlsfarm_compression_input_bytes_total")


def wait_for_background_copy(proxy):
    wait_until(lambda: proxy.metric("tlsfarm_compression_copies_total", made="background") == 1,
               "a copy to be made in the background")


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(pages.origin, site={"compress": True, "routes": [
        {"path": "/off/", "compress": False},
        {"path": "/guarded/", "allow": "127.0.0.1"},
        {"path": "/personal/", "compress": {"personal": True}},
        {"path": "/edited/", "response_headers": {"set": {"Vary": "Origin"}}},
        {"path": "/only/", "compress": {"codings": "gzip", "types": "image/*", "min_size": 10}}]})


@pytest.mark.parametrize("size", [30000, 700000])
def test_cacheable_page_is_fetched_once_and_compressed_once_for_each_coding(proxy, pages, size):
    path, text = f"/once/{size}", prose(size, size)
    pages.serve(path, text, CACHED)
    before = encoded_bytes(proxy)
    for coding in DECODERS:
        first, *later = (proxy.get(path, {"Accept-Encoding": coding}) for _ in range(3))
        assert first.headers["Content-Encoding"] == coding and decoded(first) == text
        assert len(first.body) < size / 2
        for hit in later:
            assert (outcome(hit), hit.headers["Vary"]) == ("hit", "Accept-Encoding")
            assert hit.body == first.body and int(hit.headers["Content-Length"]) == len(hit.body)
    plain = proxy.get(path)
    assert (plain.body, plain.headers["Vary"]) == (text, "Accept-Encoding")
    assert pages.count(path) == 1 and encoded_bytes(proxy) - before == 3 * size


@each_coding
@pytest.mark.parametrize("version", ["--http1.0", "--http1.1", "--http2"])
def test_curl_reads_each_coding(shared_lab, proxy, pages, coding, version):
    text = prose("curl" + version, 300000)
    pages.serve("/curl" + version, text, CACHED)
    for _ in "streamed", "stored":
        done = shared_lab.curl(version, "--no-alpn" if version == "--http1.0" else "-s",
                               "--compressed", "-H", f"Accept-Encoding: {coding}", "-w",
                               "%header{content-encoding}", f"{proxy.url}/curl{version}")
        assert done.stdout == text + coding.encode()


def test_chromium_reads_each_coding_streamed_stored_and_recompressed(lab):
    """To pass its own cache Chromium asks with `no-cache`, which the proxy must not obey here."""
    text, pages = prose("chromium", 400000), Pages(lab)
    pages.serve("/", "<p>start", HTML)
    proxy = lab.proxy(pages.origin, proxy={"compression": {"recompress_after": 1}}, site={
        "cache": {"obey_client": False},
        "routes": [{"path": f"/{name}", "compress": {"codings": name}} for name in DECODERS]})
    with Browser("--ignore-certificate-errors") as browser:
        browser.open(proxy.url)
        for count, coding in enumerate(DECODERS, 1):
            def read():
                return browser.evaluate(f"""fetch("/{coding}", {{cache: "no-store"}}).then(
                    async got => [got.headers.get("Content-Encoding"), await got.text()])""")
            pages.serve(f"/{coding}", text, CACHED)
            assert read() == read() == [coding, text.decode()]
            wait_until(lambda: proxy.metric("tlsfarm_compression_copies_total",
                                            made="background") == count, "a better copy")
            assert read() == [coding, text.decode()]
            assert pages.count(f"/{coding}") == 1 and encoded_bytes(proxy) == count * len(text)


@each_coding
def test_what_the_origin_has_flushed_is_not_held_back(proxy, pages, coding):
    parts = [b"<head>", prose("flush", 131072), b"x", prose("more", 200000)]
    gates = [Gate() for _ in parts]

    @pages.on(f"/flush/{coding}")
    def handle(request):
        request.head(200, {**UNCACHED, "Transfer-Encoding": "chunked"})
        for part, gate in zip(parts, gates):
            request.send(chunk(part))
            gate.hold()
        request.send("0\r\nContent-Digest: sha-256=:AA==:\r\nServer-Timing: db\r\n\r\n")

    response = ask(proxy, f"/flush/{coding}", {"Accept-Encoding": coding}).response()
    pieces, decode = response.pieces(), DECODERS[coding]()
    for part, gate in zip(parts, gates):
        got = b""
        while len(got) < len(part):
            got += decode(next(pieces))
        assert got == part
        gate.set()
    assert b"".join(map(decode, pieces)) == b""
    assert response.trailers == [("Server-Timing", "db")]


def test_a_body_cut_short_stays_so_and_leaves_no_copy(proxy, pages):
    @pages.on("/cut")
    def handle(request):
        request.head(200, {**CACHED, "Content-Length": 9000})
        request.send(prose("cut", 5000))
        request.close()
    before = proxy.metric("tlsfarm_compression_copies_total")
    with pytest.raises(ssl.SSLError, match="EOF"):
        proxy.get("/cut", GZIP)
    assert proxy.metric("tlsfarm_compression_copies_total") == before


def test_many_streams_on_one_connection_each_get_their_own_bytes(proxy, pages):
    client, texts = Http2(proxy), [prose(f"h2 {i}", 150000) for i in range(12)]
    for i, text in enumerate(texts):
        pages.serve(f"/h2/{i}", text, UNCACHED)
    streams = [client.ask(f"/h2/{i}", {"accept-encoding": "gzip"}) for i in range(len(texts))]
    client.until(lambda: all(stream.ended for stream in streams))
    assert [zlib.decompress(stream.body, 31) for stream in streams] == texts


def test_validators_ranges_head_and_digests_stay_true(proxy, pages):
    text, digests = prose("tags"), ["Content-Digest", "Repr-Digest", "Digest", "Content-MD5"]
    pages.serve("/tags", text, {**CACHED, "ETag": '"v1"', "Accept-Ranges": "bytes",
                                "Vary": "Origin", **{name: "x" for name in digests}})
    proxy.get("/tags", GZIP)
    hit, head = proxy.get("/tags", GZIP), proxy.request("HEAD", "/tags", GZIP)
    for response in hit, head:
        assert response.headers["ETag"] == 'W/"v1"'
        assert response.headers["Content-Encoding"] == "gzip"
        assert response.headers["Content-Length"] == str(len(hit.body))
        assert not any(name in response.headers for name in [*digests, "Accept-Ranges"])
    unmade = proxy.request("HEAD", "/tags", {"Accept-Encoding": "br"})
    assert unmade.headers["Content-Encoding"] == "br" and "Content-Length" not in unmade.headers
    plain = proxy.get("/tags")
    assert plain.headers["ETag"] == '"v1"' and all(name in plain.headers for name in digests)

    unchanged = [proxy.get("/tags", {**GZIP, "If-None-Match": tag}) for tag in ('W/"v1"', '"v1"')]
    assert [(one.status, one.headers["ETag"]) for one in unchanged] == [
        (304, 'W/"v1"'), (304, '"v1"')]
    part = proxy.get("/tags", {**GZIP, "Range": "bytes=10-2009"})
    assert (part.status, part.body, part.headers["ETag"]) == (206, text[10:2010], '"v1"')
    parts = proxy.get("/tags", {**GZIP, "Range": "bytes=0-999,5000-5999"})
    assert parts.status == 206 and text[5000:6000] in parts.body
    resumed = proxy.get("/tags", {**GZIP, "Range": "bytes=10-", "If-Range": 'W/"v1"'})
    assert resumed.status == 200 and decoded(resumed) == text
    for response in hit, head, plain, *unchanged, part, parts:
        assert response.headers.all("Vary") == ["Origin, Accept-Encoding"]


def test_304_for_what_is_never_compressed_is_left_alone(proxy, pages):
    pages.serve("/photo", prose("photo"), {**CACHED, "Content-Type": "image/png", "ETag": '"p"'})
    proxy.get("/photo", GZIP)
    response = proxy.get("/photo", {**GZIP, "If-None-Match": 'W/"p"'})
    assert (response.status, response.headers["ETag"]) == (304, '"p"')
    assert "Vary" not in response.headers


@pytest.mark.parametrize("path, size, headers", [
    ("/untouched/1", 9000, {"Cache-Control": "max-age=9, No-Transform"}),
    ("/untouched/2", 9000, {"Content-Type": "text/event-stream"}),
    ("/untouched/3", 9000, {"Content-Encoding": "deflate"}),
    ("/untouched/4", 9000, {"Content-Type": "image/jpeg"}),
    ("/untouched/5", 511, {}), ("/off/", 9000, {}), ("/only/page", 9000, {})])
def test_some_replies_pass_untouched(proxy, pages, path, size, headers):
    text = prose(path, size)
    pages.serve(path, text, {**HTML, "ETag": '"u"', **headers})
    response = proxy.get(path, GZIP)
    assert (response.body, response.headers["ETag"]) == (text, '"u"')
    assert response.headers.get("Content-Encoding") == headers.get("Content-Encoding")
    assert "Vary" not in response.headers


def test_routes_choose_codings_and_types_and_no_edit_removes_vary(proxy, pages):
    pages.serve("/only/icon", "0123456789", {"Content-Type": "image/bmp"})
    response = proxy.get("/only/icon", {"Accept-Encoding": "zstd, gzip;q=0.1"})
    assert response.headers["Content-Encoding"] == "gzip" and decoded(response) == b"0123456789"
    pages.serve("/edited/", prose("edited"), {"Content-Type": "Application/Problem+JSON"}, 404)
    response = proxy.get("/edited/", GZIP)
    assert decoded(response) and response.headers["Vary"] == "Origin, Accept-Encoding"
    assert "Content-Encoding" not in proxy.get(
        "/edited/", {**GZIP, "Cache-Control": "no-transform"}).headers


@pytest.mark.parametrize("number, asked, answered, is_personal", [
    (1, {}, {"Cache-Control": "private"}, True),
    (2, {}, {"Set-Cookie": "id=1"}, True),
    (3, {"Cookie": "id=1"}, {}, True),
    (4, {"Authorization": "Bearer 1"}, {"Cache-Control": "max-age=60"}, True),
    (5, {"Cookie": "id=1"}, {"Cache-Control": "max-age=60", "Vary": "Cookie"}, True),
    (6, {"Cookie": "id=1"}, {"Cache-Control": "max-age=60"}, False),
    (7, {"Authorization": "Bearer 1"}, {"Cache-Control": "public, max-age=60"}, False),
    (8, {}, {"Cache-Control": "no-store"}, False),
    (9, {"Cookie": "id=1"}, {"Cache-Control": "max-age=0", "ETag": '"mine"'}, True)])
def test_personal_replies_need_a_setting(proxy, pages, number, asked, answered, is_personal):
    for path, stays_plain in (f"/mine/{number}", is_personal), (f"/personal/{number}", False):
        pages.serve(path, prose(path), {**HTML, **answered})
        assert ("Content-Encoding" not in proxy.get(path, {**GZIP, **asked}).headers) == stays_plain


def test_a_reply_behind_a_guard_is_personal(proxy, pages):
    pages.serve("/guarded/", prose("guarded"), CACHED)
    assert proxy.get("/guarded/", GZIP).body == prose("guarded")


@pytest.mark.parametrize("order", [{"url": "https://localhost/news"}, {"tag": "news"},
                                   {"prefix": "https://localhost/ne"}, {"all": True}], ids=str)
def test_a_purge_removes_every_coding(lab, order):
    pages = Pages(lab)
    proxy = lab.proxy(pages.origin, site={"compress": True})
    for text in prose("old"), prose("new"):
        pages.serve("/news", text, {**CACHED, "ETag": '"same"', "Surrogate-Key": "news"})
        for coding in [*DECODERS] * 2:
            assert decoded(proxy.get("/news", {"Accept-Encoding": coding})) == text
        assert proxy.status()["cache"]["objects"] == 4
        assert proxy.admin("POST", "/v1/purge", order).status == 200
        wait_until(lambda: proxy.status()["cache"]["objects"] == 0, "the copies to be freed")
    assert pages.count("/news") == 2


def test_copies_outlive_a_restart_and_a_large_one_is_made_in_the_background(lab):
    pages, texts = Pages(lab), {"/small": prose("small"), "/large": prose("large", 50000) * 100}
    proxy = lab.proxy(pages.origin, site={"compress": True},
                      proxy={"cache": {"path": "objects", "size": "64MiB"}})
    for path, text in texts.items():
        pages.serve(path, text, CACHED)
        assert decoded(proxy.get(path, GZIP)) == decoded(proxy.get(path, GZIP)) == text
    wait_for_background_copy(proxy)
    proxy.stop()
    proxy.start()
    for path, text in texts.items():
        assert decoded(proxy.get(path, GZIP)) == text and pages.count(path) == 1
    assert encoded_bytes(proxy) == 0 == proxy.metric("tlsfarm_compression_memory_bytes")


@pytest.mark.parametrize("size, damaged_at", [(30000, 0.5), (3000000, 0.1), (3000000, 0.9)])
def test_a_copy_that_the_disk_has_damaged_is_made_again(lab, size, damaged_at):
    """Damage near the end of a long copy is found only after its first bytes were sent."""
    pages, text = Pages(lab), prose("damage", size)
    proxy = lab.proxy(pages.origin, site={"compress": True},
                      proxy={"cache": {"path": "objects", "size": "32MiB"}})
    pages.serve("/", text, CACHED)

    def is_from_copy():
        before = encoded_bytes(proxy)
        response = proxy.get("/", GZIP)
        assert decoded(response) == text
        return encoded_bytes(proxy) == before and response.body
    copy = wait_until(is_from_copy, "a copy")
    proxy.stop()
    with open(lab.folder / "objects/tlsfarm.pool", "r+b") as pool:
        pool.seek(pool.read().index(copy[int(len(copy) * damaged_at):][:32]))
        pool.write(bytes(32))
    proxy.start()

    if damaged_at > 0.5:
        with pytest.raises(ssl.SSLError, match="EOF"):
            proxy.get("/", GZIP)
    assert not is_from_copy()
    assert proxy.metric("tlsfarm_store_disk_errors_total", operation="checksum") > 0
    wait_until(is_from_copy, "a new copy")
    assert pages.count("/") == 1


def test_without_memory_for_an_encoder_replies_go_plain_and_copies_are_still_made(lab):
    pages, gate, text = Pages(lab), Gate(), prose("memory")
    proxy = lab.proxy(pages.origin, site={"compress": True},
                      proxy={"compression": {"memory": "1100KiB"}})

    @pages.on("/slow")
    def handle(request):
        request.head(200, {**UNCACHED, "Transfer-Encoding": "chunked"})
        gate.hold()
        request.close()
    held = [ask(proxy, "/slow", GZIP).response() for _ in range(3)]
    assert [one.headers.get("Content-Encoding") for one in held] == ["gzip", "gzip", None]
    assert proxy.metric("tlsfarm_compression_skipped_total", reason="memory") == 1
    pages.serve("/page", text, CACHED)
    proxy.get("/page")
    assert proxy.get("/page", GZIP).body == text
    wait_for_background_copy(proxy)
    assert decoded(proxy.get("/page", GZIP)) == text
    gate.set()
    wait_until(lambda: proxy.metric("tlsfarm_compression_memory_bytes") == 0, "memory to be freed")


def test_a_busy_worker_sends_plain_bytes(lab):
    """The requests all arrive while the proxy is paused, so one turn of its loop meets them all."""
    pages, texts = Pages(lab), [prose(f"busy {i}", 130000) for i in range(24)]
    proxy = lab.proxy(pages.origin, site={"compress": {"gzip_level": 9}}, workers=1,
                      proxy={"compression": {"queue": 2}})
    clients = [proxy.connect() for _ in texts]
    for i, client in enumerate(clients):
        pages.serve(f"/{i}", texts[i], CACHED)
        client.get(f"/{i}")
    proxy.signal(signal.SIGSTOP)
    for i, client in enumerate(clients):
        client.ask("GET", f"/{i}", GZIP)
    proxy.signal(signal.SIGCONT)
    responses = [client.response() for client in clients]
    plain = [one for one in responses if "Content-Encoding" not in one.headers]
    assert [one.body if one in plain else decoded(one) for one in responses] == texts
    assert 0 < len(plain) == proxy.metric("tlsfarm_compression_skipped_total", reason="busy") < 22


def test_a_page_served_from_its_copy_is_still_searched_for_objects(lab):
    pages = Pages(lab)
    proxy = lab.proxy(pages.origin, site={"compress": True, "prefetch": True},
                      proxy={"prefetch": {"max_load": 1}})
    pages.serve("/", prose("prefetch") + b'<img src="/pixel">', CACHED)
    pages.serve("/pixel", headers={"Cache-Control": "no-store"})
    proxy.get("/", {**GZIP, "Cookie": "user=1"})
    pages.wait_for("/pixel")
    assert "Content-Length" in proxy.get("/", {**GZIP, "Cookie": "user=2"}).headers
    pages.wait_for("/pixel", 2)


def test_a_bad_type_is_a_config_fault(lab):
    proxy = lab.proxy(lab.origin(), site={"compress": {"types": ["html"]}}, start=False)
    proxy.write_config()
    assert "'html' is no media type" in run("check", "-c", proxy.config_path).stderr
