"""Upgrades that succeed: what passes to the new process, and what the old one still does."""
import os
import signal
import socket
import time
from pathlib import Path

import pytest

from harness.client import Connection
from harness.node import run
from harness.records import Farm, Visitor, get, is_hit, names, order, put, warm
from harness.stall import stalled_workers
from harness.upgrades import Chat, Download, Load, serve_everything
from harness.waiting import PATIENCE, wait_until

UPGRADES = int(os.environ.get("TLSFARM_TEST_UPGRADES", 3))  # `make test-upgrades` makes it 20
PATIENT = {"drain_timeout": "5m"}


def upgrade_repeatedly(front, keeper):
    """`keeper` is the proxy that has the sessions."""
    first, chats, downloads = Visitor(front), [], []
    with Load(front) as load:
        for number in range(UPGRADES):
            if number % 10 == 0:
                chats.append(Chat(front))
                downloads.append(Download(front))
            front.config["workers"] = (3, 1, 2)[number % 3]
            front.upgrade()
            load.wait_for_more()
            assert all(chat.echoes() for chat in chats)
    assert first.resumes_on(front) and all(download.ends_whole() for download in downloads)
    assert keeper.status()["handshakes"]["not_resumed"] == 0
    for chat in chats:
        chat.close()
    front.wait_for_predecessors()
    assert " error " not in front.log and " warning " not in front.log


@pytest.mark.parametrize("mode", ["cache", "tickets"])
def test_lone_proxy_is_upgraded_repeatedly_under_load(lab, mode):
    cache = {"path": "cache", "size": "128MiB", "memory": "8MiB"} if mode == "cache" else {}
    origin = lab.origin(serve_everything)
    proxy = lab.proxy(origin, proxy={"sessions": {"mode": mode}, "cache": cache}, **PATIENT)
    warm(proxy, "/download")
    upgrade_repeatedly(proxy, proxy)
    assert origin.count("/download") == 1
    assert proxy.log.count(" info stopped") == UPGRADES


def test_balancer_is_upgraded_repeatedly_under_load(lab):
    proxy = lab.proxy(lab.origin(serve_everything))
    upgrade_repeatedly(lab.balancer([proxy], **PATIENT), proxy)


def test_command_and_signal_upgrade_and_status_names_the_process(lab):
    proxy = lab.proxy(lab.origin())
    assert proxy.status()["pid"] == proxy.process.pid
    done = run("upgrade", "-c", proxy.config_path)
    proxy.follow_upgrade()
    assert (done.returncode, done.stderr) == (0, "")
    assert f"Process {proxy.process.pid} now serves" in done.stdout
    proxy.signal(signal.SIGUSR2)
    proxy.follow_upgrade()
    proxy.wait_for_predecessors()
    assert proxy.get().text == "hello"


def test_further_workers_get_listening_sockets_of_their_own(lab):
    proxy = lab.proxy(lab.origin(), workers=1)
    proxy.config["workers"] = 3
    proxy.upgrade()
    listener = f"0100007F:{proxy.port:04X} 00000000:0000 0A"
    wait_until(lambda: Path("/proc/net/tcp").read_text().count(listener) == 3, "three listeners")
    assert all(proxy.get().status == 200 for _ in range(20))


def test_listener_that_no_worker_has_opened_yet_is_handed_over(lab):
    proxy = lab.proxy(lab.origin(), workers=2)
    proxy.plain_port = lab.port()
    proxy.config["proxy"]["listen"][1]["address"] = f"127.0.0.1:{proxy.plain_port}"
    with stalled_workers(proxy):
        assert proxy.reload().status == 200
        queued = [proxy.connect_plain() for _ in range(8)]
        proxy.upgrade()
        assert [connection.get().text for connection in queued] == ["hello"] * 8


