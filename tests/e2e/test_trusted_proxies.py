"""Who may say who the client is, and where that counts."""
import json
import socket

import pytest

from harness.client import Connection
from harness.waiting import PATIENCE, wait_until

TRUSTED, STRANGER = "127.0.0.2", "127.0.0.3"
SECURE = {"X-Forwarded-Proto": "https", "X-Forwarded-For": "198.51.100.7"}
CLAIMS = ["X-Forwarded-Port", "X-Forwarded-Prefix", "x-forwarded-user", "X-Forwarded-Ssl",
          "True-Client-IP", "CF-Connecting-IP", "X-Client-IP", "X-Original-URL", "Remote-User",
          "X-SSL-Client-Verify"]
NEVER = ["X_Forwarded_User", "X.Real.IP", "True_Client_IP", "Forwarded", "Proxy", "Client-Cert"]


def echo(request):
    if request.path == "/page":
        return request.reply("<script src=https://c.test/a.js></script>",
                             headers={"Content-Type": "text/html"})
    headers = {"Cache-Control": "max-age=600"} if request.path.startswith("/kept") else {}
    if request.path == "/dated":
        headers["Last-Modified"] = "Mon, 01 Jan 2018 00:00:00 GMT"
    if request.path == "/kept/by-address":
        headers["Vary"] = "X-Real-IP"
    request.reply(json.dumps({name.lower(): request.headers[name] for name, _ in request.headers}),
                  headers=headers)


@pytest.fixture(scope="module")
def proxy(shared_lab):
    lab, origin = shared_lab, shared_lab.origin(echo)
    sites = [lab.site(origin, prefetch=True),
             lab.site(origin, hosts=["a.test"], redirect_to_https=True, hsts="1d"),
             lab.site(origin, hosts=["b.test"], client_ca=str(lab.ca.cert))]
    log = {"path": str(lab.folder / "access.log"), "format": "json"}
    node = lab.proxy(origin, start=False,
                     proxy={"sites": sites, "access_log": log, "prefetch": {"max_load": 1}})
    for listener in node.config["proxy"]["listen"]:
        listener["forwarded_for_from"] = [TRUSTED, "192.0.2.0/24"]
    return node.start()


def get(proxy, source, headers, target="/", tls=False):
    port = proxy.port if tls else proxy.plain_port
    dialled = socket.create_connection(("127.0.0.1", port), PATIENCE, (source, 0))
    with Connection(dialled, proxy.lab.context if tls else None) as connection:
        return connection.get(target, headers)


def test_client_cannot_speak_as_a_proxy(proxy):
    sent = {name: "forged" for name in [*CLAIMS, *NEVER, "X-Real-IP", "X-Forwarded-Host"]}
    seen = get(proxy, STRANGER, {**sent, **SECURE, "X-Forwarding": "mine"}).json()
    assert "forged" not in seen.values() and seen["x-forwarding"] == "mine"
    assert seen["x-real-ip"] == seen["x-forwarded-for"] == STRANGER
    assert seen["x-forwarded-proto"] == "http"


def test_trusted_proxy_passes_its_claims_but_no_look_alikes(proxy):
    seen = get(proxy, TRUSTED, {name: "said" for name in [*CLAIMS, *NEVER, "X-Real-IP"]}).json()
    assert {name for name in seen if seen[name] == "said"} == {name.lower() for name in CLAIMS}


@pytest.mark.parametrize("chain, client", [
    ("198.51.100.7", "198.51.100.7"),
    ("203.0.113.1, 198.51.100.7", "198.51.100.7"),
    ("203.0.113.1, 198.51.100.7, 192.0.2.5", "198.51.100.7"),
    ('"open, 198.51.100.7:4711', "198.51.100.7"),
    ("[2001:DB8::7]:4711", "2001:db8::7"),
    ("203.0.113.1, unknown", TRUSTED)])
def test_client_is_the_last_address_that_is_not_trusted(proxy, chain, client):
    seen = get(proxy, TRUSTED, {"X-Forwarded-For": chain}).json()
    assert (seen["x-real-ip"], seen["x-forwarded-for"]) == (client, f"{chain}, {TRUSTED}")


@pytest.mark.parametrize("chain, schemes, scheme", [
    ("198.51.100.7", "HTTPS", "https"), ("198.51.100.7", "gopher", "http"),
    ("198.51.100.7", "https, http", "http"), ("198.51.100.7, 192.0.2.5", "https, http", "https")])
def test_scheme_is_that_of_the_outermost_trusted_proxy(proxy, chain, schemes, scheme):
    seen = get(proxy, TRUSTED, {"X-Forwarded-For": chain, "X-Forwarded-Proto": schemes}).json()
    assert seen["x-forwarded-proto"] == scheme


