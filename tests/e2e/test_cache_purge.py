"""What was purged stays purged: on every proxy, across restarts, and against fetches in flight."""
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.caching import FRESH, Gate, Pages, ask, outcome, stale, wait_for_followers
from harness.caching import wait_for_hit
from harness.node import TOKEN, run
from harness.waiting import wait_until

PURGES = {
    "url": {"url": "https://localhost/news/a"},
    "prefix": {"prefix": "https://localhost/news/"},
    "tag": {"tag": "news"},
    "all": {"all": True},
}
NEWS = {"Surrogate-Key": "front news"}
each_kind = pytest.mark.parametrize("kind", PURGES)


@pytest.fixture
def pages(lab):
    made = Pages(lab)
    made.serve("/news/a", "old", {**FRESH, **NEWS})
    return made


def on_disk(lab, pages, folder="objects", **keywords):
    return lab.proxy(pages.origin, proxy={"cache": {"path": folder, "size": "32MiB"}}, **keywords)


def purge(node, order):
    answer = node.admin("POST", "/v1/purge", order)
    assert answer.status == 200
    return answer.json()


def test_each_kind_of_purge_takes_what_it_names_and_no_more(lab, pages):
    proxy = lab.proxy(pages.origin, site={"hosts": ["localhost", "a.test"]})
    pages.serve("/sport", headers={**FRESH, "Cache-Tag": "ball,news"})
    objects = [("localhost", "/news/a"), ("localhost", "/news/a?2"), ("localhost", "/news/%62"),
               ("localhost", "/sport"), ("a.test", "/news/b")]

    def hits():
        return "".join("x" if outcome(proxy.get(path, host=host)) == "hit" else "-"
                       for host, path in objects)
    assert hits() == "-----"
    for order, left in [(PURGES["url"], "-xxxx"), (PURGES["prefix"], "---xx"),
                        (PURGES["tag"], "--x-x"), (PURGES["all"], "-----"),
                        ({"url": "http://LocalHost:8080/news/b"}, "xx-xx"),
                        ({"prefix": "https://a.test"}, "xxxx-"), ({"tag": "new"}, "xxxxx")]:
        assert purge(proxy, order) == {"confirmed": [proxy.name], "pending": [], "left": []}
        assert (hits(), hits()) == (left, "xxxxx"), order


@each_kind
def test_purge_outlives_a_kill_of_a_single_node(lab, pages, kind):
    proxy = on_disk(lab, pages)
    proxy.get("/news/a")
    proxy.stop()
    proxy.start()
    purge(proxy, PURGES[kind])
    proxy.kill()
    pages.serve("/news/a", "new")
    assert proxy.start().get("/news/a").text == "new"


def test_what_an_unsafe_request_dropped_under_another_key_stays_so_after_a_kill(lab, pages):
    proxy = on_disk(lab, pages, site={"cache": {"key": {"headers": "Colour"}}})
    proxy.get("/news/a", {"Colour": "red"})
    proxy.stop()
    proxy.start()
    directory = lab.folder / "objects/tlsfarm.directory"
    before = directory.read_bytes()
    pages.serve("/news/a", "new")
    proxy.request("PUT", "/news/a", body="new")
    wait_until(lambda: directory.read_bytes() != before, "the purge log to be saved")
    proxy.kill()
    assert proxy.start().get("/news/a", {"Colour": "red"}).text == "new"


def test_clean_stop_keeps_the_rest_and_what_was_stored_after_a_purge(lab, pages):
    proxy = on_disk(lab, pages, farm=lab.farm())
    lab.wait_for_members(proxy, lab.repository(farm=lab.farm()))
    purge(proxy, PURGES["all"])
    paths = ["/news/a", "/news/b", "/c"]
    for path in paths:
        proxy.get(path)
    purge(proxy, PURGES["tag"])
    proxy.stop()
    proxy.start()
    assert [outcome(proxy.get(path)) == "hit" for path in paths] == [False, True, True]


