"""Guards together with prefetch, stale objects, shared fetches, cache peers and gRPC."""
import base64

import grpc
import pytest

from harness.cache_peers import ProbedPages, path_owned_by, start_peer, wait_for_peers
from harness.caching import FRESH, Gate, ask, outcome, stale, wait_for_followers
from harness.films import MIB, Film, span
from harness.grpc_service import Client, Service
from harness.waiting import wait_until

ANN, BOB = {"X-Key": "ann"}, {"X-Key": "bob"}
PRIVATE = {"Cache-Control": "private"}


def basic(name):
    return {"Authorization": "Basic " + base64.b64encode(f"{name}:secret".encode()).decode()}


def judge(request):
    """Knows a client by its X-Key or its own token, and gives the origin other credentials. A
    guest passes with no name."""
    user = request.headers.get("X-Key") or request.headers.get("Authorization", "")
    if user == "guest":
        request.reply()
    elif user in ("ann", "bob"):
        request.reply(headers={"X-User": user, "Authorization": f"inner {user}",
                               "Cookie": f"inner={user}"})
    else:
        request.reply(status=503 if user == "crash" else 403)


def say_user(headers):
    return lambda request: request.reply(f"for {request.headers.get('X-User')}", headers=headers)


@pytest.fixture(scope="module")
def pages(shared_lab):
    return ProbedPages(shared_lab)


@pytest.fixture(scope="module")
def service(shared_lab):
    return shared_lab.origin(judge)


@pytest.fixture(scope="module")
def site(shared_lab, service):
    users = shared_lab.folder / "users"
    users.write_text("ann:{PLAIN}secret\nbob:{PLAIN}secret\n")
    named = {"url": service.url, "copy_headers": ["X-User"]}
    return {"prefetch": {"staging_time": "60s"}, "cache": {"stale_if_error": "1h"}, "routes": [
        {"path": "/named/", "forward_auth": named},
        {"path": "/token/", "forward_auth": {"url": service.url,
                                             "copy_headers": ["Authorization", "Cookie"]}},
        {"path": "/password/", "basic_auth": str(users),
         "request_headers": {"set": {"X-Name": "$remote_user"}}},
        {"path": "/denied/", "deny": "all"},
        {"path": "/test.Service/", "origins": Service(shared_lab).url,
         "pool": {"protocol": "http2"}, "basic_auth": str(users), "forward_auth": named}]}


@pytest.fixture(scope="module")
def proxy(shared_lab, pages, site):
    return shared_lab.proxy(pages.origin, site=site, proxy={"prefetch": {"max_load": 1}})


@pytest.fixture(scope="module")
def farm(shared_lab, pages, site):
    """An owner and an asker."""
    proxies = [start_peer(shared_lab, pages.origin, site=site) for _ in range(2)]
    wait_for_peers(*proxies)
    return proxies


def load_page(proxy, pages, path, embedded, headers):
    """Returns once every prefetch has been staged or refused."""
    pages.serve(path, "".join(f'<img src="{one}">' for one in embedded),
                {"Content-Type": "text/html", **PRIVATE})
    before = proxy.metric("tlsfarm_prefetch_fetched_total")
    assert proxy.get(path, headers).status == 200
    assert proxy.metric("tlsfarm_prefetch_fetched_total") == before + len(embedded)
    wait_until(lambda: proxy.metric("tlsfarm_prefetch_connections") == 0, "the prefetches")


def was_prefetched(response):
    return outcome(response).endswith("; prefetched")


def test_prefetch_from_an_open_page_meets_each_guard(proxy, pages):
    embedded = ["/named/shut", "/password/shut", "/denied/shut"]
    load_page(proxy, pages, "/open/shut", embedded, {})
    assert [proxy.get(path).status for path in embedded] == [403, 401, 403]
    assert not any(map(pages.count, embedded))


def test_credentials_from_the_service_go_only_to_the_route_that_asked_for_them(proxy, pages):
    own = {"Authorization": "ann", "Cookie": "own=1"}
    embedded = ["/open/a", "/token/a"]
    for path in embedded:
        pages.serve(path, headers=PRIVATE)
    load_page(proxy, pages, "/token/page", embedded, own)
    assert [(pages.last(path).headers["Authorization"], pages.last(path).headers["Cookie"])
            for path in embedded] == [("ann", "own=1"), ("inner ann", "inner=ann")]
    assert all(was_prefetched(proxy.get(path, own)) for path in embedded)


@pytest.mark.parametrize("route", ["named", "token"])
def test_object_behind_a_guard_that_its_page_lacks_goes_to_its_own_user_alone(proxy, pages, route):
    path = f"/{route}/mine"
    pages.serve(path, headers=PRIVATE)
    load_page(proxy, pages, f"/open/{route}", [path], ANN)
    assert [was_prefetched(proxy.get(path, {"X-Key": user}))
            for user in ("guest", "bob", "ann")] == [False, False, True]


def test_prefetch_has_the_user_of_its_own_route(proxy, pages):
    for page, path in ("/open/page", "/password/b"), ("/password/page", "/open/b"):
        pages.serve(path, headers=PRIVATE)
        load_page(proxy, pages, page, [path], basic("ann"))
        assert not was_prefetched(proxy.get(path, basic("bob")))
        assert was_prefetched(proxy.get(path, basic("ann")))


@pytest.mark.parametrize("allowance", ["stale-while-revalidate=600", "stale-if-error=600"])
def test_stale_object_stands_in_only_for_a_client_that_passes(proxy, pages, allowance):
    path = f"/named/{allowance}"
    pages.serve(path, "old", stale(f"public, {allowance}"))
    proxy.get(path, ANN)
    pages.serve(path, status=503, headers={})
    assert proxy.get(path, BOB).text == "old"
    lax = {"Cache-Control": "max-stale"}
    assert [proxy.get(path, {"X-Key": key, **lax}).status for key in ("eve", "crash")] == [403, 502]