def test_forwarded_scheme_and_host_decide_site_redirect_and_hsts(proxy):
    served = get(proxy, TRUSTED, {**SECURE, "X-Forwarded-Host": "a.test"})
    assert served.status == 200 and "Strict-Transport-Security" in served.headers
    assert served.json()["host"] == served.json()["x-forwarded-host"] == "a.test"
    assert get(proxy, STRANGER, {**SECURE, "Host": "a.test"}).status == 301
    plain = get(proxy, TRUSTED, {"X-Forwarded-Proto": "http", "Host": "a.test"}, tls=True)
    assert plain.headers["Location"] == "https://a.test/"
    assert "Strict-Transport-Security" not in plain.headers
    assert get(proxy, TRUSTED, {"X-Forwarded-Host": "a.test/b"}).status == 400


def test_forwarded_scheme_is_no_client_certificate(proxy):
    assert get(proxy, TRUSTED, {**SECURE, "Host": "b.test"}).status == 403
    assert get(proxy, TRUSTED, {**SECURE, "X-Forwarded-Host": "b.test"}, tls=True).status == 421


def test_log_names_the_forwarded_client_and_host(proxy):
    get(proxy, TRUSTED, {**SECURE, "X-Forwarded-Host": "a.test"}, "/logged")
    log = proxy.lab.folder / "access.log"
    wait_until(lambda: "/logged" in log.read_text(), "the log line")
    entry, = (json.loads(line) for line in log.read_text().splitlines() if "/logged" in line)
    assert (entry["client"], entry["host"]) == ("198.51.100.7", "a.test")


def test_cache_tells_apart_what_a_trusted_proxy_forwards(proxy):
    claims = [{}, SECURE, {"X-Forwarded-Host": "c.test"}, {"X-Forwarded-Prefix": "/app"},
              {"X-Forwarded-Port": "81"}, {"X-Forwarded-User": "a"}, {"X-Forwarded-User": "b"},
              {"Remote-User": "a"}, {"X-SSL-Client-S-DN": "CN=a"}, {"X-SSL-Client-S-DN": "CN=b"}]
    for is_hit in (False, True):
        for claim in claims:
            status = get(proxy, TRUSTED, claim, "/kept").headers["Cache-Status"]
            assert ("hit" in status) == is_hit, claim
    same_url = {**SECURE, "X-Forwarded-Port": "443", "X-Forwarded-Server": "edge-2"}
    assert "hit" in get(proxy, TRUSTED, same_url, "/kept").headers["Cache-Status"]
    assert "hit" in get(proxy, STRANGER, {}, "/kept", tls=True).headers["Cache-Status"]

    assert proxy.admin("POST", "/v1/purge", {"url": "http://localhost/kept"}).status == 200
    assert "hit" not in get(proxy, TRUSTED, claims[3], "/kept").headers["Cache-Status"]


@pytest.mark.parametrize("name", ["Remote-User", "X-Client-Cert", "X-SSL-Client-S-DN"])
def test_user_that_a_trusted_proxy_names_is_a_credential(lab, name):
    proxy = lab.proxy(lab.origin(echo), site={"cache": {"guess_lifetime": True}}, start=False)
    proxy.config["proxy"]["listen"][1]["forwarded_for_from"] = [TRUSTED]
    proxy.start()
    answers = [get(proxy, TRUSTED, claim, f"/dated?{name}")
               for claim in ({name: "a"}, {name: "a"}, {}, {})]
    assert ["hit" in one.headers["Cache-Status"] for one in answers] == [False, False, False, True]
    assert name.lower() not in json.loads(answers[-1].text)


def test_vary_on_real_ip_goes_by_the_client(proxy):
    for client in ("198.51.100.7", "198.51.100.8"):
        seen = get(proxy, TRUSTED, {"X-Forwarded-For": client}, "/kept/by-address").json()
        assert seen["x-real-ip"] == client


def test_prefetch_is_made_for_the_forwarded_client_and_url(proxy):
    get(proxy, TRUSTED, {**SECURE, "X-Forwarded-Host": "c.test", "X-Forwarded-User": "a"}, "/page")
    origin, = proxy.lab.origins
    seen, = wait_until(lambda: [one.headers for one in origin.requests if one.path == "/a.js"])
    assert [seen[name] for name in ("X-Real-IP", "X-Forwarded-Proto", "X-Forwarded-User")] == [
        "198.51.100.7", "https", "a"]


def test_only_the_last_32_addresses_of_a_chain_are_read(proxy):
    for trusted_hops, client in (31, "198.51.100.7"), (32, "192.0.2.1"):
        chain = ", ".join(["198.51.100.7", *["192.0.2.1"] * trusted_hops])
        seen = json.loads(get(proxy, TRUSTED, {"X-Forwarded-For": chain}).text)
        assert seen["x-real-ip"] == client
