"""The nodes under soak, each on a test host of its own."""
import contextlib
import os
import re
from pathlib import Path

from harness.client import Connection
from harness.netns import FARM_PORT, Network
from harness.redis import Redis

ADMIN_PORT = 9400
PIPES_PER_WORKER = 64  # FLOW_PIPE_LIMIT


class RedisNode(Redis):
    """Takes faults as a node does. It has the farm's port, so cutting a proxy off from the farm
    cuts it off from Redis."""

    name = role = "redis"

    def __init__(self, lab, host):
        super().__init__(lab, host=host, port=FARM_PORT, appendonly="yes")

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        self.close()

    def stop(self):
        self.process.terminate()
        self.process.wait()
        self.process = None


class Farm:
    """The `steady` nodes, one of each role, are never killed, so that a leak has time to show.
    `second_tier` is the repositories, or Redis."""

    def __init__(self, lab, site, tier, has_peers):
        self.lab, self.net, self.has_peers = lab, Network(lab), has_peers
        origin = site.open_origin(self.net)
        self.redis = RedisNode(lab, self.net.host()) if tier == "redis" else None
        self.repositories = [self._repository(f"repository-{letter}")
                             for letter in ("" if self.redis else "ab")]
        self.second_tier = self.repositories or [self.redis]
        self.proxies = [self._proxy(f"proxy-{letter}", origin) for letter in "abc"]
        self.members = [*self.repositories, *self.proxies]
        for member in self.members:
            if not self.redis:
                member.config["farm"]["join"] = list(self.net.members)
            member.start(wait=False)
        for member in self.members:
            member.wait_ready()
        lab.wait_for_members(*self.members)
        self.balancer = self._balancer()
        self.steady = [self.balancer, self.proxies[0], *self.repositories[:1]]
        self.outside = self.net.host()

    def _member(self, name):
        """The farm's waits are the defaults, not the lab's long ones."""
        farm = {"ack_wait": None, "lookup_wait": None}
        if self.redis:
            farm.update(redis=self.redis.url, listen=None, join=None, multicast=None)
        return {"name": name, "start": False, "farm": farm,
                "admin": {"listen": f"0.0.0.0:{ADMIN_PORT}"}, "drain_timeout": "2s"}

    def _repository(self, name):
        return self.net.repository(repository={"path": name}, **self._member(name))

    def _proxy(self, name, origin):
        """The site is about four times the disk store, which is therefore always collecting."""
        return self.net.proxy(
            origin, workers=3, **self._member(name),
            site={"prefetch": True, "pool": {"idle_timeout": "2s"},
                  "response_headers": {"set": {"Served-By": name}}},
            proxy={"listen": [{"address": "0.0.0.0:443", "proxy_protocol_from": "192.0.2.0/24"}],
                   "sessions": {"mode": "cache", "lifetime": "2m", "ticket_rotation": "10s"},
                   "cache": {"memory": "8MiB", "path": name, "size": "32MiB",
                             "peers": self.has_peers},
                   "access_log": "/dev/null", "drain_delay": "1s"})

    def _balancer(self):
        host = self.net.host()
        backends = [{"address": f"{proxy.host.ip_address}:443",
                     "health": f"http://{proxy.host.ip_address}:{ADMIN_PORT}/ready"}
                    for proxy in self.proxies]
        node = self.lab.node(
            "balancer", {"balancer": {"listen": "0.0.0.0:443", "proxy_protocol": True,
                                      "interval": "500ms", "backends": backends}},
            start=False, prefix=host.prefix, name="balancer", workers=2,
            admin={"listen": f"0.0.0.0:{ADMIN_PORT}"})
        node.host = host
        node.dial_admin = lambda: Connection(host.dial(ADMIN_PORT))
        return node.start()

    def dial(self):
        return self.outside.dial(443, self.balancer.host.ip_address)


def heap_bytes(node):
    """Resident memory, less the mapped files, which the kernel pages in and out as it likes."""
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+) kB", status)[1]) << 10


def descriptor_count(node):
    """Less the pipes that a balancer may keep for reuse."""
    targets = []
    for link in Path(f"/proc/{node.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            targets.append(os.readlink(link))
    pipe_ends = sum(target.startswith("pipe:") for target in targets)
    pooled = 2 * PIPES_PER_WORKER * node.config["workers"] if node.role == "balancer" else 0
    return len(targets) - min(pipe_ends, pooled)
