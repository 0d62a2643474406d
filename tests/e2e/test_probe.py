"""`tlsfarm probe`, on a farm and on other servers."""
import json
import signal
import socket
import subprocess

import pytest

from harness.node import run
from harness.throwaway import Throwaway
from harness.waiting import wait_until


def farm(lab, size=2, **keywords):
    origin = lab.origin()
    proxies = [lab.proxy(origin, farm=lab.farm(), **keywords) for _ in range(size)]
    lab.wait_for_members(*proxies)
    return proxies


def probe(*arguments):
    done = run("probe", "--json", "--timeout", "20s", *arguments)
    return done.returncode, json.loads(done.stdout)["mechanisms"]


@pytest.fixture
def openssl_server(lab):
    started = []

    def start(*flags):
        port = lab.port()
        started.append(subprocess.Popen(
            ["openssl", "s_server", "-www", "-accept", f"127.0.0.1:{port}", "-cert",
             lab.identity.cert, "-key", lab.identity.key, *flags],
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        wait_until(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
        return f"127.0.0.1:{port}"

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.parametrize("mode, unused", [("cache", ["tls1.2-ticket"]), ("tickets", [])])
def test_farm_has_no_gap(lab, mode, unused):
    first, second = farm(lab, proxy={"sessions": {"mode": mode}})
    status, mechanisms = probe(first.address, second.address)
    assert status == 0
    assert [name for name, one in mechanisms.items() if not one["in_use"]] == unused
    assert mechanisms["tls1.3"]["matrix"] == [["resumed"] * 2] * 2


def test_unrelated_servers_resume_only_their_own(openssl_server):
    first, second = openssl_server(), openssl_server()
    assert run("probe", first).returncode == 0
    status, mechanisms = probe(first, second)
    assert status == 1 and len(mechanisms) == 3
    for one in mechanisms.values():
        assert one["matrix"] == [["resumed", "not_resumed"], ["not_resumed", "resumed"]]

    table = run("probe", "--mechanism", "tls1.3", first, f"https://{second}/").stdout
    assert [line.split()[-2:] for line in table.splitlines()[2:4]] == [["yes", "NO"], ["NO", "yes"]]
    assert "TLS 1.2" not in table and "Gaps: 2 of 4" in table


def test_a_version_that_is_switched_off_is_no_gap_but_no_resumption_at_all_fails(openssl_server):
    status, mechanisms = probe(openssl_server("-tls1_3"))
    assert status == 0 and not mechanisms["tls1.2-id"]["in_use"]
    done = run("probe", openssl_server("-tls1_2", "-no_cache", "-no_ticket"))
    assert done.returncode == 1 and "No session resumed" in done.stdout


def test_client_certificate(lab):
    proxy = lab.proxy(lab.origin(), site={"client_ca": str(lab.ca.cert)})
    refused = run("probe", proxy.address, "--servername", "localhost")
    assert refused.returncode == 1 and "certificate required" in refused.stderr
    client = lab.ca.issue("client")
    assert probe(f"localhost:{proxy.port}", "--cert", client.cert, "--key", client.key)[0] == 0


def test_each_server_that_cannot_be_probed_gets_one_line(lab):
    with socket.create_server(("127.0.0.1", lab.port())) as silent:
        plain = lab.proxy(lab.origin())
        for address, cause in [(lab.address(), "Connection refused"),
                               (f"127.0.0.1:{silent.getsockname()[1]}", "no answer within 500ms"),
                               (f"127.0.0.1:{plain.plain_port}", "no TLS handshake")]:
            done = run("probe", address, "--timeout", "500ms")
            assert (done.returncode, done.stdout) == (1, "")
            assert address in done.stderr and cause in done.stderr
            assert done.stderr.count("\n") == 1


def test_watch_offers_a_dead_servers_sessions_to_the_survivor(lab):
    first, second = farm(lab)
    with Throwaway("probe", "--watch", "--json", "--interval", "50ms", "--timeout", "20s",
                   "--mechanism", "tls1.3", first.address, second.address) as watch:
        def last_round():
            return json.loads(watch.out.split("\n")[-2])
        watch.wait_for_output("}\n")
        first.kill()
        wait_until(lambda: last_round()["resumed"] == 1, "a round with the survivor alone")
        # A proxy that is slow to get ready serves after a second, and resumes no older session.
        watch.process.send_signal(signal.SIGSTOP)
        try:
            first.start()
        finally:
            watch.process.send_signal(signal.SIGCONT)
        wait_until(lambda: last_round()["resumed"] == 4, "a round with both")
        watch.press_ctrl_c()
        assert watch.finish() == 0
        rounds = [json.loads(line) for line in watch.out.splitlines()]
    assert any(not one["servers"][0]["up"]
               and one["mechanisms"]["tls1.3"]["matrix"][0][1] == "resumed" for one in rounds)


def test_watch_prints_tables_only_when_they_change(openssl_server):
    done = run("probe", "--count", "3", "--interval", "10ms", openssl_server(), openssl_server())
    assert done.returncode == 1
    assert done.stdout.count("TLS 1.3 tickets") == 1 and done.stdout.count("Gaps: 6 of 12") == 3


def test_server_name_loses_its_final_dot_and_must_be_a_name(lab, openssl_server):
    server = openssl_server("-servername", "a.test", "-servername_fatal",
                            "-cert2", lab.identity.cert, "-key2", lab.identity.key)
    assert probe(server, "--servername", "a.test.", "--mechanism", "tls1.3")[0] == 0
    for wrong in ("https://a.test", "a" * 256):
        done = run("probe", server, "--servername", wrong)
        assert done.returncode == 2 and "is not a host name" in done.stderr
