"""What a peer's hit costs the two proxies together, beside an uncached request to one of them.

One proxy fetches every object before the other starts. The other has room for few of them and is
asked for each in turn, so it always misses, asks the first, stores the object and evicts one."""

import argparse
import re
import subprocess

from rig import loads, report
from rig.processes import Failed, free_port, wait_until
from rig.servers import TEMPLATES, TLSFARM, Rig, Server, get

OBJECT_COUNT = 60000
CONNECTIONS = 64
TARGET = 2

NEXT_OBJECT_SCRIPT = """
local asked = %d
function request()
  asked = asked + 1
  return wrk.format(nil, "/hit/1k?" .. asked %% %d)
end
"""


class Pair:
    def __init__(self, rig):
        self.rig, self.asked = rig, 0
        self.key = rig.folder / "farm.key"
        subprocess.run([TLSFARM, "keygen", self.key], check=True, capture_output=True)
        self.members = [f"127.0.0.1:{free_port()}" for _ in range(2)]
        holder = self.start(0, "256MiB")
        while self.asked < OBJECT_COUNT:
            self.ask_for_next_objects(holder, 4)
        self.asker = self.start(1, "8MiB")
        self.both = Server(holder.processes + self.asker.processes, [])
        wait_until(lambda: self.metric("tlsfarm_cache_peers") == 1, "the proxies to meet")

    def start(self, number, memory):
        admin = f"127.0.0.1:{free_port()}"
        proxy = self.rig.start("tlsfarm", extra=(
            f"  cache: {{peers: true, memory: {memory}}}\n"
            f"name: node-{number}\nadmin: {{listen: '{admin}'}}\n"
            f"farm: {{key_file: {self.key}, listen: '{self.members[number]}', "
            f"join: {self.members}}}\n"))
        proxy.admins = [admin]
        return proxy

    def metric(self, series):
        page = get(f"http://{self.asker.admins[0]}/metrics").decode()
        return float(re.search(rf"^{re.escape(series)} (\S+)$", page, re.M)[1])

    def ask_for_next_objects(self, proxy, seconds):
        script = self.rig.folder / "next-object.lua"
        script.write_text(NEXT_OBJECT_SCRIPT % (self.asked, OBJECT_COUNT)
                          + (TEMPLATES / "wrk-report.lua").read_text())
        replies = loads.wrk(proxy.url("/"), seconds, 1024, CONNECTIONS, script)
        self.asked += replies
        return replies

    def peer_hits(self, seconds):
        """The few requests that were answered in another way cost time, but do not count."""
        series = 'tlsfarm_cache_requests_total{result="peer"}'
        before = self.metric(series)
        replies = self.ask_for_next_objects(self.asker, seconds)
        hits = self.metric(series) - before
        if hits < 0.8 * replies:
            raise Failed(f"only {hits:.0f} of {replies} replies were a peer's hits")
        return min(hits, replies)

    def uncached(self, seconds):
        return loads.wrk(self.asker.url("/pass/1k"), seconds, 1024, CONNECTIONS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=1)
    options = parser.parse_args()
    with Rig() as rig:
        pair = Pair(rig)
        rates = report.medians({
            "peer": lambda: pair.both.per_cpu_second(lambda: pair.peer_hits(options.seconds)),
            "uncached": lambda: pair.asker.per_cpu_second(lambda: pair.uncached(options.seconds)),
        }, options.rounds)
    if None in rates.values():
        raise SystemExit("too many runs failed")
    cost = rates["uncached"] / rates["peer"]
    print(report.table(
        ["Workload", "Peer's hits", "Uncached", "Cost", "Target"],
        [["1 KiB, HTTP/1.1, 64 connections", *map(report.figure, rates.values()), f"{cost:.2f}x",
          f"at most {TARGET}x" + (", **missed**" if cost > TARGET else "")]]))


if __name__ == "__main__":
    main()
