"""Prefetch: what is fetched, who may have it, and what it may cost."""
import gzip
import os
import socket
import threading
import time

import brotli
import pytest

from harness.browser import Browser
from harness.client import Connection
from harness.gallery import IS_WHOLE, OBJECTS, gallery
from harness.http1 import Cut, chunk
from harness.node import run
from harness.waiting import PATIENCE, wait_until

NO_STORE = {"Cache-Control": "no-store"}
HTML = {"Content-Type": "text/html; charset=utf-8", **NO_STORE}
LARGE = os.urandom(3_000_000)


def say_who(request, **headers):
    request.reply(f"{request.target} for {request.headers.get('Cookie')}",
                  headers={**NO_STORE, **headers})


class Site:
    """A proxy whose origin serves `page` at /page, and hands every other request to `objects`.
    Neither a slow machine nor a busy one can make it drop a prefetch."""

    def __init__(self, lab, page="<img src=a>", objects=say_who, page_headers=(), rules=(),
                 limits=(), site=(), **keywords):
        def handler(request):
            if request.path == "/page":
                request.reply(page, headers={**HTML, **dict(page_headers)})
            else:
                objects(request)
        self.origin = lab.origin(handler)
        self.proxy = lab.proxy(
            self.origin, site={"prefetch": {"staging_time": "60s", **dict(rules)}, **dict(site)},
            proxy={"prefetch": {"max_load": 1, **dict(limits)}}, **keywords)
        self.get, self.count = self.proxy.get, self.origin.count

    def metric(self, name, **labels):
        return self.proxy.metric(f"tlsfarm_prefetch_{name}", **labels)

    def wait_for(self, name, value):
        wait_until(lambda: self.metric(name) == value, f"{name} to be {value}")

    def stage(self, headers=None, **keywords):
        """Gets the page, and waits until its small objects are whole."""
        page = self.get("/page", headers, **keywords)
        self.wait_for("connections", 0)
        return page

    def fetched(self):
        return sorted(one.target for one in self.origin.requests if one.path != "/page")


def was_staged(response):
    return response.headers["Cache-Status"].endswith("; prefetched")


def images(count):
    return "".join(f"<img src={number}>" for number in range(count))


def test_it_is_off_unless_the_site_turns_it_on(lab):
    origin = lab.origin(lambda request: request.reply("<img src=/a>", headers=HTML))
    proxy = lab.proxy(origin, proxy={"prefetch": {"max_load": 1}})
    for setting, fetches in [(False, 0), ({"enabled": False, "per_page": 3}, 0), (True, 1)]:
        proxy.get("/")
        assert proxy.metric("tlsfarm_prefetch_fetched_total") == 0
        proxy.site["prefetch"] = setting
        assert proxy.reload().status == 200
        proxy.get("/")
        assert proxy.metric("tlsfarm_prefetch_fetched_total") == fetches


@pytest.mark.parametrize("control", ["no-store", "no-cache", "private", "max-age=0"])
def test_uncacheable_object_is_staged_and_used_once(lab, control):
    site = Site(lab, objects=lambda one: say_who(one, **{"Cache-Control": control, "ETag": '"1"'}))
    site.stage()
    first = site.get("/a")
    assert (first.text, was_staged(first), site.count("/a")) == ("/a for None", True, 1)
    assert not was_staged(site.get("/a"))
    assert site.count("/a") == 2
    assert (site.metric("fetched_total"), site.metric("used_total")) == (1, 1)
    site.wait_for("memory_bytes", 0)


def test_cacheable_object_enters_the_cache_and_is_not_fetched_while_fresh(lab):
    site = Site(lab, objects=lambda one: say_who(one, **{"Cache-Control": "max-age=600"}))
    site.stage()
    wait_until(lambda: site.proxy.status()["cache"]["objects"] == 1)
    assert "hit" in site.get("/a").headers["Cache-Status"]
    site.stage()
    assert site.count("/a") == site.metric("fetched_total") == site.metric("cached_total") == 1


def test_page_from_the_cache_is_searched_too(lab):
    site = Site(lab, page_headers={"Cache-Control": "max-age=600"})
    for _ in range(2):
        site.stage()
        assert was_staged(site.get("/a"))
        site.wait_for("memory_bytes", 0)
    assert (site.count("/page"), site.count("/a")) == (1, 2)