@pytest.mark.parametrize("status", [200, 304, 503])
def test_fetch_in_flight_does_not_undo_a_purge(lab, pages, status):
    proxy = lab.proxy(pages.origin, site={"cache": {"share_wait": "5m"}})
    for order in PURGES.values():
        purge(proxy, PURGES["all"])
        pages.serve("/news/a", "old", stale("stale-if-error=600", ETag='"1"', **NEWS))
        proxy.get("/news/a")
        gate, fetches = Gate(), pages.count("/news/a")

        @pages.on("/news/a")
        def _(request):
            gate.hold()
            request.reply("" if status == 304 else "old", status,
                          {} if status == 503 else {**FRESH, **NEWS})
        first = ask(proxy, "/news/a")
        pages.wait_for("/news/a", fetches + 1)
        follower = ask(proxy, "/news/a")
        wait_for_followers(proxy, 1)
        pages.serve("/news/a", "new", {**FRESH, **NEWS})
        purge(proxy, order)
        gate.set()
        assert first.response().status == (503 if status == 503 else 200)
        assert follower.response().text == proxy.get("/news/a").text == "new", order


@each_kind
def test_request_that_waited_through_a_purge_does_not_revalidate_the_old_body(lab, pages, kind):
    """An origin whose ETag misses a change is a common reason to purge."""
    proxy, gate = lab.proxy(pages.origin, site={"cache": {"share_wait": "5m"}}), Gate()
    pages.serve("/news/a", "old", stale(ETag='"1"', **NEWS))
    proxy.get("/news/a")

    @pages.on("/news/a")
    def _(request):
        if not gate.is_set():
            gate.hold()
            request.reply("", 503)
        elif "If-None-Match" in request.headers:
            request.reply("", 304, FRESH)
        else:
            request.reply("new", headers=FRESH)
    first = ask(proxy, "/news/a")
    pages.wait_for("/news/a", 2)
    follower = ask(proxy, "/news/a")
    wait_for_followers(proxy, 1)
    purge(proxy, PURGES[kind])
    gate.set()
    assert first.response().status == 503
    assert (follower.response().text, proxy.get("/news/a").text) == ("new", "new")


def test_304_that_changes_the_tags_does_not_undo_a_purge_of_the_old_ones(lab, pages):
    proxy, gate = lab.proxy(pages.origin), Gate()
    pages.serve("/news/a", "old", stale(ETag='"1"', **NEWS))
    proxy.get("/news/a")

    @pages.on("/news/a")
    def _(request):
        gate.hold()
        request.reply("", 304, {**FRESH, "Surrogate-Key": "archive"})
    first = ask(proxy, "/news/a")
    pages.wait_for("/news/a", 2)
    purge(proxy, PURGES["tag"])
    pages.serve("/news/a", "new")
    gate.set()
    assert first.response().status == 200
    assert proxy.get("/news/a").text == "new"


@pytest.mark.parametrize("cache", [{}, {"path": "objects", "size": "32MiB"}], ids=["ram", "disk"])
def test_status_stops_counting_what_was_purged(lab, pages, cache):
    proxy = lab.proxy(pages.origin, proxy={"cache": cache})
    pages.serve("/kept", "12345")
    for kind in "url", "prefix", "tag":
        proxy.get("/kept")
        proxy.get("/news/a", {"Host": "LocalHost:8443"})
        proxy.get("/news/a")
        wait_until(lambda: proxy.status()["cache"] == {"objects": 3, "stored_bytes": 8})
        purge(proxy, PURGES[kind])
        assert proxy.status()["cache"] == {"objects": 1, "stored_bytes": 5}, kind
    assert pages.count("/kept") == 1


def test_status_stops_counting_what_only_the_disk_held(lab, pages):
    proxy = on_disk(lab, pages)
    pages.serve("/kept", "12345")
    pages.serve("/sport", "ball", {**FRESH, "Cache-Tag": "sport"})
    for path in "/kept", "/news/a", "/sport":
        proxy.get(path)
    proxy.stop()
    proxy.start()
    purge(proxy, PURGES["prefix"])
    wait_until(lambda: proxy.status()["cache"] == {"objects": 2, "stored_bytes": 9})
    purge(proxy, {"tag": "sport"})
    wait_until(lambda: proxy.status()["cache"] == {"objects": 1, "stored_bytes": 5})
    assert outcome(proxy.get("/kept")) == "hit"
    purge(proxy, PURGES["all"])
    assert proxy.status()["cache"] == {"objects": 0, "stored_bytes": 0}


