"""Which certificate, protocol and client policy a handshake gets."""
import datetime
import json
import os
import re
import ssl
import subprocess

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509 import ocsp

from harness.certs import HOUR, Authority
from harness.node import SANITIZED, run
from harness.tls_clients import gnutls_cli, s_client, tell_identity, visit
from harness.waiting import wait_until

each_version = pytest.mark.parametrize("version", ["1.2", "1.3"])


def ocsp_response(authority, identity, lasts):
    now = datetime.datetime.now(datetime.timezone.utc).replace(tzinfo=None)
    response = ocsp.OCSPResponseBuilder().add_response(
        identity.certificate, authority.certificate, hashes.SHA1(), ocsp.OCSPCertStatus.GOOD,
        now - 2 * HOUR, now + lasts, None, None,
    ).responder_id(ocsp.OCSPResponderEncoding.NAME, authority.certificate).sign(
        authority.private_key, hashes.SHA256())
    path = identity.cert.with_suffix(".ocsp")
    path.write_bytes(response.public_bytes(serialization.Encoding.DER))
    return path


class Sites:
    """One proxy with a site of every kind."""

    def __init__(self, lab):
        self.lab = lab
        self.clients, self.strangers = Authority(lab.folder, "clients"), Authority(lab.folder, "x")
        self.alice, self.revoked = self.clients.issue("alice"), self.clients.issue("mallory")
        crl = self.clients.crl(self.revoked)
        both = lab.folder / "clients-and-crl.pem"
        both.write_bytes(self.clients.cert.read_bytes() + crl.read_bytes())
        self.exact, self.wild = lab.ca.issue("exact.w.test"), lab.ca.issue("*.w.test")
        self.ecdsa, self.rsa = lab.ca.issue("dual.test"), lab.ca.issue("dual.test", kind="rsa")
        stale, pair = lab.ca.issue("stale.test"), [self.ecdsa, self.rsa]
        self.origin = origin = lab.origin(tell_identity)
        self.proxy = lab.proxy(origin, proxy={"sites": [
            lab.site(origin, hosts=["localhost", "open.x.test"]),
            lab.site(origin, hosts=["*.w.test"], **self.wild.site()),
            lab.site(origin, hosts=["Exact.W.test."], **self.exact.site()),
            lab.site(origin, hosts=["dual.test"], cert=[one.cert for one in pair],
                     key=[one.key for one in pair],
                     ocsp=[ocsp_response(lab.ca, one, HOUR) for one in pair]),
            lab.site(origin, hosts=["stale.test"], ocsp=ocsp_response(lab.ca, stale, -HOUR),
                     **stale.site()),
            lab.site(origin, hosts=["admin.x.test"], client_ca=self.clients.cert, client_crl=crl),
            lab.site(origin, hosts=["joined.x.test"], client_ca=both),
            lab.site(origin, hosts=["lax.x.test"], client_ca=self.clients.cert),
            lab.site(origin, hosts=["other.x.test"], client_ca=self.strangers.cert),
            lab.site(origin, hosts=["maybe.x.test"], client_ca=self.clients.cert,
                     client_cert_optional=True)]})

    def admits(self, host, identity, version="1.3"):
        try:
            return visit(self.proxy, self.lab.tls(version, identity=identity), host=host)
        except (ssl.SSLError, ConnectionError):
            return None


@pytest.fixture(scope="module")
def sites(shared_lab):
    return Sites(shared_lab)


@each_version
def test_name_picks_the_certificate_and_the_first_site_answers_the_rest(sites, version):
    context = sites.lab.tls(version)
    context.check_hostname = False
    first = sites.lab.identity
    for name, identity in [("exact.w.test", sites.exact), ("EXACT.w.test.", sites.exact),
                           ("any.w.test", sites.wild), ("two.deep.w.test", first),
                           ("unknown.test", first), (None, first)]:
        with sites.proxy.connect(context, host=name) as connection:
            assert connection.socket.getpeercert(True) == identity.der, name


