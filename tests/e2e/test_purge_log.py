"""The farm's log of purges, when it is full."""
import json

import pytest

from harness.node import TOKEN
from harness.records import Farm, Visitor, is_hit, names, order, warm
from harness.waiting import wait_until

MIB = 1 << 20


def fill_log(node):
    """With long purges and then short ones, so that no room is left for a record of any size."""
    with node.dial_admin() as connection:
        def is_taken(tag):
            status = connection.request("POST", "/v1/purge", {"Authorization": f"Bearer {TOKEN}"},
                                        json.dumps({"tag": tag})).status
            assert status in (200, 507)
            return status == 200
        for size in 16000, 1:
            assert not all(is_taken("t" * size) for _ in range(1100))


def used_bytes(node):
    return node.status()["farm"]["used_bytes"]


@pytest.mark.parametrize("tier", ["repositories", "redis"])
def test_full_log_stops_no_revocation_and_is_freed_by_purging_all(lab, tier):
    farm = Farm(lab, tier, memory="64MiB")
    away = farm.proxy(proxy={"cache": {"path": "objects", "size": "64MiB"}})
    warm(away)
    away.stop()
    proxy = farm.proxy()
    running = [node for node in farm.nodes if node is not away]
    order(proxy, "purge", tag="pages")
    fill_log(proxy)

    visitor = Visitor(proxy)
    assert order(proxy, "revoke", session=visitor.handle)[0] == names(running)
    assert order(proxy, "purge", all=True)[0] == names(running)
    assert all(used_bytes(node) < MIB for node in running)
    if farm.redis:
        ledger, = farm.redis("KEYS", "*:ledger")
        wait_until(lambda: farm.redis("MEMORY", "USAGE", ledger, "SAMPLES", 0) < MIB)

    away.start()
    assert not is_hit(away)
    assert not visitor.resumes_on(away)
    warm(away)
    assert order(proxy, "purge", tag="pages")[0] == names(farm.nodes)
    assert not is_hit(away)
    assert used_bytes(away) < MIB
