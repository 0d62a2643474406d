"""Redis under Sentinels, and what a failover may not lose. test_second_tiers.py runs after one."""
import json
import re

from harness.node import ROOT
from harness.records import Farm, Visitor, delete, get, names, order, put, trouble, wait_for_master
from harness.redis import Redis, Sentinel, WatchedRedis, replica_of, sentinel_section
from harness.waiting import wait_until


def record_names(redis):
    return {key for key in redis("KEYS", "*") if b"{" not in key}


def test_what_the_promoted_replica_lacks_is_written_back_though_a_sentinel_is_dead(lab):
    redis = WatchedRedis(lab)
    farm = Farm(lab, redis)
    first, second = farm.proxies(2)
    assert put(first, "16/gone", "v") == 204
    name, = record_names(redis.master)
    undeleted = redis.master("GET", name)
    revoked, spared = Visitor(first), Visitor(first)
    assert delete(first, "16/gone") == 204
    assert order(first, "revoke", session=revoked.handle) == (names(farm.nodes), set())

    # The replica keeps the latest heartbeats, so nothing tells a proxy that it lacks these two.
    deleted = redis.master("GET", name)
    ledger, = redis.master("KEYS", "*:ledger")
    count = int(redis.master("HGET", ledger, "count"))
    revocation = redis.master("HGET", ledger, f"at:{count}")
    wait_until(lambda: redis.replica("HEXISTS", ledger, revocation))
    redis.replica("CONFIG", "SET", "replica-read-only", "no")
    redis.replica("SET", name, undeleted, "KEEPTTL")
    redis.replica("HDEL", ledger, revocation)
    redis.sentinels[0].close()
    redis.kill_master()

    wait_until(lambda: redis.master("GET", name)[:12] == deleted[:12]
               and redis.master("HEXISTS", ledger, revocation), "both to be written back")
    for proxy in first, second:
        assert "-secret" not in proxy.log + json.dumps(proxy.status())
        proxy.stop()
    newcomer = farm.proxy()
    assert get(newcomer, "16/gone") == 404
    assert spared.resumes_on(newcomer) and not revoked.resumes_on(newcomer)


def test_master_that_was_replaced_is_left_while_it_still_takes_writes(lab):
    redis = WatchedRedis(lab)
    proxy = Farm(lab, redis).proxy()
    old = redis.master
    old("ACL", "SETUSER", "default", "-replicaof", "-slaveof")  # so it cannot be demoted
    redis.replace_master()
    wait_for_master(proxy, redis.master)
    assert put(proxy, "16/a", "v") == 204
    assert old("ROLE")[0] == b"master"
    assert (len(record_names(old)), len(record_names(redis.master))) == (0, 1)


def test_sentinel_that_missed_a_failover_is_not_believed(lab):
    old, new = Redis(lab), Redis(lab)
    stale, *current = Sentinel(lab, old), Sentinel(lab, new, epoch=1), Sentinel(lab, new, epoch=1)
    farm = Farm(lab, new)
    proxy = farm.proxy(farm=sentinel_section(stale, *current))
    for sentinel in current:
        sentinel.close()
    assert "has missed a failover" in wait_until(lambda: trouble(proxy))
    stale.close()
    wait_until(lambda: "unreachable" in trouble(proxy))
    assert put(proxy, "16/a", "v") == 204
    assert (old("DBSIZE"), len(record_names(new))) == (0, 1)
    assert proxy.wait_for_log("a failover may go unnoticed") == 1

    current[0].start()
    wait_until(lambda: not trouble(proxy))


def test_replica_that_a_sentinel_calls_master_is_not_used(lab):
    redis = Redis(lab, replica_read_only="no")
    redis("REPLICAOF", "127.0.0.1", lab.port())
    proxy = Farm(lab, redis).proxy(farm=sentinel_section(Sentinel(lab, redis)))
    assert "is not a master" in trouble(proxy)
    assert (put(proxy, "16/a", "v"), get(proxy, "16/b"), redis("DBSIZE")) == (503, 503, 0)
    redis("REPLICAOF", "NO", "ONE")
    wait_until(lambda: put(proxy, "16/a", "v") == 204)


def test_wrong_password_or_name_gives_one_line_for_all_the_sentinels(lab):
    redis = Redis(lab)
    urls = [Sentinel(lab, redis, requirepass="right-secret").url for _ in range(2)]
    mistakes = [("WRONGPASS", "Main", ":wrong-secret@"),
                ("No such master", "main", ":right-secret@"),
                ("set farm.redis_sentinel.password_file", ":right-secret@Main", "")]
    proxies = [lab.proxy(lab.origin(), wait=False, farm=lab.farm(
        listen=None, join=None, redis=f"redis://{master}",
        redis_sentinel={"servers": [url.replace("//", "//" + login) for url in urls]}))
        for _, master, login in mistakes]
    for proxy, (cause, *_) in zip(proxies, mistakes):
        proxy.wait_ready()  # after several attempts
        assert cause in trouble(proxy)
        (line,) = [line for line in proxy.log.splitlines() if "Sentinel" in line]
        assert cause in line and "-secret" not in proxy.log + json.dumps(proxy.status())


def test_sentinel_that_is_listed_as_redis_is_named_as_such(lab):
    sentinel = Sentinel(lab, Redis(lab))
    proxy = lab.proxy(lab.origin(), wait=False,
                      farm=lab.farm(listen=None, join=None, redis=sentinel.url))
    proxy.wait_for_log("'EVAL' (if it is a Sentinel, list it in farm.redis_sentinel)")


def test_documented_permissions_are_enough(lab):
    manual = (ROOT / "docs/guides/redis.md").read_text()
    master = Redis(lab)
    replica_of(lab, master)
    sentinel = Sentinel(lab, master)
    rules = re.search(r"user farm on >PASSWORD (.*)", manual)[1].split()
    master("ACL", "SETUSER", "farm", "on", ">one", *rules, "+role", "+wait")
    rules = re.search(r"`(\+ping \+sentinel.*)`", manual)[1].split()
    sentinel("ACL", "SETUSER", "asker", "on", ">two", *rules)
    proxy = Farm(lab, master).proxy(farm={
        "redis": "redis://farm:one@Main/3", "redis_replicas": 1,
        "redis_sentinel": {"servers": sentinel.url.replace("//", "//asker:two@")}})
    wait_until(lambda: put(proxy, "16/a", "v") == 204)
    assert b"db3:" in master("INFO", "keyspace") and b"user=asker" in sentinel("CLIENT", "LIST")
    assert master("ACL", "LOG") == sentinel("ACL", "LOG") == []


def test_with_redis_replicas_nothing_is_confirmed_that_the_replica_lacks(lab):
    master = Redis(lab)
    replica = replica_of(lab, master)
    farm = Farm(lab, master, redis_replicas=1)
    first, second = farm.proxies(2)
    wait_until(lambda: put(first, "16/a", "v") == 204)
    assert record_names(replica) == record_names(master)
    assert order(first, "purge", all=True) == (names(farm.nodes), set())

    replica.pause()
    assert delete(first, "16/a") == 503
    assert "farm.redis_replicas is 1" in wait_until(lambda: trouble(first))
    second.config["farm"]["confirm_wait"] = "300ms"
    assert second.reload().status == 200
    assert second.admin("POST", "/v1/purge", {"all": True}).status == 503
    assert Visitor(first).resumes_on(second)

    replica.resume()
    wait_until(lambda: delete(first, "16/a") == 204 and not trouble(first))
