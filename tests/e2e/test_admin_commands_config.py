"""How the admin commands find their node: by its config (-c), or by its process id (--pid)."""
import json
import shlex

import pytest

from harness.node import ROOT, TOKEN, run
from harness.waiting import wait_until


@pytest.fixture(scope="module")
def shared_proxy(shared_lab):
    proxy = shared_lab.proxy(shared_lab.origin(), start=False, admin={"token_file": "admin.token"})
    return proxy.start()


@pytest.fixture
def proxy(shared_proxy):
    yield shared_proxy
    assert shared_proxy.reload().status == 200


def by_config(node, command, *arguments):
    return run(command, "-c", node.config_path, *arguments, cwd="/")


def test_commands_take_the_address_and_token_from_the_config(proxy):
    assert json.loads(by_config(proxy, "status", "--json").stdout)["name"] == proxy.name
    for command in ("purge", "revoke"):
        assert "confirmed" in by_config(proxy, command, "--all").stdout
    assert by_config(proxy, "reload").stdout == "Reloaded.\n"


def test_wildcard_address_is_called_on_loopback_and_no_key_is_read(proxy, tmp_path):
    port = proxy.admin_address.split(":")[1]
    (tmp_path / "copy.yaml").write_text(
        f"admin: {{listen: '0.0.0.0:{port}', token_file: {proxy.lab.token_file}}}\n"
        "farm: {key_file: absent}\nproxy: {sites: [{cert: absent, key: absent}]}\n")
    assert proxy.name in run("status", "-c", tmp_path / "copy.yaml").stdout


@pytest.mark.parametrize("spoil", [
    lambda text: text + "wrkers: 2\n",
    lambda text: text + "farm: [unclosed\n",
    lambda text: "user: 'a' b\n" + text,
    lambda text: text.replace("admin:\n", "admin:\n  tokn: 1\n"),
    lambda text: text.replace("name: proxy", "name: other"),
], ids=["key", "syntax-after", "syntax-before", "in-admin", "needs-restart"])
def test_reload_reports_the_node_s_refusal_of_a_faulty_file(proxy, spoil):
    proxy.config_path.write_text(spoil(proxy.config_path.read_text()))
    done = by_config(proxy, "reload")
    assert done.returncode == 1 and f"answered 400: {proxy.config_path}:" in done.stderr
    assert proxy.metric("tlsfarm_last_reload_refused") == 1
    assert proxy.reload().status == 200 and proxy.metric("tlsfarm_last_reload_refused") == 0


def test_admin_section_is_found_in_broken_json(proxy):
    text = json.dumps(proxy.config, indent=2, default=str)
    proxy.config_path.write_text(text.replace('"sites": [', '"sites": [[{'))
    assert "answered 400" in by_config(proxy, "reload").stderr


@pytest.mark.parametrize("text, complaint", [
    ("name: a\n", "has no admin.listen"), ("admin: {listen: [\n", "none.yaml:2:1: "),
    ("admin: {listen: nonsense}\n", "none.yaml:1:17: listen"),
    ("admin: {listen: 'unix:none', token_file: absent}\n", "admin.token_file: ")])
def test_config_that_does_not_lead_to_a_node_says_why(tmp_path, text, complaint):
    (tmp_path / "none.yaml").write_text(text)
    done = run("status", "-c", tmp_path / "none.yaml")
    assert done.returncode == 2 and complaint in done.stderr and done.stderr.count("\n") == 1


def test_reload_brings_in_a_new_token(proxy):
    proxy.lab.token_file.write_text("the-next-token\n")
    assert "reload the node first" in by_config(proxy, "status").stderr
    assert proxy.admin("POST", "/v1/reload", b"", token="neither").status == 401
    assert by_config(proxy, "reload").returncode == by_config(proxy, "status").returncode == 0
    assert proxy.admin("GET", "/v1/status").status == 401
    proxy.lab.token_file.write_text(TOKEN)


@pytest.mark.parametrize("role", ["proxy", "repository", "balancer"])
def test_unit_s_reload_fails_when_a_node_with_no_admin_section_refuses(lab, shared_proxy, role):
    node = {"proxy": lambda **keys: lab.proxy("http://127.0.0.1:1", **keys),
            "repository": lambda **keys: lab.repository(farm=lab.farm(), **keys),
            "balancer": lambda **keys: lab.balancer([shared_proxy], **keys)}[role](
                admin=None, wait=False)
    (line,) = [line for line in (ROOT / "deploy/systemd/tlsfarm@.service").read_text().splitlines()
               if line.startswith("ExecReload=")]
    _, *words = shlex.split(line.replace("/etc/tlsfarm/%i.yaml", str(node.config_path))
                            .replace("$MAINPID", str(node.process.pid)))
    wait_until(lambda: run(*words).returncode == 0)
    node.config["name"] = "another"
    node.write_config()
    done = run(*words)
    assert done.returncode == 1 and "name cannot change in a reload" in done.stderr