def test_request_after_a_purge_does_not_join_the_old_fill(lab, pages):
    proxy, gate = lab.proxy(pages.origin), Gate()

    @pages.on("/news/a")
    def _(request):
        request.head(200, {**FRESH, **NEWS, "Content-Length": 3})
        gate.hold()
        request.send("old")
    first = ask(proxy, "/news/a").response()
    pages.serve("/news/a", "new")
    purge(proxy, PURGES["tag"])
    assert proxy.get("/news/a").text == "new"
    gate.set()
    assert (first.text, proxy.get("/news/a").text) == ("old", "new")


def test_purge_through_any_node_is_in_force_on_each_proxy_that_confirms(lab, pages):
    repository = lab.repository(farm=lab.farm())
    proxies = [lab.proxy(pages.origin, farm=lab.farm()) for _ in "12"]
    lab.wait_for_members(repository, *proxies)
    for node in repository, proxies[0]:
        for proxy in proxies:
            proxy.get("/news/a")
        done = run("purge", "--admin", node.admin_address, "--token-file", lab.token_file,
                   "--tag", "news")
        assert done.returncode == 0, done.stderr
        assert [outcome(proxy.get("/news/a")) for proxy in proxies] == ["fwd=uri-miss; stored"] * 2


def test_proxy_that_was_away_serves_nothing_purged_from_its_disk(lab, pages):
    repository = lab.repository(farm=lab.farm())
    proxy = on_disk(lab, pages, farm=lab.farm())
    lab.wait_for_members(repository, proxy)
    proxy.get("/news/a")
    proxy.get("/kept")
    proxy.stop()
    pages.serve("/news/a", "new")
    assert proxy.name not in purge(repository, PURGES["prefix"])["confirmed"]

    proxy.start(wait=False)
    assert wait_until(lambda: proxy.get("/news/a"), "the proxy to listen").text == "new"
    assert outcome(proxy.wait_ready().get("/kept")) == "hit"


def miss_a_purge(lab, pages, other):
    """Returns a stopped proxy that has missed a purge of /news/a. `other` is stopped too."""
    proxy = on_disk(lab, pages, farm=lab.farm())
    lab.wait_for_members(other, proxy)
    for path in "/news/a", "/kept":
        proxy.get(path)
    proxy.stop()
    pages.serve("/news/a", "new")
    purge(other, PURGES["tag"])
    other.stop()
    return proxy


def test_proxy_that_is_ready_before_its_repository_trusts_its_disk_only_after_a_sync(lab, pages):
    repository = lab.repository(farm=lab.farm(), repository={"path": "records"})
    proxy = miss_a_purge(lab, pages, repository)
    assert proxy.start().get("/news/a").text == "new"
    assert proxy.get("/kept", {"Cache-Control": "only-if-cached"}).status == 504
    repository.start()
    assert wait_for_hit(proxy, "/kept").text == "version 1"


def test_doubt_outlives_a_run_in_which_the_peers_never_came_and_spares_what_it_stored(lab, pages):
    proxy = miss_a_purge(lab, pages, lab.proxy(pages.origin, farm=lab.farm()))
    proxy.start().get("/later")
    proxy.stop()
    assert proxy.start().get("/news/a").text == "new"
    assert outcome(proxy.get("/later")) == "hit"


def test_proxy_that_missed_more_than_the_log_holds_revalidates_everything(lab, pages):
    repository = lab.repository(farm=lab.farm(confirm_wait="10ms"))
    proxy = on_disk(lab, pages, farm=lab.farm())
    lab.wait_for_members(repository, proxy)
    proxy.get("/news/a")
    proxy.stop()
    pages.serve("/news/a", "new")
    purge(repository, PURGES["tag"])

    def overwrite_part_of_the_log(_):
        with repository.dial_admin() as admin:
            for _ in range(130):
                assert admin.request("POST", "/v1/purge", {"Authorization": f"Bearer {TOKEN}"},
                                     '{"tag": "other"}').status == 200
    with ThreadPoolExecutor(32) as threads:
        list(threads.map(overwrite_part_of_the_log, range(32)))

    answer = proxy.start().get("/news/a")
    assert (answer.text, outcome(answer)) == ("new", "fwd=stale; stored")
    assert outcome(proxy.get("/news/a")) == "hit"