@pytest.mark.parametrize("coding, compress", [("identity", bytes), ("gzip", gzip.compress),
                                              ("br", brotli.compress)])
def test_page_passes_unchanged_and_undelayed_byte_by_byte(lab, coding, compress):
    page = compress(b"<base href=/b/><!-- <img src=x> --><img src='a?c&amp;d'>"
                    b"<img src=//other.test/x><a href=x></a><link rel=stylesheet href=../e>"
                    b"<img src=/e>")
    passed = threading.Semaphore(0)

    def handler(request):
        if request.path != "/":
            return say_who(request)
        request.head(headers={**HTML, "Content-Encoding": coding, "Transfer-Encoding": "chunked"})
        for byte in page:
            request.send(chunk(bytes([byte])))
            assert passed.acquire(timeout=PATIENCE)
        request.send("0\r\n\r\n")
    origin = lab.origin(handler)
    proxy = lab.proxy(origin, site={"prefetch": True}, proxy={"prefetch": {"max_load": 1}})
    client = proxy.connect()
    client.ask("GET", "/", {"Accept-Encoding": coding})
    received = b""
    for piece in client.response().pieces():
        received += piece
        passed.release()
    assert received == page
    assert proxy.metric("tlsfarm_prefetch_fetched_total") == 2
    wait_until(lambda: sorted(one.target for one in origin.requests) == ["/", "/b/a?c&d", "/e"])


@pytest.mark.parametrize("request_headers, page_headers", [
    ({}, {"Content-Type": "text/plain"}),
    ({}, {"Content-Disposition": "attachment; filename=a.html"}),
    ({}, {"Content-Security-Policy": "default-src *; sandbox"}),
    ({"Sec-Fetch-Dest": "empty"}, {}),
])
def test_what_will_not_be_shown_as_our_page_is_not_searched(lab, request_headers, page_headers):
    site = Site(lab, page_headers=page_headers)
    site.get("/page", request_headers)
    assert site.metric("fetched_total") == 0


def test_site_rules_pick_kinds_paths_and_number(lab):
    page = ("<script src=/i/s></script><img src=/other><img src=/i/%70ixel.gif>"
            "<img src=/i/1><link rel=stylesheet href=/i/2><img src=/i/3>")
    site = Site(lab, page, rules={"kinds": ["image", "style"], "paths": "/i/*",
                                  "skip_paths": "*/pixel.*", "per_page": 2})
    site.stage()
    assert site.fetched() == ["/i/1", "/i/2"]
    assert site.metric("refused_total", reason="per_page") == 1


def test_object_goes_to_its_own_route(lab):
    other = lab.origin(say_who)
    site = Site(lab, "<img src=/api/a>",
                site={"routes": [{"path": "/api/", "origins": [other.url], "cache": False}]})
    site.stage()
    assert was_staged(site.get("/api/a"))
    assert (other.count("/api/a"), site.fetched()) == (1, [])


@pytest.mark.parametrize("name", ["Cookie", "Authorization", "X-Api-Key", "Accept-Language"])
def test_users_behind_one_address_never_get_each_others_object(lab, name):
    site = Site(lab, objects=lambda one: one.reply(
        one.headers.get(name, "nobody"), headers={**NO_STORE, "Vary": "Accept-Language"}))
    site.stage({name: "ann"})
    assert site.get("/a", {name: "bob"}).text == "bob"
    assert site.get("/a").text == "nobody"
    own = site.get("/a", {name: "ann"})
    assert (own.text, was_staged(own)) == ("ann", True)


def test_another_address_or_certificate_is_another_user(lab):
    site = Site(lab, site={"client_ca": lab.ca.cert})
    ann, bob = (lab.tls(identity=lab.ca.issue(name)) for name in ("ann", "bob"))
    site.stage(context=ann)
    assert not was_staged(site.get("/a", context=bob))
    elsewhere = socket.create_connection(("127.0.0.1", site.proxy.port), PATIENCE, ("127.0.0.2", 0))
    with Connection(elsewhere, ann) as connection:
        assert not was_staged(connection.get("/a"))
    assert was_staged(site.get("/a", context=ann))


