"""Certificates and keys load as people save them, or are refused with the cause."""
import base64
import re
import textwrap

import pytest
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import pkcs7, pkcs12

from harness.certs import PEM, Authority
from harness.node import run
from harness.tls_clients import s_client

DER = forms.Encoding.DER
PKCS8, OLD = forms.PrivateFormat.PKCS8, forms.PrivateFormat.TraditionalOpenSSL
OPEN, LOCKED = forms.NoEncryption(), forms.BestAvailableEncryption(b"sesame")
NOWHERE = "http://127.0.0.1:1"


class Material:
    """A leaf, two intermediates and a key, as PEM text and in other forms."""

    def __init__(self, lab):
        self.lab = lab
        upper = Authority(lab.folder, "upper", parent=lab.ca)
        lower = Authority(lab.folder, "lower", parent=upper)
        self.identity = lower.issue("*.x.test")
        self.certificates = [one.certificate for one in (self.identity, lower, upper)]
        self.leaf, self.lower, self.upper = (
            one.public_bytes(PEM).decode() for one in self.certificates)
        self.chain = self.leaf + self.lower + self.upper
        self.key = self.identity.key.read_text()
        self.all = self.chain + self.key

    def key_as(self, *form):
        return self.identity.private_key.private_bytes(*form)

    def pkcs12(self, lock):
        return pkcs12.serialize_key_and_certificates(
            b"a", self.identity.private_key, self.certificates[0], self.certificates[:0:-1], lock)

    def site(self, name, files):
        paths = {key: self.lab.folder / f"{name}.{key}" for key in files}
        for key, contents in files.items():
            paths[key].write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return {"hosts": [f"{name}.x.test"], "origins": [NOWHERE], **paths}


def with_flipped_signature(certificate):
    der = bytearray(certificate.public_bytes(DER))
    der[-3] ^= 1
    return f"-----BEGIN CERTIFICATE-----\n{base64.b64encode(der).decode()}\n" \
           "-----END CERTIFICATE-----\n"


def with_flipped_secret(material):
    der = bytearray(material.key_as(DER, OLD, OPEN))
    der[20] ^= 1
    return bytes(der)


def without_line(text, number):
    lines = text.splitlines(True)
    return "".join(lines[:number] + lines[number + 1:])


GOOD = {
    "crlf-bom": lambda m: {"cert": "\ufeff" + m.chain.replace("\n", "\r\n"),
                           "key": "\ufeff" + m.key.replace("\n", "\r\n")},
    "utf16": lambda m: {"cert": m.all.replace("\n", "\r\n").encode("utf-16")},
    "blank-lines": lambda m: {"cert": textwrap.indent(m.all.replace("\n", " \n\n"), "  ")},
    "text-between": lambda m: {
        "cert": m.all.replace("-----BEGIN", "Attributes\n O=Café\n-----BEGIN").encode("cp1252")},
    "markers-joined": lambda m: {"cert": m.all.replace("-----\n-----", "-" * 10).rstrip()},
    "one-line": lambda m: {"cert": m.all.replace("\n", "\\n")},
    "any-order": lambda m: {"cert": m.upper + m.key + m.leaf + m.lower},
    "leaf-twice": lambda m: {"cert": m.leaf + m.chain, "key": m.key},
    "der": lambda m: {"cert": b"".join(one.public_bytes(DER) for one in m.certificates),
                      "key": m.key_as(DER, PKCS8, OPEN)},
    "pkcs7": lambda m: {"cert": pkcs7.serialize_certificates(m.certificates, PEM),
                        "key": m.key_as(DER, OLD, OPEN)},
    "ec-parameters": lambda m: {
        "cert": m.chain, "key": b"-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n"
                                b"-----END EC PARAMETERS-----\n" + m.key_as(PEM, OLD, OPEN)},
    "pkcs12": lambda m: {"cert": m.pkcs12(OPEN)},
    "pkcs12-locked": lambda m: {"cert": m.pkcs12(LOCKED), "passphrase_file": "sesame\r\n"},
    "key-locked": lambda m: {"cert": m.chain, "key": m.key_as(PEM, PKCS8, LOCKED),
                             "passphrase_file": "sesame\n"},
    "old-key-locked": lambda m: {"cert": m.chain, "key": m.key_as(PEM, OLD, LOCKED),
                                 "passphrase_file": "sesame"},
}

