"""The cache does no work that nobody wants, and its fills have bounds."""
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.caching import FRESH, Gate, Pages, ask, outcome, wait_for_followers, wait_for_hit
from harness.http1 import chunk
from harness.waiting import PATIENCE, wait_until

KIB, MIB = 1 << 10, 1 << 20
NOISE = random.Random(3).randbytes(20 * MIB)
CHUNKED = {**FRESH, "Transfer-Encoding": "chunked"}


def body_of(path, size):
    """No two paths share a fragment."""
    return path.encode() + NOISE[len(path):size]


def start(lab, **cache):
    pages = Pages(lab)
    return pages, lab.proxy(pages.origin, proxy={"cache": cache},
                            site={"cache": {"share_wait": "5m"}})


def serve_in_step(pages, paths, size, is_chunked):
    """The bodies advance together, a MiB at a time."""
    together = threading.Barrier(len(paths))

    def send(request):
        request.head(200, CHUNKED if is_chunked else {**FRESH, "Content-Length": size})
        body = body_of(request.path, size)
        for at in range(0, size, MIB):
            together.wait(PATIENCE)
            request.send(chunk(body[at:at + MIB]) if is_chunked else body[at:at + MIB])
        request.send(chunk("") if is_chunked else b"")
    for path in paths:
        pages.on(path)(send)


def download_together(proxy, paths, size):
    clients = [ask(proxy, path) for path in paths]
    with ThreadPoolExecutor(len(paths)) as pool:
        bodies = pool.map(lambda client: client.response().body, clients)
        assert all(body == body_of(path, size) for path, body in zip(paths, bodies))


def test_origin_is_hung_up_on_once_nobody_waits(lab):
    pages, proxy = start(lab)
    hung_up = set()

    def hold(request):
        if request.path == "/endless":
            request.head(200, CHUNKED)
        if request.path == "/unusable":
            request.head(200, {"ETag": '"1"', "Content-Length": 9})
        request.wait_for_close()
        hung_up.add(request.path)
    paths = ["/poll", "/shared-poll", "/endless", "/unusable"]
    pages.handlers.update(dict.fromkeys(paths, hold))
    clients = [ask(proxy, path) for path in paths]
    for client in clients[2:]:
        client.response()
    pages.wait_for("/poll")
    pages.wait_for("/shared-poll")
    clients.append(ask(proxy, "/shared-poll"))
    wait_for_followers(proxy, 1)
    for client in clients:
        client.close()
    wait_until(lambda: hung_up == set(paths), "every fetch to end", timeout=15)


def test_fetch_outlives_its_client_for_a_follower_or_a_body_that_will_be_kept(lab):
    pages, proxy = start(lab)
    gate, clock = Gate(), Gate()

    @pages.on("/followed")
    def _(request):
        gate.hold()
        request.reply("body", headers=FRESH)

    @pages.on("/sized")
    def _(request):
        request.head(200, {**FRESH, "Content-Length": 4})
        gate.hold()
        request.send("body")

    @pages.on("/poll")
    def _(request):
        request.wait_for_close()
        clock.set()
    leader, sized, poll = (ask(proxy, path) for path in ("/followed", "/sized", "/poll"))
    sized.response()
    pages.wait_for("/followed")
    pages.wait_for("/poll")
    follower = ask(proxy, "/followed")
    wait_for_followers(proxy, 1)
    for client in leader, sized, poll:
        client.close()
    clock.hold()  # by now the other two have had as long
    gate.set()
    assert follower.response().text == wait_for_hit(proxy, "/sized").text == "body"
    assert pages.count("/followed") == 1


def serve_parts(request, size, before_whole=lambda: None):
    """The tag is weak, so parts cannot be combined, and the proxy fetches wholes."""
    headers = {**FRESH, "ETag": 'W/"1"'}
    if "If-None-Match" in request.headers:
        return request.reply("", 304, headers)
    if "Range" in request.headers:
        first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
        return request.reply(NOISE[first:last + 1], 206,
                             {**headers, "Content-Range": f"bytes {first}-{last}/{size}"})
    before_whole()
    request.reply(body_of(request.path, size), headers=headers)


@pytest.mark.parametrize("asked", [{"Range": f"bytes={MIB}-{MIB + 64 * KIB - 1}"},
                                   {"If-None-Match": '"1"'}], ids=["range", "condition"])
def test_whole_objects_that_do_not_stay_are_not_fetched_again_and_again(lab, asked):
    pages, proxy = start(lab, memory="16MiB")
    paths = [f"/film/{number}" for number in range(8)]
    pages.handlers.update(dict.fromkeys(paths, lambda request: serve_parts(request, 6 * MIB)))
    for path in paths * 5:
        assert proxy.get(path, asked).body == NOISE[MIB:MIB + 64 * KIB] * ("Range" in asked)
        proxy.request("HEAD", path)  # waits for the head of any fill
        wait_until(lambda: proxy.metric("tlsfarm_cache_fills_total") == count_wholes(pages),
                   "the fill to end")
    assert 8 <= count_wholes(pages) <= 16


