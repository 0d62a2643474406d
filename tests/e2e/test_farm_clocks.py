"""One wrong clock, or a host that stands still, does the farm no lasting harm."""
import signal
import time

import pytest

from harness.clocks import Clock
from harness.distance import FarmNetwork
from harness.records import Farm, Visitor, get, names, order, put, serve_handle, trouble
from harness.waiting import wait_until

DAY_S = 24 * 3600


def test_revoke_all_on_a_slow_node_that_missed_an_earlier_one(lab):
    network, origin = FarmNetwork(lab), lab.origin(serve_handle)
    repository = lab.repository(farm=network.farm())
    a = lab.proxy(origin, farm=network.farm(confirm_wait="300ms"))
    b = lab.proxy(origin, farm=network.farm(confirm_wait="300ms"),
                  environment=Clock(lab, -600).environment)
    for proxy in a, b:
        proxy.config["proxy"]["sessions"] = {"mode": "tickets"}
        assert proxy.reload().status == 200
    lab.wait_for_members(repository, a, b)
    network.cut(b, a, repository)
    assert b.name in order(a, "revoke", all=True)[1]
    visitor = Visitor(a)
    assert visitor.resumes_on(a)

    assert b.admin("POST", "/v1/revoke", {"all": True}).status == 503
    network.heal()
    wait_until(lambda: visitor.has_lost_session_on(a), "the order to reach the other side")
    lab.wait_for_members(repository, a, b)
    visitor = Visitor(a)
    wait_until(lambda: order(b, "revoke", all=True) == (names([repository, a, b]), set()))
    assert not visitor.resumes_on(a)


@pytest.mark.parametrize("key", ["16/other", "16/k"])
def test_clock_that_was_a_day_ahead_does_not_decide_later_writes(lab, key):
    network, origin = FarmNetwork(lab), lab.origin(serve_handle)
    repository = lab.repository(farm=network.farm(), repository={"path": "records"})
    a = lab.proxy(origin, farm=network.farm(), environment=Clock(lab, DAY_S).environment)
    b = lab.proxy(origin, farm=network.farm())
    lab.wait_for_members(repository, a, b)
    Visitor(a)
    assert put(a, key, "from tomorrow") == 204
    for node in a, b, repository:
        node.stop()
    a.environment = {}
    lab.wait_for_members(repository.start(), a.start(), b.start())

    network.cut(a, b)
    for _ in range(5):
        assert put(a, "16/k", "earlier") == 204
    assert put(b, "16/k", "later") == 204
    assert get(repository, "16/k") == get(a, "16/k") == b"later"


@pytest.mark.parametrize("tier", ["repositories", "redis"])
def test_wrong_clock_shows_until_it_is_set_right(lab, tier):
    farm, clock = Farm(lab, tier), Clock(lab, DAY_S)
    right, wrong = farm.proxy(), farm.proxy(environment=clock.environment)
    assert "clock" in wait_until(lambda: trouble(wrong))
    assert wrong.metric("tlsfarm_farm_clock_offset_seconds") == pytest.approx(-DAY_S, abs=10)
    if tier == "repositories":
        assert wrong.name in wait_until(lambda: trouble(right))
    assert put(right, "16/k", "v") == 204

    for offset_s in 0, DAY_S, 0:  # and a jump ahead ages no record
        clock.set(offset_s)
        wait_until(lambda: bool(trouble(wrong)) == bool(offset_s))
    lab.wait_for_members(*farm.nodes)
    wait_until(lambda: trouble(right) is None, "the trouble to end")
    assert get(wrong, "16/k") == b"v"


def test_session_made_a_day_ahead_lives_no_longer_for_that(lab):
    farm, sessions = Farm(lab, "repositories"), {"sessions": {"lifetime": "2s"}}
    right = farm.proxy(proxy=sessions)
    wrong = farm.proxy(proxy=sessions, environment=Clock(lab, DAY_S).environment)
    visitor = Visitor(wrong)
    wait_until(lambda: not visitor.resumes_on(right), "the session to end", timeout=8)


@pytest.mark.parametrize("tier", ["repositories", "peers"])
def test_host_that_stood_still_brings_back_no_record_and_joins_anew(lab, tier):
    farm, clock = Farm(lab, tier), Clock(lab, moves_steady=True)
    awake = farm.proxies(1 if tier == "repositories" else 2)[0]
    sleeper = farm.proxy(environment=clock.environment)
    assert put(awake, "16/lasting", "v") == 204
    time.sleep(1)  # for a few heartbeats, by which it learns the others' clocks
    assert put(sleeper, "16/brief", "v", ttl="4s") == 204

    sleeper.signal(signal.SIGSTOP)
    stopped = time.monotonic()
    wait_until(lambda: awake.status()["farm"]["state_records"] == 1, "the record to run out")
    clock.set(-round(time.monotonic() - stopped - 0.01, 2))
    sleeper.signal(signal.SIGCONT)

    sleeper.wait_for_log("this host stood still")
    sleeper.wait_for_log("joins the farm anew")
    lab.wait_for_members(*farm.nodes)
    wait_until(lambda: order(sleeper, "purge", tag="a") == (names(farm.nodes), set()))
    wait_until(lambda: get(sleeper, "16/brief") == 404, "its own copy to end", timeout=1)
    for node in farm.nodes:
        assert (get(node, "16/brief"), get(node, "16/lasting")) == (404, b"v")
