"""tlsfarm explain: the way that a request would take, found with no server."""
import base64
import re

import pytest

from harness.node import run

SITE = """\
hosts: [a.test]
cert: {cert}
key: {key}
redirect_to_https: true
origins: [{url}, {{url: "http://127.0.0.1:2", backup: true}}]
request_headers: {{set: {{X-Where: $uri}}}}
routes:
  - {{exact: /health, respond: {{status: 200, body: ok}}}}
  - {{regex: '^/u/(\\d+)$', rewrite: /users/$1}}
  - {{path: /upload, methods: [PUT], headers: {{X-Beta: "1"}}, origins: "http://127.0.0.1:3"}}
  - {{path: /admin/, allow: [192.0.2.0/24], basic_auth: users}}
  - {{path: /wiki/, forward_auth: {{url: "{url}/verify", copy_headers: [Remote-User]}}}}
"""


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin()


@pytest.fixture(scope="module")
def node(shared_lab, origin):
    lab = shared_lab
    (lab.folder / "users").write_text("ann:{PLAIN}right\n")
    (lab.folder / "a.yaml").write_text(
        SITE.format(cert=lab.identity.cert, key=lab.identity.key, url=origin.url))
    made = lab.proxy(start=False, proxy={"unknown_host": "reject", "sites": [
        {"include": "a.yaml"}, lab.site("tcp://127.0.0.1:4", hosts=["b.test"], deny="192.0.2.9")]})
    made.write_config()
    return made


def explain(node, *arguments):
    done = run("explain", "-c", node.config_path, *arguments)
    assert (done.returncode, done.stderr) == (0, "")
    return re.sub(" +", " ", done.stdout).replace(f"{node.lab.folder}/", "")


def signed_in(password):
    return ["--header", "Authorization: Basic " + base64.b64encode(b"ann:" + password).decode(),
            "--from", "192.0.2.1"]


@pytest.mark.parametrize("arguments, said", [
    (["https://a.test/u/7?x"], ["site a.test, at a.yaml:1\n", r"regex ^/u/(\d+)$, at a.yaml:9",
                                "rewrite to /users/7?x", " GET /users/7?x\n", "1:2, backup"]),
    (["https://a.test/health"], ["exact /health, at a.yaml:8", "respond answers 200 with: ok"]),
    (["http://a.test/a"], ["answers 301", "Location: https://a.test/a"]),
    (["https://a.test/upload", "--method", "PUT"], ["route none matches"]),
    (["https://a.test/upload", "--method", "PUT", "--header", "X-Beta: 1"],
     ["a.yaml:10", "origin http://127.0.0.1:3\n"]),
    (["https://a.test/x/../admin/"], ["a.yaml:11", "allow_deny answers 403"]),
    (["https://a.test/admin/", *signed_in(b"wrong")], ["allow_deny passes", "auth answers 401"]),
    (["https://a.test/admin/", *signed_in(b"right")], ["passes as ann", "cache behind a guard"]),
    (["https://a.test/wiki/a"], ["forward_auth not asked", "GET /verify\n",
                                 "X-Forwarded-Uri: /wiki/a", "Remote-User: (from forward_auth)"]),
    (["https://c.test/"], ["handshake refused"]),
    (["https://a.test/", "--header", "Host: c.test"], ["site answers 421"]),
    (["https://b.test/"], ["origin tcp://127.0.0.1:4"]),
    (["https://b.test/", "--from", "192.0.2.9"], ["allow_deny closes the connection"])])
def test_each_verdict_is_told_with_no_network(node, origin, arguments, said):
    connections = origin.connection_count
    told = explain(node, *arguments)
    assert [words for words in said if words not in told] == [], told
    assert origin.connection_count == connections


def test_origin_gets_what_was_foretold(node, origin):
    told = explain(node, "https://a.test/u/7", "--header", "X-A: b",
                   "--header", "X-Real-IP: forged")
    node.start().get("/u/7", {"X-A": "b", "X-Real-IP": "forged"}, host="a.test")
    got = origin.requests[-1]
    assert sorted(told.split(" GET /users/7\n")[1].splitlines()) == sorted(
        f" {name}: {value}" for name, value in got.headers if name != "Tlsfarm-Session")


def test_hashed_origin_is_the_one_that_a_proxy_chooses(lab):
    origins = [lab.origin() for _ in range(3)]
    proxy = lab.proxy(origins, site={"pool": {"hash": "$uri"}})
    for path in ("/a", "/b", "/c", "/d"):
        proxy.get(path)
        chosen, = (one for one in origins if one.count(path))
        assert f"{chosen.url}, chosen by pool.hash" in explain(proxy, proxy.url + path)


@pytest.mark.parametrize("arguments, words", [
    (["a.test/x"], "is not a URL"), (["https://a.test/a b"], "space"),
    (["https://a.test", "--from", "office"], "not an IP address"),
    (["https://a.test", "--header", "X"], "NAME: VALUE")])
def test_bad_request_is_misuse(node, arguments, words):
    done = run("explain", "-c", node.config_path, *arguments)
    assert done.returncode == 2 and words in done.stderr
