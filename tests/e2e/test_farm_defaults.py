"""Farms as a first config makes them: no names, no waits, one file for every role."""
import signal
import socket

import pytest

from harness.records import Visitor, get, is_hit, put, serve_handle, warm
from harness.redis import Redis
from harness.waiting import wait_until

HOST = socket.gethostname()


def section(lab, **changes):
    return lab.farm(ack_wait=None, lookup_wait=None, **changes)


def unnamed(node):
    del node.config["name"]
    return node.start()


def count_alive(node):
    return sum(member["state"] == "alive" for member in node.status()["members"])


def purge(node):
    return node.admin("POST", "/v1/purge", {"all": True}).json()


@pytest.mark.parametrize("tier", ["peers", "redis", "both"])
def test_proxies_on_one_host_do_not_confirm_for_each_other(lab, tier):
    origin = lab.origin(serve_handle)
    redis = {} if tier == "peers" else {"redis": Redis(lab).url}
    no_peers = {"listen": None, "join": None} if tier == "redis" else {}
    nodes = a, b, away = [
        unnamed(lab.proxy(origin, start=False,
                          farm=section(lab, confirm_wait=wait, **redis, **no_peers)))
        for wait in ("20s", "300ms", None)]
    wait_until(lambda: {count_alive(node) for node in nodes} == {3}, "three members on each")
    warm(away)
    assert purge(a) == {"confirmed": [HOST] * 3, "pending": [], "left": []}
    assert not is_hit(away)

    away.signal(signal.SIGSTOP)
    assert HOST in purge(b)["pending"]

    away.kill()
    away.start()
    wait_until(lambda: purge(a) == {"confirmed": [HOST] * 3, "pending": [], "left": []},
               "one successor")


def test_proxy_does_not_pass_for_the_dead_repository_of_its_host(lab):
    repository = unnamed(lab.repository(farm=section(lab), start=False))
    first = unnamed(lab.proxy(lab.origin(), farm=section(lab), start=False))
    wait_until(lambda: count_alive(first) == 2)
    repository.stop()
    wait_until(lambda: count_alive(first) == 1)
    unnamed(lab.proxy(lab.origin(), farm=section(lab), start=False))
    wait_until(lambda: count_alive(first) == 2)
    assert put(first, "16/basket", "kept by no repository") == 503


def test_proxy_that_joins_only_itself_is_the_whole_farm(lab):
    proxy = lab.proxy(lab.origin(serve_handle), farm=section(lab))
    assert Visitor(proxy).resumes_on(proxy)
    assert put(proxy, "16/basket", "full") == 204
    assert purge(proxy) == {"confirmed": [proxy.name], "pending": [], "left": []}


def test_proxy_that_joins_only_the_dead_serves_but_confirms_no_state(lab):
    proxy = lab.proxy(lab.origin(serve_handle), farm=section(lab, join=[lab.address()]))
    assert Visitor(proxy).resumes_on(proxy)
    assert put(proxy, "16/basket", "full") == 503
    assert get(proxy, "16/basket") == b"full"


def test_one_file_serves_every_role(lab):
    proxy = lab.proxy(lab.origin(serve_handle), start=False, repository={"path": "records"})
    front = lab.balancer([proxy], start=False)
    repository = lab.repository(start=False)
    places = {repository: lab.address(), proxy: lab.address(), front: lab.address()}
    shared = {**proxy.config, "balancer": front.config["balancer"],
              "admin": {**proxy.config["admin"], "listen": "${ADMIN}"},
              "farm": section(lab, listen="${FARM}", join=list(places.values()))}
    del shared["name"]
    for node, place in places.items():
        own = node.config
        node.environment = {"ADMIN": node.admin_address, "FARM": place}
        node.config = shared
        node.start(wait=False)
        node.config = own
        node.wait_ready()
    assert Visitor(front).resumes_on(proxy)
    assert put(proxy, "16/basket", "full") == 204
    assert purge(proxy) == {"confirmed": [HOST] * 2, "pending": [], "left": []}