def test_hello_with_no_name_reaches_the_site_whose_certificate_it_got(lab):
    first, rest = (lab.origin(lambda peer, name=name: peer.sendall(name), raw=True)
                   for name in (b"first", b"rest"))
    proxy = lab.proxy(proxy={"sites": [lab.site(first), lab.site(rest, hosts=None)]})
    context = lab.tls()
    context.check_hostname = False
    assert proxy.connect(context, host=None).reader.read() == b"first"
    assert proxy.connect(context, host="other.test").reader.read() == b"rest"


@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3"])
def test_ecdsa_and_rsa_are_served_side_by_side_each_with_its_own_staple(sites, version):
    for algorithm, identity in [("ECDSA+SHA256", sites.ecdsa), ("RSA-PSS+SHA256", sites.rsa)]:
        said = s_client(sites.proxy, version, "-status", "-sigalgs", algorithm, host="dual.test")
        assert identity.cert.read_text() in said and "Cert Status: good" in said
        assert int(re.search(r"Serial Number: (\w+)", said)[1], 16) == (
            identity.certificate.serial_number)


def test_gnutls_accepts_the_staple(sites):
    said = gnutls_cli(sites.lab, sites.proxy.port, host="dual.test")
    assert "OCSP status request" in said and "handle=" in said


def test_expired_staple_is_left_out(sites):
    said = s_client(sites.proxy, "-status", host="stale.test")
    assert "no response sent" in said and "handle=" in said
    sites.proxy.wait_for_log("is not stapled")


def test_staple_for_another_certificate_is_refused(lab):
    response = ocsp_response(lab.ca, lab.ca.issue("other.test"), HOUR)
    proxy = lab.proxy("http://127.0.0.1:1", site={"ocsp": response}, start=False)
    proxy.write_config()
    done = run("check", "-c", proxy.config_path)
    assert done.returncode == 2 and "for another certificate" in done.stderr + done.stdout


@each_version
def test_only_a_good_client_certificate_gets_in(sites, version):
    expired = sites.clients.issue("old", lifetime=-HOUR)
    for host in ["admin.x.test", "joined.x.test"]:
        assert sites.admits(host, sites.alice, version).certificate
        seen = len(sites.origin.requests)
        for identity in [None, sites.revoked, expired, sites.strangers.issue("eve")]:
            assert not sites.admits(host, identity, version)
        assert len(sites.origin.requests) == seen
    wait_until(lambda: sites.proxy.metric("tlsfarm_tls_handshake_failures_total",
                                          reason="client_certificate") >= 8)


@each_version
def test_optional_certificate_may_be_absent_but_not_bad(sites, version):
    assert sites.admits("maybe.x.test", None, version).certificate == ""
    assert sites.admits("maybe.x.test", sites.alice, version).certificate
    assert not sites.admits("maybe.x.test", sites.strangers.issue("eve"), version)


def test_client_is_told_which_authorities_count(sites):
    said = gnutls_cli(sites.lab, sites.proxy.port, f"--x509certfile={sites.alice.cert}",
                      f"--x509keyfile={sites.alice.key}", host="admin.x.test")
    assert "certificate=:" in said
    assert re.search(r"Acceptable client certificate CA names\nCN ?= ?clients",
                     s_client(sites.proxy, host="admin.x.test"))


@pytest.mark.parametrize("who, made_for, asks_for, status", [
    (None, "localhost", "dual.test", 200),
    (None, "open.x.test", "admin.x.test", 421),
    (None, "maybe.x.test", "lax.x.test", 421),
    ("alice", "lax.x.test", "admin.x.test", 200),
    ("revoked", "lax.x.test", "admin.x.test", 421),
    ("alice", "admin.x.test", "other.x.test", 421),
    ("alice", "admin.x.test", "open.x.test", 421),
])
def test_host_header_crosses_sites_only_within_a_policy(sites, who, made_for, asks_for, status):
    context = sites.lab.tls(identity=who and getattr(sites, who))
    assert sites.proxy.get("/", {"Host": asks_for}, context=context, host=made_for).status == status


