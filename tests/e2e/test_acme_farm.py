"""One ACME order for a whole farm, against Pebble."""
import types

import pytest

from harness.node import run
from harness.redis import Redis


def one_certificate(ca, proxies, host):
    (found,) = {ca.wait_until_served(proxy, host) for proxy in proxies}
    return found


def peers(lab, ca):
    return lab.farm


def repository(lab, ca):
    ca.start(lab.repository(farm=lab.farm(), repository={"path": "records"}, start=False))
    return lab.farm


def redis(lab, ca):
    host = types.SimpleNamespace(ip_address="127.0.0.1", prefix=ca.namespace.prefix,
                                 dial=ca.namespace.dial)
    url = Redis(lab, host=host, bind="127.0.0.1").url
    return lambda: {"key_file": str(lab.key_file), "redis": url}


@pytest.mark.parametrize("challenge, tier", [("tls-alpn-01", peers), ("http-01", redis),
                                             ("dns-01", repository)])
def test_three_proxies_get_one_certificate_and_a_fourth_serves_it_at_once(lab, ca, challenge, tier):
    name = f"{challenge}.test"
    hosts = [name, f"www.{name}"] + [f"*.{name}"] * (challenge == "dns-01")
    acme, member = {"challenges": [challenge], "dns_program": "dns"}, tier(lab, ca)
    certificate = one_certificate(ca, ca.farm(3, *hosts, farm=member, acme=acme), f"www.{name}")

    newcomer = ca.proxy(*hosts, ports=None, farm=member(), acme=acme)
    assert ca.served(newcomer, name) == certificate
    assert (len(ca.orders), ca.issued()) == (1, 1)
    assert "ordering" not in newcomer.log
    if challenge == "dns-01":
        actions = [line.split()[:2] for line in (lab.folder / "dns.log").read_text().splitlines()]
        assert actions == [[action, f"_acme-challenge.{name}"]
                           for action in ("add", "add", "remove", "remove")]


def test_whole_farm_restarts_under_a_new_key_while_the_authority_is_down(lab, ca):
    proxies = ca.farm(2, "rekey.test")
    certificate = one_certificate(ca, proxies, "rekey.test")
    ca.server.stop()
    assert run("keygen", lab.folder / "new.key").returncode == 0
    old, new = lab.key_file.read_text(), (lab.folder / "new.key").read_text()
    for keys in (old + new, new + old, new):
        lab.key_file.write_text(keys)
        for proxy in proxies:
            assert proxy.reload().status == 200
    for proxy in proxies:
        proxy.stop()

    (damaged,) = (lab.folder / "acme-1").glob("c*")
    damaged.write_bytes(damaged.read_bytes()[:-1])
    assert ca.served(proxies[0].start(), "rekey.test") == certificate
    assert ca.wait_until_served(proxies[1].start(), "rekey.test") == certificate
    proxies[1].wait_for_log("it is damaged")
