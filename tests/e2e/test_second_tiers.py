"""The same promises on repositories and on Redis, and where they apply among peers alone."""
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.node import run
from harness.records import Farm, Visitor, delete, get, is_hit, names, order, put, set_keys, warm
from harness.redis import TESTS_ALL_REDIS
from harness.waiting import wait_until

# The tests that share a farm always run on these too, and the others under `make test-redis`.
SECURED = ["sentinel", "tls-cluster"]
both_tiers = pytest.mark.parametrize(
    "tier", ["repositories", "redis", *(SECURED if TESTS_ALL_REDIS else [])])


@pytest.fixture(scope="module", params=["repositories", "redis", "peers", *SECURED])
def farm(request, shared_lab):
    shared_lab.members.clear()
    made = Farm(shared_lab, request.param)
    made.first, made.second = made.proxies(2)
    yield made
    for node in made.nodes:
        node.stop()


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_session_resumes_on_the_other_proxy_at_once(farm, version):
    for _ in range(5):
        visitor = Visitor(farm.first, version)
        handle = visitor.handle
        assert visitor.resumes_on(farm.second) and visitor.resumes_on(farm.first)
        assert visitor.handle == handle


def test_revocation_is_in_force_everywhere_when_it_is_confirmed(farm):
    revoked, spared = Visitor(farm.first), Visitor(farm.first)
    assert order(farm.nodes[0], "revoke", session=revoked.handle) == (names(farm.nodes), set())
    assert not revoked.resumes_on(farm.second)
    assert spared.resumes_on(farm.second)

    assert order(farm.first, "revoke", all=True) == (names(farm.nodes), set())
    assert not spared.resumes_on(farm.second)
    assert spared.resumes_on(farm.first)


@pytest.mark.parametrize("what", [{"url": "https://localhost/cached"}, {"tag": "pages"},
                                  {"prefix": "https://localhost/cach"}, {"all": True}], ids=min)
def test_purge_is_in_force_everywhere_when_it_is_confirmed(farm, what):
    warm(farm.second)
    assert order(farm.nodes[0], "purge", **what) == (names(farm.nodes), set())
    assert not is_hit(farm.second)


def test_every_node_reads_a_write_once_it_is_acknowledged(farm):
    assert put(farm.first, "16/basket", "none", If_Match="*") == 412
    for turn in range(12):
        writer = farm.nodes[turn % len(farm.nodes)]
        assert put(writer, "16/basket", str(turn), **{"If_Match": "*"} if turn else {}) == 204
        assert {get(node, "16/basket") for node in farm.nodes} == {str(turn).encode()}
    assert delete(farm.second, "16/basket") == 204
    assert {get(node, "16/basket") for node in farm.nodes} == {404}
    assert put(farm.first, "16/basket", "none", If_Match="*") == 412


def test_largest_value_travels_and_runs_out_everywhere(farm):
    value = bytes(range(256)) * 256
    assert put(farm.first, "16/large", value) == 204
    assert get(farm.second, "16/large") == value
    assert put(farm.first, "16/large", value, ttl="200ms") == 204
    wait_until(lambda: {get(node, "16/large") for node in farm.nodes} == {404})


def test_whole_table_can_be_deleted(farm):
    assert put(farm.first, "17/a", "gone") == put(farm.first, "18/a", "kept") == 204
    assert delete(farm.second, "17?all=true") == 204
    wait_until(lambda: get(farm.first, "17/a") == 404)
    assert get(farm.first, "18/a") == b"kept"
    assert put(farm.first, "17/a", "new") == 204
    assert get(farm.second, "17/a") == b"new"


@both_tiers
@pytest.mark.parametrize("mode", ["cache", "tickets"])
def test_sessions_and_revocations_outlive_the_proxy_that_made_them(lab, tier, mode):
    farm = Farm(lab, tier)
    first = farm.proxy(proxy={"sessions": {"mode": mode}})
    revoked, spared = Visitor(first), Visitor(first)
    order(first, "revoke", session=revoked.handle)
    first.kill()
    second = farm.proxy(proxy={"sessions": {"mode": mode}})
    assert spared.resumes_on(second)
    assert not revoked.resumes_on(second)


@both_tiers
def test_proxy_that_is_away_is_pending_and_then_catches_up(lab, tier):
    farm = Farm(lab, tier)
    present, away = farm.proxy(farm={"confirm_wait": "300ms"}), farm.proxy()
    warm(away)
    away.signal(signal.SIGSTOP)
    confirmed, pending = order(present, "purge", tag="pages")
    assert away.name in pending and away.name not in confirmed
    away.signal(signal.SIGCONT)
    wait_until(lambda: not is_hit(away), "the purge to reach the proxy")


@both_tiers
def test_small_proxy_fetches_what_it_has_evicted(lab, tier):
    small = Farm(lab, tier).proxy(farm={"memory": "64KiB", "lookup_wait": "2s"})
    values = {f"16/{number}": bytes([number]) * 20000 for number in range(10)}
    assert {put(small, path, value) for path, value in values.items()} == {204}
    assert small.metric("tlsfarm_records_evicted_total") > 0
    assert {path: get(small, path) for path in values} == values

    # Together the readers want more than fits, so each fetch evicts what another has just fetched.
    def wrong_answers(path):
        return [answer for _ in range(20) if (answer := get(small, path)) != values[path]]
    with ThreadPoolExecutor(len(values)) as readers:
        assert sum(readers.map(wrong_answers, values), []) == []


@both_tiers
def test_change_of_farm_key_loses_nothing(lab, tier):
    farm = Farm(lab, tier)
    first, second = farm.proxies(2)
    visitor, revoked, returning = Visitor(first), Visitor(first), Visitor(first)
    order(first, "revoke", session=revoked.handle)
    assert put(first, "16/login", "ann") == 204

    run("keygen", lab.folder / "new.key")
    old, new = lab.key_file.read_text(), (lab.folder / "new.key").read_text()
    for keys in [old, new], [new, old], [new]:
        for node in farm.nodes:
            set_keys(lab.key_file, keys, [node])
            assert visitor.resumes_on(second) and visitor.resumes_on(first)

    newcomer = farm.proxy()
    assert visitor.resumes_on(newcomer) and returning.resumes_on(newcomer)
    assert not revoked.resumes_on(newcomer)
    assert get(newcomer, "16/login") == b"ann"
