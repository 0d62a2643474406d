"""Cache peers find each other, and cost no request when they differ, fail, come or go."""
import os
import shutil
import signal
import ssl

import pytest

from harness.cache_peers import ProbedPages, asked, path_owned_by, start_peer, wait_for_peers
from harness.caching import FRESH, Gate, ask, outcome
from harness.client import Connection
from harness.netns import FARM_PORT, Network
from harness.node import run
from harness.redis import Redis
from harness.relay import Relay
from harness.waiting import wait_until
from harness.zipf_farm import ZipfFarm


@pytest.fixture
def pages(lab):
    return ProbedPages(lab)


def start_pair(lab, pages, farm=lambda: None, **keywords):
    pair = [start_peer(lab, pages.origin, farm(), **keywords) for _ in range(2)]
    wait_for_peers(*pair)
    return pair


def redis_only(lab, redis):
    return {"key_file": str(lab.key_file), "redis": redis.url, "confirm_wait": "50ms"}


def assert_shared(pages, *proxies):
    for path in [f"/shared/{os.urandom(4).hex()}" for _ in range(8)]:
        assert {proxy.get(path).text for proxy in proxies} == {"version 1"}
        assert pages.count(path) == 1


def test_with_a_repository_and_a_proxy_that_shares_nothing(lab, pages):
    repository = lab.repository(farm=lab.farm())
    loner = lab.proxy(pages.origin, farm=lab.farm())
    pair = start_pair(lab, pages)
    lab.wait_for_members(repository, loner, *pair)
    assert_shared(pages, *pair)
    assert [proxy.get("/own").text for proxy in (loner, *pair)] == ["version 1"] + ["version 2"] * 2


def test_with_redis_alone_and_an_owner_that_missed_a_purge(lab, pages):
    redis = Redis(lab)
    owner, asker = start_pair(lab, pages, lambda: redis_only(lab, redis))
    assert_shared(pages, owner, asker)
    purged, other = (path_owned_by(owner, asker) for _ in range(2))
    for path in purged, other:
        owner.get(path)
    redis.process.send_signal(signal.SIGSTOP)
    asker.admin("POST", "/v1/purge", {"url": f"https://localhost{purged}"})
    replies = [asker.get(purged).text, asker.get(other).text, owner.get(purged).text]
    redis.process.send_signal(signal.SIGCONT)
    assert replies == ["version 2", "version 1", "version 1"]
    assert asked(asker, "outdated") == 1


def test_joining_proxy_warms_from_its_peers_despite_old_purges(lab, pages):
    pair = start_pair(lab, pages)
    assert pair[0].admin("POST", "/v1/purge", {"all": True}).json()["pending"] == []
    paths = [f"/{number}" for number in range(40)]
    for path in paths:
        pair[0].get(path)
    joined = [start_peer(lab, pages.origin) for _ in range(2)]
    wait_for_peers(*pair, *joined)
    with joined[1].connect() as client:
        assert {client.get(path).text for path in paths} == {"version 1"}


def test_proxies_share_only_the_routes_that_they_treat_alike(lab, pages):
    elsewhere = lab.origin(lambda request: request.reply("elsewhere", headers=FRESH))
    differences = {
        "origins": [elsewhere.url], "rewrite": "/other$uri", "deny": "192.0.2.1",
        "request_headers": {"set": {"X-Tenant": "b"}}, "cache": {"default_lifetime": "1h"},
        "pool": {"proxy_protocol": False}}
    routes = [{"path": f"/{key}/"} for key in differences]
    first = start_peer(lab, pages.origin, site={"routes": routes})
    second = start_peer(lab, pages.origin, site={
        "response_headers": {"set": {"X-Node": "second"}}, "compress": True,
        "routes": [*({"path": f"/{key}/", key: value} for key, value in differences.items()),
                   {"path": "/extra/", "origins": [elsewhere.url]}]})
    wait_for_peers(first, second)
    for key in [*differences, "extra"]:
        for path in [f"/{key}/{number}" for number in range(6)]:
            order = (first, second) if path[-1] in "024" else (second, first)
            texts = {proxy: proxy.get(path).text for proxy in order}
            assert texts[first].startswith("version")
            assert (texts[second] == "elsewhere") == (key in ("origins", "extra"))
    for proxy in first, second:
        assert asked(proxy, "other-config") > 0
        assert asked(proxy, "hit") == asked(proxy, "fetched") == 0
    assert_shared(pages, first, second)
    assert "X-Node" not in first.get(path_owned_by(second, first)).headers