def test_stale_personal_reply_stands_in_for_nobody(proxy, pages):
    pages.handlers["/named/stale"] = say_user(stale("stale-if-error=600"))
    assert proxy.get("/named/stale", ANN).text == "for ann"
    pages.serve("/named/stale", status=503, headers={})
    assert proxy.get("/named/stale", {**BOB, "Cache-Control": "max-stale"}).status == 503


def test_object_from_before_a_guard_was_added_is_not_served_under_it(lab, service):
    pages = ProbedPages(lab)
    pages.handlers["/"] = say_user(stale("stale-while-revalidate=600, stale-if-error=600"))
    proxy = lab.proxy(pages.origin)
    assert [outcome(proxy.get()).split(";")[0] for _ in "12"] == ["fwd=uri-miss", "hit"]
    proxy.site["forward_auth"] = {"url": service.url, "copy_headers": ["X-User"]}
    assert proxy.reload().status == 200
    assert (proxy.get().status, proxy.get("/", ANN).text) == (403, "for ann")
    pages.serve("/", status=503, headers={})
    assert proxy.get("/", ANN).status == 503


def test_background_refresh_that_brings_a_personal_reply_shares_it_with_nobody(proxy, pages):
    path = "/named/refreshed"
    pages.serve(path, "for all", stale("public, stale-while-revalidate=600"))
    proxy.get(path, ANN)
    pages.handlers[path] = say_user(FRESH)
    assert proxy.get(path, ANN).text == "for all"
    pages.wait_for(path, 2)
    assert pages.last(path).headers["X-User"] == "ann"

    def refreshes_again():
        assert proxy.get(path, BOB).text in ("for all", "for bob")
        return pages.count(path) > 3
    wait_until(refreshes_again, "the first refresh to be over")


def test_confirmation_that_takes_public_away_ends_the_sharing(proxy, pages):
    path = "/named/confirmed"
    pages.serve(path, "for all", stale("public", ETag='"1"'))
    proxy.get(path, ANN)
    pages.serve(path, "", {**FRESH, "ETag": '"1"'}, 304)
    assert proxy.get(path, ANN).text == "for all"
    pages.handlers[path] = say_user(FRESH)
    assert proxy.get(path, BOB).text == "for bob"


def test_user_who_waits_for_anothers_fetch_does_not_get_its_personal_reply(proxy, pages):
    gate = Gate()

    @pages.on("/named/slow")
    def slow(request):
        gate.hold()
        say_user(FRESH)(request)
    first = ask(proxy, "/named/slow", ANN)
    pages.wait_for("/named/slow")
    second = ask(proxy, "/named/slow", BOB)
    wait_for_followers(proxy, 1)
    gate.set()
    assert [one.response().text for one in (first, second)] == ["for ann", "for bob"]


def test_owner_passes_on_the_user_and_does_not_ask_the_service_again(farm, pages, service):
    owner, asker = farm
    path = path_owned_by(owner, asker, "/named/", ANN)
    pages.handlers[path] = say_user({"Cache-Control": "public, max-age=600", "Vary": "X-User"})
    questions = len(service.requests)
    texts = [proxy.get(path, user).text for proxy in (asker, owner) for user in (ANN, BOB)]
    assert texts == ["for ann", "for bob"] * 2
    assert (pages.count(path), len(service.requests) - questions) == (2, 4)
    assert asker.get(path, {"X-User": "ann"}).status == 403


def test_personal_slices_stay_on_neither_peer(farm, pages):
    owner, asker = farm
    path = path_owned_by(owner, asker, "/named/", ANN)
    films = {"ann": Film(8 * MIB, version=1), "bob": Film(8 * MIB, version=2)}
    pages.handlers[path] = lambda request: films[request.headers["X-User"]](request)
    for proxy, user in (asker, "ann"), (owner, "bob"), (asker, "bob"), (owner, "ann"):
        part = proxy.get(path, {"X-Key": user, **span(MIB, 1000)})
        assert part.body == films[user].bytes(MIB, MIB + 1000)


def test_object_behind_the_owners_guard_is_not_given_to_a_peer_that_lacks_it(lab, service):
    """As in the middle of a rolling change of config."""
    pages = ProbedPages(lab)
    owner, asker = (start_peer(lab, pages.origin) for _ in range(2))
    wait_for_peers(owner, asker)
    path = path_owned_by(owner, asker)
    pages.handlers[path] = say_user({"Cache-Control": "public, max-age=600"})
    owner.site["forward_auth"] = {"url": service.url, "copy_headers": ["X-User"]}
    assert owner.reload().status == 200
    assert owner.get(path, ANN).text == "for ann"
    assert asker.get(path).text == "for None"


def test_grpc_call_passes_the_guards_or_gets_a_status(proxy):
    client, password = Client(proxy), ("authorization", basic("ann")["Authorization"])
    parts = [bytes(100_000), b"end"]
    assert client.many_to_one("Join", iter(parts),
                              metadata=[password, ("x-key", "ann")]) == b"".join(parts)
    for metadata, status in [([], "UNAUTHENTICATED"), ([password], "PERMISSION_DENIED"),
                             ([password, ("x-key", "crash")], "UNAVAILABLE")]:
        with pytest.raises(grpc.RpcError) as raised:
            client.one_to_one("Echo", b"hi", metadata=metadata)
        assert raised.value.code().name == status
