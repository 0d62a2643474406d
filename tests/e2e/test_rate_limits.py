"""Limits on requests, handshakes and bandwidth: on one proxy, and across each kind of farm."""
import itertools
import signal
import ssl
import subprocess
import time

import pytest

from harness.caching import Pages
from harness.http2 import Http2
from harness.node import run
from harness.records import Farm, Visitor
from harness.redis import Redis, RedisCluster
from harness.waiting import PATIENCE, wait_until

ROUTES = [
    {"path": "/burst", "rate_limit": {"rate": "2/h", "burst": 2}},
    {"path": "/second", "rate_limit": "1/s"},
    {"path": "/address", "rate_limit": {"rate": "1/h", "exempt": ["192.0.2.128/25"]}},
    {"path": "/header", "rate_limit": {"rate": "1/h", "key": "$http_x_key"}},
    {"regex": "^/user/([^/]+)/", "rate_limit": {"rate": "1/h", "key": "$1 $remote_addr"}},
    {"path": "/both", "rate_limit": [{"rate": "1/h", "burst": 2, "key": "all"},
                                     {"rate": "2/h", "key": "$arg_user"}]},
    {"path": "/dry", "rate_limit": {"rate": "1/h", "dry_run": True}},
    {"path": "/named/a", "rate_limit": {"rate": "1/h", "name": "login"}},
    {"path": "/named/b", "rate_limit": {"rate": "1/h", "name": "login"}},
    {"path": "/inherits", "cache": False},
    {"path": "/guarded", "deny": "192.0.2.9", "rate_limit": {"rate": "1/h", "key": "all"},
     "basic_auth": "users"},
    {"path": "/free", "rate_limit": []},
    {"path": "/slow", "rate_limit": [], "bandwidth_limit": {"rate": "200KiB/s", "after": "4MiB"}}]
ANY_LOAD = {"prefetch": {"max_load": 1}}  # on a busy machine every worker seems loaded


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    (shared_lab.folder / "users").write_text("ann:{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\n")
    made = shared_lab.proxy(pages.origin, start=False, workers=2,
                            site={"rate_limit": {"rate": "1/h", "burst": 1}, "routes": ROUTES})
    made.config["proxy"]["listen"][0]["forwarded_for_from"] = "127.0.0.1"
    return made.start()


def statuses(proxy, *targets, client="192.0.2.1", **headers):
    return [proxy.get(target, {"X-Forwarded-For": client, **headers}).status for target in targets]


def test_refusal_is_a_counted_429_that_says_when_to_return_and_spares_the_origin(proxy, pages):
    before = proxy.metric("tlsfarm_rate_limited_requests_total", result="refused")
    assert statuses(proxy, *["/burst"] * 4) == [200, 200, 200, 429]
    refusal = proxy.get("/burst/other", {"X-Forwarded-For": "192.0.2.1"})
    assert refusal.status == 429 and 1700 < int(refusal.headers["Retry-After"]) <= 1800
    assert pages.count("/burst") == 1 and pages.count("/burst/other") == 0
    assert proxy.metric("tlsfarm_rate_limited_requests_total", result="refused") == before + 2
    assert proxy.metric("tlsfarm_request_errors_total", reason="rate_limited") == before + 2


def test_a_client_that_waits_for_retry_after_is_admitted(proxy):
    with proxy.connect() as client:
        refusal = wait_until(lambda: (got := client.get("/second")).status == 429 and got, "a 429")
        time.sleep(int(refusal.headers["Retry-After"]))
        assert client.get("/second").status == 200


def test_clients_count_by_address_or_ipv6_prefix_unless_exempt(proxy):
    clients = {"192.0.2.1": 200, "192.0.2.2": 200, "::ffff:192.0.2.2": 429, "2001:db8::1": 200,
               "2001:db8::ffff:0:0:2": 429, "2001:db8:0:1::1": 200}
    assert {one: statuses(proxy, "/address", client=one)[0] for one in clients} == clients
    assert statuses(proxy, *["/address"] * 3, client="192.0.2.200") == [200] * 3


