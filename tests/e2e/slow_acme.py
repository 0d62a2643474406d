"""For `make test-acme`: takeovers, partitions, renewals and many sites, against Pebble."""
import concurrent.futures
import datetime
import json
import signal
import threading
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from harness.acme import HTTP_PORT, TLS_PORT, Pebble, decode, problem, wait_for_failure
from harness.client import Connection
from harness.waiting import PATIENCE, wait_until


@pytest.mark.parametrize("path, number", [
    *[(path, signal.SIGKILL) for path in ("/sign-me-up", "/order-plz", "/authZ", "/chalZ",
                                          "/finalize-order", "/certZ")],
    ("/finalize-order", signal.SIGSTOP)])
def test_another_proxy_finishes_when_the_ordering_one_is_lost(lab, ca, path, number):
    """Pebble has done what was asked at `path`, but the proxy never hears so."""
    name, lost = f"{path[1:].lower()}-{number.value}.test", []

    def strike(request, body):
        if request.path.startswith(path) and not lost:
            if path == "/chalZ":  # or the loss could cut a validation off, and so void the order
                outcome = f"set VALID by completed challenge {request.path.split('/')[-1]}"
                wait_until(lambda: outcome in ca.pebble.log_path.read_text())
            lost.append(wait_until(lambda: next(
                (node for node in lab.nodes if "ordering a certificate" in node.log), None)))
            if number == signal.SIGKILL:
                lost[0].kill()
            else:
                lost[0].signal(number)
    ca.observe = strike
    proxies = ca.farm(3, name)
    wait_until(lambda: lost)
    served = {ca.wait_until_served(proxy, name, timeout=2 * PATIENCE)
              for proxy in proxies if proxy not in lost}
    assert (len(served), ca.issued()) == (1, 1)
    assert len(ca.orders) == (2 if path == "/order-plz" else 1)


def test_partition_costs_one_order_for_each_side_and_the_later_certificate_wins(lab, ca):
    proxies = ca.farm(3, "before.test", acme={"challenges": ["dns-01"], "dns_program": "dns"})
    for proxy in proxies:
        ca.wait_until_served(proxy, "before.test")
    # The test's DNS server clears every value of a name, the other side's too.
    ca.dns_program.write_text(ca.dns_program.read_text().replace("action=clear", "exit 0"))
    ca.partition(proxies[0].config["farm"]["listen"])
    try:
        for proxy in proxies:
            proxy.config["proxy"]["sites"].append(ca.site("parted.test"))
            assert proxy.reload().status == 200
        served = [ca.wait_until_served(proxy, "parted.test", timeout=2 * PATIENCE)
                  for proxy in proxies]
    finally:
        ca.heal()
    assert served[0] != served[1] == served[2]
    wait_until(lambda: len({ca.served(proxy, "parted.test") for proxy in proxies}) == 1)
    assert ca.served(proxies[0], "parted.test").not_valid_before == max(
        one.not_valid_before for one in served)
    assert (len(ca.orders), ca.issued()) == (3, 3)


def test_side_that_the_authority_does_not_reach_orders_once_and_waits_for_the_other(lab, ca):
    reached, cut_off = proxies = [ca.proxy("whole.test", ports=ports, farm=lab.farm())
                                  for ports in ((TLS_PORT, HTTP_PORT), None)]
    lab.wait_for_members(*proxies)
    ca.wait_until_served(cut_off, "whole.test")
    ca.partition(cut_off.config["farm"]["listen"])
    try:
        for proxy, hosts in ((reached, ["both.test"]), (cut_off, ["both.test", "one.test"])):
            proxy.config["proxy"]["sites"] += [ca.site(host) for host in hosts]
            assert proxy.reload().status == 200
        certificate = ca.wait_until_served(reached, "both.test", timeout=2 * PATIENCE)
        for host in ("both.test", "one.test"):
            shown = wait_for_failure(cut_off, host, "waiting for a missing proxy")
            assert shown["next_attempt"] > time.time() + 500
    finally:
        ca.heal()
    assert ca.wait_until_served(cut_off, "both.test") == certificate
    ca.wait_until_served(cut_off, "one.test")
    ordered = [order["identifiers"][0]["value"] for order in ca.orders]
    assert (ordered.count("both.test"), ordered.count("one.test")) == (2, 2)


