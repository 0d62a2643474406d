"""tlsfarm's own OpenSSL provider: real clients with it and without, and when it stays out."""
import hashlib
import os
import re
import subprocess

import pytest

from harness.http3 import gtlsclient, http3_proxy
from harness.tls_clients import gnutls_cli, s_client

BULK = os.urandom(100_000)
DIGEST = hashlib.sha256(BULK).hexdigest().encode()
NO_GCM_HERE = "lacks VAES|uses VAES itself|built without ipsec-mb|cannot load ipsec-mb"

# Passes for ipsec-mb, but spoils the tags of AES-256.
FAULTY_LIBRARY = """
#include <dlfcn.h>
#include <intel-ipsec-mb.h>
#define REAL(name) ((__typeof__(name) *)dlsym(dlopen(REAL_PATH, RTLD_NOW), #name))
static aes_gcm_enc_dec_finalize_t finalize;
static void spoil(const struct gcm_key_data *key, struct gcm_context_data *state, uint8_t *tag,
                  uint64_t size) { finalize(key, state, tag, size); tag[0] ^= 1; }
unsigned imb_get_version(void) { return IMB_VERSION_NUM + VERSION_STEP; }
IMB_MGR *alloc_mb_mgr(uint64_t flags) { return REAL(alloc_mb_mgr)(flags); }
void free_mb_mgr(IMB_MGR *manager) { REAL(free_mb_mgr)(manager); }
void init_mb_mgr_auto(IMB_MGR *manager, IMB_ARCH *arch) {
    REAL(init_mb_mgr_auto)(manager, arch);
    manager->features &= ~LOST_FEATURES;
    finalize = manager->gcm256_enc_finalize;
    manager->gcm256_enc_finalize = spoil;
}
"""


def application(request):
    request.reply(hashlib.sha256(request.body).hexdigest() if request.body else BULK)


def report(node):
    return node.status()["openssl_provider"]


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(application)


@pytest.fixture(scope="module")
def proxies(shared_lab, origin):
    """By whether they have the provider. They form one farm, so each opens what the other seals."""
    made = {is_on: http3_proxy(shared_lab, origin, openssl_provider=is_on, farm=shared_lab.farm())
            for is_on in (True, False)}
    shared_lab.wait_for_members(*made.values())
    return made


@pytest.fixture(params=[True, False], ids=["on", "off"])
def proxy(request, proxies):
    return proxies[request.param]


def test_status_tells_what_is_used_and_why_not(proxies):
    on, off = report(proxies[True]), report(proxies[False])
    assert on["tls12_prf"] == on["tls13_kdf"] == {"used": True}
    assert on["aes_gcm"]["used"] or re.search(NO_GCM_HERE, on["aes_gcm"]["reason"])
    assert list(off.values()) == [{"used": False, "reason": "openssl_provider is false"}] * 3


@pytest.mark.parametrize("suite", [
    "TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256",
    "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384",
    "ECDHE-ECDSA-CHACHA20-POLY1305"])
def test_curl_sends_and_receives_on_each_suite(proxy, suite):
    choice = (["--tls13-ciphers", suite] if suite.startswith("TLS_")
              else ["--tls-max", "1.2", "--ciphers", suite])
    got = proxy.lab.curl("-v", *choice, proxy.url)
    assert got.stdout == BULK and suite.encode() in got.stderr
    assert proxy.lab.curl(*choice, "--data-binary", "@-", proxy.url, input=BULK).stdout == DIGEST


@pytest.mark.parametrize("cipher", ["AES-128-GCM", "AES-256-GCM", "CHACHA20-POLY1305"])
def test_gnutls_is_served_over_tcp_and_quic_on_each_cipher(proxy, cipher):
    priority = f"NORMAL:-CIPHER-ALL:+{cipher}:-VERS-ALL:+VERS-TLS"
    for version in "1.2", "1.3":
        said = gnutls_cli(proxy.lab, proxy.port, f"--priority={priority}{version}")
        assert "HTTP/1.1 200" in said and f"({cipher})" in said
    options = [f"--ciphers={priority}1.3:%DISABLE_TLS13_COMPAT_MODE"]
    assert gtlsclient(proxy.port, "/bulk", options=options).bodies["bulk"] == BULK
    assert gtlsclient(proxy.port, "/up", body=BULK, options=options).bodies["up"] == DIGEST


@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3"])
@pytest.mark.parametrize("first", [True, False])
def test_session_resumes_between_nodes_with_and_without_it(proxies, tmp_path, version, first):
    session = tmp_path / "session"
    assert "\nNew, " in s_client(proxies[first], version, "-sess_out", session)
    said = s_client(proxies[not first], version, "-sess_in", session)
    assert "\nReused, " in said and "HTTP/1.1 200" in said


def test_switch_cannot_change_in_a_reload(lab):
    node = lab.repository(farm=lab.farm())
    node.config["openssl_provider"] = False
    assert b"openssl_provider cannot change in a reload" in node.reload().body
    assert report(node)["tls13_kdf"]["used"]


@pytest.mark.parametrize("module, settings, reason", [
    ("alg_section", "default_properties = provider=default", "sets default_properties"),
    ("alg_section", "default_properties = ?fips=yes", "FIPS mode|sets default_properties"),
    ("alg_section.1 = none\nalg_section.2", "default_properties = provider=default",
     "sets default_properties"),
    ("engines", "", "sets engines")])
def test_it_stays_out_under_the_systems_own_rules(lab, origin, module, settings, reason):
    path = lab.folder / "openssl.cnf"
    path.write_text(f"openssl_conf = init\n[init]\n{module} = rules\n[none]\n[rules]\n{settings}\n")
    proxy = lab.proxy(origin, environment={"OPENSSL_CONF": str(path)})
    assert all(re.search(reason, part["reason"]) for part in report(proxy).values())
    assert proxy.get().body == BULK


@pytest.mark.parametrize("version_step, lost_features, reason", [
    (0, "0", "the self-check failed: AES-256-GCM"), (0x100, "0", "is not the version"),
    (0, "IMB_FEATURE_SELF_TEST_PASS", "failed its own self-test")])
def test_it_stays_clear_of_a_faulty_or_foreign_library(lab, origin, proxies, version_step,
                                                       lost_features, reason):
    if not report(proxies[True])["aes_gcm"]["used"]:
        pytest.skip("ipsec-mb is not used on this machine")
    real = subprocess.check_output(["cc", "-print-file-name=libIPSec_MB.so.1"], text=True).strip()
    subprocess.run(["cc", "-shared", "-fPIC", f'-DREAL_PATH="{real}"',
                    f"-DVERSION_STEP={version_step}", f"-DLOST_FEATURES={lost_features}",
                    "-o", lab.folder / "libIPSec_MB.so.1", "-xc", "-"],
                   input=FAULTY_LIBRARY, text=True, check=True)
    proxy = lab.proxy(origin, environment={"LD_LIBRARY_PATH": str(lab.folder)})
    assert reason in report(proxy)["aes_gcm"]["reason"]
    assert lab.curl("--tls13-ciphers", "TLS_AES_256_GCM_SHA384", proxy.url).stdout == BULK
