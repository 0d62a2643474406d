"""Measures the object store: by itself, then its disk hits beside nginx's."""

import argparse
import http.client
import os
import ssl
import subprocess
import tempfile

from rig import loads, report
from rig.processes import Failed
from rig.servers import ROOT, TEMPLATES, Rig

STORE_BENCH = os.environ.get("STORE_BENCH", str(ROOT / "build/store-bench"))
PARTS = ["million", "equal", "huge", "overwrite", "ratio", "nginx"]

# Body size, how many distinct bodies, and a memory tier that holds a twentieth of them or less.
WORKING_SETS = [(4096, 10000, "2MiB"), (128 * 1024, 1000, "6MiB")]

RANDOM_PATHS = """
local requests = {}
function init()
  for i = 1, %d do requests[i] = wrk.format("GET", wrk.path .. (i - 1)) end
end
function request() return requests[math.random(#requests)] end
"""


def alone(part, divisor):
    with tempfile.TemporaryDirectory(prefix="tlsfarm-bench-") as folder:
        done = subprocess.run([STORE_BENCH, part, folder, str(divisor)], check=True, text=True,
                              stdout=subprocess.PIPE)
    return [line.split("\t") for line in done.stdout.splitlines()]


def warm(server, paths):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection("127.0.0.1", server.ports[0], context=context)
    for path in paths:
        connection.request("GET", path, headers={"Host": "localhost"})
        connection.getresponse().read()
    connection.close()


def disk_hits(rig, size, count, memory, seconds):
    """Both read through the page cache, so this compares what a hit costs, not the disk."""
    for i in range(count):
        (rig.files / f"{size}-{i}").write_bytes(os.urandom(size))
    script = rig.folder / "random.lua"
    script.write_text((TEMPLATES / "wrk-report.lua").read_text() + RANDOM_PATHS % count)
    cache = f"  cache: {{memory: {memory}, path: objects, size: 512MiB}}\n"
    servers = {"tlsfarm": rig.start("tlsfarm", extra=cache), "nginx": rig.start("nginx")}

    def measure(server):
        fetched = rig.origin_requests()
        rate = server.per_cpu_second(
            lambda: loads.wrk(server.url(f"/hit/{size}-"), seconds, size, script=script))
        if rig.origin_requests() != fetched + 1:
            raise Failed("some requests were not hits")
        return rate

    for server in servers.values():
        warm(server, (f"/hit/{size}-{i}" for i in range(count)))
    rates = report.medians({name: lambda one=one: measure(one) for name, one in servers.items()}, 3)
    for server in servers.values():
        server.stop()
    ratio = f"{rates['tlsfarm'] / rates['nginx']:.2f}x" if all(rates.values()) else "failed"
    return [f"Disk hits of {size // 1024} KiB per CPU-second, {count} objects, {memory} of memory",
            f"{report.figure(rates['tlsfarm'])}; nginx {report.figure(rates['nginx'])}; {ratio}",
            "1.0x"]


def beside_nginx(divisor):
    with Rig() as rig:
        return [disk_hits(rig, size, count // divisor, memory, 2 / divisor)
                for size, count, memory in WORKING_SETS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="a tenth of the work, as a trial")
    arguments = parser.parse_args()
    divisor = 10 if arguments.quick else 1
    rows = []
    for part in arguments.parts:
        report.note(f"store: {part}")
        rows += beside_nginx(divisor) if part == "nginx" else alone(part, divisor)
    print(f"{report.machine()}\n\n{report.table(['Measure', 'Result', 'Target'], rows)}")


if __name__ == "__main__":
    main()
