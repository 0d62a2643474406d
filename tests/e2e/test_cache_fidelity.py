"""A client gets from the cache what the origin would have given it, under a head that fits."""
import gzip
import socket

import pytest

from harness.caching import FRESH, Pages, outcome, stale, wait_for_hit
from harness.client import Connection
from harness.waiting import PATIENCE, wait_until

LONG_AGO = "Mon, 01 Jan 2018 00:00:00 GMT"
DATED = {"Last-Modified": LONG_AGO}
PACKED = gzip.compress(b"text" * 100)
DESCRIBED = {**FRESH, "ETag": '"1"', "Content-Type": "text/plain", "Content-Language": "en",
             "Content-Digest": "sha-256=:AA==:", "Content-MD5": "AA==",
             "Repr-Digest": "sha-256=:AA==:", "Content-Disposition": "attachment"}


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(pages.origin)


@pytest.fixture(scope="module")
def guessing(shared_lab, pages):
    return shared_lab.proxy(pages.origin, site={"cache": {"guess_lifetime": True},
                                                "prefetch": {"match_headers": "X-Tenant"}})


def serve_dated(pages, path, headers=DATED):
    @pages.on(path)
    def _(request):
        if request.headers.get("If-Modified-Since") == LONG_AGO:
            return request.reply(status=304, headers=headers)
        request.reply("body", headers=headers)


@pytest.mark.parametrize("wish", ["", "max-stale", "only-if-cached, max-stale"])
def test_file_that_the_origin_guards_by_address_never_reaches_an_outsider(proxy, pages, wish):
    path = f"/guarded/{len(wish)}"

    @pages.on(path)
    def _(request):
        if request.headers["X-Forwarded-For"] != "127.0.0.1":
            return request.reply("no", 403)
        request.reply("secret", headers=DATED)
    assert proxy.get(path).text == "secret"
    elsewhere = socket.create_connection(("127.0.0.1", proxy.port), PATIENCE, ("127.0.0.2", 0))
    with Connection(elsewhere, proxy.lab.context) as outsider:
        answer = outsider.get(path, {"Cache-Control": wish})
    assert answer.status == (504 if "only" in wish else 403)


def test_reply_with_no_lifetime_is_kept_and_revalidated(proxy, pages):
    serve_dated(pages, "/dated")
    assert [outcome(proxy.get("/dated")) for _ in "123"] == [
        "fwd=uri-miss; stored", *["fwd=stale; fwd-status=304"] * 2]


@pytest.mark.parametrize("control", ["", "public"])
@pytest.mark.parametrize("name", ["Cookie", "Authorization", "X-Api-Key", "X_Auth_Token",
                                  "X-Tenant"])
def test_guessed_lifetime_holds_only_between_anonymous_requests(guessing, pages, name, control):
    path, user = f"/guessed/{name}/{control}", {name: "a=1"}
    serve_dated(pages, path, {**DATED, "Cache-Control": control})
    hits = [outcome(guessing.get(path, headers)) == "hit" for headers in (user, None, None, user)]
    assert hits == [False, False, True, False]


def test_request_with_a_cookie_leaves_the_anonymous_copy_in_place(guessing, pages):
    serve_dated(pages, "/left-alone")
    guessing.get("/left-alone")
    assert guessing.get("/left-alone", {"Cookie": "a=1"}).text == "body"
    assert outcome(guessing.get("/left-alone")) == "hit"


@pytest.mark.parametrize("host, folded", [
    ("LocalHost", "localhost"), ("localhost:443", "localhost"), ("LOCALHOST.:443", "localhost."),
    ("LocalHost:8443", "localhost:8443")])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_origin_sees_the_host_as_the_key_spells_it(proxy, pages, host, folded, is_absolute):
    path = f"/canonical/{host}/{is_absolute}"

    @pages.on(path)
    def _(request):
        if {request.headers["Host"], request.headers["X-Forwarded-Host"]} == {folded}:
            return request.reply("page", headers=FRESH)
        request.reply("", 301, {**FRESH, "Location": f"https://{folded}{path}"})
    proxy.get(f"https://{host}{path}" if is_absolute else path, {"Host": host})
    answer = proxy.get(path, {"Host": folded})
    assert (answer.status, outcome(answer)) == (200, "hit")


