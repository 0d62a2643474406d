"""Input far beyond each limit is refused by a process whose memory and CPU time are capped.
docs/reference/limits.md lists the limits."""
import contextlib
import gzip
import select
import subprocess

import pytest
from hyperframe import frame as frames

from harness.client import Connection
from harness.http2_origin import Http2Origin
from harness.node import BINARY, SANITIZED, TOKEN
from harness.records import trouble
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.skipif(SANITIZED, reason="sanitizers cannot run under a memory cap")
MIB = 1 << 20
SITES = "proxy:\n  listen: 127.0.0.1:1\n  sites: "


def capped(mebibytes):
    """A prefix for a command. The kernel ends one that computes for too long."""
    return ["prlimit", f"--data={mebibytes * MIB}", "--cpu=20", f"--stack={MIB}"]


def refusal(lab, config, mebibytes=128):
    if isinstance(config, str):
        (lab.folder / "tried.yaml").write_text(config)
        config = lab.folder / "tried.yaml"
    done = subprocess.run([*capped(mebibytes), BINARY, "check", "-c", config], text=True,
                          capture_output=True, timeout=4 * PATIENCE)
    assert done.returncode == 2, done.stderr[-1000:]
    return done.stdout + done.stderr


def sparse_file(path, size=1 << 40):
    with open(path, "ab") as file:
        file.truncate(size)
    path.chmod(0o600)
    return path


def mapping(size):
    return "{" + ", ".join(f"key{number}: 1" for number in range(size)) + "}"


CONFIGS = {
    "nest at most 32": lambda: "proxy: " + "[" * MIB,
    "at most 256 keys": lambda: mapping(10_000),
    "at most 65536 bytes": lambda: "name: " + "x" * MIB,
    "name: a value may have at most": lambda: SITES + "[]\nname: " + "${PATH}" * 9000,
    "at most 2000000 values": lambda: f"a: &a {mapping(20)}\nb: {{<<: [{'*a,' * 200_000}]}}",
    "limit of 256MiB": lambda: SITES + f"[&a {{origins: 'http://a'}}, {'*a,' * 500_000}]",
    "more faults": lambda: SITES + f"[&a {mapping(250)}, {'*a,' * 20_000}]",
    "list at most 1024": lambda: SITES + f"[{{origins: [{'http://a, ' * 2000}]}}]",
    "copy at most 64 names": lambda: SITES + (
        "[{respond: 200, forward_auth: {url: 'http://a', "
        f"copy_headers: {[f'A{number}' for number in range(65)]}}}}}]"),
}


@pytest.mark.parametrize("words", CONFIGS)
def test_config_beyond_a_limit(lab, words):
    assert words in refusal(lab, CONFIGS[words]())


@pytest.mark.parametrize("route, words", [
    ("{path: /a}", "path: an earlier route"),
    (f"{{path: /a, response_headers: {{set: {mapping(200)}}}}}", "more than 2000000 values"),
    (f"{{path: /a, pool: {{ca: {'x' * 60_000}}}}}", "limit of 256MiB"),
], ids=["faults", "values", "bytes"])
def test_aliases_that_multiply_a_config(lab, route, words):
    site = f"&site {{origins: 'http://a', routes: [&route {route}, {'*route,' * 20_000}]}}"
    assert words in refusal(lab, SITES + f"[{site}, {'*site,' * 20_000}]", 512)


def test_threads_leave_a_capped_address_space_to_the_work(lab):
    proxy = lab.proxy(lab.origin(), workers=4, prefix=["prlimit", f"--as={128 * MIB}"],
                      proxy={"cache": {"memory": "16MiB", "path": "objects", "size": "8MiB"}})
    assert proxy.get("/").status == 200


def test_config_that_is_huge_or_endless(lab):
    assert "limit of 64MiB" in refusal(lab, sparse_file(lab.folder / "huge.yaml"))
    (lab.folder / "endless.yaml").symlink_to("/dev/zero")
    assert "limit of 64MiB" in refusal(lab, lab.folder / "endless.yaml", 256)


