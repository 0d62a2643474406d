"""How a client's protocol is chosen: `alpn` on tcp:// sites, and HTTP/2 by prior knowledge."""
import queue
import ssl

import pytest

from harness.node import run
from harness.waiting import PATIENCE

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
SETTINGS = 4


def test_tcp_site_passes_its_choice_and_the_host_name_on_in_proxy_v2(lab):
    tlvs = queue.Queue()

    def read_header(connection):
        with connection.makefile("rb") as reader:
            tlvs.put(reader.read(int.from_bytes(reader.read(16)[14:], "big"))[12:])
    origin = lab.origin(read_header, raw=True)
    proxy = lab.proxy(origin,
                      site={"alpn": ["postgresql", "h2"], "pool": {"proxy_protocol": True}})
    host = b"\2\0\x09localhost"
    for offered, chosen, expected in [(["h2", "postgresql"], "postgresql", b"\1\0\x0apostgresql"),
                                      (["http/1.1", "h2"], "h2", b"\1\0\2h2"), (None, None, b"")]:
        client = proxy.connect(lab.tls(alpn=offered))
        assert client.socket.selected_alpn_protocol() == chosen
        assert tlvs.get(timeout=PATIENCE) == expected + host
    with pytest.raises(ssl.SSLError, match="(?i)no.application.protocol"):
        proxy.connect(lab.tls(alpn=["imap"]))


@pytest.mark.parametrize("origin, site, fault", [
    ("http://127.0.0.1:1", {"alpn": ["h2"]}, "this is for tcp:// sites"),
    ("tcp://127.0.0.1:1", {"alpn": "h2,http/1.1"}, "write a list of names"),
    ("http://127.0.0.1:1", {"pool": {"health": {"service": "a"}}}, "add grpc: true"),
])
def test_misplaced_keys_are_config_faults(lab, origin, site, fault):
    proxy = lab.proxy(origin, site=site, start=False)
    proxy.write_config()
    checked = run("check", "-c", proxy.config_path)
    assert checked.returncode != 0 and fault in checked.stdout + checked.stderr


def test_plain_listener_serves_http1_and_http2_by_prior_knowledge(lab):
    proxy = lab.proxy(lab.origin())
    for flag, version in ("--http2-prior-knowledge", b"2"), ("--http1.1", b"1.1"):
        got = lab.curl(flag, "-w", " %{http_version}", f"http://127.0.0.1:{proxy.plain_port}/")
        assert got.stdout == b"hello " + version

    client = proxy.connect_plain()
    for byte in PREFACE:
        client.send(bytes([byte]))
    assert client.reader.read(9)[3] == SETTINGS


def test_preface_is_refused_after_a_request_over_tls_and_without_http2(lab):
    proxy = lab.proxy(lab.origin())
    used = proxy.connect_plain()
    used.get("/")
    without = lab.proxy(lab.origin(), site={"http2": False})
    for client in used, proxy.connect(), without.connect_plain():
        client.send(PREFACE)
        assert client.response().status == 505
