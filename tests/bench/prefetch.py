"""Measures the search for objects, and how soon Chromium loads a page with and without prefetch.

Usage: prefetch.py SCAN_PROGRAM, with tests/e2e on PYTHONPATH.
"""

import contextlib
import functools
import queue
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from harness.browser import Browser
from harness.gallery import IS_WHOLE, OBJECTS, gallery
from harness.lab import Lab
from rig.processes import Failed
from rig.report import figure, machine, medians, table

ORIGIN_DELAY_S = 0.2
ROUND_TRIP_S = 0.1
ROUNDS = 5


def carry(source, sink):
    """Copies one direction, each piece half a round trip late."""
    pieces = queue.Queue(1024)

    def deliver():
        with contextlib.suppress(OSError):
            for due, piece in iter(pieces.get, None):
                time.sleep(max(0, due - time.monotonic()))
                sink.sendall(piece)
            sink.shutdown(socket.SHUT_WR)
    threading.Thread(target=deliver, daemon=True).start()
    with contextlib.suppress(OSError):
        while piece := source.recv(1 << 18):
            pieces.put((time.monotonic() + ROUND_TRIP_S / 2, piece))
    pieces.put(None)


def relay(port, client):
    with socket.create_connection(("127.0.0.1", port)) as server:
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=carry, args=(server, client), daemon=True).start()
        carry(client, server)


def load_ms(browser, origin, url):
    origin.requests.clear()
    browser.open(url)
    if not browser.evaluate(IS_WHOLE) or any(origin.count(path) != 1 for path in OBJECTS):
        raise Failed("an object was missing, or was fetched twice")
    return browser.evaluate("performance.getEntriesByType('navigation')[0].loadEventStart")


def page_rows(lab):
    origin = lab.origin(gallery(ORIGIN_DELAY_S))
    urls = {}
    for name, setting in ("without", False), ("with", True):
        proxy = lab.proxy(origin, site={"prefetch": setting})
        far_end = lab.origin(functools.partial(relay, proxy.port), raw=True)
        urls[name] = f"https://localhost:{far_end.port}/"
    for protocol, flags in ("HTTP/2", []), ("HTTP/1.1", ["--disable-http2"]):
        with Browser("--ignore-certificate-errors", *flags) as browser:
            loads = {name: functools.partial(load_ms, browser, origin, url)
                     for name, url in urls.items()}
            for warm_up in loads.values():
                warm_up()
            times = medians(loads, ROUNDS)
        yield [f"Page load over {protocol}",
               f"{figure(times['with'])} ms with prefetch, {figure(times['without'])} ms without",
               "sooner with it"]


def main():
    scanned = subprocess.run([sys.argv[1]], check=True, capture_output=True, text=True).stdout
    rows = [[f"Searching {page}", f"{speed} MB/s", "300 MB/s"]
            for page, speed in (line.split("\t") for line in scanned.splitlines())]
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        rows += page_rows(lab)
    print(f"\n{machine()}. The page has {len(OBJECTS)} uncacheable objects, each fetched once; the "
          f"origin takes {ORIGIN_DELAY_S * 1000:.0f} ms, and a round trip to the client "
          f"{ROUND_TRIP_S * 1000:.0f} ms. Median of {ROUNDS} loads on open connections.\n")
    print(table(["Measure", "Result", "Target"], rows))


if __name__ == "__main__":
    main()