@pytest.mark.parametrize("section, key, limit", [
    *[("site", key, "64MiB") for key in ("cert", "key", "client_ca", "client_crl")],
    ("site", "ocsp", "60KiB"), ("site", "passphrase_file", "8KiB"), ("admin", "token_file", "8KiB"),
    ("farm", "key_file", "4KiB"), ("farm", "redis_password_file", "8KiB")])
def test_huge_file_that_a_config_names(lab, section, key, limit):
    proxy = lab.proxy("http://127.0.0.1:1", site={"client_ca": lab.ca.cert}, start=False,
                      farm=lab.farm(redis="redis://127.0.0.1:1"))
    {"site": proxy.site, **proxy.config}[section][key] = sparse_file(lab.folder / "huge")
    proxy.write_config()
    assert f"limit of {limit}" in refusal(lab, proxy.config_path)


@pytest.mark.parametrize("keys, limit", [
    ("basic_auth: huge", "16MiB"), ("respond: {file: huge}", "4MiB"),
    ("error_pages: {502: huge}", "4MiB")])
def test_huge_file_that_a_route_names(lab, keys, limit):
    sparse_file(lab.folder / "huge")
    config = ("proxy: {listen: {address: '127.0.0.1:1', tls: false}, "
              f"sites: [{{origins: 'http://a', {keys}}}]}}")
    assert f"limit of {limit}" in refusal(lab, config)


@pytest.mark.parametrize("key", ["cert", "key", "client_crl"])
def test_file_of_too_many_certificates_keys_or_crls(lab, key):
    one = {"cert": lab.ca.issue("a").cert, "key": lab.identity.key, "client_crl": lab.ca.crl()}[key]
    (lab.folder / "many.pem").write_bytes(one.read_bytes() * 5000)
    proxy = lab.proxy("http://127.0.0.1:1", site={"client_ca": lab.ca.cert, key: "many.pem"},
                      start=False)
    proxy.write_config()
    assert "at most 4096 certificates" in refusal(lab, proxy.config_path)


