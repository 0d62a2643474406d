"""Concurrent misses share one fetch, across workers, and never queue behind one another."""
import random
import threading
from pathlib import Path

import pytest

from harness.caching import FRESH, Gate, Pages, ask, outcome, stale, wait_for_followers
from harness.caching import wait_for_hit
from harness.http1 import Cut, chunk
from harness.waiting import PATIENCE, wait_until

LARGE = random.Random(1).randbytes(12 << 20)  # more than the sockets to a stalled client hold


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    """Its followers outwait any test, so that a needless wait fails instead of passing late."""
    return shared_lab.proxy(
        pages.origin, workers=3, proxy={"cache": {"max_object": "16MiB"}},
        site={"cache": {"share_wait": "5m"},
              "routes": [{"path": "/hasty", "cache": {"share_wait": "20ms"}}]})


def crowd(proxy, pages, path, count, headers=lambda number: None):
    """The first of the connections leads, and the rest are waiting for its fetch."""
    wait_for_followers(proxy, 0)
    fetches = pages.count(path)
    clients = [ask(proxy, path, headers(0))]
    pages.wait_for(path, fetches + 1)
    clients += [ask(proxy, path, headers(number)) for number in range(1, count)]
    wait_for_followers(proxy, count - 1)
    return clients


def serve_after_gate(pages, path, body="body", headers=FRESH, status=200):
    gate = Gate()

    @pages.on(path)
    def _(request):
        gate.hold()
        request.reply(body, status, headers)
    return gate


def test_fifty_misses_share_one_fetch_and_read_while_it_is_written(proxy, pages):
    head_gate, tail_gate = Gate(), Gate()

    @pages.on("/fifty")
    def _(request):
        head_gate.hold()
        request.head(200, {**FRESH, "Set-Cookie": "id=1", "Transfer-Encoding": "chunked"})
        request.send(chunk("first"))
        tail_gate.hold()
        request.send(chunk("last") + chunk(""))
    clients = crowd(proxy, pages, "/fifty", 50)
    head_gate.set()
    answers = [client.response() for client in clients]
    answers.append(ask(proxy, "/fifty").response())  # one that comes in mid-body
    streams = [answer.pieces() for answer in answers]
    assert {next(stream) for stream in streams} == {b"first"}
    tail_gate.set()
    assert {b"".join(stream) for stream in streams} == {b"last"}
    assert ["Set-Cookie" in answer.headers for answer in answers] == [True] + [False] * 50
    assert {outcome(answer) for answer in answers[1:]} == {"fwd=uri-miss; collapsed"}
    assert (proxy.get("/fifty").text, pages.count("/fifty")) == ("firstlast", 1)


def test_first_client_that_stalls_and_leaves_slows_nobody(proxy, pages):
    gate = serve_after_gate(pages, "/large", LARGE)
    first, *others = crowd(proxy, pages, "/large", 4)
    gate.set()
    assert all(client.response().body == LARGE for client in others)
    first.close()
    assert wait_for_hit(proxy, "/large").body == LARGE
    assert pages.count("/large") == 1


def test_fill_goes_on_when_its_only_client_leaves_before_the_head(proxy, pages):
    gate = serve_after_gate(pages, "/left")
    crowd(proxy, pages, "/left", 1)[0].close()
    gate.set()
    assert wait_for_hit(proxy, "/left").text == "body"


def test_waiters_on_a_private_reply_are_released_together_and_later_ones_never_wait(proxy, pages):
    gate, together = Gate(), threading.Barrier(19)

    @pages.on("/private")
    def _(request):
        if request.headers["User"] == "0":
            gate.hold()
        else:
            together.wait(PATIENCE)
        request.reply(request.headers["User"], headers={"Cache-Control": "private, max-age=60"})
    clients = crowd(proxy, pages, "/private", 20, lambda number: {"User": number})
    gate.set()
    assert [client.response().text for client in clients] == [str(user) for user in range(20)]

    later = [ask(proxy, "/private", {"User": user}) for user in range(1, 20)]
    assert [client.response().text for client in later] == [str(user) for user in range(1, 20)]

    pages.serve("/private")
    assert [outcome(proxy.get("/private")) for _ in "12"] == ["fwd=uri-miss; stored", "hit"]


def test_waiters_for_another_variant_share_a_fetch_of_their_own(proxy, pages):
    gate = Gate()

    @pages.on("/variants")
    def _(request):
        gate.hold()
        request.reply(request.headers["A"], headers={**FRESH, "Vary": "A"})
    clients = crowd(proxy, pages, "/variants", 12, lambda number: {"A": number % 3})
    gate.set()
    assert [client.response().text for client in clients] == list("012" * 4)
    assert pages.count("/variants") == 3


def test_stale_object_is_revalidated_once_for_all(proxy, pages):
    pages.serve("/expired", headers=stale(ETag='"1"'))
    proxy.get("/expired")
    gate = serve_after_gate(pages, "/expired", "", status=304)
    clients = crowd(proxy, pages, "/expired", 8)
    gate.set()
    assert {client.response().text for client in clients} == {"body"}
    assert pages.count("/expired") == 2


def test_one_failure_lets_every_waiter_use_the_stale_object(proxy, pages):
    pages.serve("/failing", headers=stale("stale-if-error=600"))
    proxy.get("/failing")
    gate = serve_after_gate(pages, "/failing", "down", {}, 503)
    clients = crowd(proxy, pages, "/failing", 8)
    gate.set()
    assert {client.response().text for client in clients} == {"body"}
    assert pages.count("/failing") == 2


@pytest.mark.parametrize("framing, start", [({"Content-Length": 9}, b"part"),
                                            ({"Transfer-Encoding": "chunked"}, chunk("part"))])
