"""Weights, backups and hashing: which of a pool's origins gets a request."""
from collections import Counter


def origins(lab, names):
    return [lab.origin(lambda request, name=name: request.reply(name)) for name in names]


def by_key(proxy, count=300):
    with proxy.connect() as connection:
        return [connection.get("/", {"Cookie": f"sid={i}"}).text for i in range(count)]


def test_weights_share_requests_and_a_backup_waits(lab):
    a, b, spare = origins(lab, "abs")
    proxy = lab.proxy([{"url": a.url, "weight": 3}, {"url": b.url, "weight": 2},
                       {"url": spare.url, "backup": True}],
                      site={"pool": {"failure_pause": "10ms"}})
    assert Counter(by_key(proxy, 50)) == {"a": 30, "b": 20}
    a.stop()
    assert set(by_key(proxy, 10)) == {"b"}
    b.stop()
    assert set(by_key(proxy, 10)) == {"s"}


def test_hash_is_the_same_on_every_proxy_and_moves_only_a_lost_origins_keys(lab):
    a, b, c = origins(lab, "abc")
    listed = [a.url, b.url, {"url": c.url, "weight": 4}]
    first, second = (lab.proxy(order, site={"pool": {"hash": "$cookie_sid"}})
                     for order in (listed, listed[::-1]))
    before = by_key(first)
    assert by_key(second) == before
    assert set(before) == set("abc") and 150 < before.count("c") < 250

    with first.connect() as connection:
        assert {connection.get("/").text for _ in range(6)} == set("abc")
    a.stop()
    after = by_key(first)
    assert set(after) == set("bc")
    assert all(old in ("a", new) for old, new in zip(before, after))