def test_the_farm_shares_one_back_off(ca):
    times = []

    def limit(request):
        if request.path == "/order-plz" and len(times) < 3:
            times.append(time.monotonic())
            return problem(429, "rateLimited", "slow down", Retry_After="4")
    ca.intercept = limit
    ca.wait_until_served(ca.farm(3, "limited.test")[0], "limited.test")
    assert times[1] - times[0] >= 4 and times[2] - times[1] >= 4


def test_sixty_second_certificates_renew_five_times_with_no_failed_handshake(lab):
    ca = Pebble(lab, certificateValidityPeriod=60).front(lab)
    proxies = ca.farm(3, "short.test")
    for proxy in proxies:
        ca.wait_until_served(proxy, "short.test")
    seen, deadline = set(), time.monotonic() + 5 * 60

    def visit():
        count = 0
        while len(seen) < 6:
            assert time.monotonic() < deadline
            with Connection(ca.namespace.dial(TLS_PORT), ca.pebble.context, "short.test") as client:
                seen.add(x509.load_der_x509_certificate(client.socket.getpeercert(True)))
                assert client.get().status == 200
            count += 1
            time.sleep(0.05)
        return count
    with concurrent.futures.ThreadPoolExecutor() as pool:
        counts = [pool.submit(visit) for _ in range(2)]
        print(sum(count.result() for count in counts), "full handshakes")
    assert (len(ca.orders), ca.issued()) == (6, 6)
    starts = sorted(one.not_valid_before for one in seen)
    assert all(38 <= (b - a).total_seconds() < 59 for a, b in zip(starts, starts[1:]))


def test_two_hundred_sites_are_issued_a_few_at_a_time(lab, ca):
    names, lock = [f"site{number}.test" for number in range(200)], threading.Lock()
    under_way = [0]

    def count(request, body):
        change = (request.path == "/order-plz") - request.path.startswith("/certZ")
        with lock:
            under_way.append(under_way[-1] + change)
    ca.observe = count
    proxies = ca.farm(3, proxy={"sites": [ca.site(name) for name in names]},
                      acme={"challenges": ["http-01"]})
    for proxy in proxies:
        wait_until(lambda: time.sleep(1) or proxy.metric("tlsfarm_certificates", state="valid")
                   == 200, "every certificate", 10 * PATIENCE)
    for number, name in enumerate(names):
        ca.served(proxies[number % 3], name)
    assert (len(ca.orders), ca.issued()) == (200, 200)
    assert 1 < max(under_way) <= 8


def test_expired_certificate_is_not_asked_about_and_a_malformed_nonce_is_not_used(ca):
    key, asked_at, nonces = ec.generate_private_key(ec.SECP256R1()), [], []

    def shorten(request, body):
        if not request.path.startswith("/certZ"):
            return None
        leaf, now = x509.load_pem_x509_certificate(body), datetime.datetime.utcnow()
        shorten.expiry = int(time.time()) + 3
        return x509.CertificateBuilder(
            leaf.issuer, leaf.subject, leaf.public_key(), 1, now - datetime.timedelta(seconds=1),
            datetime.datetime.utcfromtimestamp(shorten.expiry), list(leaf.extensions),
        ).sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    def answer(request):
        if request.method == "POST":
            nonces.append(json.loads(decode(json.loads(request.body)["protected"]))["nonce"])
        if request.path == "/nonce-plz" and not nonces and not hasattr(answer, "has_lied"):
            answer.has_lied = True
            return 200, "", {"Replay-Nonce": "not a nonce"}
        if request.path.startswith("/ari/"):
            asked_at.append(time.time())
            return problem(500, "serverInternal", "down")
        if request.path == "/order-plz" and asked_at:
            return problem(429, "rateLimited", "later", Retry_After="3600")
    ca.intercept, ca.observe = answer, shorten
    ca.directory_extras = {"renewalInfo": f"{ca.url}/ari"}
    proxy = ca.proxy("brief.test")
    wait_for_failure(proxy, "brief.test", "later")
    time.sleep(max(shorten.expiry + 2.5 - time.time(), 0))
    assert asked_at and sum(one > shorten.expiry for one in asked_at) <= 1  # one may be under way
    assert "not a nonce" not in nonces
