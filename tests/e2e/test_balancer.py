"""Which backend a balancer picks, as health, load, DNS and the config change."""
import collections
import concurrent.futures
import signal
import socket
import subprocess
import threading
import types

import pytest

from harness.backends import (Backend, buckets, dial, greeting, served_by, standing, start_balancer,
                              wait_for_state)
from harness.node import run
from harness.waiting import wait_until


def record_buckets(balancer, backend):
    """Each decision follows a check, so looking during every check misses none."""
    seen = []

    def look():
        held = standing(balancer, backend)["buckets"]
        if seen[-1:] != [held]:
            seen.append(held)
    backend.on_check = look
    wait_until(lambda: seen)
    return seen


def echoes(connection):
    connection.sendall(b"!")
    return connection.recv(1) == b"!"


def test_backends_that_start_together_share_by_weight(lab):
    light, heavy = Backend(lab), Backend(lab)
    balancer = start_balancer(lab, [light, heavy.row(weight=3)], interval="1h", node={"workers": 2})
    assert buckets(balancer) == [64, 192]
    served = collections.Counter(served_by(balancer) for _ in range(300))
    assert 30 < served[light.address] < 120 and served.total() == 300 and len(served) == 2


def test_recovering_backend_ramps_by_halves(lab):
    steady, cold = Backend(lab), Backend(lab)
    balancer = start_balancer(lab, [steady, cold])
    cold.status = 503
    wait_for_state(balancer, cold, "down")
    assert buckets(balancer) == [256, 0]
    seen = record_buckets(balancer, cold)
    cold.status, cold.report = 200, "an answer with no load"
    wait_until(lambda: 128 in seen, "the ramp's end")
    assert seen == [0, 64, 96, 112, 120, 124, 126, 127, 128]


def test_overloaded_joiner_sheds_by_halves_and_wins_buckets_back_one_by_one(lab):
    steady, small = Backend(lab), Backend(lab, status=503, load=0.95)
    balancer = start_balancer(lab, [steady, small])
    seen = record_buckets(balancer, small)
    small.status = 200
    wait_until(lambda: len(seen) >= 9)
    assert seen[:9] == [0, 64, 32, 16, 8, 4, 2, 1, 0]
    small.report = {"load": 0.5}
    wait_until(lambda: len(seen) >= 12)
    assert seen[9:12] == [1, 2, 3]


def test_nobody_is_refused_when_every_backend_is_overloaded(lab):
    backends = [Backend(lab, load=1.0), Backend(lab, load=0.95)]
    balancer = start_balancer(lab, backends)
    backends[0].wait_for_checks(5)
    assert buckets(balancer) == [128, 128]
    assert all(served_by(balancer) for _ in range(20))


def test_flapping_backend_is_kept_out_unless_it_is_the_last(lab):
    steady, flapping = Backend(lab), Backend(lab)
    balancer = start_balancer(lab, [steady, flapping], interval="1h", check_interval="10ms")
    for status, state in [(503, "down"), (200, "up"), (503, "down"), (200, "damped")]:
        flapping.status = status
        wait_for_state(balancer, flapping, state)
    assert buckets(balancer) == [256, 0]
    steady.stop()
    wait_for_state(balancer, flapping, "up")
    assert served_by(balancer) == flapping.address


def test_draining_backend_loses_its_buckets_and_keeps_its_connections(lab):
    leaving, staying = Backend(lab), Backend(lab)
    balancer = start_balancer(lab, [leaving, staying])
    held = next(one for one in iter(lambda: dial(balancer), None)
                if greeting(one) == leaving.address)
    leaving.status, leaving.report = 503, {"state": "draining"}
    wait_for_state(balancer, leaving, "draining")
    assert {served_by(balancer) for _ in range(20)} == {staying.address}
    assert echoes(held) and standing(balancer, leaving)["connections"] == 1


def test_killing_a_backend_under_load_fails_only_the_connections_that_it_held(lab):
    doomed, survivor = Backend(lab), Backend(lab)
    balancer = start_balancer(lab, [doomed, survivor], interval="1h", check_interval="1h")
    held = [(one, greeting(one)) for one in (dial(balancer) for _ in range(40))]
    doomed.stop()
    with concurrent.futures.ThreadPoolExecutor(8) as clients:
        assert set(clients.map(served_by, [balancer] * 100)) == {survivor.address}
    for connection, backend in held:
        assert echoes(connection) if backend == survivor.address else connection.recv(1) == b""
    assert balancer.metric("tlsfarm_balancer_retries_total") > 0
    wait_for_state(balancer, doomed, "down")  # though no check was due


