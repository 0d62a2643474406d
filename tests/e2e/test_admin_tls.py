"""TLS on the admin listener, and everything that calls one."""
import shutil

import pytest

from harness.certs import Authority
from harness.client import Connection
from harness.node import TOKEN, run
from harness.waiting import wait_until


def install(identity, folder, name):
    return {"cert": shutil.copy(identity.cert, folder / f"{name}.pem"),
            "key": shutil.copy(identity.key, folder / f"{name}.key")}


def secure(lab, node, identity=None):
    context = lab.tls(identity=identity)
    node.dial_admin = lambda: Connection(int(node.admin_address.split(":")[1]), context)
    return node.start()


def one_line(done, text):
    assert done.returncode != 0 and text in done.stderr, done.stderr
    assert done.stderr.count("\n") == 1, done.stderr


@pytest.fixture(scope="module")
def stranger(shared_lab):
    return Authority(shared_lab.folder, "stranger")


@pytest.fixture(scope="module")
def operator(shared_lab):
    return shared_lab.ca.issue("operator")


@pytest.fixture(scope="module")
def proxy(shared_lab):
    """With a token, and no client certificates."""
    lab = shared_lab
    files = install(lab.ca.issue("localhost"), lab.folder, "admin")
    return secure(lab, lab.proxy(lab.origin(), admin=files, start=False))


@pytest.fixture(scope="module")
def guarded(shared_lab, operator):
    """With client certificates, and no token."""
    lab = shared_lab
    admin = {**lab.identity.site(), "token_file": None, "client_ca": lab.ca.cert,
             "client_crl": shutil.copy(lab.ca.crl(), lab.folder / "admin.crl"),
             "commands": operator.site()}
    return secure(lab, lab.repository(farm=lab.farm(), admin=admin, start=False), operator)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_page_metrics_and_api_are_served_over_tls(proxy, version):
    port = int(proxy.admin_address.split(":")[1])
    with Connection(port, proxy.lab.tls(version)) as connection:
        assert [connection.get(path).status for path in ("/", "/metrics", "/v1/status")] == [
            200, 200, 401]
        token = {"Authorization": f"Bearer {TOKEN}"}
        assert connection.request("PUT", "/v1/state/16/a", token, b"x" * 60000).status == 204
        assert connection.get("/v1/state/16/a", token).text == "x" * 60000
    with Connection(port) as plain:
        reply = plain.get("/v1/status", token)
        assert reply.status == 400 and "https://" in reply.json()["error"]


def test_commands_verify_the_node_and_name_what_is_wrong(proxy, stranger):
    def status(address, *flags):
        return run("status", "--admin", address, "--token-file", proxy.lab.token_file, *flags)
    address, ca = proxy.admin_address, proxy.lab.ca.cert
    assert proxy.name in status(address, "--ca", ca, "--servername", "localhost").stdout
    one_line(status(f"https://{address}/"), "certificate is not trusted")
    one_line(status(address, "--ca", stranger.cert), "certificate is not trusted")
    one_line(status(address, "--ca", ca), "certificate does not name 127.0.0.1")
    one_line(status(address), "speaks only TLS")
    one_line(status(address, "--ca", "absent"), "absent")


def test_command_says_so_when_the_node_has_no_tls(lab):
    node = lab.repository(farm=lab.farm())
    one_line(run("status", "--admin", f"https://{node.admin_address}"), "does not speak TLS")

    node.config["admin"].update(lab.identity.site())
    node.write_config()
    one_line(run("upgrade", "-c", node.config_path), "use --pid")
    assert node.name in run("status", "-c", node.config_path, "--admin",
                            f"http://{node.admin_address}").stdout


def test_config_is_all_that_a_command_needs_even_just_after_a_renewal(proxy, stranger):
    lab = proxy.lab
    assert run("status", "-c", proxy.config_path).returncode == 0
    install(stranger.issue("elsewhere.test"), lab.folder, "admin")
    assert run("reload", "-c", proxy.config_path).returncode == 0

    renewed = lab.ca.issue("localhost")
    shutil.copy(renewed.cert, lab.folder / "admin.pem")
    one_line(run("status", "-c", proxy.config_path), "certificate is not trusted")
    proxy.wait_for_log("admin: renewal refused, the old files stay in use")
    shutil.copy(renewed.key, lab.folder / "admin.key")
    with proxy.dial_admin() as connection:
        assert connection.socket.getpeercert(True) == renewed.der


def test_client_certificate_opens_the_api_and_only_ready_needs_none(guarded, stranger, operator):
    lab, address = guarded.lab, guarded.admin_address
    with Connection(int(address.split(":")[1]), lab.context) as anonymous:
        assert [anonymous.get(path).status for path in ("/ready", "/", "/metrics", "/v1/status")
                ] == [200, 403, 403, 403]

    def revoke(identity=None):
        flags = ["--cert", identity.cert, "--key", identity.key] if identity else []
        return run("revoke", "--all", "--admin", address, "--ca", lab.ca.cert, *flags)
    assert revoke(operator).returncode == run("reload", "-c", guarded.config_path).returncode == 0
    one_line(revoke(), "needs a client certificate")
    one_line(revoke(stranger.issue("operator")), "refused the client certificate")
    guarded.wait_for_log("admin: TLS with 127.0.0.1 failed")


def test_another_site_cannot_act_with_the_certificate_in_an_operator_s_browser(guarded):
    def revoke(origin):
        headers = {"Host": "localhost:9400", "Origin": origin, "Content-Type": "text/plain"}
        return guarded.admin("POST", "/v1/revoke", {"all": True}, headers, token=None).status
    assert [revoke(origin) for origin in (
        "https://other.test", "null", "https://localhost", "http://localhost:9400",
        "https://localhost:9400")] == [403, 403, 403, 403, 200]


def test_revoked_client_loses_its_open_connection(guarded):
    lab = guarded.lab
    leaver = lab.ca.issue("leaver")
    with Connection(int(guarded.admin_address.split(":")[1]), lab.tls(identity=leaver)) as held:
        assert held.get("/v1/status").status == 200
        shutil.copy(lab.ca.crl(leaver, suffix="later"), lab.folder / "admin.crl")
        one_line(run("status", "-c", guarded.config_path, "--cert", leaver.cert, "--key",
                     leaver.key), "certificate revoked")
        assert held.is_closed()


def test_balancer_checks_readiness_over_tls_and_follows_a_renewed_ca(lab, proxy, stranger):
    ca = shutil.copy(stranger.cert, lab.folder / "health-ca.pem")
    backend = {"address": proxy.address, "health": f"https://{proxy.admin_address}/ready"}
    balancer = lab.balancer([], wait=False, balancer={
        "backends": [backend], "check_timeout": "20s",
        "health_tls": {"ca": ca, "server_name": "localhost"}})
    balancer.wait_for_log("the server's certificate is not trusted")
    shutil.copy(proxy.lab.ca.cert, ca)
    wait_until(lambda: balancer.status()["backends"][0]["state"] == "up")


@pytest.mark.parametrize("changes, complaint", [
    ({"key": "absent.key"}, "absent.key"), ({"cert": None}, "needs `cert`"),
    ({"client_crl": "a.crl"}, "need `client_ca`"), ({"listen": "unix:a"}, "takes no TLS")])
def test_wrong_keys_are_one_fault(shared_lab, changes, complaint):
    lab = shared_lab
    node = lab.proxy("http://127.0.0.1:1", admin={**lab.identity.site(), **changes}, start=False)
    node.write_config()
    one_line(run("check", "-c", node.config_path), complaint)
