"""A farm on Redis through failovers, refusals, migrations and restores."""
import re
import signal
import time

import pytest

from harness.records import Farm, Visitor, delete, get, names, order, put, trouble
from harness.redis import Redis, RedisCluster
from harness.relay import Relay
from harness.waiting import wait_until


def record_names(redis):
    return [key for key in redis("KEYS", "*") if b"{" not in key]


def relayed(relay):
    return {"redis": f"redis://127.0.0.1:{relay.port}"}


def test_failover_behind_a_floating_address_is_followed_under_load(lab):
    old, new = Redis(lab), Redis(lab)
    floating = Relay(lab, old.port, delay_s=0.2)  # so that some command is always on its way
    proxy = Farm(lab, old).proxy(farm={**relayed(floating), "ack_wait": "1ms"})
    wait_until(lambda: put(proxy, "16/a", "v") == 204)
    old("REPLICAOF", "127.0.0.1", lab.port())
    floating.target = new.port
    wait_until(lambda: Visitor(proxy) and record_names(new), "the new primary to get writes", 15)


def test_replica_is_not_believed_that_a_record_is_absent(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy()
    farm.redis("REPLICAOF", "127.0.0.1", lab.port())
    wait_until(lambda: trouble(proxy))
    assert get(proxy, "16/elsewhere") == 503
    farm.redis("REPLICAOF", "NO", "ONE")
    wait_until(lambda: get(proxy, "16/elsewhere") == 404)


REFUSALS = {
    "NOREPLICAS": [("CONFIG", "SET", "min-replicas-to-write", count) for count in (1, 0)],
    "NOPERM": [("ACL", "SETUSER", "default", rule) for rule in ("-set", "+set")],
}


@pytest.mark.parametrize("refusal", REFUSALS)
def test_refused_writes_are_retried_slowly_and_arrive_in_the_end(lab, refusal):
    farm = Farm(lab, "redis")
    proxy = farm.proxy()
    begin, end = REFUSALS[refusal]
    farm.redis(*begin)
    for _ in range(40):
        Visitor(proxy, "1.2")
    assert refusal in wait_until(lambda: trouble(proxy))

    def refused():
        return int(re.search(rb"total_error_replies:(\d+)", farm.redis("INFO", "stats"))[1])
    began, before = time.monotonic(), refused()
    time.sleep(1)  # the time over which the rate is measured
    assert (refused() - before) / (time.monotonic() - began) < 20

    farm.redis(*end)
    wait_until(lambda: len(record_names(farm.redis)) == 40, "the sessions to arrive")


@pytest.mark.parametrize("is_full", [False, True], ids=["roomy", "full"])
def test_delete_works_while_the_slot_migrates(lab, is_full):
    cluster = RedisCluster(lab)
    first, second = Farm(lab, cluster).proxies(2)
    assert put(first, "16/a", "v") == 204
    source, = [node for node in cluster.nodes if record_names(node)]
    target = next(node for node in cluster.nodes if node is not source)
    slot = cluster.slot_of(record_names(source)[0])
    target("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
    source("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
    source("CONFIG", "SET", "maxmemory", int(is_full))

    assert delete(first, "16/a") == 204
    assert get(second, "16/a") == 404
    source("CONFIG", "SET", "maxmemory", 0)
    cluster.move_slot(slot, source, target)
    assert sum(len(record_names(node)) for node in cluster.nodes) == 1  # the mark of the delete


def test_state_that_a_restore_lost_is_written_back(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy()
    assert put(proxy, "16/gone", "v") == put(proxy, "16/changed", "old") == 204
    farm.redis.dump()
    assert delete(proxy, "16/gone") == put(proxy, "16/changed", "new") == 204
    assert put(proxy, "16/added", "v") == 204
    for _ in range(2):  # the second reply follows a stored heartbeat
        order(proxy, "purge", tag="pages")
    farm.redis.close()
    farm.redis.start()

    wait_until(lambda: len(record_names(farm.redis)) == 3, "state to be written back", 15)
    newcomer = farm.proxy()
    proxy.kill()
    assert [get(newcomer, f"16/{key}") for key in ("gone", "changed", "added")] == [
        404, b"new", b"v"]


def test_member_that_redis_has_lost_stays_pending(lab):
    farm = Farm(lab, "redis")
    present, absent = farm.proxies(2)
    absent.signal(signal.SIGSTOP)
    present.config["farm"]["confirm_wait"] = "300ms"
    assert present.reload().status == 200
    members, = farm.redis("KEYS", "*:members")
    farm.redis("DEL", members)
    wait_until(lambda: farm.redis("EXISTS", members))
    assert order(present, "purge", all=True)[1] == names([absent])


def test_proxy_that_starts_before_redis_revives_nothing(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy()
    revoked = Visitor(proxy)
    assert put(proxy, "16/gone", "v") == put(proxy, "16/kept", "v") == 204
    order(proxy, "revoke", session=revoked.handle)
    proxy.stop()
    farm.redis.dump()
    farm.redis.close()

    proxy.start()
    assert (get(proxy, "16/kept"), delete(proxy, "16/gone")) == (503, 503)
    farm.redis.start()
    offered = revoked.session

    def has_caught_up():
        revoked.session = offered
        assert not revoked.resumes_on(proxy)
        return get(proxy, "16/kept") == b"v"
    wait_until(has_caught_up)
    assert has_caught_up()
    newcomer = farm.proxy()
    wait_until(lambda: get(newcomer, "16/gone") == 404, "the delete to reach Redis")


def test_connection_made_before_redis_came_is_not_taken_for_revoked(lab):
    farm = Farm(lab, Redis(lab, start=False))
    proxy = farm.proxy()
    connection = proxy.connect()
    assert connection.get("/").status == 200
    farm.redis.start()
    wait_until(lambda: proxy.admin("POST", "/v1/revoke", {"session": "0" * 32}).status == 200
               and not trouble(proxy))
    assert connection.get("/").status == 200


def test_order_that_redis_does_not_hold_is_not_called_done(lab):
    farm = Farm(lab, "redis", confirm_wait="300ms")
    proxy = farm.proxy()
    farm.redis("CONFIG", "SET", "min-replicas-to-write", 1)
    for route in "revoke", "purge":
        assert proxy.admin("POST", f"/v1/{route}", {"all": True}).status == 503
    farm.redis.close()
    assert proxy.admin("POST", "/v1/revoke", {"session": "0" * 32}).status == 503


def test_proxy_that_stopped_cleanly_has_left_and_one_that_crashed_is_pending(lab):
    farm = Farm(lab, "redis")
    proxy, stopped, crashed = farm.proxies(3)
    stopped.stop()
    crashed.kill()
    answer = proxy.admin("POST", "/v1/purge", {"all": True}).json()
    assert (answer["pending"], answer["left"]) == ([crashed.name], [stopped.name])


def test_proxies_with_one_name_are_confirmed_apart(lab):
    farm = Farm(lab, "redis")
    first, second = farm.proxy(), lab.proxy(farm.origin, farm=farm.section(), start=False)
    second.config["name"] = first.name
    second.start()
    wait_until(lambda: len(first.status()["members"]) == 2, "both to be listed", 10)
    assert first.admin("POST", "/v1/purge", {"all": True}).json()["confirmed"] == [first.name] * 2
    second.kill()
    assert order(first, "purge", all=True) == ({first.name}, {first.name})


def test_waits_too_short_for_the_distance_are_named_and_the_advice_works(lab):
    farm = Farm(lab, "redis")
    far = {**relayed(Relay(lab, farm.redis.port, delay_s=0.08)), "ack_wait": "20ms",
           "lookup_wait": "50ms"}
    proxies = farm.proxies(2, farm=far)
    for proxy in proxies:
        advice = wait_until(
            lambda: dict(re.findall(r"farm\.(\w+) to (\d+ms)", trouble(proxy) or "")), "advice", 10)
        assert set(advice) == {"ack_wait", "lookup_wait"}
        proxy.config["farm"].update(advice)
        assert proxy.reload().status == 200
    wait_until(lambda: not any(map(trouble, proxies)), "the trouble to end")
    wait_until(lambda: Visitor(proxies[0]).resumes_on(proxies[1]))