@pytest.mark.parametrize("style", ["json", "$http_host"])
def test_log_shows_the_host_as_sent_though_the_origin_gets_it_folded(lab, style):
    pages, log = Pages(lab), lab.folder / "access.log"
    proxy = lab.proxy(pages.origin, proxy={"access_log": {"path": str(log), "format": style}},
                      site={"request_headers": {"set": {"X-Site": "$http_host"}}})
    proxy.get("/", {"Host": "LocalHost:443"})
    assert pages.last("/").headers["X-Site"] == "localhost"
    assert "LocalHost:443" in wait_until(log.read_text, "the log line")


@pytest.mark.parametrize("name, odd, usual", [
    ("Origin", [("Origin", "https://app.example,")], "https://app.example"),
    ("User-Agent", [("User-Agent", "a (b,c)")], "a (b, c)"),
    ("X-Plan", [("X-Plan", "a"), ("X-Plan", "b")], "a, b"),
    ("X-Group", [("X-Group", "a"), ("X_Group", "b")], "a"),
    ("Accept-Language", [("Accept-Language", "de;q=0.1, en")], "en, de;q=0.1"),
])
def test_values_that_an_origin_can_tell_apart_are_two_variants(proxy, pages, name, odd, usual):
    pages.serve(f"/apart/{name}", headers={**FRESH, "Vary": name})
    assert [outcome(proxy.get(f"/apart/{name}", headers)) == "hit"
            for headers in (odd, {name: usual}, odd, {name: usual})] == [False, False, True, True]


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_confirmation_with_a_shorter_vary_gives_the_object_to_nobody_new(proxy, pages, method):
    path, packing = f"/narrowed/{method}", {"Accept-Encoding": "gzip"}

    @pages.on(path)
    def _(request):
        if "If-None-Match" in request.headers:
            return request.reply(PACKED if method == "HEAD" else "",
                                 200 if method == "HEAD" else 304,
                                 {**FRESH, "ETag": '"1"', "Vary": "Origin"})
        headers = stale(ETag='"1"', Vary="Accept-Encoding, Origin")
        if "Accept-Encoding" in request.headers:
            return request.reply(PACKED, headers={**headers, "Content-Encoding": "gzip"})
        request.reply("plain", headers=headers)
    proxy.get(path, packing)
    confirmed = proxy.request(method, path, packing)
    assert proxy.get(path).body == b"plain"
    assert confirmed.headers["Vary"] == "Accept-Encoding, Origin"
    assert outcome(proxy.get(path, packing)) == "hit"


def test_condition_is_judged_though_a_revalidation_hid_it_from_the_origin(proxy, pages):
    pages.serve("/hidden", "old", stale(ETag='"1"'))
    proxy.get("/hidden")
    pages.serve("/hidden", "new", {"ETag": '"2"', "Cache-Control": "private"})
    client = proxy.connect()
    assert client.get("/hidden", {"If-None-Match": '"2"'}).status == 304
    assert client.get("/hidden").text == "new"


@pytest.mark.parametrize("asked, status, kept", [
    ({"If-None-Match": '"1"'}, 304, {"Repr-Digest", "Content-Disposition"}),
    ({"Range": "bytes=1-2"}, 206, {"Content-Length", "Content-Type", "Content-Language",
                                   "Content-Range", "Repr-Digest", "Content-Disposition"}),
    ({"Range": "bytes=9-"}, 416, {"Content-Length", "Content-Range"}),
])
def test_derived_head_has_only_fields_that_are_true_of_its_body(proxy, pages, asked, status, kept):
    pages.serve("/derived", headers=DESCRIBED)
    proxy.get("/derived")
    answer = proxy.get("/derived", asked)
    assert (answer.status, outcome(answer)) == (status, "hit")
    assert {name for name, _ in answer.headers if name.startswith(("Content-", "Repr-"))} == kept


def test_several_ranges_of_an_encoded_body_come_as_the_whole(proxy, pages):
    pages.serve("/encoded", PACKED, {**FRESH, "Content-Encoding": "gzip"})
    proxy.get("/encoded")
    answer = proxy.get("/encoded", {"Range": "bytes=0-1,4-5"})
    assert (answer.status, answer.body) == (200, PACKED)


def test_answer_to_if_range_is_not_stored_as_the_whole(proxy, pages):
    @pages.on("/resumed")
    def _(request):
        headers = {**FRESH, "ETag": '"1"'}
        if "If-Range" not in request.headers:
            return request.reply(PACKED, headers={**headers, "Content-Encoding": "gzip"})
        request.reply(PACKED, 206,
                      {**headers, "Content-Range": f"bytes 0-{len(PACKED) - 1}/{len(PACKED)}"})
    assert proxy.get("/resumed", {"Range": "bytes=0-", "If-Range": '"1"'}).body == PACKED
    assert wait_for_hit(proxy, "/resumed").headers.get("Content-Encoding") == "gzip"


