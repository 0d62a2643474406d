"""ACME on one proxy, against Pebble. slow_acme.py has what takes minutes."""
import datetime
import json
import resource
import ssl
import subprocess
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from harness.acme import (HTTP_PORT, TLS_PORT, Pebble, certificate_status, encode, problem,
                          wait_for_failure)
from harness.client import Connection, tls_context
from harness.node import BINARY, TROUBLE
from harness.waiting import PATIENCE, wait_until


def tlsfarm(ca, *arguments):
    return ca.namespace.run(BINARY, *arguments, text=True)


def test_one_line_serves_443_and_redirects_80(lab, ca):
    command = [*ca.namespace.prefix, BINARY, "proxy", "--domain", "line.test", "--origin",
               ca.origin.url, "--accept-terms", "--acme-directory", f"{ca.url}/dir", "--acme-ca",
               lab.ca.cert]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True,
                          env={"HOME": str(lab.folder), "PATH": "/usr/bin:/bin"}) as process:
        try:
            with wait_until(lambda: Connection(ca.namespace.dial(TLS_PORT), ca.pebble.context,
                                               "line.test")) as secure:
                assert secure.get().text == "hello"
            with Connection(ca.namespace.dial(HTTP_PORT), host="line.test") as plain:
                assert plain.get("/a?b").headers["Location"] == "https://line.test/a?b"
        finally:
            process.terminate()
            log = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 0 and not TROUBLE.search(log), log
    assert list(lab.folder.glob(".local/state/tlsfarm/acme/c*"))


def test_terms_must_be_accepted_and_check_calls_nobody(lab, ca):
    done = tlsfarm(ca, "proxy", "--domain", "a.test", "--origin", ca.origin.url)
    assert done.returncode == 2 and "letsencrypt.org/repository" in done.stderr
    proxy = ca.proxy("a.test", start=False)
    proxy.write_config()
    assert tlsfarm(ca, "check", "-c", proxy.config_path).returncode == 0
    assert ca.server.connection_count == 0 and not list(lab.folder.glob("acme-*"))


@pytest.mark.parametrize("hosts, acme, words", [
    (["a.test"], {"accept_terms": None, "directory": None}, "letsencrypt.org/repository"),
    (["*.a.test"], {}, "a wildcard needs the challenge dns-01"),
    (["*"], {}, "list the names"),
    ([], {}, "names under `hosts`"),
    (["a.test"], {"directory": "http://ca.test/dir"}, "write an https:// URL"),
    (["a.test"], {"eab_key_id": "id"}, "needs both"),
    (["a.test"], {"dns_program": "absent"}, "cannot run"),
])
def test_check_names_the_fault(ca, hosts, acme, words):
    proxy = ca.proxy(*hosts, acme=acme, start=False)
    proxy.write_config()
    done = tlsfarm(ca, "check", "-c", proxy.config_path)
    assert done.returncode != 0 and words in done.stderr


def test_proxy_does_not_start_with_nowhere_to_keep_certificates(lab, ca):
    proxy = ca.proxy("a.test", acme={"path": str(lab.token_file / "acme")}, start=False)
    proxy.write_config()
    done = tlsfarm(ca, "proxy", "-c", proxy.config_path)
    assert done.returncode == 1 and "proxy.acme.path" in done.stderr
    assert not TROUBLE.search(done.stderr) and ca.server.connection_count == 0


def test_reload_refuses_a_new_folder_that_cannot_be_used_but_not_the_one_in_use(lab, ca):
    proxy = ca.proxy("moved.test")
    ca.wait_until_served(proxy, "moved.test")
    options, folder = proxy.config["proxy"]["acme"], lab.folder / "acme-0"
    options["path"] = str(lab.token_file / "acme")
    refusal = proxy.reload()
    assert refusal.status != 200 and "proxy.acme.path" in refusal.text

    options["path"] = "acme-0"
    wait_until(lambda: list(folder.glob("c*")))
    for mode, failing in ((0o644, 1), (0o600, 0)):
        (folder / "key").chmod(mode)
        assert proxy.reload().status == 200
        assert proxy.metric("tlsfarm_acme_path_failing") == failing