# The file to blame, the cause, and the files.
BAD = {
    "cut-short": ("cert", "no END marker", lambda m: {"cert": m.chain[:-60], "key": m.key}),
    "line-lost": ("cert", "is damaged", lambda m: {
        "cert": m.leaf + without_line(m.lower, 3) + m.upper, "key": m.key}),
    "marker-lost": ("cert", "damaged block", lambda m: {
        "cert": m.leaf + without_line(m.lower, 0) + m.upper, "key": m.key}),
    "bit-flipped": ("cert", "signature", lambda m: {
        "cert": m.leaf + with_flipped_signature(m.certificates[1]) + m.upper, "key": m.key}),
    "key-flipped": ("key", "damaged", lambda m: {"cert": m.chain, "key": with_flipped_secret(m)}),
    "public-key": ("key", "damaged, or not", lambda m: {
        "cert": m.chain, "key": m.identity.private_key.public_key().public_bytes(
            DER, forms.PublicFormat.SubjectPublicKeyInfo)}),
    "der-cut": ("cert", "damaged", lambda m: {
        "cert": m.certificates[0].public_bytes(DER)[:-9], "key": m.key}),
    "empty": ("cert", "empty", lambda m: {"cert": "\n", "key": m.key}),
    "error-page": ("cert", "not PEM", lambda m: {"cert": "<h1>404</h1>", "key": m.key}),
    "swapped": ("cert", "swapped", lambda m: {"cert": m.key, "key": m.chain}),
    "no-key": ("cert", "no private key", lambda m: {"cert": m.chain}),
    "other-key": ("key", "does not match", lambda m: {
        "cert": m.chain, "key": m.lab.identity.key.read_text()}),
    "other-type": ("key", "does not match", lambda m: {
        "cert": m.chain,
        "key": rsa.generate_private_key(65537, 1024).private_bytes(PEM, OLD, OPEN)}),
    "locked": ("key", "set `passphrase_file`", lambda m: {
        "cert": m.chain, "key": m.key_as(PEM, PKCS8, LOCKED)}),
    "old-locked": ("key", "set `passphrase_file`", lambda m: {
        "cert": m.chain, "key": m.key_as(PEM, OLD, LOCKED)}),
    "wrong-passphrase": ("cert", "does not open", lambda m: {
        "cert": m.pkcs12(LOCKED), "passphrase_file": "barley"}),
    "ca-is-a-key": ("client_ca", "no certificate", lambda m: {"cert": m.all, "client_ca": m.key}),
    "crl-is-a-ca": ("client_crl", "no CRL", lambda m: {
        "cert": m.all, "client_ca": m.upper, "client_crl": m.upper}),
}


@pytest.fixture(scope="module")
def material(shared_lab):
    return Material(shared_lab)


@pytest.fixture(scope="module")
def proxy(material):
    sites = [material.site(name, files(material)) for name, files in GOOD.items()]
    return material.lab.proxy(NOWHERE, proxy={"sites": sites})


@pytest.fixture(scope="module")
def faults(material):
    sites = [material.site(name, files(material)) for name, (_, _, files) in BAD.items()]
    node = material.lab.proxy(NOWHERE, proxy={"sites": sites}, start=False)
    node.write_config()
    done = run("check", "-c", node.config_path)
    assert done.returncode == 2
    return (done.stdout + done.stderr).splitlines(), node.config_path.read_text().splitlines()


@pytest.mark.parametrize("name", GOOD)
def test_whole_chain_is_served_leaf_first(material, proxy, name):
    said = s_client(proxy, "-showcerts", "-no_ign_eof", host=f"{name}.x.test", text="")
    served = re.findall(r"-----BEGIN CERTIFICATE.*?END CERTIFICATE-----\n", said, re.S)
    assert "".join(served) == material.chain


@pytest.mark.parametrize("name", BAD)
def test_bad_file_is_refused_by_name_with_its_cause(faults, name):
    reported, config = faults
    key, cause, _ = BAD[name]
    [fault] = [line for line in reported if f"/{name}.{key}" in line]
    assert cause in fault.replace(f"/{name}.", "")
    assert f"/{name}.{key}" in config[int(fault.split(":")[1]) - 1]
