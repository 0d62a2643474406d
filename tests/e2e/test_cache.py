"""HTTP's caching rules, as a client and an origin see them."""
import email
import subprocess

import pytest

from harness.caching import FRESH, Gate, Pages, outcome, stale, wait_for_hit
from harness.http1 import chunk
from harness.waiting import PATIENCE

TAGGED = {**FRESH, "ETag": '"1"'}
DIGITS = "0123456789"


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(pages.origin, site={"hosts": ["localhost", "a.test"], "routes": [
        {"path": "/off/", "cache": False},
        {"path": "/default/", "cache": {"default_lifetime": "1h", "stale_if_error": "1h"}},
        {"path": "/firm/", "cache": {"obey_client": False}},
        {"path": "/keyed/", "cache": {"key": {"query": "sort", "ignore_parameters": "utm_*",
                                              "headers": "X-Tenant", "cookies": "lang"}}},
    ]})


def serve_validated(pages, path, first, confirming):
    @pages.on(path)
    def _(request):
        if request.headers.get("If-None-Match") == '"1"':
            request.reply(status=304, headers=confirming)
        else:
            request.reply("body", headers={"ETag": '"1"', **first})


def serve_ranges(pages, path):
    @pages.on(path)
    def _(request):
        if "Range" not in request.headers:
            return request.reply(DIGITS, headers=TAGGED)
        first, last = request.headers["Range"].removeprefix("bytes=").split("-")
        part = {"Content-Range": f"bytes {first}-{last or 9}/10"}
        request.reply(DIGITS[int(first):int(last or 9) + 1], 206, {**TAGGED, **part})


def test_second_request_is_a_hit_with_its_age(proxy, pages):
    pages.serve("/plain", headers={**FRESH, "Age": 30, "X-Kept": "yes"})
    first, second = proxy.get("/plain"), proxy.get("/plain")
    assert (outcome(first), outcome(second)) == ("fwd=uri-miss; stored", "hit")
    assert (second.text, second.headers["X-Kept"]) == ("body", "yes")
    assert second.headers["Date"] == first.headers["Date"]
    assert 30 <= int(second.headers["Age"]) < 90
    assert pages.count("/plain") == 1


@pytest.mark.parametrize("reason, headers", [
    ("no-store", {"Cache-Control": "max-age=600, no-store"}),
    ("no-store", {**FRESH, "CDN-Cache-Control": "no-store"}),
    ("private", {"Cache-Control": "max-age=600, private"}),
    ("vary-star", {**FRESH, "Vary": "*"}),
    ("no-lifetime", {}),
])
def test_refusal_names_its_reason(proxy, pages, reason, headers):
    pages.serve("/refused", headers=headers)
    before = proxy.metric("tlsfarm_cache_refusals_total", reason=reason)
    assert [outcome(proxy.get("/refused")) for _ in "12"] == [f"fwd=uri-miss; detail={reason}"] * 2
    assert proxy.metric("tlsfarm_cache_refusals_total", reason=reason) == before + 2


def test_url_that_was_long_uncacheable_is_stored_again_once_it_changes(proxy, pages):
    pages.serve("/reformed", headers={"Cache-Control": "no-store"})
    client = proxy.connect()
    assert {outcome(client.get("/reformed")) for _ in range(260)} == {
        "fwd=uri-miss; detail=no-store"}
    pages.serve("/reformed")
    assert [outcome(client.get("/reformed")) for _ in "123"] == [
        "fwd=uri-miss; detail=lately-uncacheable", "fwd=uri-miss; stored", "hit"]


def test_cdn_cache_control_lets_the_proxy_keep_what_browsers_may_not(proxy, pages):
    pages.serve("/cdn", headers={"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=600"})
    proxy.get("/cdn")
    hit = proxy.get("/cdn")
    assert (outcome(hit), hit.headers["Cache-Control"]) == ("hit", "no-store")


@pytest.mark.parametrize("status", [200, 204, 301, 404])
def test_empty_responses_are_stored(proxy, pages, status):
    pages.serve(f"/empty/{status}", "", status=status)
    proxy.get(f"/empty/{status}")
    hit = wait_for_hit(proxy, f"/empty/{status}")
    assert (hit.status, hit.body) == (status, b"")