def test_keys_that_a_reload_refuses_are_applied(lab):
    proxy = lab.proxy(lab.origin(serve_everything), admin={"listen": f"unix:{lab.folder}/admin"},
                      wait=False, **PATIENT)

    def dial_unix():
        connected = socket.socket(socket.AF_UNIX)
        connected.connect(f"{lab.folder}/admin")
        return proxy.lab.closing(Connection(connected))
    proxy.dial_admin = dial_unix
    chat = Chat(proxy.wait_ready())
    removed, proxy.plain_port = proxy.plain_port, lab.port()
    proxy.config["proxy"]["listen"][1]["address"] = f"127.0.0.1:{proxy.plain_port}"
    proxy.config["proxy"]["cache"] = {"memory": "16MiB"}
    proxy.config["name"] = "renamed"
    assert proxy.reload().status == 400

    proxy.upgrade()
    assert proxy.connect_plain().get().status == 200
    assert proxy.metric("tlsfarm_store_memory_limit_bytes") == 16 << 20
    wait_until(lambda: socket.socket().connect_ex(("127.0.0.1", removed)) != 0, "a closed port")
    assert chat.echoes()
    chat.close()
    proxy.wait_for_predecessors()
    assert proxy.status()["name"] == "renamed"


@pytest.mark.parametrize("cache", [{}, {"path": "cache", "size": "64MiB"}], ids=["memory", "disk"])
def test_cache_state_and_orders_outlast_an_upgrade(lab, cache):
    origin = lab.origin(serve_everything)
    proxy = lab.proxy(origin, proxy={"cache": cache}, **PATIENT)
    for path in ("/cached/kept", "/cached/purged", "/cached/written"):
        warm(proxy, path)
    revoked = Visitor(proxy)
    order(proxy, "revoke", session=revoked.handle)
    order(proxy, "purge", url="https://localhost/cached/purged")
    assert put(proxy, "16/basket", "pears") == 204
    writer = proxy.connect()
    writer.send("PUT /cached/written HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\n")
    wait_until(lambda: origin.count("/cached/written") == 2, "the write to begin")

    proxy.upgrade()
    assert is_hit(proxy, "/cached/kept") and not is_hit(proxy, "/cached/purged")
    assert not revoked.resumes_on(proxy) and get(proxy, "16/basket") == b"pears"
    assert is_hit(proxy, "/cached/written")
    writer.send("x")
    assert writer.response().status == 200
    wait_until(lambda: not is_hit(proxy, "/cached/written"), "the old process's write to count")


def test_orders_reach_a_draining_process_after_the_one_between_has_gone(lab):
    proxy = lab.proxy(lab.origin(serve_everything), **PATIENT)
    warm(proxy)
    revoked, reader = proxy.connect(), proxy.connect()
    handle = revoked.get().text
    for connection in (revoked, reader):  # a request that has begun keeps its connection open
        connection.send("GET /cached HTTP/1.1\r\n")
    proxy.upgrade()
    between = proxy.process
    proxy.upgrade()
    between.wait(PATIENCE)

    order(proxy, "revoke", session=handle)
    order(proxy, "purge", tag="pages")
    for connection in (revoked, reader):
        connection.send("Host: localhost\r\n\r\n")
    assert revoked.response().status == 421
    assert "; hit" not in reader.response().headers["Cache-Status"]


def test_rate_limits_and_the_health_of_origins_are_kept(lab):
    def fail_checks(request):
        request.reply(status=500)
    sick = lab.origin(fail_checks)
    proxy = lab.proxy([lab.origin(), sick], site={
        "pool": {"health": {"path": "/health", "interval": "20ms", "fall": 1}},
        "routes": [{"path": "/login", "rate_limit": {"rate": "1/h", "burst": 0}}]})

    def states():
        return sorted(one["state"] for one in proxy.status()["origins"])
    wait_until(lambda: states() == ["down", "up"], "the check to fail")
    assert [proxy.get("/login").status for _ in range(2)] == [200, 429]

    proxy.site["pool"]["health"]["fall"] = 100  # the successor could not find out for itself
    proxy.site["pool"]["health"]["interval"] = "10s"
    proxy.upgrade()
    assert states() == ["down", "up"] and proxy.get("/login").status == 429


def test_origin_that_is_down_keeps_its_cause_and_its_time(lab):
    proxy = lab.proxy(f"http://{lab.address()}",
                      site={"pool": {"max_failures": 1, "failure_pause": "10m"}})
    assert proxy.get().status == 502
    before = proxy.status()["origins"]
    assert before[0]["state"] == "down" and "refused" in str(before)
    proxy.upgrade()
    assert proxy.status()["origins"] == before


