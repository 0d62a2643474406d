"""Cache peers in a farm whose other nodes are of the release."""
from builds import OLD
from harness.cache_peers import ProbedPages, start_peer, wait_for_peers


def test_peers_share_beside_old_nodes_and_obey_their_purges(lab):
    pages = ProbedPages(lab)
    repository = lab.repository(farm=lab.farm(), binary=OLD)
    pair = [start_peer(lab, pages.origin) for _ in range(2)]
    old = lab.proxy(pages.origin, farm=lab.farm(), binary=OLD)
    lab.wait_for_members(repository, old, *pair)
    wait_for_peers(*pair)

    paths = [f"/{number}" for number in range(8)]
    assert {proxy.get(path).text for path in paths for proxy in pair} == {"version 1"}
    assert {old.get(path).text for path in paths} == {"version 2"}
    assert old.admin("POST", "/v1/purge", {"all": True}).json()["pending"] == []
    assert {proxy.get(path).text for path in paths for proxy in pair} == {"version 3"}
