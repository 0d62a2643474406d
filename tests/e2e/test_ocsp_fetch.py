"""Fetching and stapling OCSP responses, from a responder on loopback."""
import datetime
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509 import ocsp

from harness.certs import Authority
from harness.waiting import PATIENCE, wait_until


class Responder:
    """Its answers last four seconds. Change `signer` and `status` at will."""

    def __init__(self, lab):
        self.issuer = self.signer = Authority(lab.folder, "issuer", lab.ca)
        self.status, self.server = ocsp.OCSPCertStatus.GOOD, lab.origin(self.answer)
        self.identity = self.issuer.issue("localhost", extensions=[
            x509.AuthorityInformationAccess([x509.AccessDescription(
                x509.AuthorityInformationAccessOID.OCSP,
                x509.UniformResourceIdentifier(self.server.url))])])

    def answer(self, request):
        leaf, now = self.identity.certificate, datetime.datetime.utcnow()
        assert ocsp.load_der_ocsp_request(request.read()).serial_number == leaf.serial_number
        revoked_at = now if self.status == ocsp.OCSPCertStatus.REVOKED else None
        response = ocsp.OCSPResponseBuilder().add_response(
            leaf, self.issuer.certificate, hashes.SHA1(), self.status, now,
            now + datetime.timedelta(seconds=4), revoked_at, None).responder_id(
            ocsp.OCSPResponderEncoding.HASH, self.signer.certificate).certificates(
            [self.signer.certificate]).sign(self.signer.private_key, hashes.SHA256())
        request.reply(response.public_bytes(serialization.Encoding.DER))


@pytest.fixture
def responder(lab):
    return Responder(lab)


def stapled(proxy):
    return subprocess.run(["openssl", "s_client", "-status", "-connect", proxy.address], input="",
                          capture_output=True, text=True, timeout=PATIENCE).stdout


def test_response_is_stapled_and_refreshed(lab, responder):
    proxy = lab.proxy(lab.origin(), site=responder.identity.site(ocsp_fetch=True))
    wait_until(lambda: "Cert Status: good" in stapled(proxy))
    responder.status = ocsp.OCSPCertStatus.REVOKED
    wait_until(lambda: proxy.metric("tlsfarm_certificates", state="revoked") == 1)
    wait_until(lambda: "Cert Status: revoked" in stapled(proxy))


def test_response_from_a_stranger_is_not_stapled(lab, responder):
    responder.signer = Authority(lab.folder, "stranger")
    proxy = lab.proxy(lab.origin(), site=responder.identity.site(ocsp_fetch=True))
    error = wait_until(lambda: proxy.status()["certificates"][0].get("error"))
    assert "the issuer did not sign" in error and "no response sent" in stapled(proxy)


def test_nothing_is_fetched_unless_asked_for(lab, responder):
    proxy = lab.proxy(lab.origin(), site=responder.identity.site())
    assert "no response sent" in stapled(proxy) and responder.server.connection_count == 0
