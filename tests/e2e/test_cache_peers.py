"""With `cache.peers` the farm fetches an object once, and HTTP's rules hold as on one proxy."""
import base64
import hashlib
import os
import socket
import time

import pytest

from harness.cache_peers import ProbedPages, asked, path_owned_by, start_peer, wait_for_peers
from harness.caching import FRESH, Gate, ask, outcome, stale, wait_for_followers, wait_for_hit
from harness.waiting import wait_until

PEER_HIT = "fwd=uri-miss; stored; detail=peer"
PEER_FETCH = "fwd=uri-miss; stored; detail=peer-fetch"
ANN = {"Authorization": "Basic " + base64.b64encode(b"ann:secret").decode()}


@pytest.fixture(scope="module")
def pages(shared_lab):
    return ProbedPages(shared_lab)


@pytest.fixture(scope="module")
def farm(shared_lab, pages):
    users = shared_lab.folder / "users"
    users.write_text("ann:{SHA}" + base64.b64encode(hashlib.sha1(b"secret").digest()).decode())
    site = {"client_ca": str(shared_lab.ca.cert), "client_cert_optional": True, "routes": [
        {"path": "/guarded/", "basic_auth": str(users)},
        {"path": "/limited/",
         "rate_limit": {"rate": "1/h", "burst": 1, "key": "$uri$http_x_probe"}},
        {"regex": "^/edited/(.*)", "rewrite": "/inner/$1",
         "request_headers": {"set": {"X-Name": "$1", "X-Team": "$cookie_team"}}},
        {"path": "/local/", "cache": {"invalidate_farm": False}},
        {"path": "/impatient/", "pool": {"response_timeout": "200ms"}}]}
    proxies = [start_peer(shared_lab, pages.origin, site=site, workers=2, start=False)
               for _ in range(3)]
    for proxy in proxies:
        proxy.config["proxy"]["listen"][1]["forwarded_for_from"] = ["127.0.0.1"]
        proxy.start()
    wait_for_peers(*proxies)
    return proxies


@pytest.fixture
def path(farm):
    """The first proxy owns it."""
    return path_owned_by(farm[0], farm[1])


def test_one_fetch_serves_the_farm_and_each_proxy_keeps_a_copy(farm, pages, path):
    owner, first, second = farm
    counted = second.metric("tlsfarm_cache_requests_total", result="peer")
    requests = owner.metric("tlsfarm_cache_requests_total")
    replies = [proxy.get(path) for proxy in (first, second)]
    assert [outcome(reply) for reply in replies] == [PEER_FETCH, PEER_HIT]
    assert second.metric("tlsfarm_cache_requests_total", result="peer") == counted + 1
    assert owner.metric("tlsfarm_cache_requests_total") == requests
    replies += [wait_for_hit(proxy, path) for proxy in farm]
    assert {reply.text for reply in replies} == {"version 1"}
    assert pages.count(path) == 1


def test_concurrent_misses_share_a_fetch_however_slow_the_origin(farm, pages, path):
    gate = Gate()

    @pages.on(path)
    def slow(request):
        gate.hold()
        request.reply("at last", headers=FRESH)
    clients = [ask(proxy, path) for proxy in farm for _ in range(2)]
    wait_until(lambda: sum(one.metric("tlsfarm_cache_following_requests") for one in farm) == 5,
               "all but one request to follow")
    time.sleep(0.7)  # longer than a silent peer is waited for
    gate.set()
    assert {client.response().text for client in clients} == {"at last"}
    assert pages.count(path) == 1


@pytest.mark.parametrize("is_chunked", [False, True])
def test_large_body_arrives_whole(farm, pages, path, is_chunked):
    content = os.urandom(1_500_000)

    @pages.on(path)
    def large(request):
        if is_chunked:
            request.head(headers={**FRESH, "Transfer-Encoding": "chunked"})
            request.send(b"%x\r\n%s\r\n0\r\n\r\n" % (len(content), content))
        else:
            request.reply(content, headers=FRESH)
    assert farm[1].get(path).body == content
    wait_for_hit(farm[0], path)
    part = farm[2].get(path, {"Range": "bytes=700000-1200000"})
    assert (part.status, part.body) == (206, content[700000:1200001])
    assert farm[2].get(path).body == content
    assert pages.count(path) == 1


def test_slices_come_from_the_owner_and_versions_never_mix(farm, pages, path):
    size, mib = 48 << 20, 1 << 20
    state = {"tag": '"1"', "byte": b"a"}

    @pages.on(path)
    def video(request):
        first, last = request.headers["Range"].removeprefix("bytes=").split("-")
        first, last = int(first), int(last or size - 1)
        request.reply(state["byte"] * (last + 1 - first), 206, {
            **FRESH, "ETag": state["tag"], "Content-Range": f"bytes {first}-{last}/{size}"})

    def seek(proxy, slice_number, count=1):
        first = slice_number * mib
        reply = proxy.get(path, {"Range": f"bytes={first}-{first + count * mib - 1}"})
        assert (reply.status, len(reply.body)) == (206, count * mib)
        return set(reply.body)
    for slice_number in 3, 20:
        assert seek(farm[1], slice_number) == set(b"a")
        fetches = pages.count(path)
        assert seek(farm[2], slice_number) == seek(farm[0], slice_number) == set(b"a")
        assert pages.count(path) == fetches
    state.update(tag='"2"', byte=b"b")
    assert seek(farm[1], 30) == set(b"b")
    assert seek(farm[1], 20, 2) == set(b"b")