def test_backend_whose_health_is_good_but_whose_port_is_dead_is_taken_out(lab):
    working, hollow = Backend(lab), Backend(lab)
    hollow.service.stop()
    balancer = start_balancer(lab, [working, hollow])
    assert {served_by(balancer) for _ in range(40)} == {working.address}
    wait_for_state(balancer, hollow, "down")
    assert "refused" in standing(balancer, hollow)["problem"]
    Backend(lab, where=hollow.service.port)
    wait_for_state(balancer, hollow, "up")


def test_connect_that_hangs_is_retried_elsewhere(lab):
    working, health = Backend(lab), Backend(lab)
    full = lab.closing(socket.create_server(("127.0.0.1", lab.port()), backlog=0))
    lab.closing(socket.create_connection(full.getsockname()))  # the kernel now drops handshakes
    row = health.row(address="%s:%d" % full.getsockname(), weight=200)
    balancer = start_balancer(lab, [working, row], connect_timeout="100ms")
    assert {served_by(balancer) for _ in range(5)} == {working.address}
    balancer.wait_for_log("timed out")


def test_health_check_that_hangs_puts_the_backend_down(lab):
    hung, release = Backend(lab), threading.Event()
    hung.on_check = release.wait
    balancer = start_balancer(lab, [hung], check_timeout="50ms")
    wait_for_state(balancer, hung, "down")
    release.set()
    balancer.wait_for_log("within 50ms")


def test_with_no_health_url_the_check_is_a_connect(lab):
    port = lab.port()
    absent = types.SimpleNamespace(address=f"127.0.0.1:{port}")
    balancer = start_balancer(lab, [absent.address])
    assert standing(balancer, absent)["state"] == "down"
    Backend(lab, where=port)
    wait_for_state(balancer, absent, "up")
    assert served_by(balancer) == absent.address


def test_with_no_backend_connections_close_at_once_and_the_log_says_why_once(lab):
    backend = Backend(lab, status=500)
    balancer = start_balancer(lab, [backend])
    assert {served_by(balancer) for _ in range(30)} == {""}
    backend.wait_for_checks(3)
    balancer.wait_for_log("no backend is alive")
    [line] = [line for line in balancer.log.splitlines() if "no backend" in line]
    assert "answers 500" in line
    assert balancer.metric("tlsfarm_balancer_closes_total", reason="no_backend") == 30
    backend.status = 200
    wait_until(lambda: served_by(balancer))


def test_two_balancers_send_each_client_to_the_same_backend(lab):
    backends = [Backend(lab) for _ in range(3)]
    pair = [start_balancer(lab, order, spread="client") for order in (backends, backends[::-1])]
    choices = [{served_by(balancer, f"127.0.1.{host}") for balancer in pair * 2}
               for host in range(1, 41)]
    assert all(len(choice) == 1 for choice in choices)
    assert set.union(*choices) == {backend.address for backend in backends}


def test_reload_adds_and_removes_backends_and_keeps_connections_and_ramps(lab):
    first, second = Backend(lab), Backend(lab)
    balancer = start_balancer(lab, [first], interval="1h", check_interval="20ms")
    section = balancer.config["balancer"]
    held = dial(balancer)
    assert greeting(held) == first.address

    section["backends"].append(second.row())
    assert balancer.reload().status == 200
    wait_for_state(balancer, second, "up")
    for _ in range(10):
        assert balancer.reload().status == 200
        assert buckets(balancer) == [192, 64]

    del section["backends"][0]
    balancer.write_config()
    balancer.signal(signal.SIGHUP)
    wait_until(lambda: buckets(balancer) == [256])
    assert served_by(balancer) == second.address and echoes(held)


def test_reload_that_replaces_every_backend_refuses_nobody(lab):
    old, new, checked = Backend(lab), Backend(lab), threading.Event()
    balancer = start_balancer(lab, [old])
    new.on_check = checked.wait
    balancer.config["balancer"]["backends"] = [new.row()]
    assert balancer.reload().status == 200
    assert served_by(balancer) == old.address
    checked.set()
    wait_until(lambda: buckets(balancer) == [256])
    assert served_by(balancer) == new.address


@pytest.mark.parametrize("key, value, cause", [
    ("listen", "127.0.0.1:1", "restart"), ("intervall", "1s", "interval")])
