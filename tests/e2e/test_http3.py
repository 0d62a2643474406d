"""HTTP/3 from real clients."""
import hashlib
import os

import pytest

from harness.http3 import gtlsclient, http3_proxy

BULK = os.urandom(1_000_000)
DIGEST = hashlib.sha256(BULK).hexdigest().encode()


def application(request):
    if request.path == "/bulk":
        request.reply(BULK)
    else:
        request.reply(hashlib.sha256(request.body).hexdigest())


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(application)


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    return http3_proxy(shared_lab, origin, workers=2)


@pytest.mark.parametrize("options", [
    [],
    ["--tx-loss=0.05", "--rx-loss=0.05"],
    ["--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-256-GCM:%DISABLE_TLS13_COMPAT_MODE"],
    ["--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+CHACHA20-POLY1305"
     ":%DISABLE_TLS13_COMPAT_MODE"],
    ["--max-stream-data-bidi-local=4096", "--max-stream-window=0", "--max-data=10000"],
], ids=["plain", "loss", "aes256", "chacha20", "small_windows"])
def test_large_bodies_arrive_whole_both_ways(proxy, options):
    assert gtlsclient(proxy.port, "/bulk", options=options).bodies["bulk"] == BULK
    assert gtlsclient(proxy.port, "/up", body=BULK, options=options).bodies["up"] == DIGEST
