"""The endpoint that every role serves. A balancer stands for them all."""
import contextlib
import socket
import stat

import pytest

from harness.backends import Backend, read_all, start_balancer
from harness.client import Connection
from harness.http1 import Response, chunk
from harness.node import TOKEN, run
from harness.waiting import PATIENCE, wait_until

AUTHORIZED = f"Host: x\r\nAuthorization: Bearer {TOKEN}\r\n"


def start(lab, **node):
    return start_balancer(lab, [Backend(lab)], interval="5s", node=node)


@pytest.fixture(scope="module")
def node(shared_lab):
    return start(shared_lab, name='lb "<1>" é')


def dial_raw(node):
    host, port = node.admin_address.split(":")
    return socket.create_connection((host, int(port)), PATIENCE)


@contextlib.contextmanager
def conversation(node):
    with dial_raw(node) as connection, connection.makefile("rb") as reader:
        yield connection, reader


def test_ready_and_metrics_need_no_token(node):
    assert 0 <= node.admin("GET", "/ready", token=None).json()["load"] <= 1
    metrics = node.admin("GET", "/metrics?x=1", token=None)
    assert "tlsfarm_ready 1\n" in metrics.text
    assert metrics.headers["Content-Type"].startswith("text/plain; version=0.0.4")


def test_status_names_the_node(node):
    status = node.status()
    assert (status["name"], status["role"]) == ('lb "<1>" é', "balancer")
    assert status["version"] in run("--version").stdout


@pytest.mark.parametrize("credentials", [
    None, "Bearer", f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", f"Basic {TOKEN}", TOKEN])
def test_api_refuses_all_but_the_token(node, credentials):
    headers = {"Authorization": credentials} if credentials else {}
    for method, path in [("GET", "/v1/status"), ("POST", "/v1/drain"), ("GET", "/v1/unknown")]:
        answer = node.admin(method, path, headers=headers, token=None)
        assert answer.status == 401 and answer.json()["error"]
        assert answer.headers["WWW-Authenticate"].startswith("Bearer")
    assert node.admin("GET", "/ready").status == 200


def test_unknown_paths_and_methods_get_json_errors(node):
    assert "/v1/purge" in node.admin("POST", "/v1/purge", {"all": True}).json()["error"]
    assert node.admin("GET", "//v1/status", token=None).status == 404
    refused = node.admin("GET", "/v1/drain")
    assert (refused.status, refused.headers["Allow"]) == (405, "POST")


def test_one_connection_serves_pipelined_requests_in_order(node):
    with conversation(node) as (connection, reader):
        connection.sendall((f"HEAD /ready HTTP/1.1\r\n{AUTHORIZED}\r\n"
                            f"GET /absent HTTP/1.1\r\n{AUTHORIZED}\r\n"
                            f"GET http://x/v1/status HTTP/1.1\r\n{AUTHORIZED}\r\n").encode())
        connection.shutdown(socket.SHUT_WR)
        assert Response(reader, "HEAD").status == 200
        assert Response(reader).json()["error"]
        assert Response(reader).json()["role"] == "balancer"
        assert reader.read() == b""


def test_http_1_0_check_is_answered_and_closed(node):
    with dial_raw(node) as connection:
        connection.sendall(b"GET /ready HTTP/1.0\r\n\r\n")
        assert read_all(connection).startswith(b"HTTP/1.1 200")


def test_body_is_invited_only_from_a_client_with_the_token(node):
    head = "POST /v1/reload HTTP/1.1\r\n{}Expect: 100-continue\r\nContent-Length: 2\r\n\r\n"
    with conversation(node) as (connection, reader):
        connection.sendall(head.format(AUTHORIZED).encode())
        assert Response(reader).status == 100
        connection.sendall(b"{}")
        assert Response(reader).json() == {"reloaded": True}
        connection.sendall(head.format("Host: x\r\n").encode())
        assert Response(reader).status == 401


@pytest.mark.parametrize("rest, status", [
    (b"Content-Length: 65536\r\n\r\n" + bytes(65536), 200),
    (b"Content-Length: 4000000\r\n\r\n" + bytes(4000000), 413),
    (b"Transfer-Encoding: chunked\r\n\r\n" + chunk(bytes(40000)) * 2, 413),
    (b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", 400),
    (b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nxx", 400),
    (b"X: " + b"y" * 40000 + b"\r\n\r\n", 431),
], ids=["at the limit", "long", "long chunks", "bad chunk", "two lengths", "long head"])
def test_limits_and_bad_framing_get_an_answer_that_arrives(node, rest, status):
    with conversation(node) as (connection, reader):
        connection.sendall(f"POST /v1/reload HTTP/1.1\r\n{AUTHORIZED}".encode() + rest)
        answer = Response(reader)
        assert answer.status == status and ("error" in answer.json()) == (status != 200)


def test_idle_clients_cannot_lock_a_health_check_out(node):
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(dial_raw(node)) for _ in range(530)]
        assert node.admin("GET", "/ready").status == 200
        assert idle[0].recv(1) == b""


def test_with_no_token_tcp_serves_only_the_status(lab):
    node = start(lab, admin={"token_file": None})
    assert node.admin("GET", "/v1/status", token=None).status == 200
    for path in ("/v1/drain", "/v1/reload", "/v1/status"):
        answer = node.admin("POST", path)
        assert answer.status == 401 and "token_file" in answer.json()["error"]


def test_unix_socket_is_private_needs_no_token_and_is_cleaned_up(lab):
    path = lab.folder / "a.sock"
    node = start(lab, admin={"listen": "unix:a.sock", "token_file": None}, start=False)

    def dial_unix():
        connection = lab.closing(socket.socket(socket.AF_UNIX))
        connection.connect(str(path))
        return Connection(connection)
    node.dial_admin = dial_unix
    node.start().kill()
    node.start()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert node.admin("POST", "/v1/drain", token=None).status == 200
    node.wait_for_exit()
    assert not path.exists()


def test_reload_reads_the_token_again_and_keeps_the_old_one_if_it_cannot(lab):
    node = start(lab)
    lab.token_file.write_text("second-token\r\n", encoding="utf-8-sig")
    assert node.reload().status == 200
    assert node.admin("GET", "/v1/status").status == 401

    lab.token_file.write_text("\n")
    refused = node.admin("POST", "/v1/reload", token="second-token")
    assert refused.status == 400 and "admin.token" in refused.json()["error"]
    assert node.admin("GET", "/v1/status", token="second-token").status == 200
    assert "second-token" not in node.log
    checked = run("check", "-c", node.config_path)
    assert checked.returncode == 2 and "admin.token" in checked.stderr


def test_role_runs_with_no_admin_section(lab):
    node = start(lab, admin=None, wait=False)
    wait_until(lambda: "is ready" in node.log)
