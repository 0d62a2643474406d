"""Places where OpenSSL, or another library, would do otherwise than an operator expects."""
import os
import re
import subprocess

import pytest
from cryptography import x509

from harness.certs import HOUR, Authority
from harness.node import ROOT, run
from harness.tls_clients import s_client


def check(node):
    node.write_config()
    return run("check", "-c", node.config_path)


@pytest.mark.parametrize("is_critical", [False, True])
def test_delta_crl_is_refused_by_name(lab, is_critical):
    clients = Authority(lab.folder, "clients")
    base = clients.crl(clients.issue("mallory"), age=2 * HOUR)
    delta = clients.crl(suffix="delta", extensions=[(x509.DeltaCRLIndicator(1), is_critical)])
    done = check(lab.proxy(lab.origin(), start=False,
                           site={"client_ca": clients.cert, "client_crl": [base, delta]}))
    assert done.returncode == 2 and f"{delta} holds a delta CRL" in done.stderr


def test_every_crl_of_an_issuer_counts(lab):
    clients = Authority(lab.folder, "clients")
    alice, mallory, trudy = map(clients.issue, ["alice", "mallory", "trudy"])
    parts = [clients.crl(mallory, suffix="older", age=2 * HOUR), clients.crl(trudy)]
    proxy = lab.proxy(lab.origin(), site={"client_ca": clients.cert, "client_crl": parts})
    said = [s_client(proxy, "-cert", one.cert, "-key", one.key) for one in (alice, mallory, trudy)]
    assert "HTTP/1.1 200" in said[0]
    assert all("certificate revoked" in text and "HTTP/1.1 200" not in text for text in said[1:])


def test_optional_group_is_used_only_if_available(lab):
    proxy = lab.proxy(lab.origin(), proxy={"tls": {"groups": ["?NoSuchGroup", "?P-384", "P-256"]}})
    assert "secp384r1" in s_client(proxy, "-groups", "X25519:P-384")
    proxy.config["proxy"]["tls"]["groups"] = ["?NoSuchGroup"]
    assert "none of these groups" in check(proxy).stderr


def test_examples_keep_post_quantum_key_exchange():
    lists = [found for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
             for found in re.findall(r"\[[^]\n]*X25519[^]\n]*\]", page.read_text())]
    assert lists and all(one.startswith('["?X25519MLKEM768"') for one in lists)


def test_missing_algorithm_is_named(lab):
    settings = lab.folder / "openssl.cnf"
    settings.write_text("openssl_conf = init\n[init]\nalg_section = algorithms\n"
                        "[algorithms]\ndefault_properties = fips=yes\n")
    done = run("keygen", lab.folder / "new.key", env={**os.environ, "OPENSSL_CONF": str(settings)})
    assert done.returncode == 1 and "OpenSSL offers no SHA-256" in done.stderr


def test_build_names_what_an_old_nghttp2_lacks(tmp_path):
    (tmp_path / "nghttp2").mkdir()
    (tmp_path / "nghttp2/nghttp2.h").write_text("int nghttp2_check_header_value_rfc9113();\n")
    done = subprocess.run([ROOT / "scripts/check-libraries", "cc", "-I", tmp_path],
                          capture_output=True, text=True)
    assert done.returncode == 1 and "needs nghttp2 1.61" in done.stderr
