"""Headless Chromium over HTTP/3 through the balancer, and what takes seconds to show."""
import base64
import hashlib

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from harness.browser import Browser
from harness.http3_farm import (LARGE, TRUSTING, MockBackend, Pages, digest, http3_balancer,
                                named_proxy)
from harness.nat import Nat

# Downloads /large, uploads it again, and gives both digests and the protocols that were used.
ROUND_TRIP = """(async () => {
  const body = await (await fetch("/large")).arrayBuffer();
  const sum = new Uint8Array(await crypto.subtle.digest("SHA-256", body));
  const echoed = await (await fetch("/sum", {method: "POST", body})).text();
  const entries = ["navigation", "resource"].flatMap((kind) => performance.getEntriesByType(kind));
  return [[...sum].map((byte) => byte.toString(16).padStart(2, "0")).join(""), echoed,
          [...new Set(entries.map((entry) => entry.nextHopProtocol))]];
})()"""


def chromium(lab, port):
    key = x509.load_pem_x509_certificate(lab.identity.cert.read_bytes()).public_key()
    info = key.public_bytes(serialization.Encoding.DER,
                            serialization.PublicFormat.SubjectPublicKeyInfo)
    pin = base64.b64encode(hashlib.sha256(info).digest()).decode()
    return Browser(f"--origin-to-force-quic-on=a.test:{port}",
                   f"--ignore-certificate-errors-spki-list={pin}", hosts=["a.test"], quic=True)


@pytest.mark.parametrize("loss, listener", [(0, TRUSTING), (0.05, TRUSTING), (0.05, None)])
def test_chromium_loads_and_uploads_across_new_addresses_and_balancers(lab, loss, listener):
    pages = Pages(lab)
    proxies = [named_proxy(lab, pages, name, listener, workers=2) for name in ("one", "two")]
    first, second = (http3_balancer(lab, proxies, {"proxy_protocol": bool(listener)}, workers=2)
                     for _ in range(2))
    nat = lab.closing(Nat(first.port, source="127.0.0.9", loss=loss))
    nat.move_after(200_000, "127.0.0.8", first.port)
    nat.move_after(900_000, "127.0.0.7", second.port)
    with chromium(lab, nat.port) as browser:
        browser.open(f"https://a.test:{nat.port}/who")
        assert browser.text().split()[1] == ("127.0.0.9" if listener else "127.0.0.1")
        assert browser.evaluate(ROUND_TRIP) == [digest(LARGE).decode()] * 2 + [["h3"]]
    assert nat.moves == 2


def test_chromium_hears_of_a_death_and_resumes_on_the_other_proxy(lab):
    pages = Pages(lab)
    proxies = [named_proxy(lab, pages, name, farm=lab.farm()) for name in ("one", "two")]
    lab.wait_for_members(*proxies)
    balancer = http3_balancer(lab, proxies)
    with chromium(lab, balancer.port) as browser:
        browser.open(f"https://a.test:{balancer.port}/who")
        browser.evaluate("fetch('/held').then((reply) => { window.held = reply; })")
        victim, survivor = sorted(proxies, key=lambda proxy: proxy.name != pages.holder)
        victim.kill()
        waited_ms = browser.evaluate("""(async () => {
          const start = performance.now();
          return held.arrayBuffer().then(() => Infinity, () => performance.now() - start);
        })()""")
        assert waited_ms < 10000  # with no reset, Chromium sends its first ping after 15 s
        browser.open(f"https://a.test:{balancer.port}/who")
        assert browser.text().split()[0] == survivor.name
    assert survivor.status()["handshakes"]["resumed"] >= 1


def test_backend_that_is_silent_on_udp_is_named_in_the_log(lab):
    proxy = lab.proxy(lab.origin())
    balancer = lab.balancer([proxy], balancer={"http3": True})
    balancer.wait_for_log(f"backend {proxy.address} is up but does not answer on UDP")


def test_host_that_falls_silent_is_given_up(lab):
    backend = lab.closing(MockBackend(lab.port()))
    balancer = http3_balancer(lab, [], {"backends": [backend.address]})
    backend.vanish()
    balancer.wait_for_log(f"the proxy at {backend.address} cannot be reached")
