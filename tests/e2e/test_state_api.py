"""The state, revoke and purge routes on one node: what they take and what they refuse."""
import pytest

from harness.records import delete, get, order, put
from harness.waiting import wait_until


@pytest.fixture(scope="module")
def node(shared_lab):
    return shared_lab.proxy(shared_lab.origin())


def test_any_bytes_come_back_under_any_key(node):
    value = bytes(range(256)) * 256
    assert put(node, "255/a/b%00%C3%A9", value) == 204
    assert get(node, "255/a%2Fb%00%c3%a9") == value
    assert get(node, "254/a/b%00%C3%A9") == 404
    assert put(node, "255/large", value + b"x") == 413
    assert put(node, "255/empty", b"") == 204
    assert get(node, "255/empty") == b""


def test_record_runs_out_and_is_no_longer_counted(node):
    before = node.status()["farm"]["state_records"]
    assert put(node, "16/brief", "v", ttl="100ms") == 204
    wait_until(lambda: node.status()["farm"]["state_records"] == before)
    assert get(node, "16/brief") == 404
    assert put(node, "16/brief", "v", If_Match="*") == 412


@pytest.mark.parametrize("method, target, headers, cause", [
    ("PUT", "1/k", {}, "16 to 255"),
    ("GET", "15/k", {}, "16 to 255"),
    ("DELETE", "256/k", {}, "16 to 255"),
    ("GET", "carts/k", {}, "16 to 255"),
    ("DELETE", "16/", {}, "key is missing"),
    ("DELETE", "16", {}, "key is missing"),
    ("GET", "16/%zz", {}, "hex digits"),
    ("PUT", "16/" + "k" * 1024, {}, "longer than 1023"),
    ("PUT", "16/k?ttl=60", {}, "ttl"),
    ("PUT", "16/k?ttl=0", {}, "ttl must be"),
    ("PUT", "16/k?ttl=31d", {}, "ttl must be"),
    ("PUT", "16/k", {"If-Match": '"v1"'}, "If-Match: *"),
    ("PUT", "16/k", {"If-None-Match": "*"}, "If-Match: *"),
], ids=lambda value: str(value)[:16])
def test_bad_state_request_is_told_why(node, method, target, headers, cause):
    response = node.admin(method, f"/v1/state/{target}", b"", headers)
    assert response.status == 400
    assert cause in response.json()["error"]


@pytest.mark.parametrize("route, body, cause", [
    ("revoke", {}, "exactly one key"),
    ("revoke", {"all": False}, "must be true"),
    ("revoke", {"session": "abc"}, "32 hex digits"),
    ("revoke", {"session": ""}, "not empty"),
    ("revoke", {"url": "https://a.test/"}, "unknown"),
    ("purge", {"tag": "a", "all": True}, "exactly one key"),
    ("purge", {"tag": 7}, "must be a string"),
    ("purge", {"url": "/a"}, "https://example.com/a"),
    ("purge", {"prefix": "ftp://a.test/"}, "https://example.com/a"),
])
def test_bad_order_is_told_why(node, route, body, cause):
    response = node.admin("POST", f"/v1/{route}", body)
    assert response.status == 400
    assert cause in response.json()["error"]


def test_state_needs_the_token(node):
    assert node.admin("GET", "/v1/state/16/k", token=None).status == 401


def test_single_node_is_its_own_farm(node):
    assert order(node, "purge", all=True) == ({node.name}, set())
    status = node.status()
    assert [(one["name"], one["state"]) for one in status["members"]] == [(node.name, "alive")]
    assert status["farm"]["second_tier"] == "none"
    assert node.metric("tlsfarm_farm_members", state="alive") == 1


def test_full_table_refuses_state_and_loses_none(lab):
    node = lab.proxy(lab.origin(), farm={"memory": "256KiB"})
    statuses = [put(node, f"16/{number}", b"v" * 20000) for number in range(12)]
    stored = statuses.count(204)
    assert 0 < stored < 12 and statuses[stored:] == [507] * (12 - stored)
    assert all(get(node, f"16/{number}") == b"v" * 20000 for number in range(stored))
    assert node.get().status == 200
    assert delete(node, "16/0") == 204
    assert put(node, "16/new", b"v" * 20000) == 204


def test_deleted_records_give_their_room_back_when_they_would_have_run_out(lab):
    node = lab.proxy(lab.origin(), farm={"memory": "16KiB"})
    assert put(node, "16/lasting", "v") == delete(node, "16/lasting") == 204
    for number in range(12):
        put(node, f"16/{number:01000}", "v", ttl="100ms")
        assert delete(node, f"16/{number:01000}") == 204
    wait_until(lambda: node.status()["farm"]["tombstones"] == 1, "one tombstone to be left")
    assert put(node, "16/new", "v" * 8000) == 204