def test_whole_objects_that_find_no_room_are_not_fetched_again_and_again(lab):
    pages, proxy = start(lab, memory="4MiB")
    take_the_room_for_fills(proxy, pages)
    pages.on("/film")(lambda request: serve_parts(request, 2 * MIB))
    for _ in range(10):
        assert proxy.get("/film", {"Range": "bytes=10-19"}).body == NOISE[10:20]
        proxy.request("HEAD", "/film")
    assert count_wholes(pages) == 3  # the two that stall, and one try


def take_the_room_for_fills(proxy, pages):
    """Of a cache of 4 MiB, with two fills that stall before their last byte."""
    size = 2 * MIB - 16 * KIB

    def stall(request):
        request.head(200, {**FRESH, "Content-Length": size})
        request.send(body_of(request.path, size - 1))
        request.wait_for_close()
    pages.handlers.update({"/a": stall, "/b": stall})
    for path in "/a", "/b":
        pieces, count = ask(proxy, path).response().pieces(), 0
        while count < size - 1:
            count += len(next(pieces))


def count_wholes(pages):
    return sum(request.method == "GET" and "Range" not in request.headers
               and "If-None-Match" not in request.headers for request in pages.origin.requests)


def make_hot_objects(proxy, pages):
    """Returns a function that lists those which are no longer stored."""
    client, hot = proxy.connect(), [f"/hot/{number}" for number in range(40)]
    for path in hot:
        pages.serve(path, body_of(path, 64 * KIB))
        assert [outcome(client.get(path)) == "hit" for _ in "123"] == [False, True, True]
    return lambda: [path for path in hot if outcome(client.get(path)) != "hit"]


@pytest.mark.parametrize("is_chunked, size", [(True, 10 * MIB), (False, 7 * MIB)])
def test_concurrent_downloads_leave_hot_objects_in_memory(lab, is_chunked, size):
    pages, proxy = start(lab, memory="16MiB")
    evicted, paths = make_hot_objects(proxy, pages), ["/a", "/b", "/c"]
    serve_in_step(pages, paths, size, is_chunked)
    download_together(proxy, paths, size)
    assert evicted() == []


def test_downloads_to_stalled_clients_leave_hot_objects_in_memory(lab):
    pages, proxy = start(lab, memory="32MiB")
    evicted, answers = make_hot_objects(proxy, pages), {}
    for path in "/a", "/b", "/c":
        pages.serve(path, body_of(path, 15 * MIB))
        answers[path] = ask(proxy, path).response()
        if path == "/a":
            wait_until(lambda: proxy.status()["cache"]["objects"] == 41, "it to be stored")
    for path in reversed(answers):
        assert answers[path].body == body_of(path, 15 * MIB)
    assert evicted() == []


def test_request_that_joins_a_fill_with_no_room_gets_the_whole_body(lab):
    pages, proxy = start(lab, memory="4MiB")
    size, gate = 2 * MIB, Gate()
    take_the_room_for_fills(proxy, pages)
    pages.on("/c")(lambda request: serve_parts(request, size, gate.hold))
    proxy.get("/c", {"Range": "bytes=10-19"})
    pages.wait_for("/c", 2)
    joiner = ask(proxy, "/c")
    wait_for_followers(proxy, 1)
    gate.set()
    assert joiner.response().body == body_of("/c", size)


@pytest.mark.parametrize("is_chunked", [False, True])
def test_downloads_that_outgrow_the_disk_together_are_not_rewritten(lab, is_chunked):
    pages, proxy = start(lab, memory="8MiB", path="objects", size="64MiB")
    paths = ["/a", "/b", "/c", "/d"]
    serve_in_step(pages, paths, 20 * MIB, is_chunked)
    download_together(proxy, paths, 20 * MIB)
    stored = proxy.status()["cache"]["objects"]
    assert proxy.metric("tlsfarm_store_disk_written_bytes_total") < 100 * MIB
    assert is_chunked or stored == 2


def test_disk_that_readers_have_pinned_is_not_rewritten(lab):
    pages, proxy = start(lab, memory="8MiB", path="objects", size="64MiB")
    stalled = []
    for path in "/a", "/b":
        pages.serve(path, body_of(path, 20 * MIB))
        stalled.append(ask(proxy, path).response())
        wait_until(lambda: proxy.status()["cache"]["objects"] == len(stalled), "it to be stored")
    pages.serve("/c", body_of("/c", 20 * MIB) * 2)
    assert proxy.get("/c").body == body_of("/c", 20 * MIB) * 2
    assert proxy.metric("tlsfarm_store_disk_written_bytes_total") < 100 * MIB
    assert [answer.body for answer in stalled] == [body_of(path, 20 * MIB) for path in ("/a", "/b")]