def test_chunked_response_is_stored_and_early_hints_pass_once(proxy, pages):
    @pages.on("/hinted")
    def _(request):
        request.head(103, {"Link": "</a.css>; rel=preload"})
        request.head(200, {**FRESH, "Transfer-Encoding": "chunked"})
        request.send(chunk("bo") + chunk("dy") + chunk(""))
    client = proxy.connect()
    assert client.get("/hinted").status == 103
    assert client.response().text == "body"
    hit = client.get("/hinted")
    assert (outcome(hit), hit.headers["Content-Length"], hit.text) == ("hit", "4", "body")


def test_hosts_schemes_and_queries_have_objects_of_their_own(proxy):
    def versions():
        return [proxy.get("/same").text, proxy.get("/same", host="a.test").text,
                proxy.connect_plain().get("/same").text, proxy.get("/same?x").text]
    assert versions() == versions() == [f"version {number}" for number in (1, 2, 3, 4)]
    assert proxy.get("/same", {"Host": "LocalHost:443"}).text == "version 1"


def test_long_url_with_large_headers_is_stored_across_a_restart(lab):
    pages, path = Pages(lab), "/" + "p" * 7000
    large = {f"X-{number}": "v" * 4000 for number in range(6)}
    pages.serve(path, headers={**FRESH, **large})
    proxy = lab.proxy(pages.origin, proxy={"cache": {"path": "objects", "size": "8MiB"}})
    proxy.get(path)
    proxy.stop()
    hit = proxy.start().get(path)
    assert outcome(hit) == "hit" and all(hit.headers[name] == large[name] for name in large)


def test_http2_streams_share_a_fetch_and_get_ranges_and_304s(proxy, pages):
    pages.serve("/h2", DIGITS * 20000, TAGGED)
    url = f"https://{proxy.address}/h2"
    load = subprocess.run(["h2load", "-n60", "-c3", "-m20", url], capture_output=True, text=True,
                          timeout=PATIENCE)
    assert "60 succeeded" in load.stdout and "(12000000) data" in load.stdout
    assert pages.count("/h2") == 1

    def curl(*flags):
        return proxy.lab.curl("--http2", "-w", " %{http_version} %{http_code}", *flags, url).stdout
    assert curl("-r", "11-13") == b"123 2 206"
    assert curl("-H", 'If-None-Match: "1"') == b" 2 304"


def test_sites_that_answer_the_same_unknown_host_share_nothing(lab):
    origins = {name: Pages(lab) for name in ("a.test", "b.test")}
    proxy = lab.proxy(proxy={"sites": [lab.site(origins[name].origin, hosts=[name])
                                       for name in origins]})
    for name in origins:
        origins[name].serve("/", name)
    for name in 2 * list(origins):
        assert proxy.get("/", {"Host": "other.test"}, host=name).text == name
    assert [origins[name].count("/") for name in origins] == [1, 1]


def test_every_vary_line_counts_and_a_purge_takes_all_variants(proxy, pages):
    @pages.on("/vary")
    def _(request):
        request.reply(request.headers["A"] + request.headers["B"],
                      headers=[*FRESH.items(), ("Vary", "A"), ("Vary", "B")])

    def outcomes():
        answers = [proxy.get("/vary", {"A": a, "B": b}) for a, b in ("11", "12", "21")]
        assert [answer.text for answer in answers] == ["11", "12", "21"]
        return [outcome(answer) for answer in answers]
    misses = ["fwd=uri-miss; stored"] + ["fwd=vary-miss; stored"] * 2
    assert (outcomes(), outcomes()) == (misses, ["hit"] * 3)
    assert proxy.admin("POST", "/v1/purge", {"url": "https://localhost/vary"}).status == 200
    assert outcomes() == misses


