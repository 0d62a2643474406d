"""The load generators, pinned to the load's CPU. Each asks for X25519 and AES-128-GCM, and raises
Failed if any request fails."""

import contextlib
import json
import os
import re
import subprocess

from rig.processes import LOAD_CPUS, Failed, pinned
from rig.servers import ROOT, TEMPLATES

TLS_LOAD = os.environ.get("TLS_LOAD", str(ROOT / "build/tls-load"))

# What Chromium sends for an image, to a site that has set two cookies.
BROWSER_HEADERS = {
    "sec-ch-ua-platform": '"Linux"',
    "user-agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
                  "Chrome/140.0.0.0 Safari/537.36",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "accept": "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "sec-fetch-site": "same-origin",
    "sec-fetch-mode": "no-cors",
    "sec-fetch-dest": "image",
    "referer": "https://localhost/articles/2026/a-page-with-images",
    "accept-encoding": "gzip, deflate, br, zstd",
    "accept-language": "en-US,en;q=0.9",
    "cookie": "session=7f3a9c1e5b2d48f6a0c4e8b1d5f9a3c7; preferences=theme%3Ddark%26lang%3Den",
    "priority": "i",
}


def _run(command):
    # wrk has no flags for these choices, so they come from an OpenSSL config.
    environment = {**os.environ, "OPENSSL_CONF": str(TEMPLATES / "client-openssl.cnf")}
    done = subprocess.run(pinned(command, LOAD_CPUS), env=environment, text=True,
                          stdin=subprocess.DEVNULL, capture_output=True, timeout=600)
    if not done.stdout:
        raise Failed(f"{command[0]}: {done.stderr.strip()}")
    return done.stdout


def wrk(url, seconds, body_bytes, connections=64, script=TEMPLATES / "wrk-report.lua",
        script_arguments=()):
    """HTTP/1.1 on connections that stay open. Returns the number of replies. Another `script` must
    end the output as this one does."""
    output = _run(["wrk", "-t1", f"-c{connections}", f"-d{max(1, round(seconds))}s",
                   "--timeout=10s", "-H", "Host: localhost", "-s", script, url,
                   *script_arguments])
    replies, received_bytes, errors = map(int, output.split()[-3:])
    if errors or not replies or received_bytes < replies * body_bytes:
        raise Failed(f"wrk: {errors} errors, and {received_bytes} bytes in {replies} replies")
    return replies


def wrk_numbered(url, seconds, body_bytes, first):
    """As wrk, with a query that counts up from `first`."""
    return wrk(url, seconds, body_bytes, script=TEMPLATES / "wrk-numbered.lua",
               script_arguments=[first])


def curl_numbered(url, count, body_bytes, first):
    """The same for `count` requests, which wrk cannot do, on four connections."""
    output = _run(["curl", "-qsk", "--noproxy", "*", "--http1.1", "-H", "Host: localhost",
                   "--parallel", "--parallel-immediate", "--parallel-max", 4, "-o", os.devnull,
                   "-w", r"%{http_code} %{size_download}\n",
                   f"{url}?[{first}-{first + count - 1}]"])
    good = output.splitlines().count(f"200 {body_bytes}")
    if good != count:
        raise Failed(f"curl: {good} good replies to {count} requests")
    return count


def wrk_gzip(url, seconds, body_bytes):
    """As wrk, but every reply must be compressed, to between a tenth and a half of its size."""
    output = _run(["wrk", "-t1", "-c64", f"-d{max(1, round(seconds))}s", "--timeout=10s",
                   "-H", "Host: localhost", "-H", "Accept-Encoding: gzip",
                   "-s", TEMPLATES / "wrk-report.lua", url])
    replies, received_bytes, errors = map(int, output.split()[-3:])
    if errors or not replies or not 0.1 < received_bytes / (replies * body_bytes) < 0.5:
        raise Failed(f"wrk: {errors} errors, and {received_bytes} bytes in {replies} replies")
    return replies


def h2load(url, seconds, body_bytes, connections=16, streams=16, count=None, headers=None):
    """HTTP/2, for `seconds` or else for `count` requests. Returns the number of replies."""
    extent = f"-n{count}" if count else f"-D{round(seconds * 1000)}ms"
    fields = [f"--header={name}: {value}" for name, value in (headers or {}).items()]
    output = _run(["h2load", f"-c{connections}", f"-m{streams}", extent, *fields,
                   "--groups=X25519", "--tls13-ciphers=TLS_AES_128_GCM_SHA256",
                   "-H", ":authority: localhost", url])
    counts = re.search(r"(\d+) succeeded, 0 failed, 0 errored, 0 timeout\n"
                       r"status codes: \d+ 2xx, 0 3xx, 0 4xx, 0 5xx\n.*\((\d+)\) data", output)
    if "Application protocol: h2" not in output or not counts:
        raise Failed("h2load: " + " ".join(re.findall(r"^(?:requests|status).*", output, re.M)))
    replies, received_bytes = map(int, counts.groups())
    if not replies or received_bytes < replies * body_bytes:
        raise Failed(f"h2load: {received_bytes} bytes in {replies} replies")
    return replies


def _tls_load_command(ports, flags):
    flags = {"path": "/hit/1k", **flags}
    return [TLS_LOAD, *(f"--{name}={value}" for name, value in flags.items()),
            *(f"127.0.0.1:{port}" for port in ports)]


def _tls_load_report(line):
    report = json.loads(line)
    if report["failure"] or not report["operations"]:
        raise Failed(f"tls-load: {report['failure'] or 'nothing was done'}")
    return report


def tls_load(ports, **flags):
    """Takes tls-load's flags. Returns `operations`, `seconds`, `p50_us` and `p99_us`."""
    return _tls_load_report(_run(_tls_load_command(ports, flags)))


@contextlib.contextmanager
def idle_connections(ports, count):
    """Holds connections that have each made one request."""
    command = _tls_load_command(ports, dict(mode="idle", count=count, seconds=300, clients=8))
    with subprocess.Popen(pinned(command, LOAD_CPUS), text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as holder:
        _tls_load_report(holder.stdout.readline())
        yield
    if holder.returncode != 0:
        raise Failed("the server closed idle connections")