def test_farm_member_needs_no_key_in_its_folder(lab, ca):
    (lab.folder / "joined").mkdir()
    (lab.folder / "joined/key").touch(0o600)
    proxy = ca.proxy("joined.test", acme={"path": "joined"}, farm=lab.farm())
    proxy.wait_for_log("ignoring the key")
    ca.wait_until_served(proxy, "joined.test")


def test_stop_interrupts_a_call_that_hangs(ca):
    ca.intercept = lambda request: request.wait_for_close()
    proxy = ca.proxy("hang.test")
    wait_until(lambda: ca.server.requests)
    assert certificate_status(proxy, "hang.test")["state"] == "ordering"
    proxy.stop()
    assert "no answer" not in proxy.log


def test_upgrade_begins_an_unfinished_order_again_and_keeps_a_certificate(ca):
    def hang_once(request):
        if request.path.startswith("/chalZ") and not hung:
            hung.append(request)
            request.wait_for_close()
    hung, ca.intercept = [], hang_once
    proxy = ca.proxy("upgraded.test")
    wait_until(lambda: hung)
    proxy.upgrade()
    issued = ca.wait_until_served(proxy, "upgraded.test")
    orders = len(ca.orders)
    proxy.upgrade()
    assert ca.served(proxy, "upgraded.test") == issued
    proxy.wait_for_predecessors()
    assert len(ca.orders) == orders
    assert certificate_status(proxy, "upgraded.test")["state"] == "valid"


def test_names_and_addresses_get_both_types_of_key_and_outlive_a_restart_in_an_outage(lab, ca):
    ca.directory_extras = {"meta": {"profiles": {"shortlived": "Six days"}}}
    proxy = ca.proxy("both.test", "127.0.0.1", acme={
        "key_types": ["ecdsa", "rsa"], "challenges": ["tls-alpn-01"], "email": "ops@example.com"})
    wait_until(lambda: proxy.metric("tlsfarm_certificates", state="valid") == 2)
    assert [order["profile"] for order in ca.orders] == ["shortlived"] * 2
    assert [one.payload["contact"] for one in ca.server.requests
            if one.path == "/sign-me-up"][0] == ["mailto:ops@example.com"]

    proxy.stop()
    ca.server.stop()
    proxy.start()
    only_rsa = tls_context(ca.pebble.root, "1.2")
    only_rsa.set_ciphers("aRSA")
    assert isinstance(ca.served(proxy, "127.0.0.1").public_key(), ec.EllipticCurvePublicKey)
    assert isinstance(ca.served(proxy, "both.test", only_rsa).public_key(), rsa.RSAPublicKey)
    for path in lab.folder.glob("acme-0/*"):
        assert b"PRIVATE" not in path.read_bytes() and path.stat().st_mode & 0o077 == 0


