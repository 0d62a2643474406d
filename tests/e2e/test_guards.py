"""allow, deny and basic_auth: who gets through, and that the cache gives nothing away."""
import base64
import subprocess
import threading

import pytest

from harness.caching import HIT
from harness.node import run
from harness.waiting import wait_until

PASSWORD = "pä:ss word"
SCHEMES = {"bcrypt": "-B", "apr1": "-m", "sha256": "-2", "sha512": "-5", "sha1": "-s", "des": "-d"}


def user_line(name, password, *flags):
    return subprocess.run(["htpasswd", "-nb", *flags, name, password], capture_output=True,
                          text=True, check=True).stdout.strip()


def basic(name, password=PASSWORD):
    return {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}


def echo_control(request):
    request.reply(f"reply {id(request)}",
                  headers={"Cache-Control": request.headers.get("X-Control", "max-age=600")})


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(echo_control)


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    users = shared_lab.folder / "users.htpasswd"
    lines = [user_line(name, PASSWORD, flag) for name, flag in SCHEMES.items()]
    users.write_bytes("\r\n".join(
        ["\ufeff# staff", "", *lines, user_line("noted", PASSWORD, "-m") + ":a comment ",
         user_line("long", "x" * 70, "-m"), user_line("empty", "", "-m"),
         user_line("locked", PASSWORD, "-m").replace(":", ":!"),
         "longest:{PLAIN}" + "x" * 255, "too-long:{PLAIN}" + "x" * 256,
         user_line("apr1", "second", "-m")]).encode())
    node = shared_lab.proxy(origin, start=False, site={
        "allow": ["192.0.2.0/24", "2001:db8::/32"], "deny": "192.0.2.9",
        "basic_auth": {"file": str(users), "realm": "Staff"},
        "routes": [{"path": "/net/", "basic_auth": "off"},
                   {"path": "/users/", "allow": "all", "deny": []},
                   {"path": "/open/", "allow": "all", "deny": [], "basic_auth": False},
                   {"path": "/app", "strip_prefix": True, "basic_auth": "off"},
                   {"path": "/app/admin", "deny": "all"},
                   {"path": "/shut/", "deny": "all"}]})
    node.config["proxy"]["listen"][1]["forwarded_for_from"] = ["127.0.0.1"]
    return node.start()


def get_from(proxy, client, target, headers=None):
    with proxy.connect_plain() as connection:
        return connection.get(target, {"X-Forwarded-For": client, **(headers or {})})


@pytest.mark.parametrize("client, target, status", [
    ("192.0.2.1", "/net/", 200), ("2001:db8::1", "/net/", 200), ("192.0.2.9", "/net/", 403),
    ("::ffff:192.0.2.9", "/net/", 403), ("198.51.100.1", "/net/", 403), ("192.0.2.1", "/", 401),
    ("198.51.100.1", "/", 403), ("192.0.2.9", "/open/", 200), ("192.0.2.9", "/users/", 401),
    ("192.0.2.1", "/shut/", 403), ("198.51.100.1", "/open/../net/", 403),
    ("198.51.100.1", "/open/..%2Fnet/", 400)])
def test_address_and_route_decide(proxy, client, target, status):
    assert get_from(proxy, client, target).status == status


@pytest.mark.parametrize("target, status", [
    ("/app", 200), ("/app/a", 200), ("/appa", 200), ("/app/admin", 403), ("/appadmin", 400),
    ("/ap%70%61dmin", 400), ("/app./admin", 400), ("/app.%2Fadmin", 400), ("/app;/admin", 400)])
def test_stripping_a_prefix_opens_no_other_way_to_a_guarded_path(proxy, target, status):
    assert get_from(proxy, "192.0.2.1", target).status == status


def test_allow_that_an_inherited_deny_defeats_is_warned_of(lab):
    node = lab.proxy("http://127.0.0.1:1", start=False, site={"deny": "all", "routes": [
        {"path": "/a", "allow": "192.0.2.1"}, {"path": "/b", "allow": "192.0.2.1", "deny": []}]})
    node.write_config()
    done = run("check", "-c", node.config_path)
    assert done.returncode == 0 and done.stderr.count("add `deny: []`") == 1


def test_client_cannot_name_its_own_address(proxy):
    assert proxy.get("/net/", {"X-Forwarded-For": "192.0.2.1"}).status == 403


def test_reply_behind_a_guard_is_personal_unless_public(proxy):
    assert len({get_from(proxy, f"192.0.2.{i}", "/net/mine").text for i in (1, 2)}) == 2
    public = {"X-Control": "public, max-age=600"}
    get_from(proxy, "192.0.2.1", "/net/ours", public)
    wait_until(lambda: get_from(proxy, "192.0.2.2", "/net/ours", public).headers["Cache-Status"]
               == HIT, "a hit")
    assert get_from(proxy, "198.51.100.1", "/net/ours").status == 403


def test_lifted_guards_leave_the_cache_as_it_was(proxy):
    wait_until(lambda: proxy.get("/open/a").headers["Cache-Status"] == HIT, "a hit")


@pytest.mark.parametrize("name, password", [
    *((name, PASSWORD) for name in [*SCHEMES, "noted"]), ("long", "x" * 70), ("empty", "")])
def test_each_kind_of_hash_takes_only_its_password(proxy, name, password):
    assert proxy.get("/users/", basic(name, password)).status == 200
    assert proxy.get("/users/", basic(name, "q" + password[1:])).status == 401