def pour(connection, start, piece, until_answered=False):
    """Sends twice the cap, unless the other side objects first. Returns whether it did."""
    try:
        connection.sendall(start)
        for _ in range(256):
            connection.sendall(piece * (MIB // len(piece)))
            if until_answered and select.select([connection], [], [], 0)[0]:
                return True
    except ConnectionError:
        return True
    return False


CHUNKED = (b"POST /v1/purge HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n"
           b"Authorization: Bearer %s\r\n\r\n" % TOKEN.encode())
ENDLESS_REQUESTS = [
    (b"GET /", b"a", 414), (b"GET / HTTP/1.1\r\nA: ", b"a", 431),
    (b"GET / HTTP/1.1\r\n", b"A: a\r\n", 431), (CHUNKED + b"1;", b"a", 400),
    (CHUNKED + b"0\r\n", b"A: a\r\n", 400, 431)]


def test_endless_requests(lab):
    proxy = lab.proxy(lab.origin(), prefix=capped(128))
    for connect in (proxy.connect_plain, proxy.dial_admin):
        for start, piece, *statuses in ENDLESS_REQUESTS:
            with connect() as connection:
                assert pour(connection.socket, start, piece, until_answered=True)
                assert connection.response().status in statuses
    assert proxy.admin("POST", "/v1/purge", b"[" * 60_000).status == 400
    assert proxy.get().status == 200


@pytest.mark.parametrize("start, piece", [
    (b"HTTP/1.1 200 ", b"a"), (b"HTTP/1.1 200 OK\r\n", b"A: a\r\n"),
    (b"", b"HTTP/1.1 102 Processing\r\n\r\n")], ids=["line", "fields", "interim"])
def test_endless_head_from_an_origin(lab, start, piece):
    origin = lab.origin(lambda request: pour(request.socket, start, piece))
    connection = lab.proxy(origin, prefix=capped(128)).connect()
    connection.ask("GET", "/")
    while (status := connection.response().status) < 200:
        pass
    assert status == 502


@pytest.mark.parametrize("start, piece", [
    (b"HTTP/1.1 200 OK\r\n", b"A: a\r\n"), (b"", b"HTTP/1.1 102 Processing\r\n\r\n")],
    ids=["fields", "interim"])
def test_endless_head_from_a_forward_auth_service(lab, start, piece):
    service, origin = lab.origin(lambda request: pour(request.socket, start, piece)), lab.origin()
    proxy = lab.proxy(origin, site={"forward_auth": service.url}, prefix=capped(128))
    assert proxy.get().status == 502 and not origin.requests


def test_endless_head_or_health_reply_from_an_http2_origin(lab):
    def endless(stream):
        if stream.path == "/":
            start = frames.HeadersFrame(stream.number, b"\x88")
            piece = frames.ContinuationFrame(stream.number, b"\0\1a\1a" * 3000)
        else:
            start = frames.HeadersFrame(stream.number, b"\x88", flags=["END_HEADERS"])
            piece = frames.DataFrame(stream.number, bytes(16384))
        with contextlib.suppress(OSError):  # the connection's own thread may close the socket
            pour(stream.connection.socket, start.serialize(), piece.serialize())
    origin = Http2Origin(lab, endless)
    proxy = lab.proxy(origin, prefix=capped(128), site={
        "pool": {"protocol": "http2"},
        "routes": [{"path": "/checked", "pool": {"health": {"grpc": True, "fall": 1}}}]})
    assert "http_response_header_section_size" in proxy.get().headers["Proxy-Status"]
    proxy.wait_for_log("fails its health check: FLOW_CONTROL_ERROR")


def test_page_that_inflates_to_gigabytes(lab):
    page = gzip.compress(b'<img src="' + b"a" * (16 * MIB)) + gzip.compress(b"a" * 16 * MIB) * 200
    origin = lab.origin(lambda request: request.reply(
        page, headers={"Content-Type": "text/html", "Content-Encoding": "gzip"}))
    proxy = lab.proxy(origin, site={"prefetch": True}, prefix=capped(128))
    assert proxy.get(headers={"Accept-Encoding": "gzip"}).body == page


def test_endless_stream_to_the_farm_port(lab):
    node = lab.repository(farm=lab.farm(), prefix=capped(128))
    port = int(node.config["farm"]["listen"].rsplit(":", 1)[1])
    with Connection(port) as connection:
        assert pour(connection.socket, b"\x01", b"\xff")
    assert node.admin("GET", "/ready").status == 200


@pytest.mark.parametrize("start, piece", [
    (b"+", b"a"), (b"$2000000000\r\n", b"a"), (b"*2000000000\r\n", b":1\r\n"),
    (b"*1000\r\n", b"$1000000\r\n" + bytes(1_000_000) + b"\r\n")],
    ids=["line", "string", "count", "items"])
def test_endless_reply_from_redis(lab, start, piece):
    redis = lab.origin(lambda connection: pour(connection, start, piece), raw=True)
    proxy = lab.proxy(lab.origin(), prefix=capped(128),
                      farm=lab.farm(redis=f"redis://{redis.address}", listen=None, join=None))
    wait_until(lambda: "more than 16MiB" in (trouble(proxy) or ""), "the reply to be refused")
    assert proxy.get().status == 200


def test_store_and_repository_files_that_grew_huge(lab):
    proxy = lab.proxy(lab.origin(), prefix=capped(128),
                      proxy={"cache": {"memory": "8MiB", "path": "objects", "size": "8MiB"}})
    repository = lab.repository(farm=lab.farm(), repository={"path": "records"},
                                prefix=capped(128))
    assert repository.admin("PUT", "/v1/state/16/key?ttl=1h", "value").status == 204
    for node, folder in [(proxy, "objects"), (repository, "records")]:
        node.stop()
        for path in (lab.folder / folder).iterdir():
            sparse_file(path, 256 * MIB)
    assert proxy.start().get().status == 200
    assert repository.start().admin("GET", "/v1/state/16/key").text == "value"
