"""What an unsafe request changes is dropped on every proxy of the farm."""
import pytest

from harness.caching import FRESH, Gate, Pages, ask, outcome
from harness.films import MIB, Film, span
from harness.records import Farm
from harness.redis import Redis
from harness.waiting import wait_until

RECEIVED = "tlsfarm_cache_invalidations_received_total"
ROUTES = [{"path": "/keyed", "cache": {"key": {"cookies": "user"}}},
          {"path": "/quiet", "cache": {"invalidate_farm": False}}]
ON_DISK = {"cache": {"path": "objects", "size": "8MiB", "sync_interval": "1h"}}


def pair(lab, tier, reader_routes=ROUTES, **settings):
    """Pages, a proxy to write through, and one with a disk to read from."""
    pages, farm = Pages(lab), Farm(lab, tier, **settings)
    farm.origin = pages.origin
    return (pages, farm.proxy(site={"routes": ROUTES}),
            farm.proxy(site={"routes": reader_routes}, proxy=ON_DISK))


def write(writer, reader, target, count=1, method="PUT"):
    before = reader.metric(RECEIVED)
    assert writer.request(method, target, body="new").status < 400
    wait_until(lambda: reader.metric(RECEIVED) == before + count, f"the write to {target[:20]}")


def hits(proxy, requests):
    return [outcome(proxy.get(*request)) == "hit" for request in requests]


@pytest.mark.parametrize("tier", ["repositories", "peers", "redis"])
def test_a_write_drops_every_copy_on_another_proxy_and_no_more(lab, tier):
    pages, writer, reader = pair(lab, tier)
    pages.serve("/varied", headers={**FRESH, "Vary": "Colour"})
    pages.serve("/form", status=201, headers={"Location": "/made"})
    long_target = "/long?" + "x" * 5000
    changed = [("/varied", {"Colour": "red"}), ("/varied", {"Colour": "blue"}),
               ("/varied", {"Host": "localhost:8443"}), ("/keyed", {"Cookie": "user=a"}),
               ("/keyed", {"Cookie": "user=b"}), ("/made",), (long_target,)]
    kept = [("/other",), ("/quiet",), ("/refused",)]
    hits(reader, changed + kept)
    assert all(hits(reader, changed + kept))

    pages.serve("/refused", status=403)
    assert writer.request("PUT", "/refused", body="new").status == 403
    assert writer.request("PUT", "/quiet", body="new").status == 200
    for target in "/varied", "/keyed", long_target:
        write(writer, reader, target)
    write(writer, reader, "/form", count=2, method="POST")
    assert not any(hits(reader, changed))
    assert all(hits(reader, changed + kept))
    assert reader.metric("tlsfarm_cache_purges_total", kind="url") == 0


def test_a_write_overtakes_a_fetch_and_reaches_the_disk_of_a_proxy_with_other_keys(lab):
    pages, writer, reader = pair(lab, "peers", [
        {"path": "/mine", "cache": {"key": {"headers": "Colour", "query": "ignore"}}}])
    gate = Gate()

    @pages.on("/slow")
    def slow(request):
        is_first = pages.count("/slow") == 1
        if is_first:
            gate.hold()
        request.reply("old" if is_first else "new", headers=FRESH)
    with ask(reader, "/slow") as waiting:
        pages.wait_for("/slow")
        write(writer, reader, "/slow")
        gate.set()
        assert waiting.response().text == "old"
    assert reader.get("/slow").text == "new"

    stored = [("/plain",), ("/mine?a", {"Colour": "red"}), ("/other",)]
    hits(reader, stored)

    def restart():
        reader.stop()
        reader.start()
        lab.wait_for_members(writer, reader)
    restart()
    checkpoints = reader.metric("tlsfarm_store_checkpoints_total")
    write(writer, reader, "/plain")
    write(writer, reader, "/mine")
    assert reader.metric("tlsfarm_store_checkpoints_total") == checkpoints
    restart()
    assert hits(reader, stored) == [False, False, True]


def test_a_write_drops_the_slices_on_another_proxy(lab):
    pages, writer, reader = pair(lab, "peers")
    parts = [("/film", span(first, 100)) for first in (0, 30 * MIB)]
    pages.handlers["/film"] = Film(50 * MIB, tag='"same"')
    hits(reader, parts)
    assert all(hits(reader, parts))
    pages.serve("/film")
    write(writer, reader, "/film")
    film = pages.handlers["/film"] = Film(50 * MIB, tag='"same"', version=2)
    for first in 0, 30 * MIB:
        assert reader.get("/film", span(first, 100)).body == film.bytes(first, first + 100)


def test_redis_publishes_a_write_where_it_may_and_is_polled_where_it_may_not(lab):
    redis = Redis(lab)
    redis("ACL", "SETUSER", "default", "resetchannels")
    _, writer, reader = pair(lab, redis)
    write(writer, reader, "/polled")
    assert redis("ACL", "LOG") == [] and redis("PUBSUB", "CHANNELS") == []

    redis("ACL", "SETUSER", "default", "&tlsfarm:*")
    channel, = wait_until(lambda: redis("PUBSUB", "CHANNELS"), "a subscription")
    wait_until(lambda: redis("PUBSUB", "NUMSUB", channel)[1] == 2, "both to subscribe")
    redis("CONFIG", "SET", "maxmemory", 1)  # so that the polled queue takes nothing
    write(writer, reader, "/published")
    assert reader.metric(RECEIVED) == 2