def test_any_variables_make_a_key_and_a_client_without_one_counts_by_address(proxy):
    assert [statuses(proxy, "/header", client=f"192.0.2.{i}", **{"X-Key": key})[0]
            for i, key in enumerate("aba")] == [200, 200, 429]
    assert statuses(proxy, "/header", "/header") == [200, 429]
    assert statuses(proxy, "/header", client="192.0.2.2") == [200]
    assert statuses(proxy, "/user/a/1", "/user/b/1", "/user/%61/2",
                    client="2001:db8::1") == [200, 200, 429]
    assert statuses(proxy, "/user/a/1", client="2001:db8::2") == [429]


def test_a_request_that_one_limit_refuses_costs_nothing_under_the_others(proxy):
    assert statuses(proxy, *(f"/both?user={one}" for one in "aaaabcd")) == [
        200, 429, 429, 429, 200, 200, 429]
    assert int(proxy.get("/both?user=a").headers["Retry-After"]) > 3000  # the longer wait


def test_denied_clients_are_not_counted_and_wrong_passwords_are(proxy):
    assert statuses(proxy, "/guarded", "/guarded", client="192.0.2.9") == [403, 403]
    assert statuses(proxy, "/guarded", "/guarded") == [401, 429]


def test_a_dry_run_counts_and_logs_but_refuses_nothing(proxy):
    assert statuses(proxy, *["/dry"] * 3) == [200] * 3
    assert proxy.metric("tlsfarm_rate_limited_requests_total", result="dry_run") == 2
    proxy.wait_for_log("would refuse 192.0.2.1")


def test_allowances_are_shared_by_inheritance_or_name_and_outlive_a_reload(proxy):
    assert statuses(proxy, "/", "/inherits", "/", "/free", "/named/a", "/named/b") == [
        200, 200, 429, 200, 200, 429]
    assert statuses(proxy, "/address", client="192.0.2.77") == [200]
    proxy.site["routes"] = [{"path": "/new"}, *ROUTES]
    assert proxy.reload().status == 200
    assert statuses(proxy, "/new", "/named/a") == [429, 429]
    assert statuses(proxy, "/address", client="192.0.2.77") == [429]


def test_a_flood_of_new_keys_frees_nobody(lab):
    proxy = lab.proxy(lab.origin(), proxy={"limits": {"rate_limit_memory": "16KiB"}},
                      site={"rate_limit": {"rate": "1/h", "key": "$args"}, "respond": 204})
    assert statuses(proxy, "/?greedy", "/?greedy") == [204, 429]
    with proxy.connect_plain() as client:
        for first in range(0, 5000, 100):
            for key in range(first, first + 100):
                client.ask("GET", f"/?{key}")
            assert {client.response().status for _ in range(100)} == {204}
    assert proxy.metric("tlsfarm_rate_limit_keys_lost_total", how="evicted") > 4000
    assert statuses(proxy, "/?greedy") == [429]


def test_a_prefetch_costs_the_client_nothing(lab):
    pages = Pages(lab)
    proxy = lab.proxy(pages.origin, proxy=ANY_LOAD,
                      site={"prefetch": True, "rate_limit": {"rate": "1/h", "burst": 1}})
    pages.serve("/", '<img src="/pixel">', {"Content-Type": "text/html"})
    proxy.get("/")
    pages.wait_for("/pixel")
    assert [proxy.get("/pixel").status for _ in range(2)] == [200, 429]


def test_prefetches_cannot_pass_the_limit_of_their_route(lab):
    pages = Pages(lab)
    proxy = lab.proxy(pages.origin, proxy=ANY_LOAD, site={"prefetch": True, "routes": [
        {"path": "/costly/", "rate_limit": {"rate": "1/h", "burst": 2}}]})
    paths = [f"/costly/{number}" for number in range(10)]
    pages.serve("/", "".join(f'<img src="{path}">' for path in paths),
                {"Content-Type": "text/html"})
    proxy.get("/")
    wait_until(lambda: proxy.metric("tlsfarm_prefetch_cached_total") +
               proxy.metric("tlsfarm_prefetch_failed_total") == 10, "the prefetches to end")
    assert sum(map(pages.count, paths)) == 3
    assert statuses(proxy, *paths[:4]) == [200, 200, 200, 429]


