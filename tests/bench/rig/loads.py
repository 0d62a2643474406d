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


def _run(command):
    # wrk has no flags for these choices, so they come from an OpenSSL config.
    environment = {**os.environ, "OPENSSL_CONF": str(TEMPLATES / "client-openssl.cnf")}
    done = subprocess.run(pinned(command, LOAD_CPUS), env=environment, text=True,
                          stdin=subprocess.DEVNULL, capture_output=True, timeout=600)
    if not done.stdout:
        raise Failed(f"{command[0]}: {done.stderr.strip()}")
    return done.stdout


def wrk(url, seconds, body_bytes, connections=64, script=TEMPLATES / "wrk-report.lua"):
    """HTTP/1.1 on connections that stay open. Returns the number of replies. Another `script` must
    end the output as this one does."""
    output = _run(["wrk", "-t1", f"-c{connections}", f"-d{max(1, round(seconds))}s",
                   "--timeout=10s", "-H", "Host: localhost", "-s", script, url])
    replies, received_bytes, errors = map(int, output.split()[-3:])
    if errors or not replies or received_bytes < replies * body_bytes:
        raise Failed(f"wrk: {errors} errors, and {received_bytes} bytes in {replies} replies")
    return replies


def wrk_gzip(url, seconds, body_bytes):
    """As wrk, but every reply must be compressed, to between a tenth and a half of its size."""
    output = _run(["wrk", "-t1", "-c64", f"-d{max(1, round(seconds))}s", "--timeout=10s",
                   "-H", "Host: localhost", "-H", "Accept-Encoding: gzip",
                   "-s", TEMPLATES / "wrk-report.lua", url])
    replies, received_bytes, errors = map(int, output.split()[-3:])
    if errors or not replies or not 0.1 < received_bytes / (replies * body_bytes) < 0.5:
        raise Failed(f"wrk: {errors} errors, and {received_bytes} bytes in {replies} replies")
    return replies


def h2load(url, seconds, body_bytes, connections=16, streams=16, count=None):
    """HTTP/2, for `seconds` or else for `count` requests. Returns the number of replies."""
    extent = f"-n{count}" if count else f"-D{round(seconds * 1000)}ms"
    output = _run(["h2load", f"-c{connections}", f"-m{streams}", extent,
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