def test_object_is_fetched_with_the_cookie_that_the_page_sets(lab):
    site = Site(lab, page_headers={"Set-Cookie": "id=new; Path=/"})
    site.stage({"Cookie": "id=old; theme=dark"})
    assert not was_staged(site.get("/a", {"Cookie": "id=old; theme=dark"}))
    own = site.get("/a", {"Cookie": "theme=dark; id=new"})
    assert (own.text, was_staged(own)) == ("/a for id=new; theme=dark", True)


def test_only_a_plain_get_claims_and_a_write_drops_the_object(lab):
    site = Site(lab)
    site.stage()
    site.proxy.request("HEAD", "/a")
    site.get("/a", {"Range": "bytes=1-"})
    assert (site.count("/a"), site.metric("used_total")) == (3, 0)
    site.proxy.request("POST", "/a", body="new")
    assert not was_staged(site.get("/a"))
    site.wait_for("expired_total", 1)


def test_conditional_request_gets_304_from_the_staged_object(lab):
    site = Site(lab, images(2),
                lambda one: say_who(one, **{"Cache-Control": "private", "ETag": '"1"'}))
    site.stage()
    assert site.get("/0", {"If-None-Match": '"1"'}).status == 304
    assert site.get("/1", {"If-None-Match": '"0"'}).text == "/1 for None"
    assert site.fetched() == ["/0", "/1"]


class Held:
    """An origin's handler whose first answer waits for `release`."""

    def __init__(self, first, later=say_who):
        self.first, self.later = first, later
        self.arrived, self.release = threading.Event(), threading.Event()

    def __call__(self, request):
        if self.arrived.is_set():
            return self.later(request)
        self.arrived.set()
        assert self.release.wait(PATIENCE)
        self.first(request)


def ask_in_flight(site, held, headers=None):
    """Asks for /a while its prefetch waits at the origin."""
    site.get("/page")
    assert held.arrived.wait(PATIENCE)
    client = site.proxy.connect()
    client.ask("GET", "/a", headers)
    site.get("/other")  # One worker: it has read the earlier request by now.
    held.release.set()
    return client.response()


@pytest.mark.parametrize("control", ["no-store", "max-age=600"])
def test_request_joins_its_prefetch_in_flight(lab, control):
    held = Held(lambda one: one.reply("first", headers={"Cache-Control": control}))
    site = Site(lab, objects=held)
    assert ask_in_flight(site, held).text == "first"
    assert site.count("/a") == 1


def test_joined_request_that_vary_rules_out_leaves_the_object_to_its_owner(lab):
    held = Held(lambda one: one.reply("first", headers={**NO_STORE, "Vary": "X-Theme"}))
    site = Site(lab, objects=held)
    assert ask_in_flight(site, held, {"X-Theme": "dark"}).text == "/a for None"
    assert site.get("/a").text == "first"
    assert site.metric("mismatched_total") == 1


def cut_short(request, content=b"/a for None", size=5):
    request.head(headers={**NO_STORE, "Content-Length": len(content)})
    request.send(content[:size])
    request.close()


@pytest.mark.parametrize("failure", [lambda one: one.reply("busy", 503, NO_STORE), cut_short,
                                     lambda one: one.send("nonsense\r\n\r\n")])
def test_failed_prefetch_does_not_touch_the_request_that_joined_it(lab, failure):
    held = Held(failure)
    response = ask_in_flight(Site(lab, objects=held), held)
    assert (response.status, response.text) == (200, "/a for None")


def test_failed_prefetches_do_not_pause_the_origin(lab):
    def handler(request):
        if request.path == "/":
            return request.reply(images(20), headers=HTML)
        request.close(reset=True)
    origins = [lab.origin(handler), lab.origin(handler)]
    proxy = lab.proxy(origins, site={"prefetch": True}, proxy={"prefetch": {"max_load": 1}})
    proxy.get("/")
    wait_until(lambda: proxy.metric("tlsfarm_prefetch_failed_total") == 20)
    assert [one["state"] for one in proxy.status()["origins"]] == ["up", "up"]


