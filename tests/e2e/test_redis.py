"""What is particular to Redis as the second tier; test_second_tiers.py has the rest."""
import concurrent.futures
import re
import signal
import struct
import threading

import pytest

from harness.records import Farm, Visitor, delete, get, is_hit, names, order, put, trouble, warm
from harness.redis import TESTS_ALL_REDIS, Redis, RedisCluster, RedisError
from harness.waiting import wait_until


def wait_for_health(*proxies):
    wait_until(lambda: not any(map(trouble, proxies)), "Redis to mend")


def test_redis_sees_no_secret_and_expires_records_itself(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy()
    visitor = Visitor(proxy, "1.2")
    visitor.context.keylog_filename = lab.folder / "secrets"
    assert visitor.resumes_on(proxy)
    master_secret = bytes.fromhex((lab.folder / "secrets").read_text().split()[-1])
    assert len(master_secret) == 48
    assert put(proxy, "16/a-telling-key", "a telling value") == 204
    order(proxy, "purge", url="https://localhost/a-telling-path")
    order(proxy, "revoke", session=visitor.handle)

    dump = farm.redis.dump()
    for secret in master_secret, visitor.session.id, bytes.fromhex(visitor.handle), b"telling":
        assert secret not in dump and secret.hex().encode() not in dump
    records = [key for key in farm.redis("KEYS", "*") if b"{" not in key]
    assert len(records) == 2 and all(key in dump for key in records)
    assert all(0 < farm.redis("TTL", key) <= 7200 for key in records)


def test_value_that_was_altered_or_swapped_is_not_served(lab):
    farm = Farm(lab, "redis")
    writer, reader = farm.proxies(2)
    assert put(writer, "16/a", "one") == put(writer, "16/b", "two") == 204
    one, other = [key for key in farm.redis("KEYS", "*") if b"{" not in key]
    farm.redis("COPY", one, other, "REPLACE")
    farm.redis("APPEND", one, "x")
    assert get(reader, "16/a") == get(reader, "16/b") == 404
    assert reader.metric("tlsfarm_redis_bad_values_total") == 1


@pytest.mark.parametrize("begin, end, cause", [(Redis.close, Redis.start, "unreachable"),
                                               (Redis.pause, Redis.resume, "slow")],
                         ids=["down", "slow"])
def test_outage_costs_a_full_handshake_and_mends_by_itself(lab, begin, end, cause):
    farm = Farm(lab, "redis")
    first, second = farm.proxies(2)
    assert put(first, "16/held", "v") == 204
    begin(farm.redis)
    assert not Visitor(first).resumes_on(second)
    assert cause in wait_until(lambda: trouble(first))
    assert first.metric("tlsfarm_farm_trouble") == 1
    assert put(first, "16/late", "v") == 503
    assert (get(first, "16/held"), get(first, "16/unknown")) == (b"v", 503)

    end(farm.redis)
    wait_for_health(first, second)
    wait_until(lambda: get(second, "16/late") == b"v", "the unconfirmed write to spread")
    wait_until(lambda: Visitor(first).resumes_on(second))
    assert first.wait_for_log("Redis at") == 1


def test_redis_that_answers_late_is_reported_before_it_counts_as_down(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy(farm={"lookup_wait": "50ms"})

    def is_reported_slow():
        farm.redis("CLIENT", "PAUSE", 1200)
        return "is slow" in proxy.log
    wait_until(is_reported_slow)
    wait_for_health(proxy)


def test_server_that_became_a_replica_is_dialled_again(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy()

    def connections():
        return set(re.findall(rb"(?m)^id=(\d+) .* cmd=eval", farm.redis("CLIENT", "LIST")))
    before = wait_until(connections)
    farm.redis("REPLICAOF", "127.0.0.1", lab.port())
    assert "READONLY" in wait_until(lambda: trouble(proxy))
    wait_until(lambda: connections() - before, "a new connection")
    farm.redis("REPLICAOF", "NO", "ONE")
    wait_until(lambda: put(proxy, "16/a", "v") == 204)


def test_cluster_that_serves_only_some_slots_is_reported(lab):
    redis = Redis(lab, cluster_enabled="yes", cluster_port=lab.port())
    redis("CLUSTER", "ADDSLOTS", 0)
    proxy = Farm(lab, redis).proxy()
    wait_until(lambda: "no node serves" in (trouble(proxy) or ""))


def test_proxies_with_one_name_are_told_so(lab):
    farm = Farm(lab, "redis")
    first, second = farm.proxy(), lab.proxy(farm.origin, farm=farm.section(), start=False)
    second.config["name"] = first.name
    second.start()
    wait_until(lambda: "give each its own name" in first.log + second.log)


def test_proxy_that_starts_without_redis_doubts_its_cache_and_joins_later(lab):
    farm = Farm(lab, "redis")
    proxy = farm.proxy(proxy={"cache": {"path": "objects", "size": "64MiB"}})
    warm(proxy)
    proxy.stop()
    assert is_hit(proxy.start())
    proxy.stop()
    farm.redis.close()
    assert not is_hit(proxy.start())
    assert Visitor(proxy).resumes_on(proxy)
    assert "Connection refused" in trouble(proxy)
    farm.redis.start()
    wait_for_health(proxy)
    assert put(proxy, "16/a", "v") == 204


def test_long_ledger_is_read_whole_and_cleared_of_what_has_run_out(lab):
    farm = Farm(lab, "redis")
    first = farm.proxy()
    ledger, = farm.redis("KEYS", "*:ledger")
    farm.redis("HSET", ledger, "tlsfarm:expired", struct.pack(">dd", 0, 1))
    for number in range(300):
        order(first, "revoke", session=f"{number:032x}")
    assert not farm.redis("HEXISTS", ledger, "tlsfarm:expired")
    second = farm.proxy()
    assert second.status()["records"] == first.status()["records"] > 300

    visitor = Visitor(second)
    farm.redis("HINCRBY", ledger, "count", 5000)  # further than the tail reaches back
    assert order(first, "revoke", session=visitor.handle) == (names(farm.nodes), set())
    assert not visitor.resumes_on(second)


def test_refused_password_is_named_once_and_the_file_is_read_again(lab):
    redis = Redis(lab, requirepass="for the test alone")
    redis("ACL", "SETUSER", "farm", "on", ">right:one", "~tlsfarm:*", "+eval", "+get", "+set",
          "+del", "+pttl", "+@hash", "+time", "+scan", "+ping", "+select", "+asking",
          "+cluster|slots")
    password_file = lab.folder / "redis.password"
    password_file.write_text("farm:mistaken\n")
    proxy = Farm(lab, redis).proxy(farm={"redis": redis.url + "/2",
                                         "redis_password_file": password_file})
    assert "WRONGPASS" in trouble(proxy)
    assert proxy.get().status == 200

    password_file.write_text("farm:right:one\n")
    wait_for_health(proxy)
    assert put(proxy, "16/a", "v") == 204
    assert order(proxy, "purge", all=True) == ({proxy.name}, set())
    assert b"db2:" in redis("INFO", "keyspace") and redis("ACL", "LOG", 1)[0][3] == b"auth"
    assert proxy.wait_for_log("WRONGPASS") == 1 and "mistaken" not in proxy.log


def test_server_that_quotes_the_login_puts_no_password_in_the_log(lab):
    redis = Redis(lab, start=False)
    redis.program = ["redis-server", lab.folder / "redis.conf"]
    redis.program[1].write_text('rename-command AUTH ""\n')
    redis.start()
    with pytest.raises(RedisError, match="hunter2"):
        redis("AUTH", "hunter2")
    proxy = lab.proxy(lab.origin(), wait=False,
                      farm=lab.farm(redis=redis.url.replace("//", "//:hunter2@")))
    proxy.wait_for_log("unknown command")
    assert "hunter2" not in proxy.log


def test_full_redis_refuses_state_but_takes_deletes_and_revocations(lab):
    farm = Farm(lab, "redis")
    first, second = farm.proxies(2)
    visitor = Visitor(first)
    assert put(first, "16/kept", "old") == put(first, "16/gone", "v") == 204
    farm.redis("CONFIG", "SET", "maxmemory", 1)
    assert put(first, "16/kept", "new") == 507
    assert delete(first, "16/gone") == 204
    assert [get(first, "16/kept"), get(second, "16/gone")] == [b"old", 404]
    assert order(first, "revoke", session=visitor.handle) == (names(farm.nodes), set())
    assert not visitor.resumes_on(second)
    assert "is full" in wait_until(lambda: trouble(first))

    farm.redis("CONFIG", "SET", "maxmemory", 0)
    wait_for_health(first)
    assert put(first, "16/kept", "new") == 204
    assert first.wait_for_log("is full") == 1


@pytest.mark.parametrize("absence", ["paused", "stopped"])
def test_proxy_that_cannot_tell_what_it_missed_takes_the_safe_side(lab, absence):
    farm = Farm(lab, "redis")
    present = farm.proxy(farm={"confirm_wait": "200ms"})
    away = farm.proxy(proxy={"cache": {"path": "objects", "size": "64MiB"}})
    visitor = Visitor(away)
    warm(away)
    away.stop() if absence == "stopped" else away.signal(signal.SIGSTOP)
    order(present, "purge", tag="pages")
    order(present, "revoke", session=visitor.handle)
    present.kill()
    farm.redis("FLUSHALL")

    away.start() if absence == "stopped" else away.signal(signal.SIGCONT)
    wait_until(lambda: not is_hit(away), "the object to be doubted")
    assert not visitor.resumes_on(away)
    assert visitor.resumes_on(farm.proxy())


def test_revocation_that_a_rollback_lost_is_written_back(lab):
    farm = Farm(lab, "redis")
    first = farm.proxy()
    revoked, spared = Visitor(first), Visitor(first)
    farm.redis.dump()
    order(first, "revoke", session=revoked.handle)
    farm.redis.close()
    farm.redis.start()
    ledger, = farm.redis("KEYS", "*:ledger")
    wait_until(lambda: farm.redis("HGET", ledger, "count"), "the revocation to return")
    second = farm.proxy()
    assert spared.resumes_on(second)
    assert not revoked.resumes_on(second)


def test_peers_share_sessions_while_redis_is_down(lab):
    redis = Redis(lab)
    origin = lab.origin()
    first, second = [lab.proxy(origin, farm=lab.farm(redis=redis.url)) for _ in range(2)]
    lab.wait_for_members(first, second)
    assert len(first.status()["members"]) == 2
    redis.close()
    wait_until(lambda: trouble(first) and trouble(second))
    assert Visitor(first).resumes_on(second)


@pytest.mark.parametrize("is_secured", [False, True] if TESTS_ALL_REDIS else [False])
def test_cluster_loses_a_primary_and_is_resharded_under_load(lab, is_secured):
    cluster = RedisCluster(lab, replicas=True, tls=is_secured)
    farm = Farm(lab, cluster)
    first, second = farm.proxies(2)
    paths = [f"16/{number}" for number in range(20)]
    assert {put(first, path, path) for path in paths} == {204}
    revoked = Visitor(first)
    order(first, "revoke", session=revoked.handle)
    keys = {node: node("KEYS", "*") for node in cluster.primaries}
    assert all(keys.values())
    stop = threading.Event()

    def load():
        """Visitor raises on any failed connection."""
        count = 0
        while not stop.wait(0.01):
            Visitor(first).resumes_on(second)
            count += 1
        return count

    def check_state():
        assert [get(second, path) for path in paths] == [path.encode() for path in paths]
        assert order(second, "purge", all=True) == (names(farm.nodes), set())

    with concurrent.futures.ThreadPoolExecutor() as pool:
        visits = pool.submit(load)
        try:
            doomed = next(node for node in keys if node("KEYS", "*:ledger"))
            wait_until(lambda: doomed("WAIT", 1, 100) == 1)
            doomed.close()
            wait_until(lambda: len(cluster.primaries) == 3, "a replica to take over")
            wait_for_health(first, second)
            wait_until(lambda: Visitor(first).resumes_on(second))

            source = next(node for node in cluster.primaries if node not in keys)
            target = next(node for node in cluster.primaries if node is not source)
            ledger_slot = cluster.slot_of(source("KEYS", "*:ledger")[0])
            for slot in {cluster.slot_of(key) for key in keys[doomed]}:
                cluster.move_slot(slot, source, target,
                                  check_state if slot == ledger_slot else lambda: None)
            check_state()
        finally:
            stop.set()
        assert visits.result() > 0

    assert second.metric("tlsfarm_redis_redirects_total") > 0
    newcomer = farm.proxy(farm={"redis": [doomed.url, target.url]})
    assert [get(newcomer, path) for path in paths] == [path.encode() for path in paths]
    assert not revoked.resumes_on(newcomer)
    assert Visitor(first).resumes_on(newcomer)
