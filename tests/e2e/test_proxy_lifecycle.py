"""A proxy from start to stop: reloads, drains, privileges and its access log."""
import concurrent.futures
import json
import os
import pwd
import re
import shutil
import signal
import tempfile
import threading
from pathlib import Path

import pytest

from harness.client import Connection
from harness.http1 import chunk
from harness.http2 import Http2
from harness.lab import Lab
from harness.node import SANITIZED, run
from harness.waiting import PATIENCE, wait_until


class Application:
    """/download stays open until `may_finish` is set; an upgrade echoes."""

    def __init__(self):
        self.may_finish = threading.Event()

    def __call__(self, request):
        if "Upgrade" in request.headers:
            request.head(101, {"Connection": "upgrade", "Upgrade": "websocket"})
            for piece in iter(request.reader.read1, b""):
                request.send(piece)
            request.close()
        elif request.path == "/download":
            request.head(headers={"Transfer-Encoding": "chunked"})
            request.send(chunk("begin "))
            self.may_finish.wait(4 * PATIENCE)
            request.send(chunk("end") + b"0\r\n\r\n")
        else:
            request.reply(request.body or "ok", headers={"Cache-Control": "max-age=600"})


def begin_download(proxy):
    connection = proxy.connect()
    connection.ask("GET", "/download")
    return connection, connection.response()


def test_fifty_reloads_under_load_fail_nothing_and_keep_everything(lab):
    application = Application()
    origin = lab.origin(application)
    proxy = lab.proxy(origin, workers=2)
    first = proxy.connect()
    first.get("/cached")
    tunnel = proxy.connect()
    tunnel.get("/", {"Connection": "upgrade", "Upgrade": "websocket"})
    _, download = begin_download(proxy)
    stop = threading.Event()

    def keep_posting(reconnects):
        connection, count = proxy.connect(), 0
        while not stop.is_set():
            sender = proxy if reconnects else connection
            assert sender.request("POST", "/post", body=str(count)).text == str(count)
            count += 1
        return count

    with concurrent.futures.ThreadPoolExecutor() as pool:
        posters = [pool.submit(keep_posting, reconnects) for reconnects in (True, False)]
        try:
            for i in range(50):
                proxy.site["response_headers"] = {"set" if i != 25 else "sett": {"X-Round": str(i)}}
                assert proxy.reload().status == (200 if i != 25 else 400)
                assert first.get("/cached").headers["X-Round"] == str(i if i != 25 else 24)
                tunnel.send("x")
                assert tunnel.reader.read(1) == b"x"
                if i == 9:
                    settled = proxy.resident_bytes()
        finally:
            stop.set()
    assert sum(poster.result() for poster in posters) == origin.count("/post") > 0
    assert SANITIZED or proxy.resident_bytes() - settled < 4 << 20
    application.may_finish.set()
    assert download.text == "begin end"
    assert origin.count("/cached") == 1
    assert proxy.connect(session=first.session).resumed


def test_refused_reload_says_why_and_changes_nothing(lab):
    proxy = lab.proxy(lab.origin())
    taken = lab.origin().address
    good = json.dumps(proxy.config)
    for change, cause in [
            (lambda config: config.update(workers=config["workers"] + 1), "workers cannot change"),
            (lambda config: config["proxy"].update(cache={"memory": "9MiB"}), "memory cannot"),
            (lambda config: config["proxy"]["sites"][0].update(cert="gone.crt"), "gone.crt"),
            (lambda config: config["proxy"]["listen"].append(taken), f"cannot listen on {taken}")]:
        proxy.config = json.loads(good)
        proxy.site["response_headers"] = {"set": {"X-New": "1"}}
        change(proxy.config)
        answer = proxy.reload()
        assert answer.status == 400
        assert re.search(rf"\.yaml:\d+:\d+: .*{cause}", answer.json()["error"])
        assert "X-New" not in proxy.get().headers


def test_sighup_moves_listeners_and_keeps_their_connections(lab):
    proxy = lab.proxy(lab.origin(), workers=2)
    kept, old_port = proxy.connect_plain(), proxy.plain_port
    kept.get()
    proxy.plain_port = lab.port()
    proxy.config["proxy"]["listen"][1]["address"] = f"127.0.0.1:{proxy.plain_port}"
    proxy.write_config()
    proxy.signal(signal.SIGHUP)
    wait_until(lambda: proxy.connect_plain().get().status == 200)
    wait_until(lambda: is_refused(old_port))
    assert kept.get().status == 200