def test_hosts_with_their_own_addresses_files_and_sizes_share(lab):
    secure = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    secure.load_cert_chain(lab.identity.cert, lab.identity.key)
    origin = lab.origin(lambda request: request.reply("hi", headers=FRESH), tls=secure)
    pair = [start_peer(lab, origin, start=False, workers=number,
                       proxy={"cache": {"memory": f"{number * 16}MiB"}}) for number in (1, 2)]
    for proxy in pair:
        own, ca = lab.ca.issue("localhost"), shutil.copy(lab.ca.cert, lab.folder / proxy.name)
        del proxy.config["proxy"]["listen"][1]
        proxy.site.update(
            own.site(), client_ca=str(ca), client_cert_optional=True, listen=proxy.address,
            access_log=f"{proxy.name}.access", pool={"ca": str(ca), **own.site()})
        proxy.start()
    wait_for_peers(*pair)
    for path in [f"/{number}" for number in range(8)]:
        assert {proxy.get(path).status for proxy in pair} == {200}
        assert origin.count(path) == 1


def test_sites_that_differ_only_in_their_listeners_stay_apart(lab, pages):
    pair = [start_peer(lab, pages.origin, start=False) for _ in range(2)]
    for proxy in pair:
        proxy.config["proxy"]["listen"][1]["tls"] = True
        proxy.config["proxy"]["sites"] = [{**proxy.site, "listen": one["address"]}
                                          for one in proxy.config["proxy"]["listen"]]
        proxy.start()
    wait_for_peers(*pair)
    for path in [f"/{number}" for number in range(6)]:
        assert [proxy.get(path).text for proxy in pair] == ["version 1"] * 2
        for proxy in pair:
            with Connection(proxy.plain_port, lab.context) as other_listener:
                assert other_listener.get(path).text == "version 2"


def test_hosts_that_listen_on_every_address_share(lab):
    net = Network(lab, multicast=False)
    origin = net.origin(lambda request: request.reply("hi", headers=FRESH))
    pair = [net.proxy(origin, farm={"listen": f"0.0.0.0:{FARM_PORT}"},
                      proxy={"cache": {"peers": True}}) for _ in range(2)]
    wait_for_peers(*pair)
    for path in [f"/{number}" for number in range(8)]:
        assert [proxy.get(path).text for proxy in pair] == ["hi"] * 2
        assert origin.count(path) == 1


@pytest.mark.parametrize("has_redis", [False, True])
def test_owner_is_upgraded_in_the_middle_of_an_answer(lab, pages, has_redis):
    redis = has_redis and Redis(lab)
    owner, asker = start_pair(lab, pages, lambda: redis and redis_only(lab, redis),
                              drain_timeout="30s", workers=2)
    path, gate = path_owned_by(owner, asker), Gate()

    @pages.on(path)
    def slow(request):
        gate.hold()
        request.reply("once", headers={"Cache-Control": "no-store"})
    client = ask(asker, path)
    pages.wait_for(path)
    owner.upgrade()
    wait_for_peers(owner, asker)
    assert_shared(pages, owner, asker)
    gate.set()
    assert client.response().text == "once"
    owner.wait_for_predecessors()
    assert_shared(pages, owner, asker)
    assert (pages.count(path), asked(asker, "failed"), asked(owner, "failed")) == (1, 0, 0)


def start_pair_with_relay(lab, pages):
    """Returns the owner, the asker, and the relay through which the owner answers."""
    redis, farm_port = Redis(lab), lab.port()
    relay = Relay(lab, farm_port)
    owner = start_peer(lab, pages.origin, {
        **redis_only(lab, redis), "listen": f"127.0.0.1:{farm_port}",
        "advertise": f"127.0.0.1:{relay.port}"})
    asker = start_peer(lab, pages.origin, redis_only(lab, redis))
    wait_for_peers(owner, asker)
    return owner, asker, relay


def test_slow_owner_is_passed_over_until_it_is_quick_again(lab, pages):
    owner, asker, relay = start_pair_with_relay(lab, pages)
    paths = [path_owned_by(owner, asker) for _ in range(10)]
    relay.delay_s = 0.35
    assert sum("peer" in outcome(asker.get(path)) for path in paths[:9]) <= 3
    assert asker.metric("tlsfarm_cache_peers_down") == 1
    relay.delay_s = 0
    wait_for_peers(owner, asker)
    assert outcome(asker.get(paths[9])).endswith("peer-fetch")