def test_open_connection_meets_a_policy_that_a_reload_brings(lab):
    clients = Authority(lab.folder, "clients")
    alice, bob = clients.issue("alice"), clients.issue("bob")
    proxy = lab.proxy(lab.origin(), site={"client_ca": clients.cert})
    of_alice, of_bob = (proxy.connect(lab.tls(identity=one)) for one in (alice, bob))
    assert (of_alice.get().status, of_bob.get().status) == (200, 200)
    proxy.site["client_crl"] = clients.crl(alice)
    assert proxy.reload().status == 200
    assert (of_alice.get().status, of_bob.get().status) == (421, 200)


def test_protocol_is_negotiated_or_refused(sites):
    for offered, chosen in [(["http/1.1", "h2"], "h2"), (["http/1.1"], "http/1.1"), (None, None)]:
        with sites.proxy.connect(sites.lab.tls(alpn=offered)) as connection:
            assert connection.socket.selected_alpn_protocol() == chosen
    assert "no application protocol" in s_client(sites.proxy, "-alpn", "imap")


def test_defaults_refuse_old_versions_weak_ciphers_and_renegotiation(sites):
    said = s_client(sites.proxy, "-tls1_1", "-cipher", "ALL:@SECLEVEL=0")
    assert "alert protocol version" in said
    said = s_client(sites.proxy, "-tls1_2", "-cipher", "kRSA:kDHE:SHA1:SHA256:SHA384",
                    host="dual.test")
    assert "alert handshake failure" in said
    said = s_client(sites.proxy, "-tls1_2", "-no_ign_eof", text="R\n")
    assert "no renegotiation" in said


def test_versions_ciphers_and_groups_follow_the_config(lab):
    proxy = lab.proxy(lab.origin(), proxy={"tls": {
        "ciphers": ["TLS_CHACHA20_POLY1305_SHA256", "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384"],
        "groups": "P-256"}})
    said = s_client(proxy, "-groups", "X25519:P-256")
    assert "Cipher is TLS_CHACHA20_POLY1305_SHA256" in said and "prime256v1" in said
    context = lab.tls("1.2")
    with proxy.connect(context) as earlier:
        assert earlier.socket.cipher()[0] == "ECDHE-ECDSA-AES256-GCM-SHA384"
        session = earlier.session

    proxy.config["proxy"]["tls"] = {"max_version": "1.2", "ciphers": "ECDHE+AESGCM:!AES256"}
    assert proxy.reload().status == 200
    assert "alert protocol version" in s_client(proxy, "-tls1_3")
    assert not proxy.connect(context, session=session).resumed  # its cipher is gone

    proxy.config["proxy"]["tls"] = {"min_version": "1.3"}
    assert proxy.reload().status == 200
    assert "alert protocol version" in s_client(proxy, "-tls1_2")


def test_plain_http_on_the_tls_port_is_told_so(sites):
    done = sites.lab.curl("-i", f"http://{sites.proxy.address}/", text=True)
    assert " 400 " in done.stdout and "https://" in done.stdout


def test_certificate_expiry_is_a_metric(sites):
    ends = sites.rsa.certificate.not_valid_after.replace(tzinfo=datetime.timezone.utc)
    assert sites.proxy.metric("tlsfarm_certificate_expiry_timestamp_seconds",
                              file=sites.rsa.cert) == ends.timestamp()


@pytest.mark.skipif(SANITIZED, reason="slow, and the verdict does not depend on the build")
def test_testssl_finds_no_weakness_in_the_defaults(lab):
    """`make test-tls-scan` adds the slower checks."""
    checks = os.environ.get("TESTSSL_CHECKS", "--std").split()
    pair = [lab.ca.issue("127.0.0.1", kind=kind) for kind in ("ecdsa", "rsa")]
    proxy = lab.proxy(lab.origin(), site={"cert": [one.cert for one in pair],
                                          "key": [one.key for one in pair]})
    report = lab.folder / "testssl.json"
    subprocess.run(["testssl", "--quiet", "--nodns", "none", "--warnings", "off", *checks,
                    "--jsonfile", report, proxy.address],
                   capture_output=True, timeout=900, stdin=subprocess.DEVNULL)
    findings = json.loads(report.read_text())
    assert "cipherlist_NULL" in {one["id"] for one in findings}
    assert [one for one in findings
            if one["severity"] in ("LOW", "MEDIUM", "HIGH", "CRITICAL", "FATAL")] == []
