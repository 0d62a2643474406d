"""TLS to Redis, and nodes that are known by name. test_second_tiers.py runs on a TLS cluster."""
import json
import re
import shutil

import pytest

from harness.certs import Authority
from harness.lab import merged
from harness.netns import Network
from harness.node import run
from harness.records import Farm, get, put, trouble
from harness.redis import Redis, tls_section
from harness.waiting import wait_until


@pytest.fixture(scope="module")
def redis(shared_lab):
    made = Redis(shared_lab, tls=True, requirepass="right-secret")
    made.lab = shared_lab
    return made


def proxy_for(lab, redis, url="rediss://:right-secret@localhost", environment=None, **tls):
    """Without waiting for it to be ready, which takes 2 s if Redis fails."""
    section = {"redis": f"{url}:{redis.port}", "listen": None, "join": None,
               "redis_tls": merged(tls_section(redis.lab), tls) if "rediss" in url else None}
    return lab.proxy(lab.origin(), farm=lab.farm(**section), environment=environment, wait=False)


def test_each_mistake_gives_one_line_and_shows_no_password(lab, redis):
    stranger = Authority(lab.folder, "stranger")
    mistakes = [
        ("certificate verify failed", {"ca": str(stranger.cert)}),
        ("certificate verify failed", {"ca": None}),
        ("hostname mismatch", {"server_name": "other.test"}),
        ("IP address mismatch", {"url": "rediss://:right-secret@127.0.0.1"}),
        ("certificate required", {"cert": None, "key": None}),
        ("unknown ca", stranger.issue("localhost").site()),
        ("WRONGPASS", {"url": "rediss://:wrong-secret@localhost"}),
        ("write rediss://", {"url": "redis://:right-secret@127.0.0.1"}),
    ]
    proxies = [proxy_for(lab, redis, **changes) for _, changes in mistakes]
    for proxy, (cause, _) in zip(proxies, mistakes):
        proxy.wait_ready()  # after several attempts
        assert cause in trouble(proxy)
        assert proxy.get().status == 200
        (line,) = [line for line in proxy.log.splitlines() if "Redis at" in line]
        assert cause in line
        assert "-secret" not in proxy.log + json.dumps(proxy.status())


def test_system_authorities_are_the_default_and_the_name_can_be_given(lab, redis):
    proxy = proxy_for(lab, redis, "rediss://:right-secret@127.0.0.1",
                      ca=None, server_name="localhost",
                      environment={"SSL_CERT_FILE": str(redis.lab.ca.cert)})
    wait_until(lambda: put(proxy, "16/a", "v") == 204)


def test_renewed_client_certificate_is_used_with_no_reload(lab, redis):
    own = Authority(lab.folder, "stranger").issue("localhost")
    proxy = proxy_for(lab, redis, **own.site())
    proxy.wait_for_log("unknown ca")
    shutil.copy(redis.lab.redis_identity.key, own.key)
    shutil.copy(redis.lab.redis_identity.cert, own.cert)
    wait_until(lambda: put(proxy, "16/a", "v") == 204)


def test_check_names_a_file_that_holds_no_certificate(lab, redis):
    section = lab.farm(redis=redis.url, redis_tls={"ca": str(lab.token_file)})
    proxy = lab.proxy(lab.origin(), farm=section, start=False)
    proxy.write_config()
    done = run("check", "-c", proxy.config_path)
    assert done.returncode != 0 and str(lab.token_file) in done.stderr


def test_server_without_tls_is_named_as_such(lab):
    redis = Redis(lab)
    proxy = Farm(lab, redis).proxy(farm={"redis": f"rediss://127.0.0.1:{redis.port}",
                                         "redis_tls": {"ca": str(lab.ca.cert)}})
    assert "needs redis://" in wait_until(lambda: trouble(proxy))


def test_name_in_the_slot_map_is_followed_when_it_appears_and_when_it_moves(lab):
    net = Network(lab, multicast=False)
    host = net.host()
    host.set_names({})
    redis = Redis(lab, host=host, cluster_enabled="yes", cluster_port=lab.port(),
                  cluster_announce_hostname="node.test", cluster_preferred_endpoint_type="hostname")
    redis("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    proxy = net.proxy(net.origin(), host=host, farm={**redis.section, "listen": None, "join": None})
    assert f"node.test:{redis.port} is unreachable: its name has no address" in trouble(proxy)

    def addresses_in_use():
        return re.findall(r"laddr=([\d.]+):.* cmd=eval", redis("CLIENT", "LIST").decode())
    for address in "127.0.0.3", "127.0.0.4":
        host.set_names({"node.test": [address]})
        wait_until(lambda: addresses_in_use() == [address], f"a connection to {address}")
        wait_until(lambda: put(proxy, "16/a", address) == 204)
    assert get(proxy, "16/a") == b"127.0.0.4"