def test_origin_sees_the_client_and_the_route_as_without_peers(shared_lab, farm, pages):
    team = {"Cookie": "team=red"}
    path = path_owned_by(farm[0], farm[1], "/edited/", team)
    inner = path.replace("edited", "inner")
    ann = shared_lab.tls(identity=shared_lab.ca.issue("ann"))
    pages.serve(inner, headers={"Cache-Control": "no-store"})
    before = asked(farm[1], "fetched")
    with farm[1].connect(ann) as connection:
        for _ in range(2):
            connection.get(path, team)
    assert asked(farm[1], "fetched") == before + 1
    through_owner, direct = [one for one in pages.origin.requests if one.path == inner]
    assert list(through_owner.headers) == list(direct.headers)
    assert direct.headers["X-Team"] == "red" and "Client-Cert" in direct.headers


def test_origin_sees_the_address_that_a_trusted_proxy_names(farm, pages):
    secure = {"X-Forwarded-Proto": "https"}
    path = path_owned_by(farm[0], farm[1])
    reply = farm[1].connect_plain().get(path, {"X-Forwarded-For": "192.0.2.7", **secure})
    assert outcome(reply) == PEER_FETCH
    assert pages.last(path).headers["X-Real-IP"] == "192.0.2.7"
    assert pages.last(path).headers["X-Forwarded-For"] == "192.0.2.7, 127.0.0.1"


def test_variants_stay_apart(farm, pages, path):
    pages.on(path)(lambda request: request.reply(request.headers["X-Tone"],
                                                 headers={**FRESH, "Vary": "X-Tone"}))
    for proxy in (farm[1], farm[2], farm[0]):
        for tone in ("dark", "light"):
            assert proxy.get(path, {"X-Tone": tone}).text == tone
    assert pages.count(path) == 2


def test_copies_expire_with_the_owners(farm, pages, path):
    pages.serve(path, headers={"Cache-Control": "max-age=600", "Age": 590})
    farm[0].get(path)
    fetched = time.monotonic()
    time.sleep(0.6)
    assert int(farm[1].get(path).headers["Age"]) >= 590
    time.sleep(max(fetched + 1.05 - time.monotonic(), 0))
    assert int(farm[1].get(path).headers["Age"]) >= 591  # no fraction of a second was lost


def test_one_revalidation_serves_the_farm(farm, pages, path):
    pages.serve(path, "body", {"Cache-Control": "max-age=1", "ETag": '"1"'})
    for proxy in farm:
        proxy.get(path)
    for proxy in farm:
        wait_until(lambda: proxy.get(path, {"Cache-Control": "only-if-cached"}).status == 504)
    pages.serve(path, "", {**FRESH, "ETag": '"1"'}, 304)
    before = pages.count(path)
    assert [proxy.get(path).text for proxy in (farm[1], farm[2], farm[0])] == ["body"] * 3
    assert pages.count(path) == before + 1


def test_reload_in_a_browser_reaches_the_origin_and_renews_the_owner(farm, pages, path):
    farm[1].get(path)
    assert farm[1].get(path, {"Cache-Control": "no-cache"}).text == "version 2"
    wait_until(lambda: farm[0].get(path).text == "version 2")
    assert pages.count(path) == 2


def test_background_refresh_gets_a_fresh_response(farm, pages, path):
    pages.serve(path, "old", stale("stale-while-revalidate=600"))
    farm[1].get(path)
    pages.serve(path, "new")
    assert farm[1].get(path).text == "old"
    assert wait_for_hit(farm[1], path).text == wait_for_hit(farm[0], path).text == "new"
    assert pages.count(path) == 2


def test_stale_copy_stands_in_for_an_error(farm, pages, path):
    pages.serve(path, "old", stale("stale-if-error=600, stale-while-revalidate=1"))
    farm[0].get(path)
    farm[1].get(path)
    pages.serve(path, status=503, headers={})
    assert outcome(farm[1].get(path)) == "fwd=stale; fwd-status=503; detail=stale-if-error"