@pytest.mark.parametrize("has_changed", [False, True])
def test_slow_owners_body_is_finished_by_the_origin_if_that_has_it(lab, pages, has_changed):
    owner, asker, relay = start_pair_with_relay(lab, pages)
    path, content = path_owned_by(owner, asker), os.urandom(1_500_000)
    pages.serve(path, content, {**FRESH, "ETag": '"1"'})
    owner.get(path)
    if has_changed:
        pages.serve(path, "other", {**FRESH, "ETag": '"2"'})
    relay.delay_s = 0.3
    assert asker.get(path).body == content
    assert pages.count(path) == 2
    is_all_sent = owner.metric("tlsfarm_cache_peer_sent_bytes_total") >= len(content)
    assert is_all_sent == has_changed


def test_paused_owner_costs_one_wait_and_is_asked_again_once_it_answers(lab, pages):
    owner, asker = start_pair(lab, pages, workers=2)
    paths = [path_owned_by(owner, asker) for _ in range(5)]
    owner.signal(signal.SIGSTOP)
    assert [outcome(asker.get(path)) for path in paths[:4]] == ["fwd=uri-miss; stored"] * 4
    assert asked(asker, "failed") == asker.metric("tlsfarm_cache_peers_down") == 1
    owner.signal(signal.SIGCONT)
    wait_for_peers(owner, asker)
    assert outcome(asker.get(paths[4])).endswith("peer-fetch")


@pytest.mark.parametrize("fault, validator", [(signal.SIGKILL, {"ETag": '"1"'}),
                                              (signal.SIGSTOP, {})])
def test_origin_finishes_the_body_of_an_owner_that_fails(lab, pages, fault, validator):
    owner, asker = start_pair(lab, pages)
    path, content, gate = path_owned_by(owner, asker), os.urandom(200_000), Gate()

    @pages.on(path)
    def halting(request):
        request.head(headers={**FRESH, **validator, "Content-Length": len(content)})
        request.send(content[:50_000])
        if pages.count(path) == 1:
            gate.hold()
        request.send(content[50_000:])
    client = ask(asker, path)
    assert outcome(client.response()).endswith("peer-fetch")
    start = client.reader.read(1000)
    owner.kill() if fault == signal.SIGKILL else owner.signal(fault)
    assert start + client.reader.read(len(content) - 1000) == content
    gate.set()
    assert asker.get(path).body == content
    assert pages.count(path) == 2


def test_draining_owner_finishes_its_answers_and_is_asked_no_more(lab, pages):
    owner, asker = start_pair(lab, pages, drain_timeout="30s")
    path, gate = path_owned_by(owner, asker), Gate()

    @pages.on(path)
    def slow(request):
        gate.hold()
        request.reply("once", headers={"Cache-Control": "no-store"})
    client = ask(asker, path)
    pages.wait_for(path)
    owner.signal(signal.SIGTERM)
    wait_until(lambda: asker.metric("tlsfarm_cache_peers") == 0, "the owner to leave")
    gate.set()
    assert client.response().text == "once"
    owner.wait_for_exit()
    assert (pages.count(path), asked(asker, "failed")) == (1, 0)


def test_sharing_goes_on_through_a_change_of_the_farm_key(lab, pages):
    pair = start_pair(lab, pages)
    assert run("keygen", lab.folder / "next.key").returncode == 0
    old, new = lab.key_file.read_text(), (lab.folder / "next.key").read_text()
    for keys in old + new, new + old, new:
        lab.key_file.write_text(keys)
        for proxy in pair:
            assert proxy.reload().status == 200
    late = start_peer(lab, pages.origin)
    wait_for_peers(*pair, late)
    for owner in pair:
        assert outcome(late.get(path_owned_by(owner, late))).endswith("peer-fetch")


def test_key_needs_no_farm_and_changes_only_by_a_restart(lab, pages):
    proxy = lab.proxy(pages.origin, proxy={"cache": {"peers": True}})
    assert outcome(proxy.get("/a")) == "fwd=uri-miss; stored"
    proxy.config["proxy"]["cache"]["peers"] = False
    assert "cache.peers cannot change in a reload" in proxy.reload().text


def test_zipf_load_costs_one_fetch_an_object_and_survives_faults(lab):
    """The short form of slow_cache_peers.py."""
    farm = ZipfFarm(lab, objects=2000)
    farm.load(600)
    assert farm.fetches_per_object <= 1.1
    farm.load(0, lambda: farm.kill_pause_and_add(150))
    assert farm.failures == []
    assert farm.failed_peer_requests() > 0
