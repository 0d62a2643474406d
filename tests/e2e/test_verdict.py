"""What /v1/status, the metrics and `tlsfarm status` say in an incident."""
import contextlib
import datetime
import re
import ssl
import time

import pytest

from harness.client import Connection
from harness.node import run
from harness.waiting import wait_until


def by_path(request):
    request.reply("", status=500 if request.target == "/broken" else 200)


def texts(summary):
    return [problem["text"] for problem in summary["problems"]]


def ask(proxy, host, target, times=1):
    with proxy.connect_plain(host=host) as connection:
        return [connection.get(target).status for _ in range(times)]


def test_dead_origin_is_named_with_its_cause_on_every_node_of_the_farm(lab):
    origin = lab.origin()
    repository = lab.repository(farm=lab.farm())
    proxy = lab.proxy(origin, farm=lab.farm())
    balancer = lab.balancer([proxy], balancer={"check_timeout": "20s"})
    assert proxy.get().status == 200 and proxy.status()["traffic"]["latency_ms"]["p99"] > 0
    wait_until(lambda: repository.status()["farm_summary"]["reporting"] == 2)
    wait_until(lambda: {node.status()["farm_summary"]["verdict"]
                        for node in (proxy, repository, balancer)} == {"ok"})

    before = int(time.time())
    origin.stop()
    assert ask(proxy, "localhost", "/a", 9) == [502] * 9
    status = proxy.status()
    assert (status["state"], status["verdict"]) == ("ready", "failing")
    assert texts(status)[:2] == [
        "90% of requests fail: the origin cannot be reached (502)",
        f"origin {origin.address} of localhost is down: Connection refused"]
    (error,), (down,) = status["traffic"]["errors"], status["origins"]
    assert (error["cause"], error["count"], error["share"]) == ("origin_unreachable", 9, 0.9)
    assert down["problem"] == "Connection refused" and before - 1 <= down["since"] <= time.time()
    assert proxy.metric("tlsfarm_verdict") == 2

    for node in (repository, balancer):
        wait_until(lambda: node.status()["farm_summary"]["verdict"] == "failing")
        assert "the origin cannot be reached" in texts(node.status()["farm_summary"])[0]
    assert balancer.status()["verdict"] == "failing"
    printed = run("status", "-c", proxy.config_path).stdout
    assert re.search(r"Verdict: +failing\n +- 90% of requests fail", printed)
    assert re.search(r"Farm: +failing; 2 of 2 members up", printed)
    assert re.search(rf"{origin.address} +localhost +down +0 .* UTC +Connection refused", printed)

    proxy.kill()
    wait_until(lambda: f"{proxy.name} is dead" in texts(repository.status()["farm_summary"]))
    assert "no backend is up" in texts(balancer.status())[0]


def test_failed_health_check_is_the_problem_until_it_passes(lab):
    codes = [503]
    origin = lab.origin(lambda request: request.reply("", status=codes[0]))
    health = {"path": "/health", "interval": "100ms", "timeout": "20s"}
    proxy = lab.proxy(origin, site={"pool": {"health": health}})
    wait_until(lambda: proxy.status()["origins"][0].get("problem") == "health check: status 503")
    assert proxy.status()["verdict"] == "failing"
    codes[0] = 200
    wait_until(lambda: proxy.status()["verdict"] == "ok")
    assert "problem" not in proxy.status()["origins"][0]


@pytest.mark.parametrize("site, target, cause, verdict", [
    ({}, "/broken", "origin_error", "failing"),
    ({"respond": 503}, "/", "own_reply", "failing"),
    ({"rate_limit": "1/h"}, "/", "rate_limited", "degraded")])
def test_verdict_is_not_ok_while_most_requests_are_not_served(lab, site, target, cause, verdict):
    proxy = lab.proxy(lab.origin(by_path), site=site)
    for _ in range(12):
        ask(proxy, "localhost", target)
    status = proxy.status()
    assert (status["verdict"], status["traffic"]["errors"][0]["cause"]) == (verdict, cause)


def test_scanner_on_a_quiet_node_leaves_it_ok(lab):
    origin = lab.origin(by_path)
    sites = [lab.site(origin), lab.site(origin, hosts=["b.test"])]
    proxy = lab.proxy(origin, proxy={"sites": sites, "unknown_host": "reject"})

    def verdicts():
        status = proxy.status()
        return texts(status), status["verdict"], status["farm_summary"]["verdict"]
    assert ask(proxy, "b.test", "/broken", 2) == [500] * 2
    wait_until(lambda: proxy.status()["traffic"]["failed"] == 2)
    assert verdicts() == ([], "ok", "ok")

    for _ in range(15):
        assert ask(proxy, "unknown.test", "/.env") == [421]
        with Connection(proxy.port) as plain:
            assert plain.get("/").status == 400
    wait_until(lambda: proxy.status()["traffic"]["failed_handshakes"] == 15)
    assert verdicts() == ([], "ok", "ok")
    assert proxy.status()["traffic"]["errors"][0]["cause"] == "unknown_host"