def test_private_reply_goes_to_its_client_alone_and_then_past_the_owner(farm, pages, path):
    @pages.on(path)
    def personal(request):
        request.head(103, {"Link": "</a.css>; rel=preload"})
        request.head(headers={"Cache-Control": "private", "Transfer-Encoding": "chunked",
                              "Trailer": "X-Sum"})
        request.send(f"3\r\n{request.headers['Cookie']}\r\n0\r\nX-Sum: 7\r\n\r\n")
    before = asked(farm[1], "fetched")
    for user in ("ann", "bob"):
        client = ask(farm[1], path, {"Cookie": user, "TE": "trailers"})
        assert client.response().status == 103
        reply = client.response()
        assert (reply.text, outcome(reply)) == (user, "fwd=uri-miss; detail=private")
        assert reply.trailers["X-Sum"] == "7"
    assert (asked(farm[1], "fetched"), pages.count(path)) == (before + 1, 2)


def test_cookie_goes_only_to_the_client_that_caused_it(farm, pages, path):
    pages.serve(path, headers={**FRESH, "Set-Cookie": "id=1"})
    replies = [proxy.get(path) for proxy in (farm[1], farm[2], farm[0], farm[1])]
    assert ["Set-Cookie" in reply.headers for reply in replies] == [True, False, False, False]


def test_credentials_neither_fill_nor_use_the_owners_cache(farm, pages, path):
    assert farm[1].get(path, ANN).text == "version 1"
    assert farm[0].get(path).text == "version 2"
    assert farm[2].get(path, ANN).text == "version 3"


def test_guards_hold_and_their_replies_stay_personal(farm, pages):
    path = path_owned_by(farm[0], farm[1], "/guarded/", ANN)
    assert [farm[one].get(path, ANN).text for one in (1, 2)] == ["version 1", "version 2"]
    path = path_owned_by(farm[0], farm[1], "/guarded/", ANN)
    pages.serve(path, headers={"Cache-Control": "public, max-age=600"})
    assert [outcome(farm[one].get(path, ANN)) for one in (1, 2)] == [PEER_FETCH, PEER_HIT]
    assert [proxy.get(path).status for proxy in farm] == [401] * 3


def test_rate_limit_is_charged_once(farm):
    path = path_owned_by(farm[0], farm[1], "/limited/")
    assert outcome(farm[1].get(path)) == PEER_FETCH


def test_origin_that_times_out_is_not_waited_for_twice(farm, pages):
    path = path_owned_by(farm[0], farm[1], "/impatient/")
    pages.on(path)(lambda request: request.wait_for_close())
    before = asked(farm[1], "origin-timeout")
    assert farm[1].get(path).status == 504
    assert asked(farm[1], "origin-timeout") == before + 1
    assert pages.count(path) == 1


def test_purge_reaches_copies_and_a_fetch_in_flight(farm, pages, path):
    gate = Gate()

    @pages.on(path)
    def overtaken(request):
        version = pages.count(path)
        gate.hold()
        request.reply(f"version {version}", headers={**FRESH, "Surrogate-Key": "news"})
    client = ask(farm[1], path)
    pages.wait_for(path)
    assert farm[2].admin("POST", "/v1/purge", {"tag": "news"}).json()["pending"] == []
    gate.set()
    assert client.response().text == "version 1"
    assert [farm[one].get(path).text for one in (2, 1, 0)] == ["version 2"] * 3
    assert farm[0].admin("POST", "/v1/purge", {"tag": "news"}).json()["pending"] == []
    assert [farm[one].get(path).text for one in (1, 2, 0)] == ["version 3"] * 3


def test_owner_that_missed_a_write_cannot_undo_it(farm, pages):
    path = path_owned_by(farm[0], farm[1], "/local/")
    farm[1].get(path)
    wait_for_hit(farm[0], path)
    farm[1].request("PUT", path, body="new")
    before = asked(farm[1], "outdated")
    assert farm[1].get(path).text == "version 3"
    assert asked(farm[1], "outdated") == before + 1
    assert farm[0].get(path).text == "version 1"


def test_writer_reads_its_write(farm, pages, path):
    state = {"body": "0"}

    @pages.on(path)
    def resource(request):
        if request.method == "PUT":
            state["body"] = request.read().decode()
        request.reply(state["body"], headers=FRESH)
    with farm[1].connect() as client:
        for number in range(30):
            client.request("PUT", path, body=str(number))
            assert client.get(path).text == str(number)


def test_client_that_leaves_frees_the_owners_fetch(farm, pages, path):
    left = Gate()

    @pages.on(path)
    def endless(request):
        request.head(headers={"Cache-Control": "no-store", "Transfer-Encoding": "chunked"})
        request.send("1\r\na\r\n")
        request.wait_for_close()
        left.set()
    with ask(farm[1], path) as client:
        assert client.response().status == 200
    left.hold()
    wait_for_followers(farm[0], 0)


def test_port_refuses_what_is_not_sealed_with_the_farm_key(farm):
    host, port = farm[0].config["farm"]["listen"].split(":")
    with socket.create_connection((host, int(port))) as stranger:
        stranger.sendall(b"\xc1\x01" + bytes(20))
        assert stranger.recv(100) == b""
    assert farm[0].metric("tlsfarm_farm_datagrams_dropped_total", reason="wrong_key") == 1