def test_origin_that_dies_in_the_body_fails_every_reader_and_stores_nothing(proxy, pages, framing,
                                                                            start):
    path, head_gate, death = f"/cut/{len(start)}", Gate(), Gate()

    @pages.on(path)
    def _(request):
        head_gate.hold()
        request.head(200, {**FRESH, **framing})
        request.send(start)
        death.hold()
        request.close()
    clients = crowd(proxy, pages, path, 5)
    head_gate.set()
    answers = [client.response() for client in clients]
    death.set()
    for answer in answers:
        with pytest.raises((Cut, OSError)):
            answer.read()
    pages.serve(path, "whole")
    assert proxy.get(path).text == "whole"


def test_event_streams_are_neither_shared_nor_queued(proxy, pages):
    gate = Gate()

    @pages.on("/events")
    def _(request):
        number = pages.count("/events")
        request.head(200, {**FRESH, "Content-Type": "text/event-stream"})
        gate.hold()
        request.send(f"data: {number}\n\n")
        request.close()
    answers = [ask(proxy, "/events").response() for _ in "12"]
    gate.set()
    assert [answer.text for answer in answers] == ["data: 1\n\n", "data: 2\n\n"]


@pytest.mark.parametrize("path, headers", [("/hasty", {}),
                                           ("/stream", {"Accept": "text/event-stream"}),
                                           ("/reload", {"Cache-Control": "no-cache"})])
def test_request_that_may_not_wait_passes_a_silent_fetch(proxy, pages, path, headers):
    gate = serve_after_gate(pages, path)
    first, = crowd(proxy, pages, path, 1)
    pages.serve(path, "quick")
    assert proxy.get(path, headers).text == "quick"
    gate.set()
    assert first.response().text == "body"


def test_range_far_ahead_of_a_fill_does_not_wait_for_it(proxy, pages):
    gate = Gate()

    @pages.on("/film")
    def _(request):
        if "Range" in request.headers:
            end = len(LARGE)
            return request.reply(LARGE[-2:], 206, {"Content-Range": f"bytes {end-2}-{end-1}/{end}"})
        request.head(200, {**FRESH, "Content-Length": len(LARGE)})
        request.send(LARGE[:100])
        gate.hold()
        request.close()
    ask(proxy, "/film").response()
    assert proxy.get("/film", {"Range": "bytes=10-19"}).body == LARGE[10:20]
    assert proxy.get("/film", {"Range": "bytes=-2"}).body == LARGE[-2:]
    gate.set()
    assert pages.count("/film") == 2


def test_body_that_outgrows_the_store_still_arrives_whole(proxy, pages):
    @pages.on("/endless")
    def _(request):
        request.head(200, {**FRESH, "Transfer-Encoding": "chunked"})
        request.send(chunk(LARGE) * 2 + chunk(""))
    assert proxy.get("/endless").body == LARGE * 2
    assert proxy.get("/endless", {"Cache-Control": "only-if-cached"}).status == 504

    pages.serve("/huge", LARGE * 2)
    answer = proxy.get("/huge")
    assert outcome(answer) == "fwd=uri-miss; detail=too-large" and answer.body == LARGE * 2


def test_stalled_reader_of_a_body_that_outgrows_the_store_holds_up_no_other(proxy, pages):
    gate = Gate()

    @pages.on("/outgrown")
    def _(request):
        gate.hold()
        request.head(200, {**FRESH, "Transfer-Encoding": "chunked"})
        request.send(chunk(LARGE) * 2 + chunk(""))
    stalled, other = crowd(proxy, pages, "/outgrown", 2)
    gate.set()
    assert other.response().body == LARGE * 2
    assert stalled.response().body == LARGE * 2
    assert pages.count("/outgrown") == 2


def test_slow_fill_does_not_replace_what_a_later_fetch_stored(proxy, pages):
    gate = Gate()

    @pages.on("/a")
    def _(request):
        request.head(200, {**FRESH, "Content-Length": 3})
        gate.hold()
        request.send("old")
    first = ask(proxy, "/a").response()
    pages.serve("/a", "new")
    assert proxy.get("/a", {"Cache-Control": "no-cache"}).text == "new"
    gate.set()
    assert (first.text, proxy.get("/a").text) == ("old", "new")


def test_stop_ends_a_fill_that_no_client_waits_for(lab):
    pages = Pages(lab)

    @pages.on("/forever")
    def _(request):
        request.head(200, {**FRESH, "Content-Length": 9})
        request.wait_for_close()
    proxy = lab.proxy(pages.origin)
    with ask(proxy, "/forever") as client:
        client.response()
    proxy.stop()
    wait_until(lambda: not pages.origin.open_connections, "the origin's connection to close")


def test_drain_keeps_a_fill_that_feeds_only_a_client_of_another_worker(lab):
    own, gate = Pages(lab), Gate()
    node = lab.proxy(own.origin, workers=16, drain_timeout="1m", proxy={"drain_delay": "0s"})

    @own.on("/long")
    def _(request):
        request.head(200, {**FRESH, "Content-Length": 9})
        request.send("first")
        gate.hold()
        request.send("last")
    assert node.get("/long", {"Range": "bytes=0-1"}).text == "fi"
    second = ask(node, "/long")
    answer = second.response()
    node.admin("POST", "/v1/drain")

    def worker_count():
        names = Path(f"/proc/{node.process.pid}/task").glob("*/comm")
        return sum("worker" in name.read_text() for name in names)
    wait_until(lambda: worker_count() <= 2, "the idle workers to end")
    gate.set()
    assert answer.text == "firstlast"
    second.close()
    node.wait_for_exit()