def test_refused_reload_changes_nothing(lab, key, value, cause):
    backend = Backend(lab)
    balancer = start_balancer(lab, [backend])
    balancer.config["balancer"].update({key: value, "backends": [lab.address()]})
    answer = balancer.reload()
    assert answer.status == 400 and cause in answer.json()["error"]
    assert served_by(balancer) == backend.address


def private_hosts(folder):
    """A command prefix under which names come from `folder`/hosts alone."""
    (folder / "hosts").touch()
    (folder / "nsswitch.conf").write_text("hosts: files\n")
    (folder / "host.conf").write_text("multi on\n")
    script = 'for f in hosts nsswitch.conf host.conf; do mount --bind "$0/$f" /etc/$f; done'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-ec", script + '; exec "$@"', folder]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode != 0:
        pytest.skip("this system allows no private mount namespace")
    return prefix


def test_each_address_of_a_name_is_a_backend_with_its_own_health(lab):
    port, health_port = lab.port(), lab.port()
    backends = [Backend(lab, where=(host, port), health_where=(host, health_port))
                for host in ("127.0.2.1", "127.0.2.2", "127.0.2.3")]
    row = {"address": f"pool.test:{port}", "health": f"http://pool.test:{health_port}/ready"}
    balancer = start_balancer(lab, [row], resolve_interval="100ms",
                              node={"prefix": private_hosts(lab.folder)})
    assert buckets(balancer) == []

    def resolve_to(*numbers):
        with open(lab.folder / "hosts", "r+") as hosts:  # in one write, as it is read at any time
            hosts.write("".join(f"127.0.2.{number} pool.test\n" for number in numbers).ljust(99))

    for numbers in [(1, 2), (2, 3)]:
        resolve_to(*numbers)
        wanted = {backends[number - 1].address: 128 for number in numbers}
        wait_until(lambda: wanted == {one["address"]: one["buckets"]
                                      for one in balancer.status()["backends"]})
    backends[1].status = 503
    wait_until(lambda: buckets(balancer) == [0, 256])
    resolve_to()
    backends[2].wait_for_checks(10)
    assert served_by(balancer) == backends[2].address


def test_backend_is_down_while_its_health_url_s_host_does_not_resolve(lab):
    backend = Backend(lab)
    balancer = start_balancer(lab, [backend], resolve_interval="100ms",
                              node={"prefix": private_hosts(lab.folder)})
    balancer.config["balancer"]["backends"][0]["health"] = f"http://h.test:{backend.health.port}/"
    assert balancer.reload().status == 200
    wait_for_state(balancer, backend, "down")
    assert "h.test" in standing(balancer, backend)["problem"]
    (lab.folder / "hosts").write_text("127.0.0.1 h.test\n")
    wait_for_state(balancer, backend, "up")
    assert backend.health.requests[-1].headers["Host"] == f"h.test:{backend.health.port}"


def test_taken_port_fails_the_start_and_a_bad_config_is_wrong_usage(lab):
    running = start_balancer(lab, [Backend(lab)], node={"workers": 2})
    second = run("balancer", "-c", running.config_path)
    assert second.returncode == 1 and running.address in second.stderr

    running.config["balancer"]["spread"] = "random"
    running.write_config()
    for command in ("balancer", "check"):
        refused = run(command, "-c", running.config_path)
        assert refused.returncode == 2 and f"{running.config_path}:" in refused.stderr


def test_sessions_resume_across_proxies_behind_a_balancer(lab):
    origin = lab.origin(lambda request: request.reply(request.headers["X-Forwarded-For"]))
    proxies = [lab.proxy(origin, farm=lab.farm(), start=False) for _ in range(2)]
    for proxy in proxies:
        proxy.config["proxy"]["listen"][0]["proxy_protocol_from"] = ["127.0.0.1"]
        proxy.start()
    lab.wait_for_members(*proxies)
    balancer = lab.balancer(proxies, balancer={"proxy_protocol": True, "check_timeout": "20s"})
    seen_by_origin = lab.curl("--interface", "127.0.3.7", f"https://{balancer.address}/").stdout
    assert seen_by_origin == b"127.0.3.7"

    session = None
    for number in range(20):
        with balancer.connect(session=session) as connection:
            assert connection.get("/").status == 200 and connection.resumed == (number > 0)
            session = connection.session
    assert all(proxy.metric("tlsfarm_tls_handshakes_total") > 0 for proxy in proxies)
