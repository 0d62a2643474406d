"""A DNS server that never answers costs only the requests that need it."""
import random
import re
from pathlib import Path

from harness.netns import Network

HUNG_NAMES = [f"hung{number}.test" for number in range(8)]  # more than libuv's pool has threads
BODY = random.Random(1).randbytes(300_000)


def wait_for_queries(dns, names):
    unasked = {name.split(".")[0].encode() for name in names}
    while unasked:
        unasked -= set(re.findall(rb"hung\d", dns.recv(512)))


def lookup_threads(proxy):
    names = Path(f"/proc/{proxy.process.pid}/task").glob("*/comm")
    return sum(name.read_text().strip().endswith("dns") for name in names)


def test_hung_lookups_hold_up_no_disk_read_reload_other_name_or_stop(lab):
    net = Network(lab, multicast=False)
    origin = net.origin(lambda request: request.reply(
        BODY, headers={"Cache-Control": "max-age=3600"}))
    host = net.host()
    host.set_names({"quick.test": [net.ip_address(1)]})
    dns = host.start_silent_dns()
    proxy = net.proxy(origin, host=host, proxy={
        "cache": {"memory": "1MiB", "path": lab.folder / "objects", "size": "32MiB"}})
    assert proxy.get("/stored").body == BODY
    proxy.stop()  # so that the object is on the disk alone

    proxy.site["routes"] = [{"path": "/hung/", "origins": [f"http://{name}" for name in HUNG_NAMES],
                             "pool": {"connect_timeout": "100ms"}}]
    proxy.start()
    wait_for_queries(dns, HUNG_NAMES)
    assert lookup_threads(proxy) == len(HUNG_NAMES)
    refused = proxy.get("/hung/")
    assert refused.status == 502 and "dns_error" in refused.headers["Proxy-Status"]

    reads_before = proxy.metric("tlsfarm_store_disk_reads_total")
    stored = proxy.get("/stored")
    assert stored.body == BODY and "; hit" in stored.headers["Cache-Status"]
    assert proxy.metric("tlsfarm_store_disk_reads_total") > reads_before

    proxy.site["routes"].append({"path": "/quick/", "origins": f"http://quick.test:{origin.port}"})
    assert proxy.reload().status == 200
    assert proxy.get("/quick/").body == BODY

    proxy.stop()  # fails unless it exits with 0, long before the look-ups would end