def test_accept_encoding_is_normalised(proxy, pages):
    pages.serve("/coded", headers={**FRESH, "Vary": "Accept-Encoding"})
    proxy.get("/coded", {"Accept-Encoding": "gzip, br"})
    assert outcome(proxy.get("/coded", {"Accept-Encoding": "BR,gzip;q=1"})) == "hit"
    assert outcome(proxy.get("/coded", {"Accept-Encoding": "br, gzip;q=0"})) != "hit"


def test_ranges_from_cold_to_stored(proxy, pages):
    serve_ranges(pages, "/ranges")

    def get(**headers):
        answer = proxy.get("/ranges", {key.replace("_", "-"): headers[key] for key in headers})
        return answer.status, answer.headers.get("Content-Range"), answer.text
    assert get(Range="bytes=2-4") == (206, "bytes 2-4/10", "234")
    assert get() == (200, None, DIGITS)
    assert get(Range="bytes=-3") == (206, "bytes 7-9/10", "789")
    assert get(Range="bytes=10-") == (416, "bytes */10", "")
    assert get(Range="bytes=0-0", If_Range='"0"') == (200, None, DIGITS)
    assert get(Range="bytes=0-0", If_Range='"1"') == (206, "bytes 0-0/10", "0")
    assert pages.count("/ranges") == 2  # the cold range, and the whole behind it


def test_cold_range_of_everything_is_stored_with_one_fetch(proxy, pages):
    serve_ranges(pages, "/video")
    answer = proxy.get("/video", {"Range": "bytes=0-"})
    assert (answer.status, answer.text) == (206, DIGITS)
    hit = proxy.get("/video")
    assert (hit.status, outcome(hit), "Content-Range" in hit.headers) == (200, "hit", False)


def test_several_ranges_come_as_multipart_even_if_the_origin_has_no_ranges(proxy, pages):
    pages.serve("/parts", DIGITS, {**FRESH, "Content-Type": "text/plain"})
    for _ in ("miss", "hit"):
        answer = proxy.get("/parts", {"Range": "bytes=7-8,0-1"})
        parts = email.message_from_string(
            f"Content-Type: {answer.headers['Content-Type']}\r\n\r\n{answer.text}").get_payload()
        assert [(part["Content-Range"], part["Content-Type"], part.get_payload())
                for part in parts] == [("bytes 7-8/10", "text/plain", "78"),
                                       ("bytes 0-1/10", "text/plain", "01")]


def test_cold_conditional_request_gets_its_304_and_warms_the_cache(proxy, pages):
    serve_validated(pages, "/warmed", FRESH, TAGGED)
    assert proxy.get("/warmed", {"If-None-Match": '"1"'}).status == 304
    assert wait_for_hit(proxy, "/warmed").text == "body"
    answer = proxy.get("/warmed", {"If-None-Match": 'W/"1"'})
    assert (answer.status, outcome(answer), answer.headers["ETag"]) == (304, "hit", '"1"')


def test_preconditions_for_the_origin_reach_it(proxy, pages):
    proxy.get("/guarded")
    assert outcome(proxy.get("/guarded", {"If-Match": '"9"'})) == "fwd=request"
    assert pages.last("/guarded").headers["If-Match"] == '"9"'


def test_revalidation_keeps_the_body_and_updates_the_headers(proxy, pages):
    serve_validated(pages, "/checked", stale(A="old", B="old"),
                    {**FRESH, "A": "new", "Set-Cookie": "id=2"})
    client = proxy.connect()  # so that one worker, with its origin connections, serves all three
    client.get("/checked")
    second, third = client.get("/checked", {"If-None-Match": '"0"'}), client.get("/checked")
    assert (outcome(second), outcome(third)) == ("fwd=stale; fwd-status=304", "hit")
    for answer in second, third:
        assert (answer.text, answer.headers["A"], answer.headers["B"]) == ("body", "new", "old")
    assert (second.headers.all("Set-Cookie"), third.headers.all("Set-Cookie")) == (["id=2"], [])
    assert pages.last("/checked").connection_number == pages.origin.requests[-2].connection_number


def test_304_about_another_version_is_not_believed(proxy, pages):
    pages.serve("/mistaken", "old", stale(ETag='"1"'))
    proxy.get("/mistaken")
    serve_validated(pages, "/mistaken", FRESH, {**FRESH, "ETag": '"2"'})
    assert proxy.get("/mistaken").text == "body"