def test_a_tcp_site_counts_connections(lab):
    origin = lab.origin(lambda link: link.sendall(b"hi"), raw=True)
    proxy = lab.proxy(origin, site={"rate_limit": "1/h", "bandwidth_limit": "1KiB"})
    assert proxy.connect().reader.read(2) == b"hi"
    assert proxy.connect().is_closed() and origin.connection_count == 1


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_full_handshakes_are_limited_and_resumptions_are_not(lab, version):
    proxy = lab.proxy(lab.origin(),
                      proxy={"limits": {"handshakes_per_client": {"rate": "1/h", "burst": 1}}})
    first = Visitor(proxy, version)
    assert all(first.resumes_on(proxy) for _ in range(3))
    second = Visitor(proxy, version)
    with pytest.raises(ssl.SSLError):
        Visitor(proxy, version)
    assert first.resumes_on(proxy) and second.resumes_on(proxy)
    assert proxy.metric("tlsfarm_rate_limited_handshakes_total", result="refused") == 1
    wait_until(lambda: proxy.metric("tlsfarm_tls_handshake_failures_total", reason="rate_limited"),
               "the failure to be counted")
    for change in {"dry_run": True}, {"dry_run": False, "exempt": "127.0.0.0/8"}:
        proxy.config["proxy"]["limits"]["handshakes_per_client"].update(change)
        assert proxy.reload().status == 200 and proxy.get().status == 200
    assert proxy.metric("tlsfarm_rate_limited_handshakes_total", result="dry_run") == 1


def test_a_handshake_with_a_second_hello_counts_once(lab):
    proxy = lab.proxy(lab.origin(), proxy={"limits": {"handshakes_per_client": "1/h"},
                                           "tls": {"groups": "P-256"}})
    done = subprocess.run(["openssl", "s_client", "-connect", proxy.address, "-msg", "-groups",
                           "X25519:P-256"], input="", capture_output=True, text=True,
                          timeout=PATIENCE)
    assert done.stdout.count("ClientHello") == 2 and done.returncode == 0


def test_bandwidth_is_limited_after_the_free_part(proxy, pages):
    """A slow machine can only lengthen the times. Without `after` they would pass 20 s."""
    body = bytes(range(256)) * (4 * 4096 + 400)
    pages.serve("/slow", body)
    client = Http2(proxy, window=1 << 23)

    def by_http2():
        stream = client.ask("/slow")
        client.until(lambda: stream.ended)
        return stream
    for fetch in lambda: proxy.get("/slow"), by_http2:
        began = time.monotonic()
        assert fetch().body == body
        assert 0.4 < time.monotonic() - began < 15


@pytest.mark.parametrize("site, message", [
    ({"rate_limit": "10"}, "'10' is not a rate"), ({"rate_limit": "0/s"}, "is not a rate"),
    ({"rate_limit": {"burst": 1}}, "'rate' is missing"),
    ({"rate_limit": {"rate": "1/h", "burst": 721}}, "write at most 720"),
    ({"rate_limit": {"rate": "1/s", "key": "$remote_adr"}}, "remote_addr"),
    ({"rate_limit": {"rate": "1/s", "key": "$1"}}, "$1"),
    ({"rate_limit": ["1/s"] * 17}, "at most 16"), ({"bandwidth_limit": "fast"}, "fast")])
def test_a_bad_limit_is_a_config_fault(lab, site, message):
    proxy = lab.proxy("http://127.0.0.1:9", site=site, start=False)
    proxy.write_config()
    done = run("check", "-c", proxy.config_path)
    assert done.returncode != 0 and message in done.stderr


def test_explain_names_the_limit_and_charges_nothing(proxy):
    for path in "/named/a", "/slow":
        done = run("explain", "-c", proxy.config_path, f"{proxy.url}{path}", "--from", "192.0.2.88")
        assert done.returncode == 0 and ("rate_limit" in done.stdout) == (path != "/slow")
    assert statuses(proxy, "/named/a", client="192.0.2.88") == [200]


RATE, BURST = 40, 20
FARM_SITE = {"respond": 204, "rate_limit": {"rate": f"{RATE}/s", "burst": BURST, "key": "$args"},
             "routes": [{"path": "/hourly", "rate_limit": {"rate": "1/h", "key": "$args"}}]}
ACL = ("farm on >secret ~tlsfarm:* +eval +get +set +del +pttl +@hash +time +scan +ping +select "
       "+asking +cluster|slots")


def heard(proxy):
    return proxy.metric("tlsfarm_rate_limit_reports_received_total")


