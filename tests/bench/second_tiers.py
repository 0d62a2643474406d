"""Acknowledged writes a second, and look-up time, on repositories and on Redis.

One writer and the tier share this machine, over loopback. Each run has a new tier."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "e2e"))

from harness.lab import Lab  # noqa: E402
from harness.redis import Redis, RedisCluster  # noqa: E402
from rig import processes, report  # noqa: E402


def repositories(lab, count):
    nodes = [lab.repository(farm=lab.farm()) for _ in range(count)]
    lab.wait_for_members(*nodes)
    return lab.farm(), nodes


def redis(lab, tier, servers):
    return lab.farm(redis=tier.url, listen=None, join=None), servers


def one_redis(lab):
    server = Redis(lab)
    return redis(lab, server, [server])


def redis_cluster(lab):
    cluster = RedisCluster(lab)
    return redis(lab, cluster, cluster.nodes)


TIERS = {"1 repository": lambda lab: repositories(lab, 1),
         "2 repositories": lambda lab: repositories(lab, 2),
         "1 Redis": one_redis, "Redis Cluster of 3": redis_cluster}


def usage(servers):
    pids = [server.process.pid for server in servers]
    return sum(map(processes.cpu_seconds, pids)), sum(map(processes.memory_bytes, pids))


def measure(start_tier, sessions):
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        farm, servers = start_tier(lab)
        config = lab.folder / "writer.json"
        config.write_text(json.dumps({"farm": farm}))
        before = usage(servers)
        printed = subprocess.run([os.environ["TIER_LOAD"], config, str(sessions)], check=True,
                                 stdout=subprocess.PIPE, text=True, timeout=60).stdout
        cpu, memory = (now - then for now, then in zip(usage(servers), before))
        return [*map(float, printed.split()), cpu * 1e6 / sessions, memory / sessions]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=3)
    asked = parser.parse_args()
    runs = {name: [] for name in TIERS}
    for _ in range(asked.rounds):
        for name, start_tier in TIERS.items():
            runs[name].append(measure(start_tier, asked.sessions))
    print(report.table(
        ["Second tier", "Acknowledged writes/s", "Look-up median, µs", "Look-up 99%, µs",
         "Tier's CPU for a write, µs", "Tier's RAM for a session, bytes"],
        [[name, *(report.figure(statistics.median(column)) for column in zip(*results))]
         for name, results in runs.items()]))
    print(f"{asked.sessions:,} sessions, median of {asked.rounds}. {report.machine()}.")


if __name__ == "__main__":
    main()