def test_sighup_while_the_config_loads_is_kept_for_later(lab):
    proxy = lab.proxy(lab.origin(), start=False, site={"cert": "slow.pem"},
                      proxy={"renewal_check": "0"})
    os.mkfifo(lab.folder / "slow.pem")
    feed = os.open(lab.folder / "slow.pem", os.O_RDWR)
    proxy.start(wait=False)
    reading = Path(f"/proc/{proxy.process.pid}/fd")
    wait_until(lambda: any(fd.readlink().name == "slow.pem" for fd in reading.iterdir()))
    proxy.signal(signal.SIGHUP)
    os.write(feed, lab.identity.cert.read_bytes())
    shutil.copy(lab.identity.cert, lab.folder / "plain.pem")
    (lab.folder / "plain.pem").replace(lab.folder / "slow.pem")
    os.close(feed)
    proxy.wait_for_log("reload done")


def is_refused(port):
    try:
        Connection(port).close()
    except ConnectionRefusedError:
        return True


def test_reload_that_guards_a_site_turns_its_old_connections_away(lab):
    proxy = lab.proxy(lab.origin())
    connection = proxy.connect()
    assert connection.get().status == 200
    proxy.site["client_ca"] = lab.ca.cert
    assert proxy.reload().status == 200
    assert connection.get().status == 421


@pytest.mark.parametrize("how", ["signal", "api"])
def test_drain_fails_readiness_sends_clients_away_and_lets_a_download_end(lab, how):
    application = Application()
    proxy = lab.proxy(lab.origin(application), drain_timeout="5m")
    download_connection, download = begin_download(proxy)
    idle_http2, idle, busy = Http2(proxy), proxy.connect(), proxy.connect()
    idle_http2.get()
    idle.get()
    busy.get()
    busy.send("GET / HTTP/1.1\r\n")
    if how == "signal":
        proxy.signal(signal.SIGTERM)
    else:
        assert proxy.admin("POST", "/v1/drain", b"").status == 200

    idle_http2.until(lambda: idle_http2.goaways)
    assert proxy.admin("GET", "/ready").status == 503
    idle_http2.until(lambda: idle_http2.closed)
    assert idle_http2.goaways[-1] == (1, 0)
    assert idle.is_closed()
    busy.send("Host: localhost\r\n\r\n")
    assert busy.response().headers["Connection"] == "close"
    wait_until(lambda: is_refused(proxy.port))
    application.may_finish.set()
    assert download.text == "begin end"
    for connection in (download_connection, busy, idle_http2.wire):
        connection.close()
    proxy.wait_for_exit()


def test_draining_proxy_accepts_during_its_delay_and_a_second_signal_ends_it(lab):
    proxy = lab.proxy(lab.origin(), proxy={"drain_delay": "5m"})
    proxy.signal(signal.SIGTERM)
    wait_until(lambda: proxy.get().headers.get("Connection") == "close")
    assert proxy.admin("GET", "/ready").status == 503
    proxy.signal(signal.SIGINT)
    assert proxy.process.wait(PATIENCE) == 1
    proxy.kill()


def test_http2_client_accepted_during_a_drain_may_ask_before_it_is_sent_away(lab):
    proxy = lab.proxy(lab.origin(), proxy={"drain_delay": "5m"})
    proxy.signal(signal.SIGTERM)
    wait_until(lambda: proxy.get().headers.get("Connection") == "close")
    client = Http2(proxy)
    for _ in range(3):  # its SETTINGS, its WINDOW_UPDATE, and the acknowledgement of our SETTINGS
        client.read_frame()
    assert not client.goaways
    assert client.get().status == 200
    client.until(lambda: client.closed)
    assert [last for last, _ in client.goaways] == [2**31 - 1, 1]
    proxy.kill()


def test_drain_timeout_cuts_what_does_not_end(lab):
    proxy = lab.proxy(lab.origin(Application()))
    _, download = begin_download(proxy)
    proxy.stop()
    with pytest.raises(OSError):
        download.read()
    assert "outlasted drain_timeout" in proxy.log