@pytest.mark.parametrize("cache", [True, False])
def test_purge_drops_the_staged_objects_that_it_names(lab, cache):
    origin = lab.origin(lambda one: one.reply(
        "<img src=a><img src=b>", headers={**HTML, "Cache-Tag": f"of{one.path}"}))
    proxy = lab.proxy(origin, site={"prefetch": {"staging_time": "60s"}},
                      proxy={"prefetch": {"max_load": 1}, "cache": cache})
    for order, left in [({"url": "https://localhost/a"}, [False, True]),
                        ({"prefix": "https://localhost/b"}, [True, False]),
                        ({"tag": "of/a"}, [False, True]), ({"all": True}, [False, False])]:
        proxy.get("/")
        wait_until(lambda: proxy.metric("tlsfarm_prefetch_connections") == 0)
        assert proxy.admin("POST", "/v1/purge", order).status == 200
        images = [proxy.get(path, {"Sec-Fetch-Dest": "image"}) for path in ("/a", "/b")]
        assert [was_staged(image) for image in images] == left, order
        wait_until(lambda: proxy.metric("tlsfarm_prefetch_memory_bytes") == 0)


def test_sites_that_answer_the_same_unknown_host_stage_apart(lab):
    def site_of(name):
        origin = lab.origin(lambda one: one.reply("<img src=a>" + name, headers=HTML))
        return {**lab.site(origin, hosts=[name]), "prefetch": {"staging_time": "60s"}}
    proxy = lab.proxy(proxy={"sites": [site_of("a.test"), site_of("b.test")],
                             "prefetch": {"max_load": 1}})
    proxy.get("/", {"Host": "other.test"}, host="a.test")
    for name in "b.test", "a.test":
        response = proxy.get("/a", {"Host": "other.test"}, host=name)
        assert (response.text, was_staged(response)) == ("<img src=a>" + name, name == "a.test")


def test_stale_object_from_the_cache_is_not_staged(lab):
    site = Site(lab, objects=lambda one: say_who(
        one, **{"Cache-Control": "max-age=5, stale-while-revalidate=600", "Age": 10}))
    site.get("/a")
    wait_until(lambda: site.proxy.status()["cache"]["objects"] == 1)
    site.stage()
    assert not was_staged(site.get("/a"))


@pytest.mark.parametrize("changes", [False, True])
def test_held_connection_that_the_origin_drops_is_replaced_only_by_the_same_bytes(lab, changes):
    second = LARGE[::-1] if changes else LARGE
    held = Held(lambda one: cut_short(one, LARGE, 40000),
                lambda one: one.reply(second, headers=NO_STORE))
    held.release.set()
    site = Site(lab, objects=held, limits={"stage_size": "1KiB"})
    site.get("/page")
    wait_until(lambda: held.arrived.is_set() and len(site.origin.open_connections) < 2)
    if changes:
        with pytest.raises((Cut, OSError)):
            site.get("/a")
    else:
        assert site.get("/a").body == LARGE


def test_large_objects_stream_to_clients_on_any_worker(lab):
    def chunked(request):
        request.head(headers={**NO_STORE, "Transfer-Encoding": "chunked"})
        request.send(chunk(LARGE) + f"0\r\nX-Path: {request.path}\r\n\r\n".encode())
    site = Site(lab, images(12), chunked, workers=4)
    site.get("/page")
    for number in range(12):
        response = site.get(f"/{number}", {"TE": "trailers", "Connection": "TE"})
        assert was_staged(response) and response.body == LARGE
        assert response.trailers["X-Path"] == f"/{number}"
    assert len(site.fetched()) == 12


class Endless:
    """Answers with a body that never ends, or not at all, and notes when the proxy hangs up."""

    def __init__(self, answers=True):
        self.answers, self.closed_at = answers, []

    def __call__(self, request):
        if self.answers:
            request.head(headers={**NO_STORE, "Content-Length": 10**9})
            request.send(LARGE[:30000])
        request.wait_for_close()
        self.closed_at.append(time.monotonic())


@pytest.mark.parametrize("answers", [True, False])
def test_unclaimed_objects_connection_closes_on_time(lab, answers):
    endless = Endless(answers)
    site = Site(lab, objects=endless, rules={"staging_time": "700ms"})
    before = time.monotonic()
    site.get("/page")
    after = time.monotonic()
    wait_until(lambda: endless.closed_at)
    assert before + 0.69 <= endless.closed_at[0] < after + 3
    site.wait_for("expired_total", 1)
    assert site.metric("connections") == site.metric("memory_bytes") == 0