@pytest.mark.parametrize("headers", [
    {}, basic("nobody"), basic("locked"), basic("apr1", "second"), basic("BCRYPT"),
    basic("bcrypt", PASSWORD + "\0x"), basic("sha512", "x" * 5000), {"Authorization": "Basic !!"},
    {"Authorization": "Basic"}, {"Authorization": "Bearer abc"}, {"Authorization": "Basic YWJj"},
    [*basic("apr1").items(), *basic("admin", "any").items()]])
def test_others_are_challenged(proxy, origin, headers):
    response = proxy.get("/users/never", headers)
    assert response.status == 401
    assert response.headers["WWW-Authenticate"] == 'Basic realm="Staff", charset="UTF-8"'
    assert origin.count("/users/never") == 0


def test_password_may_have_255_bytes(proxy):
    assert proxy.get("/users/", basic("longest", "x" * 255)).status == 200
    assert proxy.get("/users/", basic("too-long", "x" * 256)).status == 401


def test_right_password_is_hashed_once(proxy):
    with proxy.connect() as connection:
        connection.get("/users/", basic("bcrypt"))
        before = proxy.metric("tlsfarm_password_hashes_total")
        assert connection.get("/users/", basic("bcrypt")).status == 200
        assert proxy.metric("tlsfarm_password_hashes_total") == before
        assert connection.get("/users/", basic("bcrypt", "wrong")).status == 401
        assert proxy.metric("tlsfarm_password_hashes_total") == before + 1


def test_changed_file_counts_with_no_reload_and_a_broken_one_keeps_the_users(lab):
    users = lab.folder / "users"
    users.write_text(user_line("ann", "old"))
    proxy = lab.proxy(lab.origin(), site={"basic_auth": "users"}, proxy={"renewal_check": "20ms"})
    assert proxy.get("/", basic("ann", "old")).status == 200
    users.write_text(user_line("ann", "new") + "\n")
    wait_until(lambda: proxy.get("/", basic("ann", "new")).status == 200, "the new password")
    assert proxy.get("/", basic("ann", "old")).status == 401
    with users.open("a") as file:
        file.write("bob\n")
    proxy.wait_for_log("users:2: the line is not NAME:HASH")
    assert proxy.get("/", basic("ann", "new")).status == 200
    assert proxy.reload().status == 400


def test_flood_of_guesses_holds_up_neither_others_nor_a_reload(lab):
    (lab.folder / "users").write_text(user_line("ann", "right", "-B", "-C", "11"))
    proxy = lab.proxy(lab.origin(), site={"basic_auth": "users"}, workers=1, start=False)
    proxy.config["proxy"]["listen"][1]["forwarded_for_from"] = ["127.0.0.1"]
    proxy.start()
    guessers = [proxy.connect_plain() for _ in range(200)]
    for number, guesser in enumerate(guessers):
        guesser.ask("GET", "/", basic("ann", number))
    wait_until(lambda: proxy.metric("tlsfarm_request_errors_total", reason="passwords_busy"),
               "the queue to fill")
    assert get_from(proxy, "192.0.2.1", "/", basic("ann", "right")).status == 200
    assert proxy.reload().status == 200
    assert proxy.metric("tlsfarm_password_hashes_total") < 100


@pytest.mark.parametrize("site, content, words", [
    ({"basic_auth": "users"}, "# a\nann:secret\n", "users:2: the password is not hashed"),
    ({"basic_auth": "users"}, "ann:$2y$05$short", "users:1: the hash is cut short"),
    ({"basic_auth": "users"}, "ann:$2y$31$" + "a" * 53, "cost must be from 4 to 17"),
    ({"basic_auth": "users"}, "ann:$y$jZT$salt$" + "a" * 43, "cost may be at most 11"),
    ({"basic_auth": "users"}, "ann:{PLAIN}" + "a" * 294, "the hash is too long"),
    ({"basic_auth": "users"}, "ann:$$apr1$$a$$b", "each $ is doubled"),
    ({"basic_auth": "users"}, "zoë:{PLAIN}a", "users:1: the name is not in UTF-8"),
    ({"basic_auth": "absent"}, "", "cannot read"),
    ({"basic_auth": "users", "origins": "tcp://127.0.0.1:1"}, "", "sees no requests"),
    ({"allow": "office"}, "", "'office' is not a network"),
    ({"allow": []}, "", "would let everyone in"),
    ({"allow": "::1", "deny": "all"}, "", "already refuses all others")])
def test_faults_name_their_cause(lab, site, content, words):
    (lab.folder / "users").write_text(content, "cp1252")
    node = lab.proxy("http://127.0.0.1:1", site=site, start=False)
    node.write_config()
    done = run("check", "-c", node.config_path)
    assert done.returncode == 2 and words in done.stderr and "secret" not in done.stderr


def test_tcp_site_refuses_by_address(lab):
    reached = threading.Event()

    def greet(connection):
        reached.set()
        connection.sendall(b"x")
    proxy = lab.proxy(lab.origin(greet, raw=True), site={"allow": "192.0.2.1"})
    assert proxy.connect().is_closed() and not reached.is_set()
    proxy.site["allow"] = "127.0.0.0/8"
    assert proxy.reload().status == 200
    assert proxy.connect().reader.read(1) == b"x"
