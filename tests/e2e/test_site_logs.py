"""An access log for each site or route, and lines made of variables."""
import json
import re
import signal
from pathlib import Path

import pytest

from harness.caching import FRESH, wait_for_hit
from harness.node import run
from harness.waiting import wait_until


def lines(path, count):
    def read():
        found = path.read_text().splitlines() if path.exists() else []
        return len(found) >= count and found
    return wait_until(read, f"{count} lines in {path.name}")


def test_each_site_writes_its_own_log(lab):
    origin = lab.origin(lambda request: request.reply("hello", headers=FRESH))
    line = ("$request_uri $status $body_bytes_sent $upstream_addr $upstream_status "
            '$upstream_response_time $upstream_cache_status "$http_x_note" $request_id')
    proxy = lab.proxy(proxy={"access_log": {"path": "all.log", "format": "json"}, "sites": [
        lab.site(origin, access_log={"path": "own.log", "format": line}, routes=[
            {"path": "/quiet", "access_log": "off"},
            {"path": "/apart", "cache": False, "access_log": "apart.log"}]),
        lab.site(origin, hosts=["a.test"]),
        lab.site(origin, hosts=["b.test"], access_log={
            "path": "b.log", "format": '{"note": "$http_x_note", "status": $status}'})]})
    with proxy.connect() as connection:
        for target in ("/quiet", "/apart", "/a"):
            connection.get(target, {"X-Note": 'a "b"'})
    wait_for_hit(proxy, "/a")
    proxy.get("/other", host="a.test")
    proxy.get("/", {"X-Note": 'a "b" \\'}, host="b.test")

    fetched = rf' 200 5 {origin.address} 200 \d+\.\d\d\d (\w+) "a \\x22b\\x22" [0-9a-f]{{32}}'
    assert re.fullmatch("/a" + fetched, lines(lab.folder / "own.log", 1)[0])[1] == "MISS"
    assert re.fullmatch("/apart" + fetched, *lines(lab.folder / "apart.log", 1))[1] == "BYPASS"
    wait_until(lambda: '/a 200 5 - - - HIT "-"' in (lab.folder / "own.log").read_text(), "the hit")
    assert json.loads(*lines(lab.folder / "b.log", 1)) == {"note": 'a "b" \\', "status": 200}
    entry = json.loads(*lines(lab.folder / "all.log", 1))
    assert (entry["target"], entry["origin"], entry["origin_status"]) == (
        "/other", origin.address, 200)
    assert 0 <= entry["origin_ms"] <= entry["duration_ms"] and len(entry["request_id"]) == 32


def test_dead_origin_is_named(lab):
    dead = lab.address()
    lab.proxy(f"http://{dead}", site={"access_log": {
        "path": "a.log", "format": "$status $upstream_addr $upstream_status"}}).get()
    assert lines(lab.folder / "a.log", 1) == [f"502 {dead} -"]


def test_files_are_reopened_and_closed(lab):
    proxy = lab.proxy(lab.origin(), site={"access_log": {"path": "a.log", "format": "$uri"}})
    log = lab.folder / "a.log"
    for number, reopen in enumerate([lambda: proxy.signal(signal.SIGUSR1), proxy.reload]):
        log.rename(lab.folder / f"old{number}.log")
        reopen()
        wait_until(lambda: proxy.get(f"/{number}") and log.read_text(), "a line in the new file")

    proxy.site["access_log"] = str(lab.folder)
    assert "cannot open the access log" in proxy.reload().text
    proxy.site["access_log"] = "b.log"
    assert proxy.reload().status == 200
    proxy.get("/moved")
    assert '"GET /moved HTTP/1.1" 200' in lines(lab.folder / "b.log", 1)[0]
    descriptors = Path(f"/proc/{proxy.process.pid}/fd")
    wait_until(lambda: log not in [one.resolve() for one in descriptors.iterdir()], "its closing")


@pytest.mark.parametrize("line, words", [
    ("$statsu", "did you mean $status?"), ("jsno", "write combined, json, or a line"),
    ("$uri\n$status", "write it on one line")])
def test_bad_format_is_a_fault(lab, line, words):
    node = lab.proxy("http://127.0.0.1:1", site={"access_log": {"path": "a", "format": line}},
                     start=False)
    node.write_config()
    assert words in run("check", "-c", node.config_path).stderr