def test_304_that_turns_private_ends_the_sharing(proxy, pages):
    serve_validated(pages, "/withdrawn", stale(), {"Cache-Control": "private, max-age=600"})
    proxy.get("/withdrawn")
    assert proxy.get("/withdrawn").text == "body"
    assert outcome(proxy.get("/withdrawn")) == "fwd=uri-miss; stored"


def test_head_uses_a_stored_get_but_never_becomes_one(proxy, pages):
    pages.serve("/head")
    assert outcome(proxy.request("HEAD", "/head")) == "fwd=uri-miss; detail=method"
    assert proxy.get("/head").text == "body"
    client = proxy.connect()
    hit = client.request("HEAD", "/head")
    assert (outcome(hit), hit.headers["Content-Length"]) == ("hit", "4")
    assert client.get("/head").text == "body"


def test_head_that_shows_a_change_drops_the_object(proxy, pages):
    pages.serve("/moved", "old", TAGGED)
    proxy.get("/moved")
    pages.serve("/moved", "new", {**FRESH, "ETag": '"2"'})
    proxy.request("HEAD", "/moved", {"Cache-Control": "no-cache"})
    assert proxy.get("/moved").text == "new"


def test_successful_unsafe_method_invalidates_its_url_and_location(proxy, pages):
    def outcomes_after_post(status):
        @pages.on("/list/new")
        def _(request):
            request.reply("", status if request.method == "POST" else 200,
                          {**FRESH, "Location": "7", "Content-Location": "//a.test/list/other"})
        paths = ["/list/new", "/list/7", "/list/other"]
        for path in paths:
            proxy.get(path)
        assert outcome(proxy.request("POST", "/list/new", body="x")) == "fwd=method"
        return [outcome(proxy.get(path)) == "hit" for path in paths]
    assert outcomes_after_post(403) == [True, True, True]
    assert outcomes_after_post(303) == [False, False, True]


def test_fetch_that_an_unsafe_method_overtakes_is_not_stored(proxy, pages):
    gate = Gate()

    @pages.on("/raced")
    def _(request):
        request.head(200, {**FRESH, "Content-Length": 3})
        gate.hold()
        request.send("old")
    client = proxy.connect()
    client.ask("GET", "/raced")
    slow = client.response()
    pages.serve("/raced", "new")
    proxy.request("PUT", "/raced", body="new")
    gate.set()
    assert (slow.text, proxy.get("/raced").text) == ("old", "new")


def test_stale_while_revalidate_answers_at_once_and_refreshes_once(proxy, pages):
    pages.serve("/swr", "old", stale("stale-while-revalidate=600"))
    proxy.get("/swr")
    gate = Gate()

    @pages.on("/swr")
    def _(request):
        gate.hold()
        request.reply("new", headers=FRESH)
    assert proxy.get("/swr", {"Range": "bytes=0-0"}).text == "o"
    answer = proxy.get("/swr")
    assert answer.text == "old" and outcome(answer).startswith("hit; ttl=-")
    gate.set()
    assert (wait_for_hit(proxy, "/swr").text, pages.count("/swr")) == ("new", 2)


@pytest.mark.parametrize("path, directives, is_covered", [
    ("/error/allowed", "stale-if-error=600", True),
    ("/error/too-late", "stale-if-error=10", False),
    ("/error/unasked", "", False),
    ("/default/by-route", "", True),
    ("/default/forbidden", "must-revalidate", False),
])
def test_stale_object_stands_in_for_an_error_where_allowed(proxy, pages, path, directives,
                                                           is_covered):
    pages.serve(path, headers=stale(directives))
    proxy.get(path)
    for failure, status in (lambda request: request.reply(status=500), 500), \
                           (lambda request: request.close(reset=True), 502):
        pages.on(path)(failure)
        answer = proxy.get(path)
        assert answer.status == (200 if is_covered else status)
        assert ("detail=stale-if-error" in outcome(answer)) == is_covered