def test_order_waits_while_descriptors_have_run_out(ca):
    ca.intercept = lambda request: problem(503, "serverInternal", "down")
    proxy = ca.proxy("crowded.test")
    wait_for_failure(proxy, "crowded.test", "down")
    limits = resource.prlimit(proxy.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(proxy.process.pid, resource.RLIMIT_NOFILE, (8, limits[1]))
    proxy.wait_for_log("work on certificates has to wait")
    ca.intercept = lambda request: None
    resource.prlimit(proxy.process.pid, resource.RLIMIT_NOFILE, limits)
    ca.wait_until_served(proxy, "crowded.test")


def test_http_01_takes_over_when_port_443_is_closed(lab, ca):
    proxy = ca.proxy("closed.test", ports=(lab.port(), HTTP_PORT))
    ca.wait_until_served(proxy, "closed.test")
    proxy.wait_for_log("tls-alpn-01 for closed.test: unauthorized: Failed to connect")
    assert (len(ca.orders), ca.issued()) == (2, 1)
    with Connection(ca.namespace.dial(HTTP_PORT), host="closed.test") as plain:
        assert plain.get("/.well-known/acme-challenge/unknown").status == 301


def test_every_challenge_gets_its_turn_though_the_first_is_not_offered(lab, ca):
    def without_tls_alpn(request, body):
        return body.replace(b"tls-alpn-01", b"unknown-01") if "/authZ" in request.path else None
    ca.observe = without_tls_alpn
    proxy = ca.proxy("turns.test", ports=None, acme={"dns_program": "dns"})
    ca.wait_until_served(proxy, "turns.test")


def test_answer_stays_while_the_authority_means_to_validate_again(ca):
    tokens = []

    def still_trying(request):
        if request.path.startswith("/chalZ"):
            return 200, {}, {}
        if request.path.startswith("/authZ") and tokens:
            error = problem(400, "dns", "no such name")[1]
            return 200, {"status": "pending", "challenges": [{"error": error}]}, {
                "Retry-After": "900"}
    ca.intercept = still_trying
    ca.observe = lambda request, body: request.path.startswith("/authZ") and tokens.extend(
        one["token"] for one in json.loads(body)["challenges"] if one["type"] == "http-01")
    proxy = ca.proxy("later.test", acme={"challenges": ["http-01"]})
    shown = wait_for_failure(proxy, "later.test", "http-01 for later.test: dns: no such name")
    assert shown["next_attempt"] > time.time() + 800
    with Connection(ca.namespace.dial(HTTP_PORT), host="later.test") as plain:
        assert plain.get(f"/.well-known/acme-challenge/{tokens[0]}").text.startswith(tokens[0])


def test_new_terms_are_shown_with_the_place_to_agree_to_them(ca):
    status, document, headers = problem(403, "userActionRequired", "the terms have changed")
    ca.intercept = lambda request: request.path == "/order-plz" and (
        status, {**document, "instance": "https://ca.test/agree"}, headers)
    wait_for_failure(ca.proxy("terms.test"), "terms.test", "changed; see https://ca.test/agree")


ORDER = {"Location": "https://ca.test/order"}


@pytest.mark.parametrize("answer, words", [
    ((201, {"a": "a" * 262_144}, ORDER), "over the limit: 256KiB"),
    ((201, {}, {"A": "a" * 65_536}), "not HTTP/1"),
    ((201, {"status": "pending", "authorizations": ["a"] * 101}, ORDER), "more authorizations"),
    ((400, {"type": "badNonce", "a": [{}] * 10_000}, {}), "answers take more than 32 MiB")],
    ids=["body", "head", "authorizations", "total"])
def test_answer_beyond_a_limit_fails_the_attempt(ca, answer, words):
    ca.intercept = lambda request: request.path == "/order-plz" and answer
    wait_for_failure(ca.proxy("large.test", acme={"retry": "1h"}), "large.test", words)


def test_failing_name_holds_up_neither_another_site_nor_its_own_old_names(lab, ca):
    def refuse(request):
        if request.path == "/order-plz" and "bad.test" in str(request.payload):
            return problem(429, "rateLimited", "too many <b>é</b>\x1b[2J", Retry_After="3600")
    ca.intercept = refuse
    proxy = ca.proxy("old.test")
    first = ca.wait_until_served(proxy, "old.test")
    proxy.config["proxy"]["sites"] = [ca.site("old.test", "bad.test"), ca.site("other.test")]
    assert proxy.reload().status == 200
    shown = wait_for_failure(proxy, "bad.test", "rateLimited: too many <b>é</b>")
    assert shown["state"] == "failing" and 3500 < shown["next_attempt"] - time.time() < 3700
    ca.wait_until_served(proxy, "other.test")
    assert ca.served(proxy, "old.test") == first
    printed = tlsfarm(ca, "status", "--admin", proxy.admin_address, "--token-file",
                      lab.token_file).stdout
    assert "failing" in printed and "too many" in printed and "\x1b" not in printed

    proxy.stop()
    proxy.start()
    assert certificate_status(proxy, "bad.test") == shown
    assert proxy.metric("tlsfarm_certificate_failures", file="acme:old.test:ecdsa") == 1
    assert ca.served(proxy, "old.test") == first


def test_outage_is_probed_by_one_attempt_at_a_time_with_growing_pauses(ca):
    times = []
    ca.intercept = lambda request: len(times) < 3 and (
        times.append(time.monotonic()) or problem(503, "serverInternal", "maintenance"))
    names = [f"outage{number}.test" for number in range(4)]
    proxy = ca.proxy(proxy={"sites": [ca.site(name) for name in names]})
    for name in names:
        ca.wait_until_served(proxy, name)
    assert times[1] - times[0] >= 0.2 and times[2] - times[1] >= 0.4
    assert proxy.metric("tlsfarm_acme_attempts_total", result="failed") == 3
    assert len(ca.orders) == 4


def test_ari_brings_a_renewal_forward_and_a_bad_certificate_is_not_used(lab, ca):
    urgent, wrong = set(), [lab.identity.cert.read_bytes()]

    def renewal_information(request):
        if request.path.startswith("/ari/"):
            start = datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(
                days=-2 if request.path[5:] in urgent else 30)
            return 200, {"suggestedWindow": {
                "start": start.isoformat(),
                "end": (start + datetime.timedelta(days=1)).isoformat()}}, {"Retry-After": "1"}
    ca.intercept, ca.directory_extras = renewal_information, {"renewalInfo": f"{ca.url}/ari"}
    proxy = ca.proxy("ari.test")
    first = ca.wait_until_served(proxy, "ari.test")
    wait_until(lambda: 29 < (certificate_status(proxy, "ari.test")["next_attempt"] - time.time())
               / 86400 < 32, "the window to be taken up")
    with ca.connect(proxy, "ari.test") as connection:
        connection.get()
        session = connection.session

    ca.observe = lambda request, body: request.path.startswith("/certZ") and wrong and wrong[0]
    key_id = first.extensions.get_extension_for_class(x509.AuthorityKeyIdentifier).value
    serial = first.serial_number.to_bytes(first.serial_number.bit_length() // 8 + 1, "big")
    urgent.add(f"{encode(key_id.key_identifier)}.{encode(serial)}")
    wait_for_failure(proxy, "ari.test", "unfit: the key .* does not match")
    assert ca.served(proxy, "ari.test") == first
    assert {ca.orders[1]["replaces"]} == urgent

    wrong.clear()
    ca.wait_until_served(proxy, "ari.test", other_than=first)
    with ca.connect(proxy, "ari.test", session=session) as connection:
        assert connection.resumed
    assert proxy.metric("tlsfarm_reloads_total") == 0


@pytest.mark.parametrize("script, words", [
    ("echo no such zone >&2; exit 3", "add _acme-challenge.dns.test: exit status 3: no such zone"),
    ("sleep 100", "did not end within")])
def test_dns_program_that_fails_or_hangs_is_reported(ca, script, words):
    ca.dns_program.write_text(f'#!/bin/sh\n[ "$1" = remove ] && exit\n{script}\n')
    proxy = ca.proxy("*.dns.test", acme={
        "dns_program": "dns", "dns_timeout": "300ms" if "sleep" in script else "20s",
        "retry": "1m"})
    wait_for_failure(proxy, "*.dns.test", words)
    with pytest.raises(ssl.SSLError):
        ca.served(proxy, "a.dns.test")


def test_external_account_binding(lab):
    key = encode(b"\xfb\xff" * 16)
    ca = Pebble(lab, externalAccountBindingRequired=True,
                externalAccountMACKeys={"kid-1": key}).front(lab)
    proxy = ca.proxy("bound.test", acme={"retry": "1h"})
    wait_for_failure(proxy, "bound.test", "externalAccountRequired")
    (lab.folder / "eab.key").write_text(key + "\n")
    proxy.config["proxy"]["acme"].update(eab_key_id="kid-1", eab_key_file="eab.key")
    assert proxy.reload().status == 200
    ca.wait_until_served(proxy, "bound.test")