def test_first_of_two_equal_languages_counts_if_the_reply_names_its_own(proxy, pages):
    @pages.on("/translated")
    def _(request):
        first = request.headers.get("Accept-Language", "fr")[:2].lower()
        request.reply(first, 200, {**FRESH, "Vary": "Accept-Language", "Content-Language": first})
    client = proxy.connect()
    asked = [{"Accept-Language": one} for one in ("en, de", "de, en", "EN,de", "de,en")] + [{}] * 2
    answers = [client.get("/translated", headers) for headers in asked]
    assert [answer.text for answer in answers] == ["en", "de", "en", "de", "fr", "fr"]
    assert pages.count("/translated") == 3


@pytest.mark.parametrize("name, value, is_shared", [
    ("Vary", "Accept; X-Plan", False), ("Vary", "Accept X-Plan", False),
    ("Vary", '"X-Plan"', False),
    ("Vary", ",Accept,,", True), ("Cache-Control", "private no-transform", False),
    ("Cache-Control", 'no-store; a="b"', False), ("Cache-Control", 'a="not private at all"', True),
    ("Content-Range", "bytes 0-1/9", False), ("Content-Range", "bytes 0-1/2", True),
    ("Content-Range", "items 0-1/9", True)])
def test_untidy_reply_that_is_for_one_request_is_not_shared(proxy, pages, name, value, is_shared):
    path = f"/untidy/{value.encode().hex()}"
    pages.serve(path, "hi", [*FRESH.items(), (name, value)])
    client = proxy.connect()
    assert client.get(path, {"X-Plan": "gold"}).text == "hi"
    assert (outcome(client.get(path)) == "hit") == is_shared


@pytest.mark.parametrize("length, passed", [(0, None), (9, "9")])
def test_origin_s_304_keeps_only_a_length_that_may_be_the_object_s(proxy, pages, length, passed):
    pages.serve("/unchanged", "", {"Content-Length": length}, 304)
    assert proxy.get("/unchanged", {"If-None-Match": '"1"'}).headers.get("Content-Length") == passed


@pytest.mark.parametrize("name", ["Host", "X-Forwarded-For", "X-Real-IP"])
def test_connection_header_cannot_hide_who_asks_for_what(proxy, pages, name):
    proxy.get(f"/hidden/{name}", {"Connection": name})
    assert name in pages.last(f"/hidden/{name}").headers


@pytest.mark.parametrize("path, asked, answered, is_kept", [
    ("/post/declared", {}, {**FRESH, "Content-Location": "declared"}, True),
    ("/post/unnamed", {}, FRESH, False),
    ("/post/elsewhere", {}, {**FRESH, "Content-Location": "elsewhere?1"}, False),
    ("/post/whole", {}, {**FRESH, "Content-Location": "https://LocalHost:443/post/whole"}, True),
    ("/post/port", {}, {**FRESH, "Content-Location": "//localhost:81/post/port"}, False),
    ("/post/scheme", {}, {**FRESH, "Content-Location": "http://localhost/post/scheme"}, False),
    ("/post/empty", {}, {**FRESH, "Content-Location": ""}, False),
    ("/post/private", {}, {"Cache-Control": "private, max-age=60", "Content-Location": "private"},
     False),
    ("/post/login", {}, {**FRESH, "Content-Location": "login", "Set-Cookie": "a=1"}, False),
    ("/post/keyed", {"X-Api-Key": "1"}, {**FRESH, "Content-Location": "keyed"}, False),
    ("/post/undated", {}, {"ETag": '"1"', "Content-Location": "undated"}, False),
    ("/post/own", {"Cookie": "a=1"}, {**FRESH, "Content-Location": "own"}, False),
    ("/post/spelt", {"Host": "LocalHost"}, {**FRESH, "Content-Location": "spelt"}, False),
])
def test_reply_to_a_post_answers_gets_only_if_declared_to_be_the_content(proxy, pages, path, asked,
                                                                         answered, is_kept):
    pages.on(path)(lambda request: request.reply(request.method, headers=answered))
    client = proxy.connect()
    assert client.request("POST", path, asked, "x").text == "POST"
    answer = client.get(path)
    assert answer.text == ("POST" if is_kept else "GET")
    assert "If-None-Match" not in pages.last(path).headers
