"""The release's commands, flags, admin routes, status fields and metrics still exist."""
import re

from builds import NEW, OLD
from harness.lab import Lab
from harness.node import run
from harness.records import Farm, warm

CALLS = [("GET", "/", None), ("GET", "/ready", None), ("GET", "/metrics", None),
         ("GET", "/v1/status", None), ("PUT", "/v1/state/16/a?ttl=1m", b"value"),
         ("GET", "/v1/state/16/a", None), ("DELETE", "/v1/state/16/a", None),
         ("DELETE", "/v1/state/16?all=true", None), ("POST", "/v1/purge", {"all": True}),
         ("POST", "/v1/revoke", {"all": True}), ("POST", "/v1/reload", b"")]


def commands_and_flags(binary):
    found = set()
    for command in re.findall(r"^  ([a-z]+)  ", run("--help", binary=binary).stdout, re.M):
        page = run(command, "--help", binary=binary).stdout
        for flags in re.findall(r"^  (-\w, --[\w-]+|--[\w-]+)", page, re.M):
            found |= {f"{command} {flag}" for flag in flags.split(", ")}
    return found


def test_commands_and_flags():
    released = commands_and_flags(OLD)
    assert "purge --tag" in released
    assert released - commands_and_flags(NEW) == set()


def fields(value, path):
    """The path of every key in a JSON value."""
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, f"{path}[]")


def admin_interface(node):
    yield from fields(node.status(), "status")
    page = node.admin("GET", "/metrics").text
    yield from re.findall(r"^# TYPE (.*)", page, re.M)
    for name, labels in re.findall(r"^(\w+)\{(.*)\}", page, re.M):
        yield from (f"{name} by {label}" for label in re.findall(r'(\w+)="', labels))
    for method, target, body in CALLS:
        if (status := node.admin(method, target, body).status) < 300:
            yield f"{method} {target} {status}"


def admin_interfaces(folder, binary):
    folder.mkdir()
    with Lab(folder) as lab:
        farm = Farm(lab, "repositories", repositories=0)
        repository = farm.repository(binary=binary, repository={"path": folder / "records"})
        proxy = farm.proxy(binary=binary, site={"prefetch": True},
                           proxy={"cache": {"path": folder / "objects", "size": "8MiB"}})
        warm(proxy)
        nodes = [lab.balancer([proxy], binary=binary), proxy, repository]
        found = {f"{node.role}: {name}" for node in nodes for name in admin_interface(node)}
        for node in nodes:
            assert node.admin("POST", "/v1/drain", b"").status == 200
            node.wait_for_exit()
        return found


def test_admin_routes_status_fields_and_metrics(tmp_path):
    released = admin_interfaces(tmp_path / "old", OLD)
    assert {"proxy: POST /v1/purge 200", "repository: status.members[].name",
            "proxy: tlsfarm_records_evicted_total counter"} <= released
    assert released - admin_interfaces(tmp_path / "new", NEW) == set()