def test_claimed_object_outlives_the_staging_time_and_closes_with_its_client(lab):
    endless = Endless()
    site = Site(lab, images(2), endless, rules={"staging_time": "2s"}, workers=2)
    client = site.proxy.connect()
    client.get("/page")
    client.ask("GET", "/0")
    assert was_staged(client.response())
    site.wait_for("expired_total", 1)
    wait_until(lambda: len(endless.closed_at) == 1)
    client.close()
    wait_until(lambda: len(endless.closed_at) == 2)


@pytest.mark.parametrize("limits, reason", [
    ({"connections": 3}, "connections"), ({"connections_per_client": 3}, "connections"),
    ({"memory": "64KiB"}, "memory"), ({"memory_per_client": "64KiB"}, "memory")])
def test_limits_refuse_prefetches_and_not_requests(lab, limits, reason):
    endless = Endless()
    site = Site(lab, images(5), lambda one: (say_who if one.path == "/4" else endless)(one),
                limits=limits)
    site.get("/page")
    assert (site.metric("fetched_total"), site.metric("refused_total", reason=reason)) == (3, 2)
    assert site.get("/4").text == "/4 for None"


def test_busy_worker_prefetches_nothing(lab):
    site = Site(lab, limits={"max_load": 0})
    wait_until(lambda: site.get("/page") and site.metric("refused_total", reason="max_load"))


def test_drain_drops_staged_objects_and_reload_keeps_them(lab):
    endless = Endless()
    site = Site(lab, images(2), lambda one: (say_who if one.path == "/0" else endless)(one),
                drain_timeout="60s")
    site.get("/page")
    wait_until(lambda: site.count("/1"))
    assert site.proxy.reload().status == 200
    assert was_staged(site.get("/0"))
    site.proxy.stop()


@pytest.mark.parametrize("coding", ["gzip", "br"])
def test_page_that_inflates_enormously_is_searched_only_at_its_start(lab, coding):
    start, megabyte = b"<img src=a>", b" " * 2**20
    if coding == "gzip":
        page = gzip.compress(start) + gzip.compress(megabyte) * 2000
    else:
        page = brotli.compress(start + megabyte * 64 + b"<img src=b>", quality=1)
    site = Site(lab, page, page_headers={"Content-Encoding": coding})
    assert site.stage({"Accept-Encoding": coding}).body == page
    assert site.fetched() == ["/a"]
    assert site.metric("refused_total", reason="scan_size") == 1


@pytest.mark.parametrize("coding, limits, reason", [
    ("gzip", {}, "encoding"), ("zstd", {}, "encoding"), ("br", {"decoders": 0}, "decoders")])
def test_page_that_cannot_be_decoded_still_passes(lab, coding, limits, reason):
    site = Site(lab, page_headers={"Content-Encoding": coding}, limits=limits)
    assert site.get("/page", {"Accept-Encoding": coding}).text == "<img src=a>"
    assert (site.metric("fetched_total"), site.metric("refused_total", reason=reason)) == (0, 1)


@pytest.mark.parametrize("rules, cause", [({"paths": "img/*"}, "begin it with '/' or '*'"),
                                          ({"match_headers": "X Key"}, "not a header name")])
def test_bad_rule_is_refused_with_its_cause(lab, rules, cause):
    proxy = lab.proxy(lab.origin(), site={"prefetch": rules}, start=False)
    proxy.write_config()
    checked = run("check", "-c", proxy.config_path)
    assert checked.returncode == 2 and cause in checked.stdout + checked.stderr


def test_chromium_gets_every_object_from_one_fetch_whatever_it_varies_on(lab):
    origin = lab.origin(gallery(
        vary="Accept, Accept-Encoding, Accept-Language, Cookie, Origin, Referer, User-Agent, "
        "Sec-Fetch-Dest, Sec-Fetch-Mode, Sec-Fetch-Site"))
    proxy = lab.proxy(origin, site={"prefetch": {"staging_time": "60s"}},
                      proxy={"prefetch": {"max_load": 1}}, workers=2)
    with Browser("--ignore-certificate-errors") as browser:
        browser.open(proxy.url)
        assert browser.evaluate(IS_WHOLE)
    assert {path: origin.count(path) for path in OBJECTS} == dict.fromkeys(OBJECTS, 1)
    assert proxy.metric("tlsfarm_prefetch_used_total") == len(OBJECTS)