def spend_and_wait(spender, target, others):
    """Returns once the others have been told."""
    before = [heard(one) for one in others]
    assert spender.get(target).status == 204
    wait_until(lambda: all(heard(one) > count for one, count in zip(others, before)), "the report")


@pytest.mark.parametrize("tier", ["repositories", "peers", "redis"])
def test_a_limit_holds_across_three_proxies(lab, tier):
    """The greedy client asks at five times the rate, and the modest one at a quarter of it. Neither
    makes up for more than a moment that a busy machine has taken from it. So the least that is
    due is what one exact token bucket would have given to the requests that were made."""
    proxies = Farm(lab, tier).proxies(3, site=FARM_SITE)
    spend_and_wait(proxies[0], "/hourly?once", proxies[1:])
    assert [one.get("/hourly?once").status for one in proxies] == [429] * 3

    links, admitted = itertools.cycle([one.connect() for one in proxies]), 0
    began = due = last = time.monotonic()
    tokens, deserved = BURST + 1, 0
    for turn in itertools.count():
        admitted += next(links).get("/?greedy").status == 204
        if turn % 20 == 0:
            assert next(links).get("/?modest").status == 204
        now = time.monotonic()
        tokens, last = min(tokens + (now - last) * RATE, BURST + 1), now
        if tokens >= 1:
            tokens, deserved = tokens - 1, deserved + 1
        if now - began >= 5:
            break
        due = max(due + 1 / (5 * RATE), now - 0.05)
        time.sleep(max(due - now, 0))
    assert 0.9 * deserved <= admitted <= 1.1 * (RATE * (now - began) + BURST)


def test_limits_cross_a_redis_cluster_sealed_and_within_the_documented_permissions(lab):
    cluster = RedisCluster(lab)
    for node in cluster.nodes:
        node("ACL", "SETUSER", *ACL.split())
    password = lab.folder / "redis.password"
    password.write_text("farm:secret\n")
    password.chmod(0o600)
    first, second = Farm(lab, cluster, redis_password_file=str(password)).proxies(2, site=FARM_SITE)
    spend_and_wait(first, "/hourly?alice", [second])
    assert second.get("/hourly?alice").status == 429

    holder, name = next((node, keys[0]) for node in cluster.nodes
                        if (keys := node("KEYS", "*:broadcasts")))
    assert b"alice" not in holder.dump()
    target = next(node for node in cluster.nodes if node is not holder)
    cluster.move_slot(cluster.slot_of(name), holder, target)
    for key in itertools.count():  # reports may be lost while the slot moves
        assert key < 100 and second.get(f"/hourly?{key}").status == 204
        time.sleep(0.1)
        if first.get(f"/hourly?{key}").status == 429:
            break
    batches = set(target("HKEYS", name)) - {b"first", b"last"}
    assert batches
    wait_until(lambda: batches.isdisjoint(target("HKEYS", name)), "old batches to go")


def test_a_farm_on_redis_begins_to_report_when_a_reload_adds_a_limit(lab):
    first, second = Farm(lab, Redis(lab)).proxies(2, site={"respond": 204})
    assert first.get().status == 204
    assert second.metric("tlsfarm_rate_limit_reports_received_total") == 0
    for proxy in first, second:
        proxy.site.update(FARM_SITE)
        assert proxy.reload().status == 200
    spend_and_wait(first, "/hourly?a", [second])
    assert second.get("/hourly?a").status == 429


@pytest.mark.parametrize("tier", ["repositories", "redis"])
def test_a_proxy_that_is_cut_off_fails_no_request_and_keeps_the_limit_alone(lab, tier):
    farm = Farm(lab, tier, ack_wait="10ms")
    alone, other = farm.proxies(2, site=FARM_SITE)
    silent = [one.process for one in (*farm.nodes, farm.redis) if one and one is not alone]
    for process in silent:
        process.send_signal(signal.SIGSTOP)
    with alone.connect() as client:
        assert {client.get(f"/hourly?{key}").status for key in range(300)} == {204}
        assert client.get("/hourly?0").status == 429
    for process in silent:
        process.send_signal(signal.SIGCONT)
    keys = itertools.count(1000)

    def is_shared():
        target = f"/hourly?{next(keys)}"
        assert alone.get(target).status == 204
        time.sleep(0.1)
        return other.get(target).status == 429
    wait_until(is_shared, "the limit to be shared again")
