"""Nodes of the release and of this tree in one farm."""
import pytest

from builds import NEW, OLD, upgrade
from harness.records import Farm, Visitor, delete, get, is_hit, names, order, put, warm
from harness.waiting import wait_until

VERSIONS = ["1.2", "1.3"]
PURGES = [{"url": "https://localhost/cached"}, {"prefix": "https://localhost/cach"},
          {"tag": "pages"}, {"all": True}]

each_mode = pytest.mark.parametrize("mode", ["cache", "tickets"])


def start_farm(lab, tier, mode, repositories, proxies):
    """`repositories` and `proxies` list the program of each. Returns the farm and its proxies."""
    farm = Farm(lab, tier, repositories=0)
    for binary in repositories:
        farm.repository(binary=binary)
    return farm, [farm.proxy(binary=binary, proxy={"sessions": {"mode": mode}})
                  for binary in proxies]


def assert_sessions_cross(farm, here, there, version):
    kept, revoked = Visitor(here, version), Visitor(here, version)
    handle = kept.handle
    assert kept.resumes_on(there) and kept.resumes_on(here) and kept.handle == handle
    assert order(here, "revoke", session=revoked.handle) == (names(farm.nodes), set())
    assert not revoked.resumes_on(there)
    assert kept.resumes_on(there)
    assert order(here, "revoke", all=True) == (names(farm.nodes), set())
    assert not kept.resumes_on(there)


def assert_state_crosses(here, there):
    for value in b"small", bytes(range(256)) * 256:
        assert put(here, "16/basket", value) == 204
        assert get(there, "16/basket") == value
    assert delete(here, "16/basket") == 204
    assert get(there, "16/basket") == 404


def assert_purges_cross(farm, here, there):
    for what in PURGES:
        warm(there)
        assert order(here, "purge", **what) == (names(farm.nodes), set())
        assert not is_hit(there), what


@each_mode
@pytest.mark.parametrize("tier, repositories", [
    pytest.param("peers", [], id="peers"),
    pytest.param("repositories", [OLD], id="old-repository"),
    pytest.param("repositories", [NEW], id="new-repository"),
    pytest.param("redis", [], id="redis")])
def test_records_cross_both_ways(lab, tier, repositories, mode):
    farm, (old, new) = start_farm(lab, tier, mode, repositories, [OLD, NEW])
    for here, there in (old, new), (new, old):
        for version in VERSIONS:
            assert_sessions_cross(farm, here, there, version)
        assert_state_crosses(here, there)
        assert_purges_cross(farm, here, there)


@pytest.mark.parametrize("tier", ["repositories", "redis"])
def test_invalidations_pass_the_release_by(lab, tier):
    farm, (old, writer, reader) = start_farm(lab, tier, "cache", [OLD] * (tier != "redis"),
                                             [OLD, NEW, NEW])
    for proxy in old, reader:
        warm(proxy)
    assert writer.request("PUT", "/cached", body="new").status == 200
    wait_until(lambda: not is_hit(reader), "the write to reach the other new proxy")
    assert_sessions_cross(farm, writer, old, "1.3")
    assert is_hit(old)
    if tier != "redis":
        assert old.metric("tlsfarm_farm_datagrams_dropped_total", reason="malformed") == 0


@each_mode
@pytest.mark.parametrize("tier, repositories", [
    pytest.param("repositories", [OLD, OLD], id="repositories"),
    pytest.param("peers", [], id="peers"),
    pytest.param("redis", [], id="redis")])
def test_rolling_upgrade_loses_nothing(lab, tier, repositories, mode):
    farm, proxies = start_farm(lab, tier, mode, repositories, [OLD, OLD])
    visitors, state = [], {}
    revoked = Visitor(proxies[0])
    order(proxies[0], "revoke", session=revoked.handle)
    for node in farm.nodes:
        visitors += [Visitor(proxy, version) for proxy in proxies for version in VERSIONS]
        state[f"16/{node.name}"] = node.name.encode()
        assert put(node, f"16/{node.name}", node.name) == 204
        upgrade(node)
        lab.wait_for_members(*farm.nodes)
        for proxy in proxies:
            assert all(visitor.resumes_on(proxy) for visitor in visitors)
            assert {path: get(proxy, path) for path in state} == state
    assert not revoked.resumes_on(proxies[1])