@pytest.mark.parametrize("workers", [1, 3])
def test_second_process_on_the_same_port_is_refused(lab, workers):
    first = lab.proxy(lab.origin(), workers=workers)
    second = lab.proxy(lab.origin(), workers=workers, start=False, proxy={"listen": first.address})
    second.write_config()
    done = run("proxy", "-c", second.config_path)
    assert done.returncode == 1
    assert f"cannot listen on {first.address}: Address already in use" in done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root has privileges to drop")
def test_every_thread_drops_its_privileges(lab):
    proxy = lab.proxy(lab.origin(), user="nobody", workers=2)
    assert proxy.get().status == 200
    nobody = pwd.getpwnam("nobody")
    for thread in Path(f"/proc/{proxy.process.pid}/task").iterdir():
        facts = dict(line.split(":", 1) for line in (thread / "status").read_text().splitlines())
        assert set(facts["Uid"].split()) == {str(nobody.pw_uid)}
        assert set(facts["Gid"].split() + facts["Groups"].split()) == {str(nobody.pw_gid)}
    proxy.kill()  # LeakSanitizer cannot inspect a process that has changed its user


@pytest.mark.skipif(os.geteuid() != 0, reason="only root has privileges to drop")
def test_access_log_that_only_root_could_open_does_not_stop_a_reload():
    with tempfile.TemporaryDirectory() as name, Lab(Path(name)) as lab:
        proxy = lab.proxy(lab.origin(), user="nobody", proxy={"access_log": "access.log"},
                          start=False)
        proxy.write_config()
        lab.folder.chmod(0o755)
        for path in lab.folder.iterdir():
            shutil.chown(path, "nobody")
        proxy.start()
        assert proxy.admin("POST", "/v1/reload").status == 200
        proxy.get("/afterwards")
        wait_until(lambda: "/afterwards" in (lab.folder / "access.log").read_text())
        proxy.kill()


def test_load_rises_with_work(lab):
    proxy = lab.proxy(lab.origin())

    def load():
        return proxy.admin("GET", "/ready").json()["load"]
    wait_until(lambda: load() < 0.01)

    def is_busier():
        for _ in range(20):
            proxy.connect().close()
        return load() > 0.02
    wait_until(is_busier)


def log_lines(path, count):
    return wait_until(lambda: (lines := path.read_text().splitlines())[count - 1:] and lines)


def test_access_log_is_escaped_and_reopened(lab):
    proxy = lab.proxy(lab.origin(), proxy={"access_log": "access.log"})
    path = lab.folder / "access.log"
    proxy.get('/a"b\xff', {"User-Agent": 'x" "y\\\t\x9b', "Referer": "r"})
    bad = proxy.connect()
    bad.send("\x1b[2J\r\n\r\n")
    bad.response()
    first, second = log_lines(path, 2)
    assert re.fullmatch(r"127\.0\.0\.1 - - \[\d\d/\w{3}/\d{4}(:\d\d){3} \+0000\] " + re.escape(
        r'"GET /a\x22b\xff HTTP/1.1" 200 5 "r" "x\x22 \x22y\x5c\x09\x9b"'), first)
    assert '] "-" 400 ' in second

    path.rename(lab.folder / "access.log.1")
    proxy.signal(signal.SIGUSR1)
    wait_until(lambda: proxy.get("/new") and "GET /new " in path.read_text())


def test_json_access_log(lab):
    proxy = lab.proxy(lab.origin(Application()),
                      proxy={"access_log": {"path": "access.log", "format": "json"}})
    proxy.request("POST", "/p", {"User-Agent": '"\\\xe9'}, "abc")
    Http2(proxy).get("/g")
    post, get = map(json.loads, log_lines(lab.folder / "access.log", 2))
    assert post.items() >= {"method": "POST", "target": "/p", "status": 200, "bytes_sent": 3,
                            "bytes_received": 3, "user_agent": '"\\\xe9', "resumed": False,
                            "client": "127.0.0.1", "tls_version": "TLSv1.3"}.items()
    assert get["protocol"] == "HTTP/2.0" and get["cache"].startswith("tlsfarm; fwd=")


def test_stalled_access_log_stalls_no_request(lab):
    os.mkfifo(lab.folder / "pipe")
    unread = os.open(lab.folder / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    proxy = lab.proxy(lab.origin(Application()), proxy={"access_log": "pipe"})
    connection = proxy.connect()
    for _ in range(120):
        assert connection.get("/", {"User-Agent": "\xff" * 40000}).status == 200
    assert proxy.metric("tlsfarm_access_log_lines_dropped_total") > 0
    os.close(unread)