def test_request_directives(proxy):
    only = {"Cache-Control": "only-if-cached"}
    assert proxy.get("/asked", only).status == 504
    assert proxy.get("/asked", {"Cache-Control": "no-store"}).text == "version 1"
    assert proxy.get("/asked").text == proxy.get("/asked", only).text == "version 2"
    assert outcome(proxy.get("/asked", {"Cache-Control": "no-cache"})) == "fwd=request; stored"
    assert proxy.get("/asked").text == "version 3"
    proxy.get("/firm/a")
    assert outcome(proxy.get("/firm/a", {"Cache-Control": "no-cache"})) == "hit"


def test_get_with_a_body_neither_uses_nor_fills_the_cache(proxy):
    assert outcome(proxy.request("GET", "/fat", body="x")) == "fwd=bypass"
    assert proxy.get("/fat").text == "version 2"


def test_cookie_reaches_only_the_client_that_caused_it(proxy, pages):
    pages.serve("/cookie", headers={**FRESH, "Set-Cookie": "id=1"})
    first, second = proxy.get("/cookie"), proxy.get("/cookie")
    assert first.headers["Set-Cookie"] == "id=1"
    assert outcome(second) == "hit" and "Set-Cookie" not in second.headers


def test_authorization_is_shared_only_with_the_origins_leave(proxy, pages):
    ann = {"Authorization": "Bearer ann"}
    assert [proxy.get("/account", headers).text for headers in (ann, None, ann, None)] == [
        "version 1", "version 2", "version 3", "version 2"]
    pages.serve("/logo", headers={"Cache-Control": "public, max-age=600"})
    proxy.get("/logo", ann)
    assert outcome(proxy.get("/logo")) == outcome(proxy.get("/logo", ann)) == "hit"


def test_client_certificate_counts_as_credentials(lab):
    pages = Pages(lab)
    proxy = lab.proxy(pages.origin, site={"client_ca": str(lab.ca.cert)})
    ann, bob = (lab.tls(identity=lab.ca.issue(name)) for name in ("ann", "bob"))

    def hits(path):
        return [outcome(proxy.get(path, context=user)) == "hit" for user in (ann, bob, ann)]
    pages.serve("/all", headers={"Cache-Control": "s-maxage=600"})
    pages.serve("/each", headers={"Cache-Control": "s-maxage=600", "Vary": "Client-Cert"})
    assert hits("/own") == [False, False, False]
    assert hits("/all") == [False, True, True]
    assert hits("/each") == [False, False, True]


def test_route_can_turn_the_cache_off_or_give_a_lifetime(proxy, pages):
    assert [outcome(proxy.get("/off/a")) for _ in "12"] == ["fwd=bypass"] * 2
    pages.serve("/default/silent", headers={})
    assert [outcome(proxy.get("/default/silent")) for _ in "12"] == ["fwd=uri-miss; stored", "hit"]


def test_route_chooses_what_enters_the_key(proxy, pages):
    def version(query, **headers):
        return int(proxy.get(f"/keyed/a?{query}", headers).text.split()[1])
    assert version("b=1&a=2&utm_source=x") == version("a=2&b=1", Cookie="id=1") == 1
    assert pages.last("/keyed/a").target == "/keyed/a?b=1&a=2&utm_source=x"
    assert version("a=2&b=1", **{"X-Tenant": "t"}) == 2
    assert version("a=2&b=1", Cookie="lang=de") == version("a=2&b=1", Cookie="x=; lang=de") == 3
    proxy.request("DELETE", "/keyed/a?b=1&a=2")
    assert version("a=2&b=1", Cookie="lang=de") == 5
    proxy.admin("POST", "/v1/purge", {"url": "https://localhost/keyed/a?a=2&b=1"})
    assert version("b=1&a=2", Cookie="lang=de") == 6


def test_proxy_with_no_cache_still_says_so_and_confirms_purges(lab):
    proxy = lab.proxy(Pages(lab).origin, proxy={"cache": False})
    assert [outcome(proxy.get("/")) for _ in "12"] == ["fwd=bypass"] * 2
    assert proxy.admin("POST", "/v1/purge", {"all": True}).json()["confirmed"] == [proxy.name]
