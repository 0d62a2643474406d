"""The figures of docs/benchmarks.md; `make test-cache-peers` runs these and prints them."""
import pytest

from harness.zipf_farm import ZipfFarm

OBJECTS, REQUESTS = 5000, 40000


def describe(farm):
    return (f"{farm.answered:,} requests for {len(farm.distinct):,} objects: "
            f"{len(farm.origin.requests):,} origin fetches, {farm.fetches_per_object:.2f} for each")


@pytest.mark.parametrize("peers", [True, False])
def test_origin_fetches(lab, peers):
    farm = ZipfFarm(lab, OBJECTS, peers)
    farm.load(REQUESTS)
    print(f"\npeers {'on' if peers else 'off'}: {describe(farm)}")
    assert farm.failures == []
    assert (farm.fetches_per_object <= 1.1) == peers


def test_killing_pausing_and_adding_proxies(lab):
    farm = ZipfFarm(lab, OBJECTS)
    farm.load(REQUESTS, lambda: [farm.kill_pause_and_add(1500) for _ in range(5)])
    print(f"\nfive each killed, paused and added: {describe(farm)}; {len(farm.failures)} failed")
    assert farm.failures == []
    assert farm.failed_peer_requests() > 0