def test_kept_connection_that_pauses_is_answered_and_told_to_close(lab):
    proxy = lab.proxy(lab.origin(), **PATIENT)
    kept = proxy.connect()
    assert kept.get().status == 200
    proxy.upgrade()
    time.sleep(0.8)  # longer than a node that is stopping would wait
    assert kept.get().headers["Connection"] == "close"


def test_balancer_keeps_a_ramp(lab):
    proxies = [lab.proxy(lab.origin()) for _ in range(2)]
    balancer = lab.balancer(proxies[:1], balancer={"interval": "10m", "check_interval": "50ms"})
    balancer.config["balancer"]["backends"].append({"address": proxies[1].address})
    assert balancer.reload().status == 200

    def buckets():
        return [one["buckets"] for one in balancer.status()["backends"]]
    wait_until(lambda: buckets() == [192, 64], "the newcomer to get half its share")
    balancer.upgrade()
    assert buckets() == [192, 64]


def test_agent_check_keeps_its_weight(lab):
    port = lab.port()
    proxy = lab.proxy(lab.origin(), admin={
        "agent_check": {"listen": f"127.0.0.1:{port}", "interval": "50ms"}})

    def answer():
        with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
            return connection.recv(99)
    wait_until(lambda: answer() == b"ready up 100%\n", "the ramp to end")
    proxy.config["admin"]["agent_check"]["interval"] = "10m"
    proxy.upgrade()
    assert answer() == b"ready up 100%\n"


@pytest.mark.parametrize("tier", ["repositories", "peers", "redis"])
def test_member_is_replaced_while_its_sessions_resume_on_another(lab, tier):
    farm = Farm(lab, tier)
    farm.origin.handler = serve_everything
    upgraded, other = farm.proxies(2, **PATIENT)
    chat = Chat(upgraded)
    with Load(upgraded, resumes_on=other) as load:
        for _ in range(UPGRADES - 1):
            upgraded.upgrade()
            load.wait_for_more()
    lab.wait_for_members(*farm.nodes)
    assert order(other, "purge", tag="pages") == (names(farm.nodes), set())
    assert chat.echoes()
    chat.close()
    upgraded.wait_for_predecessors()
    assert sorted((one["name"], one["state"]) for one in other.status()["members"]) == sorted(
        (node.name, "alive") for node in farm.nodes)
    since_first = upgraded.log.partition("upgrading:")[2]
    assert " warning " not in since_first.replace("warning farm: the kernel granted", "")


def test_repository_keeps_its_records_in_memory_and_on_disk(lab):
    repository = lab.repository(farm=lab.farm(), repository={"path": "records"})
    for number in range(3):
        assert put(repository, f"16/{number}", "kept") == 204
        repository.upgrade()
    repository.wait_for_predecessors()
    assert put(repository, "16/3", "kept") == 204
    repository.kill()
    repository.start()
    assert [get(repository, f"16/{number}") for number in range(4)] == [b"kept"] * 4


def test_node_restarts_while_an_old_process_still_drains(lab):
    proxy = lab.proxy(lab.origin(serve_everything), farm=lab.farm(),
                      proxy={"cache": {"path": "cache", "size": "64MiB"}}, **PATIENT)
    chat = Chat(proxy)
    proxy.upgrade()
    proxy.signal(signal.SIGTERM)
    proxy.process.wait(PATIENCE)
    assert proxy.start().get().status == 200 and chat.echoes()


def test_event_stream_outlasts_an_upgrade_but_does_not_hold_up_a_stop(lab):
    def open_stream():
        connection = proxy.connect()
        connection.ask("GET", "/events")
        assert connection.response().status == 200
    proxy = lab.proxy(lab.origin(serve_everything), proxy={"drain_event_streams": "0s"}, **PATIENT)
    open_stream()
    proxy.upgrade()
    open_stream()
    download = Download(proxy)
    proxy.signal(signal.SIGTERM)
    assert download.ends_whole()
    proxy.wait_for_exit()
    assert proxy.predecessors[0].poll() is None
