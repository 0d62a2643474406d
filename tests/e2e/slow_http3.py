"""Headless Chromium over HTTP/3, and a long flood of handshakes. `make test-http3` runs these."""
import base64
import hashlib
import os

from cryptography.hazmat.primitives import serialization

from harness.browser import Browser
from harness.http3 import gtlsclient, http3_proxy
from harness.nat import Nat
from harness.node import SANITIZED
from harness.quic import Quic

BULK = os.urandom(2_000_000)
PAGE = "<title>page</title>" + "".join(f"<script src=/{i}.js></script>" for i in range(20))
ROUND_TRIP = """(async () => {
    const bulk = await (await fetch("/bulk")).arrayBuffer();
    return (await fetch("/up", {method: "POST", body: bulk})).text();
})()"""


def application(request):
    if request.path == "/page":
        request.reply(PAGE, headers={"Content-Type": "text/html"})
    elif request.path.endswith(".js"):
        request.reply("window.loaded = (window.loaded || 0) + 1")
    else:
        request.reply(BULK if request.path == "/bulk" else hashlib.sha256(request.body).hexdigest())


def quic_browser(lab, *flags):
    key = lab.identity.private_key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    pin = base64.b64encode(hashlib.sha256(key).digest()).decode()
    return Browser(f"--ignore-certificate-errors-spki-list={pin}", *flags, hosts=["a.test"],
                   quic=True)


def test_chromium_loads_and_uploads_through_loss_and_a_change_of_address(lab):
    origin = lab.origin(application)
    proxy = http3_proxy(lab, origin, workers=2)
    nat = lab.closing(Nat(proxy.port, loss=0.05))
    nat.move_after(500_000, source="127.0.0.9", port=proxy.port)
    with quic_browser(lab, f"--origin-to-force-quic-on=a.test:{nat.port}") as browser:
        browser.open(f"https://a.test:{nat.port}/page")
        assert browser.evaluate("window.loaded") == 20
        assert browser.evaluate(ROUND_TRIP) == hashlib.sha256(BULK).hexdigest()
    assert nat.moves == 1
    assert {request.headers["Via"] for request in origin.requests} == {"3 tlsfarm"}


def test_handshakes_from_a_proven_address_that_never_finish_take_bounded_memory(lab):
    proxy = http3_proxy(lab, lab.origin(), workers=1, proxy={"timeouts": {"handshake": "5m"}})
    before, held = proxy.resident_bytes(), []
    for _ in range(2):
        for _ in range(1000):
            with Quic(proxy.port) as client:
                client.acknowledges = False
                client.send_hello().wait(lambda: client.reset_token)
        held.append(proxy.resident_bytes() - before)
    print(f"held after 1,000 and 2,000 handshakes: {held}")
    assert SANITIZED or (held[1] < 160 << 20 and held[1] < 1.2 * held[0])
    assert gtlsclient(proxy.port, "/a").bodies["a"] == b"hello"