def test_one_request_is_enough_to_tell_that_the_only_origin_cannot_be_reached(lab):
    proxy = lab.proxy(f"http://{lab.address()}")
    assert proxy.get().status == 502
    wait_until(lambda: proxy.status()["verdict"] == "failing")


def test_origin_that_breaks_off_its_replies_is_a_problem(lab):
    def break_off(request):
        request.send(b"HTTP/1.1 200 OK\r\nContent-Length: 1000\r\n\r\nabc")
        request.close()
    proxy = lab.proxy(lab.origin(break_off))
    for number in range(12):
        with proxy.connect_plain() as connection, contextlib.suppress(ConnectionError):
            connection.ask("GET", f"/{number}")
            connection.reader.read()
    assert "cut short by their origin" in wait_until(lambda: texts(proxy.status()))[0]


def test_certificate_that_clients_reject_is_a_problem(lab):
    proxy = lab.proxy(lab.origin())
    trusts_nobody = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for _ in range(12):
        with pytest.raises(ssl.SSLCertVerificationError):
            proxy.connect(trusts_nobody)
    assert "may not trust the certificate" in wait_until(lambda: texts(proxy.status()))[0]


def test_expired_certificate_and_refused_reload_are_problems(lab):
    identity = lab.ca.issue("localhost", lifetime=-datetime.timedelta(minutes=1))
    proxy = lab.proxy(lab.origin(), site=identity.site(), admin={"token_file": None})
    proxy.config["workers"] = "hunter2"
    proxy.write_config()
    assert run("reload", "--pid", proxy.process.pid).returncode == 1
    assert run("upgrade", "--pid", proxy.process.pid).returncode == 1
    status = proxy.status()
    assert status["verdict"] == "failing" and "hunter2" not in str(status)
    assert texts(status)[0] == "the certificate of localhost has expired"
    assert any("reload was refused" in text for text in texts(status))


def test_sites_routes_and_limits_are_listed_and_one_failing_site_is_named(lab):
    origin = lab.origin(by_path)
    routes = [{"exact": "/health", "respond": 200},
              {"path": "/login", "methods": ["GET"], "headers": {"X-Key": "hunter2"}},
              {"regex": "^/u/", "rate_limit": {"rate": "7/h", "burst": 1}}]
    sites = [lab.site(origin, hosts=["a.test"], routes=routes), lab.site(origin, hosts=["b.test"])]
    proxy = lab.proxy(origin, proxy={"sites": sites}, admin={"token_file": None})
    ask(proxy, "a.test", "/health", 400)
    assert ask(proxy, "a.test", "/u/1", 3) == [200, 200, 429]
    ask(proxy, "b.test", "/broken", 3)
    status = proxy.status()
    assert "site b.test fails 100% of its requests: the origin answers with a 5xx" in texts(status)
    assert status["verdict"] == "degraded" and "hunter2" not in str(status)
    assert [site["verdict"] for site in status["sites"]] == ["ok", "failing"]
    assert [(route["match"], route["action"]) for route in status["sites"][0]["routes"]] == [
        ("exact /health", "respond 200"), ("path /login, GET, header X-Key", origin.url),
        ("regex ^/u/", origin.url), ("any path", origin.url)]
    (limit,) = status["rate_limits"]
    assert [limit[key] for key in ("site", "route", "rate", "burst", "over")] == [
        "a.test", "regex ^/u/", "7/h", 1, 1]
    assert re.search(r"a\.test +exact /health +respond 200",
                     run("status", "-c", proxy.config_path, "--all").stdout)


def test_site_labels_come_from_the_config_are_bounded_and_outlast_a_reload(lab):
    origin = lab.origin(by_path)
    sites = [lab.site(origin, hosts=[host]) for host in ("*.x.test", "b.test", "c.test", "d.test")]
    proxy = lab.proxy(origin, proxy={"sites": sites, "site_metrics": 2}, workers=2)

    def labels():
        return set(re.findall(r'site="([^"]*)"', proxy.admin("GET", "/metrics").text))
    for host in ("one.x.test", "two.x.test", "unknown.test", "b.test"):
        ask(proxy, host, "/")
    wait_until(lambda: labels() == {"*.x.test", "b.test"})
    ask(proxy, "c.test", "/broken")
    ask(proxy, "d.test", "/broken")
    wait_until(lambda: proxy.metric("tlsfarm_site_requests_total", code="5xx") == 2)
    assert labels() == {"*.x.test", "b.test", "(other)"}

    proxy.config["proxy"]["sites"].pop()
    assert proxy.reload().status == 200
    assert proxy.metric("tlsfarm_site_requests_total", site="*.x.test", code="2xx") == 3
    assert proxy.metric("tlsfarm_site_request_duration_seconds_count", site="b.test") == 1
    assert proxy.metric("tlsfarm_site_failed_requests_total", site="(other)") == 2
